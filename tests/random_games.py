"""Seeded random monotone games: non-symmetric, badly scaled, on random connected graphs."""

import numpy as np

from nashmesh.config.game import Game


def random_tables(seed, *, conditioning=10.0, noise=0.0, players=None):
    """A feasible, strongly monotone quadratic game in units of order one."""
    rng = np.random.default_rng(seed)
    count = players or int(rng.integers(1, 8))
    names = [f"p{k}" for k in range(count)]
    sizes = rng.integers(1, 4, count)
    at = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]
    M = np.zeros((sizes.sum(), sizes.sum()))
    for i in range(count):
        basis, _ = np.linalg.qr(rng.normal(size=(sizes[i], sizes[i])))
        M[at[i], at[i]] += basis * conditioning ** -rng.random(sizes[i]) @ basis.T
        for j in range(i):
            if rng.random() < 0.5:
                both = np.r_[at[i], at[j]]
                shared = rng.normal(size=len(both)) * rng.random()
                M[np.ix_(both, both)] += np.outer(shared, shared)
                skew = rng.normal(size=(sizes[i], sizes[j])) * rng.random()
                M[at[i], at[j]] += skew
                M[at[j], at[i]] -= skew.T
    inside = rng.uniform(0.2, 0.8, len(M))
    tables = {"kind": "quadratic", "constraints": {}, "players": {}}
    for i, name in enumerate(names):
        own = {"Q": M[at[i], at[i]], "c": rng.normal(size=sizes[i]) - 0.5, "uses": {}}
        own["C"] = {
            names[j]: M[at[i], at[j]] for j in range(count) if j != i and M[at[i], at[j]].any()
        }
        shape = rng.choice(["box", "half", "free", "polyhedron"])
        own["lower"] = np.full(sizes[i], -np.inf if shape == "free" else 0.0)
        own["upper"] = np.full(sizes[i], np.inf if shape in ("free", "half") else 1.0)
        if shape == "polyhedron" and sizes[i] > 1:
            row = rng.uniform(0.5, 1.5, sizes[i])
            own["local"] = [
                {"row": row, str(rng.choice(["at_most", "equals"])): row @ inside[at[i]]}
            ]
        if noise:
            own["c"] = {"mean": own["c"], "std": np.full(sizes[i], noise)}
        tables["players"][name] = own
    for j in range(min(int(rng.integers(0, 4)), len(M) // 3)):
        users = [i for i in range(count) if rng.random() < 0.6] or [0]
        level = 0.0
        for i in users:
            row = tables["players"][names[i]]["uses"][f"k{j}"] = rng.uniform(-0.5, 1.5, sizes[i])
            level += row @ inside[at[i]]
        sense = str(rng.choice(["at_most", "at_least", "equals"]))
        tables["constraints"][f"k{j}"] = {sense: level}
    edges = {(int(rng.integers(i)), i) for i in range(1, count)}
    edges |= {(j, i) for i in range(count) for j in range(i) if rng.random() < 0.15}
    tables["graph"] = {
        "edges": [[names[j], names[i], rng.uniform(0.5, 2)] for j, i in sorted(edges)]
    }
    return tables


def in_other_units(tables, quantity, money, measure):
    """x becomes quantity[player] × x, costs money × cost, and constraint k measure[k] × itself."""
    players = {}
    for name, own in tables["players"].items():
        unit, c = quantity[name], own["c"]
        players[name] = {
            "Q": money * own["Q"] / np.outer(unit, unit),
            "c": {k: money * v / unit for k, v in c.items()}
            if isinstance(c, dict)
            else money * c / unit,
            "C": {j: money * C / np.outer(unit, quantity[j]) for j, C in own["C"].items()},
            "lower": own["lower"] * unit,
            "upper": own["upper"] * unit,
            "uses": {k: measure[k] * row / unit for k, row in own["uses"].items()},
            "local": [one | {"row": one["row"] / unit} for one in own.get("local", [])],
        }
    constraints = {
        k: {sense: measure[k] * bound for sense, bound in one.items()}
        for k, one in tables["constraints"].items()
    }
    return tables | {"players": players, "constraints": constraints}


def random_units(tables, seed, spread=3.0):
    rng = np.random.default_rng([seed, 1])
    quantity = {
        name: 10 ** rng.uniform(-spread, spread, len(own["Q"]))
        for name, own in tables["players"].items()
    }
    measure = {name: 10 ** rng.uniform(-spread, spread) for name in tables["constraints"]}
    return quantity, 10 ** rng.uniform(-spread, spread), measure


def random_game(seed, **options):
    tables = random_tables(seed, **options)
    return Game(**in_other_units(tables, *random_units(tables, seed)))


SHAPES = [
    np.tanh,
    lambda t: np.logaddexp(0, t),
    lambda t: t**3 / 10,
    lambda t: np.maximum(t, 0),
    lambda t: np.clip(t, -1, 1),
    lambda t: np.exp(t / 4),
]


def random_nonlinear_game(seed):
    """Strongly monotone: a weak pull, a rotation, and prices that rise with sums of all of x."""
    rng = np.random.default_rng(seed)
    count, size, prices = (int(rng.integers(*span)) for span in [(2, 7), (1, 4), (1, 4)])
    names, total, shape = [f"p{k}" for k in range(count)], count * size, SHAPES[seed % len(SHAPES)]
    W = rng.uniform(0.2, 1, (prices, total))
    W *= rng.choice([-1, 1], W.shape) if seed % 2 else 1
    middle = W @ rng.uniform(2, 8, total)
    height, width = rng.uniform(1, 6, prices), rng.uniform(0.5, 4, prices)
    pull, wish = rng.uniform(0.05, 0.5, total), rng.uniform(0, 10, total)
    turn = rng.normal(size=(total, total)) * rng.choice([0, 0.2])
    turn = (turn - turn.T) * np.kron(1 - np.eye(count), np.ones((size, size)))

    def gradient(x, others, xi, place):
        v = np.concatenate([others.get(name, x) for name in names])
        F = pull * (v - wish) + turn @ (v - 5) + W.T @ (height * shape((W @ v - middle) / width))
        return F.reshape(count, size)[place]

    own = {"lower": [0] * size, "upper": [rng.choice([12, 40, np.inf])] * size}
    own |= {"gradient": gradient, "uses": {"total": [1] * size}}
    players = {
        name: own | {"params": {"place": k}, "depends_on": names[:k] + names[k + 1 :]}
        for k, name in enumerate(names)
    }
    limit = {"at_most": total * rng.uniform(3, 7)}
    return Game(kind="python", constraints={"total": limit}, players=players)
