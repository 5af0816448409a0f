"""The Python package in processes that fork, end or are interrupted. E2E_PYTHON names another interpreter."""

import contextlib
import os
import signal
import subprocess
import sys

import pytest

from drivers.install import CLIENT
from drivers.remote import HERE, QUIET
from harness import PATIENCE
from harness.client import numbered, payloads_of
from test_cli import dead_address  # noqa: F401

pytestmark = pytest.mark.sampled

PYTHON = os.environ.get("E2E_PYTHON", sys.executable)
SCENARIOS = HERE / "lifecycle.py"
ENDINGS = {
    "plain_exit": 0,
    "exception": 1,
    "hard_exit": 0,
    "replace_process": 0,
    "sigterm": -signal.SIGTERM,
    "daemon_thread": 0,
    "last_exit_hook": 0,
    "process": 0,
    "terminated_pool": 0,
    "dropped": -signal.SIGKILL,
}


@pytest.fixture
def start():
    def end(process):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)

    def start_scenario(address, scenario, *flags):
        process = subprocess.Popen(
            # From 3.12 on, Python itself warns of any fork in a process with threads.
            [PYTHON, "-B", "-W", "ignore::DeprecationWarning", *flags, SCENARIOS, address, scenario],
            env={**QUIET, "PYTHONPATH": str(CLIENT / "python" / "src")},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        cleanup.enter_context(process)
        cleanup.callback(end, process)
        return process

    with contextlib.ExitStack() as cleanup:
        yield start_scenario


@pytest.fixture
def play(start, broker):
    """Returns the lines that a scenario prints."""

    def play_scenario(scenario, *flags, status=0):
        process = start(broker.address, scenario, *flags)
        output, errors = process.communicate(timeout=PATIENCE)
        assert (process.returncode, errors) == (status, "")
        return output.splitlines()

    return play_scenario


def backlog(broker):
    return broker.admin.get_queue("q").backlog_messages


@pytest.mark.parametrize("ending", ENDINGS)
def test_buffered_messages_are_stored_however_the_process_ends(play, broker, ending):
    play(ending, status=ENDINGS[ending])
    assert payloads_of(broker.take_all("q")) == numbered(100)


def test_messages_that_cannot_be_stored_are_warned_of(start, dead_address):  # noqa: F811
    # Side by side, as each waits five seconds for the broker.
    processes = {ending: start(dead_address, ending) for ending in ENDINGS}
    for ending, process in processes.items():
        assert "confirmed" in process.communicate(timeout=PATIENCE)[1], ending


@pytest.mark.parametrize(
    "scenario, stored", [("fork_after_close", 500), ("fork_before_use", 100), ("spawn_while_open", 100)]
)
def test_a_child_works_where_grpc_can(play, broker, scenario, stored):
    assert play(scenario) == []
    assert backlog(broker) == stored


def test_a_child_of_a_connected_parent_is_refused_with_the_cure_and_the_parent_goes_on(play, broker):
    producer, consumer, inherited = play("fork_while_open")
    assert producer == consumer == play("fork_beside_other_grpc")[0]
    assert "was forked" in producer and "spawn" in producer and "before a fork" in inherited
    assert payloads_of(broker.take_all("q")) == numbered(101)


def test_a_child_that_exits_from_a_handler_leaves_its_parents_subscription_alone(play, broker):
    play("fork_in_handler")
    assert [message.attempt for message in broker.take_all("q")] == [1] * 99


@pytest.mark.parametrize(
    "scenario, status",
    [
        ("publish_in_signal_handler", 0),
        ("keyboard_interrupt", 0),
        ("close_in_signal_handler", -signal.SIGKILL),
        ("daemon_consumer", 0),
    ],
)
def test_an_interruption_neither_hangs_nor_upsets_the_count(play, broker, scenario, status):
    (confirmed,) = play(scenario, status=status)
    assert backlog(broker) == int(confirmed) >= 100


def test_both_sides_work_under_gevent(play, broker):
    play("gevent", "-m", "gevent.monkey")
    assert backlog(broker) == 99


@pytest.mark.parametrize("scenario, cure", [("gevent_too_late", "patch_all()"), ("eventlet", "use gevent")])
def test_a_monkey_patch_that_would_freeze_the_process_is_refused(play, scenario, cure):
    assert [cure in line for line in play(scenario, "-W", "ignore")] == [True, True]
