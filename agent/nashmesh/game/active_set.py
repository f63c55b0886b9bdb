"""Goldfarb and Idnani's dual method, for the projections that DAQP gives up on.

DAQP works with the squares of the limits' angles, so it takes two that are a millionth apart for
parallel. This is far slower, and tells them apart down to rounding.
"""

import numpy as np

from nashmesh.errors import InputError
from nashmesh.game.arrays import Array

_ROUNDING, _NEARLY_MET = 1e-14, 1e-9


def nearest(target: Array, normals: Array, floors: Array) -> tuple[Array, Array] | None:
    """The point nearest the target with normals @ point ≥ floors, and the limits' multipliers.

    None if there is no such point. The normals have length one, and the data a size of about one.
    """
    point, prices = target, np.zeros(len(floors))
    active: list[int] = []
    excused: list[int] = []
    entering = None
    for _ in range(20 * (len(floors) + 1)):
        short = (floors - normals @ point) / (1 + np.abs(normals) @ np.abs(point))
        if entering is None:
            short[active + excused] = 0.0
            if short.max(initial=0.0) <= _ROUNDING:
                return point, prices
            entering = int(short.argmax())
        basis, triangle = np.linalg.qr(normals[active].T)
        along = basis.T @ normals[entering]
        away = normals[entering] - basis @ along
        away, falls = away - basis @ (basis.T @ away), np.linalg.solve(triangle, along)
        gap, room = floors[entering] - normals[entering] @ point, away @ away
        full = gap / room if room > (10 * _ROUNDING) ** 2 else np.inf
        if full == np.inf and short[entering] <= _NEARLY_MET and not prices[entering]:
            excused, entering = [*excused, entering], None
            continue
        stops = [(prices[k] / by, k) for k, by in zip(active, falls, strict=True) if by > _ROUNDING]
        step, changing = min([(full, entering), *stops])
        if step == np.inf:
            return None
        point = point + step * away * (full < np.inf)
        prices[active] = np.maximum(prices[active] - step * falls, 0.0)
        prices[entering] += step
        if changing == entering:
            active, entering = [*active, entering], None
        else:
            active.remove(changing)
            prices[changing] = 0.0
    raise InputError("its local rows are so nearly parallel that a projection goes in circles")
