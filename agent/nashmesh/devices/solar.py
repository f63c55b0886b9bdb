"""Free power that may be curtailed."""

from nashmesh.devices.base import Equipment
from nashmesh.devices.horizon import Amount
from nashmesh.devices.program import ProgramBuilder


class Solar(Equipment):
    power: Amount

    def add_to(self, program: ProgramBuilder) -> None:
        program.draw(-program.variable("output", 0.0, self.power))
