"""An etcd that answers, and yet refuses: alarms, lost rights, learners and elections."""

import base64
import concurrent.futures
import contextlib
import json
import shutil

import grpc
import pytest

from harness import outcome, refused, wait_until
from harness.broker import refused_start
from harness.cluster import Cluster
from harness.etcd import new_host
from harness.stubs import pb

pytestmark = pytest.mark.sampled
QUICK = ("--membership-timeout", "3s")
JSON_LOG = ("--log-format", "json")


@contextlib.contextmanager
def reported(cluster, *words):
    """Each broker reports a fault with these words during the block, and its end after it."""

    def last_logged(broker):
        return str([each for each in broker.events() if each["event"].startswith("etcd_")][-1:])

    def shown(broker):
        texts = [last_logged(broker), cluster.status(broker).etcd_fault, cluster.output("cluster", "status")]
        return all(word in text for word in words for text in texts)

    for broker in cluster.brokers.values():
        wait_until(lambda: shown(broker), broker.log)
        broker.wait_for_metric("fairlane_cluster_etcd_up", 0)
    yield
    for broker in cluster.brokers.values():
        wait_until(lambda: "etcd can be used again" in last_logged(broker), broker.log)
        wait_until(lambda: not cluster.status(broker).etcd_fault)
        broker.wait_for_metric("fairlane_cluster_etcd_up", 1)


def raise_nospace_alarm(etcd):
    # The write that would pass the quota raises the alarm, and stores nothing.
    with pytest.raises(AssertionError, match="database space exceeded"):
        etcd.control("put", "/ballast", input="x" * (1 << 20))


@pytest.mark.sample
def test_a_full_etcd_is_reported_by_idle_brokers_until_its_alarm_is_disarmed(start_cluster, start_etcd):
    etcd = start_etcd(1, flags=["--quota-backend-bytes", 1 << 20])
    cluster = start_cluster("ab", *QUICK, *JSON_LOG, etcd=etcd)
    a, b = cluster.brokers.values()
    cluster.create_on(b, "q", storage=pb.STORAGE_MEMORY)
    raise_nospace_alarm(etcd)

    with reported(cluster, "database space exceeded", "etcdctl alarm disarm"):
        with refused("UNAVAILABLE", "database space exceeded", reason="etcd_unavailable"):
            a.admin.create_queue("new")
        wait_until(lambda: outcome(lambda: a.admin.publish("q", [b"m"])) == "OK", "memory queues are served")
        etcd.control("alarm", "disarm")
    a.admin.create_queue("new")


def test_a_broker_that_restarts_under_the_alarm_serves_its_durable_queues(start_cluster, start_etcd):
    etcd = start_etcd(1, flags=["--quota-backend-bytes", 1 << 20])
    cluster = start_cluster("a", *JSON_LOG, etcd=etcd)
    broker = cluster.brokers["a"]
    broker.admin.publish("q", [b"m"])
    broker.terminate()
    raise_nospace_alarm(etcd)
    broker.start()
    with reported(cluster, "database space exceeded"):
        assert len(broker.take_all("q")) == 1
        etcd.control("alarm", "disarm")
    broker.admin.create_queue("new")


def test_the_loss_of_each_right_is_reported_until_it_is_granted_again(start_cluster, start_etcd, tmp_path):
    etcd = start_etcd(1, flags=["--bcrypt-cost", 4])
    etcd.add_user("fairlane", "secret", "/test-")
    (password := tmp_path / "password").write_text("secret")
    login = ("--etcd-user", "fairlane", "--etcd-password-file", password)
    cluster = start_cluster("a", *QUICK, *JSON_LOG, *login, etcd=etcd)

    def grant(permission):
        etcd.control("role", "grant-permission", "brokers", "--prefix", permission, "/test-")

    etcd.control("user", "revoke-role", "fairlane", "brokers")
    with reported(cluster, "permission denied"):
        etcd.control("user", "grant-role", "fairlane", "brokers")
    for permission in ("read", "write"):
        grant(permission)
        with reported(cluster, "permission denied"):
            grant("readwrite")
    etcd.control("user", "passwd", "fairlane", "--interactive=false", input="changed")
    with reported(cluster, "authentication failed"):
        etcd.control("user", "passwd", "fairlane", "--interactive=false", input="secret")
    cluster.brokers["a"].admin.create_queue("new")


def test_the_test_of_writing_changes_nothing_in_etcd(start_cluster, start_etcd):
    etcd = start_etcd(1)
    broker = start_cluster("a", *QUICK, etcd=etcd).brokers["a"]
    before = etcd.status(etcd.members[0])
    wait_until(lambda: etcd.status(etcd.members[0])["raftIndex"] >= before["raftIndex"] + 2)
    assert etcd.status(etcd.members[0])["header"]["revision"] == before["header"]["revision"]
    broker.wait_for_metric("fairlane_cluster_etcd_up", 1)


@contextlib.contextmanager
def refusing_member(code, message):
    """The address of a server that answers every call with this status."""

    class Refuser(grpc.GenericRpcHandler):
        def service(self, _):
            return grpc.stream_stream_rpc_method_handler(lambda _, context: context.abort(code, message))

    server = grpc.server(concurrent.futures.ThreadPoolExecutor(2), [Refuser()])
    host = new_host()
    address = f"{host}:{server.add_insecure_port(f'{host}:0')}"
    server.start()
    try:
        yield address
    finally:
        server.stop(None)


def check_that_brokers_pass_over(useless, etcd, start_broker):
    cluster = Cluster(etcd, start_broker)
    # A broker begins with a random entry of the list.
    cluster.flags[1] = ",".join([*[useless] * 15, etcd.addresses])
    a, b = cluster.add("a"), cluster.add("b")
    cluster.create_on(a, "q")
    b.admin.publish("q", [b"m"])
    for broker in (a, b):
        broker.wait_for_metric("fairlane_cluster_etcd_up", 1)


def test_brokers_pass_over_a_learner(start_etcd, start_broker, tmp_path):
    etcd = start_etcd(1)
    check_that_brokers_pass_over(etcd.add_learner(tmp_path).address, etcd, start_broker)


@pytest.mark.parametrize(
    "code, message",
    [
        # A learner, from etcd 3.6 on.
        ("FAILED_PRECONDITION", "etcdserver: rpc not supported for learner"),
        ("DATA_LOSS", "etcdserver: corrupt cluster"),
        ("UNIMPLEMENTED", "unknown service etcdserverpb.KV"),
    ],
)
def test_brokers_pass_over_a_member_that_alone_refuses(etcd, start_broker, code, message):
    with refusing_member(grpc.StatusCode[code], message) as useless:
        check_that_brokers_pass_over(useless, etcd, start_broker)


def test_a_broker_that_finds_only_a_learner_says_so(tmp_path):
    flags = ["--membership-timeout", "2s", "--data-dir", tmp_path / "data", "--log-level", "error"]
    with refusing_member(grpc.StatusCode.FAILED_PRECONDITION, "rpc not supported for learner") as learner:
        error = refused_start("--etcd", learner, *flags)
    assert "cannot join" in error and learner in error and "learner" in error


def on_another_machine(broker):
    """A copy of its data directory, which it cannot tell from a volume that was attached elsewhere."""
    return shutil.copytree(broker.data_dir, broker.data_dir.with_name("reattached"))


def test_a_replacement_outwaits_a_lease_that_elections_keep_extending(start_cluster, start_etcd):
    etcd = start_etcd(3)
    cluster = start_cluster("a", "--membership-timeout", "2s", *JSON_LOG, etcd=etcd)
    broker = cluster.brokers["a"]
    broker.admin.publish("q", [b"kept"])
    presence = base64.b64decode(etcd.records(cluster.prefix)["/up/a"]).decode()
    broker.kill()
    # A longer lease in place of the dead broker's, which on a slow machine could end between two elections.
    lease = etcd.control("lease", "grant", 60).split()[1]
    etcd.control("put", f"{cluster.prefix}/up/a", "--lease", lease, input=presence)
    broker.data_dir = on_another_machine(broker)
    broker.launch()
    wait_until(lambda: broker.events("awaiting_lease"), broker.log)
    for _ in range(3):
        wait_until(lambda: json.loads(etcd.control("lease", "timetolive", lease, "-w", "json"))["ttl"] < 58)
        etcd.hold_election()
    assert broker.process.poll() is None, broker.log()
    etcd.control("lease", "revoke", lease)
    broker.wait_until_ready()
    assert [message.payload for message in broker.take_all("q")] == [b"kept"]


def test_a_second_broker_of_one_name_exits_while_the_first_renews_its_lease(start_cluster):
    cluster = start_cluster("a", *QUICK)
    first = cluster.brokers["a"]
    error = refused_start(*cluster.flags, "--data-dir", on_another_machine(first), "--log-level", "error")
    assert 'another broker "a"' in error and "is running" in error
    first.admin.publish("q", [b"m"])
