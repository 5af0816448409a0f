"""Slips on the command line that would otherwise do something else than was meant, in silence."""

import pytest

from harness import PATIENCE
from harness.work_queue import WorkQueue
from test_cli import cli, cli_for  # noqa: F401

pytestmark = pytest.mark.sampled


def told(cli, *words):
    """What a command that succeeds prints on standard error."""
    process = cli.start(*words)
    errors = process.communicate(timeout=PATIENCE)[1].decode()
    assert process.returncode == 0, errors
    return errors


@pytest.fixture
def dead(broker):
    """A queue with a dead letter of acme and one of zenith."""
    queue = WorkQueue(broker).create(max_attempts=1, dead_letter_queue="dead")
    for client in "acme", "zenith":
        queue.publish([b"job"], client=client)
        queue.fail()
    dead = WorkQueue(broker, "dead")
    dead.wait_for(backlog_messages=2)
    return dead


def test_redrive_and_purge_do_not_take_the_callers_name_for_a_filter(cli, dead):
    for command in "redrive", "purge":
        assert "--of-client" in cli.run(command, "dead", "--client", "acme", code=2)
        assert "either" in cli.run(command, "dead", "--of-client", "acme", "--all-clients", code=2)
    assert dead.get().backlog_messages == 2
    assert cli.run("redrive", "dead", "--client", "ops", "--of-client", "acme") == b"moved 1 message\n"
    assert cli.run("redrive", "dead", "--client", "ops", "--all-clients") == b"moved 1 message\n"


def test_a_script_that_names_itself_before_the_command_still_redrives_all(cli, dead):
    assert "every client" in told(cli, "--client", "ops", "redrive", "dead")
    assert dead.get().backlog_messages == 0


@pytest.mark.parametrize("command", ["peek", "sources", "clients", "consumers", "top"])
def test_a_listing_says_that_the_callers_name_filtered_nothing(cli, dead, command):
    assert "every client" in told(cli, command, "dead", "--client", "acme")
    assert told(cli, "--client", "ops", command, "dead") == ""


@pytest.mark.parametrize("words", [["pull"], ["consume"], ["work", "--", "true"]], ids=lambda words: words[0])
def test_a_read_that_creates_its_queue_says_so(cli, broker, words):
    reader = cli.start(words[0], "hoks", *words[1:])
    assert b'queue "hoks" did not exist, and was created' in reader.stderr.readline()
    assert broker.admin.get_queue("hoks").backlog_messages == 0
    assert told(cli, "pull", "hoks") == ""


def test_a_read_that_may_not_create_its_queue_has_only_the_error(cli_for, start_broker):
    cli = cli_for(start_broker("--no-auto-create"))
    assert "does not exist" in cli.run("pull", "hoks", code=4)


def test_a_misplaced_or_misspelt_command_is_answered_with_the_right_one(cli):
    for line, answer in {
        "pause hooks": '"pause" is not a command of `fairlane`, which has publish, consume, work,',
        "create hooks": "did you mean `fairlane queue create`?",
        "--server s:1 queue purge hooks": "did you mean `fairlane purge`?",
        "hooks peek": "did you mean `fairlane peek`?",
        "pubilsh hooks": "did you mean `fairlane publish`?",
        "queues": "did you mean `fairlane queue`?",
        "token": "did you mean `fairlaned token`?",
        "queue rename a b": "`fairlane queue`, which has create, update, list, show, delete",
        "peek hooks one two": "not expected: one two;",
    }.items():
        assert answer in cli.run(*line.split(), code=2)
