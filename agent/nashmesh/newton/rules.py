"""What all players conclude from the totals: how far to step, and when to stop.

A least or largest value cannot be masked as a sum can. So each player reports its own as a level
on a fixed scale, and the root learns only how many stand at each.
"""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from nashmesh.game.arrays import Array, Indices

ROOMS = np.concatenate([[0.0], 1 / (1 + 2 ** ((130 - np.arange(1, 255)) / 6)), [1.0]])
"""Step lengths, closer together towards both 0 and 1."""
ERRORS = np.concatenate([[1e6], 2 ** (4 - np.arange(1, 256) / 4)])
MEMORY = 6

_LOOSEST = 1e-6
_PATIENCE = 3


def accuracy(tolerance: float) -> float:
    """The last digits cost an iteration or two, so a loose tolerance is not taken up."""
    return min(tolerance or _LOOSEST, _LOOSEST)


def room_levels(rooms: Array) -> Indices:
    return ROOMS[1:].searchsorted(np.fmax(rooms, 0.0), side="right")


def error_levels(errors: Sequence[float]) -> Indices:
    return len(ERRORS) - 1 - ERRORS[:0:-1].searchsorted(errors)


def centring(reach: float, curve: float) -> float:
    """Mehrotra's: the cube of the share of the gap that the predictor would leave."""
    return float(np.clip(1 - reach + reach**2 * curve, 1e-3, 0.97) ** 3)


def candidates(reach: float, centring: float, least_left: float) -> Array:
    """Weights on the predictor and the three correctors. One sweep tries them all.

    Each leaves at least `least_left` of the residuals, and as much of them as of the gap.
    """
    bold, half = min(centring, 0.01), reach**0.5
    tries = (1, bold), (half, bold), (1, 0.1), (half, 0.1), (1, 0.25), (half, 0.25), (reach, 0.25)
    tries_with_care = (half, 0.5), (reach, 0.5), (reach**2, 0.8)
    return np.array([(1, w, pull, -max(pull, least_left)) for w, pull in tries + tries_with_care])


def least_left(curve: float, gap_left: float, residuals_left: float) -> float:
    """If the residuals fell faster than the gap, iterates could run away among equal solutions."""
    return float(np.clip(0.1 * max(curve, 0.0) * gap_left / residuals_left, 0.0, 1.0))


def choose(weights: Array, levels: Indices, centring: float) -> tuple[int, float]:
    """The candidate that gets furthest, and the length of its step."""
    lengths = ROOMS[levels] * (1 - np.clip(centring ** (1 / 3), 1e-3, 1e-2))
    best = int((lengths * (1 - weights[:, 2])).argmax())
    return best, float(lengths[best])


def _shortfall(error: float, motion: float, accuracy: float) -> float:
    """At most 1 if there is nothing left to gain."""
    return max(error / max(1e-3 * accuracy, 1e-14), min(motion / max(0.1 * accuracy, 1e-13), 50))


def better(new: Sequence[float], old: Sequence[float], accuracy: float) -> bool:
    """Each is an error and a motion. Far from the solution, the newer is the better."""
    return not _good(old[0], accuracy) or (
        _good(new[0], accuracy)
        and (_shortfall(new[0], new[1], accuracy), new[1])
        < (_shortfall(old[0], old[1], accuracy), old[1])
    )


def _good(error: float, accuracy: float) -> bool:
    return error <= min(accuracy, 0.1 * _LOOSEST)


def verdict(
    error: float, motion: float, idle: int, left: Sequence[float], accuracy: float
) -> Literal["solved", "stuck", "lost"] | None:
    if _good(error, accuracy):
        return "solved" if _shortfall(error, motion, accuracy) <= 1 or idle >= _PATIENCE else None
    if left[-1] < 1e-60:
        return "lost"
    stalled = len(left) > MEMORY and left[-1] > 0.5 * left[0]
    return "stuck" if stalled or left[-1] < 1e-30 else None


def final_verdict(error: float, accuracy: float) -> Literal["solved", "lost"]:
    """When the arithmetic has broken down."""
    return "solved" if _good(error, accuracy) else "lost"
