"use strict";
// Names come from users, so they only ever enter the page as text nodes.

const COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7d5ba6", "#8c6d31"];
const SIGNS = { at_most: "≤", at_least: "≥", equals: "=" };
const VERDICTS = {
  converged: "converged",
  max_iterations: "not converged: reached max_iterations",
  diverged: "not converged: diverged",
  infeasible: "infeasible",
  unbounded: "no equilibrium: unbounded",
};

function build(element, attributes, children) {
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.append(...children);
  return element;
}
const html = (tag, attributes, ...children) => build(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const fill = (id, children) => document.getElementById(id).replaceChildren(...children);

function number(value) {
  if (value === null || value === undefined) return "–";
  const size = Math.abs(value);
  if (size !== 0 && (size < 1e-3 || size >= 1e7)) return value.toExponential(1);
  return value.toLocaleString("en-US", size >= 1000 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 4 });
}

// The graph

function edgesOf(players) {
  const index = new Map(players.map((player, k) => [player.name, k]));
  const edges = new Map();
  players.forEach((player, a) => {
    for (const b of player.neighbours.map((name) => index.get(name))) {
      if (b !== undefined) edges.set(`${Math.min(a, b)} ${Math.max(a, b)}`, [a, b]);
    }
  });
  return [...edges.values()];
}

/** Fruchterman and Reingold's springs, from a circle, so that one graph always looks the same. */
function springLayout(count, edges) {
  const points = Array.from({ length: count }, (_, k) => {
    const angle = (2 * Math.PI * k) / count;
    return [Math.cos(angle), Math.sin(angle)];
  });
  const steps = Math.min(300, Math.floor(4e7 / count ** 2));
  const ideal = 2 / Math.sqrt(count);
  for (let step = 0; step < steps; step++) {
    const forces = points.map(([x, y]) => [-x, -y]);
    const pull = (a, b, strength) => {
      const dx = points[b][0] - points[a][0], dy = points[b][1] - points[a][1];
      const factor = strength(Math.sqrt(dx * dx + dy * dy) + 1e-6);
      forces[a][0] += factor * dx; forces[a][1] += factor * dy;
      forces[b][0] -= factor * dx; forces[b][1] -= factor * dy;
    };
    const repel = (distance) => -((ideal / distance) ** 2);
    for (let a = 0; a < count; a++) for (let b = 0; b < a; b++) pull(a, b, repel);
    for (const [a, b] of edges) pull(a, b, (distance) => (distance / ideal) * Math.min(1, count / edges.length / 2));
    forces.forEach(([x, y], k) => {
      const factor = Math.min(1, (0.1 * (1 - step / steps)) / (Math.hypot(x, y) + 1e-9));
      points[k] = [points[k][0] + factor * x, points[k][1] + factor * y];
    });
  }
  const fit = (axis, from, to) => {
    const values = points.map((point) => point[axis]);
    const low = Math.min(...values), span = Math.max(...values) - low;
    return values.map((value) => from + (to - from) * (span > 1e-3 ? (value - low) / span : 0.5));
  };
  const ys = fit(1, 22, 488);
  return fit(0, 50, 550).map((x, k) => [x, ys[k]]);
}

let laidOut = { key: null, points: [] };

function drawGraph(players) {
  const edges = edgesOf(players);
  const key = JSON.stringify([players.map((player) => player.name), edges.length]);
  if (key !== laidOut.key) laidOut = { key, points: springLayout(players.length, edges) };
  const at = laidOut.points, few = players.length <= 50;
  const line = (a, b, kind) => svg("line", { x1: at[a][0], y1: at[a][1], x2: at[b][0], y2: at[b][1], class: kind });
  const waitsFor = (a, b) => players[a].waiting_for.includes(players[b].name);
  const absent = (k) => ["offline", "failed", "stopped"].includes(players[k].state);
  const blocked = edges.filter(([a, b]) => (waitsFor(a, b) && (few || absent(b))) || (waitsFor(b, a) && (few || absent(a))));
  const nodes = players.map((player, k) => {
    const radius = few || absent(k) ? 10 : 5;
    const label = player.name.length > 18 ? `${player.name.slice(0, 17)}…` : player.name;
    return svg(
      "g", { class: `node ${player.state}`, transform: `translate(${at[k]})` },
      svg("title", {}, `${player.name}: ${stateOf(player)}`),
      svg("circle", { r: radius }),
      ...(few || absent(k) ? [svg("text", { y: radius + 13, "text-anchor": "middle" }, label)] : []),
    );
  });
  fill("graph", [
    ...edges.map(([a, b]) => line(a, b, "edge")),
    ...blocked.map(([a, b]) => line(a, b, "wait")),
    ...nodes.filter((_, k) => !absent(k)),
    ...nodes.filter((_, k) => absent(k)),
  ]);
}

// The charts

function ticks(low, high, whole) {
  const rough = (high - low) / 5, power = 10 ** Math.floor(Math.log10(rough));
  const step = Math.max(whole ? 1 : 0, [1, 2, 5, 10].find((factor) => factor * power >= rough) * power);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, k) => (first + k) * step + 0);
}

function drawChart(id, iterations, curves, logarithmic) {
  const lines = curves.map((values) =>
    values.flatMap((value, k) =>
      value === null || (logarithmic && value <= 0) ? [] : [[iterations[k], logarithmic ? Math.log10(value) : value]]));
  const heights = lines.flat().map((point) => point[1]);
  if (!heights.length) return fill(id, [svg("text", { x: 300, y: 105, "text-anchor": "middle" }, "nothing to show")]);
  let low = heights.reduce((a, b) => Math.min(a, b)), high = heights.reduce((a, b) => Math.max(a, b));
  [low, high] = logarithmic ? [Math.floor(low), Math.floor(high) + 1] : [Math.min(low, 0), Math.max(high * 1.05, 0)];
  if (high === low) high += 1;
  const first = iterations[0], last = Math.max(iterations.at(-1), first + 1);
  const x = (value) => 58 + (520 * (value - first)) / (last - first);
  const y = (value) => 180 - (170 * (value - low)) / (high - low);
  fill(id, [
    ...ticks(low, high, logarithmic).flatMap((value) => [
      svg("line", { x1: 58, x2: 578, y1: y(value), y2: y(value), class: "grid" }),
      svg("text", { x: 52, y: y(value) + 4, "text-anchor": "end" }, logarithmic ? `1e${value}` : number(value)),
    ]),
    ...ticks(first, last, true).map((value) => svg("text", { x: x(value), y: 196, "text-anchor": "middle" }, number(value))),
    svg("text", { x: 318, y: 211, "text-anchor": "middle" }, "iteration"),
    ...lines.map((points, k) =>
      svg("polyline", {
        class: "curve",
        stroke: curves.length > COLOURS.length ? COLOURS[0] : COLOURS[k],
        opacity: curves.length > COLOURS.length ? 0.35 : 1,
        points: [...points, ...points.slice(-1)].map(([a, b]) => `${x(a).toFixed(1)},${y(b).toFixed(1)}`).join(" "),
      })),
  ]);
}

function drawPrices({ series, shared }) {
  const names = shared.map((row) => row.name).filter((name) => Object.hasOwn(series.multipliers, name));
  drawChart("prices", series.iterations, names.map((name) => series.multipliers[name]), false);
  fill("price-names", names.length > COLOURS.length
    ? [`${names.length} constraints, one line each`]
    : names.map((name, k) => html("span", { class: "dot", style: `--state: ${COLOURS[k]}` }, name)));
}

// The tables

function table(id, columns, rows) {
  const kind = (column) => ({ class: column.number ? "number" : "" });
  fill(id, [
    html("tr", {}, ...columns.map((column) => html("th", kind(column), column.title))),
    ...rows.map((row) => html("tr", {}, ...columns.map((column) => html("td", kind(column), column.cell(row))))),
  ]);
}

/** The mark on the bar is the bound. */
function bar({ use, bound, sense }) {
  if (use === null) return "not shared";
  if (!bound) return "";
  const excess = (use - bound) / Math.abs(bound);
  const broken = { at_most: excess, at_least: -excess, equals: Math.abs(excess) }[sense] > 0.01;
  const width = Math.max(0, Math.min(100, (80 * use) / bound));
  return html("div", { class: `bar ${broken ? "offline" : "running"}` }, html("div", { style: `width: ${width}%` }));
}

function stateOf(player) {
  return player.state === "waiting" ? `waiting for ${player.waiting_for.join(", ")}` : player.state;
}

function decisionOf({ decisions }) {
  if (!decisions) return "–";
  const parts = decisions.x.map((x, k) => (decisions.prices ? `${decisions.labels[k]} ${number(x)}` : number(x)));
  return parts.slice(0, 24).join(" · ") + (parts.length > 24 ? " …" : "");
}

function drawTables({ shared, players, is_market }) {
  table("shared", [
    { title: is_market ? "market" : "constraint", cell: (row) => row.name },
    { title: "", cell: bar },
    { title: is_market ? "sales" : "use", number: true, cell: (row) => number(row.use) },
    { title: "capacity", number: true, cell: (row) => `${SIGNS[row.sense] ?? ""} ${number(row.bound)}` },
    ...(is_market ? [{ title: "price", number: true, cell: (row) => number(row.price) }] : []),
    { title: "capacity price", number: true, cell: (row) => number(row.multiplier) },
  ], shared);
  const urgency = (player) => ["waiting", "stopped", "offline", "failed"].indexOf(player.state);
  table("players", [
    { title: "player", cell: (player) => player.name },
    { title: "state", cell: (player) => html("span", { class: `dot ${player.state}` }, stateOf(player)) },
    { title: "iteration", number: true, cell: (player) => number(player.iteration) },
    { title: is_market ? "sales" : "decision", cell: decisionOf },
  ], [...players].sort((a, b) => urgency(b) - urgency(a)));
}

// The whole page

function showVerdict(text, state) {
  Object.assign(document.getElementById("verdict"), { textContent: text, className: state });
}

function showTrouble(text) {
  Object.assign(document.getElementById("trouble"), { textContent: text ?? "", hidden: !text });
}

function draw(run) {
  const counts = new Map();
  for (const { state } of run.players) counts.set(state, (counts.get(state) ?? 0) + 1);
  if (run.ending) showVerdict(VERDICTS[run.ending], run.ending === "converged" ? "done" : "failed");
  else if (!run.players.length) showVerdict("no agent yet", "starting");
  else {
    const state = ["failed", "waiting", "running", "starting", "offline", "stopped"].find((one) => counts.has(one));
    showVerdict(state ?? "finishing", state ?? "running");
  }
  const stuck = run.players.filter((player) => player.reason);
  const worst = stuck.find((player) => player.state === "failed") ?? stuck.sort((a, b) => a.iteration - b.iteration)[0];
  showTrouble(run.broker_problem ?? run.conflict ?? (worst && `${worst.name}: ${worst.reason}`));

  const facts = {
    run: run.run_id, algorithm: run.algorithm, iteration: number(run.iteration),
    residual: number(run.residual), tolerance: number(run.tolerance), messages: run.messages.toLocaleString("en-US"),
  };
  fill("facts", Object.entries(facts).filter(([, value]) => value)
    .map(([name, value]) => html("div", {}, html("dt", {}, name), html("dd", {}, value))));
  fill("states", [...counts].sort().map(([state, count]) => html("span", { class: `dot ${state}` }, `${count} ${state}`)));
  drawGraph([...run.players].sort((a, b) => a.name.localeCompare(b.name, "en", { numeric: true })));
  drawChart("residual", run.series.iterations, [run.series.residual], true);
  drawPrices(run);
  drawTables(run);
}

async function follow() {
  let shown = null;
  for (;;) {
    const text = await fetch("overview.json").then((response) => (response.ok ? response.text() : null), () => null);
    if (text === null) showTrouble("The observer does not answer. This is the last that it showed.");
    else if (text !== shown) draw(JSON.parse(text));
    shown = text;
    await new Promise((resolve) => setTimeout(resolve, 1000));
  }
}

const finished = JSON.parse(document.getElementById("data").textContent);
if (finished) draw(finished);
else follow();
