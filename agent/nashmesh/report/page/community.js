// A community in live operation: its groups, and its recent slots.

const groupsOf = ({ slots }) => slots.at(-1)?.groups ?? [];
const some = (names) => names.slice(0, 60).join(", ") + (names.length > 60 ? `, and ${names.length - 60} more` : "");
const GROUP_STATES = { agreed: "agreed on a plan", pending: "still agreeing", alone: "each alone, within its share", offline: "no plan seen" };

function allowanceColumn({ units }) {
  const each = (allowance) => Object.entries(allowance).map(([name, most]) => `${name} ${number(tidy([most])[0])}`);
  const cell = ({ allowance, state }) => (allowance ? each(allowance).join(" · ") : SERVING.includes(state) ? "not shared" : "unknown");
  return { title: titled("may draw now", units.power), number: true, cell };
}

function agreementOf({ community, players }) {
  const [largest] = groupsOf(community);
  if (!largest) return ["no plan yet", "starting"];
  if (largest.state !== "agreed") return [largest.state === "alone" ? "each plans alone" : "still agreeing", "waiting"];
  const absent = new Set(community.absent.map(({ name }) => name)), agreed = largest.members.filter((name) => !absent.has(name)).length;
  return [`${agreed} of ${players.length} agreed`, agreed === players.length && community.is_complete ? "done" : "waiting"];
}

function factsOf({ slots, slot_seconds, refused }) {
  return {
    "plans every": slot_seconds % 60 ? `${number(slot_seconds)} s` : `${slot_seconds / 60} min`,
    "last plan took": slots.length && `${slots.at(-1).seconds.toFixed(1)} s`,
    "inputs refused": refused && number(refused),
  };
}

function drawSlots({ community, units }, name) {
  const { slots, loads } = community, reading = (slot, what) => (Object.hasOwn(slot.markets, name) ? slot.markets[name][what] : null);
  const over = (what) => slots.map((slot) => reading(slot, what));
  const xs = slots.map(({ slot }) => slot), measured = over("measured").some((value) => value !== null);
  // A node of version 0.2.0 does not say what the whole limit was, so that of now stands in.
  const now = Object.hasOwn(loads, name) ? loads[name].limit : null, hidden = slots.at(-1)?.hidden;
  const whole = (slot) => reading(slot, "at_most") ?? now ?? reading(slot, "limit");
  const isPartial = (slot) => reading(slot, "limit") !== null && reading(slot, "limit") < whole(slot) - 1e-6 * Math.abs(whole(slot));
  const curves = [
    { name: hidden ? `planned, without ${hidden} who keep their plans private` : "planned", values: tidy(over("total")), kind: "filled" },
    measured && { name: "highest measured", values: over("measured"), colour: COLOURS[2] },
    slots.some(isPartial) && { name: "the part of the limit that those plans had", values: over("limit"), colour: COLOURS[4], kind: "limit" },
    { name: "limit", values: slots.map(whole), colour: COLOURS[1], kind: "limit" },
  ].filter(Boolean);
  const every = Math.ceil((xs.at(-1) - xs[0] + 1) / roomForLabels("past", slots[0]?.time.length));
  chart("past", xs, curves, { steps: true, unit: units.power, marks: xs.filter((x) => x % every === 0), name: (x) => slots[xs.indexOf(x)].time });
  fill("past-names", curves.map((curve) => key(curve.name, curve.colour ?? COLOURS[0])));

  const count = (slot, state) => slot.groups.filter((group) => group.state === state).map((group) => Math.max(group.size, group.members.length));
  const column = (title, unit, what) => ({ title: titled(title, unit), number: true, cell: (slot) => number(tidy([reading(slot, what)])[0]) });
  table("slots", [
    { title: "begins", cell: (slot) => slot.time },
    { title: "agreed", number: true, cell: (slot) => count(slot, "agreed").join(" + ") || "–" },
    ...[["agreeing", "pending"], ["alone", "alone"]].map(([title, state]) =>
      ({ title, number: true, cell: (slot) => count(slot, state).reduce((a, b) => a + b, 0) || "–" })),
    column("planned", units.power, "total"),
    ...(measured ? [column("measured", units.power, "measured")] : []),
    { title: titled("limit", units.power), number: true, cell: (slot) => number(whole(slot)) },
    column("price", units.price, "price"),
  ], [...slots].reverse());
}

function drawCommunity(run) {
  const { community, players } = run;
  choose("served", Object.keys(community.slots.at(-1)?.markets ?? {}), (name) => drawSlots(run, name));
  const gone = new Set(community.absent.map(({ name }) => name));
  const groups = groupsOf(community).map((group) => ({ ...group, members: group.members.filter((name) => !gone.has(name)) }));
  const placed = new Set(groups.flatMap((group) => group.members));
  const alone = groups.filter((group) => group.state === "alone").flatMap((group) => group.members);
  const absent = [...players].sort(byName).map((player) => player.name).filter((name) => !placed.has(name));
  const rows = [...groups.filter((group) => group.state !== "alone"), { state: "alone", members: alone }, { state: "offline", members: absent }];
  table("groups", [
    { title: "state", cell: ({ state }) => html("span", { class: `dot ${state}` }, GROUP_STATES[state]) },
    { title: "how many", number: true, cell: ({ members }) => members.length },
    { title: "players", cell: ({ members }) => some(members) },
  ], rows.filter(({ members }) => members.length));
}
