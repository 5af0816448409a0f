"""Publishing, as a program sees it."""

import secrets
import weakref
from collections.abc import Mapping
from typing import Self

from ._connection import Connection
from ._errors import check_range
from ._frames import encode_message
from ._grpc_state import prepare_grpc
from ._process_end import flush_at_process_end
from ._sender import LINGER, Sender

_MAX_DELAY = 365 * 24 * 3600


class Producer:
    """Stores messages in one queue, each once and in the order of the publish() calls.

    Threads may share a producer. Its first failure ends it, so that nothing is stored behind a missing
    message, and every later call raises that failure.
    """

    def __init__(
        self, connection: Connection, queue: str, *, source: str = "", max_buffer_bytes: int = 8 << 20
    ) -> None:
        if not isinstance(connection, Connection):
            raise TypeError('the first argument must be a Connection, such as Connection("127.0.0.1:7433")')
        check_range("max_buffer_bytes", max_buffer_bytes, 1)
        prepare_grpc()
        # Left empty, the source would be the connection, and order would end with it.
        self._source = _checked_source(source or f"producer-{secrets.token_hex(8)}")
        self._sender = Sender(connection, queue, max_buffer_bytes)
        flush_at_process_end(self._sender)
        # A producer that the program drops still sends what it has, and then frees its connection.
        weakref.finalize(self, self._sender.release).atexit = False

    def publish(
        self,
        payload: bytes | bytearray | memoryview | str,
        source: str = "",
        *,
        headers: Mapping[str, str] | None = None,
        delay: float = 0,
    ) -> None:
        """Copies the message into the buffer, and blocks while that is full. Text is sent as UTF-8."""
        if delay:
            check_range("delay", delay, 0, _MAX_DELAY)
        message = encode_message(payload if type(payload) is bytes else _as_bytes(payload), headers)
        self._sender.add(message, self._source if source == "" else _checked_source(source), delay)

    def flush(self, timeout: float | None = None) -> None:
        """Waits until all earlier messages are confirmed. After DEADLINE_EXCEEDED the producer carries on."""
        check_range("timeout", timeout or 0, 0)
        self._sender.flush(timeout)

    def close(self, timeout: float | None = None) -> None:
        """Flushes, and ends the producer whatever comes of that."""
        check_range("timeout", timeout or 0, 0)
        self._sender.close(timeout)

    @property
    def confirmed(self) -> int:
        """How many messages are stored. They are always the earliest."""
        return self._sender.confirmed

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is None:
            self.close()
        else:
            self._sender.close_with_warning(LINGER)


def _checked_source(source: object) -> str:
    if not isinstance(source, str):
        raise TypeError(f"a source must be a str, not {type(source).__name__}")
    if not source.isascii():
        # Raises for a lone surrogate, here and not on the sender's thread.
        source.encode()
    return source


def _as_bytes(payload: object) -> bytes:
    if isinstance(payload, str):
        return payload.encode()
    if isinstance(payload, (bytes, bytearray, memoryview)):
        return bytes(payload)
    raise TypeError(f"a payload must be bytes or str, not {type(payload).__name__}: serialise it first")
