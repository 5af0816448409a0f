"""Cuts the link to consumers, and prints the seconds until another consumer has each one's message, as JSON.

    unshare --map-root-user --net python3 -m harness.dropped_link FOLDER [FLAG...]

It is a program of its own as the broker, and so whoever talks to it, has to be inside the namespace.
"""

import json
import os
import pathlib
import subprocess
import sys
import time

from harness import KIB, MIB, PATIENCE
from harness.broker import Broker
from harness.client import Client, Inbox, payloads_of
from harness.namespaces import ADD_LINK

NEAR, FAR = "192.0.2.1", "192.0.2.2"
# What is sent to each consumer once its link is gone. The last is more than a socket holds.
SENT_INTO_THE_VOID = {"idle": [], "sending": [bytes(KIB)], "blocked": [bytes(MIB)] * 12}


def ip(words):
    subprocess.run(["ip", *words.split()], check=True, timeout=PATIENCE)


def far_side():
    """Holds one message of each queue, and pulls its own plug when told to."""
    print("started", flush=True)
    address = input()
    ip(f"address add {FAR}/24 dev far")
    ip("link set dev far up")
    clients = {name: Client(address, "far") for name in SENT_INTO_THE_VOID}
    for name, client in clients.items():
        client.subscribe(name).take_one()
    print("holding", flush=True)
    input()
    ip("link set dev far down")
    print("cut", flush=True)
    sys.stdin.read()


def measure(broker, far):
    def ask(line, answer):
        print(line, file=far.stdin, flush=True)
        assert far.stdout.readline() == answer + "\n"

    for name in SENT_INTO_THE_VOID:
        broker.admin.publish(name, [b"leased"], "s")
    ask(broker.address, "holding")
    inbox = Inbox()
    heirs = {broker.client("near").subscribe(name, inbox): name for name in SENT_INTO_THE_VOID}
    ask("cut", "cut")
    cut = time.monotonic()
    for name, payloads in SENT_INTO_THE_VOID.items():
        assert broker.admin.get_queue(name).consumers == 2, "the lease stood until the link went"
        if payloads:
            broker.admin.publish(name, payloads, "s")

    seconds = {}
    while len(seconds) < len(heirs):
        heir, _ = inbox.receive()
        if heir.pending and heirs[heir] not in seconds:
            seconds[heirs[heir]] = round(time.monotonic() - cut, 1)
            # A lost consumer is charged only for a message that it held alone.
            assert heir.pending[0].attempt == (1 if SENT_INTO_THE_VOID[heirs[heir]] else 2)
            assert heir.pending[0].redelivered
    for heir, name in heirs.items():
        expected = [b"leased", *SENT_INTO_THE_VOID[name]]
        while len(heir.pending) < len(expected):
            heir.ack(*heir.pending)
            inbox.receive()
        assert payloads_of(heir.pending) == expected
        broker.wait_for_queue(name, consumers=1)
    return seconds


def near_side(folder, *flags):
    command = ["unshare", "--net", sys.executable, "-B", "-m", __spec__.name]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as far:
        assert far.stdout.readline() == "started\n"
        subprocess.run([*ADD_LINK, "netns", str(far.pid)], check=True, timeout=PATIENCE)
        ip(f"address add {NEAR}/24 dev near")
        ip("link set dev near up")
        ip("link set dev lo up")
        # Only the loss of the consumer can free a lease within the test.
        flags = ["--insecure", "--storage", "memory", "--ack-timeout", "1h", *flags]
        broker = Broker(pathlib.Path(folder), flags, listen=f"{NEAR}:0")
        try:
            print(json.dumps(measure(broker, far)))
        finally:
            broker.stop()


if __name__ == "__main__":
    if sys.argv[1:]:
        near_side(*sys.argv[1:])
    else:
        far_side()
        # Its calls can never end, and gRPC would wait for them.
        os._exit(0)
