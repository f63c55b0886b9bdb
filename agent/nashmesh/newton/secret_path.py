"""The random numbers that keep a player's path to the solution secret.

Without them, the path would be a public function of the player's costs and limits. A rival could
then fit those to the price changes that everybody hears.
"""

import math
from typing import NamedTuple

import numpy as np

from nashmesh.game.arrays import Array
from nashmesh.game.draws import Draws
from nashmesh.newton.tolerances import START_SPREAD, WEIGHT_SPREAD, WIDEST_SPREAD_PLAYERS


class SecretPath(NamedTuple):
    """Random factors that are new for each sweep, and the same again after a restart."""

    draws: Draws | None = None
    """None if there is nobody to hide from. All factors are then 1."""
    strength: float = 0.0

    @classmethod
    def among(cls, players: int, seed: int, name: str) -> "SecretPath":
        return cls(Draws(seed, name), min(1.0, math.sqrt(WIDEST_SPREAD_PLAYERS / players)))

    def start_factors(self, sweep: int, count: int) -> Array:
        """A factor for each variable's first distance from its bounds."""
        return self._factors(sweep, 0, count, START_SPREAD)

    def weight_factors(self, sweep: int, count: int) -> Array:
        """A factor for each bound's barrier weight. Any positive weights lead to the solution."""
        return self._factors(sweep, 1, count, WEIGHT_SPREAD)

    def _factors(self, sweep: int, stream: int, count: int, spread: float) -> Array:
        """A factor is as likely as its inverse."""
        if self.draws is None:
            return np.ones(count)
        up, down = 1 + self.strength * (spread - 1) * self.draws.at(sweep, stream).random(
            (2, count)
        )
        return np.asarray(up / down)
