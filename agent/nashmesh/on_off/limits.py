"""The limits of markets and meters as a negotiation sees them: soft, and perhaps stretched."""

from typing import NamedTuple

import numpy as np

from nashmesh.game.arrays import Array, Indices, Mask
from nashmesh.game.on_off_rules import NEGLIGIBLE
from nashmesh.on_off.costs import Hinge

_PREMIUM = 0.05
"""Of a typical price, for counting on other devices to make room."""
_WEIGHT_RANGE = 1e4
"""Weights that were further apart would drown the prices in rounding error."""


class Limits(NamedTuple):
    """On a sum of powers. Loads may use the stretched limits, since other devices could yield."""

    lower: Array
    upper: Array
    stretched_lower: Array
    stretched_upper: Array
    premium: float

    @classmethod
    def stretched(
        cls, lower: Array, upper: Array, fall: Array, rise: Array, optimism: float, scale: float
    ) -> "Limits":
        """`fall` and `rise` are how far the other devices' power could change."""
        return cls(lower, upper, lower - optimism * rise, upper + optimism * fall, _PREMIUM * scale)

    def excess(self, totals: Array) -> Array:
        """Over the stretched limits."""
        excess = np.maximum(totals - self.stretched_upper, self.stretched_lower - totals)
        noise = NEGLIGIBLE * np.abs(totals).max(axis=-1, keepdims=True, initial=0.0)
        return np.where(excess > noise, excess, 0.0)

    def penalty(self, totals: Array, weights: Array) -> Array:
        beyond = np.maximum(np.maximum(totals - self.upper, self.lower - totals), 0.0)
        penalty: Array = weights * self.excess(totals) + self.premium * beyond
        return penalty

    def hinges(self, at: Indices, gain: float, others: Array, weights: Array) -> list[Hinge]:
        """That penalty, for a load that adds gain × its power to `others` in the entries `at`."""
        hinges = []
        sides = (1, self.upper, self.stretched_upper), (-1, self.lower, self.stretched_lower)
        for sign, limit, stretched in sides:
            if np.isfinite(limit[at]).all():
                hinges.append(Hinge(weights, sign * gain, sign * (others - stretched[at])))
                if (limit[at] != stretched[at]).any():
                    premium = np.full(weights.shape, self.premium)
                    hinges.append(Hinge(premium, sign * gain, sign * (others - limit[at])))
        return hinges


def raised(weights: Array, exceeded: Mask, least: float) -> Array:
    """The price of exceeding a limit doubles while it is exceeded, until somebody yields."""
    doubled = np.maximum(weights, least) * np.where(exceeded, 2.0, 1.0)
    return np.asarray(np.minimum(doubled, _WEIGHT_RANGE * least))
