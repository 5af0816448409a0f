"""A step of the broker's wall clock shows in publish times, and in nothing else."""

import time

import pytest

from harness.client import payloads_of
from harness.preload import preloading
from harness.work_queue import HOUR, NO_CACHE, WorkQueue, seconds

pytestmark = pytest.mark.sampled

DAY = 24 * HOUR


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    return preloading("clock_steps", tmp_path_factory.mktemp("library"))


@pytest.fixture
def set_clock(tmp_path):
    def write(offset):
        (tmp_path / "next").write_text(str(offset))
        (tmp_path / "next").rename(tmp_path / "step")

    return write


@pytest.fixture
def broker(start_broker, library, tmp_path):
    return start_broker(*NO_CACHE, env={**library, "CLOCK_STEP": str(tmp_path / "step")})


@pytest.mark.parametrize("offset", [DAY, -DAY])
def test_no_message_expires_early_or_loses_its_delay_or_its_age(broker, set_clock, offset):
    started = time.monotonic()
    queue = WorkQueue(broker).create(message_ttl=2 * HOUR)
    queue.publish([b"before"], "before")
    queue.publish([b"delayed"], "delayed", delay=HOUR)
    set_clock(offset)
    queue.publish([b"during"], "during")
    for later_offset in (offset, 0, offset):
        set_clock(later_offset)
        for _ in range(2):
            ages = [seconds(source.oldest_wait) for source in queue.sources()]
            assert len(ages) == 3 and all(0 < age <= time.monotonic() - started for age in ages)
            broker.restart(crash=True)

    before, during = sorted(queue.take(2), key=lambda message: message.id)
    assert payloads_of([before, during]) == [b"before", b"during"]
    assert abs(during.publish_time.seconds - before.publish_time.seconds - offset) < HOUR
    queue.subscribe()
    queue.wait_for_states(delayed="delayed")


def test_messages_still_expire_after_a_brief_step_forward(broker, set_clock):
    queue = WorkQueue(broker).create()
    set_clock(DAY)
    queue.publish([b"during"])
    set_clock(0)
    queue.publish([b"after"])
    broker.restart(crash=True)
    queue.update(message_ttl=0.01)
    queue.wait_for(backlog_messages=0)
