"""The Python and Node.js packages, each built and installed once, go through the same scenarios."""

import collections
import concurrent.futures
import contextlib
import json
import random
import socket
import time

import grpc
import pytest

from drivers import wire_cases
from drivers.install import CLIENT
from drivers.relay import Relay
from drivers.remote import HERE, Remote, fails, run
from harness import KIB, MIB, SEED, wait_until
from harness.client import batch, by_source, duration, numbered, payloads_of
from harness.security import Authority, new_token, tls_flags
from harness.stubs import pb
from harness.work_queue import WorkQueue

pytestmark = pytest.mark.sampled


@pytest.fixture
def cleanup():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def start_app(package, cleanup):
    def start():
        started = Remote(package)
        cleanup.callback(started.kill)
        return started

    return start


@pytest.fixture
def app(start_app):
    return start_app()


@pytest.fixture
def relay_to(cleanup):
    return lambda broker: cleanup.enter_context(contextlib.closing(Relay(broker)))


def numbers_in(messages):
    return [int(message.payload) for message in messages]


def window_of(broker):
    request = pb.ListConsumersRequest(scope=pb.Scope(queue="q"))
    listing = broker.admin.call(broker.admin.admin_stub.ListConsumers, request)
    return max((consumer.max_in_flight for consumer in listing.consumers), default=0)


def set_ack_timeout(broker, seconds):
    config = pb.QueueConfig(name="q", ack_timeout=duration(seconds))
    change = pb.UpdateQueueRequest(config=config, update_mask={"paths": ["ack_timeout"]})
    broker.admin.call(broker.admin.admin_stub.UpdateQueue, change)


def warm_up(broker, app, **options):
    """Runs a consumer whose window has grown, so that it buffers what is published next."""
    broker.admin.publish("q", numbered(2001), "warm-up")
    app.consume(broker.address, **options).take()
    app.rush(2000)
    app.answer("rushed")
    broker.wait_for_queue("q", backlog_messages=0)
    assert window_of(broker) > 20


def test_payloads_headers_and_origin_arrive_intact_and_in_order(broker, app):
    payloads = [b"", bytes(range(256)), random.Random(SEED).randbytes(2 * MIB), "naïve 🚚".encode()]
    headers, before = {"trace": "日本", "": "", "__proto__": "x"}, time.time()
    broker.admin.create_queue("q", groups=["billing", "audit"])
    app.producer({"server": broker.address, "client": "shop"}, source="größe")
    app.publish(*payloads[:3])
    app.publish("naïve 🚚", headers=headers)
    assert app.flush() == 4
    app.consume(broker.address, group="billing")
    seen = []
    for verdict in (app.ack, app.ack, app.ack, app.stop):
        seen.append(app.take())
        verdict()
    assert payloads_of(seen) == payloads
    assert [message.headers for message in seen] == [{}, {}, {}, headers]
    assert {(m.client, m.source, m.attempt, m.redelivered) for m in seen} == {("shop", "größe", 1, False)}
    assert all(before - 1 < message.publish_time < time.time() + 1 for message in seen)
    stock = broker.admin.subscribe("q", group="audit").drain(4)
    assert [(m.id, m.payload, dict(m.headers)) for m in stock] == [(m.id, m.payload, m.headers) for m in seen]
    broker.wait_for_queue("q", backlog_messages=0)
    app.finish()


def test_messages_are_batched_and_a_lone_one_needs_no_flush(broker, app):
    app.producer(broker.address)
    app.publish(b"later", source="delayed", delay=3600)
    broker.wait_for_metric("fairlane_published_messages_total", 1)
    app.numbered(20_000, size=100)
    app.close_producer()
    consumer = broker.admin.subscribe("q", max_in_flight=30_000)
    messages = consumer.take(20_000)
    assert numbers_in(messages) == list(range(20_000))
    assert broker.admin.get_queue("q").in_flight_messages == 20_000, "the delayed one waits"
    # The messages of one request have one time.
    assert len({message.publish_time.ToNanoseconds() for message in messages}) < 2000
    with fails("CANCELLED", "closed"):
        app.publish(b"too late")


def test_a_full_queue_holds_the_publisher_back_and_frames_shrink_to_fit_it(broker, app):
    broker.admin.create_queue("q", max_bytes=16 * KIB, storage=pb.STORAGE_MEMORY)
    app.producer(broker.address, max_buffer_bytes=128 * KIB)
    app.numbered(500, size=100)
    wait_until(lambda: broker.metrics().total("fairlane_published_messages_total") > 0)
    with fails("DEADLINE_EXCEEDED", "still unconfirmed"):
        app.flush(timeout=0.05)
    app.start_numbered(4500, start=500, size=100)
    consumer = broker.admin.subscribe("q")
    messages = consumer.drain(2000)
    assert app.is_busy, "what is left does not fit the buffer and the queue"
    assert numbers_in(messages + consumer.drain(3000)) == list(range(5000))
    app.answer()
    assert app.flush() == 5000


def test_kill_9_under_load_loses_nothing_and_stores_nothing_twice(broker, start_app, relay_to):
    broker.admin.create_queue("q", groups=["default", "audit"], storage=pb.STORAGE_DURABLE)
    relay, producer, consumer, total = relay_to(broker), start_app(), start_app(), 15_000
    producer.producer(relay.address, max_buffer_bytes=64 * KIB)
    producer.publish(b"start", source="start")
    consumer.consume(relay.address).take()
    consumer.rush(total)
    producer.numbered(5000, sources=3)
    assert producer.flush() == 5001
    # From here on what is stored is not confirmed, so it has to be sent again.
    relay.mute()
    producer.start_numbered(total - 5000, start=5000, sources=3)
    wait_until(lambda: broker.admin.get_queue("q").backlog_messages > 5001)
    relay.crash_broker()
    producer.answer()
    assert producer.flush() == total + 1
    assert broker.metrics().total("fairlane_duplicate_messages_total") > 0
    assert "trying again" in producer.outages[0]

    expected = {f"s{s}": [b"%d" % number for number in range(s, total, 3)] for s in range(3)}
    stored = broker.admin.subscribe("q", group="audit", max_in_flight=5000).drain(total + 1)
    assert by_source(stored) == {"start": [b"start"], **expected}
    first_seen = collections.defaultdict(dict)
    for source, text, _ in consumer.answer("rushed"):
        first_seen[source][text.encode()] = None
    assert {source: list(first_seen[source]) for source in expected} == expected
    broker.wait_for_queue("q", backlog_messages=0)


def test_both_sides_go_on_when_a_memory_queue_restarts(start_broker, start_app, relay_to):
    broker = start_broker("--storage", "memory")
    relay, producer, consumer = relay_to(broker), start_app(), start_app()
    producer.producer(relay.address, source="s")
    producer.publish(b"before")
    assert producer.flush() == 1
    assert consumer.consume(relay.address).take().payload == b"before"
    consumer.ack()
    relay.crash_broker()
    producer.publish(b"after")
    assert producer.flush() == 2
    assert broker.metrics().total("fairlane_refusals_total", reason="sequence_gap") == 1
    assert consumer.take().payload == b"after"
    consumer.stop()
    assert broker.admin.get_queue("q").backlog_messages == 0


def test_a_stored_frame_that_the_restarted_broker_refuses_is_not_stored_twice(broker, app, relay_to):
    relay = relay_to(broker)
    app.producer(relay.address)
    app.numbered(1)
    app.flush()
    relay.mute()
    app.numbered(1, start=1, size=16 * KIB)
    broker.wait_for_queue("q", backlog_messages=2)
    app.numbered(200, start=2, size=100)
    broker.flags = ["--max-request-bytes", "8KiB", "--max-message-bytes", "4KiB"]
    relay.crash_broker()
    assert app.flush() == 202
    assert numbers_in(broker.take_all("q")) == list(range(202))


def test_a_refused_message_is_named_and_nothing_behind_it_is_stored(start_broker, app):
    broker = start_broker("--max-message-bytes", "1KiB")
    app.producer(broker.address)
    with fails("INVALID_ARGUMENT", "message 7778 was refused", "max_message_bytes", "the 7777 before it"):
        app.publish(*[str(n).ljust(2 * KIB if n == 7777 else 100) for n in range(15_000)])
        app.flush()
    with fails("INVALID_ARGUMENT", "message 7778"):
        app.publish(b"small")
    assert numbers_in(broker.take_all("q")) == list(range(7777))
    app.finish()


def test_a_unix_socket_is_reached_by_any_path(short_folder, start_broker, app):
    path = f"{short_folder}/a b%41?c#d:é"
    start_broker("--unix-socket", path)
    for mistake, word in [({"server": "unix:"}, "107 bytes"), ({"tls": {}}, "no TLS")]:
        with fails("INVALID_ARGUMENT", word):
            app.producer({"server": f"unix:{path}", **mistake})
    app.producer(f"unix:{path}")
    app.publish(b"m")
    assert app.flush() == 1
    assert app.consume(f"unix://{path}").take().client == "unix"


def test_bad_input_is_refused_at_once_and_leaves_the_producer_sound(broker, app):
    for connection, word in [({"server": "no port"}, "HOST:PORT"), ({"client": "é\n"}, "printable")]:
        with fails("INVALID_ARGUMENT", word):
            app.producer({"server": broker.address, **connection})
    app.producer(broker.address)
    with fails("INVALID_ARGUMENT", "delay"):
        app.publish(b"m", delay=-1)
    for payload, options, word in [(5, {}, "payload"), ("m", {"source": 5}, "source")]:
        with fails("TypeError", word):
            app.publish(payload, **options)
    with fails("TypeError", "header", "size"):
        app.publish(b"m", headers={"size": 5})
    app.publish(b"sound")
    assert app.flush() == 1
    assert payloads_of(broker.take_all("q")) == [b"sound"]


@pytest.mark.parametrize("ordering", [pb.ORDERING_PER_SOURCE, pb.ORDERING_FIFO], ids=["per_source", "fifo"])
def test_a_nack_holds_back_its_source_only_where_there_are_leases(broker, app, ordering):
    broker.admin.create_queue("q", ordering=ordering)
    warm_up(broker, app)
    batches = [batch([b"a0", b"a1", b"a2"], "a"), batch([b"b0"], "b")]
    broker.admin.send(pb.PublishRequest(queue="q", batches=batches))
    assert app.take().payload == b"a0"
    app.nack(retry_after=3600)
    for payload in [b"a1", b"a2"] if ordering == pb.ORDERING_FIFO else []:
        assert app.take().payload == payload
        app.ack()
    assert app.take().payload == b"b0"
    app.stop()
    assert broker.admin.get_queue("q").backlog_messages == (1 if ordering == pb.ORDERING_FIFO else 3)


def test_a_failed_message_comes_again_first_and_dies_with_what_the_handler_threw(broker, app):
    broker.admin.create_queue("q", max_attempts=2, dead_letter_queue="dead")
    warm_up(broker, app)
    broker.admin.publish("q", numbered(4), "s")
    seen = []
    for verdict in (app.ack, lambda: app.nack(retry_after=0), lambda: app.throw("no é"), app.ack, app.stop):
        message = app.take()
        seen.append((int(message.payload), message.attempt))
        verdict()
    assert seen == [(0, 1), (1, 1), (1, 2), (2, 1), (3, 1)]
    (dead,) = broker.take_all("dead")
    assert dead.payload == b"1" and any(value.endswith("Error: no é") for value in dead.headers.values())


def test_after_a_timeout_the_source_starts_again_at_the_job_that_timed_out(broker, app):
    broker.admin.create_queue("q", ack_timeout=3600)
    warm_up(broker, app, max_extension=0)
    broker.admin.publish("q", numbered(3), "s")
    assert app.take().payload == b"0"
    broker.wait_for_queue("q", in_flight_messages=1)
    set_ack_timeout(broker, 0.05)
    broker.wait_for_queue("q", in_flight_messages=0)
    set_ack_timeout(broker, 3600)
    seen = []
    for _ in range(3):
        app.ack()
        seen.append(app.take())
    assert [(int(m.payload), m.attempt) for m in seen] == [(0, 2), (1, 1), (2, 1)]


def test_a_long_job_is_extended_and_the_acks_ahead_of_it_do_not_wait(broker, app):
    broker.admin.create_queue("q", ack_timeout=3600)
    warm_up(broker, app)
    broker.admin.publish("q", [b"quick", b"long", b"waiting"], "s")
    app.take()
    app.ack()
    assert app.take().payload == b"long"
    broker.wait_for_queue("q", backlog_messages=2)
    set_ack_timeout(broker, 0.9)
    # Taken later and never extended, this one shows by its timeout that the job has outlasted one.
    broker.admin.create_queue("clock", ack_timeout=1.1)
    broker.admin.publish("clock", [b"m"])
    clock = broker.admin.subscribe("clock")
    clock.wait_for_revocation(clock.take_one())
    app.ack()
    waiting = app.take()
    assert (waiting.payload, waiting.attempt) == (b"waiting", 1)
    assert broker.metrics().total("fairlane_redelivered_messages_total", queue="q") == 0


def test_a_handler_that_turns_slow_gives_back_its_buffer_and_keeps_a_small_window(broker, app):
    warm_up(broker, app)
    broker.admin.publish("q", numbered(500), "s")
    seen = []
    for _ in range(8):
        seen.append(app.take())
        time.sleep(0.03)  # The handler's work.
        app.ack()
    seen.append(app.take())
    assert [(int(message.payload), message.attempt) for message in seen] == [(n, 1) for n in range(9)]
    assert window_of(broker) <= 3 and broker.admin.get_queue("q").in_flight_messages <= 3


def test_a_stop_by_signal_returns_once_the_acks_are_safe(broker, app):
    broker.admin.publish("q", numbered(1), "s")
    app.consume(broker.address).take()
    app.ack()
    app.process.terminate()
    app.answer()
    broker.restart(crash=True)
    assert broker.admin.get_queue("q").backlog_messages == 0
    app.finish()


def test_a_stop_tells_when_its_acks_may_be_lost(broker, app):
    broker.admin.publish("q", numbered(1), "s")
    app.consume(broker.address).take()
    broker.kill()
    with fails("UNAVAILABLE", "did not confirm the last acks"):
        app.stop()


def test_work_that_a_handler_returns_unfinished_is_waited_for_or_refused(package, broker):
    refused, nacked = {"python": (6, 3), "node": (3, 2)}[package.language]
    queue = WorkQueue(broker).create(max_attempts=1, dead_letter_queue="dead")
    queue.publish(numbered(nacked + 3))
    result = run(package, HERE / "unfinished", broker.address)
    outcomes = [line.partition(":")[0] for line in result.stdout.splitlines()]
    assert (outcomes, result.stderr) == (["refused"] * refused + ["nacked"] * nacked + ["done"] * 2, "")
    queue.wait_for(backlog_messages=1)
    reasons = [dead.headers["fairlane-dead-reason"] for dead in broker.take_all("dead")]
    assert len(reasons) == nacked and all(reason.endswith("failed later") for reason in reasons)


@pytest.mark.parametrize("cause", ["purge", "timeout", "expiry"])
def test_an_ack_for_a_revoked_message_is_reported(broker, app, cause):
    queue = WorkQueue(broker).create(max_attempts=1, dead_letter_queue="dead")
    queue.publish([b"nacked", b"acked", b"slow"])
    app.consume(broker.address, max_extension=0).take()
    app.nack()
    app.take()
    app.ack()
    slow = app.take()
    queue.wait_for(backlog_messages=1)
    {
        "purge": queue.purge,
        "timeout": lambda: set_ack_timeout(broker, 0.05),
        "expiry": lambda: queue.update(message_ttl=0.05),
    }[cause]()
    queue.wait_for(backlog_messages=0)
    app.stop()
    assert f"the ack came too late for message {slow.id}:" in app.warning()
    app.finish()


@pytest.mark.parametrize("crash", [True, False])
def test_a_job_that_outlasts_its_connection_is_reported(start_broker, app, relay_to, crash):
    broker = start_broker("--shutdown-grace", "10ms")
    broker.admin.publish("q", [b"slow"], "s")
    relay = relay_to(broker)
    slow = app.consume(relay.address).take()
    relay.restart_broker(crash)
    app.ack()
    assert f"message {slow.id}" in app.warning()
    assert app.take().id == slow.id


def test_a_restart_that_waits_for_the_acks_is_not_reported(start_broker, app, relay_to):
    broker = start_broker("--shutdown-grace", "5m")
    broker.admin.publish("q", [b"before"], "s")
    relay = relay_to(broker)
    app.consume(relay.address).take()
    app.ack()
    relay.restart_broker(crash=False)
    broker.admin.publish("q", [b"after"], "s")
    assert app.take().payload == b"after"
    app.stop()
    app.finish()


def test_slow_refusals_are_one_outage_that_ends_at_give_up_after(app, cleanup):
    class Refusing(grpc.GenericRpcHandler):
        def service(self, details):
            return grpc.stream_stream_rpc_method_handler(refuse) if "Publish" in details.method else None

    def refuse(requests, context):
        time.sleep(1.1)  # What it takes to find that the owner is gone.
        context.set_trailing_metadata([("fairlane-reason", "owner_unavailable")])
        context.abort(grpc.StatusCode.UNAVAILABLE, "the owner is down")

    server = grpc.server(concurrent.futures.ThreadPoolExecutor(2), [Refusing()])
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    cleanup.callback(server.stop, None)
    app.producer({"server": f"127.0.0.1:{port}", "give_up_after": 0.5})
    app.publish(b"m")
    with fails("UNAVAILABLE", "the owner is down", "gave up after 0.5 s"):
        app.flush(timeout=20)
    assert len(app.outages) == 1


def test_a_producer_counts_what_a_quota_has_let_in_and_resends_only_the_rest(broker, app, relay_to):
    broker.admin.create_queue("q", default_quota={"backlog_bytes": 16 * KIB})
    relay = relay_to(broker)
    app.producer(relay.address)
    app.numbered(2000, size=100)
    taken = WorkQueue(broker).take(500)

    def unconfirmed():
        with fails("DEADLINE_EXCEEDED") as lines:
            app.flush(timeout=0)
        return int(lines[0].split()[0])

    wait_until(lambda: unconfirmed() <= 1500)
    relay.restart_broker(crash=True)
    assert numbers_in(taken + WorkQueue(broker).take(1500)) == list(range(2000))
    assert app.flush() == 2000


def test_a_broker_at_its_limit_is_tried_until_it_has_room(start_broker, app):
    broker = start_broker("--max-streams-per-client", 1)
    holder = broker.client("shop").subscribe("other")
    app.producer({"server": broker.address, "client": "shop", "give_up_after": 0.05})
    with fails("RESOURCE_EXHAUSTED", "max_streams_per_client", "gave up after 0.05 s"):
        app.publish(b"lost")
        app.flush()
    app.outages.clear()
    app.producer({"server": broker.address, "client": "shop"})
    app.publish(b"kept")
    assert "max_streams_per_client" in wait_until(lambda: app.outages)[0]
    holder.finish()
    assert app.flush() == 1


def expect_both_to_fail(app, connection, code, *words, queue="q"):
    with fails(code, *words) as of_producer:
        app.producer(connection, queue)
        app.publish(b"m")
        app.flush()
    with fails(code, *words) as of_consumer:
        app.consume(connection, queue).answer()
    return of_producer[0] + of_consumer[0]


def test_a_broker_that_is_down_or_lacks_the_queue_is_told_with_what_to_do(start_broker, app):
    broker = start_broker("--no-auto-create")
    expect_both_to_fail(app, broker.address, "NOT_FOUND", "orders", "fairlane queue create", queue="orders")
    with socket.socket() as unserved:
        unserved.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unserved.getsockname()[1]}"
        connection = {"server": address, "give_up_after": 0.05}
        lines = expect_both_to_fail(app, connection, "UNAVAILABLE", f"at {address}", "start fairlaned there")
    assert lines.lower().count("refused") == 2
    app.finish()


def test_tokens_name_the_client_and_are_never_shown_or_sent_in_the_clear(start_guarded, access, app):
    token, stranger = access.grant("shop", publish=["q"], consume=["q"]), new_token()
    broker = start_guarded()
    here = {"server": broker.address}
    # This reaches the same broker, by an address that is not loopback's.
    remote = {"server": broker.address.replace("127.0.0.1", "0.0.0.0"), "token": token}
    shown = expect_both_to_fail(app, remote, "INVALID_ARGUMENT", "unencrypted", "insecure")
    shown += expect_both_to_fail(app, here, "UNAUTHENTICATED", "give the connection a token")
    shown += expect_both_to_fail(app, {**here, "token": stranger}, "UNAUTHENTICATED", "access file")
    shown += expect_both_to_fail(app, {**here, "token": token}, "PERMISSION_DENIED", "rights", queue="other")
    shown += expect_both_to_fail(app, {**here, "token": f"{token} é"}, "INVALID_ARGUMENT", "malformed")
    shown += expect_both_to_fail(app, {"server": token}, "INVALID_ARGUMENT", "HOST:PORT")
    shown += app.producer({**remote, "insecure": True})
    assert token[3:] not in shown and stranger[3:] not in shown
    app.publish(b"m")
    app.consume({**here, "token": f"token: {token}\nhash: sha256:00\n"})
    assert app.take().client == "shop"


def test_mutual_tls_names_the_client_and_each_mistake_is_explained(
    start_broker, access, authority, server_certificate, app, tmp_path
):
    def with_tls(certificate=None, server=None, **fields):
        shown = {"certificate_file": certificate.path, "key_file": certificate.key} if certificate else {}
        return {"server": server or broker.address, "tls": {"ca_file": authority.path, **shown, **fields}}

    access.grant("shop", publish=["q"], consume=["q"])
    broker = start_broker(*access.flags, *tls_flags(server_certificate), "--tls-client-ca", authority.path)
    shop, other = authority.issue("shop"), Authority(tmp_path, "another authority")
    for connection, code, words in [
        (broker.address, "UNAUTHENTICATED", "speaks TLS"),
        (with_tls(shop, server=start_broker().address), "UNAUTHENTICATED", "does not speak TLS"),
        (with_tls(), "UNAUTHENTICATED", "wants a client certificate"),
        (with_tls(other.issue("shop")), "UNAUTHENTICATED", "refuses the certificate"),
        (with_tls(shop, ca_file=other.path), "UNAUTHENTICATED", "cannot be verified"),
        (with_tls(shop, server_name="wrong.example"), "UNAUTHENTICATED", "not for wrong.example"),
        (with_tls(shop, ca_file=tmp_path / "absent"), "INVALID_ARGUMENT", "cannot be read"),
        (with_tls(shop, ca_file=shop.key), "INVALID_ARGUMENT", "no sound PEM certificate"),
        (with_tls(shop, key_file=server_certificate.key), "INVALID_ARGUMENT", "and its key"),
        (with_tls(shop, key_file=shop.key.read_text()), "INVALID_ARGUMENT", "give its path"),
    ]:
        assert "PRIVATE KEY" not in expect_both_to_fail(app, connection, code, words)
    app.producer(with_tls(shop))
    app.publish(b"m")
    assert app.consume(with_tls(shop, server_name="localhost")).take().client == "shop"
    app.stop()
    app.finish()


def test_the_examples_run_and_the_types_are_installed(package, broker):
    examples = CLIENT / "examples" / package.language
    published, consumed = (run(package, examples / name, broker.address) for name in ("publish", "consume"))
    assert [(result.returncode, result.stderr) for result in (published, consumed)] == [(0, "")] * 2
    assert consumed.stdout.splitlines() == [f"sensor-1: reading {number}" for number in range(1, 11)]
    assert broker.admin.get_queue("readings").backlog_messages == 0
    assert (package.installed / {"python": "py.typed", "node": "dist/index.d.ts"}[package.language]).exists()


def test_the_wire_format_agrees_with_the_protobuf_library(package):
    seeded = random.Random(SEED)
    kinds = wire_cases.publish, wire_cases.consume, wire_cases.decode
    cases, checks = zip(*(kind(seeded) for kind in kinds for _ in range(150)))
    result = run(package, HERE / "codec", text=json.dumps(cases))
    assert result.stderr == ""
    for check, answer in zip(checks, json.loads(result.stdout), strict=True):
        check(answer)


@pytest.mark.parametrize("package", ["python"], indirect=True)
def test_python_loses_nothing_to_a_fork_an_async_handler_an_interrupt_or_an_exit(package, broker):
    result = run(package, HERE / "python_only", broker.address)
    assert result.stderr == ""
    expected = ["before a fork", "must not be async", "KeyboardInterrupt", "too late"]
    assert all(words in line for words, line in zip(expected, result.stdout.splitlines(), strict=True))
    assert [(m.payload, m.attempt) for m in broker.take_all("q")] == [(b"second", 1), (b"not flushed", 1)]
