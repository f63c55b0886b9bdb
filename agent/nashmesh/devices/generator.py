"""A plant whose cost is quadratic or piecewise linear.

    min[t] ≤ output[t] ≤ max[t],      |output[t] − output[t − 1]| ≤ h × ramp
    cost = h Σ (fixed_cost[t] + unit_cost[t] output[t] + quadratic_cost[t] output[t]²)

With a `curve` of points (power, cost), the line through those replaces the last two terms.
"""

from collections.abc import Mapping, Sequence
from typing import Annotated, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from nashmesh.devices.base import DeviceModel
from nashmesh.devices.flows import Flow
from nashmesh.devices.horizon import Amount, Horizon, Profile, in_period
from nashmesh.devices.program import ProgramBuilder
from nashmesh.game.linear import Linear, Numbers
from nashmesh.game.sparse import Sparse
from nashmesh.settings.table import NonNegative, Number

_ROUNDING = 1e-4  # of slopes, when a curve's points are printed with few digits


class Generator(DeviceModel):
    min: Profile | None = None
    max: Profile | None = None
    unit_cost: Profile = 0.0
    quadratic_cost: Amount = 0.0
    fixed_cost: Profile = 0.0
    curve: Annotated[list[list[Number]], Field(max_length=1000)] | None = None
    ramp: NonNegative | None = None
    output: Number | None = None
    """Just before the first period, for `ramp`."""

    @field_validator("curve")
    @classmethod
    def _convex(cls, curve: list[list[float]]) -> list[list[float]]:
        if len(curve) < 2 or any(len(point) != 2 for point in curve):
            raise ValueError("give two or more points, each as [power, cost]")
        widths, rises = np.diff(curve, axis=0).T
        if (widths <= 0).any():
            raise ValueError("the powers must rise from each point to the next")
        slopes = rises / widths
        if (falls := np.diff(slopes) < -_ROUNDING * np.abs(slopes[1:])).any():
            raise ValueError(f"is not convex: its slope falls at {curve[np.argmax(falls) + 1]}")
        return curve

    @model_validator(mode="after")
    def _one_cost(self) -> Self:
        given = self.model_fields_set
        if self.curve and given & {"unit_cost", "quadratic_cost"}:
            raise ValueError("give either a curve, or unit_cost and quadratic_cost")
        for key in () if self.curve else ("max", "unit_cost"):
            if key not in given:
                raise ValueError(f'the key "{key}" is missing')
        if (wrong := np.greater(*self._range())).any():
            raise ValueError(f"min is above max{in_period(wrong)}")
        return self

    def _range(self) -> tuple[Numbers, Numbers]:
        low, high = (self.curve[0][0], self.curve[-1][0]) if self.curve else (0.0, np.inf)
        return low if self.min is None else self.min, high if self.max is None else self.max

    def add_to(self, program: ProgramBuilder) -> None:
        output = self._piecewise(program) if self.curve else self._quadratic(program)
        program.pay(program.constant(self.fixed_cost * program.hours))
        program.draw(-output)
        if self.ramp is not None:
            step, change = self.ramp * program.hours, output - output.previous(self.output or 0.0)
            least, most = change.span(*program.bounds())
            could_bind = np.maximum(-least, most) > step
            could_bind[0] &= self.output is not None
            program.require(change[np.flatnonzero(could_bind)], -step, step)

    def following(self, horizon: Horizon, done: Mapping[str, float]) -> dict[str, float]:
        return {"output": done["output"]}

    def flows(self, horizon: Horizon) -> Sequence[Flow]:
        return [Flow("output", sign=-1.0)]

    def _quadratic(self, program: ProgramBuilder) -> Linear:
        output = program.variable("output", *self._range())
        program.pay(output * (self.unit_cost * program.hours))
        curvature = np.full(program.periods, 2 * program.hours) * self.quadratic_cost
        program.pay_squares(Sparse.diagonal(curvature), output)
        return output

    def _piecewise(self, program: ProgramBuilder) -> Linear:
        """A variable for each segment. The first and the last go on beyond the curve's ends."""
        powers, costs = np.array(self.curve).T
        slopes, (low, high) = np.diff(costs) / np.diff(powers), self._range()
        ends = [np.clip(power, low, high) for power in (-np.inf, *powers[1:-1], np.inf)]
        at_low = (costs[:-1] + slopes * np.subtract.outer(low, powers[:-1])).max(axis=-1)
        program.pay(program.constant(at_low * program.hours))
        parts = [program.constant(low)]
        for k, slope in enumerate(slopes):
            parts.append(program.helper(f"segment{k}", 0.0, ends[k + 1] - ends[k], program.periods))
            program.pay(parts[-1] * (slope * program.hours))
        program.show("output", output := Linear.total(parts))
        return output
