"""A car that needs some energy before it leaves."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple, Self

import numpy as np
from pydantic import ValidationInfo, field_validator, model_validator

from nashmesh.devices.base import Equipment
from nashmesh.devices.horizon import Amount, Horizon, Moment
from nashmesh.devices.program import ProgramBuilder
from nashmesh.game.arrays import Indices
from nashmesh.settings.table import NonNegative

_ROUNDING = 1e-9


class _Stay(NamedTuple):
    """The part of a stay that lies in the horizon, and the energy to be charged in it."""

    periods: Indices
    least: float
    most: float


class Car(Equipment):
    power: Amount
    energy: NonNegative
    arrives: Moment
    leaves: Moment
    charged: NonNegative = 0.0
    """How much of `energy` it has had in the stay that is under way."""
    repeats: bool = True
    """Whether it comes back every `periods`, which matters only to a later horizon."""

    @field_validator("arrives", "leaves")
    @classmethod
    def _whole_periods(cls, moment: float, info: ValidationInfo) -> float:
        if info.field_name == "arrives":
            return math.ceil(moment - _ROUNDING)
        return math.floor(moment + _ROUNDING)

    @model_validator(mode="after")
    def _can_be_filled(self, info: ValidationInfo) -> Self:
        horizon = info.context
        assert isinstance(horizon, Horizon)
        if self.leaves < self.arrives:
            raise ValueError(
                f"it leaves ({self.leaves}) before it arrives ({self.arrives}); periods count "
                "from the start of the game, so let a game with a night in it start at noon"
            )
        if horizon.lenient:
            return self
        if self.repeats and not 0 <= self.arrives <= self.leaves <= horizon.periods:
            raise ValueError(
                f"arrives ({self.arrives}) and leaves ({self.leaves}) must lie between 0 and "
                f"periods ({horizon.periods})"
            )
        power = np.broadcast_to(self.power, horizon.periods)
        for periods, least, _ in self._stays(horizon):
            if least > (room := power[periods].sum() * horizon.hours) * (1 + _ROUNDING):
                raise ValueError(
                    f"its energy of {least:g} cannot be charged in its stay: "
                    f"{len(periods)} period(s) at full power give {room:g}"
                )
        return self

    def add_to(self, program: ProgramBuilder) -> None:
        power = np.broadcast_to(self.power, program.periods)
        lower, upper = np.zeros((2, program.periods))
        open_stays = []
        for stay in self._stays(program.horizon):
            room = power[stay.periods].sum() * program.hours
            upper[stay.periods] = power[stay.periods] * (stay.most > 0)
            if stay.least >= room * (1 - _ROUNDING) and not program.horizon.lenient:
                lower[stay.periods] = upper[stay.periods]
            elif stay.most > 0:
                open_stays.append(stay)
        charge = program.variable("charge", lower, upper)
        for periods, least, most in open_stays:
            missing = program.shortfall(np.array([least]))
            program.require(charge[periods].sum() * program.hours + missing, least, most)
        program.draw(charge)

    def following(self, horizon: Horizon, done: Mapping[str, float]) -> dict[str, float]:
        stays_on = any(begins <= 0 and ends > 1 for begins, ends in self._visits(horizon))
        return {"charged": (self.charged + max(done["charge"], 0.0) * horizon.hours) * stays_on}

    def _visits(self, horizon: Horizon) -> list[tuple[int, int]]:
        """When it arrives and leaves, counted from the horizon's first period."""
        arrives, length = int(self.arrives) - horizon.first, int(self.leaves - self.arrives)
        if not (self.repeats and horizon.first):
            return [(arrives, arrives + length)]
        arrivals = arrives % horizon.periods - horizon.periods, arrives % horizon.periods
        return [(begins, begins + min(length, horizon.periods)) for begins in arrivals]

    def _stays(self, horizon: Horizon) -> Iterator[_Stay]:
        periods, power = horizon.periods, np.broadcast_to(self.power, horizon.periods)
        for begins, ends in self._visits(horizon):
            if begins < periods and (ends > 0 or begins == 0):
                need = max(self.energy - self.charged * (begins <= 0), 0.0)
                later = power[: max(ends - periods, 0)].sum() * horizon.hours
                inside = np.arange(max(begins, 0), min(ends, periods))
                yield _Stay(inside, max(need - later, 0.0), need)
