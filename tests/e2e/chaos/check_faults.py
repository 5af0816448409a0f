"""Three brokers and three members of etcd, each on a host of its own, under load and under faults."""

import contextlib
import os
import random
import subprocess
import threading
import time

import pytest

from chaos.network import Network
from harness import KIB, SEED, environment, outcome, program, refused, wait_until
from harness.client import request
from harness.cluster import Cluster, pause, resume
from harness.cluster_load import ClusterLoad
from harness.etcd import Etcd
from harness.fencing import Fenced
from harness.load import payload_of
from harness.stubs import pb

ROUNDS = int(os.environ.get("E2E_FAULT_ROUNDS", 3))
TIMEOUT = 4
DURABLE = ["orders", "events"]
MEMORY = {"storage": pb.STORAGE_MEMORY}


@pytest.fixture(scope="module")
def network():
    return Network()


class World:
    def __init__(self, network, folder, start_broker, seed):
        self.network, self.chance = network, random.Random(seed)
        hosts = [network.add_host() for _ in range(3)]
        self.etcd = Etcd(folder, hosts=[h.address for h in hosts], prefixes=[h.prefix for h in hosts])
        flags = ["--insecure", "--membership-timeout", f"{TIMEOUT}s", "--segment-bytes", "256KiB"]
        self.cluster = Cluster(
            self.etcd, start_broker, [*flags, "--shutdown-grace", "500ms", "--ack-timeout", "5s"]
        )
        for name in "abc":
            host = network.add_host()
            self.cluster.add(name, host=host.address, prefix=host.prefix).host = host.address
        self.brokers = list(self.cluster.brokers.values())
        admin = self.brokers[0].admin
        admin.create_queue("orders")
        admin.create_queue("events", partitions=3)
        admin.create_queue("cache", **MEMORY)

    def others(self, *hosts):
        return [each.host for each in [*self.brokers, *self.etcd.members] if each.host not in hosts]

    def recover(self, load):
        self.network.heal()
        self.etcd.wait_until_healthy()
        for broker in self.brokers:
            wait_until(
                lambda: not (s := self.cluster.status(broker)).etcd_fault and all(b.up for b in s.brokers)
            )
        load.wait_for_progress()

    def wait_a_moment(self, most):
        """The faults are to strike at no particular time."""
        time.sleep(self.chance.uniform(0, most))

    def fence(self):
        wait_until(lambda: outcome(lambda: self.brokers[0].take_all("cache")) == "OK")
        return Fenced(self.cluster, "cache")


@pytest.fixture
def world(network, tmp_path, start_broker, request):
    made = World(network, tmp_path, start_broker, f"{SEED} {request.node.name}")
    yield made
    network.heal()
    made.etcd.stop()


@contextlib.contextmanager
def under_load(world, title, queues=DURABLE):
    """Beside the stock stubs, our own client publishes to each durable queue."""
    with ClusterLoad(world.cluster, queues, world.chance.random()) as load:
        with contextlib.ExitStack() as stack:
            for name in DURABLE:
                stack.enter_context(command_line_publishing(world.cluster, load, name))
            load.wait_for_progress()
            yield load
    print(f"\n{title}: {load.summary()}")


@contextlib.contextmanager
def command_line_publishing(cluster, load, name):
    history, source, going = load.histories[name], f"command-line-{name}", True
    # It has another address towards each broker, so without a name it would be three clients.
    command = [program("fairlane"), "--server", cluster.addresses, "--client", "carol"]
    command += ["--give-up-after", "2m", "publish", name, "--source", source]
    with subprocess.Popen(command, stdin=subprocess.PIPE, env=environment()) as process:

        def feed():
            while going:
                process.stdin.write(b"".join(payload_of(source, n) + b"\n" for n in history.sent(source, 2)))
                process.stdin.flush()
                time.sleep(0.02)

        feeder = threading.Thread(target=feed)
        feeder.start()
        try:
            yield
        except BaseException:
            process.kill()
            raise
        finally:
            going = False
            feeder.join()
    assert process.returncode == 0
    history.confirmed(source, history.sent(source, 0).stop)


def test_kills(world):
    with under_load(world, "kills") as load:
        for turn in range(3 * ROUNDS):
            victims = world.chance.sample(world.brokers, world.chance.choice([1, 1, 2, 3]))
            member = world.chance.choice(world.etcd.members)
            for victim in [*victims, member]:
                victim.kill()
            world.wait_a_moment(2 * TIMEOUT if turn % 3 == 0 else 0.5)
            for victim in [member, *victims]:
                victim.start()
            world.recover(load)


def test_pauses(world):
    with under_load(world, "pauses") as load:
        for _ in range(ROUNDS):
            fenced = world.fence()
            pause(fenced.owner)
            fenced.wait_for_heir(world.cluster.other_than(fenced.owner))
            fenced.tempt()
            resume(fenced.owner)
            fenced.check()
            world.recover(load)

            leader = wait_until(world.etcd.leader)
            leader.pause()
            world.wait_a_moment(2 * TIMEOUT)
            load.wait_for_progress()
            leader.resume()
            world.recover(load)


def test_partitions(world):
    members = [member.host for member in world.etcd.members]
    with under_load(world, "partitions") as load:
        for turn in range(3 * ROUNDS):
            fenced = world.fence()
            victim, leader = fenced.owner.host, wait_until(world.etcd.leader).host
            if turn % 3 == 0:
                world.network.cut([victim], members)
            elif turn % 3 == 1:
                world.network.cut([victim], world.others(victim))
            else:
                world.network.cut([victim, leader], world.others(victim, leader))
            fenced.wait_for_heir(world.cluster.other_than(fenced.owner))
            fenced.tempt()
            fenced.check()
            if turn % 3 == 0:
                # Its durable queues need no etcd.
                load.wait_for_progress()
            world.recover(load)


def test_loss_of_quorum(world):
    with under_load(world, "loss of etcd's quorum") as load:
        for turn in range(ROUNDS):
            lost = world.chance.sample(world.etcd.members, 2)
            for member in lost:
                member.kill()
            with refused("UNAVAILABLE", reason="etcd_unavailable"):
                world.brokers[0].admin.create_queue(f"new-{turn}")
            wait_until(
                lambda: outcome(lambda: world.brokers[1].admin.publish("cache", [b"m"])) == "UNAVAILABLE"
            )
            load.wait_for_progress(messages=1000)
            world.chance.choice(world.brokers).restart(crash=True)
            load.wait_for_progress(messages=1000)
            for member in lost:
                member.start()
            world.recover(load)
            world.etcd.compact()
            world.brokers[2].admin.create_queue(f"new-{turn}")


def test_moves(world):
    world.brokers[0].admin.create_queue("volatile", partitions=2, **MEMORY)
    with under_load(world, "moves", [*DURABLE, "volatile"]) as load:
        for _ in range(10 * ROUNDS):
            name, target = world.chance.choice(list(load.histories)), world.chance.choice(world.brokers)
            partition = world.chance.randrange(len(world.cluster.placements(name)))
            world.cluster.output("cluster", "move", name, "--partition", partition, "--to", target.name)
            load.wait_for_progress(name, messages=20)
        for broker in world.brokers:
            world.cluster.output("cluster", "drain", broker.name)
            world.cluster.output("cluster", "drain", broker.name, "--cancel")
    assert load.owners.changes() >= 3 * ROUNDS


def test_crashes_during_moves(world):
    # A group without consumers keeps a backlog, so there is much to copy.
    admin = world.brokers[0].admin
    admin.call(
        admin.admin_stub.UpdateQueue, pb.UpdateQueueRequest(config={"name": "orders"}, add_groups=["archive"])
    )
    admin.publish_all(request("orders", [bytes(64 * KIB)], "ballast") for _ in range(100))
    consumer = admin.subscribe("orders")
    consumer.drain(100)
    consumer.finish()
    purged = 0
    with under_load(world, "crashes during moves") as load:
        for _ in range(12 * ROUNDS):
            source = world.cluster.owner("orders")
            target = world.chance.choice([broker for broker in world.brokers if broker is not source])
            began = time.monotonic()
            world.cluster.move("orders", target)
            took = time.monotonic() - began
            world.cluster.call("MoveQueue", queue="orders", broker=source.name)
            world.wait_a_moment(took)
            victims = world.chance.choice([[source], [target], [source, target]])
            for victim in victims:
                victim.kill()
            for victim in victims:
                victim.start()
            world.cluster.wait_until_settled()
            assert world.cluster.owner("orders") is source
            load.wait_for_progress("orders", messages=20)
            # Or each move would take longer than the last.
            for client in ("alice", "bob", "carol"):
                scope = pb.Scope(queue="orders", group="archive", client=client)
                answer = source.admin.call(source.admin.admin_stub.Purge, pb.PurgeRequest(scope=scope))
                purged += answer.purged_messages
    archive = world.brokers[0].admin.get_queue("orders").groups[-1]
    assert archive.name == "archive"
    assert archive.backlog_messages + purged == 100 + load.histories["orders"].counts()[1]
    for broker in world.brokers:
        wait_until(lambda: not list((broker.data_dir / "queues").glob(".*")), "no copy is left")
        assert not (broker.data_dir / "aside").exists()


def test_rolling_restart(world):
    with under_load(world, "rolling restarts") as load:
        for _ in range(ROUNDS):
            for broker, member in zip(world.brokers, world.etcd.members):
                broker.restart()
                world.recover(load)
                member.kill()
                member.start()
                world.recover(load)
