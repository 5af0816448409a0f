"""The `fairlane` commands that administer a live queue, and `pull`, `ack` and `nack`."""

import base64
import json
import re

import pytest

from harness import MIB, wait_until
from harness.client import batch, duration, numbered
from harness.stubs import pb
from test_cli import cli  # noqa: F401

pytestmark = pytest.mark.sampled

HOSTILE = '\x1b[2J"{}\n\u009b'
ESCAPED = '\\x1b[2J"{}\\x0a\\xc2\\x9b'


def text(cli, *words):
    return cli.run(*words).decode().splitlines()


def rows(cli, *words):
    """The lines of a table, as dictionaries by heading."""
    heading, *lines = (re.split("  +", line) for line in text(cli, *words))
    return [dict(zip(heading, line)) for line in lines if len(line) == len(heading)]


def objects(cli, *words):
    return [json.loads(line) for line in cli.run(*words, "--json").splitlines()]


def peeked(cli, *words):
    return [message["payload"] for message in objects(cli, "peek", *words)]


def fail_next(cli, *flags):
    (message,) = objects(cli, "pull", "q", "--wait", "30s")
    cli.run("nack", "q", message["handle"], *flags)


def why(cli):
    return text(cli, "consumers", "q")[-1]


def quota(rate=0, backlog=0, in_flight=0):
    return {"messages_per_second": rate, "backlog_bytes": backlog, "in_flight_messages": in_flight}


def test_every_setting_is_created_shown_and_updated_by_itself(cli):
    flags = """--group a --group b --max-attempts 3 --on-max-attempts halt --dead-letter-queue dead
        --message-ttl 1h --weight x=2 --weight y=3 --default-quota in_flight:8
        --quota ::1=rate:5,backlog:1MiB --quota k=v=none"""
    expected = cli.json("queue", "create", "q", *flags.split())
    attempts = {"max_attempts": 3, "on_max_attempts": "halt", "dead_letter_queue": "dead"}
    quotas = {"default_quota": quota(in_flight=8), "quotas": {"::1": quota(5, MIB), "k=v": quota()}}
    assert expected.items() >= {**attempts, **quotas, "message_ttl_seconds": 3600}.items()
    shown = [re.split("  +", line) for line in text(cli, "queue", "get", "q")]
    assert ["max attempts", "3, then halt"] in shown and ["quota", "::1=rate:5,backlog:1MiB"] in shown

    for flags, changes in [
        ("--max-bytes 32MiB --ack-timeout 2s", {"max_bytes": 32 * MIB, "ack_timeout_seconds": 2}),
        ("--weight z=4 --remove-weight x", {"weights": {"y": 3, "z": 4}}),
        ("--remove-quota k=v --quota ::1=rate:6", {"quotas": {"::1": quota(6)}}),
        ("--default-quota none --message-ttl 0", {"default_quota": quota(), "message_ttl_seconds": 0}),
        ("--on-max-attempts dead_letter", {"on_max_attempts": "dead_letter"}),
        ("--max-attempts 0 --dead-letter-queue ", {"max_attempts": 0, "dead_letter_queue": ""}),
    ]:
        expected |= changes
        assert cli.json("queue", "update", "q", *flags.split(" ")) == expected, flags


def test_groups_are_added_removed_and_each_shown(cli, broker):
    cli.run("queue", "create", "q", "--group", "old", "--group", "kept")
    broker.admin.publish("q", numbered(3))
    cli.run("queue", "update", "q", "--add-group", "new", "--remove-group", "old")
    assert len(objects(cli, "pull", "q", "--group", "kept")) == 1
    assert [line.split()[:3] for line in text(cli, "queue", "show", "q")[-2:]] == [
        ["kept", "3", "1"],
        ["new", "0", "0"],
    ]
    listed = [(group["group"], len(group["sources"])) for group in cli.json("sources", "q")]
    assert listed == [("kept", 1), ("new", 0)]
    assert text(cli, "clients", "q")[-2:] == ["Group new:", "No client has unacked messages."]
    assert text(cli, "sources", "q", "--group", "new") == ["No source has unacked messages."]
    assert "old" in cli.run("consumers", "q", "--group", "old", code=4)


def test_clients_puts_the_flood_first(cli, broker):
    broker.client("a-quiet").publish("q", [b"m"])
    broker.client("flood").publish_sources("q", ["1", "2", "3"], 333)
    flood, quiet = rows(cli, "clients", "q")
    assert flood.items() >= {"CLIENT": "flood", "BACKLOG": "999", "SHARE": "100%", "SOURCES": "3"}.items()
    assert (quiet["CLIENT"], quiet["SHARE"]) == ("a-quiet", "0%")
    (group,) = cli.json("clients", "q", "--sort", "name", "--limit", 1)
    assert group["more"] and [(c["name"], c["backlog_messages"]) for c in group["clients"]] == [("a-quiet", 1)]


@pytest.mark.sample
def test_sources_puts_the_stuck_one_first_and_names_its_holder(cli, broker):
    broker.client("alice").publish("q", numbered(2), "z-stuck")
    broker.client("team").subscribe("q", name="resizer", max_in_flight=1).take_one()
    broker.client("alice").publish("q", numbered(5), "fresh")
    stuck, fresh = rows(cli, "sources", "q")
    assert (stuck["SOURCE"], stuck["STATE"], stuck["ATTEMPTS"]) == ("z-stuck", "in_flight", "1")
    assert re.fullmatch(r"#\d+ resizer \(team, 127\.0\.0\.1:\d+\)", stuck["HOLDER"])
    assert (fresh["STATE"], fresh["ATTEMPTS"], fresh["HOLDER"]) == ("ready", "0", "-")
    (source,) = cli.json("sources", "q", "--state", "in_flight")[0]["sources"]
    assert (source["holder"]["name"], source["holder"]["state"]) == ("resizer", "full")


def test_listings_say_when_there_is_more_and_all_crosses_pages(cli, broker):
    names = [f"s{number}" for number in range(1200)]
    broker.client("alice").publish_sources("q", names, 1)
    for command, first_page in ("sources", 20), ("peek", 10):
        assert [row["SOURCE"] for row in rows(cli, command, "q")] == names[:first_page]
        assert "--all" in text(cli, command, "q")[-1]
        assert len(rows(cli, command, "q", "--limit", 1100)) == 1100
        assert [row["SOURCE"] for row in rows(cli, command, "q", "--all")] == names
        assert "more" not in text(cli, command, "q", "--limit", 1200)[-1]
    after = re.search(r"--after (\d+)", text(cli, "peek", "q")[-1])[1]
    assert rows(cli, "peek", "q", "--after", after)[0]["SOURCE"] == "s10"


def test_consumers_says_why_in_each_situation(cli, broker):
    cli.run("queue", "create", "q", "--quota", "capped=in_flight:1")
    assert why(cli) == "No consumer is connected, and the group has no messages."
    alice = broker.client("alice")
    alice.publish_sources("q", ["1", "2"], 2)
    assert why(cli) == "No consumer is connected, and 2 sources are ready."
    first = broker.client().subscribe("q", max_in_flight=1)
    first.take_one()
    assert why(cli) == "1 source is ready, but no consumer can take more: 1 consumer is full."
    broker.client().subscribe("q").take(2)
    assert why(cli).startswith("No consumer is idle")
    broker.client().subscribe("q")
    assert why(cli).startswith("1 consumer is idle because no source is ready: 2 sources are leased")
    assert text(cli, "consumers", "q", "--limit", 1)[2:] == ["There are more; --all shows them.", why(cli)]

    cli.run("purge", "q", "--all-clients")
    assert why(cli) == "3 consumers are idle because the group has no messages."
    later = batch([b"m"], "later")
    later.delay.CopyFrom(duration(3600))
    alice.send(pb.PublishRequest(queue="q", batches=[later]))
    broker.client("capped").publish_sources("q", ["1", "2"], 1)
    assert "1 source is delayed" in why(cli) and "1 source is held back by a client's in_flight quota" in why(cli)
    assert re.fullmatch(r"delayed \(59m\d+s left\)", rows(cli, "sources", "q")[0]["STATE"])
    (group,) = cli.json("consumers", "q")
    assert group["source_states"].items() >= {"ready": 0, "delayed": 1, "over_quota": 1}.items()
    assert group["why"] == why(cli) and len(group["consumers"]) == 3


def test_purge_drops_what_it_names_and_no_slip_drops_more(cli, broker):
    for client in "a", "b", "c":
        broker.client(client).publish_sources("q", ["1", "2"], 2)
    for slip in [
        [],
        ["--client", "a"],
        ["a"],
        ["--of-client", ""],
        ["--of-client", "a", "--source", ""],
        ["--of-client", "a", "--all-clients"],
        ["--all-clients", "--source", "1"],
        ["--all-clients", "--group", ""],
        ["--all-clients=false"],
    ]:
        cli.run("purge", "q", *slip, code=2)
    assert cli.run("purge", "q", "--of-client", "a", "--source", "1") == b"purged 2 messages\n"
    assert cli.json("purge", "q", "--of-client", "b") == {"purged_messages": 4}
    assert [(row["CLIENT"], row["BACKLOG"]) for row in rows(cli, "clients", "q")] == [("c", "4"), ("a", "2")]
    assert cli.json("purge", "q", "--all-clients") == {"purged_messages": 6}
    assert text(cli, "peek", "q") == ["No unacked messages."]


@pytest.mark.sample
def test_peek_goes_on_past_large_messages_and_shows_what_consume_gets(cli, broker):
    payloads = [b"x" + "é".encode() * MIB, b"y" * (2 * MIB), b"z" * (2 * MIB), b"\xff\x00"]
    for payload in payloads:
        broker.admin.publish("q", [payload], "s")
    assert rows(cli, "peek", "q")[0]["PAYLOAD"] == "x" + "é" * 29 + "... (2,097,153 bytes)"
    messages = objects(cli, "peek", "q")
    assert base64.b64decode(messages[3]["payload_base64"]) == payloads[3]
    assert messages == objects(cli, "consume", "q", "--count", 4)


def test_a_halted_source_is_shown_resumed_and_skipped_with_its_text_kept_plain(cli, broker):
    cli.run("queue", "create", "q", "--max-attempts", 1, "--on-max-attempts", "halt", "--dead-letter-queue", "dead")
    name = 'a "{}" é'
    broker.client("alice").publish("q", [HOSTILE.encode(), b"next"], name)
    resume = ["resume", "q", "--of-client", "alice", "--source", name]
    assert "halted" in cli.run(*resume, code=5)
    fail_next(cli, "--reason", HOSTILE)
    (row,) = rows(cli, "sources", "q")
    assert (row["SOURCE"], row["STATE"], row["ATTEMPTS"], row["REASON"]) == (name, "halted", "1", ESCAPED)
    assert cli.json("sources", "q")[0]["sources"][0]["reason"] == HOSTILE
    assert "1 source is halted" in why(cli)

    assert cli.json(*resume) == {"resumed": name, "client": "alice"}
    fail_next(cli, "--reason", HOSTILE)
    cli.run(*resume, "--skip")
    wait_until(lambda: peeked(cli, "q") == ["next"])
    (letter,) = rows(cli, "peek", "dead")
    assert (letter["DEAD BECAUSE"], letter["PAYLOAD"]) == (ESCAPED, ESCAPED)
    assert [line.split("\t")[1] for line in text(cli, "pull", "dead")] == [ESCAPED]


@pytest.mark.sample
def test_redrive_sends_back_some_or_all_in_order(cli, broker):
    cli.run("queue", "create", "q", "--max-attempts", 1, "--dead-letter-queue", "dead")
    cli.run("queue", "create", "other")
    broker.admin.publish("q", numbered(4), "s")
    for _ in range(4):
        fail_next(cli)
    broker.wait_for_queue("q", backlog_messages=0)
    assert cli.run("redrive", "dead", "--count", 1, "--to-queue", "other") == b"moved 1 message\n"
    assert cli.json("redrive", "dead", "--of-client", "nobody") == {"moved_messages": 0}
    assert cli.json("redrive", "dead") == {"moved_messages": 3}
    assert (peeked(cli, "other"), peeked(cli, "q"), peeked(cli, "dead")) == (["0"], ["1", "2", "3"], [])
    assert "not a dead letter" in cli.run("redrive", "other", code=5)


@pytest.mark.sample
def test_pulled_messages_are_settled_by_their_handles(cli, broker):
    broker.admin.create_queue("q")
    assert cli.run("pull", "q") == cli.run("pull", "q", "--wait", "10ms", "--json") == b""
    broker.admin.publish("q", numbered(2, "a"), "a")
    pulled = text(cli, "pull", "q", "--count", 5)
    broker.admin.publish("q", numbered(2, "b"), "b")
    pulled += text(cli, "pull", "q", "--count", 2)
    handles = {payload: handle for handle, payload in (line.split("\t") for line in pulled)}
    assert list(handles) == ["a0", "a1", "b0", "b1"]

    assert "--client" in cli.run("ack", "q", handles["a0"], "--client", "stranger", code=5)
    acked = cli.json("ack", "q", handles["a0"], handles["b0"], handles["a1"], handles["a1"])
    assert acked == {"acked_messages": 3, "held_messages": 1}
    assert "1 of 1 ack had no effect" in cli.run("ack", "q", handles["a0"], code=5)
    assert cli.run("nack", "q", handles["b1"], "--retry-after", "1h") == b""
    (source,) = cli.json("sources", "q")[0]["sources"]
    assert (source["state"], source["failures"]) == ("backing_off", 1) and source["resumes_in_seconds"] > 3000


@pytest.mark.parametrize("name", ["sources", "update"])
def test_a_queue_may_have_the_name_of_a_command(cli, name):
    cli.run("queue", "create", name)
    assert cli.json("queue", "update", name, "--weight", "a=2")["name"] == name
    assert text(cli, "peek", name) == ["No unacked messages."]


def test_bad_usage_names_the_cause_and_changes_nothing(cli):
    before = cli.json("queue", "create", "q", "--max-attempts", 2, "--dead-letter-queue", "dead")
    for command, code, cause in [
        ("queue update q", 2, "no setting"),
        ("queue update q --weight a=2 --ordering fifo", 2, "fixed"),
        ("queue update q --weight a=2 --max-attempts 0", 2, "max_attempts"),
        ("queue update dead --max-attempts 1 --dead-letter-queue q", 2, "cycle"),
        ("queue update q --quota a=5", 2, "rate:N"),
        ("queue update q --default-quota rate:1,", 2, "rate:N"),
        ("queue update q --default-quota rate:-1", 2, "whole number"),
        ("queue update q --message-ttl=-1s", 2, "--message-ttl"),
        ("queue update nothing --weight a=2", 4, "nothing"),
        ("queue delete q dead", 2, "dead"),
        ("clients nothing", 4, "nothing"),
        ("sources q --state stuck", 2, "halted"),
        ("sources q --source s", 2, "--of-client"),
        ("peek q --limit 0", 2, "--limit"),
        ("resume q --source s", 2, "--of-client"),
        ("pull q --wait 11m", 2, "wait"),
        ("pull q --group nothing", 4, "nothing"),
        ("ack q", 2, "HANDLE"),
        ("ack q 17", 2, "not a handle"),
    ]:
        assert cause in cli.run(*command.split(), code=code), command
    assert cli.json("queue", "show", "q") == before
