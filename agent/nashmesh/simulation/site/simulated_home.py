"""A home for a rehearsal on a real broker, where no game file is at hand and only plans are."""

import random
from collections.abc import Mapping

from nashmesh.live.control.dispatch import Variable
from nashmesh.live.model.inputs import Values
from nashmesh.records.live import Plan
from nashmesh.simulation.site.house import SimulatedDevice

_SIGNS = {"charge": 1.0, "power": 1.0, "cooling": 1.0, "discharge": -1.0, "output": -1.0}
_OVEN_SHARES, _OVEN_SLOTS = (0.7, 1.7), (0.3, 2.0)
_EARLY_LEAVING = 0.3  # times the chance of an arrival


class SimulatedHome:
    """It learns of its devices and its load from its plans.

    `arrivals` and `ovens` are the chances, in each slot, that a car comes and that an oven goes on.
    """

    def __init__(self, arrivals: float, ovens: float, rng: random.Random) -> None:
        self._arrivals, self._ovens, self._rng = arrivals, ovens, rng
        self._devices: dict[Variable, SimulatedDevice] = {}
        self._plans: dict[int, Plan] = {}
        self._running: Plan | None = None
        self._oven, self._oven_times = 0.0, (0.0, 0.0)
        self.heartbeat: float | None = None
        self.events: list[str] = []
        """What has happened, for a log."""

    @property
    def slot(self) -> int:
        return self._running.slot if self._running else 0

    @property
    def markets(self) -> list[str]:
        """Those with a limit. All its power counts in each."""
        return list(self._running.allowance) if self._running else []

    def hear_plan(self, plan: Plan) -> None:
        self._plans = {k: one for k, one in self._plans.items() if abs(k - plan.slot) <= 1}
        self._plans[plan.slot] = plan
        self.heartbeat = plan.heartbeat or plan.until - plan.begins

    def hear_setpoint(self, variable: Variable, value: float, now: float) -> None:
        if variable[1] in _SIGNS and self.heartbeat:
            device = self._devices.setdefault(variable, SimulatedDevice(_SIGNS[variable[1]]))
            device.tell(value, self.heartbeat, now)

    def power(self, now: float) -> float | None:
        """None until a plan has said what its load is."""
        if self._running is None:
            return None
        load = next(iter(self._running.load.values()), 0.0)
        oven = self._oven if self._oven_times[0] <= now < self._oven_times[1] else 0.0
        return load + oven + sum(device.power(now) for device in self._devices.values())

    def advance(self, now: float) -> Values:
        """Returns what its devices report, which they do as a slot begins."""
        plan = next((one for one in self._plans.values() if one.begins <= now < one.until), None)
        if plan is None or (self._running and self._running.slot == plan.slot):
            return {}
        self._running = plan
        if plan.share and now >= self._oven_times[1] and self._rng.random() < self._ovens:
            seconds = plan.until - plan.begins
            begins = now + self._rng.random() * seconds
            self._oven = round(self._rng.uniform(*_OVEN_SHARES) * min(plan.share.values()), 2)
            self._oven_times = begins, begins + self._rng.uniform(*_OVEN_SLOTS) * seconds
            self.events.append(f"an oven will draw {self._oven:g}")
        reports = {name: self._report(name, variables) for name, variables in plan.devices.items()}
        return {name: report for name, report in reports.items() if report}

    def _report(self, name: str, variables: Mapping[str, list[float]]) -> dict[str, float]:
        rng = self._rng
        if "stored" in variables:
            return {"stored": round(max(variables["stored"][0], 0.0) * rng.uniform(0.97, 0.995), 3)}
        if variables.keys() != {"charge"}:  # no car
            return {}
        if variables["charge"][0] < 1e-3 and rng.random() < self._arrivals:
            energy, stay = rng.randint(4, 12), rng.randint(4, 10)
            self.events.append(f"{name} arrives, and wants {energy} in {stay} periods")
            return {"energy": energy, "leaves": stay}
        if variables["charge"][0] >= 1e-3 and rng.random() < _EARLY_LEAVING * self._arrivals:
            self.events.append(f"{name} leaves early")
            return {"leaves": 0}
        return {}
