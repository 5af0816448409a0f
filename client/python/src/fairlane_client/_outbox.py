"""A producer's unconfirmed messages: frames that were sent, frames that wait, and the open frame.

A frame's sequence follows from its place, and the broker knows a repeated request by that alone. So a frame
that is in doubt, because a stream which carried it ended without a verdict on it, keeps its place and its
messages. Those frames are always the first ones, and only frames behind them are ever split.
"""

import collections
import secrets

from ._frames import Frame, FrameBuilder, halve
from ._wire import Malformed, bytes_field, varint_field

_LARGEST_FRAME = 256 << 10
# A lowered frame limit doubles after this many confirmed frames, as the cause of the refusal may have been
# transient.
_FRAMES_BETWEEN_RAISES = 1024


class Outbox:
    """It decides what to send when, and under which sequence. The sender's lock guards it."""

    def __init__(self, queue: str, max_bytes: int) -> None:
        self.published = 0
        self.confirmed = 0
        # The confirmed messages whose frames have been freed.
        self._released = 0
        self._queue = bytes_field(1, queue.encode())
        self._max_frame = self._frame_limit = min(_LARGEST_FRAME, max_bytes // 4)
        self._builder = FrameBuilder()
        self._frames: collections.deque[Frame] = collections.deque()
        self._bytes = 0
        self._urgent = False
        self._start_over()
        # About the current stream.
        self._sent = 0
        self._confirmed_requests = 0
        self._largest_confirmed = 0

    def _start_over(self) -> None:
        # Probing also ends with a new id, because a probe may use up a sequence of the old one.
        self._producer_id = bytes_field(3, secrets.token_hex(16).encode())
        self._sequence = 1
        self.frames_in_doubt = 0
        self.probing = False

    @property
    def empty(self) -> bool:
        return self.confirmed == self.published

    @property
    def size(self) -> int:
        return self._bytes + self._builder.size

    def add(self, message: bytes, source: str, delay: float) -> None:
        builder = self._builder
        if not builder.messages or not builder.add(message, source, delay, self._frame_limit):
            self._close_frame()
            builder.add(message, source, delay, self._frame_limit)
        self.published += 1

    def _close_frame(self) -> None:
        if self._builder.messages:
            self._frames.append(self._builder.finish())
            self._bytes += len(self._frames[-1].body)
            self._urgent = False

    def expedite(self) -> None:
        """Lets the open frame leave without waiting for those in flight."""
        self._urgent = self._builder.messages > 0

    def ready(self) -> bool:
        """Whether take() may have something.

        The open frame leaves only when nothing is in flight, so an idle producer has no delay and a busy one
        gathers a round trip's worth.
        """
        if self._sent == 0:
            return self.confirmed < self.published
        if self.probing:
            return False
        if self._sent == len(self._frames):
            return self._urgent
        return not self._must_wait() or self._must_split()

    def take(self) -> bytes | None:
        """The next request, which then counts as sent."""
        if not self.ready():
            return None
        if self.probing:
            self._sent = 1
            return self._number(b"", self.frames_in_doubt)
        if self._sent == len(self._frames):
            self._close_frame()
        while self._must_split():
            self._split(self._sent)
        if self._must_wait():
            return None
        self._sent += 1
        return self._number(self._frames[self._sent - 1].body, self._sent - 1)

    def _must_split(self) -> bool:
        frame = self._frames[self._sent]
        in_doubt = self._sent < self.frames_in_doubt
        return len(frame.body) > self._frame_limit and frame.messages > 1 and not in_doubt

    def _must_wait(self) -> bool:
        # gRPC answers a request over its size limit by cancelling the call, with the confirmations that are
        # on their way. So a request of unproven size waits for those ahead.
        return self._sent > 0 and len(self._frames[self._sent].body) > self._largest_confirmed

    def _number(self, body: bytes, index: int) -> bytes:
        return b"".join((self._queue, body, self._producer_id, varint_field(4, self._sequence + index)))

    def confirm(self, stream_total: int, partly_stored: int) -> None:
        """Takes the stream's running total, and how much of the next frame a quota has let in so far."""
        if stream_total > self._confirmed_requests + self._sent:
            raise Malformed
        while self._confirmed_requests < stream_total:
            if self.probing:
                while self.frames_in_doubt:
                    self._confirm_first()
                self._start_over()
            else:
                self._largest_confirmed = max(self._largest_confirmed, len(self._frames[0].body))
                self._confirm_first()
            self._sent -= 1
            self._confirmed_requests += 1
            if self._confirmed_requests % _FRAMES_BETWEEN_RAISES == 0:
                self._frame_limit = min(2 * self._frame_limit, self._max_frame)
        if partly_stored and (self._sent == 0 or partly_stored >= self._frames[0].messages):
            raise Malformed
        self.confirmed = max(self.confirmed, self._released + partly_stored)

    def _confirm_first(self) -> None:
        frame = self._frames.popleft()
        self._released += frame.messages
        self._bytes -= len(frame.body)
        self._sequence += 1
        self.frames_in_doubt = max(self.frames_in_doubt - 1, 0)

    def rewind(self, refused: bool) -> None:
        """The stream is gone: everything unconfirmed is to be sent again."""
        # A gRPC library may drop confirmations that arrive just ahead of an error, so a refusal is known to
        # be of the first frame only if that was alone.
        if not self.probing and not (refused and self._sent == 1):
            self.frames_in_doubt = max(self.frames_in_doubt, self._sent)
        if not self._frames:
            self._close_frame()
        self._sent = self._confirmed_requests = self._largest_confirmed = 0

    def start_probing(self) -> None:
        """Finds out which frames in doubt are stored, when one of them cannot be sent again.

        The probe is an empty request with the sequence after the last frame in doubt. If the broker confirms
        it, all those frames are stored. If it reports a gap, the last frame is not stored, and the probe is
        repeated for the frame before it.
        """
        self.probing = True

    def note_gap(self) -> bool:
        """Except after a probe, a gap means that the broker forgot this producer. False if it cannot have."""
        if self.probing:
            self.frames_in_doubt -= 1
        elif self._sequence == 1:
            return False
        if not self.probing or self.frames_in_doubt == 0:
            self._start_over()
        return True

    def split_refused(self, for_its_size: bool) -> bool:
        """Halves the first frame, which is not in doubt. False when it is a single message."""
        if self._frames[0].messages == 1:
            return False
        if for_its_size:
            self._frame_limit = min(self._frame_limit, len(self._frames[0].body) // 2)
        self._split(0)
        return True

    def _split(self, index: int) -> None:
        whole = self._frames[index]
        front, back = halve(whole)
        self._bytes += len(front.body) + len(back.body) - len(whole.body)
        self._frames[index] = back
        self._frames.insert(index, front)
