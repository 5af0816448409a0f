"""Has broker_bench take the samples, and sums them up."""

import json
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from statistics import median

from workloads import ACKING, AFTER_IDLE, NAMES, Fields, Workload, at_rate

DISK_WRITES = [1 << 20, 4 << 20]
# Of a round, for each system.
MESSAGES_AFTER_IDLE = 5


def spread(rounds: list[Fields]) -> Fields:
    """The median, least and most of each figure."""
    columns = {figure: [sample[figure] for sample in rounds] for figure in rounds[0]}
    return {figure: {"median": median(values), "min": min(values), "max": max(values), "rounds": values}
            for figure, values in columns.items()}


class Bench:
    """Each system's clients have a process of their own, which starts the servers too."""

    def __init__(self, programs: Path, broker: Path, seconds: float, trial_seconds: float, rounds: int) -> None:
        self._command = [str(programs / "broker_bench"), str(broker)]
        self._seconds, self._trial_seconds, self._rounds = seconds, trial_seconds, rounds
        self._processes: dict[str, subprocess.Popen[str]] = {}

    def close(self) -> None:
        for process in self._processes.values():
            process.communicate()

    def _ask(self, system: str, fields: Fields) -> Callable[[], Fields]:
        """Starts a run. The result waits for its figures."""
        if system not in self._processes:
            self._processes[system] = subprocess.Popen(self._command, stdin=subprocess.PIPE,
                                                       stdout=subprocess.PIPE, text=True)
        process = self._processes[system]
        line = " ".join(f"{name} {value}" for name, value in {"system": system, **fields}.items())
        print(line, file=process.stdin, flush=True)

        def answer() -> Fields:
            text = process.stdout.readline() if process.stdout else ""
            if not text:
                raise RuntimeError(f"this run failed: {line}")
            figures: Fields = json.loads(text)
            shown = ", ".join(f"{name} {value:.0f}" for name, value in figures.items() if isinstance(value, float))
            print(f"{line}: {shown}", file=sys.stderr)
            return figures

        return answer

    def run(self, system: str, fields: Fields) -> Fields:
        return self._ask(system, {"seconds": self._seconds, **fields})()

    def _best_setting(self, workload: Workload, system: str, score: Callable[[Fields], float]) -> Fields:
        settings = workload.settings[system]
        if len(settings) == 1:
            return settings[0]
        # Two passes, so that one disturbed trial does not rule out the best setting.
        return max(2 * settings, key=lambda setting: score(
            self.run(system, {**workload.fields, **setting, "seconds": self._trial_seconds})))

    def compare(self, workloads: dict[str, Workload],
                score: Callable[[Fields], float] = lambda run: float(run["messages_per_second"])) -> Fields:
        """All take turns in each round, so that a slow spell of the machine hits every one."""
        chosen = {(name, system): self._best_setting(workload, system, score)
                  for name, workload in workloads.items() for system in workload.settings}
        on_disk = [name for name, workload in workloads.items() if workload.fields.get("durable")]
        rounds, disk = [], []
        for _ in range(self._rounds):
            disk.append({size: self.run("disk", {"kind": "disk", "size": size}) for size in DISK_WRITES if on_disk})
            rounds.append({(name, system): self.run(system, {**workloads[name].fields, **setting,
                                                             "seconds": self._seconds * workloads[name].length})
                           for (name, system), setting in chosen.items()})
        results: Fields = {name: {"title": workload.title, "size": workload.fields["size"], "systems": {
            system: {"setting": chosen[name, system], **spread([runs[name, system] for runs in rounds])}
            for system in workload.settings}} for name, workload in workloads.items()}
        for name in on_disk:
            results[name]["disk"] = {str(size): spread([runs[size] for runs in disk]) for size in DISK_WRITES}
        return results

    def after_idle(self, singly: Fields) -> Fields:
        """With the settings that were best one at a time. The systems idle together, and are woken in turn."""
        settings = {system: series["setting"] for system, series in singly["systems"].items()}
        seconds = MESSAGES_AFTER_IDLE / AFTER_IDLE.fields["rate"]
        rounds = []
        for _ in range(self._rounds):
            answers = {system: self._ask(system, {**AFTER_IDLE.fields, **setting, "seconds": seconds,
                                                  "phase": place / len(settings)})
                       for place, (system, setting) in enumerate(settings.items())}
            rounds.append({system: {"p50_us": answer()["p50_us"]} for system, answer in answers.items()})
        return {"title": AFTER_IDLE.title, "systems": {
            system: {"setting": setting, **spread([runs[system] for runs in rounds])}
            for system, setting in settings.items()}}

    def under_load(self, small: Fields) -> Fields:
        rates = {peer: small["systems"][peer]["messages_per_second"]["median"] for peer in ACKING}
        best = max(rates, key=rates.__getitem__)
        rate = round(rates[best] / 2)
        workload = at_rate(f"{rate:,} messages a second, half of the top rate of {NAMES[best]}", rate,
                           ["fairlane", "relay", best])
        return {**self.compare({"loaded": workload}, lambda run: -float(run["p99_us"]))["loaded"], "peer": best}

    def memory(self) -> Fields:
        ways = {"batched": {"mode": "defaults", "messages": 1_500_000}, "singly": {"mode": "stubs", "messages": 200_000}}
        return {"idle": self.run("fairlane", {"kind": "idle"}), **{
            name: spread([self.run("fairlane", {"kind": "waiting", **fields}) for _ in range(self._rounds)])
            for name, fields in ways.items()}}
