// Time series in SVG. A time is in seconds, and a value of NaN is a gap.

/** @typedef {{colour: string, values: number[]}} Series */

const margin = { left: 46, right: 2, top: 6, bottom: 20 };

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 */
function shape(tag, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.textContent = text;
  return element;
}

/** @type {(kind: string, d: string, colour: string) => SVGElement} */
function path(kind, d, colour) {
  const element = shape("path", { class: kind, d });
  element.style.setProperty("--colour", colour);
  return element;
}

/**
 * Draws the axes, and returns what turns a sample's index and value into a point.
 * @param {Element} svg
 * @param {number[]} times
 * @param {number[]} ticks From the bottom to the top.
 * @param {(value: number) => number} scale
 * @param {(value: number) => string} label
 * @returns {(index: number, value: number) => string}
 */
function frame(svg, times, ticks, scale, label) {
  const [right, bottom] = [svg.clientWidth - margin.right, svg.clientHeight - margin.bottom];
  const now = times[times.length - 1];
  const span = Math.max(10, Math.ceil(now - times[0]));
  const [low, high] = [scale(ticks[0]), scale(ticks[ticks.length - 1])];
  /** @param {number} value */
  const y = (value) => bottom - ((bottom - margin.top) * (Math.max(scale(value), low) - low)) / (high - low);
  svg.replaceChildren(
    ...ticks.flatMap((tick) => [
      shape("line", { x1: margin.left, x2: right, y1: y(tick), y2: y(tick) }),
      shape("text", { x: margin.left - 6, y: y(tick) + 4, "text-anchor": "end" }, label(tick)),
    ]),
    shape("text", { x: margin.left, y: bottom + 16 }, `${span} s ago`),
    shape("text", { x: right, y: bottom + 16, "text-anchor": "end" }, "now"),
  );
  return (index, value) =>
    `${(right - ((right - margin.left) * (now - times[index])) / span).toFixed(1)},${y(value).toFixed(1)}`;
}

/**
 * The first series is on top.
 * @type {(svg: Element, times: number[], series: Series[], label: (value: number) => string) => void}
 */
export function drawStack(svg, times, series, label) {
  const levels = [times.map(() => 0)];
  for (const { values } of [...series].reverse())
    levels.unshift(levels[0].map((below, i) => below + (values[i] || 0)));
  const quarter = Math.max(1, ...levels[0].map((value) => value / 4));
  const power = 10 ** Math.floor(Math.log10(quarter));
  const step = power * ([1, 2, 5].find((factor) => factor * power >= quarter) ?? 10);
  const ticks = [0, 1, 2, 3, 4].map((i) => i * step).filter((tick) => tick < 4 * quarter + step);
  const point = frame(svg, times, ticks, (value) => value, label);
  const edges = levels.map((level) => level.map((value, i) => point(i, value)));
  series.forEach(({ colour }, i) => {
    svg.append(path("area", `M${[...edges[i], ...[...edges[i + 1]].reverse()].join("L")}Z`, colour));
  });
}

/**
 * Times, on a logarithmic scale.
 * @type {typeof drawStack}
 */
export function drawWaits(svg, times, series, label) {
  const longest = Math.max(0.01, ...series.flatMap(({ values }) => values.filter((value) => value > 0)));
  const marks = [0.0001, 0.001, 0.01, 0.1, 1, 10, 60, 600, 3600, 86400];
  while (marks[marks.length - 1] < longest) marks.push(10 * marks[marks.length - 1]);
  const ticks = marks.slice(0, marks.findIndex((mark) => mark >= longest) + 1);
  const point = frame(svg, times, ticks, Math.log10, label);
  for (const { colour, values } of [...series].reverse()) {
    // A stretch begins with a dot, so that a lone sample shows.
    const steps = values.map((value, i) =>
      Number.isNaN(value) ? "" : values[i - 1] >= 0 ? `L${point(i, value)}` : `M${point(i, value)}h0`,
    );
    svg.append(path("trace", steps.join(""), colour));
  }
}
