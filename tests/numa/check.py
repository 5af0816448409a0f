"""check.py CONSOLE_LOG: holds what the broker reports against what the guest's kernel has accounted."""

import re
import sys
from collections import defaultdict
from pathlib import Path

# By kind, the words of each fact of one run.
Facts = dict[str, list[list[str]]]
# Whether it holds, and what was seen.
Verdict = tuple[bool, str]


def read(log: str) -> dict[str, Facts]:
    runs: dict[str, Facts] = defaultdict(lambda: defaultdict(list))
    for fact in re.findall(r"fact (.*)", log):
        run, kind, *words = fact.split()
        runs[run][kind].append(words)
    return runs


def cpus_in(text: str) -> set[int]:
    spans = [[int(end) for end in span.split("-")] for span in text.split(",")]
    return {cpu for span in spans for cpu in range(span[0], span[-1] + 1)}


def reported_nodes(facts: Facts, metric: str, key: str) -> dict[str, int]:
    series = [dict(re.findall(r'(\w+)="([^"]*)"', words[0])) for words in facts["metric"] if metric in words[0]]
    return {labels[key]: int(labels["numa_node"]) for labels in series}


def check_threads(facts: Facts, nodes: dict[int, set[int]]) -> list[Verdict]:
    shards = reported_nodes(facts, "fairlane_shard_info", "shard")
    verdicts = [(set(shards.values()) == set(nodes), f"shards are reported on nodes {sorted(shards.values())}")]
    for shard, node in shards.items():
        samples = [words[1:] for words in facts["thread"] if words[0] == f"fl-shard-{shard}"]
        allowed = {cpu for sample in samples for cpu in cpus_in(sample[0])}
        seen = {int(sample[1]) for sample in samples}
        verdicts.append((allowed == nodes[node] and seen <= nodes[node],
                         f"shard {shard}, reported on node {node}, may run on CPUs {sorted(allowed)} and was seen on "
                         f"{sorted(seen)} in {len(samples)} looks under load"))
    return verdicts


def check_memory(facts: Facts, payload_kib: int) -> list[Verdict]:
    queues = reported_nodes(facts, "fairlane_queue_info", "queue")
    verdicts = [([queues.get("on-0"), queues.get("on-1")] == [0, 1], "assigned queues are reported on their nodes")]
    used = {(when, queue): [int(kib) for kib in on_nodes] for when, queue, *on_nodes in facts["memory"]}
    for queue, node in queues.items():
        growth = [after - before for before, after in zip(used["before", queue], used["after", queue])]
        # A transport thread's buffers are on its own node.
        verdicts.append((growth[node] >= 0.9 * payload_kib and growth[1 - node] <= 0.2 * payload_kib,
                         f"{payload_kib >> 10} MiB in queue {queue}, reported on node {node}, took "
                         f"{growth[0] >> 10} MiB of node 0 and {growth[1] >> 10} MiB of node 1"))
    return verdicts


def main() -> None:
    log = Path(sys.argv[1]).read_text(encoding="utf-8", errors="replace")
    runs = read(log)
    if "done" not in runs["control"]:
        sys.exit("\n".join([*log.splitlines()[-20:], "numa: the guest did not finish"]))
    nodes = {int(node): cpus_in(cpus) for node, cpus in runs["machine"]["node"]}
    failed = []
    for run in ("default", "remote", "control"):
        print(run)
        checks = {"threads": check_threads(runs[run], nodes),
                  "memory": check_memory(runs[run], int(runs["machine"]["payload_kib"][0][0]))}
        for name, verdicts in checks.items():
            print("\n".join(f"  {'yes' if holds else 'NO ':3}  {text}" for holds, text in verdicts))
            if all(holds for holds, _ in verdicts) == (run == "control"):
                failed.append(f"{name} of {run}")
    if failed:
        sys.exit(f"numa: wrong outcome for {', '.join(failed)}")
    print("numa: threads and memory are where the broker reports them, and the unbound control fails both checks")


if __name__ == "__main__":
    main()
