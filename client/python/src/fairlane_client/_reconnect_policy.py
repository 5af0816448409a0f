"""Decides when to try the broker again, and when to give up."""

import random
import time

from ._connection import Connection
from ._errors import CallResult, FairlaneError
from ._tls import diagnose_tls

_FIRST_BACKOFF = 0.02
_MAX_BACKOFF = 2.0
# Even the last attempt gets time for a handshake.
_MIN_ATTEMPT = 1.0
# A call that lasted this long may have had a working broker, even if it had nothing to say.
_LONG_CALL = 1.0
# A call that lasted this long had a working broker: a broker or a proxy takes less time to find that it
# cannot serve a call.
_HEALTHY_CALL = 30.0


def _cause_of(why: CallResult) -> str:
    # gRPC puts the system's words for a failed connect at the end of a long sentence.
    if why.message.startswith("failed to connect"):
        return why.message.rpartition(": ")[2]
    return why.message or "the call ended early"


class ReconnectPolicy:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        # A private generator, so that the program's seeded sequence is not disturbed.
        self._jitter = random.Random()
        self._began: float | None = None
        self._connected_at: float | None = None
        self._has_connected = False
        self._backoff = 0.0
        # How long the last failed call had been connected.
        self._lasted = 0.0

    def attempt(self) -> float:
        """A call is being opened. Returns how long it may take to reach the broker."""
        self._connected_at = None
        return max(self._time_left(), _MIN_ATTEMPT)

    def connected(self) -> None:
        """That alone does not end an outage: a broker that is shutting down takes calls."""
        self._connected_at = time.monotonic()
        self._has_connected = True

    def end(self) -> None:
        """The broker did useful work, or nothing waits for it any longer."""
        self._began = None
        self._backoff = 0.0

    def failed(self, why: CallResult) -> float:
        """Returns how long to wait before the next call, or raises the error to give up with."""
        lasted = 0.0 if self._connected_at is None else time.monotonic() - self._connected_at
        if self._was_healthy(why, lasted):
            self.end()
        self._lasted = lasted
        left = self._time_left()
        # After a successful connection, a TLS error may be a half-finished certificate rotation.
        if why.unconnected and (not self._has_connected or left <= 0):
            if mistake := diagnose_tls(self._connection):
                raise mistake
        server, limit = self._connection.server, f"{self._connection.give_up_after:g} s"
        if left <= 0:
            if why.is_transient_refusal:
                raise FairlaneError(why.code, f"{why.message}; gave up after {limit}")
            raise FairlaneError(
                "UNAVAILABLE",
                f"cannot reach the broker at {server} after {limit} ({_cause_of(why)}): "
                "start fairlaned there, or correct the server address",
            )
        if self._backoff == 0 and self._connection.on_outage:
            code, text = "UNAVAILABLE", f"cannot reach the broker at {server} ({_cause_of(why)})"
            if why.is_transient_refusal:
                code, text = why.code, why.message
            self._connection.on_outage(FairlaneError(code, f"{text}; trying again"))
        self._backoff = min(max(2 * self._backoff, _FIRST_BACKOFF), _MAX_BACKOFF)
        # Spreads out the clients that lost the same broker.
        return min(self._jitter.uniform(self._backoff / 2, self._backoff), left)

    def _was_healthy(self, why: CallResult, lasted: float) -> bool:
        """Slow refusals are one outage, and so are slow failures in a row."""
        goes_on = self._backoff > 0 and (why.is_transient_refusal or self._lasted >= _LONG_CALL)
        return lasted >= (_HEALTHY_CALL if goes_on else _LONG_CALL)

    def _time_left(self) -> float:
        now = time.monotonic()
        if self._began is None:
            self._began = now
        return self._began + self._connection.give_up_after - now
