"""Publishing. A thread of the producer's own makes the calls and takes the confirmations."""

import atexit
import logging
import os
import secrets
import threading
from collections.abc import Iterator, Mapping
from typing import Self

from ._call import Call
from ._connection import Connection
from ._errors import Ending, FairlaneError, check_range
from ._frames import encode_message
from ._outage import Outage
from ._outbox import Outbox
from ._wire import read_pair

_MAX_DELAY = 365 * 24 * 3600
# How long a producer that is being abandoned waits for its confirmations.
_LINGER = 5.0
_CLOSED = FairlaneError("CANCELLED", "the producer is closed: make a new one")
_log = logging.getLogger("fairlane_client")
_unclosed: set["Producer"] = set()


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
        self._connection = connection
        # Left empty, the source would be the connection, and order would end with it.
        self._source = source or f"producer-{secrets.token_hex(8)}"
        self._outbox = Outbox(queue, max_buffer_bytes)
        self._outage = Outage(connection)
        self._make_lock()
        self._sender_waits = False
        self._call: Call | None = None
        self._open = False
        self._accepting = True
        self._closed = False
        self._failure: FairlaneError | None = None
        self._failure_raised = False
        # What led to the outbox's inquiry. It stands if no frame in doubt turns out to be stored.
        self._refusal = Ending("OK")
        # The broker's words, while its disk or a limit holds the messages up.
        self._passing_refusal = ""
        self._thread = threading.Thread(target=self._serve, name="fairlane-producer", daemon=True)
        self._thread.start()
        _unclosed.add(self)

    def _make_lock(self) -> None:
        self._lock = threading.Lock()
        self._progress = threading.Condition(self._lock)
        self._work = threading.Condition(self._lock)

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
        outbox = self._outbox
        with self._lock:
            while self._accepting:
                added = outbox.add(message, self._source if source == "" else source, delay)
                if self._sender_waits and outbox.ready():
                    self._wake_sender()
                if added:
                    return
                self._progress.wait()
            raise self._copy_of_failure()

    def flush(self, timeout: float | None = None) -> None:
        """Waits until all earlier messages are confirmed. After DEADLINE_EXCEEDED the producer carries on."""
        outbox = self._outbox
        if timeout is not None:
            check_range("timeout", timeout, 0)
            timeout = min(timeout, threading.TIMEOUT_MAX)
        with self._lock:
            target = outbox.published
            outbox.expedite()
            self._wake_sender()
            if not self._progress.wait_for(lambda: self._failure or outbox.confirmed >= target, timeout):
                left = f"{target - outbox.confirmed} message(s) are still unconfirmed"
                raise FairlaneError("DEADLINE_EXCEEDED", f"{left}: {self._cause_of_delay()}")
            if outbox.confirmed < target:
                raise self._copy_of_failure()

    def close(self, timeout: float | None = None) -> None:
        """Flushes, and ends the producer whatever comes of that."""
        check_range("timeout", timeout or 0, 0)
        with self._lock:
            if self._closed:
                return
            self._closed, self._accepting = True, False
            self._progress.notify_all()
        try:
            self.flush(timeout)
        finally:
            with self._lock:
                self._fail(_CLOSED)
                call = self._call
            _unclosed.discard(self)
            if call:
                call.cancel()
            if threading.current_thread() is not self._thread:
                self._thread.join()

    @property
    def confirmed(self) -> int:
        """How many messages are stored. They are always the earliest."""
        return self._outbox.confirmed

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is None:
            self.close()
        else:
            self._abandon()

    def _abandon(self) -> None:
        """Closes where an exception would reach nobody, or hide another."""
        known = self._failure_raised
        try:
            self.close(_LINGER)
        except FairlaneError as error:
            if not known:
                _log.warning("a Fairlane producer ended with unconfirmed messages: %s", error)

    def _disown(self) -> None:
        # In a child of fork() the threads are gone, and the producer's id is still in use by the parent.
        self._make_lock()
        self._call = None
        self._accepting = False
        self._failure = FairlaneError(
            "FAILED_PRECONDITION", "this producer was made before a fork: make a new one in each process"
        )

    def _copy_of_failure(self) -> FairlaneError:
        # Raising one object again and again would grow its traceback without bound.
        self._failure_raised = True
        failure = self._failure or _CLOSED
        return FairlaneError(failure.code, str(failure))

    def _cause_of_delay(self) -> str:
        if self._passing_refusal:
            return self._passing_refusal
        if self._open:
            return "the queue may be full, or the client at its quota"
        return f"the broker at {self._connection.server} is unreachable"

    def _wake_sender(self) -> None:
        self._sender_waits = False
        self._work.notify_all()

    def _await_work(self) -> None:
        self._sender_waits = True
        self._work.wait()

    def _fail(self, why: FairlaneError) -> None:
        self._failure = self._failure or why
        self._accepting = False
        self._progress.notify_all()
        self._wake_sender()

    def _serve(self) -> None:
        try:
            while call := self._next_call():
                self._recover(self._run(call))
        except Exception as error:
            # Whatever went wrong, on_outage included, no publisher may be left waiting.
            why = error if isinstance(error, FairlaneError) else FairlaneError("INTERNAL", repr(error))
            with self._lock:
                self._give_up(why.code, str(why))

    def _next_call(self) -> Call | None:
        with self._lock:
            # An idle producer does not connect: it sleeps until the next message.
            while self._failure is None and self._outbox.empty:
                self._outage.end()
                self._await_work()
            self._call = None if self._failure else Call(self._connection)
            return self._call

    def _run(self, call: Call) -> Ending:
        timeout, requests = self._outage.attempt(), self._requests(call)
        return call.run("PublishStream", timeout, requests, on_open=self._opened, on_response=self._confirm)

    def _opened(self) -> None:
        self._outage.connected()
        self._open = True

    def _requests(self, call: Call) -> Iterator[bytes]:
        while True:
            with self._lock:
                while self._call is call and (request := self._outbox.take()) is None:
                    self._await_work()
                if self._call is not call:
                    return
            assert request is not None
            yield request

    def _confirm(self, response: bytes) -> None:
        with self._lock:
            self._outbox.confirm(*read_pair(response, second=4))
            self._outage.end()
            self._passing_refusal = ""
            self._progress.notify_all()
            if self._outbox.ready():
                self._wake_sender()

    def _recover(self, ended: Ending) -> None:
        with self._lock:
            self._call, self._open = None, False
            self._wake_sender()
            # Only the broker's own refusal promises that nothing more of the stream is stored, and one that
            # passes may follow a write that a restart finds.
            self._outbox.rewind(refused=bool(ended.reason) and not ended.is_outage)
            self._passing_refusal = ended.message if ended.is_passing_refusal else ""
            if self._failure or self._outbox.empty:
                return
            if not ended.is_outage:
                return self._handle_refusal(ended)
        pause = self._outage.failed(ended)
        with self._lock:
            self._progress.wait_for(lambda: self._failure, pause)

    def _handle_refusal(self, why: Ending) -> None:
        outbox = self._outbox
        self._outage.end()
        inquiring = outbox.inquiring
        if why.reason == "sequence_gap" and outbox.note_gap():
            if inquiring and not outbox.inquiring:
                self._narrow_down(self._refusal)
        elif inquiring or not why.blames_request:
            self._give_up(why.code, why.message)
        elif outbox.doubtful:
            self._refusal = why
            outbox.inquire()
        else:
            self._narrow_down(why)

    def _narrow_down(self, why: Ending) -> None:
        """The first frame was refused. It is halved until it passes, or one message is left to blame."""
        if not self._outbox.split_refused(for_its_size=why.code == "RESOURCE_EXHAUSTED"):
            stored = self._outbox.confirmed
            before = f"the {stored} before it {'is' if stored == 1 else 'are'} stored, and none after it"
            outcome = before if stored else "nothing is stored"
            self._fail(FairlaneError(why.code, f"message {stored + 1} was refused: {why.message}; {outcome}"))

    def _give_up(self, code: str, message: str) -> None:
        after = f" after number {self._outbox.confirmed}" if self._outbox.confirmed else ""
        self._fail(FairlaneError(code, f"{message}; no message{after} is confirmed"))


def _as_bytes(payload: object) -> bytes:
    if isinstance(payload, str):
        return payload.encode()
    if isinstance(payload, (bytes, bytearray, memoryview)):
        return bytes(payload)
    raise TypeError(f"a payload must be bytes or str, not {type(payload).__name__}: serialise it first")


@atexit.register
def _close_all() -> None:
    for producer in list(_unclosed):
        producer._abandon()


def _disown_all() -> None:
    while _unclosed:
        _unclosed.pop()._disown()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown_all)
