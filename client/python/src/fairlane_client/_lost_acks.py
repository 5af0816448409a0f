"""Finds the finished jobs of one stream whose acks did not take effect."""

import collections
import math
import time

from ._errors import CallResult, FairlaneError

# A revocation is one round trip behind at most, and only nacks and skipped tags separate the ranges.
_KEPT_RANGES = 4096
# Keepalive notices a dead connection sooner, so an older ack has arrived.
_DOUBT_SECONDS = 30.0


class LostAcks:
    """The broker revokes only tags that it has no ack for. So an ack is lost if its tag is revoked."""

    def __init__(self) -> None:
        self._acked: collections.deque[tuple[int, int]] = collections.deque(maxlen=_KEPT_RANGES)
        self._revoked: list[tuple[int, int]] = []
        self._acked_at = -math.inf
        self._last_tag = self._last_id = 0

    def acked(self, first: int, end: int) -> None:
        if self._acked and self._acked[-1][1] == first:
            first = self._acked.pop()[0]
        self._acked.append((first, end))
        self._acked_at = time.monotonic()

    def name_last(self, tag: int, message_id: int) -> None:
        """The job that finished last, so that a report can name it."""
        self._last_tag, self._last_id = tag, message_id

    def revoked(self, ranges: list[tuple[int, int]]) -> None:
        self._revoked += ranges

    def take_revoked(self) -> FairlaneError | None:
        """Call it while no job is under way."""
        count, has_last = 0, False
        while self._revoked:
            first, end = self._revoked.pop()
            for acked_first, acked_end in reversed(self._acked):
                if acked_end <= first:
                    break
                count += max(min(end, acked_end) - max(first, acked_first), 0)
            has_last |= first <= self._last_tag < end
        if count == 0:
            return None
        jobs = f"{count} finished job(s)"
        if has_last:
            jobs = f"message {self._last_id}" + (f" and {count - 1} more" if count > 1 else "")
        return FairlaneError(
            "ABORTED",
            f"the ack came too late for {jobs}: after a timeout or a disconnect a job runs again, "
            "and after a purge or expiry it does not",
        )

    def unconfirmed(self, ended: CallResult, all_sent: bool) -> FairlaneError | None:
        """The stream has ended, and not by this side's wish."""
        if time.monotonic() - self._acked_at > _DOUBT_SECONDS or (all_sent and ended.is_graceful):
            return None
        last = f", up to message {self._last_id}" if self._last_tag + 1 == self._acked[-1][1] > 1 else ""
        return FairlaneError(
            "UNAVAILABLE",
            f"the broker did not confirm the last acks{last} ({ended.message}), so those jobs may run again",
        )
