"""`fairlane work`, `consume --group` and `publish --delay`, against the real broker."""

import os
import pathlib
import random
import signal

import pytest

from harness import MIB, PATIENCE, wait_until
from harness.client import numbered
from harness.work_queue import WorkQueue
from test_cli import cli  # noqa: F401

# Says that it has started, then waits for a file to appear.
HELD = ("sh", "-c", 'echo started; until [ -e "$0" ]; do sleep 0.01; done')


@pytest.fixture
def queue(broker):
    return WorkQueue(broker).create(max_attempts=1, dead_letter_queue="dead")


def attempts(queue):
    return [message.attempt for message in queue.peek()]


def test_a_command_gets_the_payload_the_origin_and_its_own_words(cli, queue):
    source = "$(exit 1) 'é' \\"
    queue.publish([b"a\0\xff\n"], source=source)
    (stored,) = queue.peek()
    script = 'cat; printf "%s|" "$@"; printenv ' + " ".join(
        f"FAIRLANE_MESSAGE_{name}" for name in ("CLIENT", "SOURCE", "ID", "ATTEMPT")
    )
    words = ["[a,b]", "--count", "", "--", "++", "$HOME *"]
    output = cli.run("work", "q", "--count", 1, "--", "sh", "-c", script, "sh", *words)
    assert output == b"a\0\xff\n" + f"{'|'.join(words)}|alice\n{source}\n{stored.id}\n1\n".encode()
    assert attempts(queue) == []


def test_a_large_payload_may_be_read_or_ignored(cli, queue):
    payload = random.Random(1).randbytes(3 * MIB)
    queue.publish([payload])
    queue.publish([payload])
    assert cli.run("work", "q", "--count", 1, "--", "cat") == payload
    cli.run("work", "q", "--count", 1, "--", "true")
    assert attempts(queue) == []


def test_a_failure_is_nacked_with_its_status_or_signal(cli, broker, queue):
    queue.publish([b"exit 3", b"kill -TERM $$", b"kill -PIPE $$", b"exit 0"])
    worker = cli.start("work", "q", "--count", 4, "--", "sh")
    assert worker.wait(PATIENCE) == 0
    queue.wait_for(backlog_messages=0)
    reasons = [dead.headers["fairlane-dead-reason"] for dead in WorkQueue(broker, "dead").peek()]
    assert reasons == ["exit status 3", "killed by SIGTERM", "killed by SIGPIPE"]
    assert [line.rpartition(": ")[2] for line in worker.stderr.read().decode().splitlines()] == reasons


def test_several_workers_run_exactly_count_commands_in_each_sources_order(cli, queue):
    for source in "abcdef":
        queue.publish([payload + b"\n" for payload in numbered(10, source)], source=source)
    done = cli.run("work", "q", "--workers", 4, "--count", 33, "--", "cat").split()
    assert len(done) == 33
    for source in "abcdef":
        own = [line for line in done if line.startswith(source.encode())]
        assert own == numbered(len(own), source)
    assert attempts(queue) == [1] * 27


@pytest.mark.parametrize("workers", [1, 3])
def test_a_command_that_cannot_start_charges_nothing(cli, queue, tmp_path, workers):
    queue.publish([b"job"])
    script = tmp_path / "script"
    script.write_text("no interpreter is named\n")
    work = ("work", "q", "--workers", workers, "--")
    assert "No such file" in cli.run(*work, "no-such-command-here", code=2)
    assert "Permission denied" in cli.run(*work, script, code=2)
    script.chmod(0o700)
    assert "#!" in cli.run(*work, script, code=2)
    assert attempts(queue) == [1]


def test_bad_usage_is_explained(cli, queue):
    assert "--" in cli.run("work", "q", code=2)
    assert "--" in cli.run("work", "q", "--", code=2)
    assert "--workers" in cli.run("work", "q", "--workers", 0, "--", "true", code=2)
    assert "nobody" in cli.run("work", "q", "--group", "nobody", "--", "true", code=4)
    assert "--delay" in cli.run("publish", "q", "--delay", "-1s", code=2)


@pytest.mark.parametrize("workers, ending", [(1, signal.SIGTERM), (3, signal.SIGINT)])
def test_a_signal_lets_the_running_commands_finish(cli, queue, tmp_path, workers, ending):
    for source in "abcd":
        queue.publish(numbered(2), source=source)
    worker = cli.start("work", "q", "--workers", workers, "--", *HELD, tmp_path / "go")
    try:
        for _ in range(workers):
            assert worker.stdout.readline() == b"started\n"
        worker.send_signal(ending)
        assert f"waiting for {workers} running".encode() in worker.stderr.readline()
    finally:
        (tmp_path / "go").touch()
    assert worker.wait(PATIENCE) == 0
    assert attempts(queue) == [1] * (8 - workers)


def test_a_second_signal_ends_the_commands_and_charges_nothing(cli, queue, tmp_path):
    queue.publish([b"job"])
    worker = cli.start("work", "q", "--", *HELD, tmp_path / "go")
    try:
        assert worker.stdout.readline() == b"started\n"
        wait_until(lambda: worker.terminate() or worker.poll() is not None)
    finally:
        (tmp_path / "go").touch()
    assert worker.returncode == 143
    assert attempts(queue) == [1]


# Prints its own id, a child's, and that of a grandchild that has left the session. All ignore SIGTERM.
FAMILY = (
    "sh",
    "-c",
    """trap '' TERM; echo $$; sleep 60 & echo $!; (setsid sh -c 'echo $$; exec sleep 60' &); wait""",
)


def family_of(worker):
    return [int(worker.stdout.readline()) for _ in range(3)]


def living(processes):
    return [pid for pid in processes if os.path.exists(f"/proc/{pid}")]


@pytest.mark.parametrize("workers", [1, 3])
def test_nothing_of_a_killed_workers_command_lives_when_its_source_moves_on(cli, broker, workers):
    queue = WorkQueue(broker).create()
    queue.publish([b"job"])
    worker = cli.start("work", "q", "--workers", workers, "--", *FAMILY)
    family = family_of(worker)
    keeper = int(pathlib.Path(f"/proc/{family[0]}/stat").read_text().split()[3])
    assert b"fairlane" not in pathlib.Path(f"/proc/{keeper}/cmdline").read_bytes()
    successor = queue.subscribe()
    # However late the keeper gets to run, the source waits for it.
    os.kill(keeper, signal.SIGSTOP)
    try:
        worker.kill()
        worker.wait()
        assert (queue.get().consumers, living(family)) == (2, family)
    finally:
        os.kill(keeper, signal.SIGCONT)
    assert successor.take_one().payload == b"job"
    assert living(family) == []


@pytest.mark.parametrize("workers", [1, 3])
def test_a_worker_that_loses_its_subscription_ends_its_commands(cli, broker, queue, workers):
    queue.publish([b"job"])
    worker = cli.start("work", "q", "--workers", workers, "--give-up-after", "1h", "--", *FAMILY)
    family = family_of(worker)
    broker.kill()
    assert b"was ended, as the worker has lost its subscription" in worker.stderr.readline()
    assert living(family) == [] and worker.poll() is None


def test_a_command_that_ends_by_itself_may_leave_a_process_behind(cli, queue):
    queue.publish([b"job"])
    left = int(cli.run("work", "q", "--count", 1, "--", "sh", "-c", "sleep 60 >&- 2>&- & echo $!"))
    assert living([left])
    os.kill(left, signal.SIGKILL)


def test_a_command_can_stop_its_worker_by_signalling_its_parent(cli, queue):
    queue.publish([b"job"])
    assert cli.start("work", "q", "--", "sh", "-c", "kill $PPID").wait(PATIENCE) == 0
    assert attempts(queue) == []


def test_a_command_finishes_when_its_message_is_purged_and_the_lost_ack_is_told(cli, queue, tmp_path):
    queue.publish([b"job"])
    worker = cli.start("work", "q", "--count", 1, "--", *HELD, tmp_path / "go")
    assert worker.stdout.readline() == b"started\n"
    queue.purge()
    (tmp_path / "go").touch()
    assert worker.wait(PATIENCE) == 0
    assert b"the ack came too late for message 1" in worker.stderr.read()


def test_a_command_is_out_of_reach_of_the_terminals_interrupt(cli, queue):
    queue.publish([b""])
    stat = cli.run("work", "q", "--count", 1, "--", "cat", "/proc/self/stat").split()
    assert stat[4] == stat[0]


def test_each_group_gets_every_message(cli, broker):
    queue = WorkQueue(broker).create(groups=["a", "b"])
    queue.publish([b"one"])
    assert cli.run("consume", "q", "--group", "a", "--count", 1) == b"one\n"
    assert cli.run("work", "q", "--group", "b", "--count", 1, "--", "cat") == b"one"
    assert queue.backlogs() == {"a": 0, "b": 0}


def test_a_delay_holds_back_its_own_source(cli, queue):
    cli.run("publish", "q", "--source", "later", "--delay", "1h", input=b"later\n")
    cli.run("publish", "q", "--source", "now", input=b"now\n")
    assert queue.states() == {"later": "delayed", "now": "ready"}
