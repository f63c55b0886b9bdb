"""A store of energy, which ends no lower than it began."""

from collections.abc import Mapping
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from nashmesh.devices.base import Equipment
from nashmesh.devices.horizon import Amount, Horizon
from nashmesh.devices.program import ProgramBuilder
from nashmesh.game.linear import Linear, PositivePart
from nashmesh.settings.table import NonNegative


class Battery(Equipment):
    capacity: NonNegative
    power: Amount
    efficiency: Annotated[float, Field(gt=0, le=1)] = 1.0
    stored: NonNegative | None = None
    wear: Amount = 0.0

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if (self.stored or 0) > self.capacity:
            raise ValueError(f"stored is {self.stored:g}, above its capacity of {self.capacity:g}")
        return self

    def add_to(self, program: ProgramBuilder) -> None:
        at_first = self.capacity / 2 if self.stored is None else self.stored
        least = np.append(np.zeros(program.periods - 1), at_first)
        lossless = self.efficiency == 1 and not np.any(self.wear)
        power, gain = self._lossless(program) if lossless else self._lossy(program)
        stored = program.variable("stored", least, self.capacity)
        program.require(stored - stored.previous(at_first) - gain * program.hours, 0.0, 0.0)
        program.draw(power)

    def _lossy(self, program: ProgramBuilder) -> tuple[Linear, Linear]:
        """What it draws, and how fast its store grows."""
        charge = program.variable("charge", 0.0, self.power)
        discharge = program.variable("discharge", 0.0, self.power)
        program.pay((charge + discharge) * (self.wear * program.hours))
        return charge - discharge, charge * self.efficiency - discharge * (1 / self.efficiency)

    def _lossless(self, program: ProgramBuilder) -> tuple[Linear, Linear]:
        """With two variables, nothing would keep it from charging and discharging at once."""
        power = program.helper("power", -self.power, self.power, program.periods)
        program.show("charge", PositivePart(power))
        program.show("discharge", PositivePart(-power))
        return power, power

    def following(self, horizon: Horizon, done: Mapping[str, float]) -> dict[str, float]:
        return {"stored": min(max(done["stored"], 0.0), self.capacity)}
