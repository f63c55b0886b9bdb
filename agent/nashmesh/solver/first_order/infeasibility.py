"""A proof, found together, that no point meets the shared constraints.

When there is none, the multipliers grow for ever along a direction d for which even the cheapest
point of each local set has dᵀ(Ax − b) > 0 in total. That is Farkas' certificate, and it can be
checked: each player adds one number.
"""

from collections.abc import Sequence

import numpy as np

from nashmesh.algorithms.stopping import Snapshot, later_half
from nashmesh.game.arrays import Array
from nashmesh.game.local_set import room
from nashmesh.game.player import Player
from nashmesh.protocol.rounds import Rounds
from nashmesh.solver.exchange import ABSENT, largest
from nashmesh.solver.first_order.survey import Layout

_FAR = 1e6  # a missing bound is put this many times the variable's size away


def proven_infeasible(
    player: Player, layout: Layout, A: Array, history: Sequence[Snapshot], x_size: Array
) -> Rounds[bool]:
    links, now = len(layout.edges), history[-1]
    window = later_half(history)
    growth = np.full((2, layout.constraints), ABSENT)
    growth[:, layout.held_at] = np.outer([1, -1], now.lam - window[len(window) // 2 - 1].lam)
    highest, negated_lowest = yield from largest(growth, links, layout.diameter)
    direction = ((highest - negated_lowest) / 2)[layout.held_at]
    direction = np.where(layout.equality > 0, direction, np.maximum(direction, 0.0))

    sizes = room(A, layout.share * layout.players)
    reach = _FAR * np.maximum(x_size, np.where(np.isfinite(sizes), sizes, 0.0))
    least, allowed = player.local.lowest(direction @ A, now.x, reach), direction @ layout.share
    rounding = 1e-9 * (abs(least) + np.abs(direction) @ np.abs(layout.share))
    excess = np.full(layout.players, ABSENT)
    excess[layout.rank] = max(least - allowed - rounding, -1e290)
    return bool((yield from largest(excess, links, layout.diameter)).sum() > 0)
