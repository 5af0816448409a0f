"""SIGTERM: the broker says that it is leaving, finishes what is under way, and loses nothing."""

import signal
import time

import pytest

from harness import KIB, refused, wait_until
from harness.client import numbered, payloads_of, request
from harness.standard import check_health, watch_health
from harness.work_queue import WorkQueue

pytestmark = pytest.mark.sampled

# Longer than any wait of a test, so a broker that exits has not waited for it.
LONG_GRACE = ("--shutdown-grace", "5m")


def begin_shutdown(broker):
    broker.process.send_signal(signal.SIGTERM)
    wait_until(lambda: check_health(broker.admin) == "NOT_SERVING", "the broker says that it is leaving")


def shutting_down():
    return refused("UNAVAILABLE", reason="shutting_down")


@pytest.mark.sample
def test_during_the_grace_health_says_so_new_calls_are_refused_and_acks_are_kept(start_broker):
    broker = start_broker(*LONG_GRACE)
    client, queue = broker.client("worker"), WorkQueue(broker)
    queue.publish(numbered(6), "streamed")
    consumer = client.subscribe("q", max_in_flight=3)
    held = consumer.take(3)
    queue.publish([b"pulled"], "pulled")
    pulled = queue.pull(client=client)
    watch = watch_health(client)
    assert next(watch) == "SERVING"

    begin_shutdown(broker)
    assert next(watch) == "NOT_SERVING"
    for service in ("", "fairlane.v1.Broker", "fairlane.v1.Admin"):
        assert check_health(broker.client(), service) == "NOT_SERVING"
    new_calls = [lambda: client.publish("q", [b"late"]), lambda: client.subscribe("q").receive()]
    new_calls += [lambda: client.open_publisher("q"), lambda: queue.pull(wait=0), client.list_queues]
    for call in new_calls:
        with shutting_down():
            call()

    consumer.ack(*held[:2])
    pulled.ack()
    consumer.ack(held[2])
    with shutting_down():
        consumer.wait_for_end()
    assert not consumer.pending, "the credit that the acks freed was not used"
    broker.wait_for_exit()
    broker.start()
    assert payloads_of(broker.take_all("q")) == numbered(3, start=3)


def test_an_unsettled_pull_alone_keeps_the_grace_open(start_broker):
    broker = start_broker(*LONG_GRACE)
    queue = WorkQueue(broker)
    queue.publish([b"m"])
    pulled = queue.pull()
    begin_shutdown(broker)
    pulled.ack()
    broker.wait_for_exit()
    broker.start()
    assert queue.get().backlog_messages == 0


@pytest.mark.sample
def test_a_publish_stream_ends_after_confirming_exactly_what_was_stored(start_broker):
    broker = start_broker(*LONG_GRACE)
    stream = broker.client().publisher()
    for payload in numbered(5000):
        stream.send(request("q", [payload], "s"))
    stream.wait_for_confirmation(1)
    broker.process.send_signal(signal.SIGTERM)
    with shutting_down():
        stream.wait_for_end()
    broker.wait_for_exit()
    broker.start()
    assert payloads_of(broker.take_all("q")) == numbered(stream.totals.confirmed_requests)


def test_with_nothing_in_flight_open_calls_do_not_keep_the_broker(start_broker):
    broker = start_broker(*LONG_GRACE)
    client = broker.client()
    client.create_queue("full", max_bytes=100 * KIB)
    paused = client.publisher()
    for _ in range(10):
        paused.send(request("full", [bytes(40 * KIB)]))
    streams = [paused, client.open_publisher("q"), client.subscribe("empty")]
    pull = WorkQueue(broker, "empty").start_pull()
    broker.wait_for_metric("fairlane_paused_publishers", 1)
    broker.wait_for_metric("fairlane_streams", 1, rpc="Pull")

    broker.terminate()
    for call in [*(stream.wait_for_end for stream in streams), pull.result]:
        with shutting_down():
            call()
    broker.start()
    assert broker.admin.get_queue("full").backlog_messages == paused.totals.stored_messages


def test_the_grace_ends_for_a_consumer_that_never_acks_and_its_message_is_not_charged(start_broker):
    broker = start_broker("--shutdown-grace", "300ms")
    queue = WorkQueue(broker).create(max_attempts=1, dead_letter_queue="dead")
    queue.publish(numbered(2))
    consumer = queue.subscribe()
    consumer.ack(consumer.take(2)[0])
    queue.wait_for(backlog_messages=1)
    signalled = time.monotonic()
    broker.terminate()
    assert time.monotonic() - signalled >= 0.3
    with shutting_down():
        consumer.wait_for_end()
    assert consumer.revoked == {2}, "only so can it tell that its ack of the other came in time"
    broker.start()
    assert [(message.payload, message.attempt) for message in queue.available()] == [(b"1", 1)]


def test_a_consumer_that_leaves_ends_the_grace_and_its_message_goes_to_nobody_else(start_broker):
    broker = start_broker(*LONG_GRACE, "--retry-backoff", 0)
    queue = WorkQueue(broker)
    queue.publish([b"m"])
    leaving = queue.subscribe()
    leaving.take_one()
    other = queue.subscribe()
    begin_shutdown(broker)
    leaving.call.cancel()
    with shutting_down():
        other.wait_for_end()
    assert not other.pending
    broker.wait_for_exit()
    broker.start()
    assert payloads_of(queue.available()) == [b"m"]
