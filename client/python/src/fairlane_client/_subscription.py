"""One Consume call, and the three threads that share it.

The thread of run() calls the handler. A reader of our own decodes the responses. gRPC's writer takes the
requests, and while it waits for one it is the clock of the run of messages under way: it sends the acks that
would otherwise wait behind a slow message, gives back the messages that would, and extends the ack timeout.
"""

import collections
import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping

from ._call import Call
from ._connection import Connection
from ._errors import NO_ANSWER, CallResult, FairlaneError
from ._lost_acks import LostAcks
from ._message import Nack
from ._requests import Requests
from ._responses import Response, decode_response
from ._window import RoundTrip

# A run of messages is broken off after this long.
_LONGEST_RUN = 0.004
# Messages go back to the broker when they have waited here this long, beyond two round trips.
_MAX_PREFETCH_WAIT = 0.03


class Subscription:
    def __init__(
        self,
        connection: Connection,
        subscribe: bytes,
        window: int,
        max_buffer_bytes: int,
        connect_timeout: float,
        on_update: Callable[[], None],
    ) -> None:
        # The thread of run() reads these without the lock, after on_update.
        self.responses: collections.deque[Response] = collections.deque()
        self.subscribed = False
        self.ended: CallResult | None = None
        # Whether a nack revokes the later messages of its source.
        self.has_leases = True
        self.has_acked = False
        self.round_trip = RoundTrip()
        # These two are touched for each message. The handler's side writes the first and then reads the
        # second, and the clock does the reverse, so no ack is left waiting.
        self.handled_end = 1
        self.break_wanted = False
        # The first tag given back, from a release until resume(). Zero otherwise.
        self.released_from = 0

        self._on_update = on_update
        lock = threading.Lock()
        self._to_write = threading.Condition(lock)
        self._to_read = threading.Condition(lock)
        self._requests = Requests()
        self._lost_acks = LostAcks()
        self._window = self._sent_window = window
        self._unsettled = self._received_end = 1
        # Twice the window's bytes, so that only a sudden rise in size pauses the reading of revocations.
        self._max_buffered = 2 * max_buffer_bytes
        self._bytes_received = self._bytes_done = 0
        self._ack_timeout = 30.0
        self._next_extension = self._extend_until = 0.0
        self._break_at = math.inf
        self._can_release = self._running = False
        self._run_start = -math.inf
        # Of each response that may have unstarted messages: the tag after its last, and when it came.
        self._arrivals: collections.deque[tuple[int, float]] = collections.deque()
        self._writer_wakes_at = 0.0
        self._opened_at: float | None = None
        self._closing = False
        self._call = Call(connection)
        self._reader = threading.Thread(
            target=self._read, args=(subscribe, connect_timeout), name="fairlane-consumer", daemon=True
        )
        self._reader.start()

    def begin_run(self, first_tag: int, max_extension: float, several: bool) -> None:
        """The handler is about to get consecutive tags. Those that were skipped need no answer."""
        with self._to_write:
            now = time.monotonic()
            self._unsettled = self.handled_end = first_tag
            self._extend_until = now + max_extension
            self._break_at = now + _LONGEST_RUN if several else math.inf
            self._running, self._run_start = True, now
            if self._release_if_due(now) or self._next_tick(now) < self._writer_wakes_at:
                self._to_write.notify()

    def end_run(self, nack: Nack | None, window: int) -> None:
        with self._to_write:
            self._collect_acks()
            if nack:
                self._requests.nack(self._unsettled, nack)
                self._unsettled += 1
            self._window = window
            self._break_at, self._extend_until, self._running = math.inf, 0.0, False
            self._to_write.notify()

    def resume(self, window: int) -> None:
        """After the answer to a release: asks for messages again."""
        with self._to_write:
            self.released_from, self._window = 0, window
            self._requests.start()
            self._to_write.notify()

    def name_last_job(self, tag: int, message_id: int) -> None:
        self._lost_acks.name_last(tag, message_id)

    def take_late_acks(self) -> FairlaneError | None:
        """Between runs and before `responses` is read, so that no revoked tag is handled afterwards."""
        with self._to_write:
            return self._lost_acks.take_revoked()

    def unconfirmed_acks(self, ended: CallResult) -> FairlaneError | None:
        return self._lost_acks.unconfirmed(ended, all_sent=not self._requests)

    def make_room(self, bytes_done: int) -> None:
        with self._to_read:
            self._bytes_done = bytes_done
            self._to_read.notify()

    def close(self, timeout: float) -> CallResult:
        """Half-closes and waits for the broker to end the call, dropping what else arrives."""
        if self._call.is_inherited:
            # The handler has forked, and the child is on its way out. Another thread may have held the lock.
            self._to_write = threading.Condition()
            self._lost_acks = LostAcks()
            return CallResult("OK")
        with self._to_write:
            self._collect_acks()
            self._closing = True
            # The last acks should not draw more messages than can be helped.
            self._window = 1
            self._to_write.notify()
            self._to_read.notify()
            opened = self._opened_at is not None
        try:
            self._reader.join(timeout if opened else 0)
            return self.ended or NO_ANSWER
        finally:
            self._call.cancel()
            self._reader.join()

    def _collect_acks(self) -> None:
        if (end := self.handled_end) > self._unsettled:
            self._requests.ack(self._unsettled, end)
            self._lost_acks.acked(self._unsettled, end)
            self._unsettled = end
            self.has_acked = True

    def _next_tick(self, now: float) -> float:
        extends = max(now, self._next_extension) < self._extend_until
        # Between runs too, so that a run which starts soon need not wake the writer.
        next_check = self._run_start + _MAX_PREFETCH_WAIT
        return min(
            self._break_at,
            self._next_extension if extends else math.inf,
            self._release_time(),
            next_check if next_check > now and self._window > 1 else math.inf,
        )

    def _release_time(self) -> float:
        arrivals = self._arrivals
        while arrivals and arrivals[0][0] <= self.handled_end + 1:
            arrivals.popleft()
        if not self._running or not self._can_release or self.released_from:
            return math.inf
        # With nothing buffered, a release still keeps more from coming.
        if not arrivals and self._window == 1:
            return math.inf
        since = min(arrivals[0][1], self._run_start) if arrivals else self._run_start
        return since + _MAX_PREFETCH_WAIT + 2 * self.round_trip.estimate

    def _release_if_due(self, now: float) -> bool:
        if now < self._release_time():
            return False
        # From here on the handler starts no message beyond the one at `handled_end`.
        self.break_wanted = True
        self._collect_acks()
        self.released_from = min(self._unsettled + 1, self._received_end)
        self._requests.release(self._unsettled, self.released_from)
        self._sent_window = 0
        self._arrivals.clear()
        self.round_trip.stop_sampling()
        self._to_read.notify()
        return True

    def _tick(self, now: float) -> None:
        if now >= self._break_at:
            self._break_at = math.inf
            self.break_wanted = True
            self._collect_acks()
        self._release_if_due(now)
        if self._next_extension <= now < self._extend_until:
            self._next_extension = now + self._ack_timeout / 3
            if self._unsettled < self._received_end:
                self._requests.extend(self._unsettled, self._received_end)

    def _write(self, subscribe: bytes) -> Iterator[bytes]:
        yield subscribe
        while (request := self._next_request()) is not None:
            yield request

    def _next_request(self) -> bytes | None:
        with self._to_write:
            while self.ended is None:
                now = time.monotonic()
                self._tick(now)
                if self._requests:
                    # A window would end the pause that follows a release.
                    window = 0 if self.released_from else self._window
                    resized, self._sent_window = self._sent_window != window, window
                    self.round_trip.granted(self._unsettled + self._window, now)
                    return self._requests.take(window if resized else 0)
                if self._closing:
                    break
                tick = self._writer_wakes_at = self._next_tick(now)
                self._to_write.wait(None if tick == math.inf else tick - now)
                self._writer_wakes_at = 0.0
            return None

    def _read(self, subscribe: bytes, connect_timeout: float) -> None:
        try:
            ended = self._call.run(
                "Consume",
                connect_timeout,
                self._write(subscribe),
                on_open=self._opened,
                on_metadata=self._answered,
                on_response=self._receive,
            )
        except Exception as error:
            # Whatever went wrong, run() may not be left waiting.
            ended = CallResult("INTERNAL", repr(error))
        with self._to_write:
            self.ended = ended
            self._to_write.notify()
        self.break_wanted = True
        self._on_update()

    def _opened(self) -> None:
        with self._to_write:
            self._opened_at = time.monotonic()

    def _answered(self, metadata: Mapping[str, str]) -> None:
        # A refusal has no ordering in its metadata.
        if ordering := metadata.get("fairlane-ordering"):
            with self._to_write:
                self.round_trip.sample(time.monotonic() - (self._opened_at or 0))
                self._ack_timeout = int(metadata.get("fairlane-ack-timeout-ms", 30_000)) / 1000
                self.has_leases = ordering not in ("fifo", "relaxed")
                self._can_release = "fairlane-release" in metadata
                self.subscribed = True

    def _receive(self, data: bytes) -> None:
        arrived = time.monotonic()
        response = decode_response(data)
        with self._to_read:
            self._lost_acks.revoked(response.revoked)
            if self._closing:
                return
            if response.ack_timeout:
                self._ack_timeout, self._next_extension = response.ack_timeout, 0.0
                self._to_write.notify()
            self._received_end += response.messages
            self._bytes_received += response.size
            if response.released_below:
                response.revoked.append((self.released_from, response.released_below))
            if response.messages and not self.released_from:
                self._arrivals.append((self._received_end, time.monotonic()))
                if self._release_time() < self._writer_wakes_at:
                    self._to_write.notify()
            self.responses.append(response)
            if response.revoked:
                self.round_trip.stop_sampling()
                self.break_wanted = True
            self.round_trip.received(self._received_end, arrived)
            self._on_update()
            while self._bytes_received - self._bytes_done > self._max_buffered:
                if self._closing or self.released_from:
                    break
                self._to_read.wait()
