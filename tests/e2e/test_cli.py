"""The `fairlane` command and the examples, against the real broker."""

import base64
import contextlib
import datetime
import fcntl
import json
import os
import pty
import random
import signal
import socket
import struct
import subprocess
import termios

import pytest

from harness import KIB, MIB, PATIENCE, environment, program, wait_until
from harness.client import numbered, payloads_of
from harness.files import flip_bit, segments

pytestmark = pytest.mark.sampled

PIPE = subprocess.PIPE


class Cli:
    def __init__(self, broker, processes, **variables):
        variables = {name: str(value) for name, value in variables.items()}
        self._environment = environment(FAIRLANE_SERVER=broker.address, **variables)
        self._processes = processes

    def start(self, *words, stdin=subprocess.DEVNULL, stdout=PIPE, stderr=PIPE):
        command = [program("fairlane"), *map(str, words)]
        streams = {"stdin": stdin, "stdout": stdout, "stderr": stderr}
        process = self._processes.enter_context(
            subprocess.Popen(command, env=self._environment, bufsize=0, **streams)
        )
        self._processes.callback(process.kill)
        return process

    def run(self, *words, input=b"", code=0, **streams):
        """Returns the standard output of a success, or the one line of an error."""
        process = self.start(*words, stdin=PIPE, **streams)
        output, errors = process.communicate(input, timeout=PATIENCE)
        assert process.returncode == code, errors
        if code == 0:
            assert not errors
            return output
        assert errors.startswith(b"fairlane: ") and errors.count(b"\n") == 1, errors
        return errors.decode()

    def json(self, *words, **options):
        return json.loads(self.run(*words, "--json", **options))


@pytest.fixture
def cli_for():
    """Makes a Cli for a broker, with more variables: cli_for(broker, FAIRLANE_TOKEN=token)."""
    with contextlib.ExitStack() as processes:
        yield lambda broker, **variables: Cli(broker, processes, **variables)


@pytest.fixture
def cli(broker):
    with contextlib.ExitStack() as processes:
        yield Cli(broker, processes)


@pytest.fixture
def dead_address():
    """A port that is ours, and that nothing listens on."""
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        yield "%s:%d" % bound.getsockname()


def lines(payloads):
    return b"".join(payload + b"\n" for payload in payloads)


def backlog(broker):
    return broker.admin.get_queue("q").backlog_messages


def stored(broker):
    return payloads_of(broker.client().subscribe("q", max_in_flight=10_000).drain(backlog(broker)))


def unread(pipe):
    return struct.unpack("i", fcntl.ioctl(pipe, termios.FIONREAD, bytes(4)))[0]


def read_exactly(pipe, count):
    data = b""
    while len(data) < count:
        more = pipe.read(count - len(data))
        assert more, "the output ended early"
        data += more
    return data


def ends_cleanly(process):
    assert process.wait(PATIENCE) == 0
    assert process.stderr.read() == b""


@pytest.mark.parametrize(
    "data",
    [
        b"one\n\n\ntwo\n\n",
        b"no last newline",
        b"dos\r\nlines\r\n\r\n",
        b"\xef\xbb\xbfmarked\nlatin-1 \xe9\n",
        b"short\n" + b"x" * (3 * MIB) + b"\nshort\n",
        random.Random(1).randbytes(2 * MIB),
        lines(numbered(200_000)),
    ],
    ids=["empty lines", "unended", "crlf", "encodings", "longest line", "binary", "many"],
)
@pytest.mark.sample
def test_a_file_comes_out_line_for_line(cli, broker, tmp_path, data):
    expected = data if data.endswith(b"\n") else data + b"\n"
    count = expected.count(b"\n")
    (tmp_path / "in").write_bytes(data)
    assert cli.json("publish", "q", "--file", tmp_path / "in") == {"queue": "q", "confirmed_messages": count}
    with (tmp_path / "out").open("wb") as out:
        cli.run("consume", "q", "--count", count, stdout=out)
    assert (tmp_path / "out").read_bytes() == expected
    assert backlog(broker) == 0


def test_empty_input_publishes_nothing(cli):
    assert cli.json("publish", "q")["confirmed_messages"] == 0


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_wide_text_is_refused_unless_declared_binary(cli, broker, encoding):
    data = "first\nsecond\n".encode(encoding)
    error = cli.run("publish", "q", input=data, code=2)
    assert encoding[:6].upper() in error and "iconv" in error and "--binary" in error
    cli.run("publish", "q", "--binary", input=data)
    assert lines(stored(broker)) in (data, data + b"\n")


@pytest.mark.sample
def test_a_line_from_a_slow_pipe_is_published_at_once_and_a_signal_tells_how_many(cli, broker):
    broker.admin.create_queue("q")
    process = cli.start("publish", "q", stdin=PIPE)
    for count in (1, 2):
        process.stdin.write(b"line\n")
        broker.wait_for_queue("q", backlog_messages=count)
    process.send_signal(signal.SIGINT)
    assert process.wait(PATIENCE) == 130
    assert b"first 2 line(s) are stored" in process.stderr.read()


@pytest.mark.sample
def test_an_oversized_line_is_named_even_while_the_input_stays_open(cli, broker):
    process = cli.start("publish", "q", stdin=PIPE)
    process.stdin.write(lines([b"a", b"b", b"x" * (3 * MIB + 1), b"c"]))
    assert process.wait(PATIENCE) == 2
    assert b"message 3 was refused" in process.stderr.read()
    assert stored(broker) == [b"a", b"b"]


def test_count_acks_exactly_that_many(cli, broker):
    payloads = numbered(5000)
    broker.admin.publish("q", payloads)
    assert cli.run("consume", "q", "--count", 1) == lines(payloads[:1])
    assert cli.run("consume", "q", "--count", 2999) == lines(payloads[1:3000])
    assert stored(broker) == payloads[3000:]


def test_consume_fails_when_its_acks_are_not_confirmed(cli, broker):
    broker.admin.publish("q", [b"x" * MIB])
    process = cli.start("consume", "q", "--count", 1)
    wait_until(lambda: unread(process.stdout))
    broker.kill()
    output, errors = process.communicate(timeout=PATIENCE)
    assert len(output) == MIB + 1
    assert process.returncode == 3 and b"did not confirm the last acks" in errors


@pytest.mark.sample
def test_json_carries_text_binary_headers_and_origin(cli):
    payloads = ['quote " tab \t \x00 \x9b é'.encode(), b"\xff\xfe\x00"]
    flags = ["--client", "alice", "--source", 'link "1"', "--header", "k=a=b", "--header", "x={"]
    cli.run("publish", "q", *flags, "--header", "y=", input=lines(payloads))
    text, binary = map(json.loads, cli.run("consume", "q", "--count", 2, "--json").splitlines())
    assert text["payload"].encode() == payloads[0]
    assert base64.b64decode(binary["payload_base64"]) == payloads[1] and "payload" not in binary
    assert (text["client"], text["source"], text["attempt"]) == ("alice", 'link "1"', 1)
    assert text["headers"] == {"k": "a=b", "x": "{", "y": ""}
    assert text["redelivered"] is False and binary["id"] > text["id"]
    age = datetime.datetime.now(datetime.timezone.utc) - datetime.datetime.fromisoformat(text["publish_time"])
    assert abs(age.total_seconds()) < 10 * PATIENCE


@pytest.mark.parametrize("taken", [1, 3000])
def test_a_reader_that_leaves_loses_nothing_that_it_did_not_read(cli, broker, taken):
    payloads = numbered(50_000)
    broker.admin.publish("q", payloads)
    process = cli.start("consume", "q")
    read_exactly(process.stdout, len(lines(payloads[:taken])) + 1)
    process.stdout.close()
    ends_cleanly(process)
    assert stored(broker) == payloads[taken:]


def test_an_idle_consume_ends_when_its_reader_leaves(cli, broker):
    broker.admin.create_queue("q")
    process = cli.start("consume", "q")
    process.stdout.close()
    ends_cleanly(process)


def test_a_parent_may_read_only_after_the_end(cli, broker):
    broker.admin.publish("q", numbered(100))
    process = cli.start("consume", "q", "--count", 100)
    ends_cleanly(process)
    assert process.stdout.read() == lines(numbered(100))
    assert backlog(broker) == 0


@pytest.mark.sample
def test_a_slow_reader_gets_no_line_twice(cli, broker):
    for name, timeout in ("q", 0.8), ("clock", 1.2):
        broker.admin.create_queue(name, ack_timeout=timeout)
        broker.admin.publish(name, [b"a", b"b", b"c"])
    process = cli.start("consume", "q")
    assert read_exactly(process.stdout, 2) == b"a\n"
    wait_until(lambda: unread(process.stdout))
    clock = broker.client().subscribe("clock")
    clock.wait_for_revocation(clock.take_one())
    assert read_exactly(process.stdout, 4) == b"b\nc\n"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_consume_with_exactly_the_written_lines_acked(cli, broker, tmp_path, number):
    payloads = numbered(100_000)
    broker.admin.publish("q", payloads)
    with (tmp_path / "out").open("wb") as out:
        process = cli.start("consume", "q", stdout=out)
    wait_until(lambda: (tmp_path / "out").stat().st_size)
    process.send_signal(number)
    ends_cleanly(process)
    assert (tmp_path / "out").read_bytes() + lines(stored(broker)) == lines(payloads)


@pytest.mark.sample
def test_a_signal_ends_a_consume_that_is_blocked_in_a_write(cli, broker):
    broker.admin.publish("q", [b"x" * MIB])
    process = cli.start("consume", "q")
    wait_until(lambda: unread(process.stdout))
    process.terminate()
    ends_cleanly(process)
    assert backlog(broker) == 1


def test_a_full_disk_loses_nothing(cli, broker):
    broker.admin.publish("q", numbered(10))
    with open("/dev/full", "wb") as full:
        assert "No space left" in cli.run("consume", "q", stdout=full, code=1)
    assert backlog(broker) == 10


@pytest.mark.parametrize("command", ["consume q --count 1 >&-", "publish q <&-"])
def test_a_closed_standard_stream_is_an_error(broker, command):
    broker.admin.publish("q", [b"1234567"])
    shell = ["sh", "-c", f'exec "$0" --server {broker.address} {command}', program("fairlane")]
    result = subprocess.run(shell, stderr=PIPE, timeout=PATIENCE)
    assert result.returncode == 1 and b"Bad file descriptor" in result.stderr
    assert backlog(broker) == 1


@contextlib.contextmanager
def terminal():
    """The program's side of a terminal, and a function that returns all it has shown."""
    screen, device = pty.openpty()
    shown = bytearray()

    def read():
        shown.extend(os.read(screen, 64 * KIB) if unread(screen) else b"")
        return bytes(shown)

    yield device, read
    os.close(screen)
    os.close(device)


@pytest.mark.sample
def test_payloads_are_escaped_on_a_terminal(cli, broker):
    broker.admin.publish("q", ["\x1b[2J é\n".encode() + b"\xff"])
    with terminal() as (device, shown):
        cli.run("consume", "q", "--count", 1, stdout=device)
        wait_until(lambda: shown() == "\\x1b[2J é\\x0a\\xff\r\n".encode(), shown)


def test_long_work_shows_progress_on_a_terminal(cli):
    with terminal() as (device, shown):
        process = cli.start("publish", "q", stdin=PIPE, stderr=device)
        process.stdin.write(lines(numbered(1234)))
        wait_until(lambda: b"published 1,234 messages" in shown(), shown)
        process.stdin.close()
        assert process.wait(PATIENCE) == 0


@pytest.mark.sample
def test_queues_are_created_listed_shown_and_deleted(cli, broker):
    assert cli.json("queue", "list") == []
    flags = ["--max-bytes", "64MiB", "--ack-timeout", "1.5s", "--weight", "a=b=5", "--storage", "memory"]
    created = cli.json("queue", "create", "q", *flags)
    settings = {"ordering": "per_source", "max_bytes": 64 * MIB, "ack_timeout_seconds": 1.5}
    assert created.items() >= {**settings, "weights": {"a=b": 5}}.items()
    assert cli.json("queue", "create", "other", "--ordering", "fifo", "--engine", "ticket")["engine"] == "ticket"
    cli.run("queue", "create", "q", "--ordering", "fifo", code=5)
    broker.admin.publish("q", numbered(3))

    assert cli.json("queue", "show", "q")["backlog_messages"] == 3
    assert b"64 MiB" in cli.run("queue", "show", "q")
    rows = sorted(row.split()[:4] for row in cli.run("queue", "list").decode().splitlines()[1:])
    assert rows == [["other", "fifo", "durable", "0"], ["q", "per_source", "memory", "3"]]
    assert cli.json("queue", "delete", "q") == {"deleted": "q"}
    cli.run("queue", "show", "q", code=4)
    assert [queue["name"] for queue in cli.json("queue", "list")] == ["other"]


def test_storage_is_chosen_and_shown(cli):
    for storage in "durable", "memory":
        assert cli.json("queue", "create", storage, "--storage", storage)["storage"] == storage
        assert ["storage", storage] in map(str.split, cli.run("queue", "show", storage).decode().splitlines())
    assert [(queue["storage"], queue["fault"]) for queue in cli.json("queue", "list")] == [
        ("durable", ""),
        ("memory", ""),
    ]


def test_a_damaged_queue_is_listed_with_its_fault_and_refuses_with_it(cli, broker):
    for payload in b"to be damaged", b"behind it":
        broker.admin.publish("q", [payload])
    broker.kill()
    segment = segments(broker.queue_dir("q"))[0]
    flip_bit(segment, segment.read_bytes().index(b"to be damaged"))
    broker.start()

    server = ["--server", broker.address]
    _, row, _, fault = cli.run("queue", "list", *server).decode().splitlines()
    assert row.split() == ["q"] + 6 * ["-"]
    assert fault.startswith("q refuses service") and segment.name in fault
    assert segment.name in cli.json("queue", "list", *server)[0]["fault"]
    for command in "publish q", "consume q", "queue show q":
        assert segment.name in cli.run(*command.split(), *server, input=b"m\n", code=1)


def test_global_flags_work_anywhere_and_the_last_wins(cli, broker, dead_address):
    live, dead = ["--server", broker.address], ["--server", dead_address, "--give-up-after", "0"]
    assert cli.run("--json", *dead, "queue", "list", *live) == b"[]\n"
    assert cli.run(*dead, "queue", "--json", *live, "list") == b"[]\n"
    cli.run(*dead, "queue", "list", code=3)


@pytest.mark.parametrize("command", ["publish q", "consume q", "queue list", "bench"])
def test_an_unreachable_broker_is_one_line_of_advice(cli, dead_address, command):
    flags = ["--server", dead_address, "--give-up-after", "50ms"]
    error = cli.run(*command.split(), *flags, input=b"m\n", code=3)
    assert dead_address in error and "start fairlaned" in error


def test_bad_usage_names_the_cause(cli):
    for command, code, cause in [
        ("publish", 2, "QUEUE"),
        ("frobnicate", 2, "frobnicate"),
        ("publish q extra", 2, "extra"),
        ("publish q --file /no/such/file", 1, "No such file"),
        ("publish q --file /", 1, "directory"),
        ("publish q --header plain", 2, "NAME=VALUE"),
        ("publish bad/name", 2, "bad/name"),
        ("consume q --count -1", 2, "--count"),
        ("consume q --count 0", 2, "--count"),
        ("consume q --client \x1b", 2, "\\x1b"),
        ("queue list --server nowhere", 2, "HOST:PORT"),
        ("queue create q --ordering lifo", 2, "per_source, fifo"),
        ("queue create q --ack-timeout 5", 2, "--ack-timeout"),
        ("bench --seconds nan", 2, "--seconds"),
    ]:
        assert cause in cli.run(*command.split(" "), input=b"m\n", code=code), command


def test_help_and_version(cli):
    assert b"Exit codes" in cli.run("--help")
    assert b"--ack-timeout" in cli.run("queue", "create", "--help")
    assert cli.run("--version").startswith(b"fairlane 0.")


@pytest.mark.parametrize(
    "flags", [[], ["--size", 0], ["--size", "64KiB"], ["--sources", 1000], ["--storage", "durable"]], ids=str
)
def test_bench_measures_and_removes_its_queue(cli, broker, flags):
    result = cli.json("bench", "--seconds", 0.1, *flags)
    assert result["messages"] > 0 and result["seconds"] >= 0.1
    assert result["messages_per_second"] == pytest.approx(result["messages"] / result["seconds"], 1e-3, 1)
    assert cli.json("queue", "list") == []
    assert not list((broker.data_dir / "queues").iterdir())


@pytest.mark.sample
def test_a_failed_or_interrupted_bench_removes_its_queue(cli, broker):
    assert "refused" in cli.run("bench", "--size", "4MiB", code=2)
    process = cli.start("bench", "--seconds", PATIENCE)
    wait_until(lambda: broker.admin.list_queues().queues)
    process.send_signal(signal.SIGINT)
    assert process.wait(PATIENCE) == 130
    assert cli.json("queue", "list") == []


def test_the_examples_talk_to_each_other(broker):
    def run(name):
        return subprocess.check_output([program(name), broker.address], timeout=PATIENCE)

    run("example_publish")
    assert run("example_consume") == lines(numbered(10, "sensor-1: reading ", start=1))
