"""With the packages' default settings, a job that is slow or kills its worker harms no other."""

import contextlib
import subprocess

import pytest

from drivers.remote import HERE, QUIET
from drivers.start_log import StartLog
from harness import wait_until
from harness.client import batch, payloads_of
from harness.work_queue import HOUR, WorkQueue

pytestmark = pytest.mark.sampled


class Fleet(StartLog):
    """Workers that note in one file which jobs they start."""

    def __init__(self, package, folder, stack):
        super().__init__(folder)
        self._command, self._stack = package.command(HERE / "slow_worker"), stack
        self._gate = folder / "gate"
        self.slow_job = f"wait {self._gate}".encode()

    def add_worker(self, broker):
        with self.open() as log:
            worker = subprocess.Popen([*self._command, broker.address], stdout=log, env=QUIET)
        self._stack.callback(worker.wait)
        self._stack.callback(worker.kill)
        return worker

    def end_slow_jobs(self):
        self._gate.touch()


@pytest.fixture
def fleet(package, tmp_path):
    with contextlib.ExitStack() as stack:
        yield Fleet(package, tmp_path, stack)


def quick_jobs(first, end):
    return [batch([b"quick"], f"s{number}") for number in range(first, end)]


def check_each_ran_once_as_new(fleet, count):
    started = fleet.started()
    assert len(started) == len({start.id for start in started}) == count
    assert {(start.attempt, start.redelivered) for start in started} == {(1, 0)}


def check_prefetched_jobs_move_on(broker, fleet, **config):
    queue = WorkQueue(broker).create(ack_timeout=HOUR, **config)
    queue.send(*quick_jobs(0, 2000), batch([fleet.slow_job], "slow"), *quick_jobs(2000, 4000))
    fleet.add_worker(broker)
    fleet.wait_for_start("slow")
    fleet.add_worker(broker)
    queue.wait_for(backlog_messages=1)

    fleet.end_slow_jobs()
    queue.wait_for(backlog_messages=0)
    check_each_ran_once_as_new(fleet, 4001)


def test_prefetched_jobs_go_to_an_idle_worker_while_a_slow_one_runs(broker, fleet):
    check_prefetched_jobs_move_on(broker, fleet)


def test_prefetched_jobs_of_all_partitions_go_to_an_idle_worker(cluster, fleet):
    check_prefetched_jobs_move_on(cluster.brokers["a"], fleet, partitions=3)


def test_jobs_that_come_during_a_slow_one_do_not_wait_for_it_and_its_worker_goes_on(broker, fleet):
    queue = WorkQueue(broker).create(ack_timeout=HOUR)
    queue.send(*quick_jobs(0, 1000), batch([fleet.slow_job], "slow"))
    fleet.add_worker(broker)
    fleet.wait_for_start("slow")
    queue.send(*quick_jobs(1000, 1100))
    other = fleet.add_worker(broker)
    queue.wait_for(backlog_messages=1)

    other.kill()
    queue.wait_for(consumers=1)
    queue.send(*quick_jobs(1100, 1200))
    fleet.end_slow_jobs()
    queue.wait_for(backlog_messages=0)
    check_each_ran_once_as_new(fleet, 1201)


def test_a_source_keeps_its_order_when_its_later_jobs_are_given_back(broker, fleet):
    queue = WorkQueue(broker).create(ack_timeout=HOUR)
    queue.send(batch([b"quick"] * 1000 + [fleet.slow_job] + [b"quick"] * 1000, "s"))
    fleet.add_worker(broker)
    queue.wait_for(backlog_messages=1001, in_flight_messages=1)
    fleet.add_worker(broker)
    queue.wait_for(consumers=2, in_flight_messages=1)

    fleet.end_slow_jobs()
    queue.wait_for(backlog_messages=0)
    assert [start.id for start in fleet.started()] == list(range(1, 2002))


def test_only_the_jobs_that_kill_their_worker_become_dead_letters(broker, fleet):
    queue = WorkQueue(broker).create(max_attempts=1, dead_letter_queue="dead", ack_timeout=HOUR)
    crashes = [batch([b"crash"], f"crash{number}") for number in range(2)]
    queue.send(*quick_jobs(0, 700), crashes[0], *quick_jobs(700, 720), crashes[1], *quick_jobs(720, 1000))
    for _ in range(len(crashes) * 3 + 1):
        worker = fleet.add_worker(broker)
        wait_until(lambda: worker.poll() is not None or queue.get().backlog_messages == 0)
        if worker.poll() is None:
            break
    assert queue.get().backlog_messages == 0
    assert payloads_of(WorkQueue(broker, "dead").available()) == [b"crash"] * 2
    assert len({start.id for start in fleet.started()}) == 1002
