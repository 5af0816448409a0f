"""A program that uses a package, under a test's control. The test is its handler too, so it sets the pace."""

import contextlib
import json
import pathlib
import queue
import select
import subprocess
import threading
import types

import pytest

from harness import PATIENCE, environment

HERE = pathlib.Path(__file__).parent
QUIET = environment(GRPC_VERBOSITY="NONE")


class Failure(Exception):
    """What the package raised: the code and the message."""


@contextlib.contextmanager
def fails(code, *words):
    """Expects an error of one line that has all the words. Yields a list that then has that line."""
    lines = []
    with pytest.raises(Failure) as caught:
        yield lines
    found, line = caught.value.args
    assert found == code and line.isprintable(), caught.value
    assert [word for word in words if str(word) not in line] == [], line
    lines.append(line)


def run(package, stem, *words, text=""):
    """Runs a program that ends by itself."""
    options = {"capture_output": True, "text": True, "timeout": PATIENCE, "env": QUIET}
    return subprocess.run([*package.command(stem), *words], input=text, **options)


class Remote:
    """Options are spelled as in Python, with times in seconds. `connection` is a dict or an address."""

    def __init__(self, package):
        pipes = {name: subprocess.PIPE for name in ("stdin", "stdout", "stderr")}
        self.process = subprocess.Popen(package.command(HERE / "driver"), text=True, env=QUIET, **pipes)
        self.outages = []
        self._answers = queue.SimpleQueue()
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self):
        for answer in map(json.loads, self.process.stdout):
            self.outages.append(answer["outage"]) if "outage" in answer else self._answers.put(answer)
        self._answers.put({"exited": self.process.stderr.read()})

    def _write(self, value):
        print(json.dumps(value, default=str), file=self.process.stdin, flush=True)

    def answer(self, kind="done"):
        """The next answer, which must be of this kind. An error is raised as a Failure."""
        answer = self._answers.get(timeout=PATIENCE)
        if "error" in answer:
            raise Failure(answer["code"], answer["error"])
        assert kind in answer, answer
        return answer[kind]

    @property
    def is_busy(self):
        return self._answers.empty()

    def _start(self, command, connection, queue_name, options):
        connection = {"server": connection} if isinstance(connection, str) else connection
        self._write([command, {"connection": connection, "queue": queue_name, "options": options}])

    def producer(self, connection, queue_name="q", **options):
        """Makes the producer of the commands that follow. Returns how it prints."""
        self._start("producer", connection, queue_name, options)
        return self.answer()["shown"]

    def publish(self, *payloads, **options):
        bodies = [{"payload": p.hex()} if isinstance(p, bytes) else {"value": p} for p in payloads]
        self._write(["publish", {"messages": [{**body, **options} for body in bodies]}])
        self.answer()

    def start_numbered(self, count, start=0, size=0, sources=1):
        """Publishes numbers padded to `size`, to the sources s0, s1... in turn. answer() waits for that."""
        self._write(["numbered", {"start": start, "count": count, "size": size, "sources": sources}])

    def numbered(self, count, **options):
        self.start_numbered(count, **options)
        self.answer()

    def flush(self, timeout=None):
        """Returns how many messages are confirmed."""
        self._write(["flush", {"timeout": timeout}])
        return self.answer()["confirmed"]

    def close_producer(self):
        self._write(["close", {}])
        self.answer()

    def consume(self, connection, queue_name="q", **options):
        """Runs a consumer, which SIGTERM stops. answer() waits for its end."""
        self._start("consume", connection, queue_name, options)
        return self

    def take(self):
        """The message at which the handler now waits for a verdict."""
        message = self.answer("message")
        return types.SimpleNamespace(**{**message, "payload": bytes.fromhex(message["payload"])})

    def ack(self):
        self._write({})

    def nack(self, **options):
        self._write({"nack": options})

    def throw(self, text):
        self._write({"throw": text})

    def rush(self, count):
        """Acks, and then acks until `count` other ids are seen. answer("rushed") has source, text and id."""
        self._write({"rush": count})

    def stop(self):
        """Acks, stops the consumer and waits for it."""
        self._write({"stop": True})
        self.answer()

    def warning(self):
        """The next line on standard error."""
        assert select.select([self.process.stderr], [], [], PATIENCE)[0], "nothing was printed"
        return self.process.stderr.readline()

    def finish(self):
        """The program must end by itself, having printed nothing on standard error."""
        self.process.stdin.close()
        assert self.answer("exited") == ""
        assert self.process.wait(PATIENCE) == 0

    def kill(self):
        self.process.kill()
        self.process.wait()
        self._reader.join()
