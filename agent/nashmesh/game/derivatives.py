"""The gradient of a cost in plain NumPy: by autograd where it can follow, or else by differences.

The libraries for such differences need SciPy, which an agent cannot afford.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from nashmesh.game.arrays import Array

_ROUNDING = 4 * float(np.finfo(float).eps)
_SHRINK, _MOST_STEPS, _HIGHEST_ORDER = 0.4, 80, 8


def inside(x: Array, lower: Array, upper: Array) -> Array:
    """Moves x just off the bounds, where `abs`, `clip` and `where` often have their corners."""
    shift = np.minimum(np.maximum(_ROUNDING * np.abs(x), 1e-100), (upper - lower) / 2)
    return np.asarray(np.select([x == lower, x == upper], [x + shift, x - shift], x))


@np.errstate(all="ignore")
def traced(cost: Callable[[Any], Any], x: Array, value: float) -> Array | None:
    """The exact gradient. None if autograd cannot follow the code, or gets another `value`."""
    from nashmesh.game.tracing import value_and_gradient  # here, since autograd takes memory

    try:
        followed, gradient = value_and_gradient(cost, x)
        sound = np.isfinite(gradient).all() and np.shape(gradient) == x.shape
        same = math.isclose(np.asarray(followed).item(), value, rel_tol=1e-9)
    except Exception:
        return None
    return np.asarray(gradient, dtype=float) if sound and same else None


@np.errstate(all="ignore")
def traced_rows(
    function: Callable[[Any], Any], x: Array, values: Array, weights: Array
) -> Array | None:
    """The same for a function with several values: `weights` times its Jacobian."""
    from nashmesh.game.tracing import values_and_rows

    try:
        followed, rows = values_and_rows(function, x, weights)
        sound = np.isfinite(rows).all() and rows.shape == (len(weights), len(x))
        same = (np.abs(followed - values) <= 1e-9 * np.abs(values)).all()
    except Exception:
        return None
    return rows if sound and same else None


def extrapolated(
    cost: Callable[[Array], float], x: Array, value: float, lower: Array, upper: Array
) -> Array:
    """By differences within the bounds. `cost` gives NaN where it is not defined."""

    def along(k: int) -> float:
        def moved(to: float) -> float:
            return cost(np.concatenate([x[:k], [to], x[k + 1 :]]))

        return _derivative(moved, float(x[k]), value, float(lower[k]), float(upper[k]))

    return np.array([along(k) for k in range(len(x))])


def _derivative(
    f: Callable[[float], float], x: float, value: float, lower: float, upper: float
) -> float:
    """Ridders' method: extrapolate secants to a step of zero, and keep the steadiest estimate.

    Steps alternate sides where the bounds allow, so estimates agree only once no kink is in reach.
    """
    if lower == upper:
        return 0.0
    step = 0.25 * (upper - lower if upper - lower < math.inf else max(abs(x), 1.0))
    best, least_error, steepest = math.nan, math.inf, 1e-300
    steps: list[float] = []
    row: list[float] = []
    for _ in range(_MOST_STEPS):
        step *= -_SHRINK
        to = x + step if lower < x + step < upper else x - step
        if abs(to - x) <= 100 * _ROUNDING * abs(x):
            break
        if not math.isfinite(there := f(to)):
            continue
        steps.append(to - x)
        above, row = row, [(there - value) / steps[-1]]
        rounding = _ROUNDING * (abs(value) + abs(there) + abs(x * row[0])) / abs(step)
        steepest = max(steepest, abs(row[0]))  # the scale of the errors; it is large near a pole
        for order, earlier in enumerate(above[:_HIGHEST_ORDER], 1):
            row.append(row[-1] + (row[-1] - earlier) / (steps[-1 - order] / steps[-1] - 1))
            error = (max(abs(row[-1] - row[-2]), abs(row[-1] - earlier)) + rounding) / steepest
            if error < least_error:
                best, least_error = row[-1], error
        if least_error * steepest <= max(rounding / _SHRINK, 1e-13 * abs(best)):
            break
    return best
