"""`fairlane cluster`: moving queues with their backlogs, and retiring brokers."""

import json
import os

import pytest

from harness import KIB, SEED, refused, wait_until
from harness.client import numbered, payloads_of
from harness.cluster import pause, resume
from harness.cluster_load import ClusterLoad
from harness.stubs import pb
from harness.work_queue import HALT, HOUR, WorkQueue, state_of

pytestmark = pytest.mark.sampled


def folders(broker):
    return sorted(os.listdir(broker.data_dir / "queues"))


@pytest.mark.sample
@pytest.mark.parametrize("storage", ["durable", "memory"])
def test_a_queue_moves_with_its_ids_attempts_groups_delays_and_producers(start_cluster, storage):
    cluster = start_cluster("ab", "--storage", storage, "--segment-bytes", "64KiB")
    a, b = cluster.brokers.values()
    queue = WorkQueue(a).create(
        groups=["default", "other"], max_attempts=2, on_max_attempts=HALT, ack_timeout=HOUR
    )
    queue.publish(numbered(3), "halted")
    queue.fail(2)
    for sequence in range(1, 41):
        a.admin.publish(
            "q", numbered(10, "x" * KIB, 10 * sequence), "bulk", producer_id="p", sequence=sequence
        )
    queue.take(25)
    queue.publish([b"later"], "delayed", delay=HOUR)
    holder = queue.subscribe(group="other", max_in_flight=5)
    holder.take(5)

    def contents():
        groups = {group: queue.peek(group=group) for group in ("default", "other")}
        return {
            g: [(m.id, m.client, m.source, m.payload, m.attempt, m.publish_time) for m in ms]
            for g, ms in groups.items()
        }

    before, epoch = contents(), cluster.placements("q")[0].epoch
    (placement,) = json.loads(cluster.output("cluster", "move", "q", "--json"))
    assert placement["broker"] == "b" and placement["epoch"] > epoch
    with refused("UNAVAILABLE", reason="moved"):
        holder.wait_for_end()
    assert contents() == before
    assert a.admin.publish("q", [b"again"], producer_id="p", sequence=40).duplicate_messages == 1
    queue.publish([b"new"], "bulk", client="admin")
    messages = queue.take(376)
    assert payloads_of(messages) == numbered(375, "x" * KIB, 35) + [b"new"] and messages[-1].id == 405
    assert {s.name: state_of(s) for s in queue.sources()} == {"halted": "halted", "delayed": "delayed"}
    wait_until(lambda: (folders(a), folders(b)) == ([], ["q"]), lambda: (folders(a), folders(b)))
    assert b.metrics().total("fairlane_cluster_moves_total") == 1


def test_a_move_revokes_what_is_still_unacked_when_its_grace_ends(start_cluster):
    cluster = start_cluster("ab", "--shutdown-grace", "50ms")
    a, b = cluster.brokers.values()
    cluster.create_on(a, "q")
    a.admin.publish("q", [b"held"], "s")
    consumer = a.admin.subscribe("q")
    held = consumer.take_one()
    cluster.call("MoveQueue", queue="q", broker=b.name)
    consumer.wait_for_revocation(held)


def test_single_calls_outwait_a_move(cluster):
    a, b, c = cluster.brokers.values()
    cluster.create_on(a, "q")
    sent = 0
    for target in (b, c, a):
        cluster.call("MoveQueue", queue="q", broker=target.name)
        while (placement := cluster.placements("q")[0]).broker != target.name or placement.moved_from:
            c.admin.publish("q", numbered(1, start=sent), "s")
            sent += 1
    assert payloads_of(b.take_all("q")) == numbered(sent)


@pytest.fixture
def closing(start_cluster):
    """A move from a to b that is in its handover, which a consumer holds up."""
    cluster = start_cluster("a", "--segment-bytes", "64KiB")
    a = cluster.brokers["a"]
    a.flags += ("--shutdown-grace", "1h")
    a.restart()
    a.flags = a.flags[:-2]
    a.admin.create_queue("q", ack_timeout=HOUR)
    # One by one, as a stream's requests may share a commit that makes the last segment large.
    for n in range(30):
        a.admin.publish("q", numbered(10, "x" * KIB, 10 * n), "s")
    consumer = a.admin.subscribe("q", max_in_flight=1)
    held = consumer.take_one()
    cluster.add("b", "--membership-timeout", "3s")
    cluster.call("MoveQueue", queue="q", broker="b")
    wait_until(lambda: state_of(WorkQueue(a).consumers()[0]) == "finishing")
    cluster.let_go = lambda: consumer.nack(held, retry_after=0)
    return cluster


def check_whole(cluster, owner):
    cluster.wait_until_settled()
    assert cluster.owner("q") is owner
    assert payloads_of(cluster.brokers["a"].take_all("q")) == numbered(300, "x" * KIB)
    other = cluster.other_than(owner)
    wait_until(
        lambda: (folders(owner), folders(other)) == (["q"], []), lambda: (folders(owner), folders(other))
    )


def seal(cluster):
    """With the target paused, so that it goes no further."""
    a, b = cluster.brokers.values()
    pause(b)
    cluster.let_go()
    wait_until(lambda: a.metrics().total("fairlane_cluster_epoch") == 0, "the source closes it")


@pytest.mark.parametrize("sealed", [False, True])
def test_a_move_goes_on_after_its_source_crashes(closing, sealed):
    a, b = closing.brokers.values()
    if sealed:
        seal(closing)
    a.restart(crash=True)
    resume(b)
    check_whole(closing, b)


def test_a_queue_is_served_again_while_its_target_is_down_and_the_move_then_resumes(closing):
    a, b = closing.brokers.values()
    seal(closing)
    b.kill()
    wait_until(lambda: a.metrics().total("fairlane_cluster_epoch") != 0, "the source opens it again")
    assert a.admin.get_queue("q").backlog_messages == 300
    b.start()
    check_whole(closing, b)
    assert b.metrics().total("fairlane_cluster_moved_bytes_total") < 150 * KIB, "it keeps what it had"


def test_a_move_can_be_called_off(closing):
    a, b = closing.brokers.values()
    seal(closing)
    closing.call("MoveQueue", queue="q", broker="a")
    resume(b)
    check_whole(closing, a)


def test_a_broker_is_drained_under_load_and_retired(cluster):
    a, b, c = cluster.brokers.values()
    cluster.create_on(a, "orders")
    cluster.create_on(a, "volatile", storage=pb.STORAGE_MEMORY)
    b.admin.create_queue("events", partitions=3, storage=pb.STORAGE_MEMORY)
    with ClusterLoad(cluster, ["orders", "volatile", "events"], SEED) as load:
        load.wait_for_progress(messages=30)
        assert cluster.output("cluster", "drain", "a") == "a is drained\n"
        b.admin.create_queue("new", partitions=2)
        status = json.loads(cluster.output("cluster", "status", "--json"))
        assert [(e["state"], e["partitions"] > 0) for e in status["brokers"]] == [
            ("drained", False),
            *2 * [("up", True)],
        ]
        wait_until(lambda: not folders(a), lambda: folders(a))
        a.stop()
        assert cluster.output("cluster", "forget", "a") == "a is forgotten\n"
        load.wait_for_progress(messages=30)
    lines = [line.split() for line in cluster.output("cluster", "status", "--queue", "orders").splitlines()]
    assert [line[:3] for line in lines[1:3]] == [["b", b.address, "up"], ["c", c.address, "up"]]
    assert lines[-1][:3] == ["orders", "0", cluster.owner("orders").name]


def test_a_move_that_makes_no_sense_is_refused(start_cluster):
    cluster = start_cluster("ab")
    cluster.brokers["a"].admin.create_queue("q")
    cluster.output("cluster", "drain", "b")
    for words, status, cause in [
        (["move", "none"], 4, '"none"'),
        (["move", "q", "--to", "x"], 2, 'it has "a", "b"'),
        (["move", "q", "--partition", 1], 2, "no partition 1"),
        (["move", "q", "--to", "b"], 5, "draining"),
        (["move", "q"], 5, "no other broker"),
        (["drain", "a"], 5, "could go nowhere"),
        (["drain", "\x1b[2J"], 2, "\\x1b"),
    ]:
        result = cluster.run("cluster", *words)
        assert result.returncode == status and cause in result.stderr.replace("\\x1B", "\\x1b"), result.stderr
    cluster.output("cluster", "drain", "b", "--cancel")
    cluster.output("cluster", "move", "q")
    assert cluster.owner("q").name == "b"
