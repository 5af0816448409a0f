"""./dev bench backlog: the runs and their report."""

import shutil
import tempfile

from measure import Bench
from report import IN_MEMORY_WARNING
from workloads import Fields

# A size, and the sources that the messages go to in turn.
SHAPES = {"small": (100, 1), "large": (1024, 1), "spread": (100, 10_000)}
# A smaller backlog meets the targets too easily to count.
TARGET_GIGABYTES, TARGET_MEGABYTES, TARGET_SECONDS = 5, 256, 10


def require_space(gigabytes: float) -> None:
    # For the log's framing and indexes, and for the share of the disk that a single client cannot have.
    needed, free = 3 * gigabytes, shutil.disk_usage(tempfile.gettempdir()).free / 1e9
    if free < needed:
        raise RuntimeError(f"a backlog of {gigabytes} GB needs {needed:.2f} GB free, and "
                           f"{tempfile.gettempdir()} has {free:.2f} GB")


def run(bench: Bench, shape: str, gigabytes: float) -> Fields:
    size, sources = SHAPES[shape]
    fields = {"size": size, "sources": sources, "messages": round(gigabytes * 1e9) // size}
    return {"shape": shape, "gigabytes": gigabytes, **fields, **bench.run("fairlane", {"kind": "backlog", **fields})}


def describe(result: Fields) -> str:
    def phase(name: str, detail: str = "") -> str:
        seconds, peak = result[name]["seconds"], result[name]["peak_resident_bytes"] / 1e6
        rate = f"{result['messages'] / seconds:,.0f} messages/s"
        return f"  {name:<8}{seconds:>8.2f} s{peak:>8.1f} MB at most   {detail or rate}"

    lines = [
        f"{result['shape']}, {result['gigabytes']} GB: {result['messages']:,} messages of {result['size']} bytes "
        f"from {result['sources']:,} source(s) in turn",
        phase("fill"),
        phase("restart", f"ready {result['ready_seconds']:.2f} s, first delivery "
                         f"{result['first_delivery_seconds']:.2f} s, first confirmation "
                         f"{result['first_confirm_seconds']:.2f} s"),
        phase("drain"),
        "  disk    " + ", ".join(f"{size / 1e6:.1f} MB when {when}" for when, size in result["disk_bytes"].items()),
    ]
    if result["gigabytes"] >= TARGET_GIGABYTES:
        # The drain's peak includes the restart's.
        peak = max(result[name]["peak_resident_bytes"] for name in ("fill", "drain")) / 1e6
        small, quick = ("met" if met else "MISSED"
                        for met in (peak < TARGET_MEGABYTES, result["restart"]["seconds"] <= TARGET_SECONDS))
        lines.append(f"  targets under {TARGET_MEGABYTES} MB: {small}; serving within {TARGET_SECONDS} s: {quick}")
    return "\n".join(lines + [IN_MEMORY_WARNING] * result["in_memory"])


def text(results: list[Fields]) -> str:
    return "\n\n".join(["Fill with no consumer, kill -9, restart from a cold page cache, drain with count and order "
                        "checked.\nMemory is the broker's resident peak.", *map(describe, results)])
