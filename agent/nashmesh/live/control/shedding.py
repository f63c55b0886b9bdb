"""Who sheds how much, when a limit is exceeded although each player has cut its own devices.

Everybody says what it could give, and all then do the same sum. Spare allowance goes first, then
power that can be turned down, and then devices that must be switched off. Within each kind players
give in the order of their rank, so that few devices are touched.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from nashmesh.devices.flows import Urgency
from nashmesh.live.control.dispatch import Control, Powers
from nashmesh.live.control.heartbeats import Heartbeat
from nashmesh.live.control.metering import LastingExcess, LoadEstimator
from nashmesh.live.control.steps import ANSWER, OTHERS_CUTS
from nashmesh.live.timetable import Timetable

NOISE = 1e-6
"""An excess of less than this part of a limit is rounding."""

Offers = tuple[float, float, float]
"""What a player has spare, can turn down, and can switch off."""


def rank_of(controls: Sequence[Control], powers: Powers) -> int:
    """Tell only whether the device that the home would cut first can wait.

    The urgency itself would name the kind of device. The two values are urgencies all the same,
    since nodes of version 0.2.0 send theirs, and all nodes must sort the homes alike.
    """
    running = [one.urgency for one in controls if powers[one.variable] > 0]
    is_urgent = Urgency.CAR_THAT_CANNOT_WAIT <= min(running, default=0) < Urgency.UNINTERRUPTIBLE
    return int(Urgency.CAR_THAT_CANNOT_WAIT if is_urgent else Urgency.CAR_THAT_CAN_WAIT)


class Duty(NamedTuple):
    """One player's part of the shedding."""

    cut: float = 0.0
    """What the player must take from its devices."""
    unmet: float = 0.0
    """What nobody can shed without pausing a device that should not be interrupted."""


class Shedding:
    """One player's shedding under one limit."""

    def __init__(self, market: str, name: str, timetable: Timetable) -> None:
        self._market, self._name, self._heartbeat = market, name, timetable.heartbeat
        self.meter = LoadEstimator(timetable)
        """Estimates the market's power as it would be if nobody held anything back."""
        self._lasting = LastingExcess(OTHERS_CUTS, timetable)
        self._rising_since = math.inf
        self._duty = Duty()

    def read_total(self, total: float, limit: float, now: float) -> None:
        self.meter.read(total, -math.inf, now)
        self._lasting.read(total - limit - NOISE * abs(limit), now)

    def measured_overload(self, limit: float, now: float) -> float:
        overload = self.meter.estimate(-math.inf, now) - limit
        if self._lasting.amount(now):  # the cuts so far were of devices that were not drawing
            return max(overload, abs(self.meter.reading), abs(limit))
        return overload if overload > NOISE * abs(limit) else 0.0

    @property
    def unmet(self) -> float:
        return self._duty.unmet

    @property
    def deadline(self) -> float:
        return self._rising_since + ANSWER * self._heartbeat

    def duty(
        self,
        excess: float,
        overload: float,
        own: Offers,
        rank: float,
        others: Mapping[str, Heartbeat],
        now: float,
    ) -> Duty:
        """Our part of the shedding. Players report `excess`, and a meter shows `overload`."""
        duty = self._own_part(excess, overload, own, rank, others) if excess or overload else Duty()
        last = self._duty
        if duty.cut > last.cut or duty.unmet > last.unmet:
            self._rising_since = min(self._rising_since, now)
            if now < self.deadline:
                self._duty = Duty(min(duty.cut, last.cut), min(duty.unmet, last.unmet))
                return self._duty
        self._duty, self._rising_since = duty, math.inf
        return duty

    def _own_part(
        self,
        excess: float,
        overload: float,
        own: Offers,
        rank: float,
        others: Mapping[str, Heartbeat],
    ) -> Duty:
        everybody, before_us = list(own), [0.0, 0.0, 0.0]
        for name, beat in others.items():
            report = beat.markets.get(self._market)
            for kind, power in enumerate(report.offers or () if report else ()):
                everybody[kind] += power
                if (beat.rank, name) < (rank, self._name):
                    before_us[kind] += power

        def our_part(kind: int, needed: float) -> float:
            return min(max(needed - before_us[kind], 0.0), own[kind])

        to_cut = max(excess - everybody[0], overload)
        to_switch_off = to_cut - everybody[1]
        return Duty(
            cut=our_part(1, to_cut) + our_part(2, to_switch_off),
            unmet=max(to_switch_off - everybody[2], 0.0),
        )
