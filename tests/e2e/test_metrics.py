"""/metrics: its names, its figures, its bounds, and what Prometheus makes of it."""

import json
import re
import subprocess
import tempfile
import time
import urllib.error
import urllib.parse

import pytest

from harness import PATIENCE, refused, wait_until
from harness.client import numbered, request
from harness.metrics import http_get
from harness.stubs import pb
from harness.work_queue import HALT, WorkQueue

AWKWARD_NAME = 'a "quoted", {braced} back\\slash'
BY_PUBLISHER = {"queue", "client"}
BY_GROUP = {"queue", "group", "client"}
LABELS = {
    "fairlane_published_messages_total": BY_PUBLISHER,
    "fairlane_published_bytes_total": BY_PUBLISHER,
    "fairlane_delivered_messages_total": BY_GROUP,
    "fairlane_acked_messages_total": BY_GROUP,
    "fairlane_redelivered_messages_total": BY_GROUP,
    "fairlane_backlog_messages": BY_GROUP,
    "fairlane_in_flight_messages": BY_GROUP,
    "fairlane_wait_seconds_bucket": BY_GROUP | {"le"},
    "fairlane_wait_seconds_count": BY_GROUP,
    "fairlane_wait_seconds_sum": BY_GROUP,
    "fairlane_worker_seconds_total": BY_GROUP,
    "fairlane_client_share_ratio": BY_GROUP,
    "fairlane_client_entitled_ratio": BY_GROUP,
    "fairlane_fairness_index": {"queue", "group"},
    "fairlane_shard_info": {"shard", "numa_node", "cpus", "pinned"},
    "fairlane_connections": set(),
    "fairlane_streams": {"rpc"},
    "fairlane_refusals_total": {"reason"},
    "fairlane_consumer_delivered_messages_total": {"queue", "group", "consumer"},
    "fairlane_consumers": {"queue", "group"},
    "fairlane_sources": {"queue"},
    "fairlane_paused_publishers": {"queue"},
    "fairlane_queue_memory_bytes": {"queue"},
    "fairlane_duplicate_messages_total": BY_PUBLISHER,
    "fairlane_disk_bytes": {"queue"},
    "fairlane_queue_damaged": {"queue"},
    "fairlane_disk_free_bytes": set(),
    "fairlane_disk_errors_total": set(),
    "fairlane_sync_seconds_bucket": {"le"},
    "fairlane_sync_seconds_count": set(),
    "fairlane_sync_seconds_sum": set(),
    "process_resident_memory_bytes": set(),
    "process_cpu_seconds_total": set(),
    "process_start_time_seconds": set(),
}


def work(broker):
    """Of alice's ten messages four are acked, the first after a nack. One is held and five wait."""
    broker.client("alice").publish("q", [bytes(100)] * 10)
    consumer = broker.client("worker").subscribe("q", max_in_flight=1)
    consumer.nack(consumer.take_one(), retry_after=0)
    consumer.drain(4)
    consumer.take_one()
    broker.client(AWKWARD_NAME).publish("other", [b"m"])
    with refused("INVALID_ARGUMENT"):
        broker.client().publish("bad name", [b"m"])


def promtool(text):
    result = subprocess.run(
        ["promtool", "check", "metrics"], input=text, capture_output=True, text=True, timeout=PATIENCE
    )
    return result.returncode, result.stdout + result.stderr


def test_every_metric_is_there_with_its_labels(broker):
    work(broker)
    metrics = broker.metrics()
    assert {name: {label for s in metrics.select(name) for label in s.labels} for name in LABELS} == LABELS
    assert all(metrics.select(name) for name in LABELS)
    assert metrics.types["fairlane_wait_seconds"] == metrics.types["fairlane_sync_seconds"] == "histogram"
    assert metrics.total("process_resident_memory_bytes") > 1e6


def test_the_figures_count_exactly_what_happened(broker, any_queue):
    work(broker)
    metrics = broker.metrics()
    expected = {
        "published_messages_total": 10,
        "published_bytes_total": 1000,
        "delivered_messages_total": 6,
        "redelivered_messages_total": 1,
        "acked_messages_total": 4,
        "backlog_messages": 6,
        "in_flight_messages": 1,
        "wait_seconds_count": 5,
    }
    assert {
        name: metrics.total(f"fairlane_{name}", queue="q", client="alice") for name in expected
    } == expected
    assert (
        metrics.by("consumer", "fairlane_consumer_delivered_messages_total", group="default")["worker"] == 6
    )
    assert metrics.total("fairlane_consumers", queue="q") == 1
    assert metrics.total("fairlane_refusals_total") == 1
    assert metrics.total("fairlane_published_messages_total", client=AWKWARD_NAME) == 1


def test_what_leaves_without_an_ack_is_counted_by_its_cause(broker):
    queue = WorkQueue(broker).create(max_attempts=1, dead_letter_queue="dead")
    queue.publish(numbered(1), "dead")
    queue.fail()
    queue.wait_for(backlog_messages=0)
    queue.publish(numbered(2), "purged")
    queue.purge()
    queue.publish(numbered(3), "expired")
    queue.update(message_ttl=0.001)
    queue.wait_for(backlog_messages=0)
    queue.update(message_ttl=0, on_max_attempts=HALT, default_quota={"messages_per_second": 1})
    queue.publish(numbered(100), "halted")
    queue.fail()
    with refused("RESOURCE_EXHAUSTED"):
        queue.publish([b"throttled"])

    metrics = broker.metrics()
    of_alice = {"queue": "q", "group": "default", "client": "alice"}
    expected = {
        "fairlane_dead_lettered_messages_total": (of_alice, 1),
        "fairlane_purged_messages_total": (of_alice, 2),
        "fairlane_expired_messages_total": (of_alice, 3),
        "fairlane_acked_messages_total": (of_alice, 0),
        "fairlane_throttled_total": ({"queue": "q", "client": "alice"}, 1),
        "fairlane_halted_sources": ({"queue": "q", "group": "default"}, 1),
    }
    for name, series in expected.items():
        assert [(sample.labels, sample.value) for sample in metrics.select(name, queue="q")] == [series]
    assert promtool(metrics.text) == (0, "")


def test_worker_seconds_are_the_time_in_flight_of_each_message(broker):
    queue = WorkQueue(broker).create()
    queue.publish(numbered(10))
    started = time.monotonic()
    pulled = queue.pull(10)
    received = time.monotonic()
    wait_until(lambda: time.monotonic() > received + 0.05)
    pulled.ack()
    most = 10 * (time.monotonic() - started)
    assert 10 * 0.04 <= queue.metric("worker_seconds_total", group="default", client="alice") <= most


def test_each_durable_publish_times_a_sync_and_a_memory_queue_needs_none(broker):
    def syncs_for_ten_publishes(name):
        before = broker.metrics().total("fairlane_sync_seconds_count")
        for _ in range(10):
            broker.admin.publish(name, [b"m"])
        return broker.metrics().total("fairlane_sync_seconds_count") - before

    broker.admin.create_queue("durable")
    broker.admin.create_queue("memory", storage=pb.STORAGE_MEMORY)
    assert (syncs_for_ten_publishes("memory"), syncs_for_ten_publishes("durable")) == (0, 10)
    metrics = broker.metrics()
    assert 0 < metrics.total("fairlane_sync_seconds_sum") < PATIENCE
    assert metrics.total("fairlane_disk_bytes", queue="memory") == 0
    assert metrics.total("fairlane_disk_errors_total") == metrics.total("fairlane_queue_damaged") == 0


def test_the_wait_runs_from_storing_to_the_first_hand_out(broker):
    client = broker.client("alice")
    client.publish("q", [b"m"])
    client.publish("clock", [b"tick"])
    clock = client.subscribe("clock")
    clock.nack(clock.take_one(), retry_after=0.2)
    clock.take_one()
    client.subscribe("q").take_one()

    metrics = broker.metrics()
    waited = metrics.total("fairlane_wait_seconds_sum", queue="q")
    assert 0.19 <= waited < PATIENCE
    for bound, count in metrics.by("le", "fairlane_wait_seconds_bucket", queue="q").items():
        assert count == (waited <= float(bound))


def test_shares_and_the_fairness_index_tell_a_fair_queue_from_an_unfair_one(broker, any_queue, ordering):
    fair = ordering != pb.ORDERING_FIFO
    assert broker.metrics().total("fairlane_fairness_index") == 1, "nobody was waiting"
    for name in ("first", "second"):
        broker.client(name).publish("q", [b"m"] * 10_000)
    broker.client().subscribe("q").drain(5000)

    metrics = broker.metrics()
    shares = {"first": 0.5, "second": 0.5} if fair else {"first": 1, "second": 0}
    assert metrics.by("client", "fairlane_client_share_ratio") == pytest.approx(shares, abs=0.02)
    due = metrics.by("client", "fairlane_client_entitled_ratio")
    assert due == pytest.approx({"first": 0.5, "second": 0.5}, abs=0.02)
    assert metrics.total("fairlane_fairness_index") == pytest.approx(1 if fair else 0.5, abs=0.01)


def test_what_a_client_is_due_follows_its_weight(broker):
    broker.admin.create_queue("q", weights={"heavy": 3})
    for name in ("light", "heavy"):
        broker.client(name).publish("q", [b"m"] * 10_000)
    broker.client().subscribe("q").drain(8000)

    metrics = broker.metrics()
    for name in ("fairlane_client_share_ratio", "fairlane_client_entitled_ratio"):
        assert metrics.by("client", name) == pytest.approx({"light": 0.25, "heavy": 0.75}, abs=0.02)
    assert metrics.total("fairlane_fairness_index") > 0.99


def test_connections_and_streams_are_counted_while_they_are_open(broker):
    clients = [broker.client() for _ in range(3)]
    for client in clients:
        client.subscribe("q")
    clients[0].subscribe("q")
    stream = clients[0].publisher()
    stream.send(request("q", [b"m"]))
    stream.wait_for_confirmation(1)

    metrics = broker.metrics()
    assert metrics.total("fairlane_connections") == 3
    assert metrics.by("rpc", "fairlane_streams").items() >= {"Consume": 4, "PublishStream": 1}.items()
    for client in clients:
        client.close()
    broker.wait_for_metric("fairlane_streams", 0)
    broker.wait_for_metric("fairlane_connections", 0)


def test_refusals_are_counted_by_reason(start_broker):
    broker = start_broker("--max-message-bytes", 1000, "--max-queues", 1)
    client = broker.client()
    client.create_queue("q")
    for _ in range(3):
        with refused("INVALID_ARGUMENT"):
            client.publish("q", [bytes(1001)])
    with refused("RESOURCE_EXHAUSTED"):
        client.publish("another", [b"m"])
    assert sorted(filter(None, broker.metrics().by("reason", "fairlane_refusals_total").values())) == [1, 3]


@pytest.mark.parametrize("flag", ["--max-client-labels-per-queue", "--max-client-labels"])
def test_clients_beyond_the_cap_are_summed_under_one_label(start_broker, flag):
    broker = start_broker(flag, 3)
    for number in range(10):
        broker.client(f"c{number}").publish("q", [b"m"])
    metrics = broker.metrics()
    for name in ("fairlane_published_messages_total", "fairlane_backlog_messages"):
        assert metrics.by("client", name) == {"c0": 1, "c1": 1, "c2": 1, "(other)": 7}

    for number in range(10):
        broker.client(f"w{number}").subscribe("q", max_in_flight=1).take_one()
    metrics = broker.metrics()
    delivered = metrics.by("consumer", "fairlane_consumer_delivered_messages_total")
    assert len(delivered) <= 4 and sum(delivered.values()) == 10
    assert metrics.total("fairlane_wait_seconds_count", client="(other)") == 7
    assert promtool(metrics.text) == (0, "")


def test_an_idle_client_is_forgotten_with_its_series_and_its_label_is_free_again(start_broker):
    broker = start_broker("--client-idle-timeout", "50ms", "--max-client-labels", 3)
    broker.client("waiting").publish("kept", [b"m"])
    broker.client("idle").publish("q", [b"m"])
    consumer = broker.client("worker").subscribe("q")
    consumer.drain(1)
    consumer.finish()
    wait_until(lambda: not re.search('"idle"|"worker"', broker.metrics_text()), "both are forgotten")

    for name in ("new", "newer"):
        broker.client(name).publish("q", [b"m"])
    backlog = broker.metrics().by("client", "fairlane_backlog_messages")
    assert backlog == {"waiting": 1, "new": 1, "newer": 1}


def test_a_deleted_queue_leaves_no_series_and_frees_its_labels(start_broker):
    broker = start_broker("--max-client-labels", 1)
    broker.client("alice").publish("gone", [b"m"])
    broker.admin.delete_queue("gone")
    broker.client("bob").publish("q", [b"m"])
    metrics = broker.metrics()
    assert "gone" not in metrics.text
    assert metrics.by("client", "fairlane_published_messages_total") == {"bob": 1}


@pytest.mark.sampled
def test_ten_thousand_queues_are_all_in_one_scrape(start_broker):
    # On a disk, making and removing so many folders can take a minute.
    with tempfile.TemporaryDirectory(dir="/dev/shm") as data_dir:
        broker = start_broker("--storage", "memory", data_dir=data_dir)
        broker.client("alice").publish_all(request(f"q{number}", [b"m"]) for number in range(10_000))
        assert broker.metrics_text().count("\nfairlane_published_messages_total{") == 10_000
        broker.stop()


def test_another_path_answers_404(broker):
    with pytest.raises(urllib.error.HTTPError, match="404"):
        http_get(f"http://{broker.http_address}/metricz")


def test_promtool_finds_no_fault(broker):
    assert promtool(broker.metrics_text()) == (0, "")
    work(broker)
    assert promtool(broker.metrics_text()) == (0, "")
    assert promtool("# TYPE messages counter\nmessages 1\n")[0] != 0


@pytest.mark.sampled
def test_prometheus_scrapes_the_broker_and_answers_promql(broker, tmp_path):
    work(broker)
    job = {"job_name": "fairlane", "static_configs": [{"targets": [broker.http_address]}]}
    config = {"global": {"scrape_interval": "1s"}, "scrape_configs": [job]}
    (tmp_path / "prometheus.yml").write_text(json.dumps(config))
    command = ["prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=data"]
    command += ["--web.listen-address=127.0.0.1:0"]
    log = tmp_path / "log"

    def query(promql):
        answer = http_get(f"http://{address}/api/v1/query?" + urllib.parse.urlencode({"query": promql}))
        return {
            row["metric"]["client"]: float(row["value"][1]) for row in json.loads(answer)["data"]["result"]
        }

    with log.open("w") as stderr, subprocess.Popen(command, cwd=tmp_path, stderr=stderr) as prometheus:
        try:
            wait_until(lambda: "Server is ready" in log.read_text(), log.read_text)
            address = wait_until(lambda: re.search(r'"Listening on" address=(\S+)', log.read_text()))[1]
            published = wait_until(lambda: query("sum by (client) (fairlane_published_messages_total)"))
            assert published == {"alice": 10, AWKWARD_NAME: 1}
            assert query("histogram_quantile(0.5, fairlane_wait_seconds_bucket{queue='q'})")["alice"] > 0
        finally:
            prometheus.kill()
