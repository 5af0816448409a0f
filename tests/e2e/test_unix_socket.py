"""gRPC on a Unix socket, beside TCP."""

import os
import socket

import pytest

from harness import KIB, MIB, wait_until
from harness.broker import refused_start
from harness.client import Client, numbered, payloads_of, request
from harness.limits import hits
from harness.security import tls_flags
from harness.wire import Wire, framed
from test_cli import cli_for  # noqa: F401

pytestmark = pytest.mark.sampled


@pytest.fixture
def path(short_folder):
    return f"{short_folder}/socket"


@pytest.mark.sample
def test_each_connection_is_a_source_of_the_client_unix_and_tcp_sees_the_same_queue(start_broker, path):
    broker = start_broker("--unix-socket", path)
    for payloads in (numbered(3, "a"), numbered(3, "b")):
        client = Client(f"unix:{path}")
        client.publish("q", payloads)
        client.close()
        # So the next one gets the same descriptor.
        broker.wait_for_metric("fairlane_connections", 0)
    messages = broker.client().subscribe("q").drain(6)
    assert {(m.client, m.source, m.payload[:1]) for m in messages} == {
        ("unix", "conn:unix:1", b"a"),
        ("unix", "conn:unix:2", b"b"),
    }


def test_the_command_line_takes_any_path_as_text(start_broker, cli_for, short_folder):  # noqa: F811
    path = f"{short_folder}/a b%41?c#d:é"
    cli = cli_for(start_broker("--unix-socket", path))
    cli.run("--server", f"unix:{path}", "publish", "q", input=b"one\n")
    assert cli.run("--server", f"unix://{path}", "consume", "q", "--count", 1) == b"one\n"
    assert "1 to 107 bytes" in cli.run("--server", "unix:", "queue", "list", code=2)
    assert "1 to 107 bytes" in cli.run("--server", "unix:/" + "x" * 107, "queue", "list", code=2)
    assert "no TLS" in cli.run("--server", f"unix:{path}", "--tls", "queue", "list", code=2)


def test_it_needs_a_token_as_tcp_does(start_guarded, access, cli_for, path):  # noqa: F811
    broker = start_guarded("--unix-socket", path)
    assert "token" in cli_for(broker).run("--server", f"unix:{path}", "queue", "list", code=6)
    cli_for(broker, FAIRLANE_TOKEN=access.tokens["admin"]).run("--server", f"unix:{path}", "queue", "list")


def test_it_cannot_be_a_way_around_client_certificates(access, authority, server_certificate, path):
    flags = [*access.flags, *tls_flags(server_certificate), "--tls-client-ca", authority.path, "--unix-socket", path]
    assert "tls_require_client_certificate" in refused_start(*flags)


def test_a_crash_leaves_no_obstacle_and_a_stop_leaves_no_file(start_broker, path):
    broker = start_broker("--unix-socket", path)
    broker.admin.publish("q", [b"kept"])
    broker.restart(crash=True)
    client = Client(f"unix:{path}")
    assert payloads_of(client.subscribe("q").drain(1)) == [b"kept"]
    client.close()
    broker.stop()
    assert not os.path.exists(path)


def test_what_is_in_the_way_is_named_and_left_alone(short_folder, path, tmp_path):
    def refusal(where):
        return refused_start("--unix-socket", where, "--data-dir", tmp_path, "--log-level", "error")

    with socket.socket(socket.AF_UNIX) as other:
        other.bind(path)
        other.listen()
        assert "another program listens" in refusal(path)
        assert os.path.exists(path)
    (tmp_path / "notes").write_text("mine")
    os.symlink(tmp_path / "notes", f"{short_folder}/link")
    assert "left as it is" in refusal(f"{short_folder}/link")
    assert (tmp_path / "notes").read_text() == "mine"
    assert "No such file" in refusal(f"{short_folder}/missing/socket")
    assert "107 bytes" in refusal("x" * 108)
    assert "without unix:" in refusal(f"unix:{path}")


def test_memory_in_transit_is_limited_there_too(start_broker, path):
    small = ("--max-request-bytes", MIB, "--max-message-bytes", MIB, "--max-transit-memory", 4 * MIB)
    broker = start_broker("--unix-socket", path, "--storage", "memory", *small)
    client = Client(f"unix:{path}")
    publisher, consumer = client.publisher(), client.subscribe("q", max_in_flight=1)
    for _ in range(40):
        publisher.send(request("q", [bytes(256 * KIB)]))
        consumer.drain(1)
    publisher.finish()
    client.close()
    assert hits(broker, "max_transit_memory") == 0

    with Wire(f"unix:{path}") as wire, pytest.raises(ConnectionError):
        stream = wire.open("/fairlane.v1.Broker/PublishStream", [("fairlane-client", "greedy")])
        wire.send(stream, framed(bytes(64 * MIB), length=1024 * MIB))
        while True:
            wire.read()
    wait_until(lambda: hits(broker, "max_transit_memory") > 0, "the limit is counted")
