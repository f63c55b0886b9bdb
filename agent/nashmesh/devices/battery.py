"""A store of energy. stored[t] is what it holds as period t ends, and η is `efficiency`.

    stored[t] = stored[t − 1] + h (η charge[t] − discharge[t] / η)
    0 ≤ charge[t], discharge[t] ≤ power[t],  and one of the two is 0
    reserve[t] ≤ stored[t] ≤ capacity
    cost = h Σ wear[t] (charge[t] + discharge[t]) − end_value × (what it has gained in the end)

Without `end_value` it ends no lower than it began. If it starts below its reserve, or cannot reach
it, the reserve becomes a target, so that it is charged as fast as the limits allow.
"""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from nashmesh.devices.base import DeviceModel, DeviceState, clamped
from nashmesh.devices.flows import Flow, Urgency, first
from nashmesh.devices.horizon import Amount, Horizon, in_period
from nashmesh.devices.program import ProgramBuilder
from nashmesh.game.linear import Linear, PositivePart
from nashmesh.game.on_off_rules import OneDirection
from nashmesh.settings.table import NonNegative, Number


class Battery(DeviceModel):
    capacity: NonNegative
    power: Amount
    efficiency: Annotated[float, Field(gt=0, le=1)] = 1.0
    stored: NonNegative | None = None
    wear: Amount = 0.0
    reserve: Amount = 0.0
    end_value: Number | None = None

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if (self.stored or 0) > self.capacity:
            raise ValueError(f"stored is {self.stored:g}, above its capacity of {self.capacity:g}")
        if (wrong := np.greater(self.reserve, self.capacity)).any():
            raise ValueError(f"reserve is above capacity{in_period(wrong)}")
        return self

    def add_to(self, program: ProgramBuilder) -> None:
        at_first = self.state()["stored"]
        reserve = np.full(program.periods, self.reserve)
        most_gained = np.full(program.periods, self.power * self.efficiency * program.hours)
        is_behind = bool(reserve[0] > at_first or (reserve > at_first + most_gained.cumsum()).any())
        is_target = is_behind or program.horizon.lenient
        least = np.minimum(reserve, at_first) if is_target else reserve.copy()
        if self.end_value is None:
            least[-1] = max(least[-1], at_first)

        lossless = self.efficiency == 1 and not np.any(self.wear)
        power, gain = self._lossless(program) if lossless else self._lossy(program)
        stored = program.variable("stored", least, self.capacity)
        program.require(stored - stored.previous(at_first) - gain * program.hours, 0.0, 0.0)
        if len(above := np.flatnonzero(reserve > least)):
            program.target((-stored + reserve)[above], (reserve - least)[above], is_behind)
        if self.end_value is not None:
            program.pay((stored[np.array([program.periods - 1])] - at_first) * -self.end_value)
        program.draw(power)

    def following(self, horizon: Horizon, done: Mapping[str, float]) -> dict[str, float]:
        return {"stored": min(max(done["stored"], 0.0), self.capacity)}

    def highest_cost(self, hours: float) -> float:
        return abs(self.end_value or 0.0)

    def flows(self, horizon: Horizon) -> Sequence[Flow]:
        stored, most = self.state()["stored"], first(self.power)
        usable = max(stored - first(self.reserve), 0.0) * self.efficiency
        return [
            Flow("charge", Urgency.BATTERY, most=most, store=self.capacity - stored),
            Flow("discharge", Urgency.BATTERY, sign=-1.0, most=most, store=usable),
        ]

    def rated_power(self) -> float:
        return float(np.max(self.power))

    def reading(self, key: str, value: float, known: Mapping[str, Any]) -> float:
        capacity = known.get("capacity", self.capacity)
        if key == "stored" and isinstance(capacity, float):
            return clamped(value, capacity, capacity)
        return super().reading(key, value, known)

    def after_drawing(self, horizon: Horizon, energy: float) -> DeviceState:
        stored = self.state()["stored"] + energy * self.efficiency
        return {"stored": min(max(stored, 0.0), self.capacity)}

    def state(self) -> DeviceState:
        return {"stored": self.capacity / 2 if self.stored is None else self.stored}

    def run(self, state: DeviceState, powers: Mapping[str, float], hours: float) -> float:
        power, stored, efficiency = sum(powers.values()), state["stored"], self.efficiency
        if power > 0:
            power = min(power, (self.capacity - stored) / (hours * efficiency))
            state["stored"] = min(stored + hours * power * efficiency, self.capacity)
        elif power < 0:
            power = max(power, -stored * efficiency / hours)
            state["stored"] = max(stored + hours * power / efficiency, 0.0)
        return power

    def unmanaged(self, state: DeviceState, net: float) -> dict[str, float]:
        """It stores what its home has left over, and covers what its home lacks."""
        most = first(self.power)
        if net < 0:
            return {"charge": min(-net, most)}
        return {"discharge": -min(net, most)} if state["stored"] > first(self.reserve) else {}

    def _lossy(self, program: ProgramBuilder) -> tuple[Linear, Linear]:
        """What it draws, and how fast its store grows."""
        charge = program.variable("charge", 0.0, self.power)
        discharge = program.variable("discharge", 0.0, self.power)
        program.pay((charge + discharge) * (self.wear * program.hours))
        periods = np.arange(program.periods)
        program.rules.append(
            OneDirection(program.device, periods, charge.columns, discharge.columns, is_meter=False)
        )
        return charge - discharge, charge * self.efficiency - discharge * (1 / self.efficiency)

    def _lossless(self, program: ProgramBuilder) -> tuple[Linear, Linear]:
        """One variable serves for both directions, so it needs no on/off rule."""
        power = program.helper("power", -self.power, self.power, program.periods)
        program.show("charge", PositivePart(power))
        program.show("discharge", PositivePart(-power))
        return power, power
