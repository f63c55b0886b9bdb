// Each car's section is built once, so that a refresh keeps what somebody is typing.

const DAYS = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"];
const MODES = { plan: "By plan", now: "Charge now", off: "Pause" };
const sections = new Map();
let units = {};

const tenths = (value) => Math.round(value * 10) / 10;
const withUnit = (value, unit) => (unit ? `${value} ${unit}` : `${value}`);
const energyUnit = () => units.power && `${units.power}h`;
const energy = (value) => withUnit(tenths(value), energyUnit());
const money = (value) => withUnit(value.toFixed(2), units.money);
const capital = (text) => text[0].toUpperCase() + text.slice(1);
const sentence = (text) => capital(text) + (/[.?]$/.test(text) ? "" : ".");
const isExpected = (car) => !car.is_here && !car.has_charger;
const address = (path) => new URL(path, location.origin + location.pathname); // without a login in it

/** The headline, its tone, and a line of detail. */
function outlook(car) {
  const needs = `It needs ${energy(car.energy)} by ${car.leaves}.`;
  const cost = car.cost === null ? "" : ` That will cost about ${money(car.cost)}.`;
  if (car.mode === "off") return ["Paused", "doubtful", needs];
  const away = car.has_charger ? "Not plugged in" : `Expected ${car.arrives}`;
  if (!car.is_here) return [away, "neutral", `Once it is here, it gets ${energy(car.energy)} by ${car.leaves}.`];
  if (tenths(car.energy) === 0) return ["Full", "good", ""];
  if (car.full_at) return [`Full by ${car.full_at}`, "good", needs + cost];
  if (car.short) return [`${energy(car.short)} short`, "bad", needs + cost];
  if (car.known_from) return ["Waiting for the next plan", "neutral", `${needs} That plan is made at about ${car.known_from}.`];
  return ["Not planned to the end yet", "neutral", needs];
}

function activity(car) {
  if (!car.is_here || car.mode === "off" || tenths(car.energy) === 0) return "";
  if (car.power > 0) return `It is charging at ${withUnit(tenths(car.power), units.power)}.`;
  return car.mode === "now" ? "It is waiting for room under the limit." : "It is not charging just now.";
}

function say(place, text, tone) {
  place.className = `answer ${tone}`;
  place.textContent = text;
}

async function send(name, keys, answer) {
  say(answer, "Saving…", "neutral");
  const request = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify({ [name]: keys }) };
  const reply = await fetch(address("input"), request)
    .then((response) => response.json())
    .catch(() => ({ error: "the node does not answer, so this may not be saved" }));
  await refresh();
  if (reply.error) say(answer, sentence(reply.error.replace(`${name}.`, "")), "bad");
  else say(answer, reply.warning ? sentence(reply.warning) : "Saved.", reply.warning ? "doubtful" : "good");
  return !reply.error;
}

/** A form whose fields follow the node until somebody changes them. `read` gives an input, or throws a sentence. */
function form(name, label, rows, read) {
  const answer = html("p", { class: "answer", role: "status" });
  const element = html("form", { novalidate: "", "aria-label": label }, ...rows, answer);
  element.addEventListener("input", (event) => (event.target.isChanged = true));
  element.addEventListener("submit", async (event) => {
    event.preventDefault();
    let keys;
    try {
      keys = read();
    } catch (problem) {
      return say(answer, problem.message, "bad");
    }
    if (await send(name, keys, answer)) for (const field of element.elements) field.isChanged = false;
  });
  return element;
}

function follow(field, value) {
  if (field.isChanged || field === document.activeElement) return;
  field[field.type === "checkbox" ? "checked" : "value"] = value;
}

function energyIn(field) {
  const text = field.value.trim().replace(",", ".");
  if (!/^(\d+\.?\d*|\.\d+)$/.test(text)) throw new Error("Give the energy as a number, such as 20.");
  return Number(text);
}

function timeIn(field) {
  if (!field.value) throw new Error("Give a time of day, such as 07:00.");
  return field.value;
}

const labelled = (text, field) => html("label", {}, text, field);
const energyField = () => html("input", { inputmode: "decimal", autocomplete: "off" });
const timeField = () => html("input", { type: "time" });
const row = (...children) => html("div", { class: "row" }, ...children);

function stayForm(name) {
  const needs = energyField(), leaves = timeField();
  const fields = row(labelled(titled("Still needs", energyUnit()), needs), labelled("Leaves at", leaves), html("button", { class: "save" }, "Save"));
  const heading = html("h3", {});
  let coming = {};
  const element = form(name, "This stay", [heading, fields], () => {
    if (!needs.isChanged && !leaves.isChanged) throw new Error("Change the energy or the time first.");
    return { ...(needs.isChanged && { energy: energyIn(needs) }), ...(leaves.isChanged && { leaves: timeIn(leaves), ...coming }) };
  });
  const update = (car) => {
    coming = isExpected(car) ? { arrives: car.arrives_on } : {}; // `leaves` alone would say that it is here
    heading.textContent = car.is_here ? "This stay" : "Next stay";
    follow(needs, tenths(car.energy));
    follow(leaves, car.leaves.slice(-5));
  };
  return { element, update };
}

function weeklyForm(name) {
  const boxes = DAYS.map(() => html("input", { type: "checkbox" }));
  const arrives = timeField(), leaves = timeField(), needs = energyField();
  const rows = [
    html("div", { class: "row days" }, ...DAYS.map((day, k) => labelled(capital(day), boxes[k]))),
    row(labelled("Arrives at", arrives), labelled("Leaves at", leaves)),
    row(labelled(titled("Needs", energyUnit()), needs), html("button", { class: "save" }, "Save")),
    html("p", { class: "note" }, "The days are those on which it arrives. A stay that has begun is not changed."),
  ];
  const fields = form(name, "Every week", rows, () => {
    const days = DAYS.filter((_, k) => boxes[k].checked);
    if (!days.length) throw new Error("Choose at least one day.");
    return { days, arrives: timeIn(arrives), leaves: timeIn(leaves), energy: energyIn(needs) };
  });
  const element = html("details", {}, html("summary", {}, "Every week"), fields);
  const update = ({ weekly }) => {
    element.hidden = !weekly;
    if (!weekly) return;
    boxes.forEach((box, k) => follow(box, weekly.days.includes(DAYS[k])));
    follow(arrives, weekly.arrives);
    follow(leaves, weekly.leaves);
    follow(needs, tenths(weekly.energy));
  };
  return { element, update };
}

function section(name) {
  const headline = html("p", { class: "outlook" }), detail = html("p", {}), month = html("p", { class: "month" });
  const answer = html("p", { class: "answer", role: "status" });
  let early = {};
  const buttons = Object.entries(MODES).map(([mode, text]) => {
    const button = html("button", { type: "button", value: mode }, text);
    button.addEventListener("click", () => send(name, { mode, ...(mode === "now" && early) }, answer));
    return button;
  });
  const forms = [stayForm(name), weeklyForm(name)];
  const element = html("section", {}, html("h2", {}, name), headline, detail, row(...buttons), answer,
    ...forms.map((one) => one.element), html("h3", {}, "This month"), month);
  elementOf("cars").append(element);
  return (car) => {
    const [title, tone, text] = outlook(car);
    early = isExpected(car) ? { arrives: 0, leaves: car.leaves.slice(-5), energy: car.energy } : {};
    element.className = tone;
    headline.textContent = title;
    detail.textContent = `${activity(car)} ${text}`.trim();
    for (const button of buttons) button.setAttribute("aria-pressed", button.value === car.mode);
    for (const one of forms) one.update(car);
    month.textContent = `${car.month.is_estimated ? "About " : ""}${energy(car.month.energy)}, for ${money(car.month.cost)}.`;
  };
}

function showTrouble(sentences) {
  if (elementOf("trouble").textContent !== sentences.join("")) fill("trouble", sentences.map((one) => html("p", {}, one)));
  elementOf("trouble").hidden = !sentences.length;
}

async function refresh() {
  const home = await fetch(address("home.json"), { signal: AbortSignal.timeout(5000) }).then((response) => response.json()).catch(() => null);
  if (!home) {
    for (const one of elementOf("cars").children) one.className = "neutral";
    return showTrouble(["The node does not answer, and cars do not charge without it. This is the last that it showed."]);
  }
  units = home.units;
  elementOf("home").textContent = home.name;
  showTrouble([...home.alerts.map(sentence), ...(home.cars.length ? [] : ["There is no car to show."])]);
  for (const car of home.cars) {
    if (!sections.has(car.name)) sections.set(car.name, section(car.name));
    sections.get(car.name)(car);
  }
}

(async () => {
  for (;;) {
    await refresh();
    await new Promise((resolve) => setTimeout(resolve, 2000));
  }
})();
