"""The broker sizes itself to what it may use, and tells the truth about what is pinned."""

import os
import subprocess

import pytest

from harness import PATIENCE, environment, refused
from harness.broker import refused_start
from test_cli import cli_for  # noqa: F401

# Assuming CPUs 0..n would fail on the last one alone.
LAST_CPU = max(os.sched_getaffinity(0))
TWO_NODES = {"HWLOC_SYNTHETIC": "package:2 numa:1 core:4 pu:1"}


def cpus_in(text):
    spans = [[int(end) for end in span.split("-")] for span in text.split(",")]
    return {cpu for span in spans for cpu in range(span[0], span[-1] + 1)}


def shards(broker):
    """The labels of each shard, once the broker has shown that it works."""
    for name in "abcd":
        broker.client().publish(name, [b"m"])
        broker.client().subscribe(name).drain(1)
    return [sample.labels for sample in broker.metrics().select("fairlane_shard_info")]


def affinities(broker):
    found = []
    for thread in os.listdir(f"/proc/{broker.process.pid}/task"):
        try:
            found.append(os.sched_getaffinity(int(thread)))
        except ProcessLookupError:
            continue  # gRPC's own threads come and go.
    return found


def test_a_shard_reported_as_pinned_has_a_thread_on_exactly_its_cpus(start_broker):
    broker = start_broker("--shards", 2)
    found = shards(broker)
    assert sorted(shard["shard"] for shard in found) == ["0", "1"]
    for shard in found:
        assert shard["pinned"] == "true"
        assert cpus_in(shard["cpus"]) in affinities(broker)


def test_under_taskset_it_sizes_itself_to_one_cpu_and_no_thread_leaves_it(start_broker):
    broker = start_broker(prefix=["taskset", "--cpu-list", str(LAST_CPU)])
    assert [cpus_in(shard["cpus"]) for shard in shards(broker)] == [{LAST_CPU}]
    assert all(allowed == {LAST_CPU} for allowed in affinities(broker))


@pytest.mark.parametrize("flags, env", [(["--no-pin"], {}), ([], TWO_NODES)], ids=["no_pin", "synthetic"])
def test_what_is_not_pinned_is_reported_as_not_pinned(start_broker, flags, env):
    broker = start_broker(*flags, env=env)
    for shard in shards(broker):
        assert (shard["pinned"], cpus_in(shard["cpus"])) == ("false", os.sched_getaffinity(0))
    assert all(allowed == os.sched_getaffinity(0) for allowed in affinities(broker))


def test_shards_spread_over_numa_nodes(start_broker):
    found = shards(start_broker("--shards", 2, env=TWO_NODES))
    assert sorted(shard["numa_node"] for shard in found) == ["0", "1"]


def test_print_topology_shows_the_plan_and_serves_nothing(fairlaned):
    command = [fairlaned, "--print-topology", "--shards", "2"]
    plan = subprocess.check_output(command, env=environment(**TWO_NODES), text=True, timeout=PATIENCE)
    assert "shard" in plan and "node" in plan and "ready grpc" not in plan


def nodes_of_queues(broker):
    return {s.labels["queue"]: int(s.labels["numa_node"]) for s in broker.metrics().select("fairlane_queue_info")}


def test_a_queue_stays_on_its_node_and_the_others_go_where_there_is_room(start_broker):
    broker = start_broker("--shards", 2, env=TWO_NODES)
    for name in "ab":
        assert broker.admin.create_queue(name, numa_node=1).config.numa_node == 1
    assert not broker.admin.create_queue("c").config.HasField("numa_node")
    assert broker.admin.create_queue("d", numa_node=0).config.HasField("numa_node")
    with refused("ALREADY_EXISTS", "numa_node"):
        broker.admin.create_queue("d")
    with refused("INVALID_ARGUMENT", "numa_node is 2", "0, 1"):
        broker.admin.create_queue("e", numa_node=2)
    broker.restart(crash=True)
    assert nodes_of_queues(broker) == {"a": 1, "b": 1, "c": 0, "d": 0}
    assert broker.admin.get_queue("d").config.HasField("numa_node")


def test_a_new_node_applies_from_the_next_start_and_one_that_is_gone_loses_nothing(start_broker, cli_for):  # noqa: F811
    broker = start_broker("--shards", 2, env=TWO_NODES)
    cli = cli_for(broker)
    assert cli.json("queue", "create", "q", "--numa-node", 0)["numa_node"] == 0
    assert cli.json("queue", "update", "q", "--numa-node", "any")["numa_node"] is None
    assert "shards only on" in cli.run("queue", "update", "q", "--numa-node", 7, code=2)
    assert cli.json("queue", "update", "q", "--numa-node", 1)["numa_node"] == 1
    broker.admin.publish("q", [b"kept"])
    assert nodes_of_queues(broker) == {"q": 0}
    broker.restart()
    assert nodes_of_queues(broker) == {"q": 1}

    broker.flags = ("--shards", 1)
    broker.restart()
    assert nodes_of_queues(broker) == {"q": 0} and "queue_misplaced" in broker.log()
    assert cli_for(broker).json("queue", "update", "q", "--ack-timeout", "1m")["numa_node"] == 1
    assert [message.payload for message in broker.take_all("q")] == [b"kept"]


def test_the_config_file_moves_a_queue_at_once(start_broker, tmp_path):
    config = tmp_path / "broker.toml"
    config.write_text("[queues.q]\nnuma_node = 1")
    broker = start_broker("--shards", 2, "--config", config, env=TWO_NODES)
    assert nodes_of_queues(broker) == {"q": 1}
    config.write_text('[queues.q]\nnuma_node = "any"')
    broker.restart()
    assert nodes_of_queues(broker) == {"q": 0}
    assert not broker.admin.get_queue("q").config.HasField("numa_node")
    config.write_text('[queues.q]\nnuma_node = "all"')
    assert 'or "any"' in refused_start("--config", config)
    config.write_text("[queues.q]\nnuma_node = 5")
    assert "numa_node is 5" in refused_start("--config", config, "--data-dir", tmp_path / "other")
