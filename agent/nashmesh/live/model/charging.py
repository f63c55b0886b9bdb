"""What a car still needs, when it reports or pauses between two plans.

A plan counts from the beginning of its slot, but an input speaks of the moment at which it comes.
In between the car follows plans that were made without the input.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from nashmesh.live.timetable import Timetable
from nashmesh.records.live import Plan

_SOC_RESOLUTION = 0.5  # percent


class _SocTaken(NamedTuple):
    first_plan: int
    soc: float
    is_full: bool


class ChargeCounter:
    def __init__(self, timetable: Timetable) -> None:
        self._table = timetable
        self._changes: dict[str, list[tuple[float, int]]] = {}
        """By car, the times from which its planned energy is to be added (1) or taken off (−1)."""
        self._socs: dict[str, _SocTaken] = {}

    def restart(self, car: str, since: float | None) -> None:
        """The car's `charged` has been set. With `since`, its plans add to that from then on."""
        self._changes[car] = [] if since is None else [(since, 1)]

    def switch(self, car: str, is_on: bool, now: float) -> None:
        """The car pauses, or follows its plans again."""
        self._changes.setdefault(car, []).append((now, 1 if is_on else -1))

    def uncounted(self, car: str, plans: Mapping[int, Plan], until: float) -> float:
        """What the car's `charged` lacks of the energy that it has been planned until then."""
        changes = self._changes.get(car, ())
        return sum(sign * self.planned(car, plans, since, until) for since, sign in changes)

    def take_uncounted(self, plans: Mapping[int, Plan], slot: int) -> dict[str, float]:
        """By car, for the plan of this slot."""
        until = self._table.begins(slot)
        energies = {car: self.uncounted(car, plans, until) for car in self._changes}
        self._changes = {}
        return {car: energy for car, energy in energies.items() if energy}

    def planned(self, car: str, plans: Mapping[int, Plan], since: float, until: float) -> float:
        """The energy that the plans give the car between two Unix times."""
        table, energy = self._table, 0.0
        for plan in plans.values():
            arrives, leaves = plan.presence(car)
            if (seconds := min(until, leaves) - max(since, arrives)) > 0:
                power = plan.devices.get(car, {}).get("charge", [0.0])[0] / plan.part(car)
                energy += power * table.clock.hours * seconds / table.seconds
        return energy

    # A charger may send the state of charge every few seconds.

    def is_repeat(self, car: str, soc: float, is_full: bool, now: float) -> bool:
        """Whether nearly the same state of charge has been taken for the next plan already."""
        if (last := self._socs.get(car)) is None:
            return False
        is_near = math.isclose(soc, last.soc, abs_tol=_SOC_RESOLUTION) and is_full == last.is_full
        return is_near and last.first_plan == self._table.first_unplanned(now)

    def note_soc(self, car: str, soc: float, is_full: bool, now: float) -> None:
        self._socs[car] = _SocTaken(self._table.first_unplanned(now), soc, is_full)

    def forget_soc(self, car: str) -> None:
        self._socs.pop(car, None)
