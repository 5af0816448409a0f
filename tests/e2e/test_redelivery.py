"""At least once, and source order: nacks, timeouts, extensions and lost consumers."""

import concurrent.futures
import random
import time

import pytest

from harness import MIB
from harness.client import by_source, numbered, payloads_of
from harness.stubs import pb

# A delay that no test outlasts.
NEVER = 3600
# Timers may round, but not by more than this many seconds.
SLACK = 0.01


def facts(messages):
    return [(message.payload, message.attempt, message.redelivered) for message in messages]


def test_a_nacked_message_returns_alone_and_later_ones_are_revoked_uncharged(broker):
    broker.client().publish("q", numbered(5), "s")
    consumer = broker.client().subscribe("q")
    held = consumer.take(5)
    consumer.ack(held[0])
    consumer.nack(held[1], retry_after=0)

    again = consumer.take_one()
    assert (facts([again]), again.id, again.tag) == ([(b"1", 2, True)], held[1].id, 6)
    assert again.publish_time == held[1].publish_time
    assert consumer.revoked >= {message.tag for message in held[2:]}
    assert not consumer.pending and broker.admin.get_queue("q").in_flight_messages == 1

    consumer.ack(again)
    assert facts(consumer.take(3)) == [(b"2", 1, True), (b"3", 1, True), (b"4", 1, True)]


def test_after_a_nack_the_source_resumes_at_its_first_unacked_message(broker):
    broker.client().publish("q", numbered(4), "s")
    consumer = broker.client().subscribe("q")
    held = consumer.take(4)
    consumer.nack(held[2], retry_after=0)
    assert facts(consumer.drain(4)) == [(b"0", 1, True), (b"1", 1, True), (b"2", 2, True), (b"3", 1, True)]


def test_an_ack_of_a_revoked_tag_is_ignored(broker):
    broker.client().publish("q", numbered(3), "s")
    consumer = broker.client().subscribe("q")
    held = consumer.take(3)
    consumer.nack(held[0], retry_after=0)
    consumer.ack(*held)
    assert payloads_of(consumer.drain(3)) == numbered(3)


def test_in_a_fifo_queue_only_the_nacked_message_returns_and_ahead_of_later_ones(broker):
    broker.admin.create_queue("q", ordering=pb.ORDERING_FIFO)
    broker.client().publish("q", numbered(6), "s")
    consumer = broker.client().subscribe("q", max_in_flight=3)
    held = consumer.take(3)
    consumer.nack(held[1], retry_after=0)
    assert facts(consumer.drain(4)) == [(b"1", 2, True), (b"3", 1, False), (b"4", 1, False), (b"5", 1, False)]
    assert not consumer.revoked


def test_the_retry_backoff_doubles_up_to_its_maximum(start_broker, ordering):
    broker = start_broker("--retry-backoff", "5ms", "--max-retry-backoff", "20ms")
    broker.admin.create_queue("q", ordering=ordering)
    broker.client().publish("q", [b"m"])
    consumer = broker.client().subscribe("q")
    message = consumer.take_one()
    # Without the maximum, the last of these waits would outlast the test's patience.
    for attempt, wait in enumerate([0.005, 0.01] + [0.02] * 12, start=2):
        nacked = time.monotonic()
        consumer.nack(message)
        message = consumer.take_one()
        assert time.monotonic() - nacked >= wait - 0.002
        assert message.attempt == attempt


def test_retry_after_replaces_the_backoff(start_broker, ordering):
    broker = start_broker("--retry-backoff", f"{NEVER}s", "--max-retry-backoff", f"{NEVER}s")
    broker.admin.create_queue("q", ordering=ordering)
    broker.client().publish("q", [b"m"])
    consumer = broker.client().subscribe("q")
    consumer.nack(consumer.take_one(), retry_after=0)
    message = consumer.take_one()
    nacked = time.monotonic()
    consumer.nack(message, retry_after=0.2)
    assert consumer.take_one().attempt == 3
    assert time.monotonic() - nacked >= 0.2 - SLACK


def test_a_failing_source_delays_only_itself_and_keeps_no_credit(broker):
    client = broker.client("alice")
    client.publish("q", numbered(5), "failing")
    consumer = broker.client().subscribe("q", max_in_flight=5)
    consumer.nack(consumer.take(5)[0], retry_after=NEVER)
    client.publish("q", [b"behind the failure"], "failing")
    client.publish("q", numbered(200), "healthy")
    assert by_source(consumer.drain(200)) == {"healthy": numbered(200)}
    broker.wait_for_queue("q", backlog_messages=6, in_flight_messages=0)


def test_a_backoff_outlives_the_consumer_that_asked_for_it(broker):
    broker.client().publish("q", numbered(2), "s")
    leaving = broker.client().subscribe("q")
    first = leaving.take_one()
    nacked = time.monotonic()
    leaving.nack(first, retry_after=0.2)
    leaving.finish()
    assert broker.client().subscribe("q").take_one().payload == b"0"
    assert time.monotonic() - nacked >= 0.2 - SLACK


def test_a_timeout_revokes_the_tag_and_delivers_the_message_again(broker, ordering):
    broker.admin.create_queue("q", ordering=ordering, ack_timeout=0.2)
    consumer = broker.client().subscribe("q", max_in_flight=1)
    published = time.monotonic()
    broker.client().publish("q", numbered(2), "s")
    first, second, third = consumer.take(3)
    assert time.monotonic() - published >= 0.4 - SLACK
    assert facts([first, second, third]) == [(b"0", 1, False), (b"0", 2, True), (b"0", 3, True)]
    assert first.id == second.id == third.id
    assert consumer.revoked == {first.tag, second.tag}


def test_after_a_timeout_the_source_goes_to_another_consumer(broker):
    broker.admin.create_queue("q", ack_timeout=1)
    stuck = broker.client().subscribe("q")
    broker.client().publish("q", numbered(3), "s")
    held = stuck.take(3)
    other = broker.client().subscribe("q")

    assert facts(other.drain(1)) == [(b"0", 2, True)]
    stuck.wait_for_revocation(*held)


def test_an_extension_restarts_the_timeout(broker):
    client = broker.client()
    client.publish("clock", [b"tick"])
    clock, consumers = client.subscribe("clock"), []
    # The orderings wait out their timeouts side by side.
    for ordering in (pb.ORDERING_PER_SOURCE, pb.ORDERING_FIFO, pb.ORDERING_RELAXED):
        client.create_queue(f"q{ordering}", ordering=ordering, ack_timeout=1.2)
        client.publish(f"q{ordering}", [b"long job"])
        consumers.append(client.subscribe(f"q{ordering}"))
    clock.nack(clock.take_one(), retry_after=0.15)
    clock.take_one()

    def seconds_until_revoked(consumer):
        job, extended = consumer.take_one(), time.monotonic()
        consumer.extend(job)
        consumer.wait_for_revocation(job)
        return time.monotonic() - extended

    with concurrent.futures.ThreadPoolExecutor(len(consumers)) as threads:
        assert min(threads.map(seconds_until_revoked, consumers)) >= 1.2 - SLACK


def test_a_lost_consumer_of_several_messages_charges_none_and_each_first_returns_alone(broker):
    broker.client().publish_sources("q", "ab", 3)
    lost = broker.client().subscribe("q")
    lost.take(6)
    lost.call.cancel()

    consumer = broker.client().subscribe("q")
    firsts = consumer.take(2)
    assert facts(firsts) == [(b"0", 1, True)] * 2
    assert not consumer.pending and broker.admin.get_queue("q").in_flight_messages == 2
    consumer.ack(*firsts)
    assert sorted(facts(consumer.take(4))) == [(b"1", 1, True)] * 2 + [(b"2", 1, True)] * 2


@pytest.mark.parametrize("seed", [1, 2])
def test_random_nacks_never_let_a_message_overtake_another(broker, seed):
    chance = random.Random(seed)
    broker.client().publish_sources("q", "abcde", 300)
    consumer = broker.client().subscribe("q", max_in_flight=50)
    done = dict.fromkeys("abcde", 0)
    failed = set()
    while sum(done.values()) < 1500:
        message = consumer.take_one()
        in_turn = int(message.payload) == done[message.source]
        if message.source in failed and not in_turn:
            continue  # It was on its way when the nack was sent.
        assert in_turn
        if chance.random() < 0.05:
            failed.add(message.source)
            consumer.nack(message, retry_after=chance.choice([0, 0.002]))
        else:
            failed.discard(message.source)
            done[message.source] += 1
            consumer.ack(message)
    consumer.finish()
    assert broker.admin.get_queue("q").backlog_messages == 0


def test_a_consumer_that_never_reads_does_not_stall_the_others(broker, ordering):
    broker.admin.create_queue("q", ordering=ordering, ack_timeout=0.3)
    broker.client().subscribe("q", reading=False)
    broker.client().publish_sources("q", "abcd", 100)

    healthy = broker.client().subscribe("q")
    seen = {}
    while len(seen) < 400:
        message = healthy.drain(1)[0]
        seen.setdefault(message.id, message)
    if ordering == pb.ORDERING_PER_SOURCE:
        assert by_source(seen.values()) == {source: numbered(100) for source in "abcd"}


def test_a_consumer_that_never_reads_is_not_sent_more_and_more(broker, ordering):
    for name in ("q", "clock"):
        broker.admin.create_queue(name, ordering=ordering, ack_timeout=0.005)
    client = broker.client()
    for source in "abcdefgh":
        client.publish("q", [bytes(MIB)], source)
    client.publish("clock", [b"tick"])
    broker.client().subscribe("q", reading=False)

    # Unchecked, each of these 60 timeouts would add 8 MiB to what waits for the reader.
    client.subscribe("clock").take(60)
    assert broker.metrics().total("fairlane_delivered_messages_total", queue="q") < 100
