"""Damage is reported with file and offset, stops its queue alone, and is repaired at a stated cost.

Each fault gets a copy of one queue, so that a single broker, check and repair meet many faults.
"""

import collections
import contextlib
import dataclasses
import pathlib
import random
import re
import shutil

import grpc
import pytest

from harness import KIB, SEED, THOROUGH, refused, wait_until
from harness.broker import Broker
from harness.client import batch, by_source
from harness.files import (
    RECORD_HEADER_BYTES,
    assert_sound,
    contents,
    examine,
    flip_bit,
    merged_segments,
    records,
    segments,
)
from harness.stubs import pb

pytestmark = pytest.mark.sampled

FLAGS = ["--segment-bytes", 4 * KIB]
WEIGHTS = {"alice": 3}


@dataclasses.dataclass
class Original:
    folder: pathlib.Path
    # Both by id.
    unacked: dict
    acked: dict


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """A queue with a merged segment, indexed ones and a head, in each of which some messages are acked."""
    broker = Broker(tmp_path_factory.mktemp("original"), FLAGS)
    with contextlib.ExitStack() as stack:
        stack.callback(broker.stop)
        broker.admin.create_queue("q", weights=WEIGHTS)
        folder = broker.queue_dir("q")
        sequence = 0

        def publish(sizes):
            nonlocal sequence
            sequence += 1
            batches = [
                batch([f"{source}{sequence:03}.{i}".encode().ljust(size) for i in range(2)], source)
                for source, size in sizes.items()
            ]
            broker.admin.send(
                pb.PublishRequest(queue="q", batches=batches, producer_id="p", sequence=sequence)
            )

        def ack_the_source_done():
            # Otherwise a source that has been handed back would come one message at a time.
            broker.restart(crash=True)
            consumer = broker.client().subscribe("q", max_in_flight=1000)
            held = consumer.take(broker.admin.get_queue("q").backlog_messages)
            consumer.ack(*(message for message in held if message.source == "done"))
            consumer.finish()
            for message in held:
                (acked if message.source == "done" else unacked)[message.id] = message.payload

        unacked, acked = {}, {}
        while len(segments(folder)) < 4:
            publish({"a": 20, "done": 500})
        ack_the_source_done()
        wait_until(lambda: merged_segments(folder), "the mostly acked segments are merged")
        count = len(segments(folder))
        while len(segments(folder)) < count + 3:
            publish({"a": 200, "b": 200, "done": 10})
        ack_the_source_done()
        publish({"a": 20, "b": 20})
        ack_the_source_done()
        wait_until(segments(folder)[-2].with_suffix(".idx").exists, "the newer segments are indexed")
    return Original(folder, unacked, acked)


@dataclasses.dataclass
class Fault:
    what: str
    file: str
    # Where the damaged record starts, if the file is still there.
    offset: int = None
    # It costs no message, so the broker need not notice it.
    harmless: bool = False


class Ward:
    """A data directory of damaged copies, and a sound one named "sound"."""

    def __init__(self, broker, original):
        broker.stop()
        self.broker, self.original, self.faults = broker, original, {}
        shutil.copytree(original.folder, broker.queue_dir("sound"))

    def admit(self, fault):
        """Makes a copy, and returns the path of the file to damage."""
        name = f"q{len(self.faults)}"
        self.faults[name] = fault
        return shutil.copytree(self.original.folder, self.broker.queue_dir(name)) / fault.file

    def each(self, check):
        for name, fault in self.faults.items():
            try:
                check(name, fault)
            except (AssertionError, grpc.RpcError, pytest.fail.Exception) as error:
                raise AssertionError(f"{name}, {fault}:\n{self.report.queues[name]}{error}") from error

    def read(self, name):
        """The backlog by id, left unacked. It has no wrong byte, and each source is in order."""
        count = self.broker.admin.get_queue(name).backlog_messages
        consumer = self.broker.admin.subscribe(name, max_in_flight=1000)
        messages = consumer.take(count)
        consumer.finish()
        found = {message.id: message.payload for message in messages}
        assert len(found) == count and found.items() <= (self.original.unacked | self.original.acked).items()
        assert all(payloads == sorted(payloads) for payloads in by_source(messages).values())
        return found

    def treat(self):
        """Goes through what an operator would: check, serve, repair, and serve again."""
        broker, data_dir = self.broker, self.broker.data_dir
        self.before = {name: contents(broker.queue_dir(name)) for name in self.faults}
        everything = contents(data_dir)
        self.report = examine("check", data_dir)
        assert self.report.status == 1 and contents(data_dir) == everything, self.report.text
        assert ": sound" in self.report.queues["sound"]
        self.each(self._check_names_the_place)

        broker.start()
        self.refusing = set()
        self.each(self._serves_everything_or_refuses)
        assert self.read("sound") == self.original.unacked
        broker.admin.publish("sound", [b"m"])
        damaged = broker.metrics().by("queue", "fairlane_queue_damaged")
        assert {name for name, value in damaged.items() if value} == self.refusing
        listed = broker.admin.list_queues(page_size=1000).queues
        assert {queue.config.name for queue in listed if queue.fault} == self.refusing
        broker.stop()
        self.each(self._nothing_is_deleted)

        self.report = examine("check", data_dir)
        self.before = {name: contents(broker.queue_dir(name)) for name in self.faults}
        self.repair = examine("repair", data_dir)
        assert self.repair.status == 0, self.repair.text
        assert_sound(data_dir)
        broker.start()
        assert broker.metrics().total("fairlane_queue_damaged") == 0
        self.each(self._repair_loses_what_it_says)

    def _check_names_the_place(self, name, fault):
        text = self.report.queues[name]
        assert fault.harmless or "DAMAGED" in text
        if fault.offset is not None:
            assert f"{self.broker.queue_dir(name) / fault.file} at offset {fault.offset}:" in text

    def _serves_everything_or_refuses(self, name, fault):
        try:
            assert self.read(name) == self.original.unacked, "messages are skipped in silence"
            return
        except grpc.RpcError as error:
            assert error.code() == grpc.StatusCode.DATA_LOSS
            message = error.details()
        self.refusing.add(name)
        assert "DAMAGED" in self.report.queues[name], f"check missed this: {message}"
        place = re.search(rf"{re.escape(str(self.broker.queue_dir(name)))}\S* at offset \d+", message)
        assert place and place[0] in self.broker.log(), message
        if fault.offset is not None:
            assert place[0].endswith(f"/{fault.file} at offset {fault.offset}"), message

        admin = self.broker.admin
        calls = [admin.get_queue, admin.create_queue, admin.delete_queue]
        calls += [lambda name: admin.publish(name, [b"m"]), lambda name: admin.subscribe(name).receive()]
        for call in calls:
            with refused("DATA_LOSS", place[0], reason="queue_damaged"):
                call(name)

    def _nothing_is_deleted(self, name, fault):
        if "DAMAGED" in self.report.queues[name]:
            assert without_indexes(contents(self.broker.queue_dir(name))) == without_indexes(
                self.before[name]
            )

    def _repair_loses_what_it_says(self, name, fault):
        text, unacked = self.report.queues[name], self.original.unacked
        assert self.repair.queues[name].startswith(text)
        found = self.read(name)
        named = {i for a, b in re.findall(r"ids (\d+)-(\d+)", text) for i in range(int(a), int(b) + 1)}
        if onwards := re.search(r"every message from id (\d+) on", text):
            named |= {i for i in unacked if i >= int(onwards[1])}
        # Where the record of acks is lost too, the report says so and cannot tell acked from unacked.
        if "any acks" in text:
            assert unacked.keys() - found.keys() == named - self.original.acked.keys()
        else:
            assert unacked.keys() - found.keys() == named and found.keys() <= unacked.keys()
        assert not (fault.harmless and named & unacked.keys())
        if "settings" not in text:
            assert dict(self.broker.admin.get_queue(name).config.weights) == WEIGHTS

        after = contents(self.broker.queue_dir(name))
        kept = contents(self.broker.data_dir / "damaged" / f"{name}.1")
        for file, content in without_indexes(self.before[name]).items():
            assert content in (after.get(file), kept.get(file)), f"the original of {file} is gone"

        self.broker.admin.publish(name, [b"new"])
        (new,) = (m for m in self.broker.take_all(name) if m.payload == b"new")
        assert new.id > max(unacked | self.original.acked), "an id is used again"


def without_indexes(files):
    return {name: content for name, content in files.items() if not name.endswith(".idx")}


@pytest.fixture
def ward(start_broker, original):
    return Ward(start_broker(*FLAGS), original)


def records_by_kind(folder):
    """(path, record) for each kind of record in each kind of file."""
    kinds = collections.defaultdict(list)
    for path in sorted(folder.iterdir()):
        role = "merged" if "-" in path.name else "head" if path == segments(folder)[-1] else "plain"
        for record in records(path):
            kinds[role, path.suffix, record.kind].append((path, record))
    return kinds


@pytest.mark.sample
@pytest.mark.parametrize("seed", range(SEED, SEED + (40 if THOROUGH else 1)))
def test_a_flipped_bit_in_any_kind_of_record_or_file_is_found_and_repaired(ward, original, seed):
    chance = random.Random(seed)
    kinds = records_by_kind(original.folder)
    assert len({kind for _, _, kind in kinds}) == 8, "the header, and every type of record"
    for (_, suffix, kind), places in kinds.items():
        for within_header in (True, False):
            path, record = chance.choice(places)
            body = record.start + RECORD_HEADER_BYTES
            offset = chance.randrange(*(record.start, body) if within_header else (body, record.end))
            harmless = suffix == ".idx" or kind in ("header", "definition", "marker", "seal")
            fault = Fault(f"{kind}, byte {offset}", path.name, record.start, harmless)
            flip_bit(ward.admit(fault), offset, chance.randrange(8))
    ward.treat()
    assert len(ward.refusing) > len(ward.faults) / 4


@pytest.mark.parametrize("seed", range(SEED, SEED + (5 if THOROUGH else 1)))
def test_missing_truncated_and_overwritten_files_are_found_and_repaired(ward, original, seed):
    chance = random.Random(seed)
    *older, head = segments(original.folder)
    for path in [original.folder / "definition", *older, head]:
        ward.admit(Fault("missing", path.name)).unlink()
        ward.admit(Fault("emptied", path.name)).write_bytes(b"")
        ward.admit(Fault("zeroed", path.name)).write_bytes(bytes(path.stat().st_size))
    for path in older:
        content = path.read_bytes()
        runs = [record for record in records(path) if record.kind == "run"]
        for end in (runs[1].start, chance.randrange(runs[1].start, runs[1].end)):
            ward.admit(Fault(f"cut at {end}", path.name, runs[1].start)).write_bytes(content[:end])
        start = chance.randrange(runs[0].start, runs[1].end)
        holed = content[:start] + bytes(512) + content[start + 512 :]
        ward.admit(Fault(f"a sector of zeros at {start}", path.name)).write_bytes(holed)
    ward.admit(Fault("another segment's bytes", older[-1].name)).write_bytes(older[-2].read_bytes())
    ward.treat()
    assert ward.refusing == ward.faults.keys()


def test_a_bad_or_missing_index_costs_nothing_and_is_made_again(ward, original):
    index = max(original.folder.glob("*.idx"))
    missing, flipped = (ward.admit(Fault(what, index.name)) for what in ("missing", "flipped"))
    missing.unlink()
    flip_bit(flipped, index.stat().st_size - 1)
    assert_sound(ward.broker.data_dir)
    ward.broker.start()
    assert str(flipped) in ward.broker.log()
    for name, path in zip(ward.faults, (missing, flipped)):
        assert ward.read(name) == original.unacked
        wait_until(path.exists, "the index is made again")
        assert path.read_bytes() == index.read_bytes()


def test_repair_leaves_a_sound_directory_as_it_is(ward):
    before = contents(ward.broker.data_dir)
    assert examine("repair", ward.broker.data_dir).status == 0
    assert contents(ward.broker.data_dir) == before
