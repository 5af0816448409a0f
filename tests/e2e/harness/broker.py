"""A fairlaned process on loopback, and the data directory that outlives it."""

import json
import re
import select
import signal
import subprocess

from harness import PATIENCE, environment, program, wait_until
from harness.client import Client
from harness.metrics import Metrics, http_get

READY = re.compile(r"ready grpc=(\S+:\d+) http=(\S+:\d+)\n")
SANITIZER_REPORT = re.compile(r"\w+Sanitizer|runtime error:")
ANY_PORT = "127.0.0.1:0"
# Many tests end with messages unacked, and would each wait out the default grace.
SHORT_GRACE = "10ms"


def run_fairlaned(*words, cwd=None, prefix=(), **variables):
    """Runs a fairlaned that is expected to end by itself."""
    command = [*prefix, program("fairlaned"), *map(str, words)]
    options = {"capture_output": True, "text": True, "timeout": PATIENCE}
    result = subprocess.run(command, cwd=cwd, env=environment(**variables), **options)
    assert not SANITIZER_REPORT.search(result.stderr), result.stderr
    return result


def refused_start(*flags, listen=ANY_PORT, http=ANY_PORT, **options):
    """Runs a broker that must not start, and returns the one line that says why."""
    result = run_fairlaned("--listen", listen, "--http", http, *flags, **options)
    assert result.returncode > 0 and not result.stdout
    assert len(result.stderr.splitlines()) == 1, result.stderr
    return result.stderr


class Broker:
    """`address` and `http_address` are HOST:PORT; `admin` is a client for setting up and looking.

    Each start renews those three and the log, and disconnects the clients made before it.
    `token` is what `admin` and scrapes send. `tls` (a security.Tls) is for them and, by default, for clients.
    """

    def __init__(
        self, folder, flags=(), env=None, prefix=(), listen=ANY_PORT, http=ANY_PORT, data_dir=None,
        token=None, tls=None,
    ):  # fmt: skip
        self.token = token
        self.tls = tls
        self.data_dir = data_dir or folder / "data"
        self.flags = flags
        self._folder = folder
        self._command = [*prefix, program("fairlaned"), "--listen", listen, "--http", http]
        self._environment = environment(**{"FAIRLANE_SHUTDOWN_GRACE": SHORT_GRACE, **(env or {})})
        self._clients = []
        self._starts = 0
        self.start()

    def launch(self):
        """Starts the process, and does not wait for it to be ready."""
        self._disconnect()
        self._starts += 1
        self._killed = False
        self.log_path = self._folder / f"stderr.{self._starts}"
        command = [*self._command, "--data-dir", self.data_dir, *map(str, self.flags)]
        with self.log_path.open("wb") as log:
            streams = {"stdout": subprocess.PIPE, "stderr": log, "text": True}
            self.process = subprocess.Popen(command, cwd=self._folder, env=self._environment, **streams)

    def start(self):
        self.launch()
        self.wait_until_ready()

    def wait_until_ready(self):
        readable, _, _ = select.select([self.process.stdout], [], [], PATIENCE)
        line = self.process.stdout.readline() if readable else ""
        ready = READY.fullmatch(line)
        if not ready:
            self._kill()
        assert ready, f"no ready line but {line!r}:\n{self.log()}"
        self.address, self.http_address = ready.groups()
        self.admin = self.client("admin", token=self.token)

    def restart(self, crash=False):
        """Ends the broker by SIGTERM or SIGKILL, under its clients' feet, and starts it with `flags`."""
        self.kill() if crash else self.terminate()
        self.start()

    def client(self, name=None, **options):
        """A client on a connection of its own. Without a name it sends no `fairlane-client`."""
        self._clients.append(Client(self.address, name, **{"tls": self.tls, **options}))
        return self._clients[-1]

    def take_all(self, name):
        """The whole backlog of a queue, which is acked for good."""
        count = self.admin.get_queue(name).backlog_messages
        consumer = self.admin.subscribe(name, max_in_flight=5000)
        messages = consumer.drain(count)
        consumer.finish()
        assert not consumer.pending, "more was delivered than the backlog"
        return messages

    def queue_dir(self, name):
        return self.data_dir / "queues" / name

    def wait_for_queue(self, name, **fields):
        """Waits until GetQueue shows these values."""

        def shown():
            state = self.admin.get_queue(name)
            return {field: getattr(state, field) for field in fields}

        wait_until(lambda: shown() == fields, lambda: f"{fields}, but {shown()}")

    def wait_for_metric(self, name, value, **labels):
        """Waits until the matching series sum to `value`."""

        def shown():
            return self.metrics().total(name, **labels)

        wait_until(lambda: shown() == value, lambda: f"{name}{labels} == {value}, but {shown()}")

    def metrics_text(self):
        tls = self.tls if "--http-tls" in self.flags else None
        return http_get(f"{'https' if tls else 'http'}://{self.http_address}/metrics", self.token, tls)

    def metrics(self):
        return Metrics(self.metrics_text())

    def log(self):
        return self.log_path.read_text(errors="replace")

    def events(self, name=None):
        """The complete lines of a JSON log, or those of one event."""
        entries = map(json.loads, self.log().split("\n")[:-1])
        return [entry for entry in entries if name in (None, entry["event"])]

    def terminate(self, signal_number=signal.SIGTERM, patience=PATIENCE):
        """Ends the broker with its clients still connected, and checks that it ended well."""
        self.process.send_signal(signal_number)
        self.process.send_signal(signal.SIGCONT)
        try:
            self.process.wait(patience)
        finally:
            self._kill()
        self._expect_end(0)

    def wait_for_exit(self):
        """For a broker that was sent a signal: checks that it ends well."""
        self.process.wait(PATIENCE)
        self._expect_end(0)

    def kill(self):
        """kill -9. Checks that the broker had not ended by itself."""
        self._kill()
        self._killed = True
        self._expect_end(-signal.SIGKILL)

    def stop(self):
        """Disconnects the clients made by client(), then terminates. It may be called twice."""
        self._disconnect()
        if not self._killed:
            self.terminate()

    def _disconnect(self):
        while self._clients:
            self._clients.pop().close()

    def _expect_end(self, status):
        log = self.log()
        assert self.process.returncode == status, log
        assert not SANITIZER_REPORT.search(log), log

    def _kill(self):
        self.process.kill()
        self.process.wait()
