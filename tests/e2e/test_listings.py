"""Who is flooding, which source is stuck and on whom, and why the workers are idle."""

import time

import pytest

from harness import KIB, refused, wait_until
from harness.client import numbered, request
from harness.stubs import pb
from harness.work_queue import HALT, HOUR, NO_CACHE, WorkQueue, crash_if_durable, each_kind, seconds, state_of

pytestmark = pytest.mark.sampled

LARGEST, OLDEST = pb.LIST_ORDER_LARGEST_BACKLOG, pb.LIST_ORDER_OLDEST_MESSAGE


def pages(queue, what, **fields):
    """The pages of "Clients", "Sources" or "Consumers"."""
    token = ""
    while True:
        page = queue.scoped(f"List{what}", page_token=token, **fields)
        yield list(getattr(page, what.lower()))
        if not (token := page.next_page_token):
            return


@each_kind(sample="per_source")
def test_one_call_names_the_client_that_floods(start_broker, storage, ordering):
    broker = start_broker("--storage", storage, *NO_CACHE)
    queue = WorkQueue(broker).create(ordering=ordering, weights={"flood": 2}, groups=["default", "other"])
    started = time.monotonic()
    queue.publish([bytes(10)], client="early")
    published = time.monotonic()
    for source in "abc":
        queue.publish([bytes(100)] * 50, source, "flood")
    crash_if_durable(broker, storage)
    queue.subscribe(group="other", max_in_flight=4).take(4)

    at_least = time.monotonic() - published
    flood, early = queue.clients(order=LARGEST)
    assert at_least - 0.02 <= seconds(early.oldest_wait) <= time.monotonic() - started + 0.02
    assert seconds(flood.oldest_wait) <= seconds(early.oldest_wait)
    figures = [(c.name, c.weight, c.backlog_messages, c.backlog_bytes, c.sources) for c in (flood, early)]
    assert figures == [("flood", 2, 150, 15_000, 3), ("early", 1, 1, 10, 1)]
    for group, in_flight in [("default", 0), ("other", 4)]:
        assert sum(client.in_flight_messages for client in queue.clients(group=group)) == in_flight
    assert [client.name for client in queue.clients(client="early")] == ["early"]


def test_one_call_names_the_stuck_source_and_its_holder(broker, ordering):
    queue = WorkQueue(broker).create(ordering=ordering)
    queue.publish(numbered(5), "stuck")
    queue.fail()
    consumer = queue.subscribe("billing", name="pod-7", max_in_flight=1)
    held = consumer.take_one()
    queue.publish([b"m"], "newer")

    stuck, newer = queue.sources(order=OLDEST)
    assert (stuck.client, stuck.name, stuck.oldest_id, stuck.failures) == ("alice", "stuck", held.id, 1)
    assert (stuck.backlog_messages, stuck.in_flight_messages) == (5, 1)
    holder = stuck.holder
    assert (holder.client, holder.name, holder.id) == ("billing", "pod-7", queue.consumers()[0].id)
    assert holder.address.startswith("127.0.0.1:")
    assert 0 < seconds(holder.oldest_held) < seconds(stuck.oldest_wait) + 0.02
    assert state_of(newer) == "ready" and not newer.HasField("holder")


def test_one_call_tells_what_the_sources_wait_for_while_a_worker_is_idle(broker):
    quotas = {"capped": {"in_flight_messages": 1}}
    queue = WorkQueue(broker).create(max_attempts=2, on_max_attempts=HALT, quotas=quotas)
    queue.publish([b"m"], "halted")
    queue.fail(2)
    queue.publish([b"m"], "backing_off")
    queue.fail(retry_after=HOUR)
    queue.publish([b"m"], "delayed", delay=HOUR)
    queue.publish([b"m"], "in_flight", "capped")
    queue.pull()
    queue.publish([b"m"], "over_quota", "capped")
    queue.subscribe()

    listing = queue.scoped("ListConsumers")
    assert [state_of(consumer) for consumer in listing.consumers] == ["finishing", "idle"]
    states = ["in_flight", "backing_off", "delayed", "halted", "over_quota"]
    assert {state_of(count): count.sources for count in listing.sources} == dict.fromkeys(states, 1)
    for count in listing.sources:
        assert [source.name for source in queue.sources(state=count.state)] == [state_of(count)]
    assert not queue.sources(state=pb.SOURCE_STATE_READY)


def test_a_consumer_is_listed_with_its_state(broker):
    queue = WorkQueue(broker).create(storage=pb.STORAGE_MEMORY)

    def shown():
        return [(state_of(c), c.max_in_flight, c.in_flight_messages, c.leases) for c in queue.consumers()]

    consumer = queue.subscribe(max_in_flight=2)
    assert shown() == [("idle", 2, 0, 0)]
    queue.publish([b"m"], "a")
    assert shown() == [("working", 2, 1, 1)]
    queue.publish([b"m"], "b")
    assert shown() == [("full", 2, 2, 2)]
    queue.update(ack_timeout=0.01)
    wait_until(lambda: shown()[0][0] == "silent", shown)
    queue.update(ack_timeout=HOUR)
    consumer.finish()
    assert not shown()

    # After those timeouts, each would go to a consumer alone.
    queue.purge()
    queue.subscribe(reading=False, max_in_flight=1000)
    broker.client().publish_all([request("q", [bytes(256 * KIB)] * 8)] * 12)
    wait_until(lambda: shown()[0][0] == "not_reading", shown)


@pytest.mark.sample
def test_pages_add_up_to_the_whole_listing_in_each_order(broker):
    queue = WorkQueue(broker).create()
    # Oldest first, with backlogs that tie.
    sources = [(f"c{n * 3 % 7}", f"s{n * 5 % 21:02}", 1 + n % 4) for n in range(21)]
    clients = {}
    for client, source, count in sources:
        queue.publish(numbered(count), source, client)
        clients[client] = clients.get(client, 0) + count

    def by_backlog(entry):
        return -entry[-1], entry

    for order, arrange in [(0, sorted), (OLDEST, list), (LARGEST, lambda e: sorted(e, key=by_backlog))]:
        found = list(pages(queue, "Sources", order=order, page_size=7))
        assert list(map(len, found)) == [7, 7, 7]
        assert [(s.client, s.name, s.backlog_messages) for page in found for s in page] == arrange(sources)
        found = list(pages(queue, "Clients", order=order, page_size=3))
        assert [(c.name, c.backlog_messages) for page in found for c in page] == arrange(clients.items())
    assert [len(page) for page in pages(queue, "Sources", client="c0", page_size=2)] == [2, 1]


def test_paging_by_name_misses_nothing_while_entries_come_and_go(broker):
    queue, seen = WorkQueue(broker).create(), []
    broker.client("alice").publish_sources("q", "bcdefgh", 1)
    for page in pages(queue, "Sources", page_size=2):
        seen += [source.name for source in page]
        queue.purge(client="alice", source=seen[-1])
        queue.publish([b"m"], f"a{len(seen)}")
    assert seen == list("bcdefgh")


def test_consumers_are_paged_and_chosen_by_their_own_client(broker):
    queue = WorkQueue(broker).create()
    queue.publish([b"m"], delay=HOUR)
    for number in range(5):
        queue.subscribe(["even", "odd"][number % 2], name=str(number))
    assert ["".join(c.name for c in page) for page in pages(queue, "Consumers", page_size=2)] == [
        "01",
        "23",
        "4",
    ]
    assert [consumer.name for consumer in queue.consumers(client="odd")] == ["1", "3"]
    first = queue.scoped("ListConsumers", page_size=2)
    assert first.sources and not queue.scoped("ListConsumers", page_token=first.next_page_token).sources


def test_a_bad_request_is_refused(broker):
    queue = WorkQueue(broker).create()
    broker.client("alice").publish_sources("q", "ab", 1)
    token = queue.scoped("ListSources", page_size=1).next_page_token
    for listing, word, fields in [
        (queue.sources, "page_token", {"page_token": "made up"}),
        (queue.sources, "page_token", {"page_token": token, "order": OLDEST}),
        (queue.clients, "page_token", {"page_token": token}),
        (queue.consumers, "page_size", {"page_size": -1}),
        (queue.sources, "order", {"order": 9}),
        (queue.sources, "state", {"state": 99}),
        (queue.sources, "client", {"source": "a"}),
        (queue.clients, "source", {"client": "alice", "source": "a"}),
    ]:
        with refused("INVALID_ARGUMENT", word):
            listing(**fields)
    with refused("NOT_FOUND", "absent"):
        WorkQueue(broker, "absent").clients()
