"""Producers and consumers that outlive a broker. One thread drives them all, and tells a History."""

import collections
import queue

import grpc

from harness import PATIENCE, reason_of
from harness.client import Inbox, batch, duration, tag_ranges
from harness.history import History, require
from harness.stubs import pb

# Seconds. A retry time outlasts a restart, so the last round has to wait for it.
STUCK_RETRY = 1
STUCK = "stuck"
# A producer's unconfirmed requests, and a queue's messages that are sent and were never acked.
WINDOW = 6
BACKLOG = 2000


def payload_of(source, number):
    return f"{number} {source};".encode() * (1 + number * 7 % 23)


class Queue:
    def __init__(self, ordering):
        self.name = self.ordering = ordering
        self.history = History(ordering)
        self.waiting = set()


class Producer:
    """Sends again what is unconfirmed after a crash, and now and then what is confirmed too."""

    def __init__(self, load, target, client, name):
        self.load, self.queue, self.client, self.name = load, target, client, name
        self.sources = [f"{name}-{number}" for number in range(20)]
        # (request, the numbers in it by source), from a few confirmed ones on.
        self.recent = collections.deque()
        self.sequence = self.confirmed = 0

    def connect(self):
        self.stream = self.load.broker.client(self.client).publisher(inbox=self.load.inbox)
        self.base = max(0, self.confirmed - self.load.chance.randrange(3))
        self.duplicates = 0
        for request, _ in self.recent:
            if request.sequence > self.base:
                self.stream.send(request)

    def produce(self):
        chance = self.load.chance
        while self.sequence - self.confirmed < WINDOW and len(self.queue.waiting) < BACKLOG:
            counts = {source: chance.randint(1, 12) for source in chance.sample(self.sources, 3)}
            if self.queue.ordering == "per_source" and chance.random() < 0.3:
                counts[f"{STUCK}-{self.name}"] = 1
            parts = {source: self.queue.history.sent(source, count) for source, count in counts.items()}
            for source, numbers in parts.items():
                if not source.startswith(STUCK):
                    self.queue.waiting.update((source, number) for number in numbers)
            self.sequence += 1
            batches = [batch([payload_of(s, n) for n in numbers], s) for s, numbers in parts.items()]
            identity = {"producer_id": self.name, "sequence": self.sequence}
            request = pb.PublishRequest(queue=self.queue.name, batches=batches, **identity)
            self.recent.append((request, parts))
            self.stream.send(request)

    def handle(self, totals):
        self.confirmed = max(self.confirmed, self.base + totals.confirmed_requests)
        self.queue.history.counts["duplicates"] += totals.duplicate_messages - self.duplicates
        self.duplicates = totals.duplicate_messages
        for request, parts in self.recent:
            if request.sequence <= self.confirmed:
                for source, numbers in parts.items():
                    self.queue.history.confirmed(source, numbers)
        while self.recent and self.recent[0][0].sequence <= self.confirmed - 2:
            self.recent.popleft()


class Worker:
    """Acks most messages and nacks some. Now and then it half-closes and subscribes again."""

    def __init__(self, load, source_queue):
        self.load, self.queue = load, source_queue

    def connect(self):
        self.client = self.load.broker.client("worker")
        self.subscribe()

    def subscribe(self):
        self.stream = self.client.consumer(inbox=self.load.inbox)
        window = self.load.chance.choice([20, 200, 500])
        subscription = pb.Subscribe(queue=self.queue.name, max_in_flight=window, revoke_nacked=True)
        self.stream.send(pb.ConsumeRequest(subscribe=subscription))
        self.acks, self.nacks, self.leaving = [], [], False
        # The nacked tag of each source whose deliveries are void until that tag is revoked.
        self.failed = {}

    def handle(self, response):
        if response is None:
            self.queue.history.half_closed(self.acks, self.nacks)
            self.subscribe()
        elif not self.leaving:
            self.failed = {s: tag for s, tag in self.failed.items() if tag not in self.stream.revoked}
            self.settle(self.stream.take_pending())
            if self.load.chance.random() < 0.1:
                self.leaving = True
                self.stream.half_close()

    def settle(self, messages):
        history, chance = self.queue.history, self.load.chance
        acks, nacks = [], []
        for message in messages:
            if message.source in self.failed:
                continue
            key = message.source, int(message.payload.partition(b" ")[0])
            require(message.payload == payload_of(*key), "altered", message)
            history.delivered(*key, message.id, message.attempt, message.redelivered)
            stuck = self.load.stuck and message.source.startswith(STUCK)
            if stuck or chance.random() < 0.005:
                history.nacked(*key)
                self.nacks.append(key)
                delay = duration(STUCK_RETRY if stuck else chance.choice([0, 0.005]))
                nacks.append(pb.Nack(tags=pb.TagRange(first=message.tag, count=1), retry_after=delay))
                if self.queue.ordering == "per_source":
                    self.failed[message.source] = message.tag
            else:
                history.acked(*key)
                self.acks.append(key)
                self.queue.waiting.discard(key)
                acks.append(message)
        self.stream.send(pb.ConsumeRequest(acks=tag_ranges(acks), nacks=nacks))


class Load:
    """A queue of each ordering. Most of the work is on the per_source one, which has stuck sources."""

    def __init__(self, broker, chance):
        self.broker, self.chance = broker, chance
        self.queues = lanes, line, pool = [Queue(name) for name in ("per_source", "fifo", "relaxed")]
        for each in self.queues:
            ordering = pb.Ordering.Value(f"ORDERING_{each.ordering.upper()}")
            broker.admin.create_queue(each.name, ordering=ordering, ack_timeout=3600)
        places = [
            (lanes, "alice"),
            (lanes, "alice"),
            (lanes, "bob"),
            (line, "alice"),
            (line, "bob"),
            (pool, "bob"),
        ]
        self.producers = [Producer(self, *place, f"p{number}") for number, place in enumerate(places)]
        # Two consumers of a fifo queue could not tell in which order they were served.
        self.workers = [Worker(self, each) for each in (lanes, lanes, line, pool)]

    def connect(self, stuck):
        """Starts work on a broker that has just started."""
        self.inbox, self.stuck = Inbox(), stuck
        for each in self.queues:
            each.history.restarted()
        self.active = self.producers + self.workers
        for actor in self.active:
            actor.connect()

    def work_until_killed(self):
        while self.active:
            for producer in self.producers:
                if producer in self.active:
                    producer.produce()
            assert self._step(PATIENCE), f"the broker has been silent for {PATIENCE} s"

    def finish(self):
        """Gets everything confirmed and consumed, and checks that nothing is missing."""

        def done():
            confirmed = all(producer.confirmed == producer.sequence for producer in self.producers)
            return confirmed and not any(q.backlog_messages for q in self.broker.admin.list_queues().queues)

        silence, pause = 0, 0.02
        while silence == 0 or not done():
            silence = 0 if self._step(pause) else silence + pause
            assert silence < PATIENCE, f"a backlog is not delivered: {self.broker.admin.list_queues()}"
            assert len(self.active) == len(self.producers + self.workers), "the broker went away"
        for each in self.queues:
            each.history.emptied()

    def counts(self):
        return sum((each.history.counts for each in self.queues), collections.Counter())

    def _step(self, timeout):
        """Handles one response, if there is one in time."""
        try:
            stream, item = self.inbox.get(timeout=timeout)
        except queue.Empty:
            return False
        (actor,) = (actor for actor in self.active if actor.stream is stream)
        try:
            actor.handle(stream.absorb(item))
        except grpc.RpcError as error:
            if error.code() != grpc.StatusCode.UNAVAILABLE or reason_of(error):
                raise
            self.active.remove(actor)
        return True
