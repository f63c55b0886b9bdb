"""A player's quadratic program, as its devices build it up."""

from collections.abc import Callable, Mapping
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from nashmesh.devices.contradictions import impossible_rows
from nashmesh.devices.horizon import Horizon
from nashmesh.errors import InputError
from nashmesh.game.accounts import CarStay, Comfort
from nashmesh.game.arrays import Array
from nashmesh.game.linear import Linear, Numbers, PositivePart
from nashmesh.game.on_off_rules import Rule, Tariff
from nashmesh.game.sparse import Sparse
from nashmesh.words import listed

_TARGET_WEIGHT, _CATCH_UP_WEIGHT = 4.0, 0.5
"""What a unit of energy below a target costs if it is missing throughout, in penalties."""
_LONGEST_CATCH_UP = 96
"""In a longer single run, a period weighs as in one of this length, or prices would count more."""
_URGENT_WEIGHT, _URGENT_FADE = 1.25, 0.75
"""An urgent target costs this much more in the first period, and less in each that follows.

A unit that a car goes without costs one penalty. So in the slot that is being planned, a cold
house comes before any car. All weights together stay below the ten penalties at which a shared
limit gives way.
"""


class Draw(NamedTuple):
    power: Linear
    variance: Numbers
    markets: Mapping[str, float]


class ProgramBuilder:
    def __init__(
        self,
        horizon: Horizon,
        penalty: Callable[[], float],
        prices: Mapping[str, Array] | None = None,
    ) -> None:
        """`penalty` gives the price of energy that a device goes without, if it names none."""
        self.horizon, self._penalty, self._prices = horizon, cache(penalty), prices or {}
        self.periods, self.hours = horizon.periods, horizon.hours
        self.labels: list[str] = []
        self.schedules: dict[str, dict[str, Linear | PositivePart]] = {}
        self.shortfalls: dict[str, Linear] = {}
        self.rules: list[Rule] = []
        self.deficits: list[Linear] = []
        self.stays: list[CarStay] = []
        self.comforts: list[Comfort] = []
        self.tariff: Tariff | None = None
        self.fees: list[Linear] = []
        self.penalties: list[Linear] = []
        """The costs that only steer the plan, and that nobody pays."""
        self.device = ""
        self.markets: Mapping[str, float] = {}
        self._bounds = [np.zeros((2, 0))]
        self._rows: list[Linear] = []
        self._owners: list[str] = []
        self._sides = [np.zeros((2, 0))]
        self._costs = [Linear.constant(np.zeros(1))]
        self._squares: list[Sparse] = []
        self._draws: list[Draw] = []

    def begin(self, device: str, markets: Mapping[str, float]) -> None:
        """What follows is this device's."""
        self.device, self.markets, self._first_draw = device, markets, len(self._draws)

    # What a device can say

    def variable(self, name: str, lower: Numbers, upper: Numbers) -> Linear:
        """One for each period, which the result shows."""
        variables = self.helper(name, lower, upper, self.periods)
        self.show(name, variables)
        return variables

    def helper(self, name: str, lower: Numbers, upper: Numbers, count: int) -> Linear:
        variables = Linear.variables(len(self.labels), count)
        self.labels += labels(f"{self.device}.{name}", count)
        self._bounds.append(_pair(lower, upper, count))
        return variables

    def shortfall(self, most: Array, cost: float | None = None) -> Linear:
        """Energy that the device may go without, if that has a cost or the plan is lenient."""
        if cost is None and not self.horizon.lenient:
            return Linear.constant(np.zeros(len(most)))
        missing = self.helper(f"shortfall{len(self.labels)}", 0.0, most, len(most))
        self.go_without(missing, cost)
        return missing

    def go_without(self, energy: Linear, cost: float | None = None) -> None:
        """Count it as the device's shortfall, at this cost or else at the penalty."""
        if cost is None:
            self.penalise(energy * self._penalty())
        else:
            self.pay(energy * cost)
        before = self.shortfalls.get(self.device)
        self.shortfalls[self.device] = energy.sum() + (before or 0.0)

    def target(
        self,
        missing: Linear,
        most: Array,
        is_behind: bool,
        is_urgent: bool = False,
        name: str = "deficit",
    ) -> Array:
        """Penalise each period in which a store misses its target. Returns the cost of a unit."""
        deficit = self.helper(name, 0.0, most, len(most))
        self.require(missing - deficit, upper=0.0)
        self.deficits.append(deficit)
        weight = _CATCH_UP_WEIGHT if is_behind else _TARGET_WEIGHT
        periods = self.periods if self.horizon.lenient else min(self.periods, _LONGEST_CATCH_UP)
        costs = np.full(len(most), self._penalty() * weight / periods)
        if is_urgent:
            costs += self._penalty() * (_URGENT_WEIGHT * _URGENT_FADE ** np.arange(len(most)))
        self.penalise(deficit * costs)
        return costs

    @property
    def penalty(self) -> float:
        return self._penalty()

    def penalise(self, amounts: Linear) -> None:
        """A cost that only steers the plan."""
        self.pay(amounts)
        self.penalties.append(self._costs[-1])

    def show(self, name: str, values: Linear | PositivePart) -> None:
        self.schedules.setdefault(self.device, {})[name] = values

    def require(self, values: Linear, lower: Numbers = -np.inf, upper: Numbers = np.inf) -> int:
        """Returns the number of the first of these rows."""
        first = len(self._owners)
        self._rows.append(values)
        self._owners += [self.device] * len(values)
        self._sides.append(_pair(lower, upper, len(values)) - values.offset)
        return first

    def pay(self, amounts: Linear) -> None:
        self._costs.append(amounts.sum())

    def pay_fee(self, amounts: Linear) -> None:
        """A cost that is also on the player's bill."""
        self.pay(amounts)
        self.fees.append(self._costs[-1])

    def pay_squares(self, Q: Sparse, variables: Linear) -> None:
        """½vᵀQv, where v is what `variable` or `helper` gave."""
        at = variables.A.columns
        self._squares.append(Sparse(Q.shape, at[Q.rows], at[Q.columns], Q.values))

    def draw(self, power: Linear, variance: Numbers = 0.0, market: str | None = None) -> None:
        """Take power from the device's markets, or from the one given."""
        self._draws.append(Draw(power, variance, {market: 1.0} if market else self.markets))

    def reserve(self, power: Linear) -> None:
        """Power that counts against the limits as if it were drawn, but that is not paid for."""
        self.draw(power)
        for market, weight in self.markets.items():
            self.pay_fee(power * (-weight * self.hours * self._prices[market]))

    def constant(self, values: Numbers) -> Linear:
        return Linear.constant(np.zeros(self.periods) + values)

    # What it adds up to

    def net_power(self) -> Linear:
        return Linear.total([self.constant(0.0), *(draw.power for draw in self._draws)])

    def device_power(self) -> Linear:
        """What the device that was begun last draws."""
        own = self._draws[self._first_draw :]
        return Linear.total([self.constant(0.0), *(draw.power for draw in own)])

    def purchases(self) -> dict[str, tuple[Linear, Array]]:
        """What is bought in each market, and its variance."""
        terms: dict[str, list[Linear]] = {}
        variances: dict[str, Array] = {}
        for power, variance, markets in self._draws:
            for market, weight in markets.items():
                terms.setdefault(market, []).append(power * weight)
                before = variances.get(market, np.zeros(self.periods))
                variances[market] = before + weight**2 * variance
        return {market: (Linear.total(terms[market]), variances[market]) for market in terms}

    def bounds(self) -> tuple[Array, Array]:
        lower, upper = np.hstack(self._bounds)
        return lower, upper

    def rows(self) -> tuple[Sparse, Array, Array]:
        """Raises InputError if they plainly contradict each other."""
        lower, upper = np.hstack(self._sides)
        rows = Sparse.stacked(len(self.labels), [row.A for row in self._rows])
        limits = np.flatnonzero(lower < upper)  # devices check their own equalities
        if len(limits) and len(found := impossible_rows(rows, (lower, upper), self.bounds())):
            devices = dict.fromkeys(self._owners[row] for row in (*found, *limits))
            raise InputError(f"no schedule keeps all the limits of its {listed(list(devices))}")
        return rows, lower, upper

    def cost(self) -> tuple[Sparse, Array, float]:
        """Q, c and the constant of ½xᵀQx + cᵀx + constant."""
        size, linear = len(self.labels), Linear.total(self._costs)
        Q = Sparse.assembled((size, size), *((0, 0, square) for square in self._squares))
        return Q, linear.matrix(size).dense()[0], float(linear.offset[0])


@lru_cache(maxsize=256)  # players with the same devices share their labels
def labels(name: str, count: int) -> tuple[str, ...]:
    return tuple(f"{name}[{index}]" for index in range(count))


def _pair(lower: Numbers, upper: Numbers, count: int) -> Array:
    pair = np.empty((2, count))
    pair[0], pair[1] = lower, upper
    return pair
