"""A commit that a crash interrupted is cut off the log, whatever it left behind."""

import random
import shutil

import pytest

from harness import SEED, THOROUGH
from harness.client import batch, numbered, payloads_of
from harness.files import assert_sound, contents, examine, records, segments
from harness.stubs import pb

pytestmark = pytest.mark.sampled


def torn_request(name):
    batches = [batch([b"torn"], source) for source in "ab"]
    return pb.PublishRequest(queue=name, batches=batches, producer_id="p", sequence=2)


def cut(whole, start, mark, chance):
    ends = range(start + 1, len(whole))
    return [whole[:end] for end in (ends if THOROUGH else [ends[0], mark - 1, mark, *chance.sample(ends, 9)])]


def filled_with(filler):
    """The file has grown, but the disk has none of the commit's bytes, or only its first or last ones."""

    def tails(whole, start, mark, chance):
        middle = chance.randrange(start + 1, mark - 20)
        return [
            *(whole[:start] + filler(chance, size) for size in (1, 24, 4096, 100_000)),
            whole[:middle] + filler(chance, len(whole) - middle),
            whole[:start] + filler(chance, middle - start) + whole[middle:mark],
            whole[:mark] + filler(chance, 24),
            whole + filler(chance, 1000),
        ]

    return tails


def echoed(whole, start, mark, chance):
    """Stale blocks may hold records that were valid in another place."""
    return [whole + whole[start:], whole[:start] + whole[:start]]


@pytest.mark.parametrize(
    "tails",
    [
        pytest.param(cut, id="cut"),
        pytest.param(filled_with(lambda _, size: bytes(size)), id="zeros"),
        pytest.param(filled_with(random.Random.randbytes), id="garbage", marks=pytest.mark.sample),
        pytest.param(echoed, id="echoed"),
        pytest.param(lambda whole, *_: [whole + b"x"] * 110, id="more_than_the_log_takes_in_a_burst"),
    ],
)
def test_a_torn_tail_is_cut_off_on_disk_and_later_restarts_find_nothing_wrong(broker, tails):
    broker.client("alice").publish("q", numbered(3), "a", producer_id="p", sequence=1)
    broker.client("alice").send(torn_request("q"))
    broker.stop()
    (head,) = segments(broker.queue_dir("q"))
    whole = head.read_bytes()
    *_, confirmed, last = (record for record in records(head) if record.kind == "marker")

    # Each tail gets a copy of the queue, so that one broker meets them all.
    intact = {}
    for number, content in enumerate(tails(whole, confirmed.end, last.start, random.Random(SEED))):
        folder = shutil.copytree(head.parent, broker.queue_dir(f"torn{number}"))
        (folder / head.name).write_bytes(content)
        intact[folder.name] = content.startswith(whole[: last.start])
    before = contents(broker.data_dir)
    report = examine("check", broker.data_dir)
    assert report.status == 0 and "torn tail" in report.text, report.text
    assert contents(broker.data_dir) == before

    broker.start()
    client = broker.client("alice")
    for name, has_request in intact.items():
        path = broker.queue_dir(name) / head.name
        assert path.read_bytes() == whole[: last.end if has_request else confirmed.end]
        assert str(path) in broker.log() or len(before[f"queues/{name}/{head.name}"]) == last.start
        assert client.get_queue(name).backlog_messages == (5 if has_request else 3), "whole or not at all"
        assert client.send(torn_request(name)).stored_messages == (0 if has_request else 2)
        client.publish(name, [b"later"], "a")

    for _ in range(2):
        broker.restart(crash=True)
        assert "torn tail" not in broker.log()
    for name in intact:
        messages = broker.client().subscribe(name).take(6)
        assert payloads_of(m for m in messages if m.source == "a") == [*numbered(3), b"torn", b"later"]
        assert broker.admin.get_queue(name).backlog_messages == 6
    broker.stop()
    assert_sound(broker.data_dir)
