"""A fairlaned process on loopback."""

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


class Broker:
    """`address` and `http_address` are HOST:PORT; `admin` is a client for setting up and looking."""

    def __init__(self, folder, flags=(), env=None, prefix=(), listen=ANY_PORT, http=ANY_PORT):
        self._log_path = folder / "stderr"
        self._clients = []
        command = [*prefix, program("fairlaned"), "--listen", listen, "--http", http, *map(str, flags)]
        with self._log_path.open("wb") as log:
            streams = {"stdout": subprocess.PIPE, "stderr": log, "text": True}
            self.process = subprocess.Popen(command, cwd=folder, env=environment(**env or {}), **streams)
        readable, _, _ = select.select([self.process.stdout], [], [], PATIENCE)
        line = self.process.stdout.readline() if readable else ""
        ready = READY.fullmatch(line)
        if not ready:
            self._kill()
        assert ready, f"no ready line but {line!r}:\n{self.log()}"
        self.address, self.http_address = ready.groups()
        self.admin = self.client("admin")

    def client(self, name=None):
        """A client on a connection of its own. Without a name it sends no `fairlane-client`."""
        self._clients.append(Client(self.address, name))
        return self._clients[-1]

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
        return http_get(f"http://{self.http_address}/metrics")

    def metrics(self):
        return Metrics(self.metrics_text())

    def log(self):
        return self._log_path.read_text(errors="replace")

    def terminate(self, signal_number=signal.SIGTERM, patience=PATIENCE):
        """Ends the broker with its clients still connected, and checks that it ended well."""
        self.process.send_signal(signal_number)
        try:
            self.process.wait(patience)
        finally:
            self._kill()
        log = self.log()
        assert self.process.returncode == 0, log
        assert not SANITIZER_REPORT.search(log), log

    def stop(self):
        """Disconnects the clients made by client(), then terminates. It may be called twice."""
        while self._clients:
            self._clients.pop().close()
        self.terminate()

    def _kill(self):
        self.process.kill()
        self.process.wait()
