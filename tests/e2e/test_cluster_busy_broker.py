"""A broker whose transport threads make no progress stays a member of its cluster."""

import concurrent.futures
import contextlib
import json

import pytest

from harness import wait_until
from harness.preload import preloading
from harness.stubs import pb

pytestmark = pytest.mark.sampled
FLAGS = ("--membership-timeout", "3s", "--log-format", "json", "--transport-threads", 1)
# There are six in a timeout, and each takes two calls.
CALLS_IN_A_TIMEOUT = 12


@pytest.fixture
def start_blockable(tmp_path):
    """Adds a broker to a cluster. Its `blocked()` is a context in which its transport thread stands still."""
    switch = tmp_path / "blocked"
    env = {**preloading("blocked_transport", tmp_path), "BLOCK_TRANSPORT": str(switch)}

    @contextlib.contextmanager
    def blocked(broker):
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            switch.touch()
            try:
                call = pool.submit(broker.admin.get_queue, "q")
                wait_until(switch.read_text, "the transport thread is blocked")
                yield
                assert not call.done()
            finally:
                switch.unlink()

    def start(cluster, name):
        broker = cluster.add(name, env=env)
        broker.blocked = lambda: blocked(broker)
        return broker

    return start


def answered_calls(broker):
    metrics = broker.metrics()
    return metrics.total("fairlane_cluster_etcd_requests_total") - metrics.total(
        "fairlane_cluster_etcd_errors_total"
    )


def wait_out_the_lease(broker):
    enough = answered_calls(broker) + 2 * CALLS_IN_A_TIMEOUT
    wait_until(lambda: answered_calls(broker) >= enough, broker.log)


def leases(etcd):
    return json.loads(etcd.control("lease", "list", "-w", "json"))["leases"]


@pytest.mark.sample
def test_a_blocked_broker_keeps_its_lease_and_its_memory_queue(start_cluster, start_etcd, start_blockable):
    etcd = start_etcd(1)
    cluster = start_cluster("", *FLAGS, etcd=etcd)
    broker = start_blockable(cluster, "a")
    broker.admin.create_queue("q", storage=pb.STORAGE_MEMORY)
    broker.admin.publish("q", [b"kept"])
    (lease,) = leases(etcd)

    with broker.blocked():
        wait_out_the_lease(broker)
        assert leases(etcd) == [lease]

    assert not broker.events("membership_lapsed")
    assert [message.payload for message in broker.take_all("q")] == [b"kept"]


def test_a_blocked_broker_follows_the_cluster(start_cluster, start_blockable):
    cluster = start_cluster("", *FLAGS)
    broker = start_blockable(cluster, "a")
    broker.admin.create_queue("q")
    other = cluster.add("b")

    with broker.blocked():
        other.terminate()
        broker.wait_for_metric("fairlane_cluster_brokers", 1, state="down")


def test_a_blocked_broker_connects_to_an_etcd_that_has_restarted(start_cluster, start_etcd, start_blockable):
    etcd = start_etcd(1)
    cluster = start_cluster("", *FLAGS, etcd=etcd)
    broker = start_blockable(cluster, "a")
    broker.admin.create_queue("q")

    with broker.blocked():
        etcd.members[0].kill()
        broker.wait_for_metric("fairlane_cluster_etcd_up", 0)
        etcd.members[0].start()
        broker.wait_for_metric("fairlane_cluster_etcd_up", 1)
