"""One player's side of Mehrotra's predictor-corrector step.

A point is one vector, [v, y, λ, s, z]: the variables, the multipliers of the local and of the
shared rows, and for each finite bound the slack and its multiplier. Directions have the same
layout, with a row for each.
"""

from itertools import accumulate, pairwise

import numpy as np

from nashmesh.game.arrays import Array
from nashmesh.game.sparse import Sparse
from nashmesh.newton import tolerances
from nashmesh.newton.elimination import KktStructure, KktSystem
from nashmesh.newton.scales import RowScales, Scales

_PREDICTOR, _CORRECTORS = np.array([[1.0]]), np.array([[0.0], [0.0], [1.0]])
"""The share of the residuals that each direction removes."""


class LocalProblem:
    """A player's problem on given scales, and the arrays that stay the same in all iterations."""

    def __init__(self, structure: KktStructure, scales: Scales) -> None:
        self.structure, self.scales, p = structure, scales, structure.problem
        low, high = np.flatnonzero(np.isfinite(p.lower)), np.flatnonzero(np.isfinite(p.upper))
        self.bounded = np.concatenate([low, high])
        """For each finite bound, its variable."""
        self.bound = np.concatenate([p.lower[low], p.upper[high]])
        self.sign = np.concatenate([np.ones(len(low)), -np.ones(len(high))])
        self.weight = p.weight[self.bounded]
        bounds = len(self.sign)
        ends = list(accumulate([0, p.size, len(p.h), len(p.offset), bounds, bounds]))
        self.v, self.y, self.lam, self.s, self.z = (slice(*pair) for pair in pairwise(ends))
        self.positive = slice(self.s.start, None)

        self.inward = Sparse((p.size, bounds), self.bounded, np.arange(bounds), self.sign)
        rows = Sparse.stacked(p.size, [p.G, p.A])
        blocks = (0, 0, p.H), (p.size, 0, rows), (0, p.size, rows.T)
        self.kkt_matrix = Sparse.assembled((ends[3], ends[3]), *blocks)
        """This matrix times [v, y, λ], plus `constants`, is the gradient and the residuals."""
        self.constants = np.concatenate([p.c, -p.h, p.offset])
        self.kkt_magnitudes, self.hessian_magnitudes = abs(self.kkt_matrix), abs(p.H)
        typical = np.concatenate([scales.force, scales.local.size, scales.shared.size])
        self.floors = tolerances.VANISHING_FLOOR * typical

    def start(self, factor: Array, weights: Array) -> Array:
        """A point about one size inside the bounds, on the path of these barrier weights."""
        p, scales = self.structure.problem, self.scales
        width = p.upper - p.lower
        above = np.minimum(scales.size * factor, width / (1 + 1 / factor))
        below = np.minimum(scales.size / factor, width / (1 + factor))
        v = np.minimum(np.maximum(0.0, p.lower + above), p.upper - below)
        least = np.where(self.sign > 0, above[self.bounded], below[self.bounded])
        s = np.maximum(self.sign * (v[self.bounded] - self.bound), least)
        z = tolerances.FIRST_COMPLEMENTARITY * scales.cost_scale * weights / s
        return np.concatenate([v, np.zeros(len(p.h) + len(p.offset)), s, z])

    def widened(self) -> "LocalProblem":
        """The problem on scales that start further from the bounds, with larger multipliers."""
        p, scales, factor = self.structure.problem, self.scales, tolerances.WIDER_START
        size = np.maximum(scales.size, np.minimum(factor * scales.size, p.upper - p.lower))
        wider = scales._replace(size=size, cost_scale=factor**2 * scales.cost_scale)
        return LocalProblem(self.structure, wider)

    def residuals(self, at: Array) -> tuple[Array, Array]:
        """The gradient without z, and the rows' residuals; and for each, Σ |terms|."""
        terms = self.kkt_magnitudes @ np.abs(at[: self.lam.stop]) + np.abs(self.constants)
        return self.kkt_matrix @ at + self.constants, terms

    def forces(self, v: Array, terms: Array) -> Array:
        """The scale against which each entry of the gradient's residual is measured."""
        scales = self.scales
        own = self.hessian_magnitudes @ np.abs(v) + scales.force
        usual = np.minimum(own, scales.cost_scale / scales.size)
        return _capped(terms[self.v] + self.floors[self.v], usual)


class NewtonStep:
    """Newton's method at one point. `activity` is Σ |terms| of each shared row, as last known."""

    def __init__(
        self, local: LocalProblem, at: Array, activity: Array, regularisation: float
    ) -> None:
        self._local, self._at = local, at
        self._v, self._s, self._z = v, s, z = at[local.v], at[local.s], at[local.z]
        self._residual, self._terms = local.residuals(at)
        self._residual[local.v] -= local.inward @ z
        slack_residual = local.sign * (v[local.bounded] - local.bound) - s
        rounding = tolerances.SLACK_ROUNDING * (np.abs(local.bound) + s)
        self._slack_residual = slack_residual * (np.abs(slack_residual) > rounding)

        self.addend, self.activity = self._residual[local.lam], self._terms[local.lam]
        self.gap = float(s @ z)
        self._force, self._size = local.forces(v, self._terms), self._sizes(activity)
        stiffness = (self._terms + local.floors)[local.v] / self._size
        self._system = KktSystem(
            local.structure,
            local.inward @ (local.sign * z / s) + regularisation * stiffness,
            dual_regularisation(self._terms[local.y], at[local.y], local.scales.local),
            stiffness,
        )

    def response(self) -> Array:
        return self._system.response()

    def predict(self) -> Array:
        """The affine-scaling direction's right side in the Schur system."""
        return self._right_sides(_PREDICTOR, -(self._s * self._z)[None, :])

    def correct(self, predictor: Array, targets: Array) -> Array:
        """The right sides of three more directions.

        The first undoes the predictor's second-order error, the second pulls s·z to `targets`, and
        the third removes only the residuals.
        """
        products = np.zeros((3, len(self._s)))
        products[0] = -predictor[self._local.s] * predictor[self._local.z]
        products[1] = targets
        return self._right_sides(_CORRECTORS, products)

    def directions(self, price_changes: Array) -> Array:
        """Complete the directions of the last `predict` or `correct` with the prices' changes."""
        local = self._local
        f = self._f - local.structure.problem.A.T.each(price_changes)
        dv, dy = self._system.solve(f, self._g)
        ds = local.sign * dv.take(local.bounded, axis=1) + self._shares * self._slack_residual
        dz = (self._products - self._z * ds) / self._s
        return np.concatenate([dv, dy, price_changes, ds, dz], axis=1)

    def longest_steps(self, directions: Array, mixtures: Array | None = None) -> Array:
        """For each direction, or each mixture of them, how far s and z stay positive."""
        positive = self._local.positive
        rates = directions[:, positive] / self._at[positive]
        fastest_fall: Array = -(rates if mixtures is None else mixtures @ rates).min(
            1, initial=-1.0
        )
        return 1 / fastest_fall

    def evaluate(self, predictor: Array) -> tuple[Array, list[float]]:
        """Return v, moved onto nearly active bounds, and its row error, other error and distance.

        An error is the largest relative change of the data that would make v a solution. The
        distance is how far the solution still is, by Newton's own estimate.
        """
        local, p = self._local, self._local.structure.problem
        size = self._size[local.bounded]
        slack, multiplier = self._s / size, self._z / self._force[local.bounded]
        rows = row_errors(self._residual[local.y], self._terms[local.y], local.scales.local)
        others = (
            self._residual[local.v] / self._force,
            np.minimum(slack, multiplier),
            self._slack_residual / size,
        )
        at_bound = slack <= np.minimum(tolerances.AT_BOUND, multiplier)
        v = np.minimum(np.maximum(self._v, p.lower), p.upper)
        v[local.bounded[at_bound]] = local.bound[at_bound]
        distance = predictor[local.v] / self._size
        return v, [largest(rows), largest(np.concatenate(others)), largest(distance)]

    def _sizes(self, activity: Array) -> Array:
        """A variable's own size, or less if a smaller move already matters to one of its rows."""
        local = self._local
        weights = 1 / (self._terms + local.floors)
        weights[local.v], weights[local.lam] = 0.0, 1 / (activity + local.floors[local.lam])
        room = 1 / ((local.kkt_magnitudes @ weights)[local.v] + 1 / local.scales.size)
        return np.asarray(np.maximum(np.abs(self._v), room))

    def _right_sides(self, shares: Array, products: Array) -> Array:
        """Each direction removes a share of the residuals, and changes s·z by its `products`."""
        local, right = self._local, -shares * self._residual
        self._shares, self._products = shares, products
        pull = (products - shares * (self._z * self._slack_residual)) / self._s
        self._f, self._g = local.inward.each(pull) + right[:, local.v], right[:, local.y]
        moves, _ = self._system.solve(self._f, self._g)
        return local.structure.problem.A.each(moves) - right[:, local.lam]


def row_errors(residual: Array, activity: Array, scales: RowScales) -> Array:
    return np.abs(residual) / _capped(_with_floor(activity, scales), scales.size)


def dual_regularisation(activity: Array, multipliers: Array, scales: RowScales) -> Array:
    """δ, which keeps the system regular when rows are dependent or empty."""
    stiffness = _with_floor(activity, scales) / (np.abs(multipliers) + scales.price)
    return tolerances.DUAL_REGULARISATION * stiffness


def largest(values: Array) -> float:
    return float(np.abs(values).max(initial=0.0))


def _with_floor(activity: Array, scales: RowScales) -> Array:
    return activity + tolerances.VANISHING_FLOOR * scales.size


def _capped(terms: Array, usual: Array) -> Array:
    return np.minimum(terms, tolerances.RUNAWAY_CAP * usual + tolerances.RUNAWAY_ROUNDING * terms)
