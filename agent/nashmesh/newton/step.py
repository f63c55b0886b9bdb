"""One player's side of Mehrotra's predictor-corrector step.

A point is one vector, [v, y, λ, s, z]: the variables, the multipliers of the local and of the
shared rows, and for each finite bound the distance from it and its multiplier. Directions have
the same layout, with a row for each.
"""

from itertools import accumulate, pairwise

import numpy as np

from nashmesh.game.arrays import Array
from nashmesh.game.sparse import Sparse
from nashmesh.newton.elimination import KktStructure, KktSystem
from nashmesh.newton.scales import RowScales, Scales

_PRIMAL_DAMPING, _DUAL_DAMPING = 1e-9, 1e-12
_FLOOR = 1e-3  # of its typical size, for something that vanishes at the solution
_CAP = 1e2  # so that iterates which run away do not make their own errors look small
_TOUCHING = 1e-7
_PREDICTOR, _CORRECTORS = np.array([[1.0]]), np.array([[0.0], [0.0], [1.0]])


class LocalProblem:
    """A problem, and all that follows from it once and for all."""

    def __init__(self, structure: KktStructure, scales: Scales) -> None:
        self.structure, self.scales, p = structure, scales, structure.problem
        low, high = np.flatnonzero(np.isfinite(p.lower)), np.flatnonzero(np.isfinite(p.upper))
        self.bounded = np.concatenate([low, high])
        self.edge = np.concatenate([p.lower[low], p.upper[high]])
        self.sign = np.concatenate([np.ones(len(low)), -np.ones(len(high))])
        self.weight = p.weight[self.bounded]
        bounds = len(self.sign)
        ends = list(accumulate([0, p.size, len(p.h), len(p.offset), bounds, bounds]))
        self.v, self.y, self.lam, self.s, self.z = (slice(*pair) for pair in pairwise(ends))
        self.positive = slice(self.s.start, None)

        self.inward = Sparse((p.size, bounds), self.bounded, np.arange(bounds), self.sign)
        rows = Sparse.stacked(p.size, [p.G, p.A])
        blocks = (0, 0, p.H), (p.size, 0, rows), (0, p.size, rows.T)
        self.conditions = Sparse.assembled((ends[3], ends[3]), *blocks)
        """Times [v, y, λ], and plus `constants`: the gradient, and each row's residual."""
        self.constants = np.concatenate([p.c, -p.h, p.offset])
        self.magnitudes, self.own_magnitudes = abs(self.conditions), abs(p.H)
        self.floors = _FLOOR * np.concatenate([scales.force, scales.local.low, scales.shared.low])

    def start(self) -> Array:
        """As far inside as a variable is large, and on the central path."""
        p, scales = self.structure.problem, self.scales
        inset = np.minimum(scales.size, (p.upper - p.lower) / 2)
        v = np.minimum(np.maximum(0.0, p.lower + inset), p.upper - inset)
        s = np.maximum(self.sign * (v[self.bounded] - self.edge), inset[self.bounded])
        z = 4 * scales.money * self.weight / s
        return np.concatenate([v, np.zeros(len(p.h) + len(p.offset)), s, z])


class NewtonStep:
    """Newton's method at one point. `activity` is Σ |terms| of each shared row, as last known."""

    def __init__(self, part: LocalProblem, at: Array, activity: Array) -> None:
        self._part, self._at = part, at
        self._v, self._s, self._z = v, s, z = at[part.v], at[part.s], at[part.z]
        self._residual = part.conditions @ at + part.constants
        self._residual[part.v] -= part.inward @ z
        drift = part.sign * (v[part.bounded] - part.edge) - s
        self._drift = drift * (np.abs(drift) > 1e-15 * (np.abs(part.edge) + s))

        terms = part.magnitudes @ np.abs(at) + np.abs(part.constants)
        self.addend, self.activity = self._residual[part.lam], terms[part.lam]
        self.gap = float(s @ z)
        self._terms = terms + part.floors
        own = part.own_magnitudes @ np.abs(v) + part.scales.force
        self._force = _capped(
            self._terms[part.v], np.minimum(own, part.scales.money / part.scales.size)
        )
        stiffness = self._force / self._sizes(activity)
        self._system = KktSystem(
            part.structure,
            part.inward @ (part.sign * z / s) + _PRIMAL_DAMPING * stiffness,
            damping(self._terms[part.y], at[part.y], part.scales.local),
            stiffness,
        )

    def response(self) -> Array:
        return self._system.response()

    def predict(self) -> Array:
        """How the addends would move, at fixed prices, in a step straight for the solution."""
        return self._aim(_PREDICTOR, -(self._s * self._z)[None, :])

    def correct(self, predictor: Array, mu: float) -> Array:
        """The same for three more directions.

        They undo the predictor's second-order error, pull to the central path, and remove the
        residuals alone.
        """
        products = np.zeros((3, len(self._s)))
        products[1] = mu * self._part.weight
        products[0] = -predictor[self._part.s] * predictor[self._part.z]
        return self._aim(_CORRECTORS, products)

    def directions(self, price_changes: Array) -> Array:
        """Those of the last `predict` or `correct`, now that the prices' changes are known."""
        part = self._part
        f = self._f - part.structure.problem.A.T.each(price_changes)
        dv, dy = self._system.solve(f, self._g)
        ds = part.sign * dv[:, part.bounded] + self._shares * self._drift
        dz = (self._products - self._z * ds) / self._s
        return np.concatenate([dv, dy, price_changes, ds, dz], axis=1)

    def room(self, directions: Array) -> Array:
        """For each direction, the longest step that keeps s and z positive."""
        positive = self._part.positive
        shrinking: Array = (directions[:, positive] / self._at[positive]).min(1, initial=-1e-300)
        return -1 / shrinking

    def judge(self, predictor: Array, activity: Array) -> tuple[Array, float, float]:
        """v, with what is all but at a bound put there; its error; and its motion.

        The error is the largest relative change of the data that would make it a solution.
        The motion is how far the solution still is, by Newton's own estimate.
        """
        part, scales, sizes = self._part, self._part.scales, self._sizes(activity)
        size = sizes[part.bounded]
        near, pressed = self._s / size, self._z / self._force[part.bounded]
        errors = (
            row_errors(self._residual[part.y], self._terms[part.y], scales.local),
            self._residual[part.v] / self._force,
            np.minimum(near, pressed),
            self._drift / size,
        )
        touching = near <= np.minimum(_TOUCHING, pressed)
        v = np.minimum(
            np.maximum(self._v, part.structure.problem.lower), part.structure.problem.upper
        )
        v[part.bounded[touching]] = part.edge[touching]
        return v, _largest(np.concatenate(errors)), _largest(predictor[part.v] / sizes)

    def _sizes(self, activity: Array) -> Array:
        """A variable's own size, or less if a smaller move already matters to one of its rows."""
        part = self._part
        weights = 1 / self._terms
        weights[part.v], weights[part.lam] = 0.0, 1 / (activity + part.floors[part.lam])
        room = 1 / ((part.magnitudes @ weights)[part.v] + 1 / part.scales.size)
        return np.asarray(np.maximum(np.abs(self._v), room))

    def _aim(self, shares: Array, products: Array) -> Array:
        """Each direction removes a share of the residuals, and changes s·z by its `products`."""
        part, right = self._part, -shares * self._residual
        self._shares, self._products = shares, products
        pull = (products - shares * (self._z * self._drift)) / self._s
        self._f, self._g = part.inward.each(pull) + right[:, part.v], right[:, part.y]
        moves, _ = self._system.solve(self._f, self._g)
        return part.structure.problem.A.each(moves) - right[:, part.lam]


def with_floor(activity: Array, scales: RowScales) -> Array:
    return activity + _FLOOR * scales.low


def row_errors(residual: Array, activity: Array, scales: RowScales) -> Array:
    return np.abs(residual) / np.minimum(activity, _CAP * scales.high)


def damping(activity: Array, multipliers: Array, scales: RowScales) -> Array:
    """δ, which keeps the system regular when rows are dependent or empty."""
    return _DUAL_DAMPING * activity / (np.abs(multipliers) + scales.price)


def _capped(terms: Array, usual: Array) -> Array:
    """Terms far above the usual ones count only as far as their rounding does."""
    return np.minimum(terms, _CAP * usual + 1e-6 * terms)


def _largest(values: Array) -> float:
    return float(np.abs(values).max(initial=0.0))
