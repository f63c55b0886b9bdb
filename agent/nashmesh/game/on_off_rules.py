"""The rules of a player's devices that no convex program can state.

A player's program is the relaxation, which leaves them out. Each rule names the variables of that
program that it restricts. `on_off` searches for a schedule that keeps them.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from nashmesh.game.arrays import Array, Indices, Mask
from nashmesh.game.linear import Linear, Numbers

NEGLIGIBLE = 1e-7
"""A variable counts as zero below this part of its upper bound, which is the solver's accuracy."""


class LeastPower(NamedTuple):
    """One stay of a car: each of its variables is 0, or at least `least`."""

    device: str
    markets: Mapping[str, float]
    periods: Indices
    variables: Indices
    min_power: float
    energy: float
    """What it still needs."""
    row: int
    """The row of the program that holds its energy."""
    shortfall: int | None
    """The variable for the energy that it goes without, if it may."""
    parts: Numbers = 1.0
    """For how much of each period it is there. Its variables are means over whole periods."""
    reserved: Numbers = 1.0
    """How many times its variables count against the limits."""

    @property
    def least(self) -> Numbers:
        return self.min_power * self.parts

    def broken(self, x: Array, upper: Array, accuracy: float = NEGLIGIBLE) -> Mask:
        power, noise = x[self.variables], accuracy * upper[self.variables]
        return (power > noise) & (power < self.least - noise)


class OneStart(NamedTuple):
    """One run of an appliance: its variables are weights on its starts, and one of them is 1.

    A start at the end of the horizon stands for a run that is postponed or left out.
    """

    device: str
    markets: Mapping[str, float]
    periods: Indices
    variables: Indices
    profile: Array

    def broken(self, x: Array, upper: Array, accuracy: float = NEGLIGIBLE) -> Mask:
        weights = x[self.variables]
        return (weights > accuracy) & (weights < 1 - accuracy)


class OneDirection(NamedTuple):
    """Power flows into a battery or through a meter one way at a time."""

    device: str
    periods: Indices
    inward: Indices
    outward: Indices
    is_meter: bool

    def broken(self, x: Array, upper: Array, accuracy: float = NEGLIGIBLE) -> Mask:
        noise = accuracy * np.maximum(upper[self.inward], upper[self.outward])
        both_ways: Mask = np.minimum(x[self.inward], x[self.outward]) > noise
        return both_ways


Rule = LeastPower | OneStart | OneDirection


class Tariff(NamedTuple):
    """A player's meter, so that the search can price a schedule without solving for it."""

    net: Linear
    import_fee: Array
    """For a unit of power during one period."""
    max_import: Array
    max_export: Array
    peak_fee: float
    peak: float
    excess: Indices
    """Variables for what exceeds those limits. They are 0, except in the search's trials."""


def comes_from_a_key(rule: Rule) -> bool:
    """Every battery with losses has a rule, and the others are there only if a file asks."""
    return not isinstance(rule, OneDirection) or rule.is_meter


def has_loads(rules: Iterable[Rule]) -> bool:
    """Whether any is of a car or an appliance."""
    return any(not isinstance(rule, OneDirection) for rule in rules)
