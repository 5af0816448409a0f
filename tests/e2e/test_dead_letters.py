"""What becomes of a message that has had its attempts: a dead letter, or a halted source."""

import random
import threading

import grpc
import pytest

from harness import KIB, SEED, THOROUGH, refused, wait_until
from harness.client import batch, by_source, numbered, payloads_of
from harness.stubs import pb
from harness.work_queue import HALT, HOUR, NO_CACHE, WorkQueue, crash_if_durable, each_kind, nacks_of, seconds

pytestmark = pytest.mark.sampled


def with_dead_letters(broker, max_attempts=1, **fields):
    queue = WorkQueue(broker).create(max_attempts=max_attempts, dead_letter_queue="dead", **fields)
    return queue, WorkQueue(broker, "dead")


@each_kind(sample="per_source")
def test_a_dead_letter_tells_where_it_came_from_and_why(broker, storage, ordering):
    queue, dead = with_dead_letters(broker, 3, ordering=ordering, groups=["billing", "audit"])
    queue.send(pb.Batch(source="s", messages=[pb.Message(payload=b"\0poison", headers={"trace": "7"})]))
    failed = queue.fail(2, "billing", reason="early") + queue.fail(1, "billing", reason="no such account")
    assert [message.attempt for message in failed] == [1, 2, 3]
    wait_until(lambda: queue.backlogs() == {"audit": 1, "billing": 0})
    assert queue.metric("dead_lettered_messages_total", group="billing", client="alice") == 1
    assert queue.metric("acked_messages_total") == 0
    assert dead.get().config.storage == queue.get().config.storage

    (letter,) = dead.available()
    assert (letter.client, letter.source, letter.payload, letter.attempt) == ("alice", "s", b"\0poison", 1)
    assert dict(letter.headers) == {
        "trace": "7",
        "fairlane-dead-queue": "q",
        "fairlane-dead-group": "billing",
        "fairlane-dead-id": str(failed[0].id),
        "fairlane-dead-attempts": "3",
        "fairlane-dead-reason": "no such account",
    }
    assert [dict(message.headers) for message in queue.available("audit")] == [{"trace": "7"}]


def test_each_cause_of_failure_is_named(broker, ordering):
    queue, dead = with_dead_letters(broker, ordering=ordering)

    def lower_the_limit(consumer, message):
        queue.update(max_attempts=5)
        consumer.nack(message, retry_after=0)
        consumer.take_one()
        consumer.finish()
        queue.update(max_attempts=1)

    causes = {
        "nacked": lambda consumer, message: consumer.nack(message),
        "a" + "é" * 127: lambda c, m: c.send(pb.ConsumeRequest(nacks=nacks_of([m], reason="a" + "é" * 500))),
        "consumer lost": lambda consumer, _: consumer.call.cancel(),
        "max_attempts reached": lower_the_limit,
        "ack timeout": lambda *_: queue.update(ack_timeout=0.01),
    }
    for reason, cause in causes.items():
        queue.publish([b"m"])
        consumer = queue.subscribe()
        cause(consumer, consumer.take_one())
        assert dead.take(1)[0].headers["fairlane-dead-reason"] == reason
        consumer.call.cancel()
        queue.wait_for(consumers=0, backlog_messages=0)


def test_a_half_close_and_a_restart_cost_no_attempt(broker):
    queue, dead = with_dead_letters(broker)
    queue.publish([b"m"])
    for leave in (lambda c: c.finish(), lambda _: broker.restart(), lambda _: broker.restart(crash=True)):
        consumer = queue.subscribe()
        assert consumer.take_one().attempt == 1
        leave(consumer)
    assert payloads_of(queue.available()) == [b"m"] and not dead.peek()


@pytest.mark.parametrize("storage, cause", [("durable", "nack"), ("memory", "lost")])
def test_messages_that_stood_behind_are_not_charged_and_their_source_goes_on(broker, storage, cause):
    queue, dead = with_dead_letters(broker)
    queue.publish(numbered(6))
    consumer = queue.subscribe()
    held = consumer.take(6)
    consumer.ack(held[0])
    queue.wait_for(backlog_messages=5)
    if cause == "nack":
        consumer.nack(*held[1:])
        consumer.finish()
    else:
        consumer.call.cancel()
        queue.wait_for(consumers=0)
        consumer = queue.subscribe()
        assert consumer.take_one().payload == b"1"
    consumer.call.cancel()
    assert [(m.payload, m.attempt) for m in queue.take(4)] == [(p, 1) for p in numbered(4, start=2)]
    assert payloads_of(dead.available()) == [b"1"]


def test_without_max_attempts_a_message_is_retried_for_ever_with_capped_backoff(start_broker):
    broker = start_broker("--retry-backoff", "1m", "--max-retry-backoff", "1h", "--storage", "memory")
    queue = WorkQueue(broker).create()
    queue.publish([b"m"])
    assert [message.attempt for message in queue.fail(70)] == list(range(1, 71))
    queue.fail(retry_after=None)
    (source,) = queue.sources()
    assert source.failures == 71 and HOUR - 60 < seconds(source.resumes_in) <= HOUR


@pytest.mark.parametrize(
    "storage, limit",
    [
        pytest.param("durable", {"max_bytes": 64 * KIB}, id="full", marks=pytest.mark.sample),
        pytest.param("memory", {"max_bytes": 64 * KIB}, id="full-in-memory"),
        pytest.param("durable", {"default_quota": {"backlog_bytes": 64 * KIB}}, id="quota"),
    ],
)
def test_a_source_waits_for_room_in_the_dead_letter_queue_and_others_go_on(broker, storage, limit):
    WorkQueue(broker, "dead").create(**limit).publish([bytes(40 * KIB)], "filler")
    queue, dead = with_dead_letters(broker)
    poison = b"p" * 40 * KIB
    queue.publish([poison, b"behind"])
    queue.fail()
    crash_if_durable(broker, storage)
    queue.publish([b"other"], "other")
    assert payloads_of(queue.available()) == [b"other"]
    assert queue.states() == {"s": "dead_lettering"}
    assert payloads_of(dead.take(2)) == [bytes(40 * KIB), poison]
    assert payloads_of(queue.take(1)) == [b"behind"]


def test_a_letter_that_can_never_fit_is_kept_until_the_limit_is_raised(broker):
    dead = WorkQueue(broker, "dead").create(max_bytes=4 * KIB)
    # The queues wait for their next try side by side.
    for name in ("PER_SOURCE", "FIFO", "RELAXED"):
        queue = WorkQueue(broker, name)
        queue.create(ordering=f"ORDERING_{name}", max_attempts=1, dead_letter_queue="dead")
        queue.publish([bytes(8 * KIB)])
        queue.fail()
        assert queue.states() == {"s": "dead_lettering"} and not queue.available()
    broker.restart(crash=True)
    dead.update(max_bytes=0)
    assert payloads_of(dead.take(3)) == [bytes(8 * KIB)] * 3
    wait_until(lambda: not any(each.backlog_messages for each in broker.admin.list_queues().queues))


def test_letters_keep_their_order_through_a_rate_quota_of_the_dead_letter_queue(broker):
    dead = WorkQueue(broker, "dead").create(default_quota={"messages_per_second": 200})
    queue, _ = with_dead_letters(broker, ordering=pb.ORDERING_FIFO)
    queue.publish(numbered(220))
    consumer = queue.subscribe(max_in_flight=220)
    consumer.nack(*consumer.take(220))
    assert payloads_of(dead.take(220)) == numbered(220)


def test_a_message_of_the_largest_size_still_becomes_a_letter_that_a_stock_client_receives(start_broker):
    queue, dead = with_dead_letters(start_broker("--max-message-bytes", 4000 * KIB))
    queue.publish([bytes(4000 * KIB)])
    queue.fail(reason="r" * 256)
    assert payloads_of(dead.pull().messages) == payloads_of(dead.peek()) == [bytes(4000 * KIB)]


def test_a_letter_that_fails_again_moves_down_the_chain_with_new_headers(broker, storage):
    WorkQueue(broker, "dead").create(max_attempts=2, dead_letter_queue="last")
    queue, dead = with_dead_letters(broker)
    queue.publish([b"m"])
    queue.fail(reason="first")
    dead.fail(2, reason="second")
    (letter,) = WorkQueue(broker, "last").take(1)
    told = [letter.headers[f"fairlane-dead-{name}"] for name in ("queue", "attempts", "reason")]
    assert (letter.client, letter.source, told) == ("alice", "s", ["dead", "2", "second"])


def test_a_dead_letter_queue_cannot_be_deleted_while_it_is_one(broker):
    queue, _ = with_dead_letters(broker)
    broker.restart(crash=True)
    with refused("FAILED_PRECONDITION", "dead", '"q"', reason="conflict"):
        broker.admin.delete_queue("dead")
    queue.update(dead_letter_queue="next")
    broker.admin.delete_queue("dead")
    queue.publish([b"m"])
    queue.fail()
    assert payloads_of(WorkQueue(broker, "next").take(1)) == [b"m"]


def nack_everything(consumer):
    try:
        while True:
            consumer.nack(consumer.take_one(), retry_after=0)
    except grpc.RpcError as error:
        assert error.code() == grpc.StatusCode.UNAVAILABLE


def test_kill_9_while_letters_move_loses_none(broker, ordering):
    chance, rounds = random.Random(SEED), 40 if THOROUGH else 3
    queue, dead = with_dead_letters(broker, 2, ordering=ordering)
    sent = {source: [] for source in "abcdefgh"}
    for turn in range(rounds):
        for payloads in sent.values():
            payloads += numbered(5, start=5 * turn)
        queue.send(*(batch(payloads[-5:], source) for source, payloads in sent.items()))
        goal = dead.get().backlog_messages + chance.randint(1, 30)
        worker = threading.Thread(target=nack_everything, args=[queue.subscribe(max_in_flight=8)])
        worker.start()
        wait_until(lambda: dead.get().backlog_messages >= goal)
        broker.kill()
        worker.join()
        broker.start()

    # A message only moves from the queue to the letters, so none slips between the two looks.
    left = queue.available()
    found = by_source(dead.available() + left)
    assert {source: set(payloads) for source, payloads in found.items()} == {s: set(sent[s]) for s in sent}
    if ordering == pb.ORDERING_PER_SOURCE:
        assert {source: list(dict.fromkeys(payloads)) for source, payloads in found.items()} == sent


@pytest.fixture
def halted(start_broker, storage):
    """A queue in which source "s" of alice has halted at b"0", with b"1" and b"2" behind it."""
    queue = WorkQueue(start_broker("--storage", storage, *NO_CACHE))
    queue.create(max_attempts=2, on_max_attempts=HALT, groups=["default", "other"]).publish(numbered(3))
    queue.fail(2, reason="bad input")
    assert queue.sources()[0].reason == "bad input"
    crash_if_durable(queue.broker, storage)
    return queue


def test_a_halted_source_stops_alone(halted):
    halted.publish([b"later"])
    halted.publish([b"healthy"], "t")
    assert payloads_of(halted.available()) == [b"healthy"]
    assert len(halted.available("other")) == 5
    assert [(s.state, s.failures, s.backlog_messages) for s in halted.sources()] == [
        (pb.SOURCE_STATE_HALTED, 2, 4)
    ]
    assert halted.metric("halted_sources", group="default") == halted.metric("halted_sources") == 1
    for scope in ({"source": "t"}, {"client": "bob"}, {"group": "other"}):
        with refused("FAILED_PRECONDITION", "not halted", reason="conflict"):
            halted.resume(**scope)
    with refused("INVALID_ARGUMENT", "source"):
        halted.resume(source="")


def test_resuming_gives_the_message_all_its_attempts_again(halted, storage):
    halted.resume()
    crash_if_durable(halted.broker, storage)
    assert halted.metric("halted_sources") == 0
    assert [(m.payload, m.attempt) for m in halted.fail(2)] == [(b"0", 1), (b"0", 2)]
    assert halted.states() == {"s": "halted"}
    halted.resume()
    assert payloads_of(halted.available()) == numbered(3)


def test_skipping_drops_the_one_message_from_the_one_group(halted, storage):
    halted.resume(skip=True)
    crash_if_durable(halted.broker, storage)
    assert payloads_of(halted.available()) == [b"1", b"2"]
    assert payloads_of(halted.available("other")) == numbered(3)


@pytest.mark.sample
def test_skipping_moves_the_message_to_the_dead_letter_queue_if_there_is_one(halted):
    halted.update(dead_letter_queue="dead")
    assert halted.states() == {"s": "halted"}
    halted.resume(skip=True)
    assert payloads_of(halted.fail(2)) == [b"1", b"1"]
    assert halted.states() == {"s": "halted"}
    assert payloads_of(WorkQueue(halted.broker, "dead").available()) == [b"0"]


def test_raising_max_attempts_lets_a_halted_source_go_on(halted):
    halted.update(max_attempts=3)
    assert [message.attempt for message in halted.available()] == [3, 1, 1]
    assert halted.metric("halted_sources") == 0


def test_purging_a_halted_source_ends_the_halt(halted):
    assert halted.purge(group="default", client="alice", source="s") == 3
    halted.publish([b"new"])
    assert payloads_of(halted.available()) == [b"new"]
    assert halted.metric("halted_sources") == 0
