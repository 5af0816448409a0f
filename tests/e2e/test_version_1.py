"""A data directory of format version 1 opens with all of its content. See fixtures/make_version_1.py."""

import json
import shutil

import pytest

from harness import MIB, ROOT, refused
from harness.client import duration, numbered, payloads_of
from harness.cluster import IDS_PER_PARTITION
from harness.etcd import new_host
from harness.files import RECORD_TYPES, assert_sound, merged_segments, records
from harness.stubs import pb
from harness.work_queue import HALT, WorkQueue, seconds

FIXTURES = ROOT / "tests/e2e/fixtures"

DEFAULTS = {
    "ordering": pb.ORDERING_PER_SOURCE,
    "storage": pb.STORAGE_DURABLE,
    "max_bytes": 64 * 1024 * MIB,
    "ack_timeout": duration(30),
    "groups": ["default"],
}
CONFIGS = {
    "orders": {"weights": {"alice": 3, "bob": 2}, "max_bytes": MIB, "ack_timeout": duration(45.5)},
    "bookings": {"ordering": pb.ORDERING_FIFO, "engine": "michael_scott"},
    "jobs": {"ordering": pb.ORDERING_RELAXED, "engine": "k_fifo", "weights": {"bob": 5}},
    "drained": {},
    "volatile": {"storage": pb.STORAGE_MEMORY, "max_bytes": 256 * MIB, "weights": {"alice": 4}},
}

# (id, client, source, payload, headers, attempt)
SMALL = [(2, "bob", "s", b"b0", {}, 1), (3, "alice", "s", b"a1", {}, 2), (4, "bob", "s", b"", {}, 1)]
MESSAGES = {
    "orders": [
        *((1 + 2 * n, "alice", "stuck", b"stuck-%d" % n, {}, 1 if n else 3) for n in range(12)),
        *((25 + n, "bob", "bulk", b"bulk-%d" % n + b"." * 994, {}, 1) for n in range(10) if n != 1),
        (37, "bob", "lettres/é", b"\x02\x00\xff", {"n": "2", "é": ""}, 2),
        (39, "bob", "lettres/é", b"\x04\x00\xff", {"n": "4", "é": ""}, 1),
    ],
    "bookings": SMALL,
    "jobs": SMALL,
    "drained": [],
    "volatile": [],
}
NEXT_IDS = {"orders": 40, "bookings": 5, "jobs": 5, "drained": 8}


def test_the_fixture_has_every_kind_of_record_and_of_segment():
    orders = FIXTURES / "version-1/queues/orders"
    kinds = {record.kind for path in orders.iterdir() for record in records(path)}
    assert kinds == {"header", *RECORD_TYPES.values()}
    assert merged_segments(orders)


@pytest.mark.parametrize(
    "indexes", ["with_indexes", pytest.param("without_indexes", marks=pytest.mark.sampled)]
)
def test_every_definition_message_attempt_and_producer_is_there(start_broker, tmp_path, indexes):
    ignore = shutil.ignore_patterns("*.idx") if indexes == "without_indexes" else None
    data_dir = shutil.copytree(FIXTURES / "version-1", tmp_path / "data", ignore=ignore)
    assert_sound(data_dir)
    broker = start_broker("--log-level", "warn", data_dir=data_dir)
    assert str(data_dir) not in broker.log()

    assert {queue.config.name: queue.config for queue in broker.admin.list_queues().queues} == {
        name: pb.QueueConfig(name=name, **DEFAULTS | fields) for name, fields in CONFIGS.items()
    }
    times = json.loads((FIXTURES / "version-1-publish-times.json").read_text())
    for name, expected in MESSAGES.items():
        messages = broker.take_all(name)
        found = [(m.id, m.client, m.source, m.payload, dict(m.headers), m.attempt) for m in messages]
        assert (found if name == "bookings" else sorted(found)) == expected
        assert all(m.publish_time.ToNanoseconds() == times[name][str(m.id)] for m in messages)

    for name, producer, last in [("alice", "old", 12), ("bob", "new", 1)]:
        client = broker.client(name)
        assert client.publish("orders", [b"m"], producer_id=producer, sequence=last).duplicate_messages == 1
        with refused("FAILED_PRECONDITION"):
            client.publish("orders", [b"m"], producer_id=producer, sequence=last + 2)

    for name in NEXT_IDS:
        broker.admin.publish(name, [b"new"])
    broker.restart(crash=True)
    for name, next_id in NEXT_IDS.items():
        assert [(m.id, m.payload) for m in broker.take_all(name)] == [(next_id, b"new")]


def test_groups_halted_sources_and_quotas_open_too(start_broker, tmp_path):
    broker = start_broker(data_dir=shutil.copytree(FIXTURES / "version-1-groups", tmp_path / "data"))
    queue = WorkQueue(broker)
    config = queue.get().config
    assert (config.max_attempts, config.on_max_attempts, config.dead_letter_queue) == (2, HALT, "dead")
    assert queue.backlogs() == {"billing": 12, "audit": 9}
    assert queue.states(group="billing") == {"s": "halted", "bulk": "ready"}
    assert [(m.id, m.attempt) for m in queue.peek(3, group="billing")] == [(1, 3), (2, 1), (3, 1)]
    assert [m.payload[:1] for m in queue.take(9, "audit")] == [b"%d" % number for number in range(1, 10)]

    limited = WorkQueue(broker, "limited").get().config
    assert seconds(limited.message_ttl) == 90
    assert (limited.default_quota.messages_per_second, limited.quotas["bob"].in_flight_messages) == (5, 7)


@pytest.mark.sampled
def test_a_folder_of_version_1_is_upgraded_when_it_is_restored_and_missed_from_then_on(broker):
    broker.stop()
    folder = shutil.copytree(FIXTURES / "version-1/queues/bookings", broker.queue_dir("q"))
    broker.start()
    assert (folder / "definition").read_bytes().startswith(b"FAIRLANE\2\0\0\0")
    assert [m.id for m in WorkQueue(broker).peek()] == [2, 3, 4]
    broker.stop()
    shutil.rmtree(folder)
    broker.start()
    with refused("DATA_LOSS", "missing"):
        broker.admin.get_queue("q")


@pytest.fixture
def members(tmp_path):
    return shutil.copytree(FIXTURES / "version-1-cluster", tmp_path / "members")


def test_a_cluster_opens_from_its_records_and_its_directories(start_cluster, members):
    cluster = start_cluster("")
    cluster.etcd.restore(cluster.prefix, json.loads((members / "etcd.json").read_text()))
    a, b = (cluster.add(name, data_dir=members / name) for name in "ab")
    durable = [(p.queue, p.broker, p.epoch) for p in cluster.status().placements if p.queue != "volatile"]
    assert durable == [("moved", "a", 11), ("wide", "a", 3), ("wide", "b", 3)]
    assert b.admin.get_queue("volatile").config.storage == pb.STORAGE_MEMORY
    assert b.admin.get_queue("wide").config.weights == {"alice": 3}
    assert a.admin.publish("wide", [b"m"], producer_id="p", sequence=2).duplicate_messages == 1
    assert sorted((m.id, m.payload) for m in b.take_all("wide")) == [
        (partition * IDS_PER_PARTITION + 1 + n, numbered(3)[n]) for partition in range(2) for n in range(3)
    ]
    assert payloads_of(b.take_all("moved")) == numbered(2)


@pytest.mark.sampled
def test_a_member_opens_from_its_saved_map_without_etcd(start_broker, members):
    broker = start_broker("--etcd", f"{new_host()}:2379", data_dir=members / "a")
    assert payloads_of(broker.take_all("moved")) == numbered(2)
