"""Demand that nobody controls. It draws power[t], or the mean of that if it is uncertain."""

from collections.abc import Sequence

from nashmesh.devices.base import DeviceModel
from nashmesh.devices.flows import Flow
from nashmesh.devices.horizon import Forecast, Horizon
from nashmesh.devices.program import ProgramBuilder


class Load(DeviceModel):
    power: Forecast

    def add_to(self, program: ProgramBuilder) -> None:
        program.draw(program.constant(self.power.mean), self.power.variance)

    def flows(self, horizon: Horizon) -> Sequence[Flow]:
        return ()

    def fixed_load(self) -> float:
        return float(self.power.mean[0])
