"""Hosts in network namespaces of their own, joined by this one as their router."""

import itertools
import pathlib
import subprocess

from harness import PATIENCE


def ip(words, prefix=()):
    subprocess.run([*prefix, "ip", *words.split()], check=True, timeout=PATIENCE)


class Host:
    """A command that begins with `prefix` runs there."""

    def __init__(self, number):
        self._holder = subprocess.Popen(
            ["unshare", "--net", "sh", "-c", "echo; exec cat"], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )
        self._holder.stdout.readline()
        self.prefix = ["nsenter", f"--target={self._holder.pid}", "--net"]
        router, self.address = f"192.0.2.{4 * number + 1}", f"192.0.2.{4 * number + 2}"
        ip(f"link add name host{number} type veth peer name uplink netns {self._holder.pid}")
        ip(f"address add {router}/30 dev host{number}")
        ip(f"link set dev host{number} up")
        for words in (
            f"address add {self.address}/30 dev uplink",
            "link set dev uplink up",
            "link set dev lo up",
        ):
            ip(words, self.prefix)
        ip(f"route add default via {router}", self.prefix)


class Network:
    """The clients are on the router, so they reach every host, whatever is cut."""

    def __init__(self):
        links = subprocess.check_output(["ip", "-brief", "link"], text=True).splitlines()
        assert not any(
            "UP" in link for link in links
        ), "this needs a network of its own: run ./dev cluster test"
        ip("link set dev lo up")
        pathlib.Path("/proc/sys/net/ipv4/ip_forward").write_text("1")
        self._numbers, self._rules = itertools.count(), []

    def add_host(self):
        return Host(next(self._numbers))

    def cut(self, some, others):
        """Drops the packets between those addresses, without a word."""
        for one, other in itertools.product(some, others):
            self._rules += [f"from {one} to {other} blackhole", f"from {other} to {one} blackhole"]
            for rule in self._rules[-2:]:
                ip(f"rule add {rule}")

    def heal(self):
        while self._rules:
            ip(f"rule delete {self._rules.pop()}")
