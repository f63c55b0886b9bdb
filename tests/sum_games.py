"""Seeded linear and quadratic games whose players meet only in sums, and Clarabel's view of them.

They are drawn around a point that meets the KKT conditions, so that ties, bounds that hold with
no force, and dependent rows are exact. Each is then put into random units.
"""

from copy import deepcopy
from dataclasses import dataclass

import clarabel
import numpy as np
from scipy import linalg, sparse

import nashmesh


@dataclass
class Drawn:
    """Minimise ½xᵀQx + cᵀx with lower ≤ x ≤ upper and floor ≤ rows @ x ≤ ceiling."""

    Q: np.ndarray
    c: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    rows: np.ndarray
    floor: np.ndarray
    ceiling: np.ndarray
    owner: np.ndarray
    """Of each variable."""
    row_owner: np.ndarray
    """-1 for a shared row."""
    x: np.ndarray
    """A solution, unless the game has been spoilt."""

    def cost(self, x):
        return x @ self.Q @ x / 2 + self.c @ x

    def violation(self, x):
        values = self.rows @ x
        return np.concatenate(
            [self.lower - x, x - self.upper, self.floor - values, values - self.ceiling]
        ).max()

    def with_row(self, row, floor, ceiling):
        self.rows = np.vstack([self.rows, row])
        self.floor, self.ceiling = np.append(self.floor, floor), np.append(self.ceiling, ceiling)
        self.row_owner = np.append(self.row_owner, -1)


def draw(seed, players=None):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 6, players or rng.integers(1, 9))
    owner = np.repeat(np.arange(len(sizes)), sizes)
    size, style = len(owner), rng.choice(["linear", "diagonal", "dense", "mixed"])
    whole = rng.random() < 0.4  # small whole numbers make many ties

    def numbers(*shape):
        return rng.integers(-2, 3, shape) * 1.0 if whole else rng.normal(size=shape)

    def hessian(n):
        kind = rng.choice(["linear", "diagonal", "dense"]) if style == "mixed" else style
        if kind == "diagonal":
            return np.diag(10 ** rng.uniform(-2, 1, n) * (rng.random(n) < 0.8))
        factor = numbers(n, rng.integers(1, n + 2) * (kind == "dense"))
        return factor @ factor.T

    Q, x = linalg.block_diag(*map(hessian, sizes)), numbers(size)
    row_owner = [k for k, n in enumerate(sizes) for _ in range(rng.integers(0, 1 + min(n, 3)))]
    row_owner = np.array(row_owner + [-1] * rng.integers(0, 7), dtype=int)
    rows = numbers(len(row_owner), size) * (rng.random((len(row_owner), size)) < 0.7)
    rows *= (row_owner[:, None] < 0) | (row_owner[:, None] == owner)
    for j in np.flatnonzero(rng.random(len(rows)) < 0.25):
        kin = rows[:j][row_owner[:j] == row_owner[j]]
        rows[j] = rng.integers(-1, 3, len(kin)) @ kin if len(kin) else rows[j]

    def limits(values, two_sided):
        """Each side is absent, loose or tight; and a tight one may have a multiplier."""
        count = len(values)
        below, above = rng.choice([np.inf, 0, 0.3, 2], (2, count), p=[0.3, 0.3, 0.2, 0.2])
        if not two_sided:
            below[(below != above) & np.isfinite(above) | (below > 0) & (below == above)] = np.inf
        push = np.abs(numbers(2, count)) * (rng.random((2, count)) < 0.75)
        return values - below, values + above, push[1] * (above == 0) - push[0] * (below == 0)

    lower, upper, held = limits(x, True)
    floor, ceiling, prices = limits(rows @ x, False)
    kept = np.isfinite(floor) | np.isfinite(ceiling)
    c = -(Q @ x + prices @ rows + held)
    c[np.abs(c) < 1e-12] = 0
    return Drawn(
        Q, c, lower, upper, rows[kept], floor[kept], ceiling[kept], owner, row_owner[kept], x
    )


def infeasible(seed):
    """Three more shared rows conflict, by as little as a part in 10,000. Also gives their names."""
    drawn, rng = draw(seed), np.random.default_rng([seed, 1])
    first = len(drawn.rows)
    one, other = rng.normal(size=(2, len(drawn.x)))
    drawn.with_row(one, -np.inf, one @ drawn.x)
    drawn.with_row(other, -np.inf, other @ drawn.x)
    short = 10 ** rng.uniform(-4, 0) * (1 + np.abs([one, other]).sum())
    drawn.with_row(one + other, (one + other) @ drawn.x + short, np.inf)
    return drawn, {f"k{first + k}" for k in range(3)}


def unbounded(seed):
    """Two more variables can trade without limit, at a gain."""
    drawn, rng = draw(seed), np.random.default_rng([seed, 2])
    price = rng.normal()
    drawn.Q = linalg.block_diag(drawn.Q, np.zeros((2, 2)))
    drawn.c = np.append(drawn.c, [price, -price - 10 ** rng.uniform(-3, 0)])
    drawn.lower = np.append(drawn.lower, [0, -np.inf])
    drawn.upper, drawn.x = np.append(drawn.upper, [np.inf] * 2), np.append(drawn.x, [0, 0])
    drawn.owner = np.append(drawn.owner, rng.choice(drawn.owner, 2))
    use = rng.normal(size=len(drawn.rows)) * (drawn.row_owner < 0)
    drawn.rows = np.column_stack([drawn.rows, use, -use])
    drawn.with_row(np.append(np.zeros(len(drawn.x) - 2), [1, -1]), 0, 0)
    return drawn


def made_awkward(drawn, seed, limits=True):
    """The same game with rounding dust, huge limits that nothing reaches, or exactly tight ones.

    `drawn` itself is not changed, and stays the one to ask Clarabel about. Without `limits`, nothing
    is added that could stop a ray.
    """
    rng, game = np.random.default_rng([seed, 6]), deepcopy(drawn)
    dust, huge, tight = rng.random(3) < [0.5, 0.5 * limits, 0.5 * limits]
    size = len(game.x)
    if tight:  # a row that only the solution's own bounds can meet, as when all plants run flat out
        signs = (game.x == game.upper) * 1.0 - (game.x == game.lower)
        row = signs * rng.integers(0, 3, size)
        game.with_row(row, row @ game.x, row @ game.x if rng.random() < 0.5 else np.inf)
    if huge:
        far = 10.0 ** rng.choice([6, 9, 9, 12, 20])
        game.with_row(rng.integers(-1, 3, size) * 1.0, -np.inf, far)
        if rng.random() < 0.5:
            some = rng.random(size) < rng.choice([0.3, 1])
            game.lower = np.where(some, np.maximum(game.lower, -far), game.lower)
            game.upper = np.where(some, np.minimum(game.upper, far), game.upper)
    if dust:

        def specks(*shape):
            sizes = 10 ** rng.uniform(-17, -14.5, shape) * rng.choice([-1, 1], shape)
            return sizes * (rng.random(shape) < 0.5)

        shift = specks(len(game.rows))
        game.floor, game.ceiling = game.floor + shift, game.ceiling + shift
        game.c = game.c + specks(size) / 10
        shared = (game.row_owner[:, None] < 0) & game.rows.any(axis=1, keepdims=True)
        game.rows = game.rows + shared * specks(*game.rows.shape) / 30 * (
            rng.random() < 0.3 * limits
        )
        empty = ~game.rows.any(axis=1)  # nothing gives such a row a scale, so dust would be real
        game.floor[empty] -= shift[empty]
        game.ceiling[empty] -= shift[empty]
    return game


def by_clarabel(drawn):
    """Its status, and the least cost."""
    rows = np.vstack([np.eye(len(drawn.c)), drawn.rows])
    low, high = np.append(drawn.lower, drawn.floor), np.append(drawn.upper, drawn.ceiling)
    equal = low == high
    below, above = np.isfinite(low) & ~equal, np.isfinite(high) & ~equal
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    found = clarabel.DefaultSolver(
        sparse.csc_matrix(np.triu(drawn.Q)),
        drawn.c,
        sparse.csc_matrix(np.vstack([rows[equal], rows[above], -rows[below]])),
        np.concatenate([high[equal], high[above], -low[below]]),
        [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(above.sum() + below.sum())],
        settings,
    ).solve()
    return str(found.status).removeprefix("Almost"), found.obj_val


def as_game(drawn, seed, spread=6.0):
    """In random units. Also gives the function that turns a solution back into one x."""
    rng = np.random.default_rng([seed, 3])
    unit, measure = (10 ** rng.uniform(-spread, spread, len(one)) for one in (drawn.c, drawn.rows))
    money = 10 ** rng.uniform(-spread, spread)
    rows = measure[:, None] * drawn.rows / unit

    def side(j):
        floor, ceiling = measure[j] * drawn.floor[j], measure[j] * drawn.ceiling[j]
        if floor == ceiling:
            return {"equals": floor}
        return {"at_most": ceiling} if np.isfinite(ceiling) else {"at_least": floor}

    shared, players = np.flatnonzero(drawn.row_owner < 0), {}
    for k in np.unique(drawn.owner):
        at = np.flatnonzero(drawn.owner == k)
        players[f"p{k}"] = {
            "Q": money * drawn.Q[np.ix_(at, at)] / np.outer(unit[at], unit[at]),
            "c": money * drawn.c[at] / unit[at],
            "lower": drawn.lower[at] * unit[at],
            "upper": drawn.upper[at] * unit[at],
            "uses": {f"k{j}": rows[j, at] for j in shared if rows[j, at].any() or k == 0},
            "local": [{"row": rows[j, at]} | side(j) for j in np.flatnonzero(drawn.row_owner == k)],
        }
    constraints = {f"k{j}": side(j) for j in shared}

    def back(solution):
        x = np.zeros(len(unit))
        for k in np.unique(drawn.owner):
            x[drawn.owner == k] = solution.x[f"p{k}"]
        return x / unit

    return nashmesh.Game(kind="quadratic", constraints=constraints, players=players), back
