// A market game: one market's load and price, and one player's devices.

const MOST_DEVICES = 12;
const hasMarkets = (run) => Object.keys(run.markets).length > 0;
const BILL = ["cost", "pays"].map((title) => ({ title, number: true, cell: ({ decisions }) => number(tidy([decisions?.[title] ?? null], 1)[0]) }));

/** Without the solver's last digits, which would show as 3e-12. */
function tidy(values, scale = Math.max(1e-3, ...values.map(Math.abs))) {
  return values.map((value) => (value !== null && Math.abs(value) < 1e-6 * scale ? 0 : value));
}

/** A limit that never changes comes as one number. */
const each = (market, limit) => market.price.map((_, k) => (Array.isArray(limit) ? limit[k] : limit));
const isBalance = (market) => "at_most" in market && `${market.at_most}` === `${market.at_least}`;
const totalOf = (market) => market.total && tidy(market.total, isBalance(market) ? 1 : undefined);

function range(values) {
  if (!values) return "–";
  return [...new Set([Math.min(...values), Math.max(...values)].map(number))].join(" to ");
}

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

function overTime({ times, hours }, periods, curves) {
  const xs = Array.from({ length: periods }, (_, k) => k);
  const every = [1, 2, 3, 4, 6, 12, 24, 48, 96, 168, 336, 672].find((step) => periods / step <= 8);
  const marks = xs.filter((k) => k % every === 0);
  if (!times.length) return chart(xs, curves, { steps: true, marks, title: "period" });
  const [from, to] = every * hours >= 24 ? [5, 10] : [11, 16];
  return chart(xs, curves, { steps: true, marks, name: (k) => times[k].slice(from, to), title: `from ${times[0].slice(0, 10)}` });
}

/** For a single period: one step for each name. */
function sideBySide(names, values) {
  const xs = names.map((_, k) => k), every = Math.ceil(names.length / 4);
  const marks = xs.filter((k) => k % every === 0).map((k) => k + 0.5);
  return chart(xs, [{ values, kind: "filled" }], { steps: true, marks, name: (x) => names[x - 0.5].slice(0, 14) });
}

function drawMarket(run, name) {
  const market = run.markets[name], periods = market.price.length;
  const [total, limits] = [totalOf(market), []];
  for (const [side, inwards] of [["at_most", -1], ["at_least", 1]].filter(([side]) => side in market)) {
    const values = each(market, market[side]), margins = each(market, market.margin);
    limits.push({ values, colour: COLOURS[1], kind: "limit" });
    if (market.margin) limits.push({ values: values.map((v, k) => v + inwards * margins[k]), colour: COLOURS[4], kind: "margin" });
  }
  if (isBalance(market)) {
    const users = run.players.filter(({ decisions }) => Object.hasOwn(decisions?.buys ?? {}, name)).sort(byName);
    const buys = (k) => tidy(users.map(({ decisions }) => decisions.buys[name][k]), 1);
    const traded = market.price.map((_, k) => buys(k).reduce((sum, power) => sum + Math.max(power, 0), 0));
    fill("load-title", ["Bought and sold in"]);
    fill("load", periods > 1 ? overTime(run, periods, [{ values: traded, kind: "filled" }]) : sideBySide(users.map((user) => user.name), buys(0)));
    fill("load-names", [key("by those who share their decisions", COLOURS[0])]);
  } else {
    fill("load-title", [run.community ? "Planned load on" : "Load on"]);
    fill("load", overTime(run, periods, [...(total ? [{ values: total, kind: "filled" }] : []), ...limits]));
    fill("load-names", [
      key(total ? "total" : "total not shared", COLOURS[0]),
      ...(limits.length ? [key("limit", COLOURS[1])] : []),
      ...(market.margin ? [key("less the margin for risk", COLOURS[4])] : []),
    ]);
  }
  const all = Object.entries(run.markets), across = periods === 1 && all.length > 1;
  fill("tariff-names", [key(across ? "of a unit of energy, by market" : `of a unit of energy in ${name}`, COLOURS[across ? 0 : 2])]);
  fill("tariff", across
    ? sideBySide(all.map(([one]) => one), all.map(([, one]) => one.price[0]))
    : overTime(run, periods, [{ values: tidy(market.price), colour: COLOURS[2], kind: "filled" }]));
}

function drawSchedule(run, { decisions }) {
  if (!decisions?.buys) return fill("devices", ["This player does not share its decisions."]);
  const periods = Object.values(decisions.buys)[0].length;
  const figure = ([title, variables]) => {
    const named = Object.entries(variables).filter(([, values]) => [periods, periods + 1].includes(values.length))
      .map(([name, values]) => [name, tidy(values.slice(0, periods))]);
    const { curves, keys } = coloured(named, "of them"), across = periods === 1 && named.length > 0;
    return html("figure", {},
      html("figcaption", { class: "legend" }, html("b", {}, title), ...(across ? [] : keys)),
      svg("svg", { viewBox: "0 0 600 215", role: "img", "aria-label": title },
        ...(across ? sideBySide(named.map(([name]) => name), named.map(([, [value]]) => value)) : overTime(run, periods, curves))));
  };
  const parts = [["buys", decisions.buys], ...Object.entries(decisions.devices ?? {})];
  fill("devices", [...parts.slice(0, MOST_DEVICES).map(figure), ...(parts.length > MOST_DEVICES ? [`and ${parts.length - MOST_DEVICES} more`] : [])]);
}

function limitsOf(market) {
  const sides = isBalance(market) ? [["equals", market.at_most]] : ["at_least", "at_most"].map((side) => [side, market[side]]);
  return sides.filter(([, limit]) => limit !== undefined).map(([side, limit]) => `${SIGNS[side]} ${range(each(market, limit))}`).join(", ") || "–";
}

function drawMarkets(run) {
  const players = [...run.players].sort(byName);
  choose("market", Object.keys(run.markets), (name) => drawMarket(run, name));
  choose("player", players.map((player) => player.name), (name) => drawSchedule(run, players.find((player) => player.name === name)));
  table("markets", [
    { title: "market", cell: ([name]) => chooser("market", name) },
    { title: "total", number: true, cell: ([, market]) => range(totalOf(market)) },
    { title: "limit", number: true, cell: ([, market]) => limitsOf(market) },
    { title: "price", number: true, cell: ([, market]) => range(tidy(market.price)) },
  ], Object.entries(run.markets));
}
