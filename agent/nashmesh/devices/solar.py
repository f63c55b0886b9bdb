"""Free power that may be curtailed: 0 ≤ output[t] ≤ power[t]."""

from collections.abc import Mapping, Sequence

import numpy as np

from nashmesh.devices.base import DeviceModel, DeviceState
from nashmesh.devices.flows import Flow, first
from nashmesh.devices.horizon import Amount, Horizon
from nashmesh.devices.program import ProgramBuilder

_BRIGHTEST = 3.0
"""A day is taken to give at most this many times the peak of its forecast."""


class Solar(DeviceModel):
    power: Amount

    def add_to(self, program: ProgramBuilder) -> None:
        program.draw(-program.variable("output", 0.0, self.power))

    def flows(self, horizon: Horizon) -> Sequence[Flow]:
        now = first(self.power)
        surplus = _BRIGHTEST * self.rated_power() if np.any(np.ravel(self.power)[:2]) else 0.0
        return [Flow("output", sign=-1.0, most=now, surplus=surplus)]

    def rated_power(self) -> float:
        return float(np.max(self.power))

    def run(self, state: DeviceState, powers: Mapping[str, float], hours: float) -> float:
        """An inverter that is told nothing gives all that it has."""
        return max(-first(self.power), powers.get("output", -np.inf))

    def unmanaged(self, state: DeviceState, net: float) -> dict[str, float]:
        return {}
