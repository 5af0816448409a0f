"""Compares Fairlane with a bare gRPC relay, core NATS, JetStream, Redis Streams and RabbitMQ."""

import argparse
import json
import os
import sys
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import backlog
import cluster
import plot
import report
import targets
import workloads
from measure import Bench
from workloads import DURABLE, RATES, SINGLY, Fields

ROOT = Path(__file__).resolve().parents[3]
PARTS = [*RATES, "singly", "after-idle", "loaded", *DURABLE, "memory"]
# A part takes its settings or its rate from another.
NEEDS = {"after-idle": "singly", "loaded": "small"}


def between(least: float, most: float, kind: Callable[[str], float] = float) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not least <= kind(text) <= most:
            raise argparse.ArgumentTypeError(f"must be from {least} to {most}")
        return kind(text)

    return number


def parse_flags() -> argparse.Namespace:
    words = sys.argv[1:]
    case = words.pop(0) if words[:1] in (["durable"], ["backlog"], ["cluster"]) else ""
    parser = argparse.ArgumentParser(prog=f"./dev bench {case}".strip(), description=__doc__, allow_abbrev=False)
    parser.set_defaults(case=case, seconds=2, trial_seconds=0.4, rounds=5, plots=False, only=list(DURABLE))
    if case == "backlog":
        parser.add_argument("--shape", nargs="+", choices=backlog.SHAPES, default=list(backlog.SHAPES))
        # A larger backlog could reach a durable queue's default limit, and its producer would wait for ever.
        parser.add_argument("--gigabytes", nargs="+", type=between(0.001, 40), default=[0.5, 5], help="of payloads")
    else:
        parser.add_argument("--seconds", type=between(0.01, 3600), help="length of each run (%(default)s)")
        parser.add_argument("--rounds", type=between(1, 1000, int), help="runs of each system (%(default)s)")
    if case in ("", "durable"):
        parser.add_argument("--trial-seconds", type=between(0.01, 3600),
                            help="length of the runs that pick a peer's best setting (%(default)s)")
        # With its headers, a larger message is over nats-server's default limit.
        parser.add_argument("--size", nargs="+", type=between(8, 1_000_000, int),
                            help="compare just one producer and one consumer, with messages of these sizes")
        parser.add_argument("--no-peers", action="store_true", help="leave out the other brokers")
    if not case:
        parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="the parts to run")
        parser.add_argument("--plots", action="store_true", help="draw the plots in docs/img")
    parser.add_argument("--broker", type=Path, help="the fairlaned to measure")
    parser.add_argument("--programs", type=Path, default=ROOT / "build/bin", help="where the benchmarks are built")
    parser.add_argument("--json", action="store_true", help="print the report as JSON")
    flags = parser.parse_args(words)
    flags.broker = (flags.broker or flags.programs / "fairlaned").absolute()
    if not flags.broker.is_file():
        parser.error(f"there is no broker at {flags.broker}")
    if flags.plots and (flags.only != PARTS or flags.size or flags.no_peers):
        parser.error("--plots needs all parts and all peers")
    if not case and flags.size and flags.only != PARTS:
        parser.error("--size and --only exclude each other")
    return flags


def compare(bench: Bench, flags: argparse.Namespace) -> Fields:
    def chosen(group: dict[str, workloads.Workload]) -> dict[str, workloads.Workload]:
        for workload in group.values() if flags.no_peers else []:
            workload.settings = {system: settings for system, settings in workload.settings.items()
                                 if system in ("fairlane", "unix", "tuned", "relay")}
        return group

    if flags.size:
        shape = workloads.durable if flags.case else workloads.one_to_one
        return bench.compare(chosen({str(size): shape(size) for size in flags.size}))
    parts = {*flags.only, *(NEEDS[part] for part in flags.only if part in NEEDS)}
    results = bench.compare(chosen({part: RATES[part] for part in RATES if part in parts}))
    if "singly" in parts:
        results |= bench.compare(chosen({"singly": SINGLY}), lambda run: -float(run["p50_us"]))
    if "after-idle" in parts:
        results["after-idle"] = bench.after_idle(results["singly"])
    if "loaded" in parts and not flags.no_peers:
        results["loaded"] = bench.under_load(results["small"])
    results |= bench.compare(chosen({part: DURABLE[part] for part in DURABLE if part in parts}))
    if "memory" in parts:
        results["memory"] = bench.memory()
    return results


def main() -> None:
    flags = parse_flags()
    with closing(Bench(flags.programs.absolute(), flags.broker, flags.seconds, flags.trial_seconds,
                       flags.rounds)) as bench:
        if flags.case == "backlog":
            backlog.require_space(max(flags.gigabytes))
            runs = [backlog.run(bench, shape, gigabytes) for shape in flags.shape for gigabytes in flags.gigabytes]
            print(json.dumps({"backlogs": runs}, indent=2) if flags.json else backlog.text(runs))
            return
        if flags.case == "cluster":
            routes = cluster.run(bench, flags.rounds)
            print(json.dumps(routes, indent=2) if flags.json else cluster.text(routes))
            return
        results = compare(bench, flags)
    figures = {"cpus": len(os.sched_getaffinity(0)), "seconds": flags.seconds, "rounds": flags.rounds,
               "results": results, "targets": targets.check(results)}
    # A run is long, so its figures are kept in both forms.
    (flags.programs.parent / "bench.json").write_text(json.dumps(figures, indent=2), encoding="utf-8")
    print(json.dumps(figures, indent=2) if flags.json else report.text(figures))
    for name, picture in plot.figures(results).items() if flags.plots else []:
        (ROOT / "docs/img" / name).write_text(picture, encoding="utf-8")


if __name__ == "__main__":
    try:
        main()
    except (OSError, RuntimeError) as error:
        sys.exit(f"bench: {error}")
