"""Decodes a ConsumeResponse."""

import dataclasses

from ._wire import Malformed, fields, read_field, read_pair, read_varint


@dataclasses.dataclass(slots=True)
class Delivery:
    """Consecutive messages of one source."""

    client: str = ""
    source: str = ""
    first_tag: int = 0
    first_id: int = 0
    attempt: int = 0
    redelivered: bool = False
    encoded_time: bytes = b""
    payloads: list[bytes] = dataclasses.field(default_factory=list)
    # By a message's index, for those that have any.
    headers: dict[int, dict[str, str]] = dataclasses.field(default_factory=dict)
    size: int = 0


@dataclasses.dataclass(slots=True)
class Response:
    deliveries: list[Delivery] = dataclasses.field(default_factory=list)
    # Each is a first tag and the tag behind the last.
    revoked: list[tuple[int, int]] = dataclasses.field(default_factory=list)
    ack_timeout: float | None = None
    # Nonzero in the answer to a release.
    released_below: int = 0
    messages: int = 0
    size: int = 0


def decode_response(data: bytes) -> Response:
    response = Response()
    for number, value in fields(data):
        if number == 4 and isinstance(value, int):
            response.released_below = value
        if not isinstance(value, bytes):
            continue
        if number == 1:
            delivery = _decode_delivery(value)
            response.deliveries.append(delivery)
            response.messages += len(delivery.payloads)
            response.size += delivery.size
        elif number == 2:
            first, count = read_pair(value)
            response.revoked.append((first, first + count))
        elif number == 3:
            seconds, nanos = read_pair(value)
            response.ack_timeout = seconds + nanos / 1e9
    return response


def _decode_delivery(data: bytes) -> Delivery:
    delivery = Delivery(size=len(data))
    at, end, add = 0, len(data), delivery.payloads.append
    while at < end:
        # The usual message is one payload field that fills it. This is the loop that every message passes.
        if data[at] == 0x7A and at + 3 < end:
            size = data[at + 1]
            if size < 128:
                if data[at + 2] == 0x0A and data[at + 3] == size - 2:
                    add(data[at + 4 : (at := at + 2 + size)])
                    continue
            else:
                size, start = read_varint(data, at + 1)
                if data[start : start + 1] == b"\x0a":
                    payload_size, payload_start = read_varint(data, start + 1)
                    if payload_start + payload_size == start + size:
                        add(data[payload_start : (at := start + size)])
                        continue
        number, value, at = read_field(data, at)
        if isinstance(value, bytes):
            if number == 15:
                _add_message(delivery, value)
            elif number == 1:
                delivery.client = value.decode(errors="replace")
            elif number == 2:
                delivery.source = value.decode(errors="replace")
            elif number == 6:
                delivery.encoded_time = value
        elif value is not None:
            if number == 3:
                delivery.first_tag = value
            elif number == 4:
                delivery.first_id = value
            elif number == 5:
                delivery.attempt = value
            elif number == 7:
                delivery.redelivered = value != 0
    if at > end:
        raise Malformed
    return delivery


def _add_message(delivery: Delivery, data: bytes) -> None:
    payload, headers = b"", {}
    for number, value in fields(data):
        if number == 1 and isinstance(value, bytes):
            payload = value
        elif number == 2 and isinstance(value, bytes):
            entry = {n: text.decode(errors="replace") for n, text in fields(value) if isinstance(text, bytes)}
            headers[entry.get(1, "")] = entry.get(2, "")
    if headers:
        delivery.headers[len(delivery.payloads)] = headers
    delivery.payloads.append(payload)
