"""Where a player gives both its cost and its gradient, whether the two agree."""

from collections.abc import Iterable, Mapping

import numpy as np

from nashmesh.checking import tolerances
from nashmesh.errors import InputError
from nashmesh.game.arrays import Array
from nashmesh.game.costs import CodeCost
from nashmesh.game.player import Player

_SAMPLES = 64


def require_matching_gradients(
    players: Iterable[Player], points: Iterable[Mapping[str, Array]]
) -> None:
    """Each point has everybody's decisions. The first only helps to set the scale."""
    points = list(points)
    for player in players:
        cost = player.cost
        if not (isinstance(cost, CodeCost) and cost.written and cost.derived):
            continue
        xi = cost.law.draw(np.random.default_rng(0), _SAMPLES) if cost.law else None
        calls = [(at[player.name], {name: at[name] for name in player.reads}) for at in points]
        written, derived = (
            np.array([form.gradient(x, others, xi) for x, others in calls])
            for form in (cost.written, cost.derived)
        )
        usual = np.median(np.abs(derived), axis=0)
        allowed = tolerances.GRADIENT_AGREEMENT * np.maximum(usual, np.abs(derived))
        off = np.abs(written - derived) > allowed
        off &= player.local.lower < player.local.upper
        off[0] = False  # it may lie on a corner of the cost, where there are two slopes
        if off.any():
            at, k = np.argwhere(off)[0]
            where = np.array2string(calls[at][0], threshold=8, precision=6, separator=", ")
            raise InputError(
                f"{player.name}: {cost.written.source} is not the gradient of "
                f"{cost.derived.cost.source}: at x = {where} it gives {written[at, k]:.8g} for "
                f"variable {player.labels[k]}, where the cost has a slope of {derived[at, k]:.8g}"
            )
