"""A primal-dual interior-point method for monotone variational inequalities on a polyhedron.

It shares no arithmetic with the agents' first-order methods, so it can check them.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from nashmesh.checking import tolerances
from nashmesh.checking.polyhedron import NOT_FOUND, Matrix, NoSolutionError, Polyhedron
from nashmesh.game.arrays import Array, ratio
from nashmesh.game.costs import InfiniteError

_MOST_ATTEMPTS, _MOST_ITERATIONS, _MOST_STALLS = 30, 300, 5


def solve(
    gradient: Callable[[Array], Array],
    jacobian: Callable[[Array], Matrix],
    region: Polyhedron,
    start: Array,
    unit: Array,
    accuracy: float = tolerances.ACCURACY,
) -> tuple[Array, Array]:
    """The solution and the rows' multipliers. `unit` is a typical size of each variable.

    It goes as far as it can, and raises NoSolutionError if that is short of `accuracy`.
    """
    scaled, norms = region.scaled(unit)
    scaling = sparse.diags_array(unit)

    def cost_at(x: Array) -> float:
        slope, curvature = np.abs(unit * gradient(x)), abs(scaling @ jacobian(x) @ scaling)
        return float(max(slope.max(), curvature.max())) or 1.0

    def unscaled(u: Array) -> Array:
        return np.clip(u * unit, region.lower, region.upper)

    def attempt(start: Array, cost: float) -> tuple[float, Array, Array]:
        error, u, multipliers = _follow_path(
            lambda u: unit * gradient(unscaled(u)) / cost,
            lambda u: Matrix(scaling @ jacobian(unscaled(u)) @ scaling / cost),
            scaled,
            start / unit,
            accuracy,
        )
        return error, unscaled(u), multipliers * cost / norms

    x, cost = start, cost_at(start)
    for _ in range(_MOST_ATTEMPTS):
        error, x, multipliers = attempt(x, cost)
        # An error is small only beside the costs where it ended, not those where it began.
        assumed, cost = cost, cost_at(x)
        drift = tolerances.COST_DRIFT
        error *= max(1.0, assumed / cost / drift)
        if 1 / drift < assumed / cost < drift or not math.isfinite(error):
            break
    if not error <= accuracy:
        raise NoSolutionError(NOT_FOUND)
    return x, multipliers


def _kkt_matrix(M: Matrix, G: sparse.coo_array, diagonal: Array) -> sparse.csc_array:
    """[M, Gᵀ; G, −diagonal], with M made regular. SciPy's `block_array` takes far longer."""
    corner, size = M.tocoo(), M.shape[0]
    at = np.arange(size + len(diagonal))
    rows = np.concatenate([corner.row, size + G.row, G.col, at])
    columns = np.concatenate([corner.col, G.col, size + G.row, at])
    regularisation = np.full(size, tolerances.PATH_REGULARISATION)
    values = np.concatenate([corner.data, G.data, G.data, regularisation, -diagonal])
    return sparse.csc_array((values, (rows, columns)), shape=(len(at), len(at)))


def _follow_path(
    gradient: Callable[[Array], Array],
    jacobian: Callable[[Array], Matrix],
    region: Polyhedron,
    x: Array,
    accuracy: float,
) -> tuple[float, Array, Array]:
    """Newton's method on F + Gᵀy = 0, Gx + s = h and sy = μ, as μ falls. Equalities have s = 0.

    It returns the smallest error that it saw, with that x and the rows' y.
    """
    size, identity = len(x), Matrix(sparse.eye_array(len(x)))
    fixed = region.lower == region.upper
    low, high = (
        np.flatnonzero(np.isfinite(region.lower) & ~fixed),
        np.flatnonzero(np.isfinite(region.upper)),
    )
    G = Matrix(sparse.vstack([region.rows, -identity[low], identity[high]]))
    h = np.concatenate([region.bounds, -region.lower[low], region.upper[high]])
    free = ~np.concatenate([region.equal, np.zeros(len(low), bool), fixed[high]])
    margin = np.minimum(0.1, (region.upper - region.lower) / 4)
    x = np.clip(x, region.lower + margin, region.upper - margin)
    s = h - G @ x  # exact for the bounds, so that every iterate stays inside them
    s[: len(region.bounds)] = np.maximum(np.abs(s[: len(region.bounds)]), 1.0)
    s = s * free
    y = ratio(1.0, np.maximum(s, 1.0)) * free

    border, transposed = G.tocoo(), G.T

    def residual(x: Array, s: Array, y: Array) -> Array:
        return np.concatenate([gradient(x) + transposed @ y, G @ x + s - h])

    def residual_norm(x: Array, s: Array, y: Array) -> float:
        try:
            return math.hypot(*(residual(x, s, y) / sizes))
        except InfiniteError:  # a step too long for a user's gradient
            return math.inf

    sizes = np.concatenate([np.ones(size), np.maximum(1.0, np.abs(h))])
    best, length, stalls = (np.inf, x, y), 1.0, 0
    for _ in range(_MOST_ITERATIONS):
        now = residual(x, s, y)
        error = max(np.abs(now / sizes).max(), np.minimum(s, np.abs(y)).max(initial=0.0))
        error /= max(1.0, np.abs(x).max())
        best = min(best, (error, x, y), key=lambda one: one[0])
        if error < tolerances.PATH_END or np.abs(x).max() > tolerances.DIVERGED:
            break
        target = (s @ y) / max(free.sum(), 1) * max(0.1, (1 - length) * 0.8)
        diagonal = np.where(free, ratio(s, y), 0.0) + tolerances.PATH_REGULARISATION
        right = -now
        right[size:] -= (ratio(target, y) - s) * free
        try:
            move = splu(_kkt_matrix(jacobian(x), border, diagonal)).solve(right)
        except RuntimeError:
            break
        dx, dy = move[:size], move[size:]
        ds = (ratio(target, y) - s - ratio(s, y) * dy) * free
        limits = np.concatenate([ratio(s, -ds, np.inf)[free], ratio(y, -dy, np.inf)[free]])
        length = min(1.0, 0.99 * limits.min(initial=np.inf))
        allowed = max(math.hypot(*(now / sizes)), target, tolerances.PATH_NOISE)
        while length > tolerances.SHORTEST_STEP:
            if residual_norm(x + length * dx, s + length * ds, y + length * dy) <= allowed:
                break
            length /= 2
        if length < tolerances.STALLED_STEP and best[0] < accuracy:
            break  # only rounding or a sample's jump is left
        stalls = stalls + 1 if length <= tolerances.SHORTEST_STEP else 0
        if stalls >= _MOST_STALLS:
            break  # as at a kink of a cost
        x, s, y = x + length * dx, s + length * ds, y + length * dy
    error, x, y = best
    error = error if np.abs(x).max() <= tolerances.FARTHEST_SOLUTION else math.inf
    return error, x, np.where(free & (y < h - G @ x), 0.0, y)[: len(region.bounds)]
