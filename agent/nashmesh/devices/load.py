"""Demand that nobody controls."""

from nashmesh.devices.base import Equipment
from nashmesh.devices.horizon import Forecast
from nashmesh.devices.program import ProgramBuilder


class Load(Equipment):
    power: Forecast

    def add_to(self, program: ProgramBuilder) -> None:
        program.draw(program.constant(self.power.mean), self.power.variance)
