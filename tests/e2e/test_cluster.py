"""Brokers that share an etcd: where queues go, and calls that reach another broker than the owner."""

import collections
import json

import pytest

from harness import KIB, refused, wait_until
from harness.broker import refused_start
from harness.client import batch, by_source, numbered, payloads_of, request
from harness.stubs import pb
from harness.work_queue import HOUR, WorkQueue

pytestmark = pytest.mark.sampled


def test_queues_go_to_the_least_loaded_broker_and_every_broker_knows_them_at_once(cluster):
    a, b, c = brokers = list(cluster.brokers.values())
    for number in range(9):
        brokers[number % 2].admin.create_queue(f"q{number}")
        assert c.admin.get_queue(f"q{number}").config.name == f"q{number}"
    assert [broker.partitions for broker in cluster.status().brokers] == [3, 3, 3]
    for placement in cluster.status().placements:
        if placement.broker == "b":
            a.admin.delete_queue(placement.queue)
            assert not b.queue_dir(placement.queue).exists()
    c.admin.publish("first-use", [b"m"])
    assert cluster.owner("first-use") is b

    first = c.admin.list_queues(page_size=4)
    rest = a.admin.list_queues(page_token=first.next_page_token)
    names = [queue.config.name for queue in [*first.queues, *rest.queues]]
    assert names == sorted(placement.queue for placement in cluster.status().placements) and len(names) == 7
    with refused("ALREADY_EXISTS", "ordering"):
        b.admin.create_queue("first-use", ordering=pb.ORDERING_FIFO)
    with refused("NOT_FOUND", "q1"):
        b.admin.get_queue("q1")


def test_brokers_that_create_one_queue_at_once_agree_on_it(cluster):
    calls = [
        broker.admin.broker_stub.Publish.future(request(f"q{number}", [b"m"]), timeout=30)
        for number in range(12)
        for broker in cluster.brokers.values()
    ]
    assert all(call.result().stored_messages == 1 for call in calls)
    assert [queue.backlog_messages for queue in cluster.brokers["a"].admin.list_queues().queues] == [3] * 12
    assert [broker.partitions for broker in cluster.status().brokers] == [4, 4, 4]


@pytest.mark.sample
def test_a_forwarded_call_keeps_its_client_its_connections_source_and_its_order(cluster):
    owner, front, other = cluster.brokers.values()
    cluster.create_on(owner, "q")
    cluster.create_on(other, "elsewhere")
    named, twin, nameless = front.client("alice"), front.client("alice"), front.client()
    names = ["q", "q", "elsewhere"] * 40
    totals = named.publish_all(request(name, [payload]) for name, payload in zip(names, numbered(120)))
    assert (totals.confirmed_requests, totals.stored_messages) == (120, 120)
    named.publish("q", [b"last"])
    twin.publish("q", [b"twin"])
    nameless.publish("q", [b"nameless"])

    messages = other.take_all("q")
    in_order = [payload for name, payload in zip(names, numbered(120)) if name == "q"] + [b"last"]
    assert sorted(by_source(messages).values()) == sorted([in_order, [b"twin"], [b"nameless"]])
    assert all(message.source.startswith("conn:127.") for message in messages)
    assert collections.Counter(message.client for message in messages) == {"alice": 82, "127.0.0.1": 1}
    assert owner.metrics().total("fairlane_published_messages_total", client="alice") == 82


def test_a_full_queue_pauses_a_forwarded_stream_and_no_other_call(start_cluster):
    cluster = start_cluster("ab", "--storage", "memory")
    owner, front = cluster.brokers.values()
    cluster.create_on(owner, "q", max_bytes=512 * KIB)
    cluster.create_on(owner, "other")
    flooder, count = front.client("flooder"), 400
    stream = flooder.publisher()
    for number in range(count):
        stream.send(request("q", [b"%d " % number + bytes(64 * KIB)], "s"))
    owner.wait_for_metric("fairlane_paused_publishers", 1)
    flooder.publish("other", [b"on the same connection"])
    front.client("quiet").publish("q", [b"quiet"], "t")
    assert front.metrics().total("fairlane_cluster_forwarded_requests_total") < count / 4

    consumer = front.admin.subscribe("q", max_in_flight=4)
    flood = by_source(consumer.drain(count + 1))["s"]
    assert [int(payload.split()[0]) for payload in flood] == list(range(count))
    stream.finish()


@pytest.mark.sample
@pytest.mark.parametrize("partitions", [1, 3])
def test_a_forwarded_consumer_is_charged_for_a_broken_stream_and_not_for_a_half_close(cluster, partitions):
    queue = WorkQueue(cluster.brokers["a"]).create(partitions=partitions, ack_timeout=HOUR)
    queue.publish([b"m"])
    attempts = []
    for broker in cluster.brokers.values():
        for leave in ("finish", "cancel"):
            consumer = broker.admin.subscribe("q")
            attempts.append(consumer.take_one().attempt)
            consumer.finish() if leave == "finish" else consumer.call.cancel()
            queue.wait_for(consumers=0)
    assert attempts == [1, 1, 2, 2, 3, 3]


@pytest.mark.sample
def test_dead_letters_and_a_redrive_cross_brokers(cluster):
    a, b, c = cluster.brokers.values()
    queue = WorkQueue(c).create(max_attempts=1, dead_letter_queue="dead", groups=["default", "other"])
    cluster.move("q", a)
    cluster.move("dead", b)
    queue.publish([b"bad"])
    queue.fail(reason="no good")
    dead = WorkQueue(c, "dead")
    dead.wait_for(backlog_messages=1)
    (letter,) = dead.peek()
    assert (letter.client, letter.source, letter.headers["fairlane-dead-reason"]) == ("alice", "s", "no good")
    with refused("FAILED_PRECONDITION", "dead-letter queue"):
        a.admin.delete_queue("dead")
    with refused("INVALID_ARGUMENT", "cycle"):
        dead.update(max_attempts=1, dead_letter_queue="q")
    assert dead.redrive() == 1
    wait_until(lambda: queue.backlogs() == {"default": 1, "other": 1}, queue.backlogs)


@pytest.mark.parametrize("partitions", [1, 3])
def test_a_forwarding_broker_that_stops_revokes_what_is_unacked(start_cluster, partitions):
    cluster = start_cluster("ab", "--shutdown-grace", "50ms")
    queue = WorkQueue(cluster.brokers["a"]).create(partitions=partitions, ack_timeout=HOUR)
    owner = cluster.placements("q")[0].broker
    forwarder = next(broker for name, broker in cluster.brokers.items() if name != owner)
    forwarder.admin.publish_sources("q", "abcdefgh", 1)
    consumer = forwarder.client().subscribe("q")
    acked, *held = consumer.take(8)
    consumer.ack(acked)
    queue.wait_for(backlog_messages=7)

    forwarder.process.terminate()
    with refused("UNAVAILABLE", reason="shutting_down"):
        consumer.wait_for_end()
    assert consumer.revoked == {message.tag for message in held}


def test_our_client_goes_to_the_owner_and_direct_traffic_makes_no_other_call(start_cluster, etcd):
    # So that the brokers have nothing to renew meanwhile.
    cluster = start_cluster("abc", "--membership-timeout", "10m")
    cluster.create_on(cluster.brokers["c"], "q")
    lines = "".join(f"{number}\n" for number in range(2000))
    client = cluster.brokers["c"].client("stubs")

    def other_calls():
        return etcd.requests(), cluster.total("cluster_forwarded_calls_total")

    for _ in range(4):
        before = other_calls()
        cluster.output("publish", "q", "--source", "s", input=lines)
        assert other_calls() == before
        requests = cluster.total("cluster_forwarded_requests_total")
        assert cluster.output("consume", "q", "--count", 2000) == lines
        # The command first asks any broker whether the queue exists. A stream would have many requests.
        assert cluster.total("cluster_forwarded_requests_total") <= requests + 1
        assert etcd.requests() == before[0]
    before = other_calls()
    for payload in numbered(100):
        client.publish("q", [payload])
    assert len(cluster.brokers["c"].take_all("q")) == 100
    assert other_calls() == before

    cluster.brokers["a"].admin.publish("q", [b"forwarded"])
    cluster.brokers["a"].admin.create_queue("new")
    assert all(after > earlier for after, earlier in zip(other_calls(), before)), "both counts can rise"


def test_our_client_passes_over_addresses_that_are_down(cluster):
    cluster.create_on(cluster.brokers["c"], "q")
    cluster.brokers["a"].stop()
    cluster.brokers["b"].stop()
    for _ in range(3):
        assert cluster.run("publish", "q", input="m\n").stderr == ""
    assert json.loads(cluster.output("queue", "show", "q", "--json"))["brokers"] == ["c"]
    result = cluster.run("--server", "127.0.0.1:1,nonsense", "queue", "list")
    assert result.returncode == 2 and '"nonsense" is not HOST:PORT' in result.stderr


def test_a_single_brokers_directory_joins_with_all_that_it_has(start_cluster, start_broker):
    single = start_broker()
    queue = WorkQueue(single).create(max_attempts=3, dead_letter_queue="dead", groups=["default", "other"])
    single.admin.create_queue("volatile", storage=pb.STORAGE_MEMORY)
    single.admin.publish("q", numbered(50), "s", producer_id="p", sequence=1)
    queue.take(10)
    queue.fail()
    before = queue.get().config, [(m.id, m.payload, m.attempt) for m in queue.peek()]
    with refused("FAILED_PRECONDITION", "--etcd"):
        single.admin.call(single.admin.cluster_stub.GetCluster, pb.GetClusterRequest())
    wide = WorkQueue(single, "wide").create(partitions=2)
    wide.send(*(batch([b"m"], str(source)) for source in range(10)))
    spread = [(m.id, m.source) for m in wide.peek()]
    single.stop()

    cluster = start_cluster("a")
    first = cluster.brokers["a"]
    first.admin.publish("q", [b"the cluster's own"])
    joining = [*cluster.flags, "--data-dir", single.data_dir, "--log-level", "error"]
    assert 'already has a queue "q"' in refused_start(*joining)
    first.admin.delete_queue("q")
    joined = cluster.add("b", data_dir=single.data_dir)

    queue = WorkQueue(first)
    assert (queue.get().config, [(m.id, m.payload, m.attempt) for m in queue.peek()]) == before
    assert {p.queue: p.broker for p in cluster.status().placements} == dict.fromkeys(
        ["dead", "q", "volatile", "wide"], "b"
    )
    assert [(m.id, m.source) for m in WorkQueue(first, "wide").peek()] == spread and len(spread) == 10
    assert first.admin.publish("q", numbered(50), "s", producer_id="p", sequence=1).duplicate_messages == 50
    joined.stop()
    assert "give --etcd" in refused_start("--data-dir", single.data_dir)
    assert "but broker_name is" in refused_start(*joining, "--broker-name", "other")
    assert "belongs to cluster" in refused_start(*joining, "--etcd-prefix", "/another")


def test_a_cluster_is_rebuilt_from_its_data_directories(start_cluster, tmp_path):
    old = start_cluster("ab")
    queue = WorkQueue(old.brokers["a"]).create(partitions=4, weights={"alice": 3})
    queue.broker.admin.publish_sources("q", [f"s{number}" for number in range(20)], 3)
    config = queue.get().config
    for broker in old.brokers.values():
        broker.stop()
        (broker.data_dir / "cluster").rename(tmp_path / broker.name)

    new = start_cluster("")
    first = new.add("x", data_dir=old.brokers["a"].data_dir)
    with refused("UNAVAILABLE", "yet to join"):
        first.admin.get_queue("q")
    new.add("y", data_dir=old.brokers["b"].data_dir)
    assert first.admin.get_queue("q").config == config
    assert list(by_source(first.take_all("q")).values()) == [numbered(3)] * 20


def test_declared_queues_are_created_once_and_changed_for_all(start_cluster, tmp_path):
    file = tmp_path / "fairlaned.toml"
    file.write_text('[queues.q]\npartitions = 2\nmax_attempts = 2\ndead_letter_queue = "dead"\n')
    cluster = start_cluster("ab", "--config", file)
    a, b = cluster.brokers.values()
    a.admin.publish("q", [b"m"])
    file.write_text(file.read_text().replace("max_attempts = 2", "max_attempts = 5"))
    b.restart()
    wait_until(lambda: a.admin.get_queue("q").config.max_attempts == 5)
    assert payloads_of(b.take_all("q")) == [b"m"]
    b.stop()
    file.write_text("[queues.q]\npartitions = 3\n")
    error = refused_start(*cluster.flags, "--data-dir", b.data_dir, "--log-level", "error")
    assert "fairlaned.toml:1" in error and "partitions" in error


def test_limits_on_queues_hold_for_the_whole_cluster(start_cluster):
    a, b = start_cluster("ab", "--max-queues", 4).brokers.values()
    a.admin.create_queue("q", partitions=3)
    with refused("RESOURCE_EXHAUSTED", "max_queues"):
        b.admin.create_queue("r", partitions=2)
    for fields, cause in [
        ({"partitions": 65}, "64"),
        ({"partitions": 2, "ordering": pb.ORDERING_FIFO}, "fifo"),
    ]:
        with refused("INVALID_ARGUMENT", cause):
            b.admin.create_queue("r", **fields)
    with refused("INVALID_ARGUMENT", "q@0"):
        b.admin.publish("q@0", [b"m"])
