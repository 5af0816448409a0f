"""Sizes a consumer's max_in_flight.

Whatever is prefetched has escaped the broker's scheduler, so the window is only as deep as it takes to keep
the handler busy. Times are in seconds.
"""

import math

_WORK_IN_WINDOW = 0.004
# Each round trip may multiply the window by this.
_GROWTH = 8
_MAX_SLOW_CLIENT_MEMORY = 10.0


class Window:
    def __init__(self, max_messages: int, max_bytes: int) -> None:
        self.size = 1
        self._max_messages = max_messages
        self._max_bytes = max_bytes
        self._previous_cost = math.inf
        # Decaying sums, whose ratio is the size of recent messages.
        self._recent_messages = self._recent_bytes = 0.0
        # The client of the last slow sample, until it has a quick one.
        self._slow_candidate: str | None = None
        # A client with slow messages, and for how much quick work it is remembered.
        self._slow_client: str | None = None
        self._slow_client_memory = 0.0
        self._previous_client = ""
        # The messages handled since the last release, and between the two last.
        self._handled = 0
        self._handled_before: float = math.inf

    def released(self) -> None:
        """Shrinks the window, so that fewer messages are released than handled, however slow jobs are."""
        self._handled_before, self._handled = self._handled, 0
        self.size = max(min(self.size, int(self._handled_before)), 1)

    def received(self, messages: int, size: int) -> None:
        if messages:
            self._recent_messages = self._recent_messages / 2 + messages
            self._recent_bytes = self._recent_bytes / 2 + size

    def worked(self, handled: int, elapsed: float, waiting: int, round_trip: float, client: str) -> None:
        sample = max(elapsed, 1e-9) / handled
        # One slow sample may mean that the thread was preempted. Two in a row mean a slow handler.
        cost = min(sample, self._previous_cost)
        self._previous_cost = sample

        wanted = math.ceil((_WORK_IN_WINDOW + 2 * round_trip) / cost)
        # With a window of one the handler idles for each round trip, which only a slow one can afford.
        if 20 * round_trip > cost:
            wanted = max(wanted, 2)
        # The broker divides the messages in flight among clients. That divides worker time only if no message
        # waits here.
        if self._mixes_speeds(client, sample, elapsed):
            wanted = 1 + int(round_trip / cost)
        if self._recent_bytes:
            wanted = min(wanted, int(self._max_bytes * self._recent_messages / self._recent_bytes))
        # A window that is not being used has no reason to grow.
        wanted = min(wanted, max(self.size, _GROWTH * (handled + waiting)))
        self._handled += handled
        self.size = max(int(min(wanted, max(self._handled, self._handled_before), self._max_messages)), 1)

    def _mixes_speeds(self, client: str, cost: float, elapsed: float) -> bool:
        """Whether the handler has lately served a client with slow messages, and another."""
        if cost > _WORK_IN_WINDOW:
            memory = min(50 * elapsed, _MAX_SLOW_CLIENT_MEMORY)
            if client in (self._slow_candidate, self._slow_client) and memory > self._slow_client_memory:
                self._slow_client, self._slow_client_memory = client, memory
            self._slow_candidate = client
        else:
            if self._slow_candidate == client:
                self._slow_candidate = None
            if self._slow_client == client:
                self._slow_client, self._slow_client_memory = None, 0.0
            self._slow_client_memory = max(self._slow_client_memory - elapsed, 0.0)
        after_other, self._previous_client = self._previous_client != client, client
        return (self._slow_client != client or after_other) and self._slow_client_memory > 0


class RoundTrip:
    """Measures a stream's round trip from its own traffic.

    A tag beyond the earlier credit can only arrive after the broker has read the request that granted more.
    An empty queue or a busy handler makes a sample too long and nothing makes it too short, so the least
    one counts.
    """

    def __init__(self) -> None:
        self.estimate = 0.0
        self._credit_end: float = 0
        # The credit's end before a request, and when that request left.
        self._probe: tuple[float, float] | None = None

    def sample(self, elapsed: float) -> None:
        self.estimate = min(self.estimate or elapsed, elapsed)

    def granted(self, end_tag: int, now: float) -> None:
        if end_tag > self._credit_end:
            if self._probe is None and self._credit_end:
                self._probe = self._credit_end, now
            self._credit_end = end_tag

    def received(self, end_tag: int, now: float) -> None:
        if self._probe and end_tag > self._probe[0]:
            self.sample(now - self._probe[1])
            self._probe = None

    def stop_sampling(self) -> None:
        """A revocation frees credit without a request, which would make samples too short."""
        self._credit_end, self._probe = math.inf, None
