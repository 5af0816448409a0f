"""The data directory: its place, its lock, its version, the names in it, and backups of it."""

import fcntl
import os
import shutil
import stat

import pytest

from harness import KIB, refused
from harness.broker import refused_start
from harness.client import numbered, payloads_of
from harness.files import assert_sound, contents, examine

pytestmark = pytest.mark.sampled


def test_the_directory_is_made_with_its_parents_for_the_brokers_user_alone(start_broker, tmp_path):
    broker = start_broker(data_dir=tmp_path / "new parent" / "é")
    broker.client().publish("q", [b"m"])
    assert (broker.data_dir / "FORMAT").read_text() == "fairlane-data 2\n"
    for path in [broker.data_dir, *broker.data_dir.rglob("*")]:
        assert not path.stat().st_mode & (stat.S_IRWXG | stat.S_IRWXO), path


def test_the_default_is_fairlane_data_in_the_working_directory(tmp_path):
    (tmp_path / "fairlane-data").write_text("in the way")
    assert "fairlane-data" in refused_start(cwd=tmp_path)
    assert contents(tmp_path) == {"fairlane-data": b"in the way"}


@pytest.mark.sample
def test_a_second_broker_check_and_repair_are_refused_until_the_first_is_gone(broker, start_broker, tmp_path):
    broker.client().publish("q", [b"before"], "s")
    (tmp_path / "link").symlink_to(broker.data_dir)
    for path in (broker.data_dir, tmp_path / "link"):
        line = refused_start("--data-dir", path)
        assert str(path) in line and "locked" in line
    for command in ("check", "repair"):
        report = examine(command, broker.data_dir)
        assert report.status == 2 and "locked" in report.text

    broker.client().publish("q", [b"after"], "s")
    broker.kill()
    assert payloads_of(start_broker(data_dir=broker.data_dir).take_all("q")) == [b"before", b"after"]


def test_a_file_is_locked_too_as_nfs_shares_no_lock_of_a_directory(broker):
    with (broker.data_dir / "lock").open("r+") as file:
        with pytest.raises(BlockingIOError):
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        broker.kill()
        # All that another machine sees of a running broker.
        fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        assert "locked" in refused_start("--data-dir", broker.data_dir)
        for command in ("check", "repair"):
            report = examine(command, broker.data_dir)
            assert report.status == 2 and "locked" in report.text
    broker.start()


def test_a_broker_of_format_version_1_keeps_others_out_by_its_lock_of_the_directory(broker):
    broker.stop()
    directory = os.open(broker.data_dir, os.O_RDONLY)
    try:
        fcntl.flock(directory, fcntl.LOCK_EX)
        assert "locked" in refused_start("--data-dir", broker.data_dir)
    finally:
        os.close(directory)


@pytest.mark.parametrize("text", ["fairlane-data 3\n", "fairlane-data 10\n", "", None])
def test_an_unknown_version_is_refused_untouched(broker, text):
    broker.client().publish("q", [b"m"])
    broker.kill()
    version = broker.data_dir / "FORMAT"
    version.unlink() if text is None else version.write_text(text)
    # What a start would make, and what it would tidy away.
    (broker.data_dir / "lock").unlink()
    (broker.queue_dir("q") / "000000000002.log.tmp").write_text("half")
    broker.queue_dir(".scratch-old").mkdir()

    def state():
        return contents(broker.data_dir), {p: p.stat().st_mtime_ns for p in broker.data_dir.rglob("*")}

    before = state()
    assert "version" in refused_start("--data-dir", broker.data_dir)
    for command in ("check", "repair"):
        report = examine(command, broker.data_dir)
        assert report.status == 2 and "version" in report.text
    assert state() == before


def test_check_and_repair_make_nothing_of_a_mistyped_path(tmp_path):
    for command in ("check", "repair"):
        for path in (tmp_path, tmp_path / "absent"):
            report = examine(command, path)
            assert report.status == 2 and str(path) in report.text
    assert contents(tmp_path) == {}


@pytest.mark.sample
def test_no_queue_name_reaches_outside_its_own_folder(start_broker, tmp_path):
    (tmp_path / "neighbour").mkdir()
    (tmp_path / "neighbour" / "file").write_text("precious")
    broker = start_broker(data_dir=tmp_path / "data")
    client = broker.client()
    client.publish("q", [b"q"])
    before = contents(tmp_path).keys()
    escapes = ".. . ../FORMAT ../../neighbour q/../../../neighbour q/ q\0 ..\\..\\x %2e%2e%2fx ．．／x".split()
    for name in [*escapes, str(tmp_path / "neighbour"), ".scratch-q"]:
        for call in (client.create_queue, client.delete_queue, lambda name: client.publish(name, [b"m"])):
            with refused("INVALID_ARGUMENT", reason="invalid_name"):
                call(name)
    assert contents(tmp_path).keys() == before

    lookalikes = [*"Q q. q.. q.tmp FORMAT reserve queues damaged definition q.def lock".split(), "q" * 200]
    for name in lookalikes:
        client.publish(name, [name.encode()])
    broker.restart(crash=True)
    for name in lookalikes:
        assert payloads_of(broker.take_all(name)) == [name.encode()]
        broker.admin.delete_queue(name)
    broker.stop()
    broker.start()
    assert contents(tmp_path).keys() == before
    assert payloads_of(broker.take_all("q")) == [b"q"]


def test_a_strangers_file_among_the_queues_is_left_alone(broker):
    broker.stop()
    broker.queue_dir("notes.txt").write_text("precious")
    broker.start()
    assert "notes.txt" in broker.log()
    assert not broker.admin.list_queues().queues
    assert broker.queue_dir("notes.txt").read_text() == "precious"


@pytest.fixture
def backed_up(start_broker, tmp_path):
    """A stopped broker that has gone on working after a backup, and that backup."""
    broker = start_broker("--segment-bytes", 4 * KIB)
    broker.admin.create_queue("orders", weights={"alice": 2})
    alice = broker.client("alice")
    for number in range(10):
        alice.publish("orders", numbered(200, start=200 * number), "s", producer_id="p", sequence=number + 1)
    alice.publish("other", [b"old"], "s")
    consumer = broker.client().subscribe("orders")
    consumer.drain(500)
    consumer.finish()
    broker.stop()
    backup = shutil.copytree(broker.data_dir, tmp_path / "backup")

    broker.start()
    broker.take_all("orders")
    broker.client("alice").publish("other", [b"new"], "s")
    broker.stop()
    return broker, backup


def test_a_copy_of_a_stopped_directory_restores_that_moment(backed_up, start_broker):
    _, backup = backed_up
    assert_sound(backup)
    restored = start_broker(data_dir=backup)
    repeat = restored.client("alice").publish("orders", [b"m"], producer_id="p", sequence=10)
    assert repeat.duplicate_messages == 1
    assert payloads_of(restored.take_all("orders")) == numbered(1500, start=500)
    assert payloads_of(restored.take_all("other")) == [b"old"]


def test_one_queues_folder_is_restored_alone_also_under_another_name(backed_up):
    broker, backup = backed_up
    shutil.rmtree(broker.queue_dir("orders"))
    for name in ("orders", "copy"):
        shutil.copytree(backup / "queues" / "orders", broker.queue_dir(name))
    assert_sound(broker.data_dir)
    broker.start()
    for name in ("orders", "copy"):
        config = broker.admin.get_queue(name).config
        assert (config.name, dict(config.weights)) == (name, {"alice": 2})
        assert payloads_of(broker.take_all(name)) == numbered(1500, start=500)
    assert payloads_of(broker.take_all("other")) == [b"old", b"new"]
