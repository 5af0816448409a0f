"""A worker with default settings. A payload is a job: "quick", "crash", or "wait PATH" until that exists.

It prints each message's source, id, attempt and whether it was redelivered, as its job starts.
"""

import os
import signal
import sys
import time

from fairlane_client import Connection, Consumer


def handle(message):
    line = f"{message.source} {message.id} {message.attempt} {int(message.redelivered)}\n"
    os.write(sys.stdout.fileno(), line.encode())
    job, _, path = message.payload.decode().partition(" ")
    if job == "crash":
        os.kill(os.getpid(), signal.SIGKILL)
    while path and not os.path.exists(path):
        time.sleep(0.005)


Consumer(Connection(sys.argv[1]), "q").run(handle)
