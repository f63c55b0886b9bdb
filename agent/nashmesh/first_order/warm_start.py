"""The multipliers and auxiliary variables with which a run goes on from an earlier result."""

import numpy as np

from nashmesh.first_order.algorithms.iteration import Iterate
from nashmesh.first_order.consensus import largest_among_holders, mean_over_holders
from nashmesh.first_order.layout import Layout
from nashmesh.game.arrays import Array
from nashmesh.game.player import Player, WarmStart
from nashmesh.protocol.rounds import Rounds
from nashmesh.solver.exchange import ABSENT

_NOTHING = WarmStart({}, {}, {})


def warm_multipliers(player: Player, layout: Layout) -> Rounds[Array]:
    """An agent that has no earlier copy of a multiplier takes that of the others."""
    earlier = (player.warm_start or _NOTHING).multipliers
    own = np.array([earlier.get(label, ABSENT) for label in layout.labels])
    heard = yield from largest_among_holders(layout, own)
    lam = np.select([own > ABSENT, heard > ABSENT], [own, heard])
    return np.where(layout.equality > 0, lam, np.maximum(lam, 0.0))


def with_auxiliary(
    player: Player, layout: Layout, start: Iterate, use: Array, on_edges: bool
) -> Rounds[Iterate]:
    """The paper's z may be anything, so it is the earlier one.

    The flows of `spprg-edge` must add up to zero, also when the players have changed. So they are
    worked out afresh, as those that leave each agent the same part of the constraint's excess.
    """
    if on_edges:
        excess = use - layout.share - (0.0 if layout.leak is None else layout.leak * start.lam)
        return start._replace(z=excess - (yield from mean_over_holders(layout, excess)))
    earlier = (player.warm_start or _NOTHING).auxiliary
    return start._replace(z=np.array([earlier.get(label, 0.0) for label in layout.labels]))
