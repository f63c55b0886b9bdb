// Who talks to whom.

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

/** Rings around the middle of a tree, in which each leaf gets the same angle. */
function treeLayout(count, edges) {
  const links = Array.from({ length: count }, () => []);
  for (const [a, b] of edges) links[a].push(b), links[b].push(a);
  const walk = (root) => {
    const order = [root], parent = new Map([[root, null]]);
    for (const a of order) for (const b of links[a]) if (!parent.has(b)) parent.set(b, a), order.push(b);
    return { order, parent };
  };
  const across = walk(walk(0).order.at(-1)), longest = [across.order.at(-1)];
  if (across.order.length < count) return null;
  while (across.parent.get(longest.at(-1)) !== null) longest.push(across.parent.get(longest.at(-1)));
  const { order, parent } = walk(longest[longest.length >> 1]);
  const leaves = Array(count).fill(0), depth = [...leaves], from = [...leaves], used = [...leaves];
  for (const a of order.slice(1).reverse()) leaves[parent.get(a)] += leaves[a] ||= 1;
  for (const a of order.slice(1)) {
    const above = parent.get(a);
    [depth[a], from[a]] = [depth[above] + 1, from[above] + used[above]];
    used[above] += leaves[a];
  }
  return depth.map((ring, a) => {
    const angle = (2 * Math.PI * (from[a] + leaves[a] / 2)) / leaves[order[0]], radius = (240 * ring) / depth[order.at(-1)];
    return [300 + radius * Math.cos(angle), 255 + radius * Math.sin(angle)];
  });
}

function layout(count, edges) {
  return (count > 50 && edges.length === count - 1 && treeLayout(count, edges)) || springLayout(count, edges);
}

let laidOut = { shape: null, points: [] };

function drawGraph(players) {
  const edges = edgesOf(players);
  const shape = JSON.stringify([players.map((player) => player.name), edges.length]);
  if (shape !== laidOut.shape) laidOut = { shape, points: layout(players.length, edges) };
  const at = laidOut.points, few = players.length <= 50;
  const line = (a, b, kind) => svg("line", { x1: at[a][0], y1: at[a][1], x2: at[b][0], y2: at[b][1], class: kind });
  const waitsFor = (a, b) => players[a].waiting_for.includes(players[b].name);
  const absent = (k) => ["offline", "failed", "stopped"].includes(players[k].state);
  const blocked = edges.filter(([a, b]) => (waitsFor(a, b) && (few || absent(b))) || (waitsFor(b, a) && (few || absent(a))));
  const nodes = players.map((player, k) => {
    const radius = few || absent(k) ? 10 : players.length > 300 ? 3 : 5;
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
