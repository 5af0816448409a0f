"""What brokers say to each other means nothing when a client says it."""

import pytest

from harness import refused
from harness.client import Consumer, numbered, payloads_of, tag_ranges
from harness.cluster import source_in
from harness.stubs import pb

pytestmark = pytest.mark.sampled

# Fields of a ConsumeRequest, encoded: 1000 = 1, 1001 = 1 and 1001 = 2.
LIMIT_TAGS, PART_UNDECIDED, PART_LOST = b"\xc0\x3e\x01", b"\xc8\x3e\x01", b"\xc8\x3e\x02"
# Field 99 as a group in a group, 40 deep. Protobuf reads it, and the broker's own reader does not.
DEEP_GROUP = b"\x9b\x06" * 40 + b"\x9c\x06" * 40


class RawConsumer(Consumer):
    """Its requests are bytes, and it checks that no response has a field for brokers."""

    def __init__(self, client):
        path, parse = "/fairlane.v1.Broker/Consume", pb.ConsumeResponse.FromString
        super().__init__(client.channel.stream_stream(path, response_deserializer=parse), client.metadata)

    def send(self, message, extra=b""):
        super().send(message.SerializeToString() + extra)

    def absorb(self, item):
        if response := super().absorb(item):
            size = response.ByteSize()
            response.DiscardUnknownFields()
            assert response.ByteSize() == size
        return response


@pytest.fixture
def queue(request):
    return request.node.name.translate(str.maketrans("[]", "--"))


@pytest.mark.parametrize("partitions", [1, 2])
@pytest.mark.parametrize(
    "extra",
    [LIMIT_TAGS, PART_UNDECIDED, PART_LOST, DEEP_GROUP],
    ids=["tag_limit", "undecided", "lost", "deep_group"],
)
def test_the_brokers_own_fields_do_nothing_in_a_clients_requests(lasting_cluster, queue, partitions, extra):
    lasting_cluster.brokers["a"].admin.create_queue(queue, partitions=partitions)
    owner = lasting_cluster.owner(queue)
    for broker in (owner, lasting_cluster.other_than(owner)):
        broker.admin.publish_sources(queue, [source_in(n, partitions) for n in range(partitions)], 6)
        consumer = RawConsumer(broker.admin)
        consumer.send(pb.ConsumeRequest(subscribe=pb.Subscribe(queue=queue, max_in_flight=2)), extra)
        taken = consumer.take(2)
        assert broker.admin.get_queue(queue).in_flight_messages == 2, "it holds no more than its window"
        consumer.send(pb.ConsumeRequest(acks=tag_ranges(taken)), extra)
        while len(taken) < 6 * partitions:
            taken.append(consumer.take_one())
            consumer.send(pb.ConsumeRequest(acks=tag_ranges(taken[-1:])), extra)
        consumer.finish()
        assert sorted(payloads_of(taken)) == sorted(numbered(6) * partitions)
        assert not consumer.revoked and broker.admin.get_queue(queue).backlog_messages == 0


def test_a_client_cannot_name_a_partition_as_its_queue(lasting_cluster):
    admin = lasting_cluster.brokers["a"].admin
    admin.create_queue("wide", partitions=2)
    for call in (
        lambda: admin.publish("wide@0", [b"m"]),
        lambda: admin.subscribe("wide@0").wait_for_end(),
        lambda: admin.call(admin.broker_stub.Pull, pb.PullRequest(queue="wide@0")),
        lambda: admin.get_queue("wide@0"),
        lambda: admin.delete_queue("wide@0"),
    ):
        with refused("INVALID_ARGUMENT", reason="invalid_name"):
            call()


def test_each_rpc_refuses_a_client_that_claims_to_forward_it(lasting_cluster):
    client = lasting_cluster.brokers["a"].client("mallory")
    # Forwarding.internal is set.
    metadata = (*client.metadata, ("fairlane-forwarded-bin", b"\x0a\x01x\x18\x01"))
    paths = [f"/{s.full_name}/{m.name}" for s in pb.DESCRIPTOR.services_by_name.values() for m in s.methods]
    assert len(paths) > 20
    for path in [*paths, "/fairlane.cluster.v1.Peer/Inspect", "/fairlane.cluster.v1.Peer/Fetch"]:
        with refused("PERMISSION_DENIED", reason="not_a_member"):
            client.channel.unary_unary(path)(b"", metadata=metadata)
