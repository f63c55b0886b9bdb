"""Demand that nobody controls. It draws power[t], or the mean of that if it is uncertain."""

from nashmesh.devices.base import DeviceModel
from nashmesh.devices.horizon import Forecast
from nashmesh.devices.program import ProgramBuilder


class Load(DeviceModel):
    power: Forecast

    def add_to(self, program: ProgramBuilder) -> None:
        program.draw(program.constant(self.power.mean), self.power.variance)
