"""Members of the etcd that is on the PATH, on addresses of their own."""

import base64
import itertools
import json
import os
import signal
import subprocess

from harness import PATIENCE, environment, wait_until
from harness.metrics import DIRECT, http_get

CLIENT_PORT, PEER_PORT = 23790, 23800
_hosts = itertools.count(1)


def new_host():
    """A loopback address that no other process uses, so its ports stay free across a restart."""
    number, pid = next(_hosts), os.getpid() % 30000
    return f"127.{1 + pid // 250 + 120 * (number // 250 % 2)}.{1 + pid % 250}.{1 + number % 250}"


class Member:
    def __init__(self, folder, name, host, peers, flags, prefix, scheme):
        self.name, self.host, self.address = name, host, f"{host}:{CLIENT_PORT}"
        self.log_path = folder / f"{name}.log"
        self._command = [*prefix, "etcd", "--name", name, "--data-dir", folder / name, "--logger", "zap"]
        for option in ("listen-client-urls", "advertise-client-urls"):
            self._command += [f"--{option}", f"{scheme}://{self.address}"]
        for option in ("listen-peer-urls", "initial-advertise-peer-urls"):
            self._command += [f"--{option}", f"http://{host}:{PEER_PORT}"]
        self._command += ["--initial-cluster", peers, "--pre-vote", *flags]
        self.start()

    def start(self):
        clean = {k: v for k, v in environment().items() if not k.upper().endswith("_PROXY")}
        with self.log_path.open("ab") as log:
            self.process = subprocess.Popen(map(str, self._command), stdout=log, stderr=log, env=clean)

    def wait_until_listening(self):
        wait_until(lambda: "serving client traffic" in self.log_path.read_text(), self.log_path.read_text)

    def pause(self):
        self.process.send_signal(signal.SIGSTOP)

    def resume(self):
        self.process.send_signal(signal.SIGCONT)

    def kill(self):
        self.process.kill()
        self.process.wait()


class Etcd:
    """`hosts` and `prefixes` have an entry for each member. `tls` is an Authority, for mutual TLS."""

    def __init__(self, folder, count=1, hosts=None, prefixes=None, tls=None, flags=(), election_ms=500):
        hosts = hosts or [new_host() for _ in range(count)]
        peers = ",".join(f"e{number}=http://{host}:{PEER_PORT}" for number, host in enumerate(hosts))
        flags = [*flags, "--heartbeat-interval", election_ms // 10, "--election-timeout", election_ms]
        self._scheme = "https" if tls else "http"
        self._flags = []
        if tls:
            own, root = tls.issue("etcd", *(f"IP:{host}" for host in hosts)), tls.issue("root")
            flags += ["--cert-file", own.path, "--key-file", own.key]
            flags += ["--client-cert-auth", "--trusted-ca-file", tls.path]
            self._flags = ["--cacert", tls.path, "--cert", root.path, "--key", root.key]
        self._peers, self._member_flags, self._learners = peers, flags, []
        self.members = [
            Member(folder, f"e{number}", host, peers, flags, prefix, self._scheme)
            for number, (host, prefix) in enumerate(zip(hosts, prefixes or itertools.repeat(())))
        ]
        self.addresses = ",".join(member.address for member in self.members)
        self.wait_until_healthy()

    def _run(self, *words, members=None, **options):
        urls = ",".join(f"{self._scheme}://{member.address}" for member in members or self.members)
        command = map(str, ["etcdctl", "--endpoints", urls, *self._flags, *words])
        clean = {"PATH": os.environ["PATH"], "ETCDCTL_API": "3"}
        return subprocess.run(
            list(command),
            capture_output=True,
            text=True,
            errors="replace",
            env=clean,
            timeout=PATIENCE,
            **options,
        )

    def control(self, *words, **options):
        """What etcdctl prints."""
        result = self._run(*words, **options)
        assert result.returncode == 0, result.stderr
        return result.stdout

    def wait_until_healthy(self):
        def healthy():
            return all(
                self._run("--command-timeout=1s", "get", "-", members=[m]).returncode == 0
                for m in self.members
            )

        # etcdctl would back off for a second if it came too early.
        self.members[0].wait_until_listening()
        wait_until(healthy, lambda: self.members[0].log_path.read_text()[-2000:])

    def status(self, member):
        return json.loads(self._run("endpoint", "status", "-w", "json", members=[member]).stdout)[0]["Status"]

    def leader(self):
        for member in self.members:
            if (status := self.status(member))["leader"] == status["header"]["member_id"]:
                return member
        return None

    def hold_election(self):
        """Hands the leadership to another member."""
        leader = wait_until(self.leader)
        heir = next(member for member in self.members if member is not leader)
        heir_id = f"{self.status(heir)['header']['member_id']:x}"

        def handed_over():
            self._run("move-leader", heir_id, members=[leader])
            return self.leader() not in (None, leader)

        wait_until(handed_over)

    def add_user(self, name, password, prefix):
        """Turns authentication on. The user has the role "brokers", which reads and writes the prefix."""
        for words in [
            ["user", "add", "root:x"],
            ["user", "grant-role", "root", "root"],
            ["user", "add", f"{name}:{password}"],
            ["role", "add", "brokers"],
            ["role", "grant-permission", "brokers", "--prefix", "readwrite", prefix],
            ["user", "grant-role", name, "brokers"],
            ["auth", "enable"],
        ]:
            self.control(*words)
        self._flags += ["--user", "root:x"]

    def add_learner(self, folder):
        """A member that does not vote, and serves no broker. It is not among `members`."""
        host = new_host()
        url = f"http://{host}:{PEER_PORT}"
        self.control("member", "add", "learner", "--learner", "--peer-urls", url)
        flags = [*self._member_flags, "--initial-cluster-state", "existing"]
        learner = Member(folder, "learner", host, f"{self._peers},learner={url}", flags, (), self._scheme)
        self._learners.append(learner)
        learner.wait_until_listening()
        return learner

    def compact(self):
        """Drops all history."""
        self.control("put", "/elsewhere", "x")
        self.control("compact", json.loads(self.control("get", "-", "-w", "json"))["header"]["revision"])

    def records(self, prefix):
        """By their keys without the prefix, with values in base64."""
        found = json.loads(self.control("get", "--prefix", prefix, "-w", "json"))["kvs"]
        return {base64.b64decode(each["key"]).decode().removeprefix(prefix): each["value"] for each in found}

    def restore(self, prefix, records):
        for key, value in records.items():
            body = json.dumps({"key": base64.b64encode((prefix + key).encode()).decode(), "value": value})
            DIRECT.open(f"http://{self.members[0].address}/v3/kv/put", body.encode(), PATIENCE).close()

    def requests(self):
        """How many calls and streamed messages the members have received."""
        total = 0
        for member in self.members:
            lines = http_get(f"http://{member.address}/metrics").splitlines()
            total += sum(
                float(line.split()[-1]) for line in lines if line.startswith("grpc_server_msg_received_total")
            )
        return int(total)

    def stop(self):
        for member in self.members + self._learners:
            member.kill()
