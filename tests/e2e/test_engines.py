"""Relaxed queues, and the choice of algorithm behind fifo and relaxed queues."""

import grpc
import pytest

from harness import refused
from harness.client import numbered, payloads_of, request
from harness.stubs import pb


def engines_of(broker, ordering):
    """As the refusal of an unknown one lists them."""
    with pytest.raises(grpc.RpcError) as refusal:
        broker.admin.create_queue("q", ordering=ordering, engine="warp")
    assert refusal.value.code() == grpc.StatusCode.INVALID_ARGUMENT
    assert '"warp"' in refusal.value.details()
    return refusal.value.details().split("its engines are ")[1].split(", ")


@pytest.mark.parametrize("kind", [pb.ORDERING_FIFO, pb.ORDERING_RELAXED], ids=["fifo", "relaxed"])
def test_every_listed_engine_carries_a_stream_in_order(start_broker, kind):
    broker = start_broker("--shards", 2, "--transport-threads", 2)
    engines = engines_of(broker, kind)
    assert {"bounded", "helper", "hybrid", "michael_scott", "ticket", "valois", "valois_array"} <= set(engines)
    for engine in engines:
        assert broker.admin.create_queue(engine, ordering=kind, engine=engine).config.engine == engine
        stream = broker.client().publisher()
        for payload in numbered(100):
            stream.send(request(engine, [payload], "s"))
        stream.finish()
        assert payloads_of(broker.client().subscribe(engine).drain(100)) == numbered(100), engine


def test_an_engine_must_fit_the_ordering(broker):
    assert set(engines_of(broker, pb.ORDERING_RELAXED)) - set(engines_of(broker, pb.ORDERING_FIFO)) == {
        "lanes",
        "sequential",
        "k_fifo",
        "k_fifo_random",
        "k_fifo_d_random",
    }
    with refused("INVALID_ARGUMENT", "k_fifo", "bounded"):
        broker.admin.create_queue("q", ordering=pb.ORDERING_FIFO, engine="k_fifo")
    with refused("INVALID_ARGUMENT", "only fifo and relaxed"):
        broker.admin.create_queue("q", engine="bounded")
    assert not broker.admin.list_queues().queues


def test_the_default_engine_is_filled_in_and_counts_as_equal(broker):
    assert broker.admin.create_queue("f", ordering=pb.ORDERING_FIFO).config.engine == "bounded"
    assert broker.admin.create_queue("r", ordering=pb.ORDERING_RELAXED).config.engine == "k_fifo"
    broker.admin.create_queue("r", ordering=pb.ORDERING_RELAXED, engine="k_fifo")
    with refused("ALREADY_EXISTS", "engine"):
        broker.admin.create_queue("r", ordering=pb.ORDERING_RELAXED, engine="ticket")


def test_a_relaxed_queue_gives_one_source_to_many_consumers_and_a_quiet_client_the_next_turn(broker):
    broker.admin.create_queue("q", ordering=pb.ORDERING_RELAXED)
    broker.client("flood").publish("q", numbered(10_000), "s")
    consumers = [broker.client().subscribe("q", max_in_flight=5) for _ in range(3)]
    held = [consumer.take(5) for consumer in consumers]
    assert {message.payload for messages in held for message in messages} == set(numbered(15))

    broker.client("quiet").publish("q", [b"quiet"], "s")
    consumers[0].ack(held[0][0])
    assert consumers[0].take_one().payload == b"quiet"
