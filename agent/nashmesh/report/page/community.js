// A community in live operation: its groups, and its recent slots.

const ALLOWANCE = [
  {
    title: "allowance", number: true,
    cell: ({ allowance }) => (allowance ? Object.entries(allowance).map(([name, most]) => `${name} ${number(tidy([most])[0])}`).join(" · ") : "not shared"),
  },
  { title: "shortfall", number: true, cell: ({ shortfall }) => number(tidy([shortfall], 1)[0]) },
];

const groupsOf = ({ slots }) => slots.at(-1)?.groups ?? [];
const some = (names) => names.slice(0, 60).join(", ") + (names.length > 60 ? `, and ${names.length - 60} more` : "");

function clockOf({ slot_seconds }, begins) {
  return new Date(1000 * begins).toLocaleTimeString("en-GB").slice(0, slot_seconds % 60 ? 8 : 5);
}

function agreementOf({ community, players }) {
  const [largest] = groupsOf(community);
  if (!largest) return ["no plan yet", "starting"];
  if (largest.state !== "agreed") return [largest.state === "alone" ? "each plans alone" : "pending", "waiting"];
  return [`${largest.members.length} of ${players.length} agreed`, largest.members.length === players.length ? "done" : "waiting"];
}

function factsOf(community) {
  const last = community.slots.at(-1);
  return {
    slot: last && `${last.slot}`, begins: last && clockOf(community, last.begins),
    "slot length": `${number(community.slot_seconds)} s`, "inputs refused": community.refused && number(community.refused),
  };
}

function drawSlots(community, name) {
  const { slots } = community, reading = (slot, what) => (Object.hasOwn(slot.markets, name) ? slot.markets[name][what] : null);
  const xs = slots.map(({ slot }) => slot), every = Math.ceil((xs.at(-1) - xs[0] + 1) / 6);
  fill("past", chart(xs, [
    { values: tidy(slots.map((slot) => reading(slot, "total"))), kind: "filled" },
    { values: slots.map((slot) => reading(slot, "limit")), colour: COLOURS[1], kind: "limit" },
  ], { steps: true, marks: xs.filter((x) => x % every === 0), name: (x) => clockOf(community, slots[xs.indexOf(x)].begins) }));
  fill("past-names", [key("load, of the groups that show it", COLOURS[0]), key("their part of the limit", COLOURS[1])]);
  const count = (slot, state) => slot.groups.filter((group) => group.state === state).map((group) => group.members.length);
  table("slots", [
    { title: "begins", cell: (slot) => clockOf(community, slot.begins) },
    { title: "agreed", number: true, cell: (slot) => count(slot, "agreed").join(" + ") || "–" },
    ...["pending", "alone"].map((state) => ({ title: state, number: true, cell: (slot) => count(slot, state).reduce((a, b) => a + b, 0) || "–" })),
    ...[["load", "total"], ["limit", "limit"], ["price", "price"]].map(([title, what]) =>
      ({ title, number: true, cell: (slot) => number(tidy([reading(slot, what)])[0]) })),
    { title: "planned in", number: true, cell: (slot) => `${slot.seconds.toFixed(1)} s` },
  ], [...slots].reverse());
}

function drawCommunity({ community, players }) {
  choose("served", Object.keys(community.slots.at(-1)?.markets ?? {}), (name) => drawSlots(community, name));
  const groups = groupsOf(community), placed = new Set(groups.flatMap((group) => group.members));
  const alone = groups.filter((group) => group.state === "alone").flatMap((group) => group.members);
  const absent = [...players].sort(byName).map((player) => player.name).filter((name) => !placed.has(name));
  const rows = [...groups.filter((group) => group.state !== "alone"), { state: "alone", members: alone }, { state: "offline", members: absent }];
  table("groups", [
    { title: "state", cell: ({ state }) => html("span", { class: `dot ${state}` }, state === "offline" ? "no plan seen" : state) },
    { title: "size", number: true, cell: ({ members }) => members.length },
    { title: "players", cell: ({ members }) => some(members) },
  ], rows.filter(({ members }) => members.length));
}
