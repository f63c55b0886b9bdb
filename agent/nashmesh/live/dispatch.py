"""Sharing out the power that a home may draw among its devices, the most urgent first."""

import math
from collections.abc import Iterable, Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple

HOME = ""
"""Stands beside the markets' names for the home's own connection, where its meter is."""
_ROUNDING = 1e-6  # plans have nine digits, and are solved to about six
_FIRST_WAIT, _LONGEST_WAIT, _CALM = 3, 24, 60  # heartbeats

Variable = tuple[str, str]
"""A device's name, and that of its variable."""
Powers = dict[Variable, float]
"""What each variable draws. One that supplies power, such as `discharge`, is negative."""


class Urgency(IntEnum):
    BATTERY = 0
    CAR_THAT_CAN_WAIT = 1
    HEAT_PUMP = 2
    CAR_THAT_CANNOT_WAIT = 3
    UNINTERRUPTIBLE = 4
    """Paused only when nobody else can shed."""


class Control(NamedTuple):
    """A variable that draws or supplies power in a slot."""

    variable: Variable
    planned: float
    weights: Mapping[str, float]
    """How much of its power counts in each market, and at `HOME`."""
    urgency: float = Urgency.UNINTERRUPTIBLE
    least: float = 0.0
    """It draws nothing, or at least this."""
    most: float = 0.0
    """What a car that is behind may take, beyond its plan, from what its home has spare."""
    extra_energy: float = 0.0
    """It is behind until it has had this much more than planned."""


class Target(NamedTuple):
    """What a plan asks of a home in one slot."""

    group: str | None
    group_size: int
    loans: Mapping[str, float]
    """Its allowance less its share, in each market with a limit."""
    setpoints: Mapping[Variable, float]
    controls: Sequence[Control]
    """The most urgent first."""
    load: Mapping[str, float]
    """The forecast of what nobody controls, in each market and at `HOME`."""
    weights: Mapping[str, float]
    """Where a load counts that the forecast lacks."""
    max_import: float = math.inf

    def within(self, other: "Target") -> "Target":
        """One that draws no more than either while slots overlap, but for a run that goes on."""
        theirs = {one.variable: one.planned for one in other.controls}
        controls = []
        for one in self.controls:
            lower = min(one.planned, theirs.get(one.variable, 0.0))
            is_kept = one.urgency >= Urgency.UNINTERRUPTIBLE and 0 < lower < one.planned
            controls.append(one if is_kept else one._replace(planned=lower))
        return self._replace(controls=controls, max_import=min(self.max_import, other.max_import))


NO_TARGET = Target(None, 1, {}, {}, (), {}, {})
"""For a home whose devices are unknown, since its data cannot be read."""


def drawn(controls: Iterable[Control], powers: Powers, market: str) -> float:
    return sum(one.weights.get(market, 0.0) * powers.get(one.variable, 0.0) for one in controls)


def allocate(
    controls: Sequence[Control], wishes: Powers, floors: Powers, room: Mapping[str, float]
) -> Powers:
    """Each gets its floor, and then as much of its wish as fits in the room that is left."""
    left = {market: most - drawn(controls, floors, market) for market, most in room.items()}
    powers = dict(floors)
    for one in controls:
        wish, floor = wishes[one.variable], floors[one.variable]
        if wish <= floor:
            continue
        limits = [(market, weight) for market, weight in one.weights.items() if market in left]
        fits = floor + min(
            (left[m] / weight for m, weight in limits if weight > 0), default=math.inf
        )
        if fits >= wish * (1 - _ROUNDING):
            power = wish
        elif fits > max(one.least * (1 - _ROUNDING), floor, wish * _ROUNDING):
            power = max(fits, one.least)
        else:
            continue
        powers[one.variable] = power
        for market, weight in limits:
            left[market] -= weight * (power - floor)
    return powers


def flexibility(controls: Sequence[Control], powers: Powers, market: str) -> tuple[float, float]:
    """How much can be shed before a device must be switched off, and how much more after that."""
    turn_down = switch_off = 0.0
    for one in reversed(controls):
        weight, power = one.weights.get(market, 0.0), powers[one.variable]
        if weight <= 0 or power <= 0 or one.urgency >= Urgency.UNINTERRUPTIBLE:
            continue
        if switch_off:
            switch_off += weight * power
        else:
            turn_down += weight * (power - one.least)
            switch_off = weight * one.least
    return max(turn_down, 0.0), switch_off


class Relay:
    """Keeps a device that was cut from chattering.

    It comes back once there has been room for it for three heartbeats on end. The wait doubles
    each time that it is cut again soon, as under an oven's thermostat.
    """

    def __init__(self, heartbeat: float) -> None:
        self._heartbeat = heartbeat
        self._wait = 0.0
        self._cut_at = self._room_since = -math.inf
        self._is_held = False
        self.is_on = False

    def passes(self, wish: float, power: float, now: float) -> float:
        """The set-point, when the device wishes for one power and there is room for another."""
        if power <= 0:
            if self.is_on and wish > 0:
                is_soon = now - self._cut_at < _CALM * self._heartbeat
                self._wait = min(2 * self._wait, _LONGEST_WAIT) if is_soon else _FIRST_WAIT
                self._cut_at, self._is_held = now, True
            if wish > 0:
                self._room_since = math.inf
        elif self._is_held:
            self._room_since = min(self._room_since, now)
        if now - self._room_since >= self._wait * self._heartbeat or (
            wish <= 0 and now - self._cut_at >= _CALM * self._heartbeat
        ):
            self._is_held = False
        self.is_on = power > 0 and not self._is_held
        return power if self.is_on else 0.0
