"""Consuming: subscribes, calls the handler, and subscribes again when the stream breaks."""

import contextlib
import logging
import time
from collections.abc import Callable
from queue import Empty, SimpleQueue

from ._connection import Connection
from ._deferred import Unfinished, finish
from ._errors import CallResult, FairlaneError, check_range
from ._inbox import Inbox
from ._message import Message, Nack
from ._reconnect_policy import ReconnectPolicy
from ._requests import subscribe_request
from ._responses import Delivery
from ._subscription import Subscription
from ._window import Window

_CLOSE_TIMEOUT = 5.0
_log = logging.getLogger("fairlane_client")

Handler = Callable[[Message], object]


def _log_exception(message: Message, error: Exception) -> None:
    _log.error("the handler failed on %r, which is nacked", message, exc_info=error)


def _log_lost_ack(cause: FairlaneError) -> None:
    _log.warning("%s", cause)


class Consumer:
    """Gives the messages of a queue to a handler, one at a time and each source in order."""

    def __init__(
        self,
        connection: Connection,
        queue: str,
        *,
        group: str = "",
        name: str = "",
        max_in_flight: int = 65_536,
        max_buffer_bytes: int = 4 << 20,
        max_extension: float = 3600.0,
        on_exception: Callable[[Message, Exception], object] = _log_exception,
        on_lost_ack: Callable[[FairlaneError], object] = _log_lost_ack,
    ) -> None:
        if not isinstance(connection, Connection):
            raise TypeError('the first argument must be a Connection, such as Connection("127.0.0.1:7433")')
        check_range("max_in_flight", max_in_flight, 1, 2**32 - 1)
        check_range("max_buffer_bytes", max_buffer_bytes, 1, 2**40)
        check_range("max_extension", max_extension, 0)
        self._connection = connection
        self._names = queue, group, name
        self._max_buffer_bytes = max_buffer_bytes
        self._max_extension = max_extension
        self._on_exception = on_exception
        self._on_lost_ack = on_lost_ack
        self._reconnect = ReconnectPolicy(connection)
        self._window = Window(int(max_in_flight), max_buffer_bytes)
        # Unlike a lock or an Event, a SimpleQueue may be used from a signal handler.
        self._updates: SimpleQueue[None] = SimpleQueue()
        self._started = False
        self._stopped = False

    def run(self, handler: Handler) -> None:
        """Calls the handler on this thread until stop() or a failure. Returning acks, and raising nacks."""
        if not callable(handler):
            raise TypeError("the handler must be a function that takes a message")
        if self._started:
            raise FairlaneError("FAILED_PRECONDITION", "a consumer can run only once: make a new one")
        self._started = True
        lost_acks: CallResult | None = None
        while not self._stopped:
            subscription, ended = self._subscribe_and_serve(handler)
            # After a stop, the error below says the same.
            if ended.code != "OK" and not (self._stopped and ended.is_outage):
                self._report(subscription.unconfirmed_acks(ended))
            if not ended.is_outage:
                raise FairlaneError(ended.code, ended.message)
            if subscription.subscribed:
                self._reconnect.connected()
                self._reconnect.end()
                # Only the OK that answers a half-close says that the acks are applied. What an earlier
                # stream left unconfirmed has been delivered again on this one.
                lost_acks = ended if ended.code != "OK" and subscription.has_acked else None
            if not self._stopped and ended.code != "OK":
                self._pause(self._reconnect.failed(ended))
        if lost_acks:
            raise FairlaneError(
                "UNAVAILABLE",
                f"the broker did not confirm the last acks ({lost_acks.message}), "
                "so those messages may be delivered again",
            )

    def stop(self) -> None:
        """Makes run() return after the current message. For the handler, any thread or a signal handler."""
        self._stopped = True
        self._wake()

    def _report(self, lost: FairlaneError | None) -> None:
        if lost:
            self._on_lost_ack(lost)

    def _wake(self) -> None:
        self._updates.put(None)

    def _pause(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while not self._stopped and (left := deadline - time.monotonic()) > 0:
            with contextlib.suppress(Empty):
                self._updates.get(timeout=left)

    def _subscribe_and_serve(self, handler: Handler) -> tuple[Subscription, CallResult]:
        """An ending of OK means that this side closed the stream, which returns the rest uncharged."""
        window = self._window
        request, timeout = subscribe_request(*self._names, window.size), self._reconnect.attempt()
        subscription = Subscription(
            self._connection, request, window.size, self._max_buffer_bytes, timeout, self._wake
        )
        try:
            self._serve(handler, subscription)
            unasked = subscription.ended is not None
        except BaseException:
            if (ended := self._close(subscription)).code != "OK":
                self._report(subscription.unconfirmed_acks(ended))
            raise
        ended = self._close(subscription)
        if unasked and ended.code == "OK":
            ended = CallResult("UNAVAILABLE", "the broker ended the call")
        return subscription, ended

    def _close(self, subscription: Subscription) -> CallResult:
        ended = subscription.close(_CLOSE_TIMEOUT)
        self._report(subscription.take_late_acks())
        return ended

    def _serve(self, handler: Handler, subscription: Subscription) -> None:
        inbox = Inbox()
        while True:
            # Both signals are cleared before what they announce is looked at.
            subscription.break_wanted = False
            while not self._updates.empty():
                self._updates.get()
            self._report(subscription.take_late_acks())
            while subscription.responses:
                response = subscription.responses.popleft()
                self._window.received(response.messages, response.size)
                inbox.add(response)
                if response.released_below:
                    self._window.released()
                    subscription.resume(self._window.size)
            # Only the answer to a release tells which messages are left.
            found = None if subscription.released_from else inbox.seek()
            if self._stopped or subscription.ended or inbox.skipped_too_much:
                return
            subscription.make_room(inbox.bytes_done)
            if found:
                self._work(handler, subscription, inbox, *found)
            else:
                self._updates.get()

    def _work(
        self, handler: Handler, subscription: Subscription, inbox: Inbox, delivery: Delivery, end: int
    ) -> None:
        """Handles one run of consecutive tags."""
        first, client = inbox.next_tag, delivery.client
        # Credit goes back in quarters, so that the broker refills the window while the rest is handled.
        limit = first + max(min(self._window.size // 4, inbox.waiting), 1)
        subscription.begin_run(first, self._max_extension, several=limit > first + 1)
        start = time.perf_counter()
        while True:
            nack = self._handle(handler, subscription, delivery, inbox.next_tag, min(end, limit))
            reached = inbox.next_tag = subscription.handled_end + (1 if nack else 0)
            if nack or reached == limit or subscription.break_wanted or self._stopped:
                break
            found = inbox.seek()
            if found is None or inbox.next_tag != reached:
                break
            delivery, end = found
        elapsed = time.perf_counter() - start
        self._window.worked(reached - first, elapsed, inbox.waiting, subscription.round_trip.estimate, client)
        if nack and subscription.has_leases:
            inbox.block(delivery, reached - 1)
        if not nack:
            subscription.name_last_job(reached - 1, delivery.first_id + reached - 1 - delivery.first_tag)
        subscription.end_run(nack, self._window.size)

    def _handle(
        self, handler: Handler, subscription: Subscription, delivery: Delivery, first: int, end: int
    ) -> Nack | None:
        """The loop that every message passes. A nacked one ends it."""
        base = delivery.first_tag
        for index in range(first - base, end - base):
            message = Message(delivery, index)
            try:
                if (result := handler(message)) is not None:
                    finish(result)
            except Unfinished as error:
                raise TypeError(str(error)) from None
            except Exception as error:
                retry_after, reason = message._nack or (None, "")
                message._nack = Nack(retry_after, reason or f"{type(error).__name__}: {error}")
                self._on_exception(message, error)
            message._settled = True
            if message._nack:
                return message._nack
            subscription.handled_end = base + index + 1
            if subscription.break_wanted or self._stopped:
                break
        return None
