"""The messages of one stream that the handler has yet to see, less those that it must not see."""

import bisect
import collections
import dataclasses
import heapq

from ._responses import Delivery, Response


@dataclasses.dataclass(slots=True)
class _BlockedSource:
    nacked_tag: int
    # The last tag that was dropped and is not yet revoked, or zero.
    skipped_tag: int = 0


class Inbox:
    """Only the thread of run() uses it.

    After a nack the broker revokes what it had sent of that source, but those messages arrive before the
    revocation does. So the source is blocked until the nacked tag itself is revoked.
    """

    def __init__(self) -> None:
        self.next_tag = 1
        # The size of all the deliveries that have been removed.
        self.bytes_done = 0
        # A message expired before its nack arrived, so the broker still counts on those that were dropped.
        self.skipped_too_much = False
        self._end_tag = 1
        self._deliveries: collections.deque[Delivery] = collections.deque()
        self._revoked: list[tuple[int, int]] = []
        self._blocked: dict[tuple[str, str], _BlockedSource] = {}

    @property
    def waiting(self) -> int:
        return self._end_tag - self.next_tag

    def add(self, response: Response) -> None:
        for tags in response.revoked:
            if tags[1] > self.next_tag:
                heapq.heappush(self._revoked, tags)
        if self._blocked and response.revoked:
            self._unblock_revoked(sorted(response.revoked))
        self._deliveries += response.deliveries
        self._end_tag += response.messages

    def _unblock_revoked(self, revoked: list[tuple[int, int]]) -> None:
        def is_revoked(tag: int) -> bool:
            index = bisect.bisect_right(revoked, tag, key=lambda tags: tags[0])
            return index > 0 and tag < revoked[index - 1][1]

        for key, block in list(self._blocked.items()):
            if is_revoked(block.skipped_tag):
                block.skipped_tag = 0
            if is_revoked(block.nacked_tag):
                self.skipped_too_much |= block.skipped_tag != 0
                del self._blocked[key]

    def block(self, delivery: Delivery, nacked_tag: int) -> None:
        self._blocked[delivery.client, delivery.source] = _BlockedSource(nacked_tag)

    def seek(self) -> tuple[Delivery, int] | None:
        """Moves `next_tag` to a message to handle. Returns its delivery, and the tag up to which all are."""
        revoked = self._revoked
        while self._deliveries:
            delivery = self._deliveries[0]
            end = delivery.first_tag + len(delivery.payloads)
            while revoked and revoked[0][1] <= self.next_tag:
                heapq.heappop(revoked)
            if self.next_tag >= end:
                self.bytes_done += self._deliveries.popleft().size
            elif revoked and revoked[0][0] <= self.next_tag:
                self.next_tag = min(revoked[0][1], end)
            else:
                end = min(revoked[0][0], end) if revoked else end
                block = self._blocked.get((delivery.client, delivery.source)) if self._blocked else None
                if block is None:
                    return delivery, end
                block.skipped_tag, self.next_tag = end - 1, end
        return None
