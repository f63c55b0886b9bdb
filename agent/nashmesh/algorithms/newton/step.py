"""One player's side of Mehrotra's predictor-corrector step."""

from typing import NamedTuple

import numpy as np

from nashmesh.algorithms.newton.elimination import Elimination, Structure
from nashmesh.algorithms.newton.scales import RowScales, Scales
from nashmesh.game.arrays import Array
from nashmesh.game.sparse import summed_by

_PRIMAL_DAMPING = 1e-10
_DUAL_DAMPING = 1e-12
_FLOOR = 1e-3  # of its typical size, for something that vanishes at the solution
_CAP = 1e2  # so that iterates which run away do not make their own errors look small
_TOUCHING = 1e-7


class Point(NamedTuple):
    """Also a direction; or several, with a row for each."""

    v: Array
    y: Array
    """Multipliers of the local rows."""
    lam: Array
    """Those of the shared rows."""
    s: Array
    """For each finite bound, the distance from it."""
    z: Array
    """Its multiplier."""

    def moved(self, direction: "Point", length: float) -> "Point":
        return Point(*(at + length * by for at, by in zip(self, direction, strict=True)))

    def mixed(self, weights: Array) -> "Point":
        """Weighted sums of several directions."""
        return Point(*(weights @ rows for rows in self))


class Part:
    """A problem, and all that follows from it once and for all."""

    def __init__(self, structure: Structure, scales: Scales) -> None:
        self.structure, self.scales = structure, scales
        self.problem = p = structure.problem
        low, high = np.flatnonzero(np.isfinite(p.lower)), np.flatnonzero(np.isfinite(p.upper))
        self.bounded = np.concatenate([low, high])
        self.edge = np.concatenate([p.lower[low], p.upper[high]])
        self.sign = np.concatenate([np.ones(len(low)), -np.ones(len(high))])
        self.H, self.G, self.A = abs(p.H), abs(p.G), abs(p.A)

    def start(self) -> Point:
        """As far inside as a variable is large, and on the central path."""
        p, scales = self.problem, self.scales
        inset = np.minimum(scales.size, (p.upper - p.lower) / 2)
        v = np.minimum(np.maximum(0.0, p.lower + inset), p.upper - inset)
        s = np.maximum(self.sign * (v[self.bounded] - self.edge), inset[self.bounded])
        return Point(v, np.zeros(len(p.h)), np.zeros(len(p.offset)), s, scales.money / s)

    def spread(self, per_bound: Array) -> Array:
        return summed_by(self.bounded, per_bound, self.problem.size)


class Step:
    """Newton's method at one point. `activity` is Σ |terms| of each shared row, as last known."""

    def __init__(self, part: Part, at: Point, activity: Array) -> None:
        self._part, self._at = part, at
        p, scales, (v, y, lam, s, z) = part.problem, part.scales, at
        self.addend = p.A @ v + p.offset
        self.activity = part.A @ np.abs(v) + np.abs(p.offset)
        self._dual = p.H @ v + p.c + p.G.T @ y + p.A.T @ lam - part.spread(part.sign * z)
        self._local = p.G @ v - p.h
        drift = part.sign * (v[part.bounded] - part.edge) - s
        self._drift = drift * (np.abs(drift) > 1e-15 * (np.abs(part.edge) + s))

        self._local_activity = part.G @ np.abs(v) + np.abs(p.h)
        self._force = np.abs(p.c) + part.H @ np.abs(v) + _FLOOR * scales.force
        self._force += part.G.T @ np.abs(y) + part.A.T @ np.abs(lam)
        stiffness = self._force / self._size(activity)
        self._system = Elimination(
            part.structure,
            part.spread(z / s) + _PRIMAL_DAMPING * stiffness,
            damping(self._local_activity, y, scales.local),
            stiffness,
        )

    def response(self) -> Array:
        return self._system.response()

    def predict(self) -> Array:
        """How the addends would move, at fixed prices, in a step straight for the solution."""
        self._aim(np.ones(1), -(self._at.s * self._at.z)[None, :])
        return self._pushes()

    def correct(self, predictor: Point, mu: float) -> Array:
        """The same for the predictor's second-order error, and for a pull to the central path."""
        errors = -predictor.s[0] * predictor.z[0]
        self._aim(np.array([0.0, -1.0]), np.array([errors, np.full(len(errors), mu)]))
        return self._pushes()

    def directions(self, price_changes: Array) -> Point:
        """Those of the last `predict` or `correct`, now that the prices' changes are known."""
        part, (*_, s, z) = self._part, self._at
        f = self._f - [part.problem.A.T @ one for one in price_changes]
        dv, dy = self._system.solve(f, self._g)
        ds = part.sign * dv[:, part.bounded] + self._shares * self._drift
        return Point(dv, dy, price_changes, ds, (self._products - z * ds) / s)

    def room(self, directions: Point) -> Array:
        """For each direction, the longest step that keeps s and z positive."""
        shrinking = np.minimum(directions.s / self._at.s, directions.z / self._at.z)
        return np.asarray(-1 / shrinking.min(axis=1, initial=-1e-300))

    def error(self, activity: Array) -> float:
        """The largest relative change of the data that would make this point a solution."""
        part, (*_, s, z) = self._part, self._at
        size = self._size(activity)[part.bounded]
        force = np.minimum(
            self._force, _CAP * part.scales.money / part.scales.size + self._force * 1e-6
        )
        errors = (
            row_errors(self._local, self._local_activity, part.scales.local),
            np.abs(self._dual) / force,
            np.minimum(s / size, z / force[part.bounded]),
            np.abs(self._drift) / size,
        )
        return float(np.concatenate(errors).max(initial=0.0))

    def motion(self, predictor: Point, activity: Array) -> float:
        """How far the solution still is, by Newton's own estimate."""
        return float((np.abs(predictor.v[0]) / self._size(activity)).max(initial=0.0))

    def tidy(self, activity: Array) -> Array:
        """v, with each variable that is all but at a bound put there."""
        part, (v, *_, s, z) = self._part, self._at
        near = s / self._size(activity)[part.bounded]
        touching = near <= np.minimum(_TOUCHING, z / self._force[part.bounded])
        v = np.minimum(np.maximum(v, part.problem.lower), part.problem.upper)
        v[part.bounded[touching]] = part.edge[touching]
        return v

    def _size(self, activity: Array) -> Array:
        """A variable's own size, or less if a smaller move already matters to one of its rows."""
        part, scales = self._part, self._part.scales
        weight = part.G.T @ (1 / (self._local_activity + _FLOOR * scales.local.low))
        weight += part.A.T @ (1 / (activity + _FLOOR * scales.shared.low))
        return np.maximum(np.abs(self._at.v), 1 / (weight + 1 / scales.size))

    def _aim(self, shares: Array, products: Array) -> None:
        """Each direction removes a share of the residuals, and changes s·z by its `products`."""
        part, (*_, s, z) = self._part, self._at
        self._shares, self._products = shares[:, None], products
        pull = part.sign * (products - self._shares * z * self._drift) / s
        self._f = [part.spread(one) for one in pull] - self._shares * self._dual
        self._g = -self._shares * self._local

    def _pushes(self) -> Array:
        moves, _ = self._system.solve(self._f, self._g)
        pushes: Array = np.array([self._part.problem.A @ one for one in moves])
        return self._shares * self.addend + pushes


def row_errors(residual: Array, activity: Array, scales: RowScales) -> Array:
    return np.abs(residual) / np.minimum(activity + _FLOOR * scales.low, _CAP * scales.high)


def damping(activity: Array, multipliers: Array, scales: RowScales) -> Array:
    """δ, which keeps the system regular when rows are dependent or empty."""
    return _DUAL_DAMPING * (activity + _FLOOR * scales.low) / (np.abs(multipliers) + scales.price)
