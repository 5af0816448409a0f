"""Limits on one request. Each refuses by name and is counted, and the client goes on afterwards."""

import gzip
import re

import grpc
import pytest

from harness import KIB, MIB, ROOT, SANITIZED, outcome
from harness.client import batch, numbered, payloads_of, request
from harness.limits import refused_at
from harness.stubs import pb
from harness.wire import Wire
from harness.work_queue import WorkQueue

pytestmark = pytest.mark.sampled

SMALL_REQUESTS = ("--max-request-bytes", 64 * KIB, "--max-message-bytes", 64 * KIB)
PUBLISH = "/fairlane.v1.Broker/Publish"
UNITS = {"": 1, "KiB": KIB, "MiB": MIB}


def request_of_size(size):
    overhead = request("q", [bytes(size)]).ByteSize() - size
    result = request("q", [bytes(size - overhead)])
    assert result.ByteSize() == size
    return result


def test_the_table_of_limits_lists_exactly_the_limits_in_the_metrics_with_their_defaults(broker):
    text = (ROOT / "docs/reference/limits.md").read_text()
    rows = dict(re.findall(r"^\| `(\w*max_\w+)` \| ([^|]*) \|", text, re.MULTILINE))
    metrics = broker.metrics()
    values = metrics.by("limit", "fairlane_limit")
    assert rows.keys() == values.keys()
    assert metrics.by("limit", "fairlane_limit_hits_total") == dict.fromkeys(rows, 0)

    figures = {
        name: re.fullmatch(r"`?([1-9][\d,]*) ?(|KiB|MiB)`?", default) for name, default in rows.items()
    }
    defaults = {name: int(m[1].replace(",", "")) * UNITS[m[2]] for name, m in figures.items() if m}
    assert rows.keys() - defaults.keys() == {"max_memory", "max_transit_memory", "queue_max_bytes"}
    assert defaults.items() <= values.items()
    assert values["max_transit_memory"] == max(values["max_memory"] // 4, 4 * values["max_request_bytes"])


def test_max_message_bytes(start_broker):
    broker = start_broker("--max-message-bytes", 1000)
    with refused_at(broker, "max_message_bytes", 1000, "message_too_large", "INVALID_ARGUMENT"):
        broker.admin.publish("q", [bytes(1001)])
    broker.admin.publish("q", [bytes(1000)])


@pytest.mark.sample
def test_max_request_bytes_refuses_after_the_earlier_confirmations(start_broker):
    broker = start_broker(*SMALL_REQUESTS)
    client = broker.client()

    def too_large():
        return refused_at(broker, "max_request_bytes", 64 * KIB, "request_too_large")

    with too_large():
        client.send(request_of_size(64 * KIB + 1))
    with too_large():
        client.get_queue("q" * 65 * KIB)
    with too_large():
        client.subscribe("q", name="n" * 65 * KIB).receive()
    stream = client.publisher()
    for size in (64 * KIB, KIB, 200 * KIB, KIB):
        stream.send(request_of_size(size))
    with too_large():
        stream.wait_for_end()
    assert stream.totals.confirmed_requests == broker.admin.get_queue("q").backlog_messages == 2


@pytest.mark.parametrize("algorithm", [pytest.param("Gzip", marks=pytest.mark.sample), "Deflate"])
def test_a_compressed_request_works_and_is_held_to_its_size_when_unpacked(start_broker, algorithm):
    broker = start_broker(*SMALL_REQUESTS)
    client = broker.client(compression=grpc.Compression[algorithm])
    payloads = [payload.ljust(KIB) for payload in numbered(50)]
    client.create_queue("q" * 200)
    client.publish("q", payloads, "s")
    # gRPC sends a request that would not shrink as it is, so this stream has both kinds.
    client.publish_all([request("q", payloads, "s"), request("q", [b"m"], "s"), request("q", payloads, "s")])
    assert payloads_of(client.subscribe("q", name="n" * 100).drain(151)) == [*payloads * 2, b"m", *payloads]

    client.send(request_of_size(64 * KIB))
    for size in (64 * KIB + 1, 8 * MIB):
        with refused_at(broker, "max_request_bytes", 64 * KIB, "request_too_large"):
            client.send(request_of_size(size))
    with refused_at(broker, "max_request_bytes", 64 * KIB, "request_too_large"):
        client.publish_all([request_of_size(MIB)])


@pytest.mark.skipif(SANITIZED, reason="the sanitizers keep memory of their own")
def test_a_request_that_unpacks_to_a_thousand_times_its_size_is_never_unpacked_whole(start_broker):
    broker = start_broker("--max-request-bytes", MIB, "--max-message-bytes", MIB)
    packed = gzip.compress(bytes(128 * MIB), 1)
    assert len(packed) < MIB
    with Wire(broker.address) as wire:
        end = wire.call(PUBLISH, packed, [("grpc-encoding", "gzip")], compressed=True)
    assert end["fairlane-reason"] == "request_too_large"
    with open(f"/proc/{broker.process.pid}/status") as status:
        assert int(re.search(r"VmHWM:\s*(\d+) kB", status.read())[1]) * KIB < 100 * MIB


@pytest.mark.sample
def test_damaged_compression_is_refused_and_stores_nothing(broker):
    packed = gzip.compress(request("q", [bytes(KIB)]).SerializeToString())
    wrong_checksum = packed[:-8] + bytes([packed[-8] ^ 1]) + packed[-7:]
    cases = [("gzip", body) for body in (packed[:-12], wrong_checksum, b"not gzip")]
    with Wire(broker.address) as wire:
        for encoding, body in [*cases, ("snappy", packed), ("identity", packed)]:
            end = wire.call(PUBLISH, body, [("grpc-encoding", encoding)], compressed=True)
            assert end["grpc-status"] != "0" and end["grpc-message"], (encoding, body)
        assert wire.call(PUBLISH, packed, [("grpc-encoding", "gzip")], compressed=True)["grpc-status"] == "0"
    assert broker.admin.get_queue("q").backlog_messages == 1


@pytest.mark.sample
def test_max_header_bytes(start_broker):
    broker = start_broker("--max-header-bytes", 4 * KIB)
    client = broker.client()

    def publish_with(*sizes):
        client.metadata = [(f"padding-{number}", "p" * size) for number, size in enumerate(sizes)]
        client.publish("q", [b"m"])

    for sizes in ([5 * KIB], [100] * 50):
        with refused_at(broker, "max_header_bytes", 4 * KIB, "headers_too_large"):
            publish_with(*sizes)
    assert outcome(lambda: publish_with(17 * KIB)) != "OK"
    client = broker.client()
    publish_with(3 * KIB)
    assert broker.admin.get_queue("q").backlog_messages == 1


def test_max_name_bytes_bounds_new_names_and_leaves_old_queues_usable(start_broker):
    broker = start_broker()
    broker.admin.publish("o" * 100, [b"old"], "s" * 100)
    broker.flags = ["--max-name-bytes", 32]
    broker.restart()
    uses = [
        broker.admin.create_queue,
        lambda name: broker.admin.publish("p" + name[1:], [b"m"], "s"),
        lambda name: broker.admin.publish("q", [b"m"], name),
        lambda name: broker.client(name).publish("q", [b"m"], "s"),
        lambda name: broker.admin.subscribe("empty", name=name).finish(),
    ]
    for use in uses:
        with refused_at(broker, "max_name_bytes", 32, "invalid_name", "INVALID_ARGUMENT"):
            use("n" * 33)
        use("n" * 32)
    broker.admin.publish("o" * 100, [b"new"], "s")
    assert sorted(payloads_of(broker.take_all("o" * 100))) == [b"new", b"old"]
    broker.admin.delete_queue("o" * 100)


def test_max_request_batches(start_broker):
    broker = start_broker("--max-request-batches", 10)
    with refused_at(broker, "max_request_batches", 10, "request_too_large"):
        broker.admin.send(pb.PublishRequest(queue="q", batches=[batch([b"m"])] * 11))
    batches = [batch([b"m"]), batch([])] * 10
    assert broker.admin.send(pb.PublishRequest(queue="q", batches=batches)).stored_messages == 10
    assert broker.admin.get_queue("q").backlog_messages == 10


@pytest.mark.sample
@pytest.mark.parametrize("rpc", ["Consume", "Settle"])
def test_max_tag_ranges_counts_acks_nacks_and_extensions_together(start_broker, rpc):
    broker = start_broker("--max-tag-ranges", 4, "--storage", "memory")
    queue = WorkQueue(broker).create(ordering=pb.ORDERING_RELAXED)
    queue.publish(numbered(5))
    tags = [pb.TagRange(first=tag, count=1) for tag in range(1, 6)]
    too_many = {"acks": tags[:2], "nacks": [pb.Nack(tags=tags[2])], "extensions": tags[3:]}
    allowed = {"acks": tags[:4]}

    def settle(fields):
        if rpc == "Settle":
            message = pb.SettleRequest(queue="q", receipt=receipt, **fields)
            return broker.admin.call(broker.admin.broker_stub.Settle, message)
        consumer = queue.subscribe()
        consumer.take(5)
        consumer.send(pb.ConsumeRequest(**fields))
        return consumer.finish()

    receipt = queue.pull(5).receipt if rpc == "Settle" else None
    with refused_at(broker, "max_tag_ranges", 4, "request_too_large"):
        settle(too_many)
    assert queue.get().backlog_messages == 5
    settle(allowed)
    assert queue.get().backlog_messages == 1
