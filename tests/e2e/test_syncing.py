"""Nothing is confirmed before its sync. kill -9 cannot show that, so syncs are held up or made to fail."""

import pytest

from harness import KIB, PATIENCE, refused, wait_until
from harness.client import numbered, payloads_of, request
from harness.files import assert_sound
from harness.preload import preloading
from harness.stubs import pb

pytestmark = pytest.mark.sampled


class Syncs:
    """Steers harness/sync_faults.c."""

    def __init__(self, folder, library):
        self._fault, self._held = folder / "fault", folder / "held"
        self.environment = {**library, "SYNC_FAULT": str(self._fault), "SYNC_HELD": str(self._held)}

    def set(self, behaviour):
        """One of "work", "hold", "fail" and "once", which fails the next sync alone."""
        draft = self._fault.with_suffix(".draft")
        draft.write_text(behaviour)
        draft.rename(self._fault)

    def wait_until_held(self):
        wait_until(self._held.exists, "a sync has begun")


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    return preloading("sync_faults", tmp_path_factory.mktemp("library"))


@pytest.fixture
def syncs(tmp_path, library):
    return Syncs(tmp_path, library)


@pytest.fixture
def broker(start_broker, syncs):
    """One shard, with a memory queue beside the durable "q", which has the message "0"."""
    started = start_broker("--shards", 1, "--segment-bytes", 4 * KIB, env=syncs.environment)
    started.admin.create_queue("memory", storage=pb.STORAGE_MEMORY)
    started.client("alice").send(nth(1))
    yield started
    syncs.set("work")


def nth(sequence, padding=b""):
    payload = str(sequence - 1).encode() + padding
    return request("q", [payload], "s", producer_id="p", sequence=sequence)


def disk_failed():
    return refused("UNAVAILABLE", "Input/output error", reason="disk_failed")


def give_the_shard_time(broker):
    """Round trips, which also show that the shard does not wait on the disk."""
    for _ in range(10):
        broker.admin.publish("memory", [b"m"])
        assert len(broker.take_all("memory")) == 1


def test_a_publish_and_its_repeat_are_neither_confirmed_nor_delivered_before_the_sync(broker, syncs):
    broker.take_all("q")
    consumer = broker.client().subscribe("q")
    syncs.set("hold")
    client = broker.client("alice")
    calls = [client.broker_stub.Publish.future(nth(2), PATIENCE, client.metadata) for _ in range(2)]
    syncs.wait_until_held()
    give_the_shard_time(broker)
    assert not any(call.done() for call in calls)
    assert broker.admin.get_queue("q").in_flight_messages == 0

    syncs.set("work")
    assert sorted(call.result().stored_messages for call in calls) == [0, 1]
    assert consumer.take_one().payload == b"1"


def test_requests_that_arrive_during_one_sync_share_the_next(broker, syncs):
    before = broker.metrics().total("fairlane_sync_seconds_count")
    syncs.set("hold")
    publish = broker.admin.broker_stub.Publish
    calls = [publish.future(request("q", [payload]), PATIENCE) for payload in numbered(40)]
    broker.wait_for_metric("fairlane_streams", 40, rpc="Publish")
    give_the_shard_time(broker)
    syncs.set("work")
    assert sum(call.result().stored_messages for call in calls) == 40
    assert 1 <= broker.metrics().total("fairlane_sync_seconds_count") - before <= 2


def test_a_half_close_ends_only_once_its_acks_are_synced(broker, syncs):
    consumer = broker.client().subscribe("q")
    message = consumer.take_one()
    syncs.set("hold")
    consumer.ack(message)
    consumer.half_close()
    syncs.wait_until_held()
    give_the_shard_time(broker)
    assert not consumer.call.done()
    syncs.set("work")
    consumer.wait_for_end()


@pytest.mark.sample
def test_a_half_close_does_not_end_with_ok_if_its_acks_cannot_be_synced(broker, syncs):
    consumer = broker.client().subscribe("q")
    message = consumer.take_one()
    syncs.set("fail")
    consumer.ack(message)
    with disk_failed():
        consumer.finish()


@pytest.mark.parametrize("padding", [b"", b" " * 5 * KIB], ids=["appending", "starting_a_segment"])
def test_a_failed_sync_is_not_retried_into_a_confirmation_and_its_sequence_is_free(broker, syncs, padding):
    alice = broker.client("alice")
    alice.send(nth(2, padding))
    syncs.set("once")
    with disk_failed():
        alice.publish("q", [b"refused"], "s", producer_id="p", sequence=3)
    assert broker.metrics().total("fairlane_disk_errors_total") == 1
    assert alice.send(nth(3)).stored_messages == 1

    broker.restart(crash=True)
    assert [payload.strip() for payload in payloads_of(broker.take_all("q"))] == numbered(3)


@pytest.mark.sample
def test_a_stream_confirms_nothing_behind_a_failed_sync_and_a_restart_finds_none_of_it(broker, syncs):
    syncs.set("hold")
    stream = broker.client("alice").publisher()
    for sequence in range(2, 12):
        stream.send(nth(sequence))
    syncs.wait_until_held()
    syncs.set("once")
    with disk_failed():
        stream.finish()
    assert stream.totals.confirmed_requests == 0
    broker.client("bob").publish("q", [b"later"])

    broker.kill()
    assert_sound(broker.data_dir)
    broker.start()
    assert sorted(payloads_of(broker.take_all("q"))) == [b"0", b"later"]


@pytest.mark.sample
def test_creating_and_deleting_a_queue_are_confirmed_only_by_a_sync(broker, syncs):
    syncs.set("fail")
    with disk_failed():
        broker.admin.create_queue("new")
    with disk_failed():
        broker.admin.delete_queue("q")
    syncs.set("work")
    broker.admin.create_queue("new")
    broker.restart(crash=True)
    assert broker.admin.get_queue("new").backlog_messages == 0
