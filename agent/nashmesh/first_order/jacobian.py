"""The Jacobian of a user's gradient, by differences between points within the bounds.

A sample's gradient may jump, as a penalty for a shortfall does, although its expectation is smooth.
A tiny difference then sees either no change or one jump, and only a wide one sees the slope.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from nashmesh.first_order.code_oracle import CodeOracle
from nashmesh.game.arrays import Array
from nashmesh.game.costs import InfiniteError
from nashmesh.game.player import Player

Function = Callable[[Array], Array]

TINY, _WIDE = 1e-6, 0.03
_WIDENING_STEPS = 4.0 ** np.arange(-5, 1)


def probe_steps(player: Player, x: Array, relative: float = TINY) -> Array:
    """For each variable, a signed move that stays within its bounds."""
    room_up, room_down = player.local.upper - x, x - player.local.lower
    width = np.where(np.isfinite(player.widths), player.widths, 1.0)
    wanted = relative * np.maximum(np.abs(x), 1e-2 * width)
    step = np.minimum(wanted, np.maximum(room_up, room_down))
    return np.where(step <= room_up, step, -step)


def differences(function: Function, at: Array, steps: Array) -> Array:
    """A Jacobian by one-sided differences."""
    here = function(at)
    jacobian = np.zeros((len(here), len(at)))
    for index in np.flatnonzero(steps):
        jacobian[:, index] = (function(_moved(at, index, steps[index])) - here) / steps[index]
    return jacobian


def probe_point(player: Player, x: Array) -> Array:
    """Three rows for the players who differentiate by x: x itself, a tiny step and a wide one."""
    return np.array([x, probe_steps(player, x), probe_steps(player, x, _WIDE)])


def jacobian(player: Player, oracle: CodeOracle, points: Array) -> Array:
    """`points` has a column for each of the player's variables, and then for its `others`."""
    point, steps, wide_steps = points
    size, others = player.size, point[player.size :]

    def probe(joined: Array) -> Array:
        return oracle.probe(joined[:size], joined[size:])

    if not oracle.sampled:
        return differences(probe, point, steps)
    slopes = _between_jumps(probe, point, steps)
    x, own = point[:size], partial(oracle.probe, others=others)
    here, jump_size = own(x), oracle.jump_size_at(x, others)
    diagonal = [
        _over_jumps(player, own, x, k, here[k], slopes[k, k], jump_size[k]) for k in range(size)
    ]
    if (has_jumps := slopes.diagonal() != diagonal).any():
        slopes[has_jumps] = differences(probe, point, wide_steps)[has_jumps]
        np.fill_diagonal(slopes, diagonal)
    return slopes


def _between_jumps(function: Function, at: Array, steps: Array) -> Array:
    """The gentler slope of each step's two halves, since a jump lies in only one."""
    first = differences(function, at, steps / 2)
    second = 2 * differences(function, at, steps) - first
    return np.where(np.abs(first) <= np.abs(second), first, second)


def _over_jumps(
    player: Player,
    gradient: Function,
    x: Array,
    k: int,
    here: float,
    slope: float,
    jump_size: float,
) -> float:
    """Variable k's slope over a move that spans many jumps, if that is over twice `slope`."""
    try:
        for relative in _WIDENING_STEPS:
            far = player.local.project(_moved(x, k, probe_steps(player, x, relative)[k]))
            if abs(change := gradient(far)[k] - here) > 2 * jump_size:
                break
        if abs(move := far[k] - x[k]) <= abs(probe_steps(player, x)[k]):
            return slope
        if change / move <= 2 * abs(slope):
            return slope
        tiny = probe_steps(player, far) * (np.arange(len(x)) == k)
        far_slope = _between_jumps(gradient, far, tiny)[k, k]
    except InfiniteError:
        return slope
    return float(change / move) if change / move > 2 * abs(far_slope) else slope


def _moved(at: Array, index: int | np.intp, step: float) -> Array:
    moved = at.copy()
    moved[index] += step
    return moved
