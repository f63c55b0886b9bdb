"""A player of `spprg-tracking`, who hears no rival's decision.

Rivals enter a cost only through slope × total. That product takes the place of a multiplier here:
each agent keeps its own estimate of it, and the estimates agree along the graph.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from nashmesh.errors import InputError
from nashmesh.game.arrays import Array
from nashmesh.game.costs import AffineCost
from nashmesh.game.player import Constraint, Player
from nashmesh.game.rivalry import bought_labels
from nashmesh.words import quoted


def tracking(player: Player) -> Player:
    if not (player.demand or player.accounts):
        if others := [*player.reads, *player.offers]:
            raise InputError(
                f"it meets {quoted(others[0])} in more than sums, so spprg-tracking does not "
                "apply: use --algorithm spprg-edge"
            )
        return player
    assert isinstance(player.cost, AffineCost)
    Q, totals = player.cost.Q.copy(), {}
    for at, slope in _slopes(player):
        Q[at, at] -= slope
        row = (np.arange(player.size) == at).astype(float)
        totals[_total(player.labels[at])] = Constraint("total", slope, row)
    return replace(
        player,
        cost=replace(player.cost, Q=Q, C=np.zeros((player.size, 0))),
        constraints={**player.constraints, **totals},
        reads={},
        offers={},
    )


def price_changes(player: Player, multipliers: Mapping[str, float]) -> Array:
    """For each variable, the player's estimate of slope × total."""
    return np.array([multipliers.get(_total(label), 0.0) for label in player.labels])


def totals_tracked(player: Player, multipliers: Mapping[str, float]) -> dict[str, Array]:
    """Of the markets with a slope. A period without one has no estimate, and needs none."""
    totals = {}
    for name, terms in player.accounts.markets.items() if player.accounts else ():
        if terms.slope.any():
            labels = bought_labels(name, len(terms.price))
            changes = np.array([multipliers.get(_total(label), 0.0) for label in labels])
            totals[name] = changes / np.where(terms.slope > 0, terms.slope, 1.0)
    return totals


def _total(label: str) -> str:
    return f"total\t{label}"  # no user's name has a control character


def _slopes(player: Player) -> Iterator[tuple[int, float]]:
    """Each variable that adds to a total with a slope, and that slope."""
    slopes = dict(enumerate(player.demand.slope.tolist())) if player.demand else {}
    if accounts := player.accounts:
        places = {label: at for at, label in enumerate(player.labels)}
        for name in accounts.markets:
            terms = accounts.markets[name]
            labels = bought_labels(name, len(terms.price))
            for label, slope in zip(labels, terms.slope / accounts.hours, strict=True):
                if label in places:
                    slopes[places[label]] = float(slope)
    return ((at, slope) for at, slope in slopes.items() if slope > 0)
