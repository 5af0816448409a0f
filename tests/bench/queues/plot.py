"""Draws the figures of a queue_bench report as SVG files: plot.py REPORT.json FOLDER."""

import json
import re
import subprocess
import sys
from pathlib import Path
from typing import TypedDict


class Point(TypedDict):
    series: str
    x: str
    median: float
    samples: list[float]


class Figure(TypedDict):
    id: str
    title: str
    x_label: str
    unit: str
    points: list[Point]


# Okabe and Ito's palette, which survives colour blindness. Markers differ as well.
COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999", "#882255"]
MARKERS = [7, 5, 9, 11, 13, 6, 4, 8, 10]
# The page shows these as tables, or within another plot.
UNPLOTTED = {"atomics", "k-fifo-p", "k-fifo-p-deviation", "lanes-1", "lanes-4", "memory", "never-refused"}


def quoted(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def by_series(points: list[Point]) -> dict[str, list[Point]]:
    series: dict[str, list[Point]] = {}
    for point in points:
        series.setdefault(point["series"], []).append(point)
    return series


def spread(point: Point) -> str:
    return f"{point['median']} {min(point['samples'])} {max(point['samples'])}"


def colour_of(index: int) -> str:
    return f"lc rgb '{COLOURS[index % len(COLOURS)]}'"


def style(index: int) -> str:
    return f"with linespoints {colour_of(index)} pt {MARKERS[index % len(MARKERS)]} ps 0.6 lw 1.5"


def plot(curves: list[tuple[str, list[str]]]) -> str:
    """Each curve is the options of one gnuplot plot, and its rows."""
    data = "".join("\n".join([*rows, "e\n"]) for _, rows in curves)
    return "plot " + ", ".join(f"'-' {options}" for options, _ in curves) + "\n" + data


def bars(figure: Figure) -> str:
    points = figure["points"]
    names = ", ".join(f"{quoted(point['series'])} {row}" for row, point in enumerate(points))
    rows = [f"{row} {spread(point)} {int(is_ours(point))}" for row, point in enumerate(points)]
    colour = f"($5 > 0 ? 0x{COLOURS[0][1:]} : 0xb0b0b0)"
    value = "(sprintf($2 < 100 ? '%.3g' : '%.0f', $2))"
    return (
        f"set xlabel {quoted(figure['unit'])}\nset ytics ({names}) scale 0\nunset key\nset grid noytics\n"
        f"set xrange [0:{1.12 * max(max(point['samples']) for point in points) or 1}]\n"
        f"set yrange [{len(points) - 0.4}:-0.6]\nset style fill solid noborder\n"
    ) + plot([
        (f"using 2:1:(0):2:($1-0.35):($1+0.35):{colour} with boxxyerror lc rgb variable", rows),
        ("using 3:1:($4-$3):(0) with vectors nohead lc rgb 'black'", rows),
        (f"using 4:1:{value} with labels left offset 0.5,0", rows),
    ])


def is_ours(point: Point) -> bool:
    return re.match(r"[A-Z]\w+(Queue|Channel)\b", point["series"]) is not None


def y_axis(unit: str, values: list[float]) -> str:
    wide = min(values) > 0 and max(values) > 30 * min(values)
    return f"set ylabel {quoted(unit)}\n" + ("set logscale y\n" if wide else "set yrange [0:*]\n")


def lines(figure: Figure) -> str:
    xs = sorted({point["x"] for point in figure["points"]}, key=float)
    curves = []
    for index, (name, points) in enumerate(by_series(figure["points"]).items()):
        # Each equation of the model comes just before the queue that it stands for, and shares its colour.
        shade = index // 2 if figure["id"] == "model" else index
        look = f"with lines {colour_of(shade)} dt 2 lw 1.5" if name.startswith("equation") else style(shade)
        rows = [f"{xs.index(point['x'])} {spread(point)}" for point in points]
        curves.append((f"using 1:2 {look} title {quoted(name)}", rows))
        curves.append((f"using 1:3:(0):($4-$3) with vectors nohead {colour_of(shade)} notitle", rows))
    ticks = ", ".join(f"{quoted(x)} {column}" for column, x in enumerate(xs))
    return (
        f"set xlabel {quoted(figure['x_label'])}\nset xtics ({ticks})\nset xrange [-0.2:{len(xs) - 0.8}]\n"
        + y_axis(figure["unit"], [point["median"] for point in figure["points"]])
        + plot(curves)
    )


def trade_off(speed: Figure, deviation: Figure) -> str:
    """The axis is log(1 + deviation), as a strict queue's is zero."""
    curves = []
    for index, (name, points) in enumerate(by_series(speed["points"]).items()):
        strays = by_series(deviation["points"])[name]
        rows = [f"{stray['median']} {point['median']}" for point, stray in zip(points, strays)]
        curves.append((f"using (log10(1+$1)):2 {style(index)} title {quoted(name)}", rows))
    ticks = ", ".join(f"'{value}' log10({value + 1})" for value in (0, 1, 3, 10, 30, 100, 300, 1000))
    return (
        f"set xlabel {quoted(deviation['unit'])}\nset xtics ({ticks})\nset xrange [-0.1:*]\n"
        f"set ylabel {quoted(speed['unit'])}\nset yrange [0:*]\n" + plot(curves)
    )


def draw(path: Path, title: str, height: int, commands: str) -> None:
    # A background of its own keeps a plot legible on a dark page.
    script = (
        f"set terminal svg size 720,{height} font 'sans-serif,13' noenhanced background rgb 'white'\n"
        f"set title {quoted(title)}\nset border 3\nset tics nomirror\nset grid lc rgb '#c8c8c8'\n"
        f"set key outside right top Left reverse samplen 2\n{commands}"
    )
    svg = subprocess.run(["gnuplot"], input=script, stdout=subprocess.PIPE, text=True, check=True).stdout
    svg = re.sub(r"<(title|desc)>.*?</\1>", "", svg)
    svg = re.sub(r"\s+", " ", svg)
    svg = re.sub(r"<g fill[^>]*> </g> ?", "", svg)
    path.write_text(svg.strip() + "\n")


def main(report: Path, folder: Path) -> None:
    figures: dict[str, Figure] = {figure["id"]: figure for figure in json.loads(report.read_text())["figures"]}
    folder.mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        if name in UNPLOTTED:
            continue
        path = folder / f"queues-{name}.svg"
        if len({point["x"] for point in figure["points"]}) == 1:
            draw(path, figure["title"], 120 + 20 * len(figure["points"]), bars(figure))
        else:
            draw(path, figure["title"], 320, lines(figure))
    if "k-fifo-p" in figures:
        speed = figures["k-fifo-p"]
        title = f"{speed['title']}, p = " + ", ".join(dict.fromkeys(point["x"] for point in speed["points"]))
        draw(folder / "queues-k-fifo-trade-off.svg", title, 320, trade_off(speed, figures["k-fifo-p-deviation"]))


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), Path(sys.argv[2]))
