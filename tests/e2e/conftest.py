"""Fixtures for tests of the real programs.

    E2E_BIN_DIR=build/bin /usr/bin/python3 -m pytest tests/e2e

A test fails if a broker that it started reports a sanitizer finding or ends with a status other than 0.
"""

import contextlib

import pytest

pytest.register_assert_rewrite("harness")

from harness import program  # noqa: E402
from harness.broker import Broker  # noqa: E402
from harness.stubs import pb  # noqa: E402


@pytest.fixture(scope="session")
def fairlaned():
    """The path of the server."""
    return program("fairlaned")


@pytest.fixture(scope="session")
def fairlane():
    """The path of the command line."""
    return program("fairlane")


@pytest.fixture
def start_broker(tmp_path_factory):
    """Starts brokers: start_broker("--max-queues", 2, env={...}, prefix=["taskset", ...], listen=...)."""
    with contextlib.ExitStack() as brokers:

        def start(*flags, **options):
            started = Broker(tmp_path_factory.mktemp("broker"), flags, **options)
            brokers.callback(started.stop)
            return started

        yield start


@pytest.fixture
def broker(start_broker):
    """A broker with default settings, for this test alone."""
    return start_broker()


@pytest.fixture(
    params=[pb.ORDERING_PER_SOURCE, pb.ORDERING_FIFO, pb.ORDERING_RELAXED], ids=["per_source", "fifo", "relaxed"]
)
def ordering(request):
    return request.param


@pytest.fixture
def any_queue(broker, ordering):
    """Runs the test once for each ordering, on a queue named "q"."""
    broker.admin.create_queue("q", ordering=ordering)
