"""Sharing out the power that a home may draw among its devices, the most urgent first."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from nashmesh.devices.flows import Flow, Urgency

HOME = ""
"""The key for the home's own connection, where its meter is, in tables by market."""
_ROUNDING = 1e-6  # plans have nine digits, and are solved to about six
_OVERDRAFT = 0.25  # of a running device's least power, which others shed before it is switched off

Variable = tuple[str, str]
"""A device's name, and that of its variable."""
Powers = dict[Variable, float]
"""What each variable draws. One that supplies power, such as `discharge`, is negative."""


class Control(NamedTuple):
    """A variable that draws or supplies power in a slot."""

    variable: Variable
    planned: float
    weights: Mapping[str, float]
    """How much of its power counts in each market, and at `HOME`."""
    urgency: float = Urgency.UNINTERRUPTIBLE
    least: float = 0.0
    """The device draws nothing, or at least this."""
    most: float = 0.0
    """The most that the device may take from spare power while it is behind, as a car may be."""
    extra_energy: float = 0.0
    """The device is behind until it has had this much more energy than planned."""
    may_decline: bool = False
    surplus: float = 0.0
    """As in its `Flow`. The surplus is 0 while the plan curtails the device."""
    store: Flow | None = None
    """The flow itself, if it may make up for errors of the forecast."""
    min_run: float = 0.0
    """As in its `Flow`."""


class Target(NamedTuple):
    """What a plan asks of a home in one slot."""

    group: str | None
    group_size: int
    loans: Mapping[str, float]
    """The home's allowance less its firm one. A positive loan rests on other members' supply."""
    setpoints: Mapping[Variable, float]
    controls: Sequence[Control]
    """The variables that draw or supply power, the most urgent first."""
    load: Mapping[str, float]
    """The forecast of what nobody controls, in each market and at `HOME`."""
    weights: Mapping[str, float]
    """How much a load that the forecast lacks counts in each market."""
    max_import: float = math.inf
    firm: Mapping[str, float] = {}
    supplied: Mapping[str, float] = {}
    """What the group's members supply, from the plan's `supplied`."""
    net: float | None = None
    """The home's planned net power, if its imports cost a fee."""
    until: float = math.inf
    """The Unix time at which the target changes within the slot, as when a car arrives."""

    def within(self, other: "Target") -> "Target":
        """While slots overlap, each device draws the lesser. An appliance's run goes on."""
        theirs = {one.variable: one.planned for one in other.controls}
        controls = []
        for one in self.controls:
            lower = min(one.planned, theirs.get(one.variable, 0.0))
            is_kept = one.urgency >= Urgency.UNINTERRUPTIBLE and 0 < lower < one.planned
            controls.append(one if is_kept else one._replace(planned=lower))
        return self._replace(controls=controls, max_import=min(self.max_import, other.max_import))

    def setpoints_for(self, powers: Powers) -> dict[Variable, float]:
        setpoints = dict(self.setpoints)
        for one in self.controls:
            power = powers[one.variable]
            if one.variable in setpoints:
                setpoints[one.variable] = abs(power)
            elif one.planned > 0 and not power:  # a paused device of one's own gets 0 for all
                setpoints |= {key: 0.0 for key in setpoints if key[0] == one.variable[0]}
        return setpoints


NO_TARGET = Target(None, 1, {}, {}, (), {}, {})
"""The target of a home whose devices are unknown, since its data cannot be read."""


def drawn(controls: Iterable[Control], powers: Powers, market: str) -> float:
    total = 0.0
    for one in controls:
        if power := powers.get(one.variable):
            total += one.weights.get(market, 0.0) * power
    return total


def within_room(
    controls: Sequence[Control],
    wishes: Powers,
    room: Mapping[str, float],
    running: Collection[Variable],
) -> Powers:
    """Share out the room: first what the plans ask for, and then extra for cars that are behind.

    A device that is running, and for whose least power there is nearly room, stays on.
    """
    planned = {one.variable: one.planned for one in controls}
    powers = allocate(controls, planned, _floors(controls, planned, may_interrupt=False), room)
    for one in controls:
        if one.planned > 0 and not powers[one.variable] and one.variable in running:
            kept = powers | {one.variable: one.least}
            if all(
                drawn(controls, kept, market) - most
                <= (0 if market == HOME else _OVERDRAFT * one.least)
                for market, most in room.items()
            ):
                powers = kept
    return powers if wishes == planned else allocate(controls, wishes, powers, room)


def after_cuts(
    controls: Sequence[Control], powers: Powers, cuts: Mapping[str, float], may_interrupt: bool
) -> Powers:
    """Lower the powers by at least the cut in each market, as far as that is possible."""
    room = {market: drawn(controls, powers, market) - cut for market, cut in cuts.items() if cut}
    if not room:
        return powers
    return allocate(controls, powers, _floors(controls, powers, may_interrupt), room)


def _floors(controls: Sequence[Control], powers: Powers, may_interrupt: bool) -> Powers:
    """The powers that cannot be cut: supplies, and runs that must not be interrupted."""
    floors = dict.fromkeys(powers, 0.0)
    for one in controls:
        if one.planned < 0 or (one.urgency >= Urgency.UNINTERRUPTIBLE and not may_interrupt):
            floors[one.variable] = powers[one.variable]
    return floors


def allocate(
    controls: Sequence[Control], wishes: Powers, floors: Powers, room: Mapping[str, float]
) -> Powers:
    """Give each device its floor, and then as much of its wish as fits in the room that is left."""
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
