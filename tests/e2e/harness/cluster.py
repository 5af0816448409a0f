"""Brokers that share an etcd. Each keeps its address and its data directory across restarts."""

import itertools
import signal
import subprocess
import zlib

from harness import PATIENCE, environment, program, wait_until
from harness.etcd import new_host
from harness.stubs import pb

PORT, HTTP_PORT = 7433, 9433
IDS_PER_PARTITION = 10**14
_prefixes = itertools.count()


def partition_of(client, source, partitions):
    """As docs/guides/partitions.md has it."""
    crc = zlib.crc32(f"{client}\0{source}".encode())
    return (crc * 2654435761 % 2**32) * partitions >> 32


def sources_in(partition, partitions, client="admin"):
    """Names of sources that go there, without end."""
    names = (f"s{number}" for number in itertools.count())
    return (name for name in names if partition_of(client, name, partitions) == partition)


def source_in(partition, partitions, client="admin"):
    return next(sources_in(partition, partitions, client))


class Cluster:
    """`brokers` has them by name. `start_broker` is the fixture's."""

    def __init__(self, etcd, start_broker, flags=(), **options):
        self.etcd, self.prefix = etcd, f"/test-{next(_prefixes)}"
        self.flags = ["--etcd", etcd.addresses, "--etcd-prefix", self.prefix, *flags]
        self.brokers = {}
        self._start_broker, self._options = start_broker, options

    def add(self, name, *flags, host=None, **options):
        host = host or new_host()
        options = {"listen": f"{host}:{PORT}", "http": f"{host}:{HTTP_PORT}", **self._options, **options}
        broker = self._start_broker(*self.flags, "--broker-name", name, *flags, **options)
        broker.name = name
        others, self.brokers[name] = self.running(), broker
        for other in others:
            self.wait_for_broker(name, True, other)
        return broker

    def running(self):
        return [broker for broker in self.brokers.values() if broker.process.poll() is None]

    @property
    def addresses(self):
        return ",".join(broker.address for broker in self.brokers.values())

    def call(self, method, via=None, **fields):
        admin = (via or self.running()[0]).admin
        return admin.call(getattr(admin.cluster_stub, method), getattr(pb, f"{method}Request")(**fields))

    def status(self, via=None, **fields):
        return self.call("GetCluster", via, page_size=1000, **fields)

    def placements(self, queue, via=None):
        return list(self.status(via, queue=queue).placements)

    def owner(self, queue, partition=0, via=None):
        return self.brokers[self.placements(queue, via)[partition].broker]

    def other_than(self, *brokers):
        return next(broker for broker in self.running() if broker not in brokers)

    def wait_for_broker(self, name, up, via=None):
        wait_until(
            lambda: {b.name: b.up for b in self.status(via).brokers}.get(name) == up, f"{name} up: {up}"
        )

    def wait_until_settled(self, via=None):
        def moving():
            return [each for each in self.status(via).placements if each.moving_to or each.moved_from]

        wait_until(lambda: not moving(), moving)

    def move(self, queue, to, **fields):
        self.call("MoveQueue", queue=queue, broker=to.name, **fields)
        self.wait_until_settled()

    def run(self, *words, **options):
        """The command line, with all addresses."""
        command = [program("fairlane"), "--server", self.addresses, *map(str, words)]
        return subprocess.run(
            command, capture_output=True, text=True, env=environment(), timeout=PATIENCE, **options
        )

    def output(self, *words, **options):
        result = self.run(*words, **options)
        assert result.returncode == 0, result.stderr
        return result.stdout

    def total(self, metric, **labels):
        return sum(broker.metrics().total(f"fairlane_{metric}", **labels) for broker in self.running())

    def create_on(self, broker, queue, **fields):
        broker.admin.create_queue(queue, **fields)
        self.move(queue, broker)


def pause(broker):
    broker.process.send_signal(signal.SIGSTOP)


def resume(broker):
    broker.process.send_signal(signal.SIGCONT)
