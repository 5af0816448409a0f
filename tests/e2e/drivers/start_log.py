"""The file in which a test's workers note each job that they start, one line for each."""

import collections

from harness import wait_until

Start = collections.namedtuple("Start", "source id attempt redelivered")


class StartLog:
    def __init__(self, folder):
        self._path = folder / "started"

    def open(self):
        """For a worker's standard output."""
        return self._path.open("a")

    def started(self):
        lines = self._path.read_text().split("\n")[:-1]
        return [Start(source, *map(int, numbers)) for source, *numbers in map(str.split, lines)]

    def wait_for_start(self, source):
        wait_until(lambda: source in {start.source for start in self.started()}, f"{source} has started")
