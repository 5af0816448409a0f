"""Quotas: a client's publish rate, backlog bytes and messages in flight."""

import collections
import subprocess
import time

import grpc
import pytest

from harness import KIB, environment, program, refused, wait_until
from harness.client import batch, numbered, payloads_of, request
from harness.work_queue import HOUR, WorkQueue, crash_if_durable, each_kind

pytestmark = pytest.mark.sampled


def test_a_publish_past_the_rate_is_refused_for_that_client_and_queue_alone(broker, storage):
    queue = WorkQueue(broker).create(quotas={"alice": {"messages_per_second": 1}})
    crash_if_durable(broker, storage)
    # A request above a second's worth is let in, and paid off afterwards.
    queue.publish(numbered(1000))
    with refused("RESOURCE_EXHAUSTED", "alice", "quota", reason="rate_exceeded"):
        queue.publish([b"m"], "another source")
    queue.publish(numbered(5), client="bob")
    WorkQueue(broker, "other").publish(numbered(5))
    assert queue.get().backlog_messages == 1005
    assert queue.metric("throttled_total", client="alice") == queue.metric("throttled_total") == 1


def retry_after(client):
    """In seconds, from the refusal of one more message."""
    with pytest.raises(grpc.RpcError) as caught:
        client.publish("q", [b"m"])
    wait = int(dict(caught.value.trailing_metadata())["fairlane-retry-after-ms"]) / 1000
    assert f"retry in {wait:.3f} s" in caught.value.details()
    return wait


def test_a_refusal_says_when_to_retry_also_through_another_broker(start_cluster):
    cluster = start_cluster("ab", "--storage", "memory")
    WorkQueue(cluster.brokers["a"]).create(default_quota={"messages_per_second": 1})
    started = time.monotonic()
    cluster.brokers["a"].client("alice").publish("q", numbered(1000))
    for broker in cluster.running():
        wait = retry_after(broker.client("alice"))
        assert 1000 - (time.monotonic() - started) <= wait <= 1000


@pytest.mark.sample
def test_the_command_line_goes_at_the_rate_and_leaves_no_debt(broker):
    queue = WorkQueue(broker).create(default_quota={"messages_per_second": 20})
    command = [program("fairlane"), "--server", broker.address, "--client", "alice", "publish", "q"]
    started = time.monotonic()
    with subprocess.Popen(command, stdin=subprocess.PIPE, env=environment()) as publisher:
        try:
            publisher.stdin.write(b"\n".join(numbered(20_000)))
            publisher.stdin.close()
            wait_until(lambda: queue.get().backlog_messages > 20)
        finally:
            publisher.kill()
    wait_until(lambda: not queue.clients()[0].paused_publishers)
    stored = payloads_of(queue.peek())
    assert stored == numbered(len(stored)) and len(stored) <= 20 + 20 * (time.monotonic() - started)
    broker.client("alice").publish_all([request("q", [b"next"])])


def start_paced_request(broker, queue):
    """Returns a request of which a part is stored, and its stream."""
    paced = request("q", numbered(5000), "s", producer_id="p", sequence=1)
    stream = broker.client("alice").publisher()
    stream.send(paced)
    wait_until(lambda: queue.get().backlog_messages >= 10)
    return paced, stream


def assert_completed_once(broker, queue, paced):
    queue.update(default_quota={})
    totals = broker.client("alice").publish_all([paced])
    assert totals.duplicate_messages >= 10 and totals.stored_messages + totals.duplicate_messages == 5000
    assert payloads_of(broker.take_all("q")) == numbered(5000)


@pytest.mark.sample
def test_a_request_that_was_stored_in_part_is_completed_once_after_a_break(broker, storage):
    queue = WorkQueue(broker).create(default_quota={"messages_per_second": 10})
    paced, stream = start_paced_request(broker, queue)
    stream.call.cancel()
    wait_until(lambda: not queue.clients()[0].paused_publishers)
    crash_if_durable(broker, storage)
    assert_completed_once(broker, queue, paced)


@pytest.mark.parametrize("partitions", [1, 2])
def test_the_stored_part_of_a_request_moves_with_its_queue(start_cluster, storage, partitions):
    cluster = start_cluster("ab", "--storage", storage)
    front = cluster.brokers["a"]
    queue = WorkQueue(front).create(default_quota={"messages_per_second": 10}, partitions=partitions)
    paced, stream = start_paced_request(front, queue)
    for partition in range(partitions):
        cluster.move("q", cluster.other_than(cluster.owner("q", partition)), partition=partition)
    with refused("UNAVAILABLE"):
        stream.wait_for_end()
    assert_completed_once(front, queue, paced)


def test_a_stream_goes_at_the_pace_of_a_backlog_quota_that_is_smaller_than_its_request(broker, storage):
    queue = WorkQueue(broker).create(default_quota={"backlog_bytes": 16 * KIB})
    payloads = [payload.ljust(KIB) for payload in numbered(100)]
    stream = broker.client("alice").publisher()
    stream.send(request("q", payloads))
    wait_until(lambda: queue.get().backlog_messages)
    assert queue.get().backlog_bytes <= 16 * KIB
    assert payloads_of(queue.take(100)) == payloads
    assert stream.receive().confirmed_requests == 1, "a plain stream gets no response for a part"
    stream.send(request("q", [b"fits", bytes(17 * KIB)]))
    with refused("RESOURCE_EXHAUSTED", "quota", reason="request_too_large"):
        stream.wait_for_end()
    assert queue.get().backlog_messages == 0


def test_streams_of_one_client_share_its_rate_and_lose_nothing(broker, storage):
    queue = WorkQueue(broker).create(default_quota={"messages_per_second": 1000})
    streams = {source: broker.client("alice").publisher() for source in "ab"}
    started = time.monotonic()
    for start in range(0, 600, 50):
        for source, stream in streams.items():
            stream.send(request("q", numbered(50, start=start), source))
    for stream in streams.values():
        stream.finish()
    assert time.monotonic() - started >= 0.2
    for source in streams:
        assert payloads_of(queue.peek(client="alice", source=source)) == numbered(600)


@pytest.mark.parametrize("quota", [{"messages_per_second": 1}, {"backlog_bytes": 64 * KIB}], ids=str)
@pytest.mark.parametrize("raised", [{}, {"messages_per_second": 10**6, "backlog_bytes": 10**6}], ids=bool)
def test_raising_or_lifting_a_quota_lets_a_paused_stream_go_on(broker, quota, raised):
    queue = WorkQueue(broker).create(default_quota=quota)
    stream = broker.client("alice").publisher()
    for _ in range(2):
        stream.send(request("q", [bytes(200)] * 200))
    wait_until(lambda: [client.paused_publishers for client in queue.clients()] == [1])
    assert queue.get().backlog_messages < 400
    queue.update(["quotas.alice"], quotas={"alice": raised})
    stream.finish()
    assert stream.totals.stored_messages == 400


def test_the_backlog_quota_has_room_again_once_every_group_has_acked(broker, storage):
    queue = WorkQueue(broker).create(default_quota={"backlog_bytes": 64 * KIB}, groups=["a", "b"])
    with refused("RESOURCE_EXHAUSTED", "quota", reason="request_too_large"):
        queue.publish([bytes(65 * KIB)])
    queue.publish([bytes(40 * KIB)])
    crash_if_durable(broker, storage)
    for group in "ab":
        with refused("RESOURCE_EXHAUSTED", "alice", "quota", reason="quota_exceeded"):
            queue.publish([bytes(40 * KIB)])
        queue.take(1, group)
    for client in ("alice", "bob"):
        queue.publish([bytes(40 * KIB)], client=client)
    assert queue.metric("throttled_total", client="alice") == 2


def test_a_repeated_request_costs_no_quota(broker):
    WorkQueue(broker).create(default_quota={"messages_per_second": 1, "backlog_bytes": 64 * KIB})
    repeated = request("q", [bytes(200)] * 200, producer_id="p", sequence=1)
    client = broker.client("alice")
    assert [client.send(repeated).duplicate_messages for _ in range(2)] == [0, 200]


def test_an_entry_replaces_the_default_quota_as_a_whole(broker):
    quotas = {"default_quota": {"backlog_bytes": KIB}, "quotas": {"alice": {"in_flight_messages": 1}}}
    queue = WorkQueue(broker).create(**quotas)
    queue.publish([bytes(2 * KIB)])
    with refused("RESOURCE_EXHAUSTED"):
        queue.publish([bytes(2 * KIB)], client="bob")


@each_kind(sample="per_source")
def test_the_quota_in_flight_holds_over_all_consumers_of_each_group(broker, storage, ordering):
    quotas = {"alice": {"in_flight_messages": 3}}
    queue = WorkQueue(broker).create(ordering=ordering, quotas=quotas, groups=["default", "other"])
    queue.send(*(batch([b"m"], f"s{number}") for number in range(20)))
    queue.publish(numbered(10), client="bob")
    crash_if_durable(broker, storage)

    def in_flight(group="default"):
        return {client.name: client.in_flight_messages for client in queue.clients(group=group)}

    consumer = queue.subscribe()
    held = [message for message in consumer.take(13) if message.client == "alice"]
    assert not queue.available() and in_flight() == {"alice": 3, "bob": 10}
    assert collections.Counter(queue.states(client="alice").values()) == {"in_flight": 3, "over_quota": 17}
    queue.subscribe(group="other").take(13)
    assert in_flight("other") == {"alice": 3, "bob": 10}

    consumer.ack(held[0])
    consumer.nack(held[1], retry_after=HOUR)
    held = [held[2], *consumer.take(2)]
    assert in_flight()["alice"] == 3

    queue.update(quotas={"alice": {"in_flight_messages": 1}})
    consumer.ack(*held)
    consumer.take_one()
    assert in_flight()["alice"] == 1
    queue.update(quotas={})
    assert len(consumer.take(14)) == 14
