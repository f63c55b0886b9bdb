"""Newton's method on the normal map of a variational inequality, with smoothed bounds.

The unknown is v, and the point is w = Π(v), the projection on a box or a user's proximal map. A
solution has G(w) + v − w = 0. Steps have the least norm, so from a point near a solution it finds
one that is near, also where solutions are not unique and G is not monotone.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lstsq

from nashmesh.checking import tolerances
from nashmesh.checking.polyhedron import NOT_FOUND, NoSolutionError
from nashmesh.game.arrays import Array, ratio
from nashmesh.game.costs import InfiniteError

_STEPS_PER_STAGE, _HALVINGS = 25, 12
_DAMPINGS = 0.0, 1e-4, 1e-2, 1.0


class ScaledProblem(NamedTuple):
    """In units in which each variable and each entry of G has a size of about one."""

    operator: Callable[[Array], Array]
    jacobian: Callable[[Array], Array]
    lower: Array
    upper: Array
    proximal: Sequence[tuple[slice, Callable[[Array], Array]]]

    def point(self, v: Array, smoothing: float) -> Array:
        below, above = (_plus(gap, smoothing)[0] for gap in (self.lower - v, v - self.upper))
        w = np.clip(v + (below - above) * bool(smoothing), self.lower, self.upper)
        for at, prox in self.proximal:
            w[at] = prox(v[at])
        return w

    def residual(self, v: Array, smoothing: float) -> Array:
        w = self.point(v, smoothing)
        try:
            return self.operator(w) + v - w
        except InfiniteError:  # a step too long for a user's function
            return np.full(len(v), np.inf)

    def derivative(self, v: Array, smoothing: float) -> Array:
        below, above = (_plus(gap, smoothing)[1] for gap in (self.lower - v, v - self.upper))
        inner, w = np.diag(1 - below - above), self.point(v, smoothing)
        for at, prox in self.proximal:
            moves = tolerances.PROX_STEP * np.eye(len(v[at]))
            inner[at, at] = np.array([prox(v[at] + move) - w[at] for move in moves]).T
            inner[at, at] /= tolerances.PROX_STEP
        return np.asarray(self.jacobian(w) @ inner + np.eye(len(v)) - inner)


def _plus(t: Array, smoothing: float) -> tuple[Array, Array]:
    """Chen, Harker, Kanzow and Smale's smooth max(t, 0), and its slope."""
    t = np.maximum(t, -1e100)
    root = np.hypot(t, 2 * smoothing)
    value = np.where(t > 0, (t + root) / 2, ratio(2 * smoothing**2, root - t))
    return value, ratio(value, root, 0.5)


def solve(problem: ScaledProblem, w: Array, smoothing: float, accuracy: float) -> Array:
    """From w, through ever less smoothing. Raises NoSolutionError."""
    stepped = w - problem.operator(w)
    v = np.where((stepped < problem.lower) | (stepped > problem.upper), stepped, w)
    for at, _ in problem.proximal:
        v[at] = stepped[at]
    while smoothing > tolerances.LEAST_SMOOTHING:
        v, error = _newton(problem, v, smoothing, max(smoothing / 10, accuracy))
        smoothing *= 0.1 if smoothing > 1e-3 else 0.01
    v, error = _newton(problem, v, 0.0, tolerances.PATH_NOISE, accuracy)
    if not (error <= accuracy and np.abs(v).max() <= tolerances.FARTHEST_SOLUTION):
        raise NoSolutionError(NOT_FOUND)
    return problem.point(v, 0.0)


def _newton(
    problem: ScaledProblem, v: Array, smoothing: float, aim: float, enough: float = 0.0
) -> tuple[Array, float]:
    """It ends at `aim`, or below `enough` once the steps gain little."""
    residual = problem.residual(v, smoothing)
    for _ in range(_STEPS_PER_STAGE):
        error = np.abs(residual).max()
        if not aim < error < np.inf or not (step := _step(problem, v, smoothing, residual)):
            break
        v, residual = step
        if error / 2 < np.abs(residual).max() <= enough:
            break
    return v, float(np.abs(residual).max())


def _step(
    problem: ScaledProblem, v: Array, smoothing: float, residual: Array
) -> tuple[Array, Array] | None:
    """Newton's, shortened until it gains; or else Levenberg and Marquardt's."""
    J, length = problem.derivative(v, smoothing), np.linalg.norm(residual)
    for damping in _DAMPINGS if np.isfinite(J).all() else ():
        matrix = np.vstack([J, damping * np.eye(len(v))]) if damping else J
        right = np.append(-residual, np.zeros(len(matrix) - len(v)))
        move = lstsq(matrix, right, tolerances.FLAT_CURVATURE, lapack_driver="gelsy")[0]
        for part in 0.5 ** np.arange(_HALVINGS):
            there = problem.residual(v + part * move, smoothing)
            if np.linalg.norm(there) < (1 - 1e-3 * part) * length:
                return v + part * move, there
    return None
