// The whole page.

const SIGNS = { at_most: "≤", at_least: "≥", equals: "=" };
const SERVING = ["running", "waiting"];
const VERDICTS = {
  converged: "converged",
  max_iterations: "not converged: reached max_iterations",
  diverged: "not converged: diverged",
  infeasible: "infeasible",
  no_schedule: "no schedule found",
  unbounded: "no equilibrium: unbounded",
};

function drawPrices({ series, shared }) {
  const names = shared.map((row) => row.name).filter((name) => Object.hasOwn(series.multipliers, name));
  const { curves, keys } = coloured(names.map((name) => [name, series.multipliers[name]]), "constraints");
  chart("prices", series.iterations, curves, { title: "iteration" });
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

function drawShared({ shared, is_market }) {
  table("shared", [
    { title: is_market ? "market" : "constraint", cell: (row) => row.name },
    { title: "", cell: bar },
    { title: is_market ? "sales" : "use", number: true, cell: (row) => number(row.use) },
    { title: "capacity", number: true, cell: (row) => `${SIGNS[row.sense] ?? ""} ${number(row.bound)}` },
    ...(is_market ? [{ title: "price", number: true, cell: (row) => number(row.price) }] : []),
    { title: "capacity price", number: true, cell: (row) => number(row.multiplier) },
  ], shared);
}

function drawPlayers(run) {
  const urgency = (player) => ["waiting", "stopped", "offline", "failed"].indexOf(player.state);
  const decisions = { title: run.is_market ? "sales" : "decision", cell: decisionOf };
  table("players", [
    { title: "player", cell: ({ name }) => (hasSchedules(run) ? chooser("player", name) : name) },
    { title: "state", cell: (player) => html("span", { class: `dot ${player.state}` }, stateOf(player)) },
    run.community ? allowanceColumn(run) : { title: "iteration", number: true, cell: (player) => number(player.iteration) },
    ...(run.summary || run.has_no_answer ? [] : [decisions]),
  ], [...run.players].sort((a, b) => urgency(b) - urgency(a) || (run.summary ? byName(a, b) : 0)));
}

function showVerdict(text, state) {
  Object.assign(elementOf("verdict"), { textContent: text, className: state });
}

function showTrouble(lines) {
  fill("trouble", lines.map((line) => html("p", {}, line.replaceAll("`", ""))));
  elementOf("trouble").hidden = !lines.length;
}

const capitalised = (text) => text && `${text[0].toUpperCase()}${text.slice(1)}.`;
const hasResidual = (run) => !run.ending || run.residual !== null;
const hasSchedules = (run) => Boolean(run.summary) && !run.has_no_answer;

function drawHeader(run, counts) {
  if (run.ending) showVerdict(VERDICTS[run.ending], run.ending === "converged" ? "done" : "failed");
  else if (run.community && run.broker_problem) showVerdict("unknown", "waiting");
  else if (run.community && SERVING.some((state) => counts.has(state))) showVerdict(...agreementOf(run));
  else if (!run.players.length) showVerdict("no agent yet", "starting");
  else {
    const state = ["failed", "waiting", "running", "starting", "offline", "stopped"].find((one) => counts.has(one));
    showVerdict(state ?? "finishing", state ?? "running");
  }
  const slot = run.community?.slots.at(-1), from = run.times[0]?.slice(0, 16).replace("T", " ");
  const period = slot ? `plan for ${slot.time}` : from && `${number(run.times.length * run.hours)} h from ${from}`;
  const name = run.game ?? (run.run_id && `run ${run.run_id}`);
  fill("occasion", [[name, period, run.saved && `solved ${run.saved}`].filter(Boolean).join(" · ")]);
  document.title = [name, "nashmesh"].filter(Boolean).join(" · ");
  const stuck = run.players.filter((player) => player.reason && (!run.community || player.state === "failed"));
  const worst = stuck.find((player) => player.state === "failed") ?? stuck.sort((a, b) => a.iteration - b.iteration)[0];
  const problem = run.broker_problem ?? capitalised(run.conflict) ?? (worst && `${worst.name}: ${worst.reason}`);
  showTrouble([problem, ...(run.ending === "converged" ? [] : run.remarks), ...run.cautions, ...(run.community?.notices ?? [])].filter(Boolean));
}

function drawSolver(run, counts) {
  const facts = run.community ? { run: run.run_id, ...factsOf(run.community) } : {
    run: run.run_id, algorithm: run.algorithm, iteration: number(run.iteration),
    ...(hasResidual(run) && { residual: number(run.residual), tolerance: number(run.tolerance) }), messages: run.messages.toLocaleString("en-US"),
    "on/off decisions": run.ending === "converged" && run.remarks.join(" "),
  };
  fill("facts", Object.entries(facts).filter(([, value]) => value)
    .map(([name, value]) => html("div", {}, html("dt", {}, name), html("dd", {}, value))));
  if (run.community) return;
  fill("states", [...counts].sort().map(([state, count]) => html("span", { class: `dot ${state}` }, `${count} ${state}`)));
  drawGraph([...run.players].sort(byName));
  if (hasResidual(run)) chart("residual", run.series.iterations, [{ values: run.series.residual }], { logarithmic: true, title: "iteration" });
}

/** A run that has not converged shows nobody as done. */
function withEndedPlayers(run) {
  if (!run.ending || run.ending === "converged") return run;
  return { ...run, players: run.players.map((player) => (player.state === "done" ? { ...player, state: "ended" } : player)) };
}

function draw(run) {
  const counts = new Map(), hasConstraints = !run.summary && !run.has_no_answer && run.shared.length > 0;
  for (const { state } of run.players) counts.set(state, (counts.get(state) ?? 0) + 1);
  // Sections are revealed first, since a chart is drawn to the width that it has.
  const shown = {
    cars: run.summary?.cars, bills: run.summary?.bills, markets: run.summary?.markets,
    past: run.community, groups: run.community, slots: run.community,
    load: hasMarkets(run) && (!run.has_no_answer || run.conflict), tariff: hasMarkets(run) && !run.has_no_answer, devices: hasSchedules(run),
    shared: hasConstraints, prices: hasConstraints, graph: !run.community, residual: !run.community && hasResidual(run),
  };
  for (const [id, wanted] of Object.entries(shown)) reveal(id, wanted);
  elementOf("bills").closest("section").classList.toggle("wide", !shown.cars);
  drawHeader(run, counts);
  drawSummary(run);
  if (run.community) drawCommunity(run);
  if (hasMarkets(run)) drawMarkets(run);
  if (hasSchedules(run)) drawSchedules(run);
  if (hasConstraints) drawShared(run);
  if (hasConstraints) drawPrices(run);
  drawPlayers(run);
  drawSolver(run, counts);
}

let latest = null, drawnWidth = 0;

/** Drawing replaces a table's buttons, so the keyboard's focus goes to the new one of that name. */
function keepingFocus(redraw) {
  const focused = document.activeElement, list = focused?.closest("table");
  redraw();
  if (!list || focused.isConnected) return;
  [...list.querySelectorAll("button")].find((one) => one.textContent === focused.textContent)?.focus({ preventScroll: true });
}

function show(run) {
  latest = withEndedPlayers(run);
  drawnWidth = innerWidth;
  keepingFocus(() => draw(latest));
}
addEventListener("resize", () => latest && innerWidth !== drawnWidth && show(latest));

async function follow() {
  let shown = null;
  for (;;) {
    const text = await fetch("overview.json").then((response) => (response.ok ? response.text() : null), () => null);
    if (text === null) {
      showTrouble(["The observer does not answer. This is the last that it showed."]);
      if (latest?.community) showVerdict("unknown", "waiting");
    } else if (text !== shown) show(JSON.parse(text));
    shown = text;
    await new Promise((resolve) => setTimeout(resolve, 1000));
  }
}

const finished = JSON.parse(elementOf("data").textContent);
if (finished) show(finished);
else follow();
