"""Acked messages give their space back, and the metrics tell what is on the disk."""

import os

import pytest

from harness import KIB, MIB, wait_until
from harness.client import batch, numbered, payloads_of
from harness.files import assert_sound, bytes_in, segments
from harness.stubs import pb

pytestmark = pytest.mark.sampled

# What a queue may keep of dead space, and some for its few live messages.
LITTLE = 300 * KIB


@pytest.mark.sample
def test_space_returns_although_a_stuck_source_has_a_message_in_every_segment(start_broker):
    broker = start_broker("--segment-bytes", 64 * KIB)
    # The queues wait for their compaction side by side.
    orderings = {"a": pb.ORDERING_PER_SOURCE, "b": pb.ORDERING_FIFO, "c": pb.ORDERING_RELAXED}
    stuck = {}
    for name, ordering in orderings.items():
        client = broker.client("alice")
        client.create_queue(name, ordering=ordering)
        for payload in numbered(64):
            batches = [batch([payload], "stuck"), batch([bytes(4 * KIB)] * 8, "healthy")]
            client.send(pb.PublishRequest(queue=name, batches=batches))
        assert len(segments(broker.queue_dir(name))) > 20 and bytes_in(broker.queue_dir(name)) > 2 * MIB

        consumer = broker.client().subscribe(name, max_in_flight=1000)
        messages = consumer.take(64 * 9)
        stuck[name] = [message for message in messages if message.source == "stuck"]
        consumer.ack(*(message for message in messages if message.source == "healthy"))
        consumer.nack(stuck[name][0], retry_after=0)
        consumer.finish()

    for folder in map(broker.queue_dir, orderings):
        wait_until(
            lambda: bytes_in(folder) < LITTLE and len(segments(folder)) < 8, lambda: os.listdir(folder)
        )
    broker.kill()
    assert_sound(broker.data_dir)
    broker.start()
    for name in orderings:
        messages = broker.take_all(name)
        assert payloads_of(messages) == numbered(64)
        assert [(m.id, m.publish_time) for m in messages] == [(m.id, m.publish_time) for m in stuck[name]]
        assert [message.attempt for message in messages] == [2] + [1] * 63


def test_disk_bytes_follow_the_files_as_an_idle_queue_gives_back_its_only_segment(broker):
    def files_match_the_metric():
        return broker.metrics().total("fairlane_disk_bytes", queue="q") == bytes_in(broker.queue_dir("q"))

    broker.client().publish("q", [bytes(KIB)] * 2048)
    wait_until(files_match_the_metric)
    assert bytes_in(broker.queue_dir("q")) > 2 * MIB
    broker.take_all("q")
    wait_until(lambda: bytes_in(broker.queue_dir("q")) < LITTLE, "the segment is reclaimed")
    wait_until(files_match_the_metric)
