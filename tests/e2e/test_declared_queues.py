"""Queues that the config file declares."""

import pytest

from harness import KIB, MIB
from harness.broker import ANY_PORT, refused_start, run_fairlaned
from harness.client import numbered, payloads_of
from harness.stubs import pb
from harness.work_queue import HALT, HOUR, WorkQueue, config_of

pytestmark = pytest.mark.sampled

EVERYTHING = """
auto_create = false

[queues.orders]
ordering = "per_source"
max_bytes = "8MiB"
ack_timeout = "2m"
groups = ["audit", "billing"]
weights = { alice = 2, "10.0.0.1" = 3 }
max_attempts = 5
on_max_attempts = "halt"
dead_letter_queue = "orders.dead"
message_ttl = "1h"
default_quota = { in_flight_messages = 10 }

[queues.orders.quotas.alice]
messages_per_second = 100
backlog_bytes = "64KiB"

[queues."orders.dead"]
ordering = "fifo"

[queues.cache]
storage = "memory"
"""


@pytest.fixture
def config(tmp_path):
    return tmp_path / "fairlane.toml"


@pytest.mark.sample
def test_declared_queues_are_there_with_every_setting_once_the_broker_is_ready(start_broker, config):
    config.write_text(EVERYTHING)
    broker = start_broker("--config", config)
    listed = broker.admin.list_queues()
    cache, orders, dead = (queue.config for queue in listed.queues)
    assert (cache.storage, dead.name, dead.ordering) == (pb.STORAGE_MEMORY, "orders.dead", pb.ORDERING_FIFO)
    assert orders == config_of(
        "orders",
        ordering=pb.ORDERING_PER_SOURCE,
        storage=pb.STORAGE_DURABLE,
        max_bytes=8 * MIB,
        ack_timeout=120,
        groups=["audit", "billing"],
        weights={"alice": 2, "10.0.0.1": 3},
        max_attempts=5,
        on_max_attempts=HALT,
        dead_letter_queue="orders.dead",
        message_ttl=HOUR,
        default_quota={"in_flight_messages": 10},
        quotas={"alice": {"messages_per_second": 100, "backlog_bytes": 64 * KIB}},
    )
    for flags in (broker.flags, ()):
        broker.flags = flags
        broker.restart(crash=True)
        assert broker.admin.list_queues() == listed


def test_a_changed_file_updates_the_keys_that_it_has_and_keeps_the_backlog(start_broker, config):
    config.write_text('[queues.q]\nmax_bytes = "1MiB"\nack_timeout = "5m"\n')
    queue = WorkQueue(start_broker("--config", config))
    queue.publish(numbered(3))
    queue.update(weights={"alice": 7}, max_bytes=3 * MIB)
    config.write_text('[queues.q]\nmax_bytes = "2MiB"\ngroups = ["default", "new"]\n')
    queue.broker.restart(crash=True)
    now = queue.get().config
    assert (now.max_bytes, now.ack_timeout.seconds, dict(now.weights)) == (2 * MIB, 300, {"alice": 7})
    queue.publish([b"3"])
    queue.broker.restart(crash=True)
    assert payloads_of(queue.available()) == numbered(4)
    assert payloads_of(queue.available("new")) == [b"3"]


@pytest.fixture(params=["single", "cluster"])
def start_declared(request, config):
    """Starts a broker with this text as its config file, and returns the queue "q"."""

    def start(text):
        config.write_text(text)
        if request.param == "single":
            return WorkQueue(request.getfixturevalue("start_broker")("--config", config))
        return WorkQueue(request.getfixturevalue("start_cluster")("a", "--config", config).brokers["a"])

    return start


def entries_after_restart(queue):
    queue.broker.restart(crash=True)
    now = queue.get().config

    def limits(quota):
        return quota.messages_per_second, quota.backlog_bytes, quota.in_flight_messages

    quotas = {client: limits(quota) for client, quota in now.quotas.items()}
    return dict(now.weights), quotas, limits(now.default_quota), list(now.groups)


ENTRIES = """
[queues.q]
groups = ["default"]
weights = { filed = 2, changed = 3 }
default_quota = { messages_per_second = 10 }
quotas = { filed = { backlog_bytes = 100 }, changed = { messages_per_second = 20 }, free = {} }
"""


def change_entries(queue):
    queue.update(
        ["weights.live", "weights.changed", "quotas.live", "quotas.changed", "default_quota"],
        add_groups=["live"],
        weights={"live": 7, "changed": 8},
        quotas={
            "live": {"in_flight_messages": 9},
            "changed": {"messages_per_second": 21, "backlog_bytes": 22},
        },
        default_quota={"messages_per_second": 11, "in_flight_messages": 12},
    )


def test_a_restart_applies_what_the_file_names_and_keeps_all_else_that_was_set_live(start_declared):
    queue = start_declared(ENTRIES)
    change_entries(queue)
    for _ in range(2):
        assert entries_after_restart(queue) == (
            {"filed": 2, "changed": 3, "live": 7},
            {"filed": (0, 100, 0), "changed": (20, 22, 0), "free": (0, 0, 0), "live": (0, 0, 9)},
            (10, 0, 12),
            ["default", "live"],
        )


def test_an_entry_that_leaves_the_file_leaves_the_queue_unless_it_was_set_live_since(start_declared, config):
    queue = start_declared(ENTRIES)
    change_entries(queue)
    config.write_text("[queues.q]\n")
    live = {"changed": (21, 22, 0), "live": (0, 0, 9)}
    assert entries_after_restart(queue) == ({"changed": 8, "live": 7}, live, (11, 0, 12), ["default", "live"])

    config.write_text(ENTRIES)
    queue.broker.restart()
    config.write_text("[queues.q]\n")
    live["changed"] = (0, 22, 0)
    assert entries_after_restart(queue) == ({"live": 7}, live, (0, 0, 12), ["default", "live"])


def test_a_group_that_leaves_the_file_stops_the_start(start_broker, config):
    config.write_text('[queues.q]\ngroups = ["one", "two"]\n')
    broker = start_broker("--config", config)
    broker.stop()
    config.write_text('[queues.q]\ngroups = ["one"]\n')
    assert 'leaves out "two"' in refused_start("--config", config, "--data-dir", broker.data_dir)


def test_a_file_may_turn_a_dead_letter_chain_round(start_broker, config):
    chain = '[queues.{0}]\nmax_attempts = 1\ndead_letter_queue = "{1}"\n'
    chain += '[queues.{1}]\nmax_attempts = 0\ndead_letter_queue = ""\n'
    config.write_text(chain.format("a", "b"))
    broker = start_broker("--config", config)
    config.write_text(chain.format("b", "a"))
    broker.restart()
    assert [queue.config.dead_letter_queue for queue in broker.admin.list_queues().queues] == ["", "a"]


MISTAKES = [
    ("max_attempts", "[queues.z]\nmax_atempts = 3"),
    ("per_source", '[queues.z]\nordering = "lifo"'),
    ("message_ttl", '[queues.z]\nmessage_ttl = "-1s"'),
    ("groups", '[queues.z]\ngroups = "a"'),
    ("weights.alice", "[queues.z]\nweights = { alice = -1 }"),
    ("backlog_bytes", "[queues.z.quotas.alice]\nbacklog = 1"),
    ("quotes", "[queues.z.dead]"),
    ("a b", '[queues."a b"]'),
    ("dead_letter_queue", "[queues.z]\nmax_attempts = 3"),
    ("cycle", '[queues.dead]\nmax_attempts = 1\ndead_letter_queue = "q"'),
    ("in memory", '[queues.y]\nstorage = "memory"\n[queues.z]\nmax_attempts = 1\ndead_letter_queue = "y"'),
    ("ordering", '[queues.q]\nordering = "fifo"'),
    ("audit", '[queues.q]\ngroups = ["default"]'),
    ("max_queues", "[queues.w]\n[queues.x]\n[queues.y]\n[queues.z]"),
]


def test_a_mistake_stops_the_start_with_its_place_and_changes_nothing(broker, config):
    queue = WorkQueue(broker).create(groups=["default", "audit"], max_attempts=1, dead_letter_queue="dead")
    queue.publish([b"m"])
    WorkQueue(broker, "b").create()
    before = broker.admin.list_queues()
    broker.terminate()
    for word, mistake in MISTAKES:
        config.write_text(f'[queues.a]\n[queues.b]\nmax_bytes = "1MiB"\n{mistake}\n')
        flags = ["--listen", ANY_PORT, "--http", ANY_PORT, "--data-dir", broker.data_dir, "--max-queues", 7]
        result = run_fairlaned(*flags, "--config", config)
        assert (result.returncode, result.stdout) == (2, ""), mistake
        assert word in result.stderr and f"{config}:" in result.stderr
    broker.start()
    assert broker.admin.list_queues() == before
