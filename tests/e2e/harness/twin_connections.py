"""Connects from one address and port to two addresses of a broker, and prints what it makes of them, as JSON.

    unshare --map-root-user --net python3 -m harness.twin_connections FOLDER

The broker has to listen on all addresses, which it may only inside a namespace.
"""

import json
import pathlib
import socket
import subprocess
import sys

from harness import MIB, PATIENCE, wait_until
from harness.broker import Broker
from harness.client import request
from harness.limits import hits, memory
from harness.wire import Wire, framed
from harness.work_queue import WorkQueue


def connect_from(source, destination):
    connection = socket.socket()
    connection.settimeout(PATIENCE)
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    connection.bind(source)
    connection.connect(destination)
    return Wire(None, connection)


def observe(broker, port):
    first = connect_from(("127.0.0.9", 0), ("127.0.0.1", port))
    first.ping()
    second = connect_from(first.socket.getsockname(), ("127.0.0.2", port))
    second.ping()
    message = request("q", [bytes(MIB)]).SerializeToString()
    statuses = [wire.call("/fairlane.v1.Broker/Publish", message) for wire in [second, *[first] * 8]]
    # Once the memory in transit shows this half of a request, the broker has looked at all before it.
    second.send(second.open("/fairlane.v1.Broker/Publish"), framed(bytes(MIB), length=2 * MIB))
    wait_until(lambda: memory(broker, "transit") >= MIB // 2)
    return {
        "statuses": [status.get("grpc-status") for status in statuses],
        "sources": sorted((s.client, s.backlog_messages) for s in WorkQueue(broker).sources()),
        "miscounted": memory(broker, "transit") > 2 * MIB or hits(broker, "max_header_bytes") > 0,
    }


def main(folder):
    subprocess.run(["ip", "link", "set", "dev", "lo", "up"], check=True, timeout=PATIENCE)
    broker = Broker(pathlib.Path(folder), ["--insecure", "--storage", "memory"], listen="0.0.0.0:0")
    try:
        print(json.dumps(observe(broker, int(broker.address.rpartition(":")[2]))))
    finally:
        broker.stop()


if __name__ == "__main__":
    main(*sys.argv[1:])
