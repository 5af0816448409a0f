"""Stock stubs that call any broker, as behind a load balancer, and outlive whatever happens to it."""

import collections
import http.client
import queue
import random
import re
import threading
import time

import grpc

from harness import PATIENCE, wait_until
from harness.client import Client, Inbox, batch, tag_ranges
from harness.cluster_history import OwnerHistory, SourceHistory
from harness.history import require
from harness.load import payload_of
from harness.metrics import DIRECT
from harness.stubs import pb

# A producer's unconfirmed requests, and a queue's messages that have not been handled.
WINDOW = 4
BACKLOG = 3000
# Seconds of silence after which a client tries another broker.
STALL = 2.5
PAUSE = 0.05
EPOCH = re.compile(r"^fairlane_cluster_epoch(\{.*\}) (\S+)$", re.MULTILINE)


class Actor:
    def __init__(self, load, name, client):
        self.load, self.name, self.client_name = load, name, client
        self.history = load.histories[name]
        self.client = self.stream = None
        self.due = 0

    def tick(self, now):
        if self.stream and now > self.due:
            self.hang_up(now)
        if not self.stream and now >= self.due:
            self.client = Client(self.load.chance.choice(self.load.addresses), self.client_name)
            self.due = now + STALL
            self.connect()

    def hang_up(self, now):
        self.client.close()
        self.stream, self.due = None, now + PAUSE
        self.load.reconnects += 1


class Producer(Actor):
    """After any error it sends again what is unconfirmed."""

    def __init__(self, load, name, client, in_order):
        super().__init__(load, name, client)
        self.identity = f"{client}-{name}-{load.chance.getrandbits(32)}"
        self.sources = [f"{self.identity}-{number}" for number in range(12)]
        self.metadata = (("fairlane-resends", "in-order"),) if in_order else ()
        # (request, how many of each source it completes)
        self.unconfirmed = collections.deque()
        self.sequence = 0

    def connect(self):
        self.client.metadata += self.metadata
        self.stream, self.reported = self.client.publisher(inbox=self.load.inbox), 0
        for request, _ in self.unconfirmed:
            self.stream.send(request)

    def tick(self, now):
        if self.stream and not self.unconfirmed:
            self.due = now + STALL
        super().tick(now)
        chance = self.load.chance
        while self.load.producing and len(self.unconfirmed) < WINDOW and self.history.waiting() < BACKLOG:
            parts = {s: self.history.sent(s, chance.randint(1, 10)) for s in chance.sample(self.sources, 2)}
            self.sequence += 1
            batches = [batch([payload_of(s, n) for n in numbers], s) for s, numbers in parts.items()]
            request = pb.PublishRequest(
                queue=self.name, batches=batches, producer_id=self.identity, sequence=self.sequence
            )
            self.unconfirmed.append((request, {source: numbers.stop for source, numbers in parts.items()}))
            if self.stream:
                self.stream.send(request)

    def handle(self, totals):
        for _ in range(totals.confirmed_requests - self.reported):
            for source, count in self.unconfirmed.popleft()[1].items():
                self.history.confirmed(source, count)
        self.reported = totals.confirmed_requests


class Worker(Actor):
    def connect(self):
        self.stream = self.client.consumer(inbox=self.load.inbox)
        window = self.load.chance.choice([1, 20, 200, 500]) if self.load.producing else 500
        self.stream.send(pb.ConsumeRequest(subscribe=pb.Subscribe(queue=self.name, max_in_flight=window)))

    def handle(self, _):
        messages = self.stream.take_pending()
        for message in messages:
            number = int(message.payload.partition(b" ")[0])
            require(message.payload == payload_of(message.source, number), "altered", message)
            self.history.handled(message.source, number, message.id)
        self.stream.send(pb.ConsumeRequest(acks=tag_ranges(messages)))


class ClusterLoad:
    """Runs on threads of its own within `with`, and checks at the end that nothing is missing.

    The queues must exist, and the brokers keep their addresses, for HTTP too.
    """

    def __init__(self, cluster, queues, seed):
        self.cluster, self.chance = cluster, random.Random(seed)
        self.addresses = [broker.address for broker in cluster.brokers.values()]
        self.histories = {name: SourceHistory() for name in queues}
        self.owners, self._owners_lock = OwnerHistory(), threading.Lock()
        self.inbox = Inbox()
        self.producers = [
            Producer(self, name, *kind) for name in queues for kind in [("alice", True), ("bob", False)]
        ]
        self.actors = self.producers + [Worker(self, name, "worker") for name in queues for _ in range(2)]
        self.producing, self.running, self.failure = True, True, None
        self.reconnects = 0

    def __enter__(self):
        jobs = [(self._work,), *((self._watch, broker) for broker in self.cluster.brokers.values())]
        self._threads = [threading.Thread(target=self._guarded, args=job, daemon=True) for job in jobs]
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, kind, *_):
        try:
            if kind is None:
                self._finish()
        finally:
            self.running = False
            for thread in self._threads:
                thread.join()
            for actor in self.actors:
                if actor.client:
                    actor.client.close()

    def _guarded(self, job, *arguments):
        try:
            job(*arguments)
        except Exception as error:
            self.failure = self.failure or error

    def _check(self):
        if self.failure:
            raise self.failure

    def wait_for_progress(self, *queues, messages=100):
        """Until so many more are confirmed, and as many handled, in each of these queues or else all."""
        histories = {name: self.histories[name] for name in queues or self.histories}
        before = {name: history.counts() for name, history in histories.items()}

        def stuck():
            self._check()
            now = {name: history.counts() for name, history in histories.items()}
            return [name for name in now if any(b - a < messages for a, b in zip(before[name], now[name]))]

        wait_until(lambda: not stuck(), lambda: f"progress in {stuck()}", patience=2 * PATIENCE)

    def _finish(self):
        self.producing = False
        admin = self.cluster.running()[0].admin

        def unfinished():
            self._check()
            if any(producer.unconfirmed for producer in self.producers):
                return "confirmations"
            queues = (q for q in admin.list_queues().queues if q.config.name in self.histories)
            return [q for q in queues if q.fault or q.groups[0].backlog_messages]

        wait_until(lambda: not unfinished(), unfinished, patience=2 * PATIENCE)
        for history in self.histories.values():
            history.emptied()

    def _work(self):
        while self.running:
            for actor in self.actors:
                actor.tick(time.monotonic())
            try:
                stream, item = self.inbox.get(timeout=PAUSE)
            except queue.Empty:
                continue
            for actor in (actor for actor in self.actors if actor.stream is stream):
                try:
                    actor.handle(stream.absorb(item))
                    actor.due = time.monotonic() + STALL
                except grpc.RpcError as error:
                    require(error.code().name in ("UNAVAILABLE", "DEADLINE_EXCEEDED"), "refused", error)
                    actor.hang_up(time.monotonic())

    def _watch(self, broker):
        while self.running:
            began = time.monotonic()
            try:
                with DIRECT.open(f"http://{broker.http_address}/metrics", timeout=0.5) as page:
                    text = page.read().decode()
            except (OSError, http.client.HTTPException):
                text = ""
            ended = time.monotonic()
            with self._owners_lock:
                for partition, epoch in EPOCH.findall(text):
                    self.owners.serves(broker.name, partition, float(epoch), began, ended)
            time.sleep(PAUSE)

    def summary(self):
        handled = sum(history.counts()[1] for history in self.histories.values())
        repeats = sum(history.repeats for history in self.histories.values())
        return (
            f"{handled:,} messages, {repeats:,} delivered again, {self.reconnects:,} reconnects, "
            f"{self.owners.changes()} changes of owner in {self.owners.looks:,} looks"
        )
