"""A producer's buffer, and the threads that make its calls and take the confirmations.

The program's own threads never take the lock, nor touch the outbox. They append to a deque and wait on a
SimpleQueue. A signal handler, a finalizer or KeyboardInterrupt may therefore come between any two of their
steps, and finds no lock held and nothing half changed.
"""

import collections
import contextlib
import dataclasses
import logging
import math
import os
import threading
import time
from collections.abc import Callable, Iterator
from queue import Empty, SimpleQueue

from ._call import Call
from ._connection import Connection
from ._errors import CallResult, FairlaneError
from ._reconnect_policy import ReconnectPolicy
from ._outbox import Outbox
from ._wire import read_pair

# How long a producer that was not closed waits for its confirmations.
LINGER = 5.0
# A wait cannot be given just any timeout.
_LONGEST_WAIT = 3600.0
_CLOSED = FairlaneError("CANCELLED", "the producer is closed: make a new one")
_WARNING = "a Fairlane producer ended with unconfirmed messages: %s"
_log = logging.getLogger("fairlane_client")

open_senders: set["Sender"] = set()


@dataclasses.dataclass
class _Flush:
    # How many messages came before it, once it has reached the outbox.
    target: float = math.inf


class Sender:
    def __init__(self, connection: Connection, queue: str, max_buffer_bytes: int) -> None:
        # For a producer that is made after the last exit hook, which nothing else would flush.
        self.confirms_each = False
        self._connection = connection
        self._pid = os.getpid()
        # Shared with the program's threads. A message is its encoding, source and delay.
        self._incoming: collections.deque[tuple[bytes, str, float] | _Flush] = collections.deque()
        self._room = self._max_buffer_bytes = max_buffer_bytes
        self._wake_up: SimpleQueue[None] = SimpleQueue()
        self._waiters: set[SimpleQueue[None]] = set()
        self._accepting = True
        self._closed = False
        self._released = self._ended = False
        self._failure: FairlaneError | None = None
        self._failure_reported = False
        self._call: Call | None = None
        # These change under the lock, on the sender's threads only.
        self._lock = threading.Lock()
        self._outbox = Outbox(queue, max_buffer_bytes)
        self._reconnect = ReconnectPolicy(connection)
        self._open = False
        # The refusal that started the outbox's probing. It applies if no frame in doubt turns out to be
        # stored.
        self._refusal = CallResult("OK")
        # The broker's error message, while a transient refusal delays the messages.
        self._transient_refusal = ""
        self._thread = threading.Thread(target=self._serve, name="fairlane-producer", daemon=True)
        self._own_threads = {self._thread}
        self._thread.start()

    @property
    def confirmed(self) -> int:
        return self._outbox.confirmed

    def add(self, message: bytes, source: str, delay: float) -> None:
        """A buffer with any room takes a message of any size."""
        if self._room <= 0:
            self._wait(lambda: self._room > 0 or not self._accepting)
        if self._accepting:
            # Threads may race for this, as the sender's threads keep setting it anew.
            self._room -= len(message)
            self._incoming.append((message, source, delay))
            if self._wake_up.empty():
                self._wake_up.put(None)
        # Again, or a close() in between could leave the message behind without an error.
        if not self._accepting:
            raise self._copy_of_failure()
        if self.confirms_each:
            self.flush(LINGER)

    def _flushed(self, timeout: float | None) -> bool:
        if not self._incoming and self._outbox.empty:
            return True
        self._incoming.append(flush := _Flush())
        self._wait(lambda: self._failure is not None or self.confirmed >= flush.target, timeout)
        return self.confirmed >= flush.target

    def flush(self, timeout: float | None) -> None:
        if self._flushed(timeout) or (left := self._unconfirmed()) == 0:
            return
        if self._failure:
            raise self._copy_of_failure()
        raise FairlaneError(
            "DEADLINE_EXCEEDED", f"{left} message(s) are still unconfirmed: {self._cause_of_delay()}"
        )

    def close(self, timeout: float | None) -> None:
        if threading.current_thread() in self._own_threads:
            return self.release()
        # A signal handler that interrupts a close() must wait too, as it may end the process.
        if self._closed and self._failure:
            return
        self._closed, self._accepting = True, False
        self._notify()
        try:
            self.flush(timeout)
        except (KeyboardInterrupt, SystemExit):
            self.linger(0)
            raise
        finally:
            self._abort()

    def linger(self, timeout: float) -> None:
        """Flushes where an exception would reach nobody, or hide another."""
        reported = self._failure_reported
        try:
            self.flush(timeout)
        except Exception as error:
            if not reported:
                _log.warning(_WARNING, error)
        except (KeyboardInterrupt, SystemExit):
            self.linger(0)
            raise

    def wait_while_progressing(self, deadline: float) -> float:
        """Confirmations move the deadline on. Returns where it then stands."""
        while True:
            before = self.confirmed
            if self._flushed(max(deadline - time.monotonic(), 0)) or self.confirmed == before:
                return deadline
            deadline = time.monotonic() + LINGER

    def close_with_warning(self, timeout: float) -> None:
        """As close(), with a warning in place of an error."""
        self._accepting = False
        self._notify()
        self.linger(timeout)
        self._abort()

    def _abort(self) -> None:
        self._closed = True
        self._fail(_CLOSED)
        open_senders.discard(self)
        if call := self._call:
            call.cancel()
        if threading.current_thread() not in self._own_threads and self._pid == os.getpid():
            self._thread.join()

    def release(self) -> None:
        """Ends once all is confirmed, and does not wait for that. For any thread, and for a finalizer."""
        self._accepting, self._released = False, True
        self._wake_up.put(None)
        if self._ended:
            self._warn_and_unregister()

    def _warn_and_unregister(self) -> None:
        if self._unconfirmed() and not (self._failure_reported or self._closed):
            _log.warning(_WARNING, self._copy_of_failure())
        open_senders.discard(self)

    def reset_after_fork(self) -> None:
        """In a child of fork() the threads are gone, and the messages are the parent's to send."""
        self._call = None
        self._closed = self._failure_reported = True
        self._accepting = False
        self._failure = FairlaneError(
            "FAILED_PRECONDITION", "this producer was made before a fork: make a new one in each process"
        )

    def _wait(self, condition: Callable[[], bool], timeout: float | None = None) -> None:
        # Some servers fork without running Python's hooks.
        if self._pid != os.getpid():
            return self.reset_after_fork()
        if threading.current_thread() in self._own_threads:
            raise FairlaneError("FAILED_PRECONDITION", "a producer's own thread cannot wait for it")
        self._wake_up.put(None)
        self._await(condition, timeout)

    def _await(self, condition: Callable[[], bool], timeout: float | None) -> None:
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        waiter: SimpleQueue[None] = SimpleQueue()
        try:
            self._waiters.add(waiter)
            while not condition() and (left := deadline - time.monotonic()) > 0:
                with contextlib.suppress(Empty):
                    waiter.get(timeout=min(left, _LONGEST_WAIT))
        finally:
            self._waiters.discard(waiter)

    def _notify(self) -> None:
        for waiter in tuple(self._waiters):
            waiter.put(None)

    def _unconfirmed(self) -> int:
        waiting = sum(not isinstance(entry, _Flush) for entry in self._incoming.copy())
        return waiting + self._outbox.published - self._outbox.confirmed

    def _copy_of_failure(self) -> FairlaneError:
        # Raising one object again and again would grow its traceback without bound.
        self._failure_reported = True
        failure = self._failure or _CLOSED
        return FairlaneError(failure.code, str(failure))

    def _cause_of_delay(self) -> str:
        if self._transient_refusal:
            return self._transient_refusal
        if self._open:
            return "the queue may be full, or the client at its quota"
        return f"the broker at {self._connection.server} is unreachable"

    def _fail(self, why: FairlaneError) -> None:
        self._failure = self._failure or why
        self._accepting = False
        self._notify()
        self._wake_up.put(None)

    # All that follows runs on the sender's threads.

    def _serve(self) -> None:
        try:
            while call := self._next_call():
                self._recover(self._run(call))
        except Exception as error:
            # Whatever went wrong, on_outage included, no publisher may be left waiting.
            why = error if isinstance(error, FairlaneError) else FairlaneError("INTERNAL", repr(error))
            self._give_up(why.code, str(why))
        self._ended = True
        if self._released:
            self._warn_and_unregister()

    def _drain_incoming(self) -> None:
        """An entry leaves `_incoming` only once the outbox counts it, so that flush() never misses it."""
        incoming, outbox = self._incoming, self._outbox
        for _ in range(len(incoming)):
            entry = incoming[0]
            if isinstance(entry, _Flush):
                entry.target = outbox.published
                outbox.expedite()
            else:
                outbox.add(*entry)
            incoming.popleft()
        self._room = self._max_buffer_bytes - outbox.size
        if self._released and outbox.empty and not incoming:
            self._fail(_CLOSED)
        self._notify()

    def _next_call(self) -> Call | None:
        # An idle producer does not connect: it sleeps until the next message.
        while self._failure is None:
            with self._lock:
                self._drain_incoming()
                if not self._outbox.empty:
                    self._call = Call(self._connection)
                    break
            self._reconnect.end()
            self._wake_up.get()
        return None if self._failure else self._call

    def _run(self, call: Call) -> CallResult:
        timeout, requests = self._reconnect.attempt(), self._requests(call, self._wake_up)
        return call.run("PublishStream", timeout, requests, on_open=self._opened, on_response=self._confirm)

    def _opened(self) -> None:
        self._reconnect.connected()
        self._open = True

    def _requests(self, call: Call, wake_up: "SimpleQueue[None]") -> Iterator[bytes]:
        self._own_threads = {self._thread, threading.current_thread()}
        while self._failure is None:
            with self._lock:
                if self._call is not call:
                    return
                self._drain_incoming()
                request = self._outbox.take()
            if request is not None:
                yield request
            else:
                wake_up.get()
        call.cancel()

    def _confirm(self, response: bytes) -> None:
        with self._lock:
            self._outbox.confirm(*read_pair(response, second=4))
            self._reconnect.end()
            self._transient_refusal = ""
            self._drain_incoming()
            if self._outbox.ready():
                self._wake_up.put(None)

    def _recover(self, ended: CallResult) -> None:
        with self._lock:
            self._call, self._open = None, False
            # The thread that wrote the call's requests ends, and takes no wake-up that is meant for another.
            self._wake_up, of_writer = SimpleQueue(), self._wake_up
            of_writer.put(None)
            # Only a refusal by the broker guarantees that nothing more of the stream is stored. A transient
            # one does not: it may follow a write that is recovered after a restart.
            self._outbox.rewind(refused=bool(ended.reason) and not ended.is_outage)
            self._transient_refusal = ended.message if ended.is_transient_refusal else ""
            if self._failure or self._outbox.empty:
                return
            if not ended.is_outage:
                return self._handle_refusal(ended)
        self._await(lambda: self._failure is not None, self._reconnect.failed(ended))

    def _handle_refusal(self, why: CallResult) -> None:
        outbox = self._outbox
        self._reconnect.end()
        probing = outbox.probing
        if why.reason == "sequence_gap" and outbox.note_gap():
            if probing and not outbox.probing:
                self._bisect_refused_frame(self._refusal)
        elif probing or not why.is_bad_request:
            self._give_up(why.code, why.message)
        elif outbox.frames_in_doubt:
            self._refusal = why
            outbox.start_probing()
        else:
            self._bisect_refused_frame(why)

    def _bisect_refused_frame(self, why: CallResult) -> None:
        """The first frame was refused. It is halved until it is accepted or is a single message."""
        if not self._outbox.split_refused(for_its_size=why.code == "RESOURCE_EXHAUSTED"):
            stored = self._outbox.confirmed
            before = f"the {stored} before it {'is' if stored == 1 else 'are'} stored, and none after it"
            outcome = before if stored else "nothing is stored"
            self._fail(FairlaneError(why.code, f"message {stored + 1} was refused: {why.message}; {outcome}"))

    def _give_up(self, code: str, message: str) -> None:
        after = f" after number {self._outbox.confirmed}" if self._outbox.confirmed else ""
        self._fail(FairlaneError(code, f"{message}; no message{after} is confirmed"))
