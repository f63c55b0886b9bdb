"""A dishwasher or the like, which runs once in each stay and without a break.

    power[t] = Σ start[s] × profile[t − s]      over earliest ≤ s ≤ latest − len(profile)
    Σ start[s] = 1,  and each start[s] is 0 or 1

A live plan may leave a run out, as a shortfall. A run that has started goes on.
"""

from collections.abc import Mapping, Sequence
from typing import Annotated, Self

import numpy as np
from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from nashmesh.devices.base import DeviceState
from nashmesh.devices.flows import Flow
from nashmesh.devices.horizon import Horizon, Moment
from nashmesh.devices.program import ProgramBuilder
from nashmesh.devices.stays import Stay, Visitor
from nashmesh.game.arrays import Array
from nashmesh.game.linear import Linear
from nashmesh.game.on_off_rules import OneStart
from nashmesh.game.sparse import Sparse
from nashmesh.settings.table import NonNegative

MAX_PROFILE = 2_016


def _as_list(written: object) -> object:
    """One number is a run of one period."""
    return [written] if isinstance(written, int | float) else written


class Appliance(Visitor):
    stay_keys = ("earliest", "latest")
    wrong_order = "latest ({ends}) is before earliest ({begins})"

    profile: Annotated[
        list[NonNegative], Field(min_length=1, max_length=MAX_PROFILE), BeforeValidator(_as_list)
    ]
    earliest: Moment
    latest: Moment
    elapsed: Annotated[float, Field(ge=0, le=MAX_PROFILE, multiple_of=1)] = 0
    """For how many periods it has run in the stay that is under way."""

    @model_validator(mode="after")
    def _fits(self, info: ValidationInfo) -> Self:
        horizon = info.context
        assert isinstance(horizon, Horizon)
        if not any(self.profile):
            raise ValueError("its profile has no power above 0")
        self.check_stay(horizon)
        begins, ends = self.first_stay(horizon).whole_periods()
        if ends - begins < len(self.profile) and not horizon.lenient:
            raise ValueError(
                f"its profile takes {len(self.profile)} period(s), but there are only "
                f"{ends - begins} between earliest and latest"
            )
        return self

    def add_to(self, program: ProgramBuilder) -> None:
        powers = self._powers()
        rest = powers[int(self.elapsed) :][: program.periods] if self.elapsed else powers[:0]
        runs = [program.constant(np.pad(rest, (0, program.periods - len(rest))))]
        for stay in self.visits(program.horizon):
            has_run = self.elapsed and stay.begins <= 0
            if stay.begins < program.periods and stay.ends > 0 and not has_run:
                runs.append(self._run(program, stay, busy_until=len(rest)))
        program.show("power", power := Linear.total(runs))
        program.draw(power)

    def following(self, horizon: Horizon, done: Mapping[str, float]) -> dict[str, float]:
        powers = self._powers()
        if not self.elapsed and done["power"] < powers[0] / 2:
            return {"elapsed": 0.0}
        if self.elapsed + 1 < len(powers):
            return {"elapsed": self.elapsed + 1}
        return {"elapsed": float(len(powers)) if self.stays_on(horizon) else 0.0}

    def flows(self, horizon: Horizon) -> Sequence[Flow]:
        return [Flow("power")]

    def energy_of_a_stay(self, hours: float) -> float:
        return hours * sum(self.profile)

    def run(self, state: DeviceState, powers: Mapping[str, float], hours: float) -> float:
        power = powers.get("power", 0.0)
        state["energy"] = max(state.get("energy", 0.0) - power * hours, 0.0)
        return power

    def unmanaged(self, state: DeviceState, net: float) -> dict[str, float]:
        """It starts as soon as it may, and goes on where it was after a pause."""
        if not (left := state.get("energy", 0.0)):
            return {}
        done = (1 - left / state["wanted"]) * sum(self.profile)
        period = int(np.searchsorted(np.cumsum(self.profile), done, "right"))
        return {"power": self.profile[min(period, len(self.profile) - 1)]}

    def _powers(self) -> Array:
        """Without zeros at the beginning, so that a run's first period shows that it started."""
        return np.array(np.trim_zeros(self.profile, "f"))

    def _run(self, program: ProgramBuilder, stay: Stay, busy_until: int) -> Linear:
        powers, periods = self._powers(), program.periods
        earliest = max(stay.begins + len(self.profile) - len(powers), busy_until)
        last = stay.ends - len(powers)
        starts = np.arange(earliest, min(last + 1, periods))
        can_wait = last >= periods
        may_be_left_out = program.horizon.lenient and not can_wait and len(starts) > 0
        if can_wait or may_be_left_out:
            starts = np.append(starts, periods)
        if len(starts) == 0:  # it is too late for this stay
            return program.constant(0.0)
        only_one = len(starts) == 1
        weights = program.helper(f"start{stay.begins}", float(only_one), 1.0, len(starts))
        if not only_one:
            program.require(weights.sum(), 1.0, 1.0)
            rule = OneStart(program.device, program.markets, starts, weights.columns, powers)
            program.rules.append(rule)
        if may_be_left_out:
            program.go_without(
                weights[np.array([len(starts) - 1])] * (powers.sum() * program.hours)
            )
        when = np.add.outer(starts, np.arange(len(powers)))
        start, step = np.nonzero((when < periods) & (powers > 0))
        shape = periods, weights.A.shape[1]
        A = Sparse(shape, when[start, step], weights.columns[start], powers[step])
        return Linear(A, np.zeros(periods))
