"""A heat pump, and the house that it warms. T[t] is the temperature as period t ends.

    T[t] = T[t − 1] + h (cop[t] p[t] − loss (T[t − 1] − outside[t])) / inertia
    T[−1] = temperature,      0 ≤ p[t] ≤ power[t],      low[t] ≤ T[t] ≤ high[t]

While the house must be above `high`, the pump is off. If it must ever be below `low`, that bound
becomes a target, so that the house warms up as fast as the limits and everybody's needs allow.
Live it is always a target, and lies `reserve` higher, so that the house outlasts a short outage.
"""

from collections.abc import Mapping, Sequence
from typing import Annotated, Self

import numpy as np
from pydantic import Field, ValidationInfo, model_validator

from nashmesh.devices.base import DeviceModel, DeviceState
from nashmesh.devices.flows import Flow, Urgency, first
from nashmesh.devices.horizon import Amount, Horizon, Profile, in_period
from nashmesh.devices.program import ProgramBuilder
from nashmesh.game.arrays import Array
from nashmesh.settings.table import NonNegative, Number

_ROUNDING = 1e-9
_THERMOSTAT = 0.5
"""Left to itself, a pump runs at full power at `low`, and is off this many degrees above it."""


class HeatPump(DeviceModel):
    power: Amount
    cop: Amount
    inertia: Annotated[Number, Field(gt=0)]
    """The heat that warms the house by one degree."""
    loss: NonNegative
    """The heat that it loses in an hour, for each degree above `outside`."""
    outside: Profile
    temperature: Number
    low: Profile
    high: Profile
    reserve: NonNegative = 0.5
    """In degrees. At most half of the band is used for it."""

    @model_validator(mode="after")
    def _is_physical(self, info: ValidationInfo) -> Self:
        horizon = info.context
        assert isinstance(horizon, Horizon)
        if (wrong := np.greater(self.low, self.high)).any():
            raise ValueError(f"low is above high{in_period(wrong)}")
        if (wrong := np.equal(self.cop, 0)).any():
            raise ValueError(f"cop must be above 0, but is 0{in_period(wrong)}")
        if self.loss * horizon.hours > self.inertia:
            raise ValueError(
                f"loss × hours ({self.loss * horizon.hours:g}) is above inertia "
                f"({self.inertia:g}), so the house would cool below outside in one period"
            )
        return self

    def add_to(self, program: ProgramBuilder) -> None:
        zeros = np.zeros(program.periods)
        leak = program.hours * self.loss / self.inertia
        gain = zeros + program.hours * self.cop / self.inertia
        drift, low, high = zeros + leak * self.outside, zeros + self.low, zeros + self.high
        if program.horizon.lenient:
            low += np.minimum(self.reserve, (high - low) / 2)
        coldest, warmest = self._reach(1 - leak, drift, gain * self.power, low, high)
        too_warm = coldest >= high
        too_cold = bool((warmest < low - _ROUNDING * np.abs(low)).any())
        low_is_target = too_cold or program.horizon.lenient

        power = program.variable("power", 0.0, np.where(too_warm, 0.0, self.power))
        # Bounds that can never bind stand in for those that are lifted, to give the solver a scale.
        margin = 1.0 + (high - low).max()
        floor = min(self.temperature, np.min(self.outside), low.min()) - margin
        ceiling = max(self.temperature, np.max(self.outside), high.max()) + margin
        room = program.variable(
            "temperature", floor if low_is_target else low, np.where(too_warm, ceiling, high)
        )
        before = room.previous(self.temperature)
        program.require(room - before * (1 - leak) - power * gain - drift, 0.0, 0.0)
        if low_is_target:
            energy_per_degree = program.hours / gain
            missing = (-room + low) * energy_per_degree
            program.target(
                missing,
                (low - floor) * energy_per_degree,
                too_cold,
                is_urgent=program.horizon.lenient,
            )
        program.draw(power)

    def following(self, horizon: Horizon, done: Mapping[str, float]) -> dict[str, float]:
        return {"temperature": done["temperature"]}

    def flows(self, horizon: Horizon) -> Sequence[Flow]:
        is_cold = self.temperature <= first(self.low) + self.reserve / 2
        return [Flow("power", Urgency.COLD_HOUSE if is_cold else Urgency.HEAT_PUMP)]

    def rated_power(self) -> float:
        return float(np.max(self.power))

    def after_drawing(self, horizon: Horizon, energy: float) -> DeviceState:
        return {"temperature": self.temperature + energy * first(self.cop) / self.inertia}

    def too_cold_by(self) -> float:
        return max(first(self.low) - self.temperature, 0.0)

    def state(self) -> DeviceState:
        return {"temperature": self.temperature}

    def run(self, state: DeviceState, powers: Mapping[str, float], hours: float) -> float:
        power = powers.get("power", 0.0)
        lost = self.loss * (state["temperature"] - first(self.outside))
        state["temperature"] += hours * (first(self.cop) * power - lost) / self.inertia
        return power

    def unmanaged(self, state: DeviceState, net: float) -> dict[str, float]:
        lack = 1 - (state["temperature"] - first(self.low)) / _THERMOSTAT
        return {"power": first(self.power) * min(max(lack, 0.0), 1.0)}

    def _reach(self, kept: float, drift: Array, boost: Array, low: Array, high: Array) -> Array:
        """The coldest and warmest that each period can end, if the band was kept where possible."""
        reach = np.empty((2, len(drift)))
        coldest = warmest = self.temperature
        for t in range(len(drift)):
            coldest, warmest = kept * coldest + drift[t], kept * warmest + drift[t] + boost[t]
            if coldest >= high[t]:  # the pump is off
                warmest -= boost[t]
            reach[:, t] = coldest, warmest
            if coldest < high[t]:
                coldest, warmest = max(coldest, min(low[t], warmest)), min(warmest, high[t])
        return reach
