"""Only the messages that kill a worker run out of attempts, however much a stock stub has prefetched."""

import collections

import pytest

from harness.client import batch, numbered, payloads_of
from harness.stubs import pb
from harness.work_queue import HOUR, WorkQueue, each_kind

MESSAGES = numbered(300)
GUILTY = {b"17", b"18", b"140", b"299"}
ATTEMPTS = 3


def check_only_the_guilty_die(broker, **config):
    """Plays a worker that acks each response as a whole, and is restarted after each crash."""
    queue = WorkQueue(broker)
    queue.create(max_attempts=ATTEMPTS, dead_letter_queue="dead", ack_timeout=HOUR, **config)
    batches = [batch([payload], payload.decode()) for payload in MESSAGES]
    broker.admin.send(pb.PublishRequest(queue="q", batches=batches))

    left, crashes = set(MESSAGES), collections.Counter()
    consumer = queue.subscribe(max_in_flight=1000)
    while left:
        messages = consumer.take(1) + consumer.take_pending()
        assert {message.attempt for message in messages if message.payload not in GUILTY} <= {1}
        guilty = next((message for message in messages if message.payload in GUILTY), None)
        if guilty is None:
            consumer.ack(*messages)
            left.difference_update(payloads_of(messages))
            continue
        crashes[guilty.payload] += 1
        if guilty.attempt == ATTEMPTS:
            left.remove(guilty.payload)
        consumer.call.cancel()
        queue.wait_for(consumers=0)
        consumer = queue.subscribe(max_in_flight=1000)

    dead = WorkQueue(broker, "dead")
    dead.wait_for(backlog_messages=len(GUILTY))
    assert set(payloads_of(dead.take(len(GUILTY)))) == GUILTY
    assert all(ATTEMPTS <= count <= ATTEMPTS + 2 for count in crashes.values()), crashes


@each_kind(sample="per_source")
def test_only_the_messages_that_crash_a_worker_become_dead_letters(broker, storage, ordering):
    check_only_the_guilty_die(broker, ordering=ordering)


@pytest.mark.sample
def test_that_holds_for_a_worker_that_has_messages_of_several_partitions(cluster):
    check_only_the_guilty_die(cluster.brokers["a"], partitions=3)


def test_a_puller_that_dies_with_a_batch_costs_the_others_no_attempt(broker):
    queue = WorkQueue(broker).create(max_attempts=1, dead_letter_queue="dead", ack_timeout=0.05)
    queue.send(*(batch([payload], payload.decode()) for payload in numbered(5)))
    for _ in range(2):
        queue.wait_for(in_flight_messages=0)
        assert [message.attempt for message in queue.pull(5).messages] == [1] * 5
    queue.wait_for(in_flight_messages=0)

    queue.update(ack_timeout=HOUR)
    assert [len(queue.pull(5).ack()) for _ in range(5)] == [1] * 5
    assert WorkQueue(broker, "dead").get().backlog_messages == 0
