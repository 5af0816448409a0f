"""The Node.js package in a process that ends with a producer open."""

import signal

import pytest

from drivers.remote import HERE, run

pytestmark = [pytest.mark.sampled, pytest.mark.parametrize("package", ["node"], indirect=True)]


@pytest.mark.parametrize("ending, status", [("exit", 0), ("exception", 1), ("sigterm", -signal.SIGTERM)])
def test_unconfirmed_messages_are_warned_of_and_the_process_ends_as_it_would(package, ending, status):
    result = run(package, HERE / "lifecycle", "unix:/nonexistent/socket", ending)
    assert result.returncode == status and "100 unconfirmed message(s)" in result.stderr


@pytest.mark.parametrize("ending", ["handled_sigterm", "flushed_exit"])
def test_a_program_that_waits_for_its_confirmations_is_left_alone(package, broker, ending):
    result = run(package, HERE / "lifecycle", broker.address, ending)
    assert (result.returncode, result.stderr) == (0, "")
    assert broker.admin.get_queue("q").backlog_messages == 100
