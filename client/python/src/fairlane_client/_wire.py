"""Protobuf's wire format.

Generated classes would tie the package to one range of protobuf runtimes, register the same descriptors as
a user's own stubs, and cost an object for each message.
"""

from collections.abc import Iterator

_VARINT, _FIXED64, _BYTES, _GROUP_START, _GROUP_END, _FIXED32 = range(6)
_ONE_BYTE = [bytes([value]) for value in range(128)]


class Malformed(Exception):
    pass


def varint(value: int) -> bytes:
    if value < 128:
        return _ONE_BYTE[value]
    out = bytearray()
    while value >= 128:
        out.append(value & 127 | 128)
        value >>= 7
    out.append(value)
    return bytes(out)


# The contract has no field number above 15, so a key is one byte.
def varint_field(number: int, value: int) -> bytes:
    return _ONE_BYTE[number << 3] + varint(value)


def bytes_field(number: int, value: bytes | bytearray) -> bytes:
    return _ONE_BYTE[number << 3 | _BYTES] + varint(len(value)) + value


def duration_field(number: int, seconds: float) -> bytes:
    whole, nanos = divmod(round(seconds * 1e9), 10**9)
    return bytes_field(number, varint_field(1, whole) + varint_field(2, nanos))


def read_varint(data: bytes, at: int) -> tuple[int, int]:
    """Returns the value and the offset behind it."""
    value = shift = 0
    try:
        while (byte := data[at]) >= 128 and shift < 70:
            value |= (byte & 127) << shift
            shift += 7
            at += 1
    except IndexError:
        raise Malformed from None
    if shift >= 70:
        raise Malformed
    return value | byte << shift, at + 1


def read_field(data: bytes, at: int) -> tuple[int, int | bytes | None, int]:
    """Returns the number, the value and the offset behind it. Types that the contract lacks give None."""
    depth = 0
    while True:
        key, at = read_varint(data, at)
        kind = key & 7
        value: int | bytes | None = None
        if kind == _VARINT:
            value, at = read_varint(data, at)
        elif kind == _BYTES:
            size, at = read_varint(data, at)
            value = data[at : at + size]
            at += size
        elif kind in (_FIXED64, _FIXED32):
            at += 8 if kind == _FIXED64 else 4
        elif kind in (_GROUP_START, _GROUP_END):
            # The broker forwards a publisher's unknown fields, and these may be groups.
            depth += 1 if kind == _GROUP_START else -1
        if at > len(data) or depth < 0 or kind > _FIXED32:
            raise Malformed
        if depth == 0:
            return (key & 0xFFFFFFFF) >> 3, value, at


def fields(data: bytes) -> Iterator[tuple[int, int | bytes | None]]:
    at = 0
    while at < len(data):
        number, value, at = read_field(data, at)
        yield number, value


def read_pair(data: bytes, second: int = 2) -> tuple[int, int]:
    """The integers numbered 1 and `second`. 1 and 2 are all of a TagRange, a Duration or a Timestamp."""
    found = {number: value for number, value in fields(data) if isinstance(value, int)}
    return found.get(1, 0), found.get(second, 0)
