"""A data directory as docs/internals/storage-format.md describes it, and the commands that examine one."""

import contextlib
import dataclasses
import re
import struct

from harness.broker import run_fairlaned

FILE_HEADER_BYTES = 24
RECORD_HEADER_BYTES = 16
RECORD_TYPES = dict(enumerate(["definition", "snapshot", "run", "commit", "marker", "seal", "index"], 1))


@dataclasses.dataclass
class Record:
    kind: str
    start: int
    end: int


def records(path):
    """The header and the records of a sound file."""
    content = path.read_bytes()
    found = [Record("header", 0, FILE_HEADER_BYTES)]
    while (start := found[-1].end) < len(content):
        length, kind = struct.unpack_from("<IB", content, start)
        found.append(Record(RECORD_TYPES[kind], start, start + RECORD_HEADER_BYTES + length))
    assert found[-1].end == len(content), f"{path} ends inside a record"
    return found


def segments(folder):
    """Oldest first, so the last is the head."""
    return sorted(folder.glob("*.log"))


def merged_segments(folder):
    return sorted(folder.glob("*-*.log"))


def contents(folder):
    """Everything below a folder, by relative path. A folder's content is None."""
    return {str(p.relative_to(folder)): p.read_bytes() if p.is_file() else None for p in folder.rglob("*")}


def bytes_in(folder):
    """The size of a queue's segments and indexes, which a running broker may be replacing."""
    while True:
        with contextlib.suppress(FileNotFoundError):
            return sum(path.stat().st_size for path in folder.iterdir() if path.name != "definition")


def flip_bit(path, offset, bit=0):
    content = bytearray(path.read_bytes())
    content[offset] ^= 1 << bit
    path.write_bytes(content)


@dataclasses.dataclass
class Report:
    """Of `fairlaned check` or `repair`: the exit status, all output, and what it says of each queue."""

    status: int
    text: str
    queues: dict


def examine(command, data_dir):
    result = run_fairlaned(command, "--data-dir", data_dir)
    parts = re.finditer(r'^queue "(.*?)":.*\n(?: .*\n)*', result.stdout, re.MULTILINE)
    return Report(result.returncode, result.stdout + result.stderr, {part[1]: part[0] for part in parts})


def assert_sound(data_dir):
    report = examine("check", data_dir)
    assert report.status == 0, report.text
