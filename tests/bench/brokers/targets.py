"""The ratios that Fairlane is meant to reach. Each compares medians of one run."""

import math

from workloads import ACKING, NAMES, SYNCING, Fields


def median_of(result: Fields, system: str, figure: str = "messages_per_second") -> float:
    return float(result["systems"][system][figure]["median"])


def check(results: Fields) -> list[Fields]:
    """Of the parts that were run."""
    found: list[Fields] = []

    def add(name: str, value: float, least: float | None = None, most: float | None = None) -> None:
        met = (least or 0) <= value <= (most or math.inf)
        found.append({"name": name, "value": value, "at_least": least, "at_most": most, "met": met})

    def rate_over(part: str, label: str, systems: list[str], least: float) -> None:
        if result := results.get(part):
            if rates := {name: median_of(results[part], name) for name in systems if name in result["systems"]}:
                best = max(rates, key=rates.__getitem__)
                add(f"{label}: rate over {NAMES[best]}", median_of(result, "fairlane") / rates[best], least)

    def wait_over(part: str, label: str, systems: list[str], figure: str, most: float) -> None:
        if (result := results.get(part)) and systems[0] in result["systems"]:
            best = min(systems, key=lambda system: median_of(results[part], system, figure))
            ratio = median_of(result, "fairlane", figure) / median_of(result, best, figure)
            add(f"{label} over {NAMES[best]}", ratio, most=most)

    rate_over("small", "100 B", ["relay"], 0.7)
    rate_over("small", "100 B", ["nats"], 6)
    rate_over("small", "100 B", ACKING, 40)
    rate_over("kib", "1 KiB", ["relay"], 0.8)
    rate_over("large", "64 KiB", ["relay"], 0.8)
    rate_over("sources", "10,000 sources", ["nats"], 2)
    if "crowd" in results and "small" in results:
        add("100 producers: rate over our one-to-one rate",
            median_of(results["crowd"], "fairlane") / median_of(results["small"], "fairlane"), 0.6)
    rate_over("stubs", "stock stubs", ["relay"], 0.9)
    for part, label in (("singly", "one at a time: median"), ("after-idle", "after 2 s idle: median")):
        wait_over(part, label, ["relay"], "p50_us", 1.3)
        wait_over(part, label, ACKING, "p50_us", 1)
    if "loaded" in results:
        wait_over("loaded", "under load: p99", [results["loaded"]["peer"]], "p99_us", 1)
    rate_over("durable", "durable 100 B", SYNCING, 20)
    for part, label, least in (("durable", "100 B", 0.5), ("durable-kib", "1 KiB", 0.6)):
        if result := results.get(part):
            disk = result["disk"][str(1 << 20)]["bytes_per_second"]["median"]
            add(f"durable {label}: payload bytes over the disk's synced 1 MiB writes",
                median_of(result, "fairlane") * result["size"] / disk, least)
    if memory := results.get("memory"):
        add("bytes for a waiting message, batched", memory["batched"]["bytes_per_message"]["median"], most=130)
        add("bytes for a waiting message, sent singly", memory["singly"]["bytes_per_message"]["median"], most=250)
        add("idle: % of a core", memory["idle"]["cpu_percent"], most=1)
        add("idle: MB", memory["idle"]["resident_bytes"] / 1e6, most=50)
    return found
