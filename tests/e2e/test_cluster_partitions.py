"""A queue with partitions, through stock stubs, in a cluster and on a single broker.

The same brokers serve all of these tests, with a queue for each.
"""

import collections
import itertools

import pytest

from harness import FORWARDED, KIB, refused, wait_until
from harness.client import Inbox, batch, by_source, numbered, payloads_of
from harness.cluster import IDS_PER_PARTITION, partition_of, source_in, sources_in
from harness.stubs import pb
from harness.work_queue import HALT, HOUR, WorkQueue, state_of

pytestmark = pytest.mark.sampled
PARTITIONS = 4
# One in each partition, for the client "admin".
SPREAD = [source_in(partition, PARTITIONS) for partition in range(PARTITIONS)]


@pytest.fixture(scope="module", params=["cluster", "single"])
def brokers(request):
    """By name: three of a cluster, or one without etcd under all three names."""
    if request.param == "cluster":
        return request.getfixturevalue("lasting_cluster").brokers
    return dict.fromkeys("abc", request.getfixturevalue("lasting_broker"))


@pytest.fixture
def make_queue(brokers, request):
    def make(suffix="", **fields):
        name = request.node.name.replace("[", ".").replace("]", "")[:150] + suffix
        fields = {"partitions": PARTITIONS, "ack_timeout": HOUR, **fields}
        return WorkQueue(brokers["b"], name).create(**fields)

    return make


def spread(queue, count, sources=SPREAD, **fields):
    batches = [batch(numbered(count), source) for source in sources]
    return pb.PublishRequest(queue=queue.name, batches=batches, **fields)


def fill(queue, count, sources=SPREAD):
    queue.broker.admin.send(spread(queue, count, sources))


def test_the_documented_hash_is_stable():
    assert [partition_of("shop", f"order-{number}", 64) for number in range(4)] == [45, 45, 1, 12]


@pytest.mark.sample
def test_each_source_stays_in_its_partition_and_a_consumer_gets_them_all(brokers, make_queue):
    queue, sources = make_queue(), [f"source-{number}" for number in range(40)]
    distinct = set(brokers.values())
    owners = {placement.broker for placement in queue.get().placements}
    assert len(owners) == 3 if len(distinct) == 3 else FORWARDED or not owners
    for turn, broker in enumerate(brokers.values()):
        batches = [batch(numbered(2, start=2 * turn), source) for source in sources]
        assert (
            broker.client("alice").send(pb.PublishRequest(queue=queue.name, batches=batches)).stored_messages
            == 80
        )
    large = bytes(300 * KIB)
    queue.send(batch([large, large], "large"), batch([b"small"], "small"), batch([b"on the connection"]))

    messages = queue.take(244)
    found = by_source(messages)
    assert [found[source] for source in sources] == [numbered(6)] * 40 and found["large"] == [large] * 2
    assert len({message.id for message in messages}) == 244
    assert all(m.id // IDS_PER_PARTITION == partition_of("alice", m.source, PARTITIONS) for m in messages)
    assert queue.get().backlog_messages == 0
    labels = {"queue": queue.name, "client": "alice"}
    each = [
        sum(b.metrics().total("fairlane_published_messages_total", partition=p, **labels) for b in distinct)
        for p in map(str, range(PARTITIONS))
    ]
    assert sum(each) == 244 and min(each) > 0


@pytest.mark.sample
@pytest.mark.parametrize("window", [1, 3, 20])
def test_a_consumer_has_exactly_its_window_wherever_the_messages_are(make_queue, window):
    queue = make_queue()
    consumer = queue.subscribe(max_in_flight=window)
    for sources in ([SPREAD[3]], [SPREAD[0]], SPREAD):
        fill(queue, 30, sources)
        held = consumer.take(window)
        assert queue.get().in_flight_messages == window
        consumer.ack(*held)
        messages = held + consumer.drain(30 * len(sources) - window)
        assert by_source(messages) == dict.fromkeys(sources, numbered(30))
        assert not any(message.redelivered for message in messages)


def test_partitions_take_turns_at_a_slow_consumer(make_queue):
    queue = make_queue()
    fill(queue, 100)
    consumer = queue.subscribe(max_in_flight=1)
    seen = set()
    while len(seen) < PARTITIONS:
        seen.add(consumer.drain(1)[0].source)
    counts = collections.Counter(message.source for message in consumer.drain(40))
    assert counts == dict.fromkeys(SPREAD, 10)


def test_no_consumer_idles_while_any_partition_has_work(make_queue):
    queue, inbox = make_queue(), Inbox()
    consumers = [queue.subscribe(inbox=inbox, max_in_flight=1) for _ in range(6)]
    fill(queue, 1, SPREAD + list(itertools.islice(sources_in(2, PARTITIONS), 1, 3)))
    while not all(consumer.pending for consumer in consumers):
        inbox.receive()
    assert queue.get().in_flight_messages == 6


@pytest.mark.sample
def test_nacks_timeouts_and_extensions_reach_their_partition(make_queue):
    queue = make_queue()
    fill(queue, 3)
    consumer = queue.subscribe(max_in_flight=12, revoke_nacked=True)
    held = consumer.take(12)
    failed = [message for message in held if message.source == SPREAD[2]]
    consumer.extend(*held)
    consumer.nack(failed[0], retry_after=0)
    consumer.wait_for_revocation(*failed)
    again = consumer.take_one()
    assert (again.id, again.attempt) == (failed[0].id, 2) and len(consumer.revoked) == 3
    queue.update(ack_timeout=0.05)
    consumer.wait_for_revocation(again, *held)
    consumer.send(pb.ConsumeRequest(acks=[{"first": 10**6, "count": 1}]))
    with refused("INVALID_ARGUMENT", "never issued"):
        consumer.wait_for_end()


@pytest.mark.parametrize("in_order", [False, True])
def test_a_request_that_is_sent_again_is_stored_once(brokers, make_queue, in_order):
    queue = make_queue()
    clients = [broker.client("admin") for broker in brokers.values()]
    for client in clients if in_order else []:
        client.metadata += (("fairlane-resends", "in-order"),)
    shapes = [SPREAD, SPREAD[:1], SPREAD[3:], SPREAD[1:3]]
    requests = [spread(queue, 2, shape, producer_id="p", sequence=n) for n, shape in enumerate(shapes, 1)]
    assert clients[0].publish_all(requests[:3]).stored_messages == 12
    totals = clients[1].publish_all(requests[1:])
    assert (totals.confirmed_requests, totals.stored_messages, totals.duplicate_messages) == (3, 4, 4)
    assert clients[2].send(requests[0]).duplicate_messages == 8
    if not in_order:
        with refused("FAILED_PRECONDITION", "expects 5", reason="sequence_gap"):
            clients[2].send(spread(queue, 1, SPREAD[:1], producer_id="p", sequence=6))
    assert queue.get().backlog_messages == 16


def test_a_bad_request_is_stored_nowhere_and_one_that_a_partition_refuses_says_so(make_queue):
    queue = make_queue(max_bytes=64 * KIB)
    admin = queue.broker.admin
    stream = admin.publisher()
    stream.send(spread(queue, 1))
    stream.send(spread(queue, 1, [*SPREAD, "x" * 600]))
    stream.send(spread(queue, 1))
    with refused("INVALID_ARGUMENT", "too long"):
        stream.finish()
    assert stream.totals.confirmed_requests == 1 and queue.purge() == 4

    too_large = batch([bytes(100 * KIB)], SPREAD[1])
    with refused("RESOURCE_EXHAUSTED", "max_bytes", reason="request_too_large"):
        admin.publish_all([pb.PublishRequest(queue=queue.name, batches=[too_large])])
    mixed = pb.PublishRequest(queue=queue.name, batches=[batch([b"fits"], SPREAD[0]), too_large])
    for send in (admin.send, lambda message: admin.publish_all([message])):
        with refused("ABORTED", "max_bytes", "other partitions", reason="partly_stored"):
            send(mixed)


@pytest.mark.sample
def test_dead_letters_keep_their_source_and_go_back_to_their_partition(make_queue):
    dead = make_queue(".dead", partitions=3)
    queue = make_queue(max_attempts=1, dead_letter_queue=dead.name)
    fill(queue, 1)
    ids = {message.source: message.id for message in queue.fail(PARTITIONS)}
    dead.wait_for(backlog_messages=PARTITIONS)
    letters = dead.peek()
    assert {letter.source: int(letter.headers["fairlane-dead-id"]) for letter in letters} == ids
    assert {letter.headers["fairlane-dead-queue"] for letter in letters} == {queue.name}
    assert (dead.redrive(max_messages=3), dead.redrive()) == (3, 1)
    back = {message.source: message.id // IDS_PER_PARTITION for message in queue.available()}
    assert back == {source: partition for partition, source in enumerate(SPREAD)}


def test_a_pull_waits_for_any_partition_and_its_receipt_finds_the_way_back(brokers, make_queue):
    queue = make_queue()
    assert not queue.pull(wait=0).messages and not queue.pull(wait=0.05).messages
    for source in SPREAD:
        waiting = queue.start_pull(10)
        fill(queue, 2, [source])
        response = waiting.result()
        other = brokers["c"].admin
        settle = pb.SettleRequest(queue=queue.name, receipt=response.receipt, acks=[{"first": 1, "count": 2}])
        assert other.call(other.broker_stub.Settle, settle).acked_messages == 2
    for receipt in ("9:x", "1:", "nonsense", "99999999999999999999:x"):
        settle.receipt = receipt
        assert other.call(other.broker_stub.Settle, settle).acked_messages == 0


def test_a_waiting_pull_asks_no_partition_until_it_is_woken(lasting_cluster):
    queue = WorkQueue(lasting_cluster.brokers["b"], "idle").create(partitions=PARTITIONS)
    before = lasting_cluster.total("cluster_forwarded_calls_total")
    assert not queue.pull(wait=1).messages
    # One question and one watch for each partition of another broker.
    assert 0 < lasting_cluster.total("cluster_forwarded_calls_total") - before <= 2 * (PARTITIONS - 1)


def test_a_waiting_pull_is_served_within_its_clients_limit_on_streams(start_cluster):
    cluster = start_cluster("ab", "--max-streams-per-client", 10)
    queue = WorkQueue(cluster.brokers["a"]).create(partitions=24)
    assert not queue.pull(wait=0.5).messages
    waiting = queue.start_pull()
    queue.publish([b"m"])
    assert len(waiting.result().deliveries) == 1


def test_a_waiting_pull_calls_no_broker_that_is_down(start_cluster):
    cluster = start_cluster("ab")
    queue = WorkQueue(cluster.brokers["a"]).create(partitions=2)
    cluster.brokers["b"].stop()
    cluster.wait_for_broker("b", False)
    before = cluster.total("cluster_forwarded_calls_total")
    assert not queue.pull(wait=0.6).messages
    assert cluster.total("cluster_forwarded_calls_total") == before


@pytest.mark.parametrize("owner", ["single", "a", "b"])
def test_dead_letters_that_leave_together_keep_their_order(start_broker, start_cluster, owner):
    if owner == "single":
        broker = start_broker("--transport-threads", 2)
    else:
        cluster = start_cluster("ab", "--transport-threads", 2)
        broker = cluster.brokers["a"]
        cluster.create_on(cluster.brokers[owner], "dead")
    queue = WorkQueue(broker).create(ordering=pb.ORDERING_FIFO, max_attempts=1, dead_letter_queue="dead")
    if owner != "single":
        cluster.move("q", broker)
    for payload in numbered(60):
        queue.publish([payload])
    pulled = queue.pull(60)
    pulled.settle(nacks=pulled.messages)
    dead = WorkQueue(broker, "dead")
    dead.wait_for(backlog_messages=60)
    assert payloads_of(dead.peek(60)) == numbered(60)


def test_a_redrive_under_a_quota_stores_nothing_twice(make_queue):
    origin, target = make_queue(".from", partitions=1), make_queue(default_quota={"messages_per_second": 20})
    for payload in numbered(5):
        origin.broker.admin.send(
            pb.PublishRequest(queue=origin.name, batches=[batch([payload], source) for source in SPREAD[:2]])
        )
    fill(target, 20, SPREAD[:1])
    assert origin.redrive(to_queue=target.name) == 10
    assert target.get().backlog_messages == 30


def test_a_single_broker_keeps_partitions_through_a_crash(start_broker):
    broker = start_broker("--shards", 2)
    queue = WorkQueue(broker).create(partitions=PARTITIONS)
    fill(queue, 3)
    queue.update(max_attempts=5, on_max_attempts=HALT)
    before = queue.get().config, [(m.id, m.source, m.payload) for m in queue.peek(20)]
    broker.kill()
    broker.start()
    assert (queue.get().config, [(m.id, m.source, m.payload) for m in queue.peek(20)]) == before
    assert len(before[1]) == 3 * PARTITIONS
    assert [each.config.name for each in broker.admin.list_queues().queues] == ["q"]
    assert by_source(queue.take(3 * PARTITIONS)) == dict.fromkeys(SPREAD, numbered(3))


def all_pages(queue, method, field, **fields):
    entries, token = [], ""
    while True:
        page = queue.scoped(method, page_size=3, page_token=token, **fields)
        entries += getattr(page, field)
        if not (token := page.next_page_token):
            return entries


@pytest.mark.sample
def test_listings_statistics_peek_and_purge_cover_all_partitions(make_queue):
    queue = make_queue(groups=["default", "other"], max_attempts=1, on_max_attempts=HALT)
    sizes = {(f"c{number % 5}", f"s{number:02}"): 1 + number * 7 % 20 for number in range(20)}
    for (client, source), size in sizes.items():
        queue.publish(numbered(size), source, client)
    of_client = {c: sum(n for (client, _), n in sizes.items() if client == c) for c, _ in sorted(sizes)}

    def sources(order):
        return [(s.client, s.name) for s in all_pages(queue, "ListSources", "sources", order=order)]

    def clients(order):
        return [(c.name, c.backlog_messages) for c in all_pages(queue, "ListClients", "clients", order=order)]

    assert sources(pb.LIST_ORDER_NAME) == sorted(sizes) == sorted(sources(pb.LIST_ORDER_OLDEST_MESSAGE))
    assert sources(pb.LIST_ORDER_LARGEST_BACKLOG) == sorted(sizes, key=sizes.get, reverse=True)
    assert clients(pb.LIST_ORDER_NAME) == list(of_client.items())
    assert clients(pb.LIST_ORDER_LARGEST_BACKLOG) == sorted(of_client.items(), key=lambda e: (-e[1], e[0]))
    assert len(clients(pb.LIST_ORDER_OLDEST_MESSAGE)) == 5
    with refused("INVALID_ARGUMENT", "page_token"):
        queue.sources(page_token="nonsense")

    total, ids = sum(sizes.values()), [0]
    while page := queue.peek(50, after_id=ids[-1]):
        assert len(page) == min(50, total + 1 - len(ids))
        ids += [message.id for message in page]
    assert ids == sorted(set(ids)) and len(ids) == total + 1
    assert payloads_of(queue.peek(client="c1", source="s01")) == numbered(8)

    (failed,) = queue.fail(group="other")
    halted = queue.sources(group="other", state=pb.SOURCE_STATE_HALTED)
    assert [(state_of(source), source.oldest_id) for source in halted] == [("halted", failed.id)]
    queue.resume(failed.client, failed.source, group="other")
    consumer = queue.subscribe(max_in_flight=1000)
    consumer.drain(total)
    wait_until(lambda: queue.backlogs() == {"default": 0, "other": total}, queue.backlogs)
    assert queue.get().consumers == 1 and len(all_pages(queue, "ListConsumers", "consumers")) == PARTITIONS

    admin = queue.broker.admin
    served = admin.call(admin.admin_stub.GetStats, pb.GetStatsRequest(queue=queue.name)).groups[0]
    assert (served.queue, served.group, served.consumers) == (queue.name, "default", 1)
    assert {client.name: client.acked_messages for client in served.clients} == of_client
    assert [client.share for client in served.clients] == pytest.approx(
        [n / total for n in of_client.values()]
    )
    assert queue.purge(client="c0") == of_client["c0"] and queue.purge() == total - of_client["c0"]

    admin.delete_queue(queue.name)
    with refused("NOT_FOUND", "deleted"):
        consumer.wait_for_end()


def test_the_command_line_publishes_to_the_owner_of_its_source(lasting_cluster):
    lasting_cluster.output("queue", "create", "wide", "--partitions", 3)
    before = lasting_cluster.total("cluster_forwarded_calls_total")
    lines = "".join(f"{number}\n" for number in range(500))
    for partition in range(3):
        lasting_cluster.output(
            "--client", "admin", "publish", "wide", "--source", source_in(partition, 3), input=lines
        )
    assert lasting_cluster.total("cluster_forwarded_calls_total") == before
    assert sorted(lasting_cluster.output("consume", "wide", "--count", 1500).split()) == sorted(
        3 * lines.split()
    )
