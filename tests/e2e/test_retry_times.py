"""A failed message keeps its retry time and its reason across restarts and moves."""

import pytest

from harness.client import payloads_of
from harness.work_queue import HOUR, NO_CACHE, WorkQueue, each_kind, seconds, state_of

pytestmark = pytest.mark.sampled

FLAGS = ("--retry-backoff", "2h", "--max-retry-backoff", "2h", *NO_CACHE)


def fail_two(queue):
    queue.publish([b"m"], "asked")
    queue.fail(retry_after=6 * HOUR, reason="no route to é")
    queue.publish([b"m"], "default")
    queue.fail(retry_after=None)


def assert_both_back_off(queue):
    def listed():
        return {s.name: (state_of(s), round(seconds(s.resumes_in) / HOUR), s.reason) for s in queue.sources()}

    expected = {"asked": ("backing_off", 6, "no route to é"), "default": ("backing_off", 2, "nacked")}
    assert listed() == expected
    queue.publish([b"sound"], "other")
    assert payloads_of(queue.take(1)) == [b"sound"] and not queue.available()
    assert listed() == expected


def test_they_outlast_a_crash_and_a_restart(start_broker, ordering):
    queue = WorkQueue(start_broker(*FLAGS)).create(ordering=ordering)
    fail_two(queue)
    assert_both_back_off(queue)
    for crash in (True, False):
        queue.broker.restart(crash=crash)
        assert_both_back_off(queue)


@each_kind(sample="fifo")
def test_they_move_with_their_queue(start_cluster, storage, ordering):
    cluster = start_cluster("ab", "--storage", storage, *FLAGS)
    queue = WorkQueue(cluster.brokers["a"]).create(ordering=ordering)
    fail_two(queue)
    for _ in range(2):
        cluster.move("q", cluster.other_than(cluster.owner("q")))
        assert_both_back_off(queue)


def test_dead_letters_have_their_own_reasons_after_a_crash(broker, ordering):
    dead = WorkQueue(broker, "dead").create()
    queue = WorkQueue(broker).create(ordering=ordering, max_attempts=5, dead_letter_queue="dead")
    for name in ("one", "two"):
        queue.publish([b"m"], name)
    pulled = queue.pull(2)
    assert len(pulled.messages) == 2
    for message in pulled.messages:
        pulled.settle(nacks=[message], reason=f"fault of {message.source}")
    broker.restart(crash=True)
    queue.update(max_attempts=1)
    reasons = {letter.source: letter.headers["fairlane-dead-reason"] for letter in dead.take(2)}
    assert reasons == {"one": "fault of one", "two": "fault of two"}
