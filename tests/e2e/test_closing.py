"""When the broker closes a connection on purpose, a client that is still sending can read its status.

A closed socket answers data with a reset, and a gRPC client whose write fails drops what it has not read yet.
"""

import contextlib
import signal
import socket
import time

import pytest

from harness import MIB, PATIENCE, wait_until
from harness.client import request
from harness.wire import Wire, connect, framed, is_closed
from test_shared_limits import IN_MEMORY, SMALL_TRANSIT
from test_syncing import library, syncs  # noqa: F401

pytestmark = pytest.mark.sampled

REQUEST = framed(request("q", [b"m"], "s").SerializeToString())


class ByteAtATime(socket.socket):
    """Lets a Wire stop reading exactly at the end of a call, before a GOAWAY that follows it."""

    def recv(self, _):
        return super().recv(1)


class SlowPublisher:
    """A publish stream whose client reads only when it is told to."""

    def __init__(self, broker):
        connection = ByteAtATime(fileno=connect(broker.address).detach())
        connection.settimeout(PATIENCE)
        self.wire = Wire(broker.address, connection)
        self.stream = self.wire.open("/fairlane.v1.Broker/PublishStream")
        self.send()

    def send(self, data=REQUEST):
        self.wire.send(self.stream, data)

    def keep_sending(self, seconds):
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            self.send(b"\0")
            time.sleep(0.01)

    def reason(self):
        """Fails if a GOAWAY comes before the status."""
        return self.wire.end_of(self.stream)["fairlane-reason"]


@pytest.fixture
def slow_publisher():
    with contextlib.ExitStack() as stack:

        def create(broker):
            publisher = SlowPublisher(broker)
            stack.enter_context(publisher.wire)
            return publisher

        yield create


@pytest.mark.sample
def test_a_stop_waits_for_a_client_that_sends_and_has_not_read_its_status(start_broker, slow_publisher):
    broker = start_broker(*IN_MEMORY)
    publisher = slow_publisher(broker)
    broker.wait_for_metric("fairlane_streams", 1, rpc="PublishStream")
    broker.process.send_signal(signal.SIGTERM)
    # An idle connection is closed after half a second.
    publisher.keep_sending(0.8)
    assert publisher.reason() == "shutting_down"
    broker.wait_for_exit()


def test_a_status_that_waits_for_the_disk_comes_before_the_goaway(
    start_broker, slow_publisher, syncs  # noqa: F811
):
    """gRPC closes as soon as the GOAWAY's ping is answered and the last status is written, read or not."""
    broker = start_broker(env=syncs.environment)
    broker.admin.publish("q", [b"first"], "s")
    syncs.set("hold")
    publisher = slow_publisher(broker)
    syncs.wait_until_held()
    broker.process.send_signal(signal.SIGTERM)
    publisher.keep_sending(0.2)
    syncs.set("work")
    assert publisher.reason() == "shutting_down"
    broker.wait_for_exit()


def test_a_client_that_never_stops_sending_does_not_keep_the_broker(start_broker, slow_publisher):
    broker = start_broker("--shutdown-grace", "5m", *IN_MEMORY)
    publisher = slow_publisher(broker)
    broker.wait_for_metric("fairlane_streams", 1, rpc="PublishStream")
    broker.process.send_signal(signal.SIGTERM)
    with pytest.raises(ConnectionError):
        publisher.keep_sending(PATIENCE)
    broker.wait_for_exit()


def test_a_connection_that_holds_too_much_memory_stays_open_while_it_sends(start_broker, slow_publisher):
    broker = start_broker(*SMALL_TRANSIT, *IN_MEMORY, "--log-format", "json")
    publisher = slow_publisher(broker)
    publisher.send(framed(bytes(3 * MIB), length=1024 * MIB))
    publisher.wire.ping()
    # The other client's 2 MiB take the total over the limit of 4 MiB, and the heavier connection is closed.
    with Wire(broker.address) as other:
        stream = other.open("/fairlane.v1.Broker/PublishStream", [("fairlane-client", "other")])
        other.send(stream, framed(bytes(2 * MIB), length=1024 * MIB))
        wait_until(lambda: publisher.send(b"\0") or broker.events("connection_closed"))
    publisher.keep_sending(0.15)
    assert publisher.reason() == "memory_full"
    wait_until(lambda: is_closed(publisher.wire.socket), "the connection is closed")
