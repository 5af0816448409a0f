"""A durable queue that has lost its folder refuses service, and is never made anew without a word."""

import shutil

import pytest

from harness import refused, wait_until
from harness.client import payloads_of
from harness.cluster import source_in
from harness.files import assert_sound, examine
from harness.stubs import pb
from harness.work_queue import WorkQueue

pytestmark = pytest.mark.sampled


def lose(broker, name):
    """Crashes the broker and takes the folder away. Returns where that is."""
    broker.kill()
    return broker.queue_dir(name).rename(broker.data_dir.parent / name)


def assert_missing(broker, name):
    admin = broker.admin
    calls = [admin.get_queue, lambda q: admin.publish(q, [b"m"]), lambda q: admin.subscribe(q).receive()]
    for call in calls:
        with refused("DATA_LOSS", broker.queue_dir(name), "missing", "restore", reason="queue_damaged"):
            call(name)
    assert [queue.config.name for queue in admin.list_queues().queues if queue.fault] == [name]
    assert broker.metrics().total("fairlane_queue_damaged", queue=name) == 1
    assert f"{broker.queue_dir(name)} is missing" in broker.log()
    assert not broker.queue_dir(name).exists()


@pytest.mark.parametrize("origin", [pytest.param("first_use", marks=pytest.mark.sample), "call", "file"])
def test_it_refuses_service_until_its_folder_is_restored_or_it_is_deleted(start_broker, tmp_path, origin):
    config = tmp_path / "fairlane.toml"
    config.write_text("[queues.q]\n" if origin == "file" else "")
    broker = start_broker("--config", config)
    if origin == "call":
        broker.admin.create_queue("q")
    broker.admin.publish("q", [b"kept"])
    folder = lose(broker, "q")
    broker.start()
    assert_missing(broker, "q")
    with refused("DATA_LOSS", "missing"):
        broker.admin.create_queue("q")
    broker.admin.publish("other", [b"m"])

    broker.stop()
    folder.rename(broker.queue_dir("q"))
    broker.start()
    assert payloads_of(WorkQueue(broker).peek()) == [b"kept"]

    lose(broker, "q")
    broker.start()
    broker.admin.delete_queue("q")
    broker.restart(crash=True)
    broker.admin.publish("q", [b"new"])
    assert payloads_of(broker.take_all("q")) == [b"new"]


def test_dead_letters_wait_for_their_queue_which_a_repair_makes_anew_with_its_settings(broker):
    dead = WorkQueue(broker, "dead").create(ordering=pb.ORDERING_FIFO)
    config = dead.update(weights={"alice": 4}).config
    queue = WorkQueue(broker).create(max_attempts=1, dead_letter_queue="dead")
    queue.publish([b"m"])
    lose(broker, "dead")
    broker.start()
    queue.fail()
    wait_until(lambda: "keeps its dead letters" in broker.log())
    assert_missing(broker, "dead")

    broker.stop()
    report = examine("check", broker.data_dir)
    assert report.status == 1 and "is missing" in report.queues["dead"]
    report = examine("repair", broker.data_dir)
    assert report.status == 0 and "lost: every message" in report.queues["dead"]
    assert_sound(broker.data_dir)
    broker.start()
    assert payloads_of(dead.take(1)) == [b"m"]
    assert dead.get().config == config


def test_a_memory_queue_and_a_deleted_queue_are_not_missed(broker):
    broker.admin.create_queue("volatile", storage=pb.STORAGE_MEMORY)
    broker.admin.create_queue("deleted")
    broker.admin.delete_queue("deleted")
    lose(broker, "volatile")
    broker.start()
    assert not broker.admin.list_queues().queues


def test_a_partition_is_missed_until_it_is_repaired_or_its_queue_is_deleted(start_cluster):
    cluster = start_cluster("ab")
    queue = WorkQueue(cluster.brokers["a"]).create(partitions=2)
    for partition in range(2):
        queue.publish([b"%d" % partition], source_in(partition, 2, "alice"))
    owner = cluster.owner("q", 1)

    def lose_partition():
        shutil.rmtree(lose(owner, "q@1"))
        owner.start()
        with refused("DATA_LOSS", owner.queue_dir("q@1"), "missing"):
            WorkQueue(owner).get()

    lose_partition()
    owner.stop()
    assert examine("repair", owner.data_dir).status == 0
    owner.start()
    assert payloads_of(owner.take_all("q")) == [b"0"]

    lose_partition()
    owner.admin.delete_queue("q")
    owner.restart()
    assert not owner.admin.list_queues().queues


def test_a_member_that_is_restored_from_a_backup_misses_the_queues_that_came_since(start_cluster, tmp_path):
    cluster = start_cluster("ab")
    cluster.brokers["a"].admin.publish("q", [b"m"])
    owner = cluster.owner("q")
    target = cluster.other_than(owner)
    target.stop()
    backup = shutil.copytree(target.data_dir, tmp_path / "backup")
    target.start()
    cluster.wait_for_broker(target.name, True, owner)
    cluster.move("q", target)
    target.stop()
    shutil.rmtree(target.data_dir)
    backup.rename(target.data_dir)
    target.start()
    assert_missing(target, "q")
