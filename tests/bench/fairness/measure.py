"""Runs fairness_bench and scheduler_bench, a process for each measurement, and sums up their samples."""

import json
import math
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from statistics import mean, median
from typing import Any

Figures = dict[str, Any]

SYSTEMS = {
    "baseline": "Fairlane, no backlog",
    "fairlane": "Fairlane",
    "jetstream": "JetStream",
    "redis": "Redis Streams",
    "rabbitmq": "RabbitMQ",
}
PEERS = ["jetstream", "redis", "rabbitmq"]
PREFETCHING = {
    "fairlane": "even jobs, one at a time",
    "default-fairlane": "even jobs, default window",
    "mixed": "mixed jobs, one at a time",
    "default-mixed": "mixed jobs, default window",
}
FEW_SOURCES = 100
STUCK_SOURCES = 10_000
STUCK = {"none": "none", "backoff": "backing off", "halted": "halted", "hung": "leased to a hung consumer"}


def percentile(waits: list[float], percent: int) -> float:
    """By nearest rank, so it is one of the samples."""
    return sorted(waits)[math.ceil(len(waits) * percent / 100) - 1]


def jain_index(values: list[int]) -> float:
    return sum(values) ** 2 / (len(values) * sum(value**2 for value in values)) if any(values) else 0.0


def summary_of_waits(runs: list[Figures]) -> Figures:
    rounds = [run["handled"] + run["unhandled"] for run in runs]
    waits = [wait for one_round in rounds for wait in one_round]
    unhandled = sum(len(run["unhandled"]) for run in runs)
    return {
        "p50_seconds": percentile(waits, 50),
        "p99_seconds": percentile(waits, 99),
        "longest_seconds": max(waits),
        "p99_seconds_by_round": [percentile(one_round, 99) for one_round in rounds],
        "lower_bounds": unhandled > 0,
        "quiet_messages": len(waits),
        "unhandled": unhandled,
        "workers_busy": mean(run["busy"] for run in runs),
        "final_backlog": median(run["backlog"] for run in runs),
    }


@dataclass
class Bench:
    programs: Path
    broker: Path
    seconds: float
    rounds: int
    sources: int

    def _run(self, program: str, *words: object) -> Figures:
        command = [str(self.programs / program), *map(str, words)]
        label = " ".join([program, *command[1:]])
        print(label, file=sys.stderr)
        result = subprocess.run(command, stdout=subprocess.PIPE, check=False)
        if result.returncode != 0:
            sys.exit(f"bench: {label} failed with status {result.returncode}")
        figures: Figures = json.loads(result.stdout)
        return figures

    def _on_broker(self, run: str, seed: int = 0) -> Figures:
        return self._run("fairness_bench", run, self.broker, self.seconds, seed)

    def _on_core(self, mode: str, cases: dict[str, tuple[object, ...]], repeats: int = 1) -> Figures:
        """The cases take turns in each round. Each figure is the median of its rounds."""
        rounds = [
            {name: self._run("scheduler_bench", mode, *words, self.seconds / 20) for name, words in cases.items()}
            for _ in range(repeats * self.rounds)
        ]
        return {
            name: {figure: median(runs[name][figure] for runs in rounds) for figure in rounds[0][name]}
            for name in cases
        }

    def _waits(self, systems: dict[str, str]) -> Figures:
        rounds = [{system: self._on_broker(system, seed) for system in systems} for seed in range(self.rounds)]
        return {system: summary_of_waits([runs[system] for runs in rounds]) for system in systems}

    def _worker_time(self, run: str) -> Figures:
        time = self._on_broker(run)
        return {client: seconds / sum(time.values()) for client, seconds in time.items()}

    def flood(self) -> Figures:
        return self._waits(SYSTEMS)

    def defaults(self) -> Figures:
        return {
            "waits": self._waits(PREFETCHING),
            "jain_index": jain_index(self._on_broker("default-shares")["received"]),
            "worker_time": self._worker_time("default-worker-time"),
        }

    def shares(self) -> Figures:
        def summary(run: Figures) -> Figures:
            received = run.pop("received")
            return {"clients": len(received), "jain_index": jain_index(received), "fewest": min(received),
                    "most": max(received), **run}

        return {
            "per_source": summary(self._on_broker("shares")),
            "fifo": summary(self._on_broker("fifo-shares")),
            "worker_time": self._worker_time("worker-time"),
        }

    def scheduler(self) -> Figures:
        return {
            "cost": [
                {"turn": turn, **self._on_core("cost", {"few": (FEW_SOURCES, turn), "many": (self.sources, turn)})}
                for turn in (1, 16)
            ],
            "bytes": {kind: self._run("scheduler_bench", "bytes", kind, self.sources) for kind in ("memory", "durable")},
            # These start quickly, and the differences to be seen are small.
            "stuck": self._on_core("stuck", {how: (how, STUCK_SOURCES) for how in STUCK}, repeats=3),
        }
