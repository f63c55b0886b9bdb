"""The rules of a player's devices that no convex program can state.

A player's program is the relaxation, which leaves them out. Each rule names the variables of that
program that it restricts. `on_off` searches for a schedule that keeps them.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from nashmesh.game.arrays import Array, Indices, Mask
from nashmesh.game.linear import Linear, Numbers
from nashmesh.game.thermal import Band, Runs, ThermalModel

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


class LeastRun(NamedTuple):
    """A heat pump is off, or heats or cools at its least power or more, in runs of some length."""

    device: str
    markets: Mapping[str, float]
    powers: Indices
    """Its variables, with a row for heating and perhaps one for cooling."""
    house: ThermalModel
    band: Band
    runs: Runs
    known: Array | None
    """A schedule that keeps the band, unless the band is only a target."""

    @property
    def periods(self) -> Indices:
        return np.arange(self.powers.shape[1])

    @property
    def variables(self) -> Indices:
        return self.powers.ravel()

    def signs(self, x: Array) -> Array:
        """1 where it heats, −1 where it cools, and 0 where it is off."""
        powers = x[self.powers]
        signs: Array = (powers.max(axis=0) > self.runs.min_power / 2) * (1.0 - 2 * powers.argmax(0))
        return signs

    def wrong_powers(self, x: Array, upper: Array, accuracy: float = NEGLIGIBLE) -> Mask:
        powers, noise = x[self.powers], accuracy * upper[self.powers]
        is_on = powers > noise
        is_low = is_on & (powers < self.runs.min_power - noise)
        wrong: Mask = is_low.any(axis=0) | (is_on.sum(axis=0) > 1)
        return wrong

    def broken(self, x: Array, upper: Array, accuracy: float = NEGLIGIBLE) -> Mask:
        return self.wrong_powers(x, upper, accuracy) | self.runs.too_short(self.signs(x))


class OneDirection(NamedTuple):
    """Power flows one way at a time in a battery or a meter, and a heat pump heats or cools."""

    device: str
    periods: Indices
    inward: Indices
    outward: Indices
    is_meter: bool
    cooling_ratio: Array | None = None
    """For a heat pump, whose `outward` is cooling: the heating that undoes a unit of that."""

    def broken(self, x: Array, upper: Array, accuracy: float = NEGLIGIBLE) -> Mask:
        noise = accuracy * np.maximum(upper[self.inward], upper[self.outward])
        both_ways: Mask = np.minimum(x[self.inward], x[self.outward]) > noise
        return both_ways


Rule = LeastPower | OneStart | LeastRun | OneDirection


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
    """Whether any is of a device that the search switches on and off."""
    return any(not isinstance(rule, OneDirection) for rule in rules)
