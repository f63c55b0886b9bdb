"""What it costs to run one car or appliance at some power, while all else stays as it is."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from nashmesh.game.arrays import Array, Indices, Mask
from nashmesh.game.linear import Numbers


class Hinge(NamedTuple):
    """weight × max(gain × power + offset, 0), as for a limit or an import fee."""

    weight: Array
    gain: float
    offset: Array


class PeakFee(NamedTuple):
    """fee × max(the highest of power + offset, 0)."""

    fee: float
    offset: Array


@dataclass(frozen=True)
class PowerCosts:
    """price × power + ½ curvature × power² + the hinges, in each period.

    Every array has the shape (candidates, 1, periods). Powers have several entries on the middle
    axis, so that one call prices many alternatives.
    """

    price: Array
    curvature: Array
    hinges: list[Hinge]
    peak: PeakFee | None
    is_crowded: Mask | None = None
    """For each candidate, whether the load is now on in a period that is over a limit."""

    def during(self, periods: Indices) -> "PowerCosts":
        return PowerCosts(
            self.price[..., periods],
            self.curvature[..., periods],
            [Hinge(w[..., periods], gain, b[..., periods]) for w, gain, b in self.hinges],
            self.peak and PeakFee(self.peak.fee, self.peak.offset[..., periods]),
        )

    def stretched(self, factors: Array) -> "PowerCosts":
        """For a load that draws `factors` times its power. The peak fee ignores that."""
        return PowerCosts(
            self.price * factors,
            self.curvature * factors**2,
            [Hinge(w * factors, gain, b / factors) for w, gain, b in self.hinges],
            self.peak,
        )

    def with_peak_as_hinge(self, least: Numbers, most: float, rng: Generator) -> "PowerCosts":
        """A guess at the new peak, a little above the lowest that lets the load run at all."""
        if not self.peak:
            return self
        fee, offset = self.peak
        lowest = np.maximum((offset + least).min(axis=-1, keepdims=True), 0.0)
        guess = lowest + most * np.maximum(rng.uniform(-0.5, 1, lowest.shape), 0) ** 3
        hinge = Hinge(np.full(offset.shape, fee), 1.0, offset - guess)
        return replace(self, hinges=[*self.hinges, hinge])

    def by_period(self, power: Array) -> Array:
        """Compared with being off, and without the peak fee."""
        cost = (self.price + self.curvature / 2 * power) * power
        for weight, gain, offset in self.hinges:
            cost += weight * (np.maximum(gain * power + offset, 0.0) - np.maximum(offset, 0.0))
        return cost

    def total(self, power: Array) -> Array:
        cost: Array = self.by_period(power).sum(axis=-1)
        if self.peak:
            cost += self.peak.fee * np.maximum((power + self.peak.offset).max(axis=-1), 0.0)
        return cost

    def kinks(self) -> list[Array]:
        """The powers at which the slope changes."""
        return [-offset / gain for _, gain, offset in self.hinges]
