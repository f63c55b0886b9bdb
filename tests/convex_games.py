"""Seeded random games beyond polyhedra, in mixed units, each built round its equilibrium.

The KKT conditions hold at a drawn point by construction, and the gradient is strongly monotone,
so that point is the only variational equilibrium. All is drawn in units of order one.
"""

from typing import NamedTuple

import numpy as np

import nashmesh

SETS = ["box", "free", "l1", "ball", "diamond", "ellipse", "softmax", "square", "prox", "kink"]
SHARED = ["none", "row", "sum", "joint", "vector", "binds"]


class Drawn(NamedTuple):
    game: nashmesh.Game
    x: dict
    """The equilibrium, in the game's units."""
    units: dict
    feasible: bool
    has_kink: bool
    """A cost has |x| written into it, so an error that says so is a right outcome."""
    parts: list

    def error(self, found):
        return max(np.abs((found[name] - x) / self.units[name]).max() for name, x in self.x.items())


def bowl(x, centre, shape, unit, measure):
    return measure * np.sum(shape * (x / unit - centre) ** 2)


def softmax(x, slopes, unit, measure):
    return measure * np.log(np.sum(np.exp(slopes @ (x / unit))))


def largest(x, centre, unit, measure):
    return measure * np.max(np.abs(x / unit - centre))


def of_all(x, mix, centre, units, measure):
    """Each value is a squared distance, of a mixture of all the players' decisions."""
    joined = np.concatenate([x[name] / unit for name, unit in units.items()])
    return measure * np.sum((mix @ joined - centre) ** 2, axis=1)


def shrink(v, step, fee):
    return np.sign(v) * np.maximum(np.abs(v) - step * np.asarray(fee), 0)


def gradient(x, others, xi, Q, C, fee):
    return Q @ x + sum(C[name] @ others[name] for name in C) + xi.mean(axis=0) + fee * np.sign(x)


def own_set(rng, kind, x, unit, money):
    """Its keys in the game's units, and a force with which it can hold x, in units of order one."""
    size, measure = len(x), 10 ** rng.uniform(-3, 3)
    price = rng.uniform(0.1, 2) * (rng.random() < 0.8)
    room = 0.0 if price else rng.uniform(0.05, 1)
    subgradient = np.where(x != 0, np.sign(x), rng.uniform(-0.9, 0.9, size))
    wide = {"lower": (x - 2) * unit, "upper": (x + rng.choice([2, 20])) * unit}
    wide = wide if rng.random() < 0.5 else {}
    params = {"unit": unit, "measure": measure}
    if kind == "box":
        below = rng.choice([0, 1.0], size)
        return {"lower": (x - below) * unit, "upper": (x + 1) * unit}, -price * (below == 0)
    if kind in ("l1", "prox", "kink"):
        fee = rng.uniform(0.1, 1, size)
        if kind == "prox":
            keys = {"prox": {"function": shrink, "params": {"fee": money * fee / unit}}}
            return keys, fee * subgradient
        return wide | {kind: money * fee / unit}, fee * subgradient
    if kind in ("ball", "diamond"):
        norm = 2 if kind == "ball" else 1
        limit = {"norm": norm, "at_most": (np.linalg.norm(x, norm) + room) * unit[0]}
        normal = x / np.linalg.norm(x) if kind == "ball" else subgradient
        return wide | {"local": [limit]}, price * normal
    if kind == "ellipse":
        centre, shape = x + rng.normal(size=size), 10 ** rng.uniform(-1, 1, size)
        function, normal = bowl, 2 * shape * (x - centre)
        params |= {"centre": centre, "shape": shape}
    elif kind == "softmax":
        slopes = rng.normal(size=(3, size))
        function, normal = softmax, np.exp(slopes @ x) @ slopes / np.exp(slopes @ x).sum()
        params["slopes"] = slopes
    elif kind == "square":
        side = rng.choice([-1, 1], size) * np.where(rng.random(size) < 0.5, 1, 0.5)
        side[0] = 1
        function, normal = largest, np.sign(side) * (np.abs(side) == 1) * rng.uniform(0.2, 1, size)
        params["centre"] = x - side
    else:
        return {}, np.zeros(size)
    level = function(x * unit, **params) + room * measure
    limit = {"function": function, "params": params, "at_most": level}
    return wide | {"local": [limit]}, price * normal / max(1.0, np.linalg.norm(normal))


def draw(seed, *, sets=SETS, shared=SHARED, spread=3.0, most=3, noise=None, spoil=0.1):
    rng = np.random.default_rng([seed, 6])
    sizes = rng.integers(1, most + 1, rng.integers(2, most + 1))
    owner = np.repeat(np.arange(len(sizes)), sizes)
    size, at = len(owner), {f"p{k}": owner == k for k in range(len(sizes))}
    basis, _ = np.linalg.qr(rng.normal(size=(size, size)))
    turn = rng.normal(size=(size, size)) * (owner[:, None] < owner) * rng.choice([0, 0.3])
    M = basis * 10 ** rng.uniform(-1, 0, size) @ basis.T + turn - turn.T
    money, measure = 10 ** rng.uniform(-spread, spread, 2)
    x, force = rng.uniform(0.3, 1, size) * rng.choice([-1, 1], size), np.zeros(size)
    unit, players, parts = 10 ** rng.uniform(-spread, spread, size), {}, []
    for name, own in at.items():
        parts.append(kind := str(rng.choice(sets)))
        first = np.flatnonzero(own)[0]
        if kind in ("ball", "diamond", "prox"):  # these treat all of a player's variables alike
            unit[own] = unit[first] * (rng.uniform(0.5, 2, own.sum()) if kind == "prox" else 1)
        if kind in ("l1", "prox", "kink", "diamond"):
            x[
                own & (rng.random(size) < 0.4) & ((np.arange(size) > first) | (kind != "diamond"))
            ] = 0
        players[name], force[own] = own_set(rng, kind, x[own], unit[own], money)
    units = {name: unit[own] for name, own in at.items()}

    parts.append(kind := str(rng.choice(shared)))
    price, constraints = rng.uniform(0.1, 2) * (rng.random() < 0.8), {}
    room, feasible = 0.0 if price else rng.uniform(0.05, 1), True
    if kind in ("row", "binds"):
        row, keeps = rng.uniform(0.5, 1.5, size), np.ones(size)
        constraints["k"] = {"at_most": measure * (row @ x + room)}
        if kind == "binds":  # the others hardly move it, which keeps the equilibrium unique
            keeps, constraints["k"]["binds"] = at["p0"] * 1.0, ["p0"]
            row = np.where(at["p0"], row, 0.02 * row)
            constraints["k"]["at_most"] = measure * (row @ x + room)
        force += price * row * keeps
        for name, own in at.items():
            players[name]["uses"] = {"k": measure * row[own] / unit[own]}
    elif kind == "sum":
        centre, shape = x + rng.normal(size=size) / 2, 10 ** rng.uniform(-0.5, 0.5, size)
        level, feasible = np.sum(shape * (x - centre) ** 2) + room, rng.random() > spoil
        constraints["k"] = {"at_most": measure * (level if feasible else -0.1)}
        force += price * 2 * shape * (x - centre)
        for name, own in at.items():
            params = {"centre": centre[own], "shape": shape[own], "unit": unit[own]}
            params["measure"] = measure
            players[name]["uses"] = {"k": {"function": bowl, "params": params}}
    elif kind != "none":
        count = 1 if kind == "joint" else 2
        mix, off = rng.normal(size=(count, 2, size)) / 2, rng.normal(size=(count, 2))
        off /= np.linalg.norm(off, axis=1, keepdims=True)
        params = {"mix": mix, "centre": mix @ x - off, "units": units, "measure": measure}
        feasible = rng.random() > spoil
        constraints["k"] = {"function": of_all, "params": params, "players": list(at)}
        constraints["k"]["at_most"] = measure * (1 + room if feasible else -0.1)
        force += price * 2 * np.einsum("k,kd,kdn->n", rng.uniform(0.3, 1, count), off, mix)

    noise = rng.choice([0, 0.1], p=[0.8, 0.2]) if noise is None else noise
    coded, c = "kink" in parts or rng.random() < 0.3, -(M @ x + force)
    for name, own in at.items():
        table, weight = players[name], rng.choice([1, rng.uniform(0.5, 2)])
        scaled = money / weight * M[own] / np.outer(unit[own], unit)
        Q, C = scaled[:, own], {other: scaled[:, at[other]] for other in at if other != name}
        law = {"mean": money / weight * c[own] / unit[own], "std": noise * money / unit[own]}
        table |= {"weight": weight, "variables": [f"v{k}" for k in range(own.sum())]}
        for holder, key in (
            (table, "l1"),
            (table, "kink"),
            (table.get("prox", {}).get("params", {}), "fee"),
        ):
            if key in holder:
                holder[key] = holder[key] / weight
        if coded:
            params = {"Q": Q, "C": C, "fee": table.pop("kink", 0.0)}
            table |= {"gradient": gradient, "params": params, "uncertainty": law}
            table["depends_on"] = list(C)
        else:
            table |= {"Q": Q, "C": C, "c": law}
    game = nashmesh.Game(
        kind="python" if coded else "quadratic", players=players, constraints=constraints
    )
    answer = {name: x[own] * unit[own] for name, own in at.items()}
    return Drawn(game, answer, units, bool(feasible), "kink" in parts, parts)
