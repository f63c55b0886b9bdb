"""Notices a car that takes less than it is offered, as when it tapers or does not resume.

The car's set-point is lowered to a little above what it takes, so that the rest can go to others.
The energy that it does not take counts as missed, and the next plans make up for that or report it.
Once the car takes all of the lowered set-point, it is offered its full power again.

A frozen meter looks like such a car, although the car may be charging. So with a frozen meter, the
car is still offered as much as is spare.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from nashmesh.devices.flows import Urgency
from nashmesh.live.control.dispatch import Control, Powers, Variable
from nashmesh.live.timetable import Timetable

_PATIENCE = 5  # heartbeats, in which a car may start and a meter may lag
_UNSEEN = 2  # heartbeats before a reading can show that a new set-point is not followed
_MARGIN = 0.1  # of the set-point that it declined


class _Decline(NamedTuple):
    variable: Variable
    takes: float
    offer: float
    declined: float


class Uptake:
    """One meter cannot tell which of several charging cars takes less, so then none is lowered."""

    def __init__(self, timetable: Timetable) -> None:
        self._table = timetable
        self._decline: _Decline | None = None
        self._short_since, self._offered_at = math.inf, -math.inf

    @property
    def by_device(self) -> dict[str, float]:
        return {self._decline.variable[0]: self._decline.takes} if self._decline else {}

    def forget(self, device: str) -> None:
        if device in self.by_device:
            self._decline = None

    def read(
        self, controls: Sequence[Control], powers: Powers, untaken: float, error: float, now: float
    ) -> tuple[str, float] | None:
        """`error` is by how much the load seems to be above its forecast.

        Returns a device that is newly found to decline, and the energy that it has missed so far.
        """
        if decline := self._decline:
            told = min(powers.get(decline.variable, 0.0), decline.offer)
            self._offered_at = now if told else self._offered_at
            has_resumed = told > decline.takes and error > (told - decline.takes) / 2
            if has_resumed or now - self._offered_at > self._table.seconds:
                self._decline = None
        running = [one for one in controls if one.may_decline and powers.get(one.variable)]
        if not untaken or len(running) != 1:
            self._short_since = math.inf
            return None
        self._short_since = min(self._short_since, now)
        heartbeats = (now - self._short_since) / self._table.heartbeat
        if heartbeats < _PATIENCE - 0.5:
            return None
        car, told = running[0], powers[running[0].variable]
        expected = self.taken(powers)[car.variable]
        takes, declined = max(expected - untaken, 0.0), decline.declined if decline else told
        offer = max(takes + _MARGIN * declined, car.least)
        self._decline = _Decline(car.variable, takes, offer, declined)
        self._short_since, self._offered_at = math.inf, now
        return car.variable[0], (expected - takes) * (
            heartbeats + _UNSEEN
        ) * self._table.heartbeat_hours

    def lowered(self, controls: Sequence[Control], is_frozen: bool) -> Sequence[Control]:
        if (decline := self._decline) is None:
            return controls

        def lower(one: Control) -> Control:
            most = decline.declined if is_frozen else decline.offer
            if one.planned < decline.takes or not one.planned:
                return one._replace(most=min(one.most, most))
            planned = min(one.planned, decline.offer)
            urgency = min(one.urgency, Urgency.CAR_THAT_CAN_WAIT) if is_frozen else one.urgency
            return one._replace(planned=planned, most=most, extra_energy=math.inf, urgency=urgency)

        return [lower(one) if one.variable == decline.variable else one for one in controls]

    def taken(self, powers: Powers) -> Powers:
        if (decline := self._decline) is None or decline.variable not in powers:
            return powers
        return powers | {decline.variable: min(powers[decline.variable], decline.takes)}
