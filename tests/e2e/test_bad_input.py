"""Bad input gets the fitting status and a message that names the cause. The broker loses nothing."""

import random

import grpc
import pytest
from google.protobuf.message import DecodeError

from harness import MIB, refused
from harness.client import Stream, numbered, payloads_of, request
from harness.stubs import pb

LAST_TAG = 2**64 - 1


@pytest.fixture(autouse=True)
def bystander(broker):
    """A consumer in the middle of its work, which whatever the test sends must leave undisturbed."""
    client = broker.client("bystander")
    client.publish("bystander", numbered(4))
    consumer = client.subscribe("bystander", max_in_flight=2)
    held = consumer.take(2)
    yield
    consumer.ack(*held)
    assert payloads_of(consumer.take(2)) == [b"2", b"3"]


def field(number, content):
    """A length-delimited protobuf field."""
    encoded, size = bytes([number << 3 | 2]), len(content)
    while size >= 0x80:
        encoded += bytes([size & 0x7F | 0x80])
        size >>= 7
    return encoded + bytes([size]) + content


def frame_of_message(encoded):
    return field(1, b"q") + field(2, field(15, encoded))


def call_raw(client, method, frame):
    return client.call(client.channel.unary_unary(f"/fairlane.v1.{method}"), frame)


def stream_raw(client, method, *frames):
    stream = Stream(client.channel.stream_stream(f"/fairlane.v1.Broker/{method}"))
    for frame in frames:
        stream.send(frame)
    return stream


def test_an_invalid_queue_name_is_refused_by_every_call(broker):
    client = broker.client()
    calls = [client.create_queue, client.get_queue, client.delete_queue]
    calls += [lambda name: client.publish(name, [b"m"]), lambda name: client.subscribe(name).receive()]
    for name in ["", ".", "..", ".a", "-a", "a/b", "a b", "a\n", "a\0", "é", "a" * 201, "a" * 100_000]:
        for call in calls:
            with refused("INVALID_ARGUMENT", "name"):
                call(name)
    for name in ["a", "0", "_", "A-z_0.9", "a" * 200]:
        assert client.create_queue(name).config.name == name


def test_a_refusal_shows_control_characters_as_escapes(broker):
    with pytest.raises(grpc.RpcError) as caught:
        broker.client().publish("a\x1b[2J\nb", [b"m"])
    assert caught.value.details().isprintable()
    assert "\x1b" not in broker.log()


def test_an_invalid_client_name_is_refused(broker):
    for name in ["c" * 129, "(other)"]:
        client = broker.client(name)
        with refused("INVALID_ARGUMENT", "client"):
            client.publish("q", [b"m"])
        with refused("INVALID_ARGUMENT", "client"):
            client.subscribe("q").receive()


def test_a_source_may_have_512_bytes_and_no_more(broker):
    broker.client().publish("q", [b"m"], "é" * 256)
    with refused("INVALID_ARGUMENT", "source", 512):
        broker.client().publish("q", [b"m"], "é" * 256 + "!")


def test_an_invalid_queue_config_is_refused(broker):
    for word, fields in [
        ("ordering", {"ordering": 9}),
        ("storage", {"storage": 9}),
        ("ack_timeout", {"ack_timeout": -1}),
        ("client", {"weights": {"c" * 129: 1}}),
    ]:
        with refused("INVALID_ARGUMENT", word):
            broker.admin.create_queue("q", **fields)
    with refused("INVALID_ARGUMENT"):
        broker.admin.call(broker.admin.admin_stub.CreateQueue, pb.CreateQueueRequest())
    with refused("INVALID_ARGUMENT", "page_size"):
        broker.admin.list_queues(page_size=-1)


@pytest.mark.parametrize(
    "fields",
    [
        {"weights": {"c": 0}},
        {"weights": {"c": 2**32 - 1}},
        {"ack_timeout": 315e9},
        {"max_bytes": 2**64 - 1},
    ],
    ids=["no_weight", "largest_weight", "longest_timeout", "most_bytes"],
)
def test_an_extreme_config_is_refused_or_works(broker, fields):
    try:
        broker.admin.create_queue("q", **fields)
    except grpc.RpcError as error:
        assert error.code() == grpc.StatusCode.INVALID_ARGUMENT
        return
    for name in "cd":
        broker.client(name).publish("q", numbered(200))
    assert {message.attempt for message in broker.client().subscribe("q").drain(400)} == {1}


MALFORMED = {
    "truncated": request("q", [b"payload"]).SerializeToString()[:-3],
    "endless varint": b"\x20" + b"\xff" * 11,
    "length past the end": b"\x0a\xff\xff\xff\xff\x07q",
    "field zero": field(1, b"q") + b"\x00\x00",
    "unknown wire type": field(1, b"q") + b"\x0f",
    "message longer than its batch": field(1, b"q") + field(2, b"\x7a\x05\x0a") + field(9, b"filler"),
    "payload longer than its message": frame_of_message(b"\x0a\x05ab"),
    "source not UTF-8": field(1, b"q") + field(2, field(1, b"\xff") + field(15, b"")),
    "header key not UTF-8": frame_of_message(field(2, field(1, b"\xc0\x80") + field(2, b"v"))),
    "header value not UTF-8": frame_of_message(field(2, field(1, b"k") + field(2, b"\xed\xa0\x80"))),
    "truncated header": frame_of_message(field(2, b"\x0a\x05k")),
    "group that never ends": frame_of_message(b"\x4b"),
    "group that never began": frame_of_message(b"\x4c"),
    "groups nested too deeply": frame_of_message(b"\x4b" * 5000 + b"\x4c" * 5000),
}


@pytest.mark.filterwarnings("error:Unexpected end-group tag")
def test_a_malformed_publish_is_refused_and_never_reaches_a_consumer(broker):
    client = broker.client()
    good = request("q", [b"good"], "s").SerializeToString()
    for frame in MALFORMED.values():
        with pytest.raises((DecodeError, RuntimeWarning, SystemError)):
            pb.PublishRequest.FromString(frame)
        with refused("INVALID_ARGUMENT"):
            call_raw(client, "Broker/Publish", frame)
        with refused("INVALID_ARGUMENT"):
            stream_raw(client, "PublishStream", good, frame, good).finish()
    assert broker.admin.get_queue("q").backlog_messages == len(MALFORMED)
    assert set(payloads_of(client.subscribe("q").take(len(MALFORMED)))) == {b"good"}


def test_a_malformed_frame_is_refused_by_the_other_calls(broker):
    client, frame = broker.client(), MALFORMED["endless varint"]
    subscribe = pb.ConsumeRequest(subscribe=pb.Subscribe(queue="q")).SerializeToString()
    for frames in ([frame], [subscribe, frame]):
        with refused("INVALID_ARGUMENT"):
            stream_raw(client, "Consume", *frames).wait_for_end()
    for method in ("CreateQueue", "GetQueue", "ListQueues", "DeleteQueue"):
        with refused("INVALID_ARGUMENT"):
            call_raw(client, f"Admin/{method}", frame)


def test_an_unusual_but_valid_encoding_is_accepted(broker):
    unknown = b"\x48\x01" + field(10, b"from a later version")
    first = field(15, field(1, b"replaced") + unknown + field(1, b"0"))
    messages_first = field(
        2, first + unknown + field(1, b"replaced") + field(15, field(1, b"1")) + field(1, b"s")
    )
    call_raw(broker.client(), "Broker/Publish", messages_first + unknown + field(1, b"q"))
    messages = broker.client().subscribe("q").take(2)
    assert [(message.source, message.payload) for message in messages] == [("s", b"0"), ("s", b"1")]


def test_bytes_hidden_from_the_payload_cannot_make_a_message_too_large_to_receive(broker):
    client = broker.client()
    for hidden in (field(9, bytes(5 * MIB)), field(1, bytes(3 * MIB)) * 2):
        with refused("INVALID_ARGUMENT"):
            call_raw(client, "Broker/Publish", frame_of_message(hidden + field(1, b"small")))


@pytest.mark.filterwarnings("error:Unexpected end-group tag")
def test_whatever_survives_random_damage_arrives_as_protobuf_reads_it(broker):
    message = pb.Message(payload=b"payload", headers={"key": "value"})
    body = pb.Batch(source="s", messages=[message, pb.Message(), message]).SerializeToString()
    chance = random.Random(1)
    client, consumer = broker.client("c"), broker.client().subscribe("q")
    accepted = 0
    for _ in range(600):
        damaged = bytearray(body)
        damaged[chance.randrange(len(body))] ^= 1 << chance.randrange(8)
        frame = field(1, b"q") + field(2, bytes(damaged))
        try:
            call_raw(client, "Broker/Publish", frame)
        except grpc.RpcError as error:
            assert error.code() == grpc.StatusCode.INVALID_ARGUMENT
            continue
        accepted += 1
        expected = pb.PublishRequest.FromString(frame).batches[0].messages
        got = consumer.drain(len(expected))
        assert [(m.payload, dict(m.headers)) for m in got] == [(m.payload, dict(m.headers)) for m in expected]
    assert 100 < accepted < 600


@pytest.mark.parametrize("first, count", [(0, 1), (3, 1), (2, 2), (1, LAST_TAG), (LAST_TAG, 2)])
def test_a_tag_that_was_never_issued_is_refused(broker, first, count):
    client = broker.client()
    tags = pb.TagRange(first=first, count=count)
    for name, use in {
        "a": {"acks": [tags]},
        "n": {"nacks": [pb.Nack(tags=tags)]},
        "e": {"extensions": [tags]},
    }.items():
        client.publish(name, numbered(2))
        consumer = client.subscribe(name)
        consumer.take(2)
        consumer.send(pb.ConsumeRequest(**use))
        with refused("INVALID_ARGUMENT", "tag"):
            consumer.wait_for_end()
        broker.wait_for_queue(name, backlog_messages=2, in_flight_messages=0)


@pytest.mark.parametrize("seconds", [-1, 315_576_000_000])
def test_a_retry_delay_out_of_range_is_refused(broker, seconds):
    broker.client().publish("q", [b"m"])
    consumer = broker.client().subscribe("q")
    consumer.nack(consumer.take_one(), retry_after=seconds)
    with refused("INVALID_ARGUMENT", "retry_after"):
        consumer.wait_for_end()


def test_the_first_request_and_no_other_subscribes(broker):
    client = broker.client()
    consumer = client.consumer()
    consumer.send(pb.ConsumeRequest(max_in_flight=1))
    with refused("INVALID_ARGUMENT", "subscri"):
        consumer.wait_for_end()

    consumer = client.subscribe("q")
    consumer.send(pb.ConsumeRequest(subscribe=pb.Subscribe(queue="q")))
    with refused("INVALID_ARGUMENT", "subscri"):
        consumer.wait_for_end()


def test_an_unknown_group_answers_not_found(broker):
    with refused("NOT_FOUND", "audit"):
        broker.client().subscribe("q", group="audit").receive()


def test_an_unknown_method_answers_unimplemented(broker):
    with pytest.raises(grpc.RpcError) as caught:
        call_raw(broker.client(), "Broker/Teleport", b"")
    assert caught.value.code() == grpc.StatusCode.UNIMPLEMENTED


def test_calls_that_are_abandoned_at_any_point_leave_nothing_open(broker):
    client = broker.client()
    for steps in list(range(4)) * 10:
        consumer, publisher = client.consumer(), client.publisher()
        if steps > 0:
            consumer.send(pb.ConsumeRequest(subscribe=pb.Subscribe(queue="q")))
            publisher.send(request("q", [b"m"]))
        if steps > 1:
            publisher.wait_for_confirmation(1)
        if steps > 2:
            consumer.half_close()
            publisher.half_close()
        consumer.call.cancel()
        publisher.call.cancel()
    broker.wait_for_queue("q", consumers=0, in_flight_messages=0)
    broker.wait_for_metric("fairlane_streams", 1)  # The bystander's.
