"""Test problems A.3, A.8, A.9(a) and A.10(a), written as they are stated.

F. Facchinei and C. Kanzow, "Penalty methods for the solution of generalized Nash equilibrium
problems (with complete test problems)", 2009. The numbers are from the public repository
andrespty/GNEProblems, and the gains of A.9 are in games/published/a9_gains.csv.
"""

from pathlib import Path

import numpy as np
from scipy.optimize import minimize

A3_SOLUTION = [-0.380465627, -0.122669971, -0.993228171, 0.390347891, 1.163854127, 0.050395335, 0.017577405]  # fmt: skip


def joined(x):
    return np.concatenate(list(x.values()))


def linear(x, row):
    return np.asarray(row) @ joined(x)


def quadratic(x, others, xi, A, B, b):
    return x @ np.asarray(A) @ x / 2 + x @ (np.asarray(B) @ joined(others) + np.asarray(b))


def a3():
    data = {
        "p1": ([[20, 5, 3], [5, 5, -5], [3, -5, 15]], [[-6, 10, 11, 20], [10, -4, -17, 9], [15, 8, -22, 21]], [1, -1, 1]),
        "p2": ([[11, -1], [-1, 9]], [[20, 1, -3, 12, 1], [10, -4, 8, 16, 21]], [1, 0]),
        "p3": ([[48, 39], [39, 53]], [[10, -2, 22, 12, 16], [9, 19, 21, -4, 20]], [-1, 2]),
    }  # fmt: skip
    rows = [
        ("p1", [1, 1, 1, 0, 0, 0, 0], 20),
        ("p1", [1, 1, -1, -1, 0, 0, 1], 5),
        ("p2", [0, -1, -1, 1, -1, 1, 0], 7),
        ("p3", [-1, 0, -1, 1, 0, 0, 1], 4),
    ]
    players = {
        name: {
            "cost": quadratic,
            "params": {"A": A, "B": B, "b": b},
            "depends_on": [other for other in data if other != name],
            "lower": [-10] * len(b),
            "upper": 10,
        }
        for name, (A, B, b) in data.items()
    }
    constraints = {
        f"g{k}": {"function": linear, "params": {"row": row}, "players": list(data)}
        | {"binds": [name], "at_most": bound}
        for k, (name, row, bound) in enumerate(rows)
    }
    return {"kind": "python", "players": players, "constraints": constraints}


def a8():
    players = {
        "p1": {"cost": lambda x, others, xi: -x[0], "lower": [0]},
        "p2": {"cost": lambda x, others, xi: (x[0] - 0.5) ** 2, "lower": [0]},
        "p3": {
            "cost": lambda x, others, xi: (x[0] - 1.5 * others["p1"][0]) ** 2,
            "depends_on": ["p1"],
            "lower": [0],
            "upper": 2,
        },
    }
    constraints = {
        f"{key} of {name}": {"function": linear, "params": {"row": row}, "players": list(players)}
        | {"binds": [name], "at_most": bound}
        for key, row, bound in (("sum", [1, 1, 0], 1), ("floor", [-1, -1, 1], 0))
        for name in ("p1", "p2")
    }
    return {"kind": "python", "players": players, "constraints": constraints}


def rate(x, me, gains):
    received = {name: np.asarray(gains[name]) * power for name, power in x.items()}
    noise = 0.3162**2 + sum(one for name, one in received.items() if name != me)
    return np.sum(np.log2(1 + received[me] / noise))


def a9():
    table = np.loadtxt(Path(__file__).parent / "games/published/a9_gains.csv", delimiter=",")
    names = [f"link{k}" for k in range(7)]
    constraints = {
        f"rate of {me}": {
            "function": rate,
            "params": {"me": me, "gains": dict(zip(names, column.reshape(7, 8), strict=True))},
            "players": names,
            "binds": [me],
            "at_least": 8,
        }
        for me, column in zip(names, table.T, strict=True)
    }
    own = {"cost": lambda x, others, xi: np.sum(x), "lower": [0] * 8}
    return {"kind": "python", "players": dict.fromkeys(names, own), "constraints": constraints}


def a10():
    """An economy of Arrow and Debreu, with two firms, five consumers and three goods."""
    owned = {f"consumer{k}": np.array([2, 3, 4] if k <= 2 else [6, 5, 4]) for k in range(1, 6)}
    players, constraints = {}, {}
    for k in (1, 2):
        players[f"firm{k}"] = {
            "cost": lambda x, others, xi: -others["market"] @ x,
            "depends_on": ["market"],
            "lower": [0] * 3,
            "local": [{"function": lambda x: np.sum(x**2), "at_most": 10 * k}],
        }
    for k, name in enumerate(owned, 1):
        Q = (
            [[6, -2, 5], [-2, 6, -7], [5, -7, 20]]
            if k <= 2
            else [[6, 1, 0], [1, 7, -5], [0, -5, 7]]
        )
        players[name] = {
            "cost": lambda x, others, xi, Q, b: x @ np.asarray(Q) @ x / 2 - b * np.sum(x),
            "params": {"Q": Q, "b": 30 + (k + 2) * (1 if k <= 2 else 2)},
            "lower": [0] * 3,
        }
        constraints[f"budget of {name}"] = {
            "function": lambda x, me: x["market"] @ (x[me] - owned[me]),
            "params": {"me": name},
            "players": [name, "market"],
            "binds": [name],
            "at_most": 0,
        }

    def of_the_market(x, others, xi):
        bought = sum(others[name] - owned[name] for name in owned)
        return -x @ (bought - others["firm1"] - others["firm2"])

    players["market"] = {
        "cost": of_the_market,
        "depends_on": list(players),
        "lower": [0] * 3,
        "local": [{"row": 1, "equals": 1}],
    }
    return {"kind": "python", "players": players, "constraints": constraints}


GAMES = {"A.3": a3, "A.8": a8, "A.9": a9, "A.10": a10}


def best_reply(tables, x, name):
    """What the player can save, and its worst violation at x. By SciPy's SLSQP, on the tables."""
    own = tables["players"][name]
    others = {other: x[other] for other in sorted(own.get("depends_on", ()))}

    def slack(table, value):
        return lambda v: (table["at_most"] - value(v)) if "at_most" in table else value(v) - table.get("at_least", table.get("equals"))  # fmt: skip

    def of_all(table):
        return lambda v: table["function"]({k: v if k == name else x[k] for k in table["players"]}, **table.get("params", {}))  # fmt: skip

    limits = [
        {"type": "ineq", "fun": slack(table, of_all(table))}
        for table in tables["constraints"].values()
        if name in table["binds"]
    ]
    for table in own.get("local", ()):
        kind = "eq" if "equals" in table else "ineq"
        limits.append({"type": kind, "fun": slack(table, table.get("function", np.sum))})

    def cost(v):
        return own["cost"](v, others, None, **own.get("params", {}))

    bounds = [(low, own.get("upper")) for low in own["lower"]]
    reply = minimize(
        cost, x[name] + 0.1, method="SLSQP", bounds=bounds, constraints=limits, tol=1e-12
    )
    missed = [abs(one["fun"](x[name])) if one["type"] == "eq" else -one["fun"](x[name]) for one in limits]  # fmt: skip
    return cost(x[name]) - reply.fun, max([0.0, *missed])
