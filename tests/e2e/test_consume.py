"""Consume, as broker.proto describes it: credit, acks and the end of a stream."""

import pytest

from harness import refused
from harness.client import by_source, numbered, payloads_of, tag_ranges
from harness.stubs import pb

pytestmark = pytest.mark.usefixtures("any_queue")


def test_a_waiting_consumer_gets_each_message_as_it_is_published(broker):
    consumer, client = broker.client().subscribe("q"), broker.client()
    for payload in numbered(20):
        client.publish("q", [payload])
        assert consumer.take_one().payload == payload


def test_the_empty_group_is_the_default_group(broker):
    broker.client().publish("q", numbered(2))
    named = broker.client().subscribe("q", group="default", max_in_flight=1)
    first = named.take_one()
    named.send(pb.ConsumeRequest(acks=tag_ranges([first])))
    named.finish()
    assert broker.client().subscribe("q").take_one().payload == b"1"


@pytest.mark.parametrize("asked, granted", [(0, 100), (1, 1), (7, 7), (250, 250)])
def test_no_more_than_max_in_flight_messages_are_unacked(broker, asked, granted):
    broker.client().publish("q", numbered(300))
    consumer = broker.client().subscribe("q", max_in_flight=asked)
    first = consumer.take(granted)[0]
    broker.wait_for_queue("q", in_flight_messages=granted, backlog_messages=300)
    consumer.ack(first)
    consumer.take_one()
    consumer.finish()
    assert consumer.last_tag == granted + 1


def test_the_largest_max_in_flight_works(broker):
    broker.client().publish("q", numbered(500))
    consumer = broker.client().subscribe("q", max_in_flight=2**32 - 1)
    assert payloads_of(consumer.take(500)) == numbered(500)


def test_max_in_flight_can_be_raised_lowered_and_left_alone(broker):
    broker.client().publish("q", numbered(100))
    consumer = broker.client().subscribe("q", max_in_flight=2)
    held = consumer.take(2)
    consumer.send(pb.ConsumeRequest(max_in_flight=10))
    held += consumer.take(8)

    consumer.send(pb.ConsumeRequest(max_in_flight=3, acks=tag_ranges(held[:5])))
    broker.wait_for_queue("q", backlog_messages=95, in_flight_messages=5)
    consumer.send(pb.ConsumeRequest(max_in_flight=0, acks=tag_ranges(held[5:])))
    consumer.take(3)
    consumer.finish()
    assert consumer.last_tag == 13


def test_max_in_flight_per_source_limits_each_source(broker):
    broker.client().publish_sources("q", "a", 10)
    consumer = broker.client().subscribe("q", max_in_flight_per_source=2)
    held = consumer.take(2)
    broker.wait_for_queue("q", in_flight_messages=2)
    consumer.ack(held[0])
    assert consumer.take_one().payload == b"2"
    consumer.finish()
    assert consumer.last_tag == 3


def test_acks_may_come_in_any_order_overlap_and_repeat(broker, storage):
    broker.client().publish("q", numbered(10))
    consumer = broker.client().subscribe("q")
    held = consumer.take(10)
    consumer.ack(held[9], held[4], held[4])
    consumer.ack(*held[2:7])
    consumer.ack(*held[3:6])
    broker.wait_for_queue("q", backlog_messages=4, in_flight_messages=4)
    consumer.finish()
    rest = broker.client().subscribe("q").drain(4)
    assert payloads_of(rest) == [b"0", b"1", b"7", b"8"]
    broker.wait_for_queue("q", backlog_messages=0, backlog_bytes=0, in_flight_messages=0)


def test_settled_tags_are_ignored_in_acks_nacks_and_extensions(broker):
    broker.client().publish("q", numbered(2))
    consumer = broker.client().subscribe("q")
    done, held = consumer.take(2)
    consumer.ack(done)
    consumer.ack(done)
    consumer.nack(done, retry_after=0)
    consumer.extend(done)
    consumer.ack(held)
    consumer.finish()
    assert consumer.last_tag == 2 and not consumer.revoked
    assert broker.admin.get_queue("q").backlog_messages == 0


def test_acks_apply_before_the_nacks_of_the_same_request(broker):
    broker.client().publish("q", numbered(3))
    consumer = broker.client().subscribe("q")
    held = consumer.take(3)
    everything = pb.Nack(tags=tag_ranges(held)[0])
    consumer.send(pb.ConsumeRequest(nacks=[everything], acks=tag_ranges(held[:2])))
    again = consumer.take_one()
    assert (again.payload, again.attempt) == (b"2", 2)
    assert broker.admin.get_queue("q").backlog_messages == 1


def test_a_half_close_applies_acks_returns_the_rest_uncharged_and_ends_with_ok(broker, storage):
    broker.client().publish("q", numbered(10), "s")
    leaving = broker.client().subscribe("q")
    held = leaving.take(10)
    leaving.ack(*held[:4])
    leaving.finish()
    state = broker.admin.get_queue("q")
    assert (state.backlog_messages, state.in_flight_messages, state.consumers) == (6, 0, 0)

    again = broker.client().subscribe("q").drain(6)
    assert [(m.payload, m.id) for m in again] == [(m.payload, m.id) for m in held[4:]]
    assert [m.tag for m in again] == [1, 2, 3, 4, 5, 6]
    assert {(m.attempt, m.redelivered) for m in again} == {(1, True)}


def test_a_lost_consumer_returns_its_messages_and_each_source_resumes_in_order(broker, storage):
    broker.client().publish_sources("q", "ab", 5)
    lost = broker.client()
    consumer = lost.subscribe("q")
    consumer.take(10)
    lost.close()

    again = broker.client().subscribe("q").drain(10)
    assert by_source(again) == {"a": numbered(5), "b": numbered(5)}
    assert all(message.redelivered for message in again)
    assert {message.attempt for message in again} == {1}, "nothing tells which of them was at fault"


def test_a_message_that_nobody_saw_is_not_marked_as_redelivered(broker):
    broker.client().publish("q", numbered(4))
    leaving = broker.client().subscribe("q", max_in_flight=2)
    leaving.take(2)
    leaving.finish()
    again = broker.client().subscribe("q").drain(4)
    assert [message.redelivered for message in again] == [True, True, False, False]


def test_a_consumer_that_is_refused_loses_nothing(broker):
    broker.client().publish("q", numbered(5))
    consumer = broker.client().subscribe("q")
    held = consumer.take(5)
    consumer.ack(held[0])
    consumer.send(pb.ConsumeRequest(acks=[pb.TagRange(first=6, count=1)]))
    with refused("INVALID_ARGUMENT", "tag"):
        consumer.wait_for_end()
    assert payloads_of(broker.client().subscribe("q").drain(4)) == numbered(4, start=1)
