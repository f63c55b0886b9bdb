"""A proof, found together, that no point meets the shared constraints.

When there is none, the multipliers grow for ever along a direction d for which even the cheapest
point of each local set has dᵀ(Ax − b) > 0 in total. That is Farkas' certificate, and it can be
checked: each player adds one number.
"""

import numpy as np

from nashmesh.first_order.consensus import largest_of_all
from nashmesh.first_order.progress import FirstOrderProgress
from nashmesh.first_order.stopping import CommonScale, later_half
from nashmesh.game.arrays import Array, Mask
from nashmesh.game.local_set import room
from nashmesh.game.player import Player
from nashmesh.protocol.rounds import Rounds
from nashmesh.solver.exchange import ABSENT

_FAR = 1e6  # a missing bound is put this many times the variable's size away
_CUTS = 1.0, 0.5, 0.1, 1e-2, 1e-4, 1e-7, 0.0
"""Each cut gives a d without the multipliers that grow by less than this share of the fastest."""


def feasibility_test_due(state: FirstOrderProgress, tolerance: float) -> bool:
    """A test is due each time the iterations double, if the residual stalls while iterates move."""
    iteration, measured = state.verdicts[-1]
    if not state.layout.constraints or iteration < 2 * state.last_feasibility_test:
        return False
    state.last_feasibility_test = iteration
    earlier = [one.measured.residual for one in state.verdicts if one.iteration <= iteration / 2]
    if not earlier or measured.residual <= max(earlier[-1] / 10, 1e-10):
        return False
    steady = 0.7 * measured.earlier < measured.recent and measured.residual > earlier[-1] / 2
    return measured.recent > 0.1 or (steady and tolerance > 0 and not state.format_1_rules)


def conflict(
    player: Player,
    state: FirstOrderProgress,
    A: Array,
    scale: CommonScale,
    share: Array | None = None,
    usable: Mask | bool = True,
) -> Rounds[tuple[str, ...] | None]:
    """The player's constraints that are in the shortest proof found, if there is a proof.

    With curved constraints, `A` and `share` are their tangents, of which only some are `usable`.
    """
    layout, now = state.layout, state.history[-1]
    share = layout.share if share is None else share
    directions = yield from _directions(state)
    sizes = room(A, layout.share * layout.players)
    size = np.maximum(scale.typical_x, np.where(np.isfinite(sizes), sizes, 0.0))

    def excess(direction: Array) -> float:
        if (direction * np.logical_not(usable)).any():
            return -1e290
        least = player.local.lowest(
            direction @ A, now.x, _FAR * size, None if state.format_1_rules else size
        )
        rounding = 1e-9 * (abs(least) + np.abs(direction) @ np.abs(share))
        return float(max(least - direction @ share - rounding, -1e290))

    excesses = np.full((len(directions), layout.players), ABSENT)
    excesses[:, layout.rank] = [excess(direction) for direction in directions]
    totals = (yield from largest_of_all(layout, excesses)).sum(axis=1)
    if not (totals > 0).any():
        return None
    weights = zip(layout.held, directions[np.argmax(totals > 0)], strict=True)
    return tuple(dict.fromkeys(name for name, d in weights if d and name in player.constraints))


def _directions(state: FirstOrderProgress) -> Rounds[list[Array]]:
    """The directions d to try, from few constraints to all. Every agent gets the same ones."""
    layout, window = state.layout, later_half(state.history)
    own = window[-1].lam - window[len(window) // 2 - 1].lam
    if layout.leak is not None:  # a total limits nobody
        own = np.where(layout.leak > 0, 0.0, own)
    speed = np.abs(own) * np.sqrt(state.tuning.steps.softness)  # in a unit that all share
    rows = [own, -own] if state.format_1_rules else [own, -own, speed]
    growth = np.full((len(rows), layout.constraints), ABSENT)
    growth[:, layout.held_at] = rows
    agreed = yield from largest_of_all(layout, growth)
    direction = ((agreed[0] - agreed[1]) / 2)[layout.held_at]
    direction = np.where(layout.equality > 0, direction, np.maximum(direction, 0.0))
    if state.format_1_rules:
        return [direction]
    speeds, fastest = agreed[2, layout.held_at], agreed[2].max()
    return [np.where(speeds >= cut * fastest, direction, 0.0) for cut in _CUTS]
