"""Free power that may be curtailed: 0 ≤ output[t] ≤ power[t]."""

from nashmesh.devices.base import DeviceModel
from nashmesh.devices.horizon import Amount
from nashmesh.devices.program import ProgramBuilder


class Solar(DeviceModel):
    power: Amount

    def add_to(self, program: ProgramBuilder) -> None:
        program.draw(-program.variable("output", 0.0, self.power))
