"""Brokers and members of etcd that stop, die or hang. `./dev cluster test` also cuts their links."""

import shutil

import pytest

from harness import SEED, outcome, refused, wait_until
from harness.broker import refused_start
from harness.client import by_source, numbered, payloads_of
from harness.cluster import pause, resume, source_in
from harness.cluster_history import OwnerHistory, SourceHistory
from harness.cluster_load import ClusterLoad
from harness.etcd import new_host
from harness.fencing import Fenced
from harness.history import Violation
from harness.stubs import pb

pytestmark = pytest.mark.sampled
QUICK = ("--membership-timeout", "3s")
MEMORY = {"storage": pb.STORAGE_MEMORY}


@pytest.mark.sample
def test_a_durable_queue_waits_for_its_broker_and_a_memory_queue_goes_to_another(cluster):
    a, b, c = cluster.brokers.values()
    cluster.create_on(c, "durable")
    cluster.create_on(c, "memory", **MEMORY)
    a.admin.create_queue("wide", partitions=3)
    lost = [placement.broker for placement in cluster.placements("wide")].index("c")
    sources = [source_in(partition, 3) for partition in range(3)]
    for name in ("durable", "memory", "wide"):
        a.admin.publish_sources(name, sources, 5)

    c.terminate()
    cluster.wait_for_broker("c", False)
    for call in (lambda: a.admin.publish("durable", [b"m"]), lambda: b.admin.delete_queue("durable")):
        with refused("UNAVAILABLE", 'broker "c"', c.address, "down", reason="owner_unavailable"):
            call()
    with refused("UNAVAILABLE", f"partition {lost}", 'broker "c"'):
        a.admin.publish("wide", [b"m"], sources[lost])
    result = cluster.run("publish", "durable", "--give-up-after", "100ms", input="m\n")
    assert result.returncode == 3 and 'broker "c"' in result.stderr
    assert {q.config.name for q in b.admin.list_queues().queues if 'broker "c"' in q.fault} >= {
        "durable",
        "wide",
    }
    wait_until(lambda: cluster.owner("memory") is not c)
    assert a.metrics().total("fairlane_cluster_unavailable_partitions") == 2
    b.admin.publish("memory", [b"new"])
    consumer = b.admin.subscribe("wide")
    assert set(by_source(consumer.drain(10))) == set(sources) - {sources[lost]}

    # As a volume that is attached to another machine.
    moved = c.data_dir.with_name("reattached")
    shutil.copytree(c.data_dir, moved)
    cluster.add("c", data_dir=moved)
    assert by_source(consumer.drain(5)) == {sources[lost]: numbered(5)}
    assert by_source(a.take_all("durable")) == dict.fromkeys(sources, numbered(5))
    assert payloads_of(a.take_all("memory")) == [b"new"]


def test_a_name_cannot_be_taken_with_another_directory_until_its_messages_are_given_up(cluster, tmp_path):
    a, _, c = cluster.brokers.values()
    cluster.create_on(c, "q")
    a.admin.publish("q", [b"abandoned"])
    assert "is up" in cluster.run("cluster", "forget", "c", "--abandon-messages").stderr
    c.terminate()
    impostor = [
        *cluster.flags,
        "--broker-name",
        "c",
        "--data-dir",
        tmp_path / "empty",
        "--log-level",
        "error",
    ]
    assert "another data directory" in refused_start(*impostor)
    assert 'durable queue "q"' in cluster.run("cluster", "forget", "c").stderr
    cluster.output("cluster", "forget", "c", "--abandon-messages")
    wait_until(lambda: cluster.placements("q")[0].broker != "c")
    a.admin.publish("q", [b"new"])

    c.start()
    assert payloads_of(c.take_all("q")) == [b"new"]
    assert b"abandoned" in b"".join(file.read_bytes() for file in (c.data_dir / "aside" / "q.1").iterdir())


def test_a_broker_that_was_paused_does_not_speak_for_a_memory_queue_that_has_moved(start_cluster):
    cluster = start_cluster("a")
    victim = cluster.add("b", *QUICK)
    cluster.create_on(victim, "q", **MEMORY)
    fenced = Fenced(cluster, "q")
    pause(victim)
    fenced.wait_for_heir(cluster.brokers["a"])
    fenced.tempt()
    resume(victim)
    fenced.check()
    cluster.wait_for_broker("b", True)
    wait_until(lambda: not victim.queue_dir("q").exists(), "it drops its copy")
    victim.admin.publish("q", [b"forwarded"])


def test_without_etcd_durable_queues_are_served_and_memory_queues_wait(start_cluster, start_etcd):
    etcd = start_etcd(1)
    cluster = start_cluster("ab", *QUICK, etcd=etcd)
    a, b = cluster.brokers.values()
    cluster.create_on(b, "durable")
    cluster.create_on(a, "memory", **MEMORY)
    a.admin.publish("memory", [b"kept"])
    consumer = a.admin.subscribe("memory")
    consumer.take_one()
    wait_until(lambda: b"durable" in (b.data_dir / "cluster" / "map").read_bytes())
    etcd.members[0].kill()

    b.restart()
    a.admin.publish("durable", numbered(3), "s")
    b.admin.create_queue("durable")
    assert payloads_of(a.take_all("durable")) == numbered(3)
    with refused("UNAVAILABLE", "lost touch with etcd"):
        consumer.wait_for_end()
    with refused("UNAVAILABLE", "lost touch with etcd"):
        b.admin.publish("memory", [b"refused"])
    with refused("UNAVAILABLE", etcd.addresses, reason="etcd_unavailable"):
        a.admin.publish("new", [b"m"])
    assert "It cannot use etcd" in cluster.output("cluster", "status")
    assert cluster.total("cluster_etcd_up") == 0

    etcd.members[0].start()
    wait_until(lambda: outcome(lambda: b.admin.publish("new", [b"m"])) == "OK")
    wait_until(lambda: outcome(lambda: b.admin.get_queue("memory")) == "OK")
    assert [(m.payload, m.attempt) for m in b.take_all("memory")] == [(b"kept", 1)]


def test_brokers_follow_the_records_through_compaction_and_the_loss_of_each_member(start_cluster, start_etcd):
    etcd = start_etcd(3)
    cluster = start_cluster("ab", etcd=etcd)
    a, b = cluster.brokers.values()
    for number, member in enumerate(etcd.members):
        pause(b)
        member.kill()
        # It is served by the broker that is awake.
        a.admin.call(a.admin.cluster_stub.DrainBroker, pb.DrainBrokerRequest(broker="b"))
        a.admin.publish(f"q{number}", [b"m"])
        member.start()
        etcd.wait_until_healthy()
        etcd.compact()
        resume(b)
        # Only its watch can tell it this.
        b.wait_for_metric("fairlane_cluster_brokers", 1, state="draining")
        cluster.call("DrainBroker", b, broker="b", cancel=True)
        cluster.move(f"q{number}", b)
        assert payloads_of(a.take_all(f"q{number}")) == [b"m"]


def test_a_broker_says_why_it_cannot_join(start_cluster, etcd, tmp_path):
    quiet = ["--data-dir", tmp_path / "data", "--log-level", "error"]
    nowhere = f"{new_host()}:2379"
    error = refused_start("--etcd", nowhere, "--membership-timeout", "2s", *quiet)
    assert "cannot join" in error and nowhere in error and "refused" in error
    etcd.control("put", "/junk/queues/q", "not a record")
    assert "/junk/queues/q" in refused_start("--etcd", etcd.addresses, "--etcd-prefix", "/junk", *quiet)
    etcd.control("put", "/later/turn", "\x08\x03")
    assert "format version 3" in refused_start("--etcd", etcd.addresses, "--etcd-prefix", "/later", *quiet)
    (tmp_path / "data/cluster/identity").write_text("fairlane-cluster 2 0\n")
    assert "format version" in refused_start("--etcd", etcd.addresses, *quiet)


@pytest.mark.sample
def test_kills_moves_and_restarts_under_load_lose_and_reorder_nothing(cluster):
    a, b, c = cluster.brokers.values()
    cluster.create_on(a, "orders")
    a.admin.create_queue("events", partitions=3)
    with ClusterLoad(cluster, ["orders", "events"], SEED) as load:
        for fault in (lambda: a.restart(crash=True), lambda: cluster.move("orders", b), b.restart, c.restart):
            load.wait_for_progress(messages=30)
            fault()
    assert load.owners.changes() == 1 and load.reconnects > 0


def handled(*events):
    history = SourceHistory()
    history.sent("s", 3)
    history.confirmed("s", 2)
    for event in events:
        history.handled("s", *event)
    history.emptied()


def claimed(*looks):
    history = OwnerHistory()
    for broker, epoch, began in looks:
        history.serves(broker, "q", epoch, began, began + 2)


def test_the_checkers_can_fail():
    handled((0, 7), (0, 7), (1, 8))
    claimed(("a", 1, 0), ("b", 2, 1), ("a", 1, 2), ("b", 2, 9))
    for promise, check, events in [
        ("lost", handled, [(0, 7)]),
        ("reordered", handled, [(1, 8), (0, 7)]),
        ("reordered", handled, [(0, 8), (1, 7)]),
        ("stored twice", handled, [(0, 7), (1, 8), (0, 9)]),
        ("id used twice", handled, [(0, 7), (1, 7)]),
        ("invented", handled, [(3, 7)]),
        ("two owners", claimed, [("a", 1, 0), ("b", 1, 9)]),
        ("two owners", claimed, [("b", 2, 0), ("a", 1, 3)]),
        ("two owners", claimed, [("a", 1, 3), ("b", 2, 0)]),
    ]:
        with pytest.raises(Violation, match=promise):
            check(*events)
