"""A heat pump, and the house that it warms or cools. T[t] is the temperature as period t ends.

    heat[t] = cop[t] power[t] − cooling_cop[t] cooling[t] − loss (T[t − 1] − outside[t])
    T[t] = T[t − 1] + h heat[t] / inertia,      T[−1] = temperature,      low[t] ≤ T[t] ≤ high[t]

The variables `power` and `cooling` lie between 0 and the keys `power` and `cooling_power`, and one
of the two is 0. Each is 0 or at least `min_power`, and once it is on it stays on for `min_run`.

If the pump cannot keep the band, the band becomes a target. The house then misses it by as few
degree-hours as the limits and everybody's needs allow. Live, `low` is always a target, and lies
`reserve` higher, so that the house outlasts a short outage. With cooling, so does `high`.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Self

import numpy as np
from pydantic import Field, ValidationInfo, model_validator

from nashmesh.devices.base import DeviceModel, DeviceState
from nashmesh.devices.flows import Flow, Urgency, first
from nashmesh.devices.horizon import Amount, Horizon, Profile, in_period
from nashmesh.devices.program import ProgramBuilder
from nashmesh.game.accounts import Comfort
from nashmesh.game.arrays import Array, Mask
from nashmesh.game.linear import Linear, Numbers
from nashmesh.game.on_off_rules import LeastRun, OneDirection
from nashmesh.game.thermal import Band, Runs, ThermalModel, cheapest_schedule
from nashmesh.settings.table import NonNegative, Number

_ROUNDING = 1e-6
_THERMOSTAT = 0.5
"""Left to itself, a pump runs at full power at `low`, and is off this many degrees above it."""
_LATE_START = 0.05
"""Of a period. A live run that lacks no more than this is not planned for another period."""
_STOP_WEIGHT = 9.5
"""In penalties, for a unit of energy. So a live run is cut short for a limit, and for no need."""
_CLOCKS = {"power": "heating_for", "cooling": "cooling_for"}
"""For each variable, the key that says for how long it has been on."""


class HeatPump(DeviceModel):
    power: Amount
    cop: Amount
    inertia: Annotated[Number, Field(gt=0)]
    """The heat that warms the house by one degree."""
    loss: NonNegative
    """The heat that it loses in an hour, for each degree above `outside`."""
    outside: Profile
    temperature: Number
    low: Profile
    high: Profile
    reserve: NonNegative = 0.5
    """In degrees. At most half of the band is used for it."""
    cooling_power: Amount = 0.0
    cooling_cop: Amount | None = None
    min_power: NonNegative = 0.0
    min_run: NonNegative = 0.0
    heating_for: NonNegative = 0.0
    cooling_for: NonNegative = 0.0
    """The hours for which it has been on before the first period."""

    @model_validator(mode="after")
    def _is_physical(self, info: ValidationInfo) -> Self:
        horizon = info.context
        assert isinstance(horizon, Horizon)
        if (wrong := np.greater(self.low, self.high)).any():
            raise ValueError(f"low is above high{in_period(wrong)}")
        for key, cop in (("cop", self.cop), ("cooling_cop", self.cooling_cop)):
            if cop is not None and (wrong := np.equal(cop, 0)).any():
                raise ValueError(f"{key} must be above 0, but is 0{in_period(wrong)}")
        if self.loss * horizon.hours > self.inertia:
            raise ValueError(
                f"loss × hours ({self.loss * horizon.hours:g}) is above inertia "
                f"({self.inertia:g}), so the house would cool below outside in one period"
            )
        if not self._cools and np.count_nonzero(self.cooling_power):
            raise ValueError("cooling_power needs cooling_cop, the heat that a unit of it removes")
        if self.min_run and not self.min_power:
            raise ValueError("min_run needs min_power, or a run could be at no power at all")
        if self.heating_for and self.cooling_for:
            raise ValueError("give heating_for or cooling_for: it cannot have been doing both")
        for key in ("power", "cooling_power") if self.min_power and not horizon.lenient else ():
            if 0 < (highest := np.max(getattr(self, key))) < self.min_power:
                raise ValueError(f"min_power ({self.min_power:g}) is above {key} ({highest:g})")
        return self

    @property
    def _cools(self) -> bool:
        return self.cooling_cop is not None

    def add_to(self, program: ProgramBuilder) -> None:
        house, zeros = self._house(program.horizon), np.zeros(program.periods)
        wanted = Band(zeros + self.low, zeros + self.high)
        band = self._with_reserve(wanted, house, program) if program.horizon.lenient else wanted
        if self.min_power:
            room = self._add_with_runs(program, house, band)
        else:
            room = self._add_without_runs(program, house, band)
        program.comforts.append(Comfort(program.device, room, wanted.low, wanted.high))

    def _add_without_runs(self, program: ProgramBuilder, house: ThermalModel, band: Band) -> Linear:
        reach, is_live = house.reach(band), program.horizon.lenient
        is_traded = reach.has_conflict and not is_live  # live, a cold house comes first
        is_behind = bool(reach.too_cold.any()) or is_traded
        if is_traded or (self._cools and (is_live or reach.at_high.any())):
            lifted = too_warm = np.ones(program.periods, bool)
        elif not reach.at_high.any():
            lifted = too_warm = reach.at_high
        else:
            # The pump is off while the house is too warm, and also before that if it can be.
            lifted, is_off, too_warm = reach.at_high, reach.at_high.copy(), reach.too_warm
            if not reach.has_conflict and too_warm.any():
                is_off[: np.flatnonzero(too_warm)[-1]] = True
            too_warm = too_warm & ~np.logical_and.accumulate(is_off)
            house = house._replace(most=house.most * ~is_off)
        powers, room = self._add_house(program, house, band, is_behind or is_live, lifted)
        if is_behind or is_live:
            self._aim_above_low(program, house, band, room, is_behind and not is_traded)
        if too_warm.any():
            is_late = not is_traded and bool(reach.at_high.any())
            self._aim_below_high(program, house, band, room, is_late, too_warm)
        if self._cools and len(at := np.flatnonzero(house.most.all(axis=0))):
            heating, cooling = (power.columns[at] for power in powers)
            ratio = -house.gains[1, at] / house.gains[0, at]
            program.rules.append(OneDirection(program.device, at, heating, cooling, False, ratio))
        return room

    def _add_with_runs(self, program: ProgramBuilder, house: ThermalModel, band: Band) -> Linear:
        """The band must be kept if the pump, left alone, has a schedule that keeps it."""
        runs, is_live = self._runs(program, house), program.horizon.lenient
        levels = np.full((2, program.periods), [[self.min_power], [house.most.max()]])
        levels = np.maximum(levels, self.min_power)
        known = None if is_live else cheapest_schedule(house, band, runs, levels, levels)
        is_target = known is None
        lifted = np.full(program.periods, is_target)
        owed = np.zeros(house.most.shape)
        owed[int(runs.under_way < 0) % len(owed), : runs.owed] = self.min_power
        powers, room = self._add_house(
            program, house, band, is_target, lifted, owed * (not is_live)
        )
        if is_target:
            reach = house.reach(band)
            is_cold, is_warm = bool(reach.too_cold.any()), bool(reach.too_warm.any())
            if not is_live:  # a degree weighs the same on both sides
                is_cold = is_warm = not reach.has_conflict
            below = self._aim_above_low(program, house, band, room, is_cold)
            above = self._aim_below_high(program, house, band, room, is_warm, lifted)
            band = band._replace(below=below, above=above)
        if is_live and runs.owed:
            unmet = program.helper("stopped", 0.0, self.min_power, runs.owed)
            running = powers[int(runs.under_way < 0)][np.arange(runs.owed)]
            program.require(running + unmet, lower=self.min_power)
            program.penalise(unmet * (runs.stop_cost / self.min_power))
        columns = np.array([power.columns for power in powers])
        program.rules.append(
            LeastRun(program.device, program.markets, columns, house, band, runs, known)
        )
        return room

    def _house(self, horizon: Horizon) -> ThermalModel:
        zeros, leak = np.zeros(horizon.periods), horizon.hours * self.loss / self.inertia
        cops, powers = [zeros + self.cop], [zeros + self.power]
        if self.cooling_cop is not None:
            cops.append(zeros - self.cooling_cop)
            powers.append(zeros + self.cooling_power)
        gains, most = horizon.hours * np.array(cops) / self.inertia, np.array(powers)
        if self.min_power:
            most[most < self.min_power] = 0.0
        return ThermalModel(self.temperature, 1 - leak, zeros + leak * self.outside, gains, most)

    def _length_of_a_run(self, hours: float) -> int:
        return max(math.ceil(self.min_run / hours - _ROUNDING), 1)

    def _runs(self, program: ProgramBuilder, house: ThermalModel) -> Runs:
        hours, is_live = program.hours, program.horizon.lenient
        runs = Runs(self.min_power, min(self._length_of_a_run(hours), program.periods))
        if not (so_far := self.heating_for or self.cooling_for * self._cools):
            return runs
        owed = math.ceil((self.min_run - so_far) / hours - (_LATE_START if is_live else _ROUNDING))
        can_run = np.logical_and.accumulate(house.most[int(not self.heating_for)] > 0)
        return runs._replace(
            under_way=1 if self.heating_for else -1,
            owed=min(max(owed, 0), int(can_run.sum())),
            stop_cost=_STOP_WEIGHT * program.penalty * self.min_power * hours
            if is_live
            else np.inf,
        )

    def _swing(self, house: ThermalModel, hours: float) -> float:
        """By how many degrees its shortest run can move the temperature."""
        if not self.min_power:
            return 0.0
        periods = min(self._length_of_a_run(hours), len(house.drift))
        return self.min_power * periods * float(np.abs(house.gains).max())

    def _with_reserve(self, band: Band, house: ThermalModel, program: ProgramBuilder) -> Band:
        """It leaves room for the shortest run."""
        spare = np.maximum(band.high - band.low - self._swing(house, program.hours), 0.0)
        reserve = np.minimum(self.reserve, spare / (4 if self._cools else 2))
        return Band(band.low + reserve, band.high - reserve * self._cools)

    def _outer_bounds(self, house: ThermalModel, band: Band, hours: float) -> tuple[float, float]:
        """They never bind. They stand in for a band that is lifted, to give the solver a scale."""
        margin = 1.0 + (band.high - band.low).max() + self._swing(house, hours)
        floor = min(self.temperature, np.min(self.outside), band.low.min()) - margin
        return floor, max(self.temperature, np.max(self.outside), band.high.max()) + margin

    def _add_house(
        self,
        program: ProgramBuilder,
        house: ThermalModel,
        band: Band,
        low_is_lifted: bool,
        high_is_lifted: Mask,
        least: Array | None = None,
    ) -> tuple[list[Linear], Linear]:
        """Returns the variables for its powers and for the temperature."""
        powers = [
            program.variable(name, 0.0 if least is None else least[mode], house.most[mode])
            for mode, name in zip(range(len(house.most)), _CLOCKS, strict=False)
        ]
        lower: Numbers = band.low
        upper = band.high
        if low_is_lifted or high_is_lifted.any():
            floor, ceiling = self._outer_bounds(house, band, program.hours)
            lower, upper = (
                floor if low_is_lifted else lower,
                np.where(high_is_lifted, ceiling, upper),
            )
        room = program.variable("temperature", lower, upper)
        heat = Linear.total([power * gain for power, gain in zip(powers, house.gains, strict=True)])
        before = room.previous(self.temperature)
        program.require(room - before * house.kept - heat - house.drift, 0.0, 0.0)
        program.draw(Linear.total(powers))
        return powers, room

    def _energy_per_degree(self, program: ProgramBuilder, house: ThermalModel) -> Array:
        """A single run weighs all degrees alike. Live, none may weigh more than its energy."""
        gains = np.abs(house.gains)
        if program.horizon.lenient:
            return np.asarray(program.hours / gains.max(axis=0))
        return np.full(program.periods, program.hours / gains.min())

    def _aim_above_low(
        self, program: ProgramBuilder, house: ThermalModel, band: Band, room: Linear, is_late: bool
    ) -> Array:
        """Returns what a degree below `low` costs in each period."""
        energy = self._energy_per_degree(program, house)
        most = (band.low - self._outer_bounds(house, band, program.hours)[0]) * energy
        missing, is_urgent = (-room + band.low) * energy, program.horizon.lenient
        return energy * program.target(missing, most, is_late, is_urgent)

    def _aim_below_high(
        self,
        program: ProgramBuilder,
        house: ThermalModel,
        band: Band,
        room: Linear,
        is_late: bool,
        periods: Mask,
    ) -> Array:
        """Returns what a degree above `high` costs in each of those periods."""
        energy, at = self._energy_per_degree(program, house), np.flatnonzero(periods)
        most = (self._outer_bounds(house, band, program.hours)[1] - band.high) * energy
        excess, is_urgent = (room - band.high) * energy, program.horizon.lenient and self._cools
        return energy[at] * program.target(excess[at], most[at], is_late, is_urgent, "surplus")

    # In live operation

    def following(self, horizon: Horizon, done: Mapping[str, float]) -> dict[str, float]:
        state = {"temperature": done["temperature"]}
        return state | self._clocks_after(self.state(), done, horizon.hours)

    def after_start(self, variable: str, hours: float) -> DeviceState:
        return {_CLOCKS[variable]: hours} if getattr(self, _CLOCKS[variable]) else {}

    def flows(self, horizon: Horizon) -> Sequence[Flow]:
        is_cold = self.temperature <= first(self.low) + self.reserve / 2
        flows = [self._flow("power", first(self.power), is_cold)]
        if self._cools:
            is_hot = self.temperature >= first(self.high) - self.reserve / 2
            flows.append(self._flow("cooling", first(self.cooling_power), is_hot))
        return flows

    def _flow(self, variable: str, most: float, is_urgent: bool) -> Flow:
        flow = Flow(variable, Urgency.COLD_HOUSE if is_urgent else Urgency.HEAT_PUMP)
        if not self.min_power:
            return flow
        most = most if most >= self.min_power else 0.0
        return flow._replace(least=self.min_power, most=most, min_run=self.min_run)

    def rated_power(self) -> float:
        return float(max(np.max(self.power), np.max(self.cooling_power)))

    def too_cold_by(self) -> float:
        return max(first(self.low) - self.temperature, 0.0)

    def after_drawing(self, horizon: Horizon, energy: float) -> DeviceState:
        """It is taken to be in the mode that it was last in, or else that the weather calls for."""
        cop, is_summer = first(self.cop), first(self.outside) > self.temperature
        if (
            self.cooling_cop is not None
            and not self.heating_for
            and (self.cooling_for or is_summer)
        ):
            cop = -first(self.cooling_cop)
        return {"temperature": self.temperature + energy * cop / self.inertia}

    def _clocks_after(
        self, clocks: Mapping[str, float], powers: Mapping[str, float], hours: float
    ) -> DeviceState:
        """Only a pump that has runs or can cool keeps them."""
        if not (self.min_power or self._cools):
            return {}
        variable = max(_CLOCKS, key=lambda name: powers.get(name, 0.0))
        is_on = powers.get(variable, 0.0) > max(self.min_power / 2, _ROUNDING * self.rated_power())
        key = _CLOCKS[variable]
        return dict.fromkeys(_CLOCKS.values(), 0.0) | {key: (clocks.get(key, 0.0) + hours) * is_on}

    # In a simulated house

    def state(self) -> DeviceState:
        state = {"temperature": self.temperature}
        if self.min_power or self._cools:
            state |= {"heating_for": self.heating_for, "cooling_for": self.cooling_for}
        return state

    def run(self, state: DeviceState, powers: Mapping[str, float], hours: float) -> float:
        heating, cooling = powers.get("power", 0.0), powers.get("cooling", 0.0)
        heat = first(self.cop) * heating - self.loss * (state["temperature"] - first(self.outside))
        if self.cooling_cop is not None:
            heat -= first(self.cooling_cop) * cooling
        state["temperature"] += hours * heat / self.inertia
        state |= self._clocks_after(state, powers, hours)
        return heating + cooling

    def unmanaged(self, state: DeviceState, net: float) -> dict[str, float]:
        """A thermostat. With a least power, it starts once it would ask for that much."""
        margins = {"power": (state["temperature"] - first(self.low), first(self.power))}
        if self._cools:
            margins["cooling"] = first(self.high) - state["temperature"], first(self.cooling_power)
        powers = {}
        for variable, (margin, most) in margins.items():
            power = most * min(max(1 - margin / _THERMOSTAT, 0.0), 1.0)
            so_far = state.get(_CLOCKS[variable], 0.0)
            if so_far and (power or so_far < self.min_run) and most >= self.min_power:
                return {variable: max(power, self.min_power)}
            powers[variable] = power if power >= self.min_power else 0.0
        variable = max(powers, key=powers.__getitem__)
        return {variable: powers[variable]}
