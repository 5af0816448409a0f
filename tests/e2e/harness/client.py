"""Thin conveniences over the stock stubs. No retry, batching or window hides what the broker does."""

import collections
import dataclasses
import queue
import threading

import grpc
from google.protobuf.duration_pb2 import Duration

from harness import PATIENCE
from harness.stubs import pb, rpc


def duration(seconds):
    result = Duration()
    result.FromNanoseconds(round(seconds * 1e9))
    return result


def numbered(count, prefix="", start=0):
    """Payloads that tell their place: b"a0", b"a1", ..."""
    return [f"{prefix}{number}".encode() for number in range(start, start + count)]


def batch(payloads, source=""):
    return pb.Batch(source=source, messages=[pb.Message(payload=payload) for payload in payloads])


def request(queue_name, payloads, source="", **fields):
    return pb.PublishRequest(queue=queue_name, batches=[batch(payloads, source)], **fields)


def payloads_of(messages):
    return [message.payload for message in messages]


def by_source(messages):
    """The payloads of each source, in the order given."""
    sources = collections.defaultdict(list)
    for message in messages:
        sources[message.source].append(message.payload)
    return dict(sources)


def tag_ranges(messages):
    ranges = []
    for tag in (message.tag for message in messages):
        if ranges and sum(ranges[-1]) == tag:
            ranges[-1][1] += 1
        else:
            ranges.append([tag, 1])
    return [pb.TagRange(first=first, count=count) for first, count in ranges]


@dataclasses.dataclass(slots=True)
class Received:
    payload: bytes
    headers: object
    client: str
    source: str
    tag: int
    id: int
    attempt: int
    redelivered: bool
    publish_time: object


class Inbox(queue.SimpleQueue):
    """Responses in the order of arrival. Streams that share one are read through it, not one by one."""

    def receive(self):
        """The stream that got the next response, and that response: None after OK. Other statuses raise."""
        try:
            stream, item = self.get(timeout=PATIENCE)
        except queue.Empty:
            raise AssertionError(f"no response within {PATIENCE} s") from None
        return stream, stream.absorb(item)


class Stream:
    """A bidirectional call."""

    def __init__(self, method, metadata=(), inbox=None, reading=True):
        self._outbox = queue.SimpleQueue()
        self._inbox = inbox or Inbox()
        self.call = method(iter(self._outbox.get, None), metadata=metadata, timeout=4 * PATIENCE)
        self.call.add_callback(self.half_close)
        if reading:
            self.start_reading()

    def start_reading(self):
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self):
        try:
            for response in self.call:
                self._inbox.put((self, response))
            self._inbox.put((self, None))
        except grpc.RpcError as error:
            self._inbox.put((self, error))

    def send(self, message):
        self._outbox.put(message)

    def half_close(self):
        self._outbox.put(None)

    def receive(self):
        """The next response, or None after OK. Any other status is raised."""
        return self._inbox.receive()[1]

    def absorb(self, item):
        if isinstance(item, grpc.RpcError):
            raise item
        return item

    def wait_for_end(self):
        while self.receive() is not None:
            pass

    def finish(self):
        """Half-closes and waits for OK."""
        self.half_close()
        self.wait_for_end()


class Publisher(Stream):
    totals = pb.PublishResponse()

    def absorb(self, item):
        if response := super().absorb(item):
            assert response.confirmed_requests >= self.totals.confirmed_requests, "totals only rise"
            self.totals = response
        return response

    def wait_for_confirmation(self, requests):
        while self.totals.confirmed_requests < requests:
            assert self.receive() is not None, "the stream ended early"


class Consumer(Stream):
    """Checks on every response what the contract says about tags."""

    def __init__(self, *arguments, **options):
        self.pending = collections.deque()
        self.revoked = set()
        self.last_tag = 0
        super().__init__(*arguments, **options)

    def absorb(self, item):
        response = super().absorb(item)
        if response is None:
            return None
        for tags in response.revoked:
            assert 1 <= tags.first and tags.first + tags.count - 1 <= self.last_tag, "only earlier tags"
            self.revoked.update(range(tags.first, tags.first + tags.count))
        for delivery in response.deliveries:
            assert delivery.messages, "no delivery is empty"
            assert delivery.first_tag == self.last_tag + 1, "tags count up from 1"
            self.last_tag += len(delivery.messages)
            origin = delivery.client, delivery.source
            history = delivery.attempt, delivery.redelivered, delivery.publish_time
            tag, first_id = delivery.first_tag, delivery.first_id
            self.pending.extend(
                Received(message.payload, message.headers, *origin, tag + i, first_id + i, *history)
                for i, message in enumerate(delivery.messages)
            )
        return response

    def take(self, count):
        """The next `count` messages, unacked."""
        while len(self.pending) < count:
            assert self.receive() is not None, "the stream ended early"
        return [self.pending.popleft() for _ in range(count)]

    def take_one(self):
        return self.take(1)[0]

    def take_pending(self):
        return self.take(len(self.pending))

    def drain(self, count):
        """Takes and acks `count` messages."""
        messages = []
        while len(messages) < count:
            some = self.take(1)
            some += self.take(min(len(self.pending), count - len(messages) - 1))
            self.ack(*some)
            messages += some
        return messages

    def wait_for_revocation(self, *messages):
        while not self.revoked >= {message.tag for message in messages}:
            assert self.receive() is not None, "the stream ended early"

    def ack(self, *messages):
        self.send(pb.ConsumeRequest(acks=tag_ranges(messages)))

    def nack(self, *messages, retry_after=None):
        delay = None if retry_after is None else duration(retry_after)
        nacks = [pb.Nack(tags=tags, retry_after=delay) for tags in tag_ranges(messages)]
        self.send(pb.ConsumeRequest(nacks=nacks))

    def extend(self, *messages):
        self.send(pb.ConsumeRequest(extensions=tag_ranges(messages)))


class Client:
    """`tls` is a security.Tls; `options` are gRPC's channel arguments."""

    def __init__(self, address, name=None, token=None, tls=None, options=(), compression=None):
        # Without a pool of its own, a channel shares its connection with the others of the process.
        options = [("grpc.use_local_subchannel_pool", 1), ("grpc.enable_http_proxy", 0), *options]
        if tls:
            self.channel = grpc.secure_channel(address, tls.grpc_credentials(), options, compression)
        else:
            self.channel = grpc.insecure_channel(address, options, compression)
        self.metadata = () if name is None else (("fairlane-client", name),)
        self.metadata += () if token is None else (("authorization", f"Bearer {token}"),)
        self.broker_stub = rpc.BrokerStub(self.channel)
        self.admin_stub = rpc.AdminStub(self.channel)
        self.cluster_stub = rpc.ClusterStub(self.channel)

    def close(self):
        self.channel.close()

    def call(self, method, message):
        return method(message, metadata=self.metadata, timeout=PATIENCE)

    def send(self, publish_request):
        return self.call(self.broker_stub.Publish, publish_request)

    def publish(self, queue_name, payloads, source="", **fields):
        return self.send(request(queue_name, payloads, source, **fields))

    def publish_all(self, requests):
        """Sends the requests on one stream, and returns its totals."""
        stream = self.publisher()
        for each in requests:
            stream.send(each)
        stream.finish()
        return stream.totals

    def publish_sources(self, queue_name, sources, count):
        """One request with `count` numbered messages for each source."""
        batches = [batch(numbered(count), source) for source in sources]
        return self.send(pb.PublishRequest(queue=queue_name, batches=batches))

    def publisher(self, **options):
        return Publisher(self.broker_stub.PublishStream, self.metadata, **options)

    def open_publisher(self, queue_name):
        """A stream that has had one message confirmed."""
        stream = self.publisher()
        stream.send(request(queue_name, [b"m"]))
        stream.wait_for_confirmation(1)
        return stream

    def consumer(self, **options):
        """A Consume call that has sent nothing yet."""
        return Consumer(self.broker_stub.Consume, self.metadata, **options)

    def subscribe(self, queue_name, inbox=None, reading=True, **fields):
        """Returns once the subscription stands or is refused."""
        consumer = self.consumer(inbox=inbox, reading=reading)
        consumer.send(pb.ConsumeRequest(subscribe=pb.Subscribe(queue=queue_name, **fields)))
        consumer.call.initial_metadata()
        return consumer

    def create_queue(self, name, ack_timeout=None, **fields):
        timeout = None if ack_timeout is None else duration(ack_timeout)
        config = pb.QueueConfig(name=name, ack_timeout=timeout, **fields)
        return self.call(self.admin_stub.CreateQueue, pb.CreateQueueRequest(config=config))

    def get_queue(self, name):
        return self.call(self.admin_stub.GetQueue, pb.GetQueueRequest(name=name))

    def list_queues(self, **fields):
        return self.call(self.admin_stub.ListQueues, pb.ListQueuesRequest(**fields))

    def delete_queue(self, name):
        return self.call(self.admin_stub.DeleteQueue, pb.DeleteQueueRequest(name=name))
