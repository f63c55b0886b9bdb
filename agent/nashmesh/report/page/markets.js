// A market game: the operator's summary, one market's load and price, and one player's devices.

const MOST_DEVICES = 12;
const hasMarkets = (run) => Object.keys(run.markets).length > 0;

/** Without the solver's last digits, which would show as 3e-12. */
function tidy(values, scale = Math.max(1e-3, ...values.map(Math.abs))) {
  return values.map((value) => (value !== null && Math.abs(value) < 1e-6 * scale ? 0 : value));
}

/** A limit that never changes comes as one number. */
const each = (market, limit) => market.price.map((_, k) => (Array.isArray(limit) ? limit[k] : limit));
const isBalance = (market) => "at_most" in market && `${market.at_most}` === `${market.at_least}`;

/** Draw what is chosen, now and after each change. A list that is the same is left alone: it may be open. */
function choose(id, names, draw) {
  const select = document.getElementById(id), chosen = select.value;
  if (names.length !== select.length || names.some((name, k) => name !== select.options[k].value)) {
    fill(id, names.map((name) => html("option", { value: name }, name)));
    if (names.includes(chosen)) select.value = chosen;
  }
  select.onchange = () => draw(select.value);
  select.onchange();
}

function chooser(id, name) {
  const button = html("button", { type: "button" }, name);
  button.onclick = () => {
    const select = document.getElementById(id);
    select.value = name;
    select.dispatchEvent(new Event("change"));
    select.closest("section").scrollIntoView({ block: "nearest" });
  };
  return button;
}

function overTime(target, { times, hours }, periods, curves, options) {
  const xs = Array.from({ length: periods }, (_, k) => k), room = Math.min(8, roomForLabels(target));
  const every = [1, 2, 3, 4, 6, 12, 24, 48, 96, 168, 336, 672, periods].find((step) => periods / step <= room);
  const axis = { steps: true, marks: xs.filter((k) => k % every === 0), title: "period", ...options };
  const [from, to] = every * hours >= 24 ? [5, 10] : [11, 16];
  const clock = times.length >= periods && { name: (k) => times[k].slice(from, to), title: `from ${times[0].slice(0, 10)}` };
  chart(target, xs, curves, { ...axis, ...clock });
}

/** For a single period: one step for each name. */
function sideBySide(target, names, values, options) {
  const xs = names.map((_, k) => k), every = Math.ceil(names.length / roomForLabels(target, 12));
  const marks = xs.filter((k) => k % every === 0).map((k) => k + 0.5);
  chart(target, xs, [{ values, kind: "filled" }], { steps: true, marks, name: (x) => names[x - 0.5].slice(0, 14), ...options });
}

function limitCurves(market) {
  return [["at_most", -1], ["at_least", 1]].filter(([side]) => side in market).flatMap(([side, inwards]) => {
    const values = each(market, market[side]), margins = each(market, market.margin);
    const cautious = { values: values.map((value, k) => value + inwards * margins[k]), colour: COLOURS[4], kind: "margin" };
    return [{ values, colour: COLOURS[1], kind: "limit" }, ...(market.margin ? [cautious] : [])];
  });
}

function drawLoad(run, name) {
  const market = run.markets[name], periods = market.price.length, limits = limitCurves(market), unit = run.units.power;
  if (run.has_no_answer) {
    const shaded = Object.hasOwn(run.conflict_periods, name) ? run.conflict_periods[name] : [];
    fill("load-title", ["Limit of"]);
    overTime("load", run, periods, limits, { unit, shaded });
    fill("load-names", [key("limit", COLOURS[1]), ...(shaded.length ? [key("not met here", "var(--shade)")] : [])]);
  } else if (isBalance(market)) {
    const users = run.players.filter(({ decisions }) => Object.hasOwn(decisions?.buys ?? {}, name)).sort(byName);
    const buys = (k) => tidy(users.map(({ decisions }) => decisions.buys[name][k]), 1);
    const traded = market.price.map((_, k) => buys(k).reduce((sum, power) => sum + Math.max(power, 0), 0));
    fill("load-title", ["Bought and sold in"]);
    if (periods > 1) overTime("load", run, periods, [{ values: traded, kind: "filled" }], { unit });
    else sideBySide("load", users.map((user) => user.name), buys(0), { unit });
    fill("load-names", [key("by those who share their decisions", COLOURS[0])]);
  } else {
    const load = run.planned_for ? `of ${run.planned_for} only` : "load";
    fill("load-title", [run.community ? "Planned load on" : run.ending === "converged" ? "Load on" : "Unfinished load on"]);
    overTime("load", run, periods, [...(market.total ? [{ values: tidy(market.total), kind: "filled" }] : []), ...limits], { unit });
    fill("load-names", [
      key(market.total ? load : "the load is not shared", COLOURS[0]),
      ...(limits.length ? [key(run.planned_for ? "their part of the limit" : "limit", COLOURS[1])] : []),
      ...(market.margin ? [key("less the margin for risk", COLOURS[4])] : []),
    ]);
  }
}

function drawPrice(run, name) {
  const { price } = run.markets[name], all = Object.entries(run.markets), unit = run.units.price;
  if (price.length === 1 && all.length > 1) {
    fill("tariff-names", [key("in each market", COLOURS[0])]);
    sideBySide("tariff", all.map(([one]) => one), all.map(([, one]) => one.price[0]), { unit });
  } else {
    const whose = run.planned_for ? `for ${run.planned_for}` : `in ${name}`;
    fill("tariff-names", [key(run.community ? `the tariff ${whose}` : `${whose}, raised or lowered where a limit binds`, COLOURS[2]), run.summary.price_note]);
    overTime("tariff", run, price.length, [{ values: tidy(price), colour: COLOURS[2], kind: "filled" }], { unit });
  }
}

/** A device's powers share a chart. What it stores, and a temperature, get one of their own. */
function chartsOf(title, variables, periods, units) {
  const named = Object.entries(variables).filter(([, values]) => [periods, periods + 1].includes(values.length))
    .map(([name, values]) => [name, tidy(values.slice(0, periods))]);
  const apart = new Map([["stored", { unit: units.energy }], ["temperature", { unit: "°", floating: true }]]);
  const isPower = ([name]) => title === "buys" || !apart.has(name);
  return [
    { title, named: named.filter(isPower), options: { unit: units.power } },
    ...named.filter((one) => !isPower(one)).map((one) => ({ title, named: [one], options: apart.get(one[0]) })),
  ].filter((one) => one.named.length);
}

function drawSchedule(run, player) {
  const decisions = player?.decisions;
  if (run.community?.absent.some(({ name }) => name === player?.name)) return fill("devices", ["Unknown, since this player is not serving."]);
  if (!decisions?.buys) return fill("devices", ["This player does not share its decisions."]);
  const periods = Object.values(decisions.buys)[0].length, parts = [["buys", decisions.buys], ...Object.entries(decisions.devices ?? {})];
  const charts = parts.slice(0, MOST_DEVICES).flatMap(([title, variables]) => chartsOf(title, variables, periods, run.units));
  const figures = charts.map(({ title }) => html("figure", {},
    html("figcaption", { class: "legend" }, html("b", {}, title)), svg("svg", { class: "chart", role: "img", "aria-label": title })));
  fill("devices", [...figures, ...(parts.length > MOST_DEVICES ? [`and ${parts.length - MOST_DEVICES} more`] : [])]);
  charts.forEach(({ named, options }, k) => {
    const [caption, target] = figures[k].children, { curves, keys } = coloured(named, "of them");
    if (periods === 1) return sideBySide(target, named.map(([name]) => name), named.map(([, [value]]) => value), options);
    caption.append(...keys);
    overTime(target, run, periods, curves, options);
  });
}

/** `select` is the list that a click on a row's first cell chooses from. */
function textTable(id, cells, select) {
  if (!cells) return;
  const cell = (k) => (row) => (k === 0 && select ? chooser(select, row[0]) : row[k]);
  table(id, cells.header.map((title, k) => ({ title, number: k >= cells.words, cell: cell(k) })), cells.rows, cells.count);
}

function drawSummary(run) {
  const { findings = [], cars, bills, markets } = run.summary ?? {};
  fill("findings", findings.map(({ tone, title, detail }) => html("div", { class: tone }, html("h2", {}, title), html("p", {}, detail))));
  textTable("cars", cars);
  textTable("bills", bills, "player");
  fill("bills-note", [bills?.notes.join(" ") ?? ""]);
  fill("markets-title", [run.has_no_answer ? "What conflicts" : run.planned_for ? `Markets, for ${run.planned_for} only` : "Markets"]);
  textTable("markets", markets, "market");
}

function drawMarkets(run) {
  const conflicts = (name) => Object.hasOwn(run.conflict_periods, name);
  choose("market", Object.keys(run.markets).sort((a, b) => conflicts(b) - conflicts(a)), (name) => {
    if (!Object.hasOwn(run.markets, name)) return;
    drawLoad(run, name);
    if (!run.has_no_answer) drawPrice(run, name);
  });
}

function drawSchedules(run) {
  const players = [...run.players].sort(byName);
  choose("player", players.map((player) => player.name), (name) => drawSchedule(run, players.find((player) => player.name === name)));
}
