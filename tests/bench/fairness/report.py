"""The targets, and the report as text."""

import math
from typing import Any

from measure import PEERS, PREFETCHING, STUCK, STUCK_SOURCES, SYSTEMS, Figures


def targets(report: Figures) -> list[Figures]:
    found: list[Figures] = []

    def add(name: str, value: float, least: float | None = None, most: float | None = None) -> None:
        met = (least or 0) <= value <= (most or math.inf)
        found.append({"name": name, "value": value, "at_least": least, "at_most": most, "met": met})

    if flood := report.get("flood"):
        ours = flood["fairlane"]["p99_seconds"]
        add("p99 under the flood, over p99 with no backlog", ours / flood["baseline"]["p99_seconds"], most=2)
        for peer in PEERS:
            add(f"p99 of {SYSTEMS[peer]}, over Fairlane's", flood[peer]["p99_seconds"] / ours, least=100)
    if defaults := report.get("defaults"):
        mixed = defaults["waits"]
        added = mixed["default-mixed"]["p99_seconds"] - mixed["mixed"]["p99_seconds"]
        add("ms that the default window adds to p99 with mixed jobs", 1000 * max(added, 0), most=100)
        add("Jain's index with default windows", defaults["jain_index"], least=0.99)
        add("% of worker time for the 100 ms jobs with default windows",
            100 * defaults["worker_time"]["slow"], least=40, most=60)
    if shares := report.get("shares"):
        add("Jain's index", shares["per_source"]["jain_index"], least=0.99)
        add("% of worker time for the 100 ms jobs", 100 * shares["worker_time"]["slow"], least=40, most=60)
    if core := report.get("scheduler"):
        for cost in core["cost"]:
            ratio = cost["many"]["scheduling_ns"] / cost["few"]["scheduling_ns"]
            add(f"cost with many sources over few, turns of {cost['turn']}", ratio, most=3)
        for kind, size in core["bytes"].items():
            add(f"bytes for a source, {kind}", size["without_message"], most=300)
            add(f"bytes for a source and its message, {kind}", size["with_message"], most=300)
        for how, run in core["stuck"].items():
            if how != "none":
                ratio = core["stuck"]["none"]["with_publish_ns"] / run["with_publish_ns"]
                add(f"% of the healthy rate beside sources {STUCK[how]}", 100 * ratio, least=90)
    return found


def table(title: str, header: list[str], rows: list[list[Any]]) -> str:
    lines = [[str(cell) for cell in row] for row in [header, *rows]]
    widths = [max(map(len, column)) for column in zip(*lines)]
    return f"{title}\n" + "".join(
        "  ".join(["", line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]) + "\n" for line in lines
    )


def duration(seconds: float, lower_bound: bool = False) -> str:
    return ("≥ " if lower_bound else "") + (f"{seconds:.2f} s" if seconds >= 1 else f"{1000 * seconds:.2f} ms")


def flood_table(flood: Figures) -> str:
    rows = [
        [
            SYSTEMS[system],
            duration(waits["p50_seconds"], waits["lower_bounds"]),
            duration(waits["p99_seconds"], waits["lower_bounds"]),
            " to ".join(duration(pick(waits["p99_seconds_by_round"])) for pick in (min, max)),
            f"{waits['unhandled']:,} of {waits['quiet_messages']:,}",
            f"{waits['workers_busy']:.1%}",
            f"{waits['final_backlog']:,.0f}",
        ]
        for system, waits in flood.items()
    ]
    header = ["system", "p50", "p99", "p99 by round", "unhandled", "workers busy", "final backlog"]
    return table("The wait of 100 quiet clients beside a flood, in one queue with 8 workers", header, rows) + (
        "  ≥: a lower bound, as messages that were unhandled at the end count with their wait so far.\n"
        "  Such waits grow with the length of the run. A peer could avoid them with a queue for each client.\n"
    )


def defaults_table(waits: Figures) -> str:
    rows = [
        [
            PREFETCHING[run],
            *(duration(figures[f"{name}_seconds"], figures["lower_bounds"]) for name in ("p50", "p99", "longest")),
            f"{figures['workers_busy']:.1%}",
        ]
        for run, figures in waits.items()
    ]
    header = ["workers", "p50", "p99", "longest", "workers busy"]
    return table("The same wait on Fairlane, with and without prefetching", header, rows)


def share_tables(shares: Figures) -> list[str]:
    rows = [
        [ordering, f"{run['jain_index']:.4f}", f"{run['broker_index']:.4f}", f"{run['fewest']} to {run['most']}",
         run["drained"]]
        for ordering, run in shares.items() if ordering != "worker_time"
    ]
    time = shares["worker_time"]
    return [
        table(f"Jain's index over {shares['per_source']['clients']:,} backlogged clients; fifo is the control",
              ["ordering", "at the workers", "broker's metric", "messages each", "clients drained"], rows),
        table("Worker time of two backlogged clients", ["jobs", "share"],
              [["1 ms", f"{time['quick']:.1%}"], ["100 ms", f"{time['slow']:.1%}"]]),
    ]


def core_tables(core: Figures) -> list[str]:
    costs = [
        [cost["turn"], f"{run['active_sources']:,.0f}", f"{run['scheduling_ns']:.1f}", f"{run['with_publish_ns']:.1f}"]
        for cost in core["cost"] for run in (cost["few"], cost["many"])
    ]
    return [
        table("The core's CPU time for a message, in ns",
              ["messages in a turn", "active sources", "hand out and ack", "with its publish"], costs),
        table("Bytes for a source", ["queue", "alone", "with a waiting message of 16 bytes", "with two"],
              [[kind, *(f"{size[figure]:.0f}" for figure in ("without_message", "with_message", "with_two"))]
               for kind, size in core["bytes"].items()]),
        table(f"100 healthy sources beside {STUCK_SOURCES:,} stuck ones", ["stuck", "M messages for a CPU second"],
              [[STUCK[how], f"{1000 / run['with_publish_ns']:.2f}"] for how, run in core["stuck"].items()]),
    ]


def text(report: Figures) -> str:
    def bounds(target: Figures) -> str:
        return ", ".join(f"{key.replace('_', ' ')} {target[key]}" for key in ("at_least", "at_most") if target[key])

    parts = [f"{report['cpus']} CPUs, rounds: {report['rounds']} of {report['seconds']:g} s\n"]
    if "flood" in report:
        parts.append(flood_table(report["flood"]))
    if "defaults" in report:
        parts.append(defaults_table(report["defaults"]["waits"]))
    if "shares" in report:
        parts += share_tables(report["shares"])
    if "scheduler" in report:
        parts += core_tables(report["scheduler"])
    verdicts = [[target["name"], f"{target['value']:.4g}", bounds(target), "met" if target["met"] else "MISSED"]
                for target in report["targets"]]
    return "\n".join([*parts, table("Targets", ["figure", "measured", "target", "verdict"], verdicts)])
