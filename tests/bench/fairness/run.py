"""Measures how fairly Fairlane shares its workers, against JetStream, Redis Streams and RabbitMQ."""

import argparse
import json
import os
import sys
from pathlib import Path

import plot
import report
from measure import FEW_SOURCES, Bench, Figures

PARTS = {"flood": Bench.flood, "defaults": Bench.defaults, "shares": Bench.shares, "scheduler": Bench.scheduler}
ROOT = Path(__file__).resolve().parents[3]
PLOT = "docs/img/fairness.svg"


def parse_flags() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="./dev bench fairness", description=__doc__, allow_abbrev=False)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS), help="the parts to run")
    parser.add_argument("--seconds", type=float, default=4, help="length of each run on a broker (%(default)s)")
    parser.add_argument("--rounds", type=int, default=3, help="runs of each system (%(default)s)")
    parser.add_argument("--sources", type=int, default=1_000_000, help="the core's many sources (%(default)s)")
    parser.add_argument("--broker", type=Path, help="the fairlaned to measure")
    parser.add_argument("--programs", type=Path, default=ROOT / "build/bin", help="where the benchmarks are built")
    parser.add_argument("--json", action="store_true", help="print the report as JSON")
    parser.add_argument("--plots", action="store_true", help=f"draw {PLOT}")
    flags = parser.parse_args()
    flags.broker = (flags.broker or flags.programs / "fairlaned").absolute()
    flags.programs = flags.programs.absolute()
    for name, least, most in (("seconds", 0.1, 60), ("rounds", 1, 100), ("sources", FEW_SOURCES, 10_000_000)):
        if not least <= getattr(flags, name) <= most:
            parser.error(f"--{name} must be from {least} to {most}")
    if flags.only != ["scheduler"] and not flags.broker.is_file():
        parser.error(f"there is no broker at {flags.broker}")
    if flags.plots and "flood" not in flags.only:
        parser.error("--plots needs the flood part")
    return flags


def main() -> None:
    flags = parse_flags()
    bench = Bench(flags.programs, flags.broker, flags.seconds, flags.rounds, flags.sources)
    figures: Figures = {"cpus": len(os.sched_getaffinity(0)), "seconds": flags.seconds, "rounds": flags.rounds}
    figures |= {name: measure(bench) for name, measure in PARTS.items() if name in flags.only}
    figures["targets"] = report.targets(figures)
    print(json.dumps(figures, indent=2) if flags.json else report.text(figures).rstrip())
    if flags.plots:
        (ROOT / PLOT).write_text(plot.svg(figures["flood"]), encoding="utf-8")


if __name__ == "__main__":
    try:
        main()
    except OSError as error:
        sys.exit(f"bench: {error}")
