"""What a restart keeps, after SIGTERM and after kill -9."""

import pytest

from harness import KIB, MIB, PATIENCE, refused, wait_until
from harness.client import batch, by_source, numbered, payloads_of, request
from harness.files import assert_sound, records, segments
from harness.stubs import pb

pytestmark = pytest.mark.sampled


def identity(message):
    """All that a delivery says of a message and that no restart may change."""
    origin = message.client, message.source, message.publish_time.ToNanoseconds()
    return message.id, message.payload, dict(message.headers), origin


def definitions(broker):
    return {queue.config.name: queue.config for queue in broker.admin.list_queues().queues}


@pytest.mark.sample
def test_messages_keep_their_bytes_headers_origins_ids_times_and_order(start_broker, ordering):
    broker = start_broker("--segment-bytes", 8 * KIB)
    broker.admin.create_queue("q", ordering=ordering)
    unusual = [
        pb.Message(payload=bytes(range(256)), headers={"kind": 'é\n"', "": ""}),
        pb.Message(),
        pb.Message(payload=b"FAIRLANE" * 40 * KIB),
    ]
    broker.client("c" * 128).send(
        pb.PublishRequest(queue="q", batches=[pb.Batch(source="é" * 256, messages=unusual)])
    )
    clients = broker.client("alice"), broker.client("bob"), broker.client()
    for start in range(0, 200, 20):
        for client in clients:
            batches = [batch(numbered(20, start=start), source) for source in ("a", "b", "")]
            client.send(pb.PublishRequest(queue="q", batches=batches))
    before = broker.client().subscribe("q", max_in_flight=5000).take(1803)
    backlog_bytes = broker.admin.get_queue("q").backlog_bytes

    for _ in range(2):
        broker.restart(crash=True)
        state = broker.admin.get_queue("q")
        assert (state.backlog_messages, state.backlog_bytes) == (1803, backlog_bytes)
        assert (state.in_flight_messages, state.consumers) == (0, 0)
        after = broker.client().subscribe("q", max_in_flight=5000).take(1803)
        assert {m.id: identity(m) for m in after} == {m.id: identity(m) for m in before}
        assert {(m.attempt, m.redelivered) for m in after} == {(1, True)}
        if ordering == pb.ORDERING_FIFO:
            assert [m.id for m in after] == [m.id for m in before]
        if ordering == pb.ORDERING_PER_SOURCE:
            for source in "ab":
                assert by_source(m for m in after if m.client == "bob")[source] == numbered(200)


def test_acks_that_a_half_close_confirmed_survive_and_the_gaps_between_them_return(broker, any_queue):
    broker.client().publish("q", numbered(100), "s")
    consumer = broker.client().subscribe("q")
    held = consumer.take(100)
    consumer.ack(*(message for message in held if int(message.payload) % 7))
    consumer.finish()
    broker.restart(crash=True)
    assert payloads_of(broker.take_all("q")) == numbered(100)[::7]
    broker.restart(crash=True)
    assert broker.take_all("q") == []


def test_acks_reach_the_disk_without_a_half_close(broker):
    broker.client().publish("q", numbered(10), "s")
    consumer = broker.client().subscribe("q")
    consumer.ack(*consumer.take(10)[:4])
    (head,) = segments(broker.queue_dir("q"))

    def commits():
        return [record.kind for record in records(head)].count("commit")

    wait_until(lambda: commits() == 2, "a commit for the publish and one for the acks")
    broker.restart(crash=True)
    assert payloads_of(broker.take_all("q")) == numbered(6, start=4)


def test_sigterm_syncs_the_acks_that_it_has_applied_and_charges_no_attempt(broker):
    broker.client().publish("q", numbered(10), "s")
    consumer = broker.client().subscribe("q", max_in_flight=4)
    consumer.ack(*consumer.take(4))
    consumer.take(4)
    broker.restart()
    assert [(m.payload, m.attempt) for m in broker.take_all("q")] == [(p, 1) for p in numbered(6, start=4)]


def test_attempts_survive_and_go_on_counting(broker, any_queue):
    broker.client().publish("q", numbered(3), "s")
    for attempt in (1, 3):
        consumer = broker.client().subscribe("q", max_in_flight=1)
        consumer.nack(consumer.take_one(), retry_after=0)
        failing = consumer.take_one()
        assert (failing.payload, failing.attempt) == (b"0", attempt + 1)
        consumer.nack(failing, retry_after=0)
        consumer.finish()
        broker.restart(crash=True)
    assert [(m.payload, m.attempt) for m in broker.take_all("q")] == [(b"0", 5), (b"1", 1), (b"2", 1)]


def test_new_messages_follow_restored_ones_and_no_id_is_used_again(broker, any_queue):
    broker.client("alice").publish("q", numbered(5), "s")
    broker.restart(crash=True)
    broker.client("alice").publish("q", numbered(5, start=5), "s")
    messages = broker.take_all("q")
    assert [message.redelivered for message in messages] == [True] * 5 + [False] * 5

    broker.restart(crash=True)
    broker.client("alice").publish("q", numbered(5, start=10), "s")
    messages += broker.take_all("q")
    assert payloads_of(messages) == numbered(15)
    ids = [message.id for message in messages]
    assert ids == sorted(set(ids))


def test_definitions_of_every_kind_survive_whatever_the_new_defaults(broker):
    for storage in (pb.STORAGE_DURABLE, pb.STORAGE_MEMORY):
        for number, fields in enumerate(
            [
                {},
                {"weights": {"alice": 2, 'a "b"': 7}, "max_bytes": 3 * MIB, "ack_timeout": 1.25},
                {"ordering": pb.ORDERING_FIFO, "engine": "michael_scott"},
                {"ordering": pb.ORDERING_RELAXED, "weights": {"bob": 3}},
            ]
        ):
            broker.admin.create_queue(f"q{storage}{number}", storage=storage, **fields)
    broker.client().publish("by-publishing", [b"m"])
    consumer = broker.client().subscribe("by-consuming")
    consumer.finish()
    before = definitions(broker)
    assert len(before) == 10

    broker.flags = ["--storage", "memory", "--queue-max-bytes", MIB, "--ack-timeout", "7s", "--shards", 3]
    broker.restart(crash=True)
    assert definitions(broker) == before
    with refused("ALREADY_EXISTS"):
        broker.admin.create_queue("by-publishing", storage=pb.STORAGE_MEMORY)


def test_a_memory_queue_keeps_its_definition_and_writes_no_message(start_broker):
    broker = start_broker("--storage", "memory")
    broker.client().publish("q", [b"secret"])
    before = definitions(broker)
    broker.flags = ["--no-auto-create"]
    broker.restart(crash=True)
    assert definitions(broker) == before
    assert broker.take_all("q") == []
    assert [path.name for path in broker.queue_dir("q").iterdir()] == ["definition"]


def test_a_deleted_queue_stays_deleted_and_leaves_no_file(start_broker, storage):
    broker = start_broker("--storage", storage, "--segment-bytes", 4 * KIB)
    for name in ("gone", "kept"):
        broker.client().publish_all(request(name, [bytes(KIB)]) for _ in range(20))
    broker.admin.delete_queue("gone")
    broker.restart(crash=True)
    assert list(definitions(broker)) == ["kept"]
    assert [path.name for path in (broker.data_dir / "queues").iterdir()] == ["kept"]


@pytest.mark.sample
def test_a_queue_that_is_made_again_inherits_nothing(broker):
    client = broker.client("alice")
    for life, ordering in enumerate([pb.ORDERING_RELAXED, pb.ORDERING_PER_SOURCE, pb.ORDERING_FIFO]):
        if life:
            broker.admin.delete_queue("q")
        broker.admin.create_queue("q", ordering=ordering)
        assert client.publish("q", numbered(3, f"{life}-"), producer_id="p", sequence=1).stored_messages == 3
    broker.restart(crash=True)
    assert definitions(broker)["q"].ordering == pb.ORDERING_FIFO
    assert payloads_of(broker.take_all("q")) == numbered(3, "2-")
    broker.stop()
    assert_sound(broker.data_dir)


def test_lower_limits_refuse_what_is_new_and_drop_nothing_that_is_stored(broker):
    for name in "abc":
        for client in ("alice", "bob", "carol"):
            broker.client(client).publish_sources(name, "wxyz", 5)
    broker.client("alice").publish("a", [bytes(2 * MIB)], "large")

    broker.flags = ["--max-queues", 1, "--max-clients", 1, "--max-sources", 1, "--max-message-bytes", 100]
    broker.flags += ["--max-memory", MIB, "--queue-cache-bytes", 64 * KIB, "--segment-bytes", 4 * KIB]
    broker.restart(crash=True)
    with refused("RESOURCE_EXHAUSTED", reason="too_many_queues"):
        broker.admin.create_queue("d")
    with refused("RESOURCE_EXHAUSTED", reason="too_many_clients"):
        broker.client("dave").publish("a", [b"m"])
    with refused("RESOURCE_EXHAUSTED", reason="too_many_sources"):
        broker.client("bob").publish("a", [b"m"], "new")
    for name, count in {"a": 61, "b": 60, "c": 60}.items():
        received = by_source(
            m for m in broker.client("bob").subscribe(name).drain(count) if m.client == "alice"
        )
        assert received.pop("large", None) == ([bytes(2 * MIB)] if name == "a" else None)
        assert received == dict.fromkeys("wxyz", numbered(5))


def test_a_restored_backlog_counts_against_max_bytes_and_shows_in_the_metrics(broker):
    broker.admin.create_queue("q", max_bytes=100 * KIB)
    broker.client("alice").publish("q", [bytes(KIB)] * 90, "s")
    broker.restart(crash=True)
    assert broker.metrics().by("client", "fairlane_backlog_messages") == {"alice": 90}
    with refused("RESOURCE_EXHAUSTED", reason="queue_full"):
        broker.client("alice").publish("q", [bytes(KIB)] * 20)
    broker.take_all("q")
    broker.client("alice").publish("q", [bytes(KIB)] * 90)


def test_the_first_calls_after_the_ready_line_find_every_queue_restored(broker):
    # One queue keeps the shard busy, while the others wait for their turn to be restored.
    names = "abyz"
    broker.client("alice").publish_sources("m", map(str, range(60_000)), 1)
    for name in names:
        broker.client("alice").publish(name, [b"old"], "s", producer_id="p", sequence=1)
    broker.restart(crash=True)
    client = broker.client("alice")
    publish = client.broker_stub.Publish.future
    calls = [
        publish(request(name, [b"new"], "s", producer_id="p", sequence=2), PATIENCE, client.metadata)
        for name in names
    ]
    assert client.get_queue("z").backlog_messages > 0
    assert [call.result().stored_messages for call in calls] == [1] * len(names)
    for name in names:
        assert [(m.id, m.payload) for m in broker.take_all(name)] == [(1, b"old"), (2, b"new")]
