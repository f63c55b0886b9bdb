// The whole page.

const SIGNS = { at_most: "≤", at_least: "≥", equals: "=" };
const VERDICTS = {
  converged: "converged",
  max_iterations: "not converged: reached max_iterations",
  diverged: "not converged: diverged",
  infeasible: "infeasible",
  unbounded: "no equilibrium: unbounded",
};

function drawPrices({ series, shared }) {
  const names = shared.map((row) => row.name).filter((name) => Object.hasOwn(series.multipliers, name));
  const { curves, keys } = coloured(names.map((name) => [name, series.multipliers[name]]), "constraints");
  fill("prices", chart(series.iterations, curves, { title: "iteration" }));
  fill("price-names", keys);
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
  return player.state === "waiting" && player.waiting_for.length ? `waiting for ${player.waiting_for.join(", ")}` : player.state;
}

function decisionOf({ decisions }) {
  if (!decisions) return "–";
  const named = decisions.prices || decisions.labels.some((label, k) => label !== `${k + 1}`);
  const parts = decisions.x.map((x, k) => (named ? `${decisions.labels[k]} ${number(x)}` : number(x)));
  return parts.slice(0, 24).join(" · ") + (parts.length > 24 ? " …" : "");
}

function drawTables(run) {
  const { shared, players, is_market } = run;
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
    { title: "player", cell: ({ name }) => (hasMarkets(run) ? chooser("player", name) : name) },
    { title: "state", cell: (player) => html("span", { class: `dot ${player.state}` }, stateOf(player)) },
    ...(run.community ? ALLOWANCE : [
      { title: "iteration", number: true, cell: (player) => number(player.iteration) },
      ...(hasMarkets(run) ? BILL : [{ title: is_market ? "sales" : "decision", cell: decisionOf }]),
    ]),
  ], [...players].sort((a, b) => urgency(b) - urgency(a) || (hasMarkets(run) ? byName(a, b) : 0)));
}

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
  else if (run.community && counts.has("running")) showVerdict(...agreementOf(run));
  else if (!run.players.length) showVerdict("no agent yet", "starting");
  else {
    const state = ["failed", "waiting", "running", "starting", "offline", "stopped"].find((one) => counts.has(one));
    showVerdict(state ?? "finishing", state ?? "running");
  }
  const stuck = run.players.filter((player) => player.reason);
  const worst = stuck.find((player) => player.state === "failed") ?? stuck.sort((a, b) => a.iteration - b.iteration)[0];
  showTrouble(run.broker_problem ?? run.conflict ?? (worst && `${worst.name}: ${worst.reason}`));

  const facts = run.community ? { run: run.run_id, ...factsOf(run.community) } : {
    run: run.run_id, algorithm: run.algorithm, iteration: number(run.iteration),
    residual: number(run.residual), tolerance: number(run.tolerance), messages: run.messages.toLocaleString("en-US"),
    "cost of devices": run.cost ? number(run.cost) : null,
  };
  fill("facts", Object.entries(facts).filter(([, value]) => value)
    .map(([name, value]) => html("div", {}, html("dt", {}, name), html("dd", {}, value))));
  fill("states", [...counts].sort().map(([state, count]) => html("span", { class: `dot ${state}` }, `${count} ${state}`)));
  drawGraph([...run.players].sort(byName));
  fill("residual", chart(run.series.iterations, [{ values: run.series.residual }], { logarithmic: true, title: "iteration" }));
  document.body.classList.toggle("over-time", hasMarkets(run));
  document.body.classList.toggle("serving", Boolean(run.community));
  if (run.community) drawCommunity(run);
  if (hasMarkets(run)) drawMarkets(run);
  else drawPrices(run);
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
