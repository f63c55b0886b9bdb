"use strict";
// Names come from users, so they only ever enter the page as text nodes.

const COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7d5ba6", "#8c6d31"];

function build(element, attributes, children) {
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.append(...children);
  return element;
}
const html = (tag, attributes, ...children) => build(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const elementOf = (target) => (typeof target === "string" ? document.getElementById(target) : target);
const fill = (target, children) => elementOf(target).replaceChildren(...children);
const titled = (title, unit) => (unit ? `${title} (${unit})` : title);

/** Shows or hides the section around an element. */
function reveal(id, shown) {
  elementOf(id).closest("section").hidden = !shown;
}

const COLLATOR = new Intl.Collator("en", { numeric: true });
const byName = (a, b) => COLLATOR.compare(a.name, b.name);

function number(value) {
  if (value === null || value === undefined) return "–";
  const size = Math.abs(value);
  if (size !== 0 && (size < 1e-3 || size >= 1e7)) return value.toExponential(1);
  return value.toLocaleString("en-US", size >= 1000 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 4 });
}

const short = (value) => (Math.abs(value) >= 1e5 ? value.toLocaleString("en-US", { notation: "compact" }) : number(value));

function ticks(low, high, whole) {
  const rough = (high - low) / 5, power = 10 ** Math.floor(Math.log10(rough));
  const step = Math.max(whole ? 1 : 0, [1, 2, 5, 10].find((factor) => factor * power >= rough) * power);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, k) => (first + k) * step + 0);
}

const AXIS = 52, HEIGHT = 215;
const widthOf = (target) => Math.max(elementOf(target).clientWidth, 200);
const roomForLabels = (target, letters = 5) => Math.max(2, Math.floor((widthOf(target) - AXIS) / (8 * letters + 18)));

/**
 * Draws in pixels, so that the text is as large on a phone as anywhere.
 * Each curve has `values`, one for each of `xs`, and may have a `colour` and a `kind` (its class).
 * With `steps`, a value lasts for one unit of x, and the curve breaks where none does. `name` turns an x into its label.
 * `shaded` are xs to be marked, and with `floating` the axis need not include zero.
 */
function chart(target, xs, curves, { logarithmic, steps, floating, title = "", unit = "", name = number, marks, shaded = [] } = {}) {
  const right = widthOf(target) - 20, middle = (AXIS + right) / 2;
  const lines = curves.map(({ values }) =>
    values.flatMap((value, k) => {
      if (value === null || (logarithmic && value <= 0)) return [];
      const point = [xs[k], logarithmic ? Math.log10(value) : value];
      return steps ? [point, [xs[k] + 1, value]] : [point];
    }));
  const heights = lines.flat().map((point) => point[1]);
  if (!heights.length) return fill(target, [svg("text", { x: middle, y: HEIGHT / 2, "text-anchor": "middle" }, "nothing to show")]);
  let low = heights.reduce((a, b) => Math.min(a, b)), high = heights.reduce((a, b) => Math.max(a, b));
  [low, high] = logarithmic || floating ? [Math.floor(low), Math.floor(high) + 1] : [Math.min(low * 1.05, 0), Math.max(high * 1.05, 0)];
  if (high === low) high += 1;
  const first = xs[0], last = Math.max(xs.at(-1) + (steps ? 1 : 0), first + 1);
  const x = (value) => AXIS + ((right - AXIS) * (value - first)) / (last - first);
  const y = (value) => 180 - (160 * (value - low)) / (high - low);
  const path = (points) => points.map(([a, b]) => `${x(a).toFixed(1)},${y(b).toFixed(1)}`).join(" ");
  fill(target, [
    ...shaded.map((at) => svg("rect", { x: x(at), y: y(high), width: x(at + 1) - x(at), height: y(low) - y(high), class: "shade" })),
    svg("text", { x: AXIS - 6, y: 11, "text-anchor": unit.length > 6 ? "middle" : "end" }, unit),
    ...ticks(low, high, logarithmic).flatMap((value) => [
      svg("line", { x1: AXIS, x2: right, y1: y(value), y2: y(value), class: "grid" }),
      svg("text", { x: AXIS - 6, y: y(value) + 4, "text-anchor": "end" }, logarithmic ? `1e${value}` : short(value)),
    ]),
    ...(marks ?? ticks(first, last, true)).map((value) => svg("text", { x: x(value), y: 196, "text-anchor": "middle" }, name(value))),
    svg("text", { x: middle, y: 212, "text-anchor": "middle" }, title),
    ...lines.flatMap((points, k) => {
      const { colour = COLOURS[0], kind = "" } = curves[k];
      const runs = [];
      points.forEach((point, at) => (!at || (steps && at % 2 === 0 && point[0] > points[at - 1][0]) ? runs.push([point]) : runs.at(-1).push(point)));
      return runs.flatMap((run) => [
        ...(kind === "filled" ? [svg("polygon", { class: "area", fill: colour, points: path([[run[0][0], 0], ...run, [run.at(-1)[0], 0]]) })] : []),
        svg("polyline", { class: `curve ${kind}`, stroke: colour, points: path([...run, run.at(-1)]) }),
      ]);
    }),
  ]);
}

const key = (name, colour) => html("span", { class: "dot", style: `--state: ${colour}` }, name);

/** Curves in colours of their own, with a key; or, if they are too many, all faint. */
function coloured(named, what) {
  const many = named.length > COLOURS.length;
  return {
    curves: named.map(([, values], k) => (many ? { values, kind: "faint" } : { values, colour: COLOURS[k] })),
    keys: many ? [`${named.length} ${what}, one line each`] : named.map(([name], k) => key(name, COLOURS[k])),
  };
}

const MOST_ROWS = 500;

/** `count` is how many rows there are in all. On a phone, the rows of a wide table fold. */
function table(id, columns, rows, count = rows.length) {
  const kind = (column) => ({ class: column.number ? "number" : "", "data-title": column.title });
  const shown = rows.slice(0, MOST_ROWS);
  elementOf(id).classList.toggle("folding", columns.length > 4);
  fill(id, [
    html("tr", {}, ...columns.map((column) => html("th", kind(column), column.title))),
    ...shown.map((row) => html("tr", {}, ...columns.map((column) => html("td", kind(column), column.cell(row))))),
    ...(count > shown.length ? [html("tr", {}, html("td", { colspan: columns.length }, `and ${number(count - shown.length)} more`))] : []),
  ]);
}
