"""Encodes ConsumeRequests."""

import collections

from ._message import Nack
from ._wire import bytes_field, duration_field, varint_field

# Keeps a request far below the broker's limits on its size and on its ranges.
_FULL_REQUEST_BYTES = 32 << 10
# The broker keeps less of a reason than this.
_REASON_CHARACTERS = 256


def subscribe_request(queue: str, group: str, name: str, window: int) -> bytes:
    names = bytes_field(1, queue.encode()) + bytes_field(2, group.encode()) + bytes_field(6, name.encode())
    revoke_nacked = varint_field(5, 1)
    return bytes_field(1, names + varint_field(3, window) + revoke_nacked)


def _range_field(number: int, first: int, end: int) -> bytes:
    return bytes_field(number, varint_field(1, first) + varint_field(2, end - first))


class Requests:
    """Gathers what a consumer has to say while a write is under way."""

    def __init__(self) -> None:
        self._unsent: collections.deque[bytearray] = collections.deque()

    def __bool__(self) -> bool:
        return bool(self._unsent)

    def ack(self, first: int, end: int) -> None:
        self._add(_range_field(2, first, end))

    def nack(self, tag: int, nack: Nack) -> None:
        body = _range_field(1, tag, tag + 1)
        if nack.retry_after is not None:
            body += duration_field(2, nack.retry_after)
        reason = nack.reason[:_REASON_CHARACTERS].encode(errors="backslashreplace")
        self._add(bytes_field(3, body + bytes_field(3, reason)))

    def extend(self, first: int, end: int) -> None:
        self._add(_range_field(4, first, end))

    def release(self, keep_first: int, keep_end: int) -> None:
        self._add(bytes_field(6, _range_field(1, keep_first, keep_end)))

    def start(self) -> None:
        """Makes sure that there is a request, if only for the window."""
        self._add(b"")

    def take(self, window: int) -> bytes:
        """The oldest request. A window of zero leaves the broker's as it is."""
        return bytes(self._unsent.popleft()) + varint_field(5, window)

    def _add(self, field: bytes) -> None:
        if not self._unsent or len(self._unsent[-1]) >= _FULL_REQUEST_BYTES:
            self._unsent.append(bytearray())
        self._unsent[-1] += field
