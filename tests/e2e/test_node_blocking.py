"""The Node.js consumer keeps its promises while a handler blocks the event loop."""

import contextlib
import dataclasses
import shutil
import subprocess

import pytest

from drivers.remote import HERE, QUIET, run
from drivers.start_log import StartLog
from harness import KIB, PATIENCE
from harness.client import batch
from harness.work_queue import HOUR, WorkQueue

pytestmark = [pytest.mark.sampled, pytest.mark.parametrize("package", ["node"], indirect=True)]


class Workers(StartLog):
    """Runs blocking_worker.mjs. All workers note in one file which jobs they start."""

    def __init__(self, package, folder, stack):
        super().__init__(folder)
        self.package, self._stack = package, stack

    def start(self, broker, queues=("q",), flags=(), **variables):
        node, program = self.package.command(HERE / "blocking_worker")
        command = [node, *flags, program, broker.address, *queues]
        pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE, "bufsize": 0}
        with self.open() as log:
            worker = subprocess.Popen(command, stdout=log, env=QUIET | variables, **pipes)
        self._stack.enter_context(worker)
        self._stack.callback(worker.kill)
        return worker


@pytest.fixture
def workers(package, tmp_path):
    with contextlib.ExitStack() as stack:
        yield Workers(package, tmp_path, stack)


def unblock(worker):
    worker.stdin.write(b"\n")


def stop(worker):
    """Returns the lines of its standard error."""
    worker.terminate()
    errors = worker.communicate(timeout=PATIENCE)[1].decode()
    assert worker.returncode == 0, errors
    return errors.splitlines()


def quick_jobs(count, size=0):
    return [batch([b"quick".ljust(size)], f"s{number}") for number in range(count)]


def test_a_blocked_worker_acks_the_jobs_before_and_releases_those_behind(broker, workers):
    queue = WorkQueue(broker).create(ack_timeout=HOUR)
    jobs = quick_jobs(4000)
    queue.send(*jobs[:2000], batch([b"block"], "slow"), *jobs[2000:])
    worker = workers.start(broker)
    workers.wait_for_start("slow")
    finished = len(workers.started()) - 1
    queue.wait_for(backlog_messages=4001 - finished, in_flight_messages=1)
    released = queue.take(4000 - finished)
    assert {(message.attempt, message.redelivered) for message in released} == {(1, False)}

    unblock(worker)
    queue.publish([b"quick"], "later")
    queue.wait_for(backlog_messages=0)
    assert [start.source for start in workers.started()[finished:]] == ["slow", "later"]
    assert stop(worker) == []


def test_a_blocking_job_outlasts_the_ack_timeout_and_the_keepalive(start_broker, workers):
    broker = start_broker("--keepalive-interval", "1s", "--keepalive-timeout", "1s")
    queue = WorkQueue(broker).create(ack_timeout=1.5)
    queue.publish([b"block"], "slow")
    worker = workers.start(broker)
    workers.wait_for_start("slow")
    # Taken later and never extended, this one shows by its timeout that the job has outlasted both.
    clock = WorkQueue(broker, "clock").create(ack_timeout=3)
    clock.publish([b"m"])
    timer = clock.subscribe()
    timer.wait_for_revocation(timer.take_one())

    unblock(worker)
    queue.wait_for(backlog_messages=0)
    assert (workers.started(), stop(worker)) == ([("slow", 1, 1, 0)], [])


def test_a_source_keeps_its_order_when_a_job_fails_after_a_release(broker, workers):
    queue = WorkQueue(broker).create(ack_timeout=HOUR)
    queue.publish([b"quick"] * 1000 + [b"fail"] + [b"quick"] * 1000)
    worker = workers.start(broker)
    queue.wait_for(backlog_messages=1001, in_flight_messages=1)
    (consumer,) = queue.consumers()

    unblock(worker)
    queue.wait_for(backlog_messages=0)
    assert [start.id for start in workers.started()] == [*range(1, 1002), *range(1001, 2002)]
    assert [each.id for each in queue.consumers()] == [consumer.id], "it has not subscribed again"
    assert stop(worker) == []


def test_a_release_is_answered_behind_more_bytes_than_the_consumer_buffers(broker, workers):
    queue = WorkQueue(broker).create(ack_timeout=HOUR)
    queue.publish([b"quick"] * 2000)
    worker = workers.start(broker)
    queue.wait_for(backlog_messages=0)
    queue.send(batch([b"block"], "slow"), *quick_jobs(15, size=250 * KIB))
    workers.wait_for_start("slow")
    queue.wait_for(in_flight_messages=1)

    unblock(worker)
    queue.wait_for(backlog_messages=0)
    assert sorted(start.id for start in workers.started()) == list(range(1, 2017))


def test_jobs_that_end_as_a_release_falls_due_run_once_and_in_order(broker, workers):
    queue = WorkQueue(broker).create(ack_timeout=HOUR)
    pair = [workers.start(broker) for _ in range(2)]
    queue.wait_for(consumers=2)
    jobs = [b"spin" if number % 41 == 0 else b"quick" for number in range(1, 301)]
    queue.send(*(batch(jobs, f"s{source}") for source in range(10)))
    queue.wait_for(backlog_messages=0)
    by_source = sorted(workers.started(), key=lambda start: start.source)
    assert [(start.id, start.attempt) for start in by_source] == [(n, 1) for n in range(1, 3001)]
    assert [stop(worker) for worker in pair] == [[], []]


def test_a_consumer_releases_while_another_of_its_process_blocks(broker, workers):
    queue, other = WorkQueue(broker).create(ack_timeout=HOUR), WorkQueue(broker, "other").create()
    worker = workers.start(broker, queues=["q", "other"])
    queue.wait_for(consumers=1)
    other.publish([b"block"], "slow")
    workers.wait_for_start("slow")
    queue.publish([b"quick"], "released")
    (released,) = queue.take(1)
    assert (released.attempt, released.redelivered) == (1, False)

    unblock(worker)
    queue.publish([b"quick"], "later")
    queue.wait_for(backlog_messages=0)
    assert [start.source for start in workers.started()] == ["slow", "later"]
    assert stop(worker) == []


def test_a_program_whose_event_loop_always_stalls_still_gets_its_work_done(broker, workers):
    queue = WorkQueue(broker).create(ack_timeout=HOUR)
    queue.publish([b"stall"])
    workers.start(broker)
    queue.wait_for(backlog_messages=0)
    queue.publish([b"quick"] * 20)
    queue.wait_for(backlog_messages=0)
    assert [start.id for start in workers.started()] == list(range(1, 22))


def test_preloads_do_not_run_again_in_the_thread(broker, workers, tmp_path):
    for name in ("flag", "variable"):
        (tmp_path / f"{name}.cjs").write_text(f"require('fs').writeSync(2, '{name}\\n');")
    WorkQueue(broker).create().publish([b"quick"])
    flags = ["--max-old-space-size=200", "--require", tmp_path / "flag.cjs"]
    worker = workers.start(broker, flags=flags, NODE_OPTIONS=f"--require {tmp_path / 'variable.cjs'}")
    workers.wait_for_start("s")
    assert sorted(stop(worker)) == ["flag", "variable"]


def test_without_its_thread_a_process_warns_once_and_works_on(package, broker, workers, tmp_path):
    # A bundler leaves this file behind.
    shutil.copytree(package.project, tmp_path / "bundled", ignore=shutil.ignore_patterns("io-thread-main.js"))
    workers.package = dataclasses.replace(package, project=tmp_path / "bundled")
    queue = WorkQueue(broker).create(ack_timeout=HOUR)
    queue.publish([b"quick"] * 1000 + [b"spin"] * 3 + [b"quick"] * 1000)
    worker = workers.start(broker, queues=["q", "other"])
    queue.wait_for(backlog_messages=0)
    assert [start.id for start in workers.started()] == list(range(1, 2004))
    (warning,) = stop(worker)
    assert "I/O thread" in warning and "external" in warning


def test_the_threads_agree_on_tags_beyond_32_bits(package):
    result = run(package, HERE / "progress")
    assert (result.returncode, result.stderr) == (0, "")
