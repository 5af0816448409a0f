"""Queues whose definitions come near the size that etcd accepts."""

import base64
import json

import pytest

from harness import KIB, MIB, refused, wait_until
from harness.broker import refused_start
from harness.stubs import pb

pytestmark = pytest.mark.sampled
MEMORY = {"storage": pb.STORAGE_MEMORY}
# A stored weight of a client with the longest name.
WEIGHT_BYTES = 136
SMALL_LIMIT = 64 * KIB


def weights_of(size):
    return {f"{number:0128}": 2 for number in range(size // WEIGHT_BYTES)}


def owners(cluster):
    return {placement.queue: placement.broker for placement in cluster.status().placements}


def records_format(cluster):
    turn = json.loads(cluster.etcd.control("get", f"{cluster.prefix}/turn", "-w", "json"))["kvs"][0]
    return base64.b64decode(turn["value"])[1]


def keys_of(cluster):
    keys = cluster.etcd.control("get", "--prefix", f"{cluster.prefix}/", "--keys-only").split()
    return {key.removeprefix(f"{cluster.prefix}/") for key in keys}


@pytest.mark.sample
def test_the_largest_queue_fails_over_with_all_others_and_is_not_written_again(start_cluster, start_etcd):
    cluster = start_cluster("b", etcd=start_etcd(1))
    b = cluster.brokers["b"]
    # Together they are more than etcd accepts in one transaction.
    sizes = {"first": 240 * KIB, "huge": 10_000 * WEIGHT_BYTES, "last": 0}
    for name, size in sizes.items():
        b.admin.create_queue(name, weights=weights_of(size), **MEMORY)
    a = cluster.add("a")
    assert records_format(cluster) == 1

    def written_at():
        found = cluster.etcd.control("get", f"{cluster.prefix}/queues/huge", "--keys-only", "-w", "json")
        return json.loads(found)["kvs"][0]["mod_revision"]

    before = written_at()
    b.terminate()
    wait_until(lambda: owners(cluster) == dict.fromkeys(sizes, "a"), lambda: owners(cluster))
    assert written_at() == before and records_format(cluster) == 2
    a.admin.publish("huge", [b"m"])
    b.start()
    assert b.admin.get_queue("huge").config.weights == weights_of(sizes["huge"])
    assert owners(cluster) == dict.fromkeys(sizes, "a")


def test_a_large_queue_is_moved_changed_deleted_and_made_again(start_cluster):
    cluster = start_cluster("ab")
    a, b = cluster.brokers.values()
    a.admin.create_queue("q", weights=weights_of(20 * KIB), partitions=2)
    a.admin.publish("q", [b"m"])
    cluster.move("q", b)
    cluster.output("queue", "update", "q", "--weight", "alice=7")
    b.restart()
    assert [placement.broker for placement in cluster.placements("q", b)] == ["b", "b"]
    assert b.admin.get_queue("q").config.weights == {**weights_of(20 * KIB), "alice": 7}
    assert len(b.take_all("q")) == 1 and "placements/q" in keys_of(cluster)
    a.admin.delete_queue("q")
    assert not keys_of(cluster) & {"queues/q", "placements/q"}
    assert len(a.admin.create_queue("q", partitions=3).placements) == 3


@pytest.mark.parametrize("quota_count", [2_000, 10_000], ids=["past_etcds_limit", "past_its_grpcs_limit"])
def test_a_queue_that_etcd_cannot_store_is_refused_with_the_cause(start_cluster, quota_count):
    broker = start_cluster("a").brokers["a"]
    quotas = dict.fromkeys(weights_of(quota_count * WEIGHT_BYTES), pb.Quota(messages_per_second=1))
    words = ("queues/q", "too large", "--max-request-bytes")
    with refused("RESOURCE_EXHAUSTED", *words, reason="request_too_large"):
        broker.admin.create_queue("q", weights=weights_of(10_000 * WEIGHT_BYTES), quotas=quotas)
    broker.wait_for_metric("fairlane_cluster_etcd_up", 1)
    broker.admin.create_queue("q")


def test_a_broker_names_the_queue_that_it_cannot_bring_into_a_cluster(start_broker, start_etcd):
    single = start_broker()
    single.admin.create_queue("large", weights=weights_of(2 * SMALL_LIMIT))
    single.stop()
    etcd = start_etcd(1, flags=["--max-request-bytes", SMALL_LIMIT])
    error = refused_start("--etcd", etcd.addresses, "--data-dir", single.data_dir, "--log-level", "error")
    assert "queues/large" in error and "too large" in error and single.queue_dir("large").is_dir()


def test_failover_keeps_to_limits_of_etcd_that_are_lower_than_usual(start_cluster, start_etcd):
    etcd = start_etcd(1, flags=["--max-request-bytes", SMALL_LIMIT, "--max-txn-ops", 8])
    cluster = start_cluster("b", etcd=etcd)
    names = [f"q{number}" for number in range(20)]
    for number, name in enumerate(names):
        cluster.brokers["b"].admin.create_queue(name, weights=weights_of(number % 2 * 15 * KIB), **MEMORY)
    cluster.add("a")
    cluster.brokers["b"].terminate()
    wait_until(lambda: owners(cluster) == dict.fromkeys(names, "a"), lambda: owners(cluster))


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def encoded(*fields):
    """Protobuf's encoding of pairs of a field's number and its value, which is a number or bytes."""
    return b"".join(
        varint(number << 3) + varint(value)
        if isinstance(value, int)
        else varint(number << 3 | 2) + varint(len(value)) + value
        for number, value in fields
    )


def store_version_1(cluster, weights_by_queue):
    """Stores memory queues of a broker that is down, as version 1 of the storage format has them."""
    records = {"/turn": encoded((1, 1), (2, b"cluster"), (3, 5)), "/brokers/x": encoded((1, b"127.0.0.1:1"))}
    for name, weights in weights_by_queue.items():
        entries = [(6, encoded((1, client.encode()), (2, weight))) for client, weight in weights.items()]
        generation = (17, encoded((1, 9), (2, 1)))
        definition = encoded((2, 1), (3, 1), (4, MIB), (5, 30 * 10**9), *entries, generation)
        records[f"/queues/{name}"] = encoded((1, definition), (2, encoded((1, b"x"), (2, 5))))
    in_base64 = {key: base64.b64encode(value).decode() for key, value in records.items()}
    cluster.etcd.restore(cluster.prefix, in_base64)


def test_a_record_of_version_1_at_etcds_limit_fails_over_once_no_older_broker_runs(start_cluster, start_etcd):
    etcd = start_etcd(1, flags=["--max-request-bytes", SMALL_LIMIT])
    cluster = start_cluster("", "--log-format", "json", etcd=etcd)
    full = weights_of(SMALL_LIMIT - 100)
    store_version_1(cluster, {"full": full, "small": {}})
    # The presence of a broker that reads only version 1.
    etcd.control("put", f"{cluster.prefix}/up/z", "")
    heir = cluster.add("h" * 60)

    wait_until(lambda: "queues/full" in cluster.status().etcd_fault, cluster.status)
    wait_until(lambda: "queues/full" in str(heir.events("etcd_unusable")), heir.log)
    heir.wait_for_metric("fairlane_cluster_etcd_up", 0)
    assert owners(cluster) == {"full": "x", "small": heir.name} and records_format(cluster) == 1

    etcd.control("del", f"{cluster.prefix}/up/z")
    wait_until(lambda: owners(cluster)["full"] == heir.name)
    heir.wait_for_metric("fairlane_cluster_etcd_up", 1)
    assert heir.admin.get_queue("full").config.weights == full and records_format(cluster) == 2


def test_a_large_queue_of_version_1_can_be_one_of_the_config_file(start_cluster, tmp_path):
    cluster = start_cluster("")
    weights = weights_of(900 * KIB)
    store_version_1(cluster, {"q": weights})
    lines = ["[queues.q]", 'storage = "memory"', "[queues.q.weights]", *(f'"{name}" = 3' for name in weights)]
    (config := tmp_path / "fairlaned.toml").write_text("\n".join(lines))
    broker = cluster.add("a", "--config", config)
    wait_until(lambda: owners(cluster) == {"q": "a"})
    assert broker.admin.get_queue("q").config.weights == dict.fromkeys(weights, 3)


def test_many_large_records_open_and_are_listed(start_cluster, start_etcd):
    cluster = start_cluster("", etcd=start_etcd(1))
    names = [f"q{number}" for number in range(5)]
    store_version_1(cluster, dict.fromkeys(names, weights_of(MIB)))
    broker = cluster.add("a")
    listed, token = [], ""
    while token or not listed:
        page = broker.admin.list_queues(page_token=token)
        listed, token = listed + [queue.config.name for queue in page.queues], page.next_page_token
    assert listed == names
