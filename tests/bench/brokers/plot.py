"""The rates and the latencies as SVG: a panel for each workload, and in it a bar for each system."""

from workloads import NAMES, Fields

COLUMN, LEFT, LONGEST, ROW, TOP = 450, 170, 200, 20, 62
COLOURS = {"fairlane": "#0072b2", "unix": "#56b4e9", "tuned": "#56b4e9", "relay": "#e69f00"}
PEER = "#9a9a9a"


def label(x: float, y: float, words: str, style: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" {style}>{words}</text>'


def short(value: float) -> str:
    for unit, suffix in ((1e6, " M"), (1e3, " k")):
        if value >= unit:
            return f"{value / unit:.3g}{suffix}"
    return f"{value:.3g}"


def panel(result: Fields, figure: str, x: int, y: int) -> list[str]:
    figures = {system: series[figure] for system, series in result["systems"].items()}
    # One wild round should not flatten the bars.
    highest = 1.2 * max(spread["median"] for spread in figures.values())
    parts = [label(x + 16, y + 12, result["title"], 'font-weight="bold" font-size="12"')]
    for place, (system, spread) in enumerate(figures.items()):
        top = y + ROW * (place + 1)
        least, middle, most = (LONGEST * min(spread[name] / highest, 1) for name in ("min", "median", "max"))
        shown = f"{spread['median']:,.0f} µs" if figure.endswith("_us") else short(spread["median"])
        parts += [label(x + LEFT - 8, top + 12, NAMES[system], 'text-anchor="end"'),
                  f'<rect x="{x + LEFT}" y="{top}" width="{max(middle, 1):.0f}" height="15" '
                  f'fill="{COLOURS.get(system, PEER)}"/>',
                  f'<path d="M{x + LEFT + least:.0f} {top + 7.5}h{most - least:.0f}" stroke="#1f2328"/>',
                  label(x + LEFT + most + 6, top + 12, shown)]
    return parts


def svg(title: str, panels: list[tuple[Fields, str]]) -> str:
    parts, y = [], TOP
    for first in range(0, len(panels), 2):
        pair = panels[first:first + 2]
        for column, (result, figure) in enumerate(pair):
            parts += panel(result, figure, column * COLUMN, y)
        y += ROW * (max(len(result["systems"]) for result, _ in pair) + 2)
    width = 2 * COLUMN
    return "\n".join([
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{y}" viewBox="0 0 {width} {y}" '
        'font-family="sans-serif" font-size="13" fill="#1f2328">',
        # A background of its own keeps it legible on a dark page.
        f'<rect width="{width}" height="{y}" rx="6" fill="white"/>',
        label(16, 27, title, 'font-size="16" font-weight="bold"'),
        label(16, 47, "A bar is the median of the rounds, and its line their range. Each panel has its own scale."),
        *parts, "</svg>\n"])


def figures(results: Fields) -> dict[str, str]:
    """By file name. It needs every part."""
    rates = ["small", "kib", "large", "sources", "crowd", "stubs", "durable", "durable-kib"]
    waits = [("singly", "p50"), ("after-idle", "p50"), ("singly", "p99"), ("loaded", "p99")]
    return {
        "rates.svg": svg("Messages a second; longer is better",
                         [(results[part], "messages_per_second") for part in rates]),
        "latency.svg": svg("From when a message was due until its handler; shorter is better", [
            ({**results[part], "title": f"{name}: {results[part]['title'].partition(', half')[0]}"}, f"{name}_us")
            for part, name in waits]),
    }
