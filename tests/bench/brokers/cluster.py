"""Compares calls that a cluster forwards with direct ones, and those with a single broker."""

from statistics import median

from measure import Bench, spread
from workloads import Fields

TARGET = 0.5
PIPELINE = {"kind": "pipeline", "mode": "defaults", "size": 100}
USUAL = ["single", "direct", "forwarded"]
# The title, the fields of a Run, and its routes.
WORKLOADS: list[tuple[str, Fields, list[str]]] = [
    ("100 B", PIPELINE, USUAL),
    ("100 B, durable", {**PIPELINE, "durable": 1}, USUAL),
    ("1 KiB", {**PIPELINE, "size": 1024}, USUAL),
    ("100 B, stock stubs", {**PIPELINE, "mode": "stubs", "batch": 64}, USUAL),
    ("100 B, 6 producers, 2 consumers", {**PIPELINE, "kind": "mesh", "producers": 6, "consumers": 2},
     [*USUAL, "partitioned"]),
]
LATENCY: Fields = {**PIPELINE, "rate": 1000}


def run(bench: Bench, rounds: int) -> Fields:
    """All take turns in each round, so that a slow spell of the machine hits every one."""
    cases = {(title, route): {**fields, **({} if route == "single" else {"route": route})}
             for title, fields, routes in [*WORKLOADS, ("latency", LATENCY, USUAL)] for route in routes}
    samples = [{case: bench.run("fairlane", fields) for case, fields in cases.items()} for _ in range(rounds)]
    results: Fields = {}
    for title, route in cases:
        series = results.setdefault(title, {})[route] = spread([sample[title, route] for sample in samples])
        series["of_direct"] = median(sample[title, route]["messages_per_second"]
                                     / sample[title, "direct"]["messages_per_second"] for sample in samples)
    return results


def text(results: Fields) -> str:
    def count(series: Fields, figure: str) -> str:
        return f"{series[figure]['median']:,.0f}" if figure in series else "-"

    lines = [f"{'':34}{'route':13}{'messages/s':>12}{'of direct':>11}{'server ns':>11}"
             f"{'messages':>13}{'to etcd':>9}{'to brokers':>12}"]
    for title, _, routes in WORKLOADS:
        for route in routes:
            series = results[title][route]
            verdict = "" if route != "forwarded" else "  met" if series["of_direct"] >= TARGET else "  MISSED"
            lines.append(f"{title if route == routes[0] else '':34}{route:13}"
                         f"{count(series, 'messages_per_second'):>12}{series['of_direct']:>11.0%}"
                         f"{count(series, 'server_cpu_ns'):>11}{count(series, 'messages'):>13}"
                         f"{count(series, 'etcd_requests'):>9}{count(series, 'forwarded_requests'):>12}{verdict}")
    waits = ", ".join(f"{route} {count(series, 'p50_us')} us" for route, series in results["latency"].items())
    return "\n".join([*lines, "", f"One message at a time, from publish to handler: {waits}.",
                      f"Forwarded calls are to reach {TARGET:.0%} of direct ones. The last two columns count requests "
                      "since the brokers started."])
