"""How several consumers share a queue."""

import collections
import random

import pytest

from harness.client import Inbox, by_source, numbered, payloads_of
from harness.stubs import pb


def test_a_source_is_held_by_one_consumer_until_its_messages_are_acked(broker):
    client = broker.client("alice")
    client.publish("q", numbered(5), "held")
    holder = broker.client().subscribe("q", max_in_flight=2)
    held = holder.take(2)
    other = broker.client().subscribe("q")
    client.publish("q", [b"m"], "free")
    assert other.take_one().source == "free"
    broker.wait_for_queue("q", in_flight_messages=3)

    holder.ack(*held)
    holder.finish()
    assert payloads_of(other.drain(3)) == numbered(3, start=2)


def test_equal_source_names_of_two_clients_are_two_sources(broker):
    broker.client("alice").publish("q", numbered(2), "s")
    broker.client().subscribe("q", max_in_flight=1).take_one()
    broker.client("bob").publish("q", numbered(2), "s")
    assert [m.client for m in broker.client().subscribe("q").take(2)] == ["bob", "bob"]


def test_no_consumer_with_credit_idles_while_a_source_is_free(broker):
    consumers = [broker.client().subscribe("q", max_in_flight=1) for _ in range(4)]
    broker.client().publish_sources("q", "abcd", 50)
    assert sorted(consumer.take_one().source for consumer in consumers) == list("abcd")


def test_a_source_at_its_own_limit_does_not_hold_up_others(broker):
    broker.client().publish_sources("q", "abc", 50)
    consumer = broker.client().subscribe("q", max_in_flight_per_source=2)
    assert by_source(consumer.take(6)) == {source: numbered(2) for source in "abc"}


@pytest.mark.parametrize("sources", ["ab", "abcd"])
def test_a_joining_consumer_gets_work_while_sources_never_pause(broker, sources):
    broker.client().publish_sources("q", sources, 5000)
    inbox = Inbox()
    busy = broker.client().subscribe("q", inbox, max_in_flight=300)
    held = collections.deque(busy.take(300))
    assert {message.source for message in held} == set(sources)

    # One ack for each response keeps the window full, so no lease ends by itself.
    joining = broker.client().subscribe("q", inbox)
    acked = []
    while not joining.pending:
        assert len(acked) < 1000, "the first consumer keeps every source"
        acked.append(held.popleft())
        busy.ack(acked[-1])
        inbox.receive()
        held.extend(busy.take_pending())

    moved = joining.take_one()
    assert moved.source not in {message.source for message in held}
    assert int(moved.payload) == len(by_source(acked)[moved.source])
    assert (moved.attempt, moved.redelivered) == (1, False)


class Workers:
    """Consumers read by one thread, which checks that no source is with two of them, or out of order."""

    def __init__(self, broker, count):
        self.broker = broker
        self.inbox = Inbox()
        self.active = []
        self.done = collections.Counter()
        for _ in range(count):
            self.join()

    def join(self):
        self.active.append(self.broker.client().subscribe("q", self.inbox, max_in_flight=20))

    def leave(self, consumer):
        self.active.remove(consumer)
        consumer.pending.clear()
        consumer.half_close()

    def work(self, chance):
        ready = [consumer for consumer in self.active if consumer.pending]
        if not ready or not self.inbox.empty():
            self.inbox.receive()
            held = [source for consumer in self.active for source in by_source(consumer.pending)]
            assert len(held) == len(set(held)), "a source is with two consumers"
            return
        consumer = chance.choice(ready)
        messages = consumer.take(chance.randint(1, len(consumer.pending)))
        for message in messages:
            assert int(message.payload) == self.done[message.source]
            self.done[message.source] += 1
        consumer.ack(*messages)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_rolling_restart_of_consumers_neither_reorders_nor_freezes_a_source(broker, seed):
    chance = random.Random(seed)
    workers = Workers(broker, 3)
    broker.client("alice").publish_sources("q", "abcd", 600)
    broker.client("bob").publish_sources("q", "efg", 600)
    while workers.done.total() < 7 * 600:
        workers.work(chance)
        if chance.random() < 0.02:
            workers.leave(workers.active[0])
            workers.join()
    broker.wait_for_queue("q", backlog_messages=0)


def test_a_fifo_queue_hands_out_in_one_order_across_clients_and_consumers(broker):
    broker.admin.create_queue("q", ordering=pb.ORDERING_FIFO)
    clients = [broker.client(name) for name in ("alice", "bob", "carol")]
    chance = random.Random(1)
    for payload in numbered(60):
        chance.choice(clients).publish("q", [payload], chance.choice("xy"))

    # No lease: each newcomer gets the next messages, although their sources have unacked ones elsewhere.
    handed_out = [broker.client().subscribe("q", max_in_flight=10).take(10) for _ in range(6)]
    assert payloads_of(sum(handed_out, [])) == numbered(60)
