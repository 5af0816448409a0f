"""Checks a cluster's promises against what its clients and its scrapers saw.

Events are told in an order that respects cause and effect. The first that breaks a promise raises Violation.
"""

import collections

from harness.history import require


class SourceHistory:
    """Of one queue that may lose nothing. A message is a source and its number there, from 0."""

    def __init__(self):
        self._sent = collections.Counter()
        self._confirmed = collections.Counter()
        # For each source, the ids of the messages that have been handled.
        self._ids = collections.defaultdict(list)
        self._used = set()
        self.repeats = 0

    def sent(self, source, count):
        """Returns the numbers of the new messages."""
        self._sent[source] += count
        return range(self._sent[source] - count, self._sent[source])

    def confirmed(self, source, count):
        self._confirmed[source] = max(self._confirmed[source], count)

    def handled(self, source, number, message_id):
        """A consumer has it, and acks it after this."""
        ids, name = self._ids[source], f"message {number} of {source}, id {message_id}"
        require(number < self._sent[source], "invented", name)
        require(number <= len(ids), "reordered", name, "passes number", len(ids))
        if number < len(ids):
            require(ids[number] == message_id, "stored twice", name, "had the id", ids[number])
            self.repeats += 1
            return
        require(message_id not in self._used, "id used twice", name)
        require(not ids or message_id > ids[-1], "reordered", name, "has a lower id than the one before")
        ids.append(message_id)
        self._used.add(message_id)

    def counts(self):
        """How many are confirmed, and how many handled."""
        return self._confirmed.total(), len(self._used)

    def waiting(self):
        return self._sent.total() - len(self._used)

    def emptied(self):
        """The queue has nothing left."""
        for source, count in self._confirmed.items():
            require(len(self._ids[source]) >= count, "lost", f"message {len(self._ids[source])} of {source}")


class OwnerHistory:
    """Who has said that it serves which partition. Times are of one clock."""

    def __init__(self):
        # By partition and epoch: the broker, and the earliest end of a look that showed it.
        self._seen = collections.defaultdict(dict)
        self._last_claims = collections.defaultdict(dict)
        self.looks = 0

    def serves(self, broker, partition, epoch, began, ended):
        """At some moment between those two."""
        self.looks += 1
        seen, claims = self._seen[partition], self._last_claims[partition]
        owner, since = seen.setdefault(epoch, (broker, ended))
        require(owner == broker, "two owners", partition, "epoch", epoch, owner, broker)
        seen[epoch] = broker, min(since, ended)
        claims[epoch] = max(claims.get(epoch, began), began)
        for earlier, until in claims.items():
            for later, (heir, start) in seen.items():
                require(
                    later <= earlier or until <= start,
                    "two owners",
                    partition,
                    seen[earlier][0],
                    "after",
                    heir,
                )

    def changes(self):
        return sum(len(epochs) - 1 for epochs in self._seen.values())
