"""Finds where a gradient jumps. Its function has a kink there, at which gradient steps fail."""

from collections.abc import Callable

import numpy as np

from nashmesh.game.arrays import Array, ratio
from nashmesh.game.costs import UserCodeError

IN_A_COST = "write a fee on |x| as l1, and any other kink with prox"
IN_A_CONSTRAINT = "return its smooth pieces as a vector, or give the kink a variable of its own"
_LEVELS, _VISIBLE = 14, 1e-4


def jump_between(
    gradient: Callable[[Array], Array], one: Array, other: Array, noise: Array | float
) -> tuple[Array, Array] | None:
    """Two points on the segment, very close together, between which the gradient jumps.

    Of four quarters, it follows the one whose change differs most from the others'. For a smooth
    gradient that difference falls sixteenfold each time, and for a jump it stays.
    """
    try:
        ends = gradient(one), gradient(other)
        floor = _VISIBLE * np.abs(ends[1] - ends[0]) + 1e-8 * np.abs(ends).max(axis=0) + noise
        for level in range(_LEVELS):
            points = np.linspace(one, other, 5)
            values = np.array([ends[0], *map(gradient, points[1:-1]), ends[1]])
            changes = np.diff(values, axis=0)
            unusual = ratio(np.abs(changes - np.median(changes, axis=0)), floor).max(axis=1)
            if level == _LEVELS // 2:
                halfway = unusual.max()
            if unusual.max() <= 1:
                return None
            at = int(unusual.argmax())
            one, other, ends = points[at], points[at + 1], (values[at], values[at + 1])
    except UserCodeError:  # the run itself may never go there
        return None
    # A gradient like √|x| is steep, but continuous: its change has gone on falling.
    return (one, other) if unusual.max() > 0.5 * halfway else None


def is_the_same_jump(changes: Array) -> bool:
    """Whether different samples, a row for each, all jump alike. Then their expectation does."""
    mean = changes.mean(axis=0)
    largest = np.abs(mean) > _VISIBLE * np.abs(mean).max()
    return bool((largest & (np.ptp(changes, axis=0) <= 0.01 * np.abs(mean))).any())
