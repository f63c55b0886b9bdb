"""What houses draw without nashmesh. Each device follows its own simple rule (`unmanaged`)."""

import math
from collections.abc import Collection, Mapping

from nashmesh.devices.ev import Car
from nashmesh.devices.flows import first
from nashmesh.devices.meter import Meter
from nashmesh.live.control.dispatch import HOME
from nashmesh.simulation.site.house import Draws, House, totals_of

_USED = 0.98  # of a limit, by `first_come`


class Uncontrolled:
    """Cars charge at full power from when they arrive. Nothing can fail."""

    def __init__(self, houses: Mapping[str, House], managed: Mapping[str, House]) -> None:
        """A device without a rule of its own is told the same as in the `managed` house."""
        self.houses, self._managed = houses, managed
        self._order: dict[str, list[str]] = {}
        self._cars: dict[str, list[str]] = {}
        for name, house in houses.items():
            models = {key: one.model for key, one in house.installed.items()}
            self._cars[name] = [key for key, one in models.items() if isinstance(one, Car)]
            others = [key for key in models if key not in self._cars[name]]
            self._order[name] = sorted(others, key=lambda key: "stored" in house.states[key])

    def draw(self, now: float, hours: float) -> dict[str, Draws]:
        draws = {name: self._without_cars(name, now, hours) for name in self.houses}
        for name, house in self.houses.items():
            for car in self._cars[name]:
                powers = house.models[car].unmanaged(house.states[car], 0.0)
                house.run(car, powers or {}, hours, draws[name])
        return draws

    def _without_cars(self, name: str, now: float, hours: float, is_idle: bool = False) -> Draws:
        """Batteries come last, since they answer to the rest of their home."""
        house = self.houses[name]
        draws = house.uncontrolled()
        for key in self._order[name]:
            powers = {} if is_idle else house.models[key].unmanaged(house.states[key], draws[HOME])
            if powers is None:
                powers = self._managed[name].told(key, now)
            house.run(key, powers, hours, draws)
        return draws


class FirstCome(Uncontrolled):
    """A central controller serves cars in the order of their arrival, from what other loads left
    of the limits at the last heartbeat.
    """

    def __init__(self, houses: Mapping[str, House], managed: Mapping[str, House]) -> None:
        super().__init__(houses, managed)
        self.limits: Mapping[str, float] = {}
        self.down: Collection[str] = ()
        """Homes whose devices are all idle."""
        self.cut_off: Collection[str] = ()
        """Homes whose cars the controller cannot reach."""
        self._queue: dict[tuple[str, str], None] = {}
        self._others: Draws | None = None

    def arrive(self, name: str, device: str) -> None:
        if device in self._cars[name]:
            self._queue.pop((name, device), None)
            self._queue[name, device] = None

    def draw(self, now: float, hours: float) -> dict[str, Draws]:
        draws = {k: self._without_cars(k, now, hours, k in self.down) for k in self.houses}
        totals = totals_of(draws.values())
        read, self._others = self._others or totals, totals
        room = {
            market: _USED * most - read.get(market, 0.0) for market, most in self.limits.items()
        }
        for name, car in list(self._queue):
            house = self.houses[name]
            if not house.states[car].get("energy"):
                del self._queue[name, car]
            elif name not in self.down and name not in self.cut_off:
                _, (flow,), weights = house.installed[car]
                fits = [room[market] / w for market, w in weights if market in room and w > 0]
                power = min(flow.most, _max_import(house) - draws[name][HOME], *fits)
                if power > 0 and power >= flow.least:
                    house.run(car, {flow.variable: power}, hours, draws[name])
                    room |= {
                        market: room[market] - w * power for market, w in weights if market in room
                    }
        return draws


def _max_import(house: House) -> float:
    meters = (one for one in house.models.values() if isinstance(one, Meter))
    return next((first(one.max_import) for one in meters), math.inf)
