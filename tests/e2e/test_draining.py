"""No limit that publishers have filled keeps out the consumers and operators who would empty the queue."""

import contextlib

import pytest

from harness import KIB, MIB, outcome, wait_until
from harness.client import request
from harness.limits import hits, refused_at
from harness.work_queue import WorkQueue
from test_shared_limits import IN_MEMORY, SMALL_MEMORY, SMALL_TRANSIT, until_refused

pytestmark = pytest.mark.sampled

LIMITS = {
    "max_clients": "too_many_clients",
    "max_streams": "too_many_streams",
    "max_streams_per_client": "too_many_streams",
    "max_connections": "too_many_connections",
    "max_connections_per_client": "too_many_connections",
}


def assert_can_drain(broker, name):
    """A consumer, a pull and an operator get in at the same time, each on a new connection."""
    consumer = broker.client(name).subscribe("q", max_in_flight=1)
    consumer.take_one()
    queue = WorkQueue(broker)
    queue.pull(client=broker.client(name)).ack()
    broker.admin = broker.client(name)
    queue.update(["quotas.flood"], quotas={"flood": {"messages_per_second": 1}})
    assert queue.purge()


def open_publisher(client, source):
    stream = client.publisher()
    stream.send(request("q", [bytes(KIB)], source))
    stream.wait_for_confirmation(1)
    return stream


@pytest.mark.parametrize("setting", [pytest.param(s, marks=pytest.mark.sample) for s in LIMITS])
def test_publishers_at_a_limit_keep_out_only_publishers(start_broker, setting):
    broker = start_broker("--" + setting.replace("_", "-"), 4, *IN_MEMORY)
    names = ["app"] * 5 if setting.endswith("per_client") else list("abcde")
    clients = [broker.client(name) for name in names]
    # As many programs do, each makes sure of its queue first.
    for client in clients:
        client.create_queue("q")
    streams = [open_publisher(client, str(number)) for number, client in enumerate(clients[:4])]
    with refused_at(broker, setting, 4, LIMITS[setting]):
        open_publisher(clients[4], "late")
    assert_can_drain(broker, "app")
    for stream in streams:
        stream.finish()


@pytest.mark.parametrize("setting", ["max_streams", "max_streams_per_client", "max_connections"])
def test_consumers_at_a_limit_keep_out_neither_settle_nor_purge(start_broker, setting):
    broker = start_broker("--" + setting.replace("_", "-"), 2, *IN_MEMORY)
    broker.admin.publish_sources("q", "ab", 1)
    queue, app = WorkQueue(broker), broker.client("app")
    pulled = queue.pull(client=app)
    consumers = []

    def subscribe(_):
        consumers.append(broker.client("app").subscribe("other"))
        if "fairlane-ordering" not in dict(consumers[-1].call.initial_metadata()):
            consumers[-1].receive()

    with refused_at(broker, setting, 2, LIMITS[setting]):
        raise until_refused(subscribe, 3)
    pulled.ack()
    broker.admin = broker.client("app")
    assert queue.purge() == 1


@pytest.mark.parametrize("names", ["one", "many"])
def test_publishers_that_fill_the_memory_leave_some_for_draining(start_broker, names):
    broker = start_broker(*SMALL_MEMORY)
    broker.admin.create_queue("q")
    for number in range(8):
        flood = broker.client(f"flood{number}")
        until_refused(lambda count: flood.publish("q", [bytes(16 * KIB)], str(count % 4)), 1000)
    channel = broker.client().channel
    streams = []

    def open_stream(number):
        client = broker.client("app" if names == "one" else f"app{number // 10}")
        client.broker_stub = type(client.broker_stub)(channel)
        streams.append(client.publisher())
        streams[-1].send(request("q", []))
        streams[-1].wait_for_confirmation(1)

    with refused_at(broker, "max_memory", 4 * MIB, "memory_full"):
        raise until_refused(open_stream, 1000)
    assert_can_drain(broker, "app")


def test_publishers_that_fill_the_memory_in_transit_do_not_end_the_consumer_on_their_connection(start_broker):
    broker = start_broker(*SMALL_TRANSIT, *IN_MEMORY)
    WorkQueue(broker).create(max_bytes=MIB)
    app = broker.client("app")
    app.publish("q", [bytes(600 * KIB)])
    consumer = app.subscribe("q", max_in_flight=1)
    held = consumer.take_one()
    streams = [app.publisher() for _ in range(10)]
    for stream in streams:
        stream.send(request("q", [bytes(600 * KIB)]))
    wait_until(lambda: hits(broker, "max_transit_memory"))
    wait_until(lambda: any(stream.call.done() for stream in streams))
    consumer.ack(held)
    consumer.finish()
    assert outcome(lambda: app.get_queue("q")) == "OK"


def test_a_forwarded_consumer_passes_the_publishers_at_the_owner(start_cluster):
    cluster = start_cluster("ab", "--max-streams", 3, *IN_MEMORY)
    cluster.brokers["a"].admin.create_queue("q")
    owner = cluster.owner("q")
    front = cluster.other_than(owner)
    with contextlib.ExitStack() as streams:
        for name in "xyz":
            streams.callback(open_publisher(owner.client(name), "s").finish)
        assert outcome(lambda: front.client("late").publish("q", [b"m"])) == "RESOURCE_EXHAUSTED"
        assert_can_drain(front, "app")
