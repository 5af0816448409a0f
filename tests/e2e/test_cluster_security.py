"""TLS and authentication between brokers and to etcd."""

import pytest

from harness import outcome, refused, wait_until
from harness.broker import refused_start, run_fairlaned
from harness.etcd import Etcd, new_host
from harness.security import Authority, denied, reload, tls_flags, unauthenticated
from harness.stubs import pb
from harness.work_queue import WorkQueue

pytestmark = pytest.mark.sampled
PASSWORD = "correct horse"


def field(number, text):
    return bytes([number << 3 | 2, len(text)]) + text.encode()


@pytest.mark.sample
def test_the_owner_sees_the_authenticated_client_over_mutual_tls(start_cluster, authority, access):
    access.grant("shop", publish=["q"])
    access.grant("worker", consume=["q"])
    access.grant("keeper", administer=["q"])
    flags = [*access.flags, "--tls-client-ca", authority.path]
    cluster = start_cluster(
        "", *flags, token=access.tokens["admin"], tls=authority.tls(authority.issue("admin"))
    )
    for name in "ab":
        host = new_host()
        cluster.add(name, *tls_flags(authority.issue(f"broker-{name}", f"IP:{host}")), host=host)
    owner, front = cluster.brokers.values()
    WorkQueue(owner).create(max_attempts=1, dead_letter_queue="dead")
    cluster.move("q", owner)
    cluster.move("dead", front)

    shop = front.client("somebody else", tls=authority.tls(authority.issue("shop")))
    shop.publish("q", [b"m"])
    worker = front.client(token=access.tokens["worker"])
    consumer = worker.subscribe("q")
    message = consumer.take_one()
    assert message.client == "shop"
    consumer.nack(message)
    WorkQueue(owner, "dead").wait_for(backlog_messages=1)
    with denied("shop", "publish"):
        shop.publish("another", [b"m"])
    with unauthenticated():
        front.client(tls=authority.tls(authority.issue("stranger"))).publish("q", [b"m"])
    assert [queue.config.name for queue in shop.list_queues().queues] == ["q"]
    assert [p.queue for p in shop.call(shop.cluster_stub.GetCluster, pb.GetClusterRequest()).placements] == [
        "q"
    ]

    keeper = front.client(token=access.tokens["keeper"])
    keeper.call(keeper.cluster_stub.MoveQueue, pb.MoveQueueRequest(queue="q", broker="a"))
    for client, method, message in [
        (shop, "MoveQueue", pb.MoveQueueRequest(queue="q")),
        (keeper, "DrainBroker", pb.DrainBrokerRequest(broker="a")),
        (keeper, "ForgetBroker", pb.ForgetBrokerRequest(broker="a")),
    ]:
        with denied("administer"):
            client.call(getattr(client.cluster_stub, method), message)

    access.remove("worker")
    assert reload(owner) == "ok"
    with unauthenticated():
        consumer.wait_for_end()


def test_only_a_member_speaks_for_another_client(start_cluster, access):
    token = access.tokens["admin"]
    broker = start_cluster("a", *access.flags, token=token).brokers["a"]
    epoch = broker.admin.create_queue("q").placements[0].epoch
    claim = field(1, "victim") + field(2, "conn:x") + field(4, "q") + bytes([5 << 3, epoch, 3 << 3, 1])
    # With a member's token the very same call works.
    identity = (broker.data_dir / "cluster" / "identity").read_bytes()
    member = identity[identity.index(b"fl_") :][:67].decode()
    for shown in (None, token, member):
        client = broker.client(token=shown)
        client.metadata += (("fairlane-forwarded-bin", claim),)
        if shown == member:
            client.publish("q", [b"m"])
            continue
        with refused("PERMISSION_DENIED", reason="not_a_member"):
            client.publish("q", [b"m"])
    assert [message.client for message in broker.take_all("q")] == ["victim"]
    for method in ("Inspect", "Fetch"):
        with refused("PERMISSION_DENIED", reason="not_a_member"):
            broker.admin.call(broker.admin.channel.unary_unary(f"/fairlane.cluster.v1.Peer/{method}"), b"")
    assert member not in broker.log()


def test_a_broker_whose_certificate_is_not_trusted_is_sent_nothing(start_cluster, authority, tmp_path):
    cluster = start_cluster("", "--peer-tls-ca", authority.path)
    for name, signer in [("a", Authority(tmp_path, "another authority")), ("b", authority)]:
        host = new_host()
        cluster.add(name, *tls_flags(signer.issue(name, f"IP:{host}")), host=host, tls=signer.tls())
    a, b = cluster.brokers.values()
    a.admin.create_queue("on-a")
    a.admin.publish("on-b", [b"m"])
    with refused("UNAVAILABLE", 'broker "a"', "certificate verify failed"):
        b.admin.publish("on-a", [b"m"])


def test_etcd_is_reached_over_tls_as_a_user_with_rights_to_its_prefix(start_cluster, authority, tmp_path):
    etcd = Etcd(tmp_path, tls=authority, flags=["--bcrypt-cost", 4])
    try:
        etcd.add_user("fairlane", PASSWORD, "/test-")
        own, password = authority.issue("a broker"), tmp_path / "password"
        password.write_bytes(f"{PASSWORD}\r\n".encode("utf-16"))
        flags = [
            "--etcd-tls-ca",
            authority.path,
            "--etcd-tls-certificate",
            own.path,
            "--etcd-tls-key",
            own.key,
        ]
        flags += ["--etcd-user", "fairlane", "--etcd-password-file", password]
        cluster = start_cluster("a", *flags, etcd=etcd)
        broker = cluster.brokers["a"]
        broker.admin.publish("q", [b"m"])
        # This ends the broker's login.
        etcd.control("user", "passwd", "fairlane", "--interactive=false", input="another")
        password.write_text("\nanother\n  \n")
        assert reload(broker) == "ok"
        wait_until(lambda: outcome(lambda: broker.admin.publish("r", [b"m"])) == "OK")

        joining = [*cluster.flags, "--data-dir", tmp_path / "data", "--log-level", "error"]
        assert "permission denied" in refused_start(*joining, "--etcd-prefix", "/other")
        password.write_text(PASSWORD)
        error = refused_start(*joining)
        assert "authentication failed" in error and PASSWORD not in error + broker.log()
        broker.stop()
    finally:
        etcd.stop()


def test_etcd_beyond_loopback_needs_tls_or_insecure():
    flags = ["--check-config", "--etcd", "127.0.0.1:2379,192.0.2.1:2379"]
    assert "192.0.2.1:2379 is reached over the network without TLS" in run_fairlaned(*flags).stderr
    assert run_fairlaned(*flags, "--insecure").returncode == 0
