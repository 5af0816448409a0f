"""Encodes messages into frames. A frame is the batches of one PublishRequest."""

from collections.abc import Mapping
from typing import NamedTuple

from ._wire import bytes_field, duration_field, fields, varint

_BATCHES, _MESSAGES = 2, 15
# What precedes a small payload without headers, by its size.
_PREFIXES: dict[int, bytes] = {}
_CACHED_SIZES = 4096
# A batch's key and length.
_BATCH_OVERHEAD = 4


class Frame(NamedTuple):
    body: bytes
    messages: int


def encode_message(payload: bytes, headers: Mapping[str, str] | None) -> bytes:
    """A Message, as a field of its batch."""
    if headers:
        parts = [bytes_field(1, payload)]
        for name, value in headers.items():
            if not isinstance(name, str) or not isinstance(value, str):
                raise TypeError(f"the header {name!r} must have a str as its name and as its value")
            parts.append(bytes_field(2, bytes_field(1, name.encode()) + bytes_field(2, value.encode())))
        return bytes_field(_MESSAGES, b"".join(parts))
    size = len(payload)
    prefix = _PREFIXES.get(size)
    if prefix is None:
        inner = b"\x0a" + varint(size)
        prefix = b"\x7a" + varint(len(inner) + size) + inner
        if size < _CACHED_SIZES:
            _PREFIXES[size] = prefix
    return prefix + payload


class FrameBuilder:
    def __init__(self) -> None:
        self.messages = 0
        self.size = 0
        self._batches: list[bytearray] = []
        self._batch = bytearray()
        self._source: str | None = None
        self._delay = 0.0

    def add(self, message: bytes, source: str, delay: float, limit: int) -> bool:
        """False when the frame would pass the limit. An empty frame takes any message."""
        size = self.size + len(message)
        if source == self._source and delay == self._delay:
            if size > limit:
                return False
            self._batch += message
        else:
            head = bytes_field(1, source.encode()) + (duration_field(2, delay) if delay else b"")
            size += len(head) + _BATCH_OVERHEAD
            if size > limit and self.messages:
                return False
            self._batch = bytearray(head + message)
            self._batches.append(self._batch)
            self._source, self._delay = source, delay
        self.size = size
        self.messages += 1
        return True

    def finish(self) -> Frame:
        frame = Frame(b"".join([bytes_field(_BATCHES, batch) for batch in self._batches]), self.messages)
        self.messages = self.size = 0
        self._batches, self._batch, self._source = [], bytearray(), None
        return frame


def halve(frame: Frame) -> tuple[Frame, Frame]:
    front, back, room = bytearray(), bytearray(), frame.messages // 2
    for _, batch in fields(frame.body):
        assert isinstance(batch, bytes)
        parts = [(n, bytes_field(n, value)) for n, value in fields(batch) if isinstance(value, bytes)]
        head = b"".join(part for number, part in parts if number != _MESSAGES)
        messages = [part for number, part in parts if number == _MESSAGES]
        for half, some in ((front, messages[:room]), (back, messages[room:])):
            if some:
                half += bytes_field(_BATCHES, head + b"".join(some))
        room = max(room - len(messages), 0)
    return Frame(bytes(front), frame.messages // 2), Frame(bytes(back), frame.messages - frame.messages // 2)
