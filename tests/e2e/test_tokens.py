"""Tokens: who a caller is, and that a token shows up nowhere."""

import re

import pytest

from harness import outcome
from harness.broker import run_fairlaned
from harness.client import request
from harness.metrics import http_get
from harness.security import hash_of, new_token, reload, unauthenticated
from harness.wire import Wire, connect
from harness.work_queue import WorkQueue

pytestmark = pytest.mark.sampled

PUBLISH = "/fairlane.v1.Broker/Publish"


def generate(folder):
    result = run_fairlaned("token", cwd=folder)
    assert result.returncode == 0
    return re.fullmatch(r"token: (fl_[0-9a-f]{64})\nhash: (sha256:[0-9a-f]{64})\n", result.stdout).groups()


def sending(broker, *values):
    client = broker.client()
    client.metadata = [("authorization", value) for value in values]
    return client


def assert_hidden(token, text):
    """Not even a part: a message that cuts a long value short would still give much of it away."""
    secret = token.removeprefix("fl_")
    assert not [line for line in text.splitlines() if secret[:12] in line or secret[-12:] in line]


def test_the_token_command_prints_a_new_token_and_the_hash_that_admits_it(start_guarded, access, tmp_path):
    (folder := tmp_path / "empty").mkdir()
    (token, hashed), (other, _) = generate(folder), generate(folder)
    assert hashed == hash_of(token) and other != token
    assert not list(folder.iterdir())
    access.grant("shop", tokens=[hashed], publish=["q"])
    broker = start_guarded()
    broker.client(token=token).publish("q", [b"m"])
    with unauthenticated():
        broker.client(token=other).publish("q", [b"m"])


def test_the_token_names_the_client_whatever_fairlane_client_says(start_guarded, access):
    token = access.grant("shop", publish=["q"], consume=["q"])
    broker = start_guarded()
    claims = [None, "admin", "(other)", "c" * 129]
    for claim in claims:
        broker.client(claim, token=token).publish("q", [b"m"], "s")
    messages = broker.client("admin", token=token).subscribe("q").take(len(claims))
    assert {message.client for message in messages} == {"shop"}
    assert [consumer.client for consumer in WorkQueue(broker).consumers()] == ["shop"]
    assert broker.metrics().by("client", "fairlane_published_messages_total") == {"shop": len(claims)}
    assert outcome(lambda: broker.client("admin", token=token).delete_queue("q")) == "PERMISSION_DENIED"
    with unauthenticated():
        broker.client("shop").publish("q", [b"m"])


def test_each_call_on_a_connection_is_judged_by_its_own_token(start_guarded, access):
    tokens = {name: access.grant(name, publish=["q"]) for name in ("alice", "bob")}
    broker = start_guarded()
    client = broker.client()
    for name, token in tokens.items():
        client.metadata = [("authorization", f"Bearer {token}")]
        client.publish("q", [name.encode()])
    client.metadata = []
    with unauthenticated():
        client.publish("q", [b"m"])
    assert {m.client: m.payload for m in broker.take_all("q")} == {"alice": b"alice", "bob": b"bob"}


def test_all_tokens_of_a_client_are_one_identity(start_guarded, access):
    tokens = [new_token(), "a token of the operator's own making"]
    access.grant("shop", tokens=list(map(hash_of, tokens)), publish=["q"])
    broker = start_guarded()
    once = request("q", [b"m"], producer_id="p", sequence=1)
    assert [broker.client(token=token).send(once).duplicate_messages for token in tokens] == [0, 1]


@pytest.mark.sample
def test_nothing_but_the_whole_token_gets_in(start_guarded, access):
    token = access.grant("shop", publish=["q"])
    broker = start_guarded()
    near = [token[:-1], token + "0", token.upper(), hash_of(token), hash_of(token)[7:], f"{token} {token}"]
    for value in ["", "Bearer", "Bearer ", token, f"Basic {token}", *(f"Bearer {each}" for each in near)]:
        with unauthenticated():
            sending(broker, value).publish("q", [b"m"])
    assert not broker.admin.list_queues().queues
    # HTTP's authentication schemes ignore case.
    sending(broker, f"bearer {token}").publish("q", [b"m"])


def test_an_access_file_without_clients_admits_nobody(start_broker, tmp_path):
    (path := tmp_path / "empty.toml").write_text("[clients]")
    broker = start_broker("--access-file", path)
    for token in (None, new_token()):
        with unauthenticated():
            broker.client("admin", token=token).list_queues()


@pytest.mark.parametrize("log_format", ["text", pytest.param("json", marks=pytest.mark.sample)])
def test_no_token_reaches_the_debug_log_a_refusal_or_the_metrics(start_guarded, access, log_format):
    known, unknown = access.grant("shop", publish=["q"]), new_token()
    broker = start_guarded("--log-level", "debug", "--log-format", log_format, "--http-auth")
    said = []
    for token in (known, unknown):
        values = [f"Bearer {token}", token, f"Basic {token}", f"Bearer {token}\x7f\xff", f"Bearer\t{token}"]
        header_sets = [[("authorization", value)] for value in values]
        header_sets += [[("authorization", f"Bearer {token}")] * 2, [("Authorization", f"Bearer {token}")]]
        header_sets += [[("authorization", f"Bearer {token}" + "x" * size)] for size in (20_000, 100_000)]
        header_sets += [[("authorization", f"Bearer {token}"), ("grpc-timeout", "soon")]]
        for headers in header_sets:
            for queue_name in ("q", "forbidden"):
                with Wire(broker.address) as wire:
                    try:
                        said.append(
                            wire.call(PUBLISH, request(queue_name, [b"m"]).SerializeToString(), headers)
                        )
                    except ConnectionError as error:
                        said.append(error)
        for url in ("metrics", f"metrics?access_token={token}"):
            with pytest.raises(OSError, match="40[134]"):
                http_get(f"http://{broker.http_address}/{url}", token)
        with connect(broker.http_address) as connection:
            connection.sendall(f"GET /metrics HTTP/1.1\r\nAuthorization Bearer {token}\r\n\r\n".encode())
            said.append(connection.recv(4096))
    said.append(broker.metrics_text())
    broker.stop()

    assert "unauthenticated" in broker.log() and "permission_denied" in broker.log()
    for token in (known, unknown):
        assert_hidden(token, "\n".join([broker.log(), *map(str, said)]))


def test_a_token_pasted_anywhere_into_the_access_file_is_not_repeated(start_guarded, access):
    broker, token = start_guarded("--log-level", "debug"), new_token()
    mistakes = [
        f'[clients.shop]\ntokens = ["{token}"]',
        f'[clients.shop]\ntokens = ["sha256:{token}"]',
        f'[clients.shop]\ntokens = "{token}"',
        f"[clients.shop]\ntokens = [{token}]",
        f'[clients.shop]\ntokens = ["{token}',
        f'[clients.shop]\ntoken = "{token}"',
        f'[clients.shop]\nmetrics = "{token}"',
        f'[clients.shop]\npublish = ["Bearer {token}"]',
        f"[clients.shop]\n{token} = true",
        f"[clients.shop]\n{token} = 1\n{token} = 2",
        f'[clients]\nshop = "{token}"',
        f"token: {token}",
        token,
    ]
    for mistake in mistakes:
        access.path.write_text(mistake + "\n")
        result = run_fairlaned("--check-config", *access.flags)
        assert result.returncode == 2 and access.path.name in result.stderr, mistake
        assert_hidden(token, result.stdout + result.stderr)
        assert reload(broker) == "failed"
    assert "reload_failed" in broker.log()
    assert_hidden(token, broker.log())


def test_no_token_reaches_the_log_through_grpcs_trace_of_headers(start_guarded, access):
    tracing = {"GRPC_TRACE": "chttp2_hpack_parser", "GRPC_VERBOSITY": "DEBUG"}
    broker = start_guarded("--log-level", "debug", env=tracing)
    broker.admin.publish("q", [b"m"])
    broker.stop()
    assert "a line about an authorization header is left out" in broker.log()
    assert access.tokens["admin"] not in broker.log()
