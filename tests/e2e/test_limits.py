"""Everything is bounded, each bound refuses clearly, and whatever is accepted reaches a stock client."""

import grpc
import pytest

from harness import KIB, MIB, refused, wait_until
from harness.client import batch, by_source, numbered, request
from harness.stubs import pb

MESSAGE_LIMIT = 3 * MIB
NO_WINDOW = 2**32 - 1


def succeeds(action):
    try:
        action()
    except grpc.RpcError as error:
        assert error.code() == grpc.StatusCode.RESOURCE_EXHAUSTED
        return False
    return True


def test_messages_of_3_mib_with_the_longest_names_reach_a_stock_client(broker, any_queue):
    payloads = [bytes([number]) * MESSAGE_LIMIT for number in range(4)]
    broker.client("c" * 128).publish("q", payloads, "s" * 512)
    assert [m.payload for m in broker.client().subscribe("q").take(4)] == payloads


def test_a_message_over_3_mib_is_refused_with_its_size_and_the_limit(broker):
    with refused("INVALID_ARGUMENT", MESSAGE_LIMIT + 1, MESSAGE_LIMIT):
        broker.client().publish("q", [b"fine", bytes(MESSAGE_LIMIT + 1)])
    assert broker.metrics().total("fairlane_published_messages_total") == 0


def test_headers_count_towards_the_size_of_a_message(broker):
    message = pb.Message(payload=bytes(2 * MIB), headers={"large": "h" * (MIB + 1)})
    with refused("INVALID_ARGUMENT", MESSAGE_LIMIT):
        broker.client().send(pb.PublishRequest(queue="q", batches=[pb.Batch(messages=[message])]))


def test_the_message_limit_is_a_setting(start_broker):
    client = start_broker("--max-message-bytes", 1000).client()
    client.publish("q", [bytes(1000)])
    with refused("INVALID_ARGUMENT", 1001, 1000):
        client.publish("q", [bytes(1001)])


def test_a_request_over_16_mib_is_refused(broker):
    client = broker.client()
    with refused("RESOURCE_EXHAUSTED"):
        client.publish("q", [bytes(MIB)] * 17)
    assert client.publish("q", [bytes(MIB)] * 15).stored_messages == 15


@pytest.mark.parametrize(
    "batches",
    [
        lambda: [batch([bytes(100 * KIB)] * 120)],
        lambda: [batch([bytes(size) for size in [1000 * KIB, MESSAGE_LIMIT, 1, 2 * MIB, MESSAGE_LIMIT]])],
        lambda: [batch([b""], f"{number:0512}") for number in range(12_000)],
    ],
    ids=["many_messages", "mixed_sizes", "long_sources"],
)
def test_responses_stay_under_4_mib_however_much_credit_there_is(broker, any_queue, batches):
    stored = broker.client("c" * 128).send(pb.PublishRequest(queue="q", batches=batches())).stored_messages
    consumer = broker.client().subscribe("q", max_in_flight=NO_WINDOW)
    assert len(consumer.take(stored)) == stored


def test_max_queues_refuses_another_queue_until_one_is_deleted(start_broker):
    broker = start_broker("--max-queues", 2, "--shards", 2)
    client = broker.client()
    client.create_queue("a")
    client.publish("b", [b"m"])
    for create in (client.create_queue, lambda name: client.publish(name, [b"m"])):
        with refused("RESOURCE_EXHAUSTED", "queues", 2):
            create("c")
    with refused("RESOURCE_EXHAUSTED", "queues"):
        client.subscribe("c").receive()
    client.create_queue("a")
    client.delete_queue("b")
    client.create_queue("c")


def test_max_clients_refuses_another_client_until_one_is_forgotten(start_broker):
    broker = start_broker("--max-clients", 2, "--client-idle-timeout", "50ms")
    for name in ("alice", "bob", "alice"):
        broker.client(name).publish("q", [b"m"])
    carol = broker.client("carol")
    with refused("RESOURCE_EXHAUSTED", "clients", 2):
        carol.publish("q", [b"m"])

    consumer = broker.client("alice").subscribe("q")
    consumer.drain(3)
    wait_until(lambda: succeeds(lambda: carol.publish("q", [b"m"])), "bob makes room")


def test_max_sources_counts_for_each_client_and_only_sources_with_messages(start_broker):
    broker = start_broker("--max-sources", 10)
    alice = broker.client("alice")
    alice.publish_sources("q", map(str, range(10)), 1)
    with refused("RESOURCE_EXHAUSTED", "sources", 10):
        alice.publish_sources("q", ["0", "one too many"], 1)
    assert broker.admin.get_queue("q").backlog_messages == 10
    alice.publish("q", [b"m"], "0")
    broker.client("bob").publish("q", [b"m"], "his own")

    broker.client().subscribe("q").drain(12)
    broker.wait_for_metric("fairlane_sources", 0, queue="q")
    alice.publish_sources("q", map(str, range(10, 20)), 1)


def test_idle_sources_are_forgotten_and_start_again_in_order(broker, storage, any_queue):
    client, consumer = broker.client("alice"), broker.client().subscribe("q", max_in_flight=5000)
    sources = [f"device-{number}" for number in range(2000)]
    last_ids = dict.fromkeys(sources, -1)
    for _ in range(2):
        client.publish_sources("q", sources, 2)
        messages = consumer.drain(4000)
        assert by_source(messages) == dict.fromkeys(sources, numbered(2))
        for message in messages:
            assert message.id > last_ids[message.source]
            last_ids[message.source] = message.id
        broker.wait_for_metric("fairlane_sources", 0, queue="q")
        broker.wait_for_metric("fairlane_queue_memory_bytes", 0, queue="q")


def open_stream(client):
    stream = client.publisher()
    stream.send(request("q", [b"m"]))
    stream.wait_for_confirmation(1)
    return stream


def test_one_client_at_its_stream_limit_does_not_lock_out_the_others(start_broker):
    broker = start_broker("--max-streams-per-client", 2)
    streams = [open_stream(broker.client("greedy")), broker.client("greedy").subscribe("q")]
    greedy = broker.client("greedy")
    with refused("RESOURCE_EXHAUSTED", 2):
        open_stream(greedy)
    open_stream(broker.client("modest"))

    streams[1].call.cancel()
    wait_until(lambda: succeeds(lambda: open_stream(greedy)), "the cancelled stream makes room")


def test_max_streams_bounds_the_whole_broker(start_broker):
    broker = start_broker("--max-streams", 3)
    streams = [open_stream(broker.client(name)) for name in "abc"]
    late = broker.client("late")
    with refused("RESOURCE_EXHAUSTED", 3):
        open_stream(late)
    streams[0].finish()
    wait_until(lambda: succeeds(lambda: open_stream(late)), "the finished stream makes room")
