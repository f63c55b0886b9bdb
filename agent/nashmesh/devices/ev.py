"""A car that needs some energy before it leaves.

    charge[t] = 0,  or  part[t] × min_power ≤ charge[t] ≤ part[t] × power[t]
    h Σ charge[t] + shortfall = energy                        for each stay

part[t] is how much of the period the car is there, so charge[t] is a mean power. A live plan keeps
room under the limits for charge[t] / part[t], since that is what the car draws while it is there.

The shortfall costs `shortfall_cost` a unit. Without that key, only a live plan may have any.
Where `min_power` keeps it from hitting `energy`, it gets less than h × min_power more.

A state of charge sets the need: energy = capacity × (target − soc) / 100, with both in percent.

A live plan prefers earlier periods, since a late cut is final: energy costs `delay_cost` more for
each hour of waiting, and that cost rises faster in the last hours of a stay.
"""

import itertools
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from nashmesh.devices.base import DeviceState, Need, clamped, phases
from nashmesh.devices.flows import Flow, Urgency, first
from nashmesh.devices.horizon import Amount, Horizon, Moment
from nashmesh.devices.program import ProgramBuilder
from nashmesh.devices.stays import Stay, Visitor
from nashmesh.game.accounts import CarStay
from nashmesh.game.arrays import Array, Indices
from nashmesh.game.linear import Numbers
from nashmesh.game.on_off_rules import LeastPower
from nashmesh.settings.table import NonNegative, Number, Table

_ROUNDING = 1e-9
_FULL = 1e-6
"""A car that lacks less than this part of its energy is not switched on again for it."""
LEAST_AMPS = 6.0
"""No charger can offer a car less (IEC 61851)."""
_ROUNDED_DOWN = 0.95  # as 4.1 stands for 4.14
_USUAL_DELAY, _DELAY_NOW = 2e-6, 2e-3
"""The cost of an hour's delay, in penalties. A penalty is about 1,000 times the highest price."""
_LAST_HOURS, _STEEPER = 4.0, 20.0
_RESERVE_HOURS, _RESERVE_COST = 1.0, 1e-3
"""A live plan leaves the end of a stay free if it can, for what failures and forecasts take away.
The cost is in penalties for each hour into that time."""
_LEAST_OFFER = 0.05  # of its power, which a car that takes nothing is still offered


def _charger_id(written: object) -> str:
    text = str(written) if type(written) is int else written
    if not (isinstance(text, str) and re.fullmatch(r"[^\s/:]([^/:]{0,46}[^\s/:])?", text)):
        raise ValueError("must be the charger's id, of up to 48 characters and without / or :")
    if not text.isprintable():
        raise ValueError("must be printable")
    return text


def energy_between(soc: float, target: float, capacity: float) -> float:
    """What brings a car from one state of charge to another. Both are in percent."""
    return capacity * max(target - soc, 0.0) / 100


class Wiring(Table):
    """The charger that a car is plugged into, for OCPP. Powers are then in kW."""

    charger: Annotated[str, BeforeValidator(_charger_id)] | None = None
    connector: Annotated[int, Field(ge=1, le=16)] = 1
    phases: Annotated[int, Field(ge=1, le=3)] = 3
    volts: Annotated[float, Field(ge=100, le=300)] = 230.0
    """Of each phase."""

    @property
    def kilowatts_per_amp(self) -> float:
        return self.phases * self.volts / 1000


class _StayToFill(NamedTuple):
    """The part of a stay that lies in the horizon, and the energy to be charged in it."""

    stay: Stay
    periods: Indices
    parts: Numbers
    """For how much of each of those periods the car is there."""
    least: float
    most: float


class Car(Visitor, Wiring):
    stay_keys = ("arrives", "leaves")
    wrong_order = "it leaves ({ends}) before it arrives ({begins})"
    uses_parts = True

    power: Amount
    energy: NonNegative
    arrives: Moment
    leaves: Moment
    min_power: NonNegative = 0.0
    shortfall_cost: NonNegative | None = None
    charged: NonNegative = 0.0
    """How much of `energy` it has had in the stay that is under way."""
    mode: Literal["plan", "now", "off"] = "plan"
    """For the stay that is under way, or else the next."""
    delay_cost: NonNegative | None = None
    capacity: Annotated[Number, Field(gt=0)] | None = None
    """The energy that charges it from 0 to 100%."""
    target: Annotated[float, Field(ge=0, le=100)] = 100.0
    soc: Annotated[float, Field(ge=0, le=100)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _energy_from_soc(cls, table: Any, info: ValidationInfo) -> Any:
        """Live, `energy` is what the node has worked out since, and so it counts."""
        if not isinstance(table, dict) or "soc" not in table:
            return table
        if "capacity" not in table:
            raise ValueError("soc needs capacity, the energy that charges the car from 0 to 100%")
        if "energy" in table:
            if isinstance(info.context, Horizon) and not info.context.lenient:
                raise ValueError("give either energy or soc")
            return table
        numbers = table["soc"], table.get("target", 100.0), table["capacity"]
        is_sound = all(isinstance(one, int | float) and 0 <= one <= 1e15 for one in numbers)
        return table | {"energy": energy_between(*numbers) if is_sound else 0.0}  # a key's error

    @model_validator(mode="after")
    def _has_a_target_in_percent(self) -> Self:
        if 0 < self.target <= 1:
            raise ValueError(f"target is in percent, so write {100 * self.target:g}")
        if "target" in self.model_fields_set and self.capacity is None:
            raise ValueError("target needs capacity, the energy that charges it from 0 to 100%")
        return self

    @model_validator(mode="after")
    def _keeps_its_chargers_least_current(self) -> Self:
        least = round(LEAST_AMPS * self.kilowatts_per_amp, 9)
        if self.charger is None or self.min_power >= least:
            return self
        lowest = self.min_power or np.max(self.power)
        if 0 < lowest < _ROUNDED_DOWN * least:
            raise ValueError(
                f"a charger gives at least 6 A, which is {least:g} kW on {self.phases} phase(s) "
                f"and more than {lowest:g}: is `phases` right?"
            )
        object.__setattr__(self, "min_power", least)  # the table is frozen once it is read
        return self

    @model_validator(mode="after")
    def _can_be_filled(self, info: ValidationInfo) -> Self:
        horizon = info.context
        assert isinstance(horizon, Horizon)
        self.check_stay(horizon)
        if horizon.lenient:
            return self
        if self.mode == "off":
            raise ValueError('mode "off" is for live operation; for a single run, set energy to 0')
        if self.min_power and self.min_power > (highest := np.max(self.power)):
            raise ValueError(f"min_power ({self.min_power:g}) is above power ({highest:g})")
        power = self._usable_power(horizon)
        needs = self._needs(horizon, power) if self.shortfall_cost is None else ()
        for _, periods, parts, least, _ in needs:
            if least > (room := (power[periods] * parts).sum() * horizon.hours) * (1 + _ROUNDING):
                length = np.sum(parts * np.ones(len(periods)))
                raise ValueError(
                    f"its energy of {least:g} cannot be charged in its stay: "
                    f"{length:.4g} period(s) at full power give {room:g}"
                )
        return self

    def add_to(self, program: ProgramBuilder) -> None:
        power = self._usable_power(program.horizon)
        must_be_filled = self.shortfall_cost is None and not program.horizon.lenient
        lower, upper = np.zeros((2, program.periods))
        with_a_choice, (delay, beyond_mean) = [], np.zeros((2, program.periods))
        for number, need in enumerate(self._needs(program.horizon, power.copy())):
            mode = "plan" if number else self.mode
            if mode == "off":
                power[need.periods] = 0.0
            if isinstance(need.parts, np.ndarray):
                power[need.periods] *= need.parts
                beyond_mean[need.periods] = (1 / need.parts - 1) * program.horizon.lenient
            delay[need.periods] = self._delay_costs(program, need, is_now=mode == "now")
            program.stays.append(CarStay(program.device, *need.stay, need.most))
            room = power[need.periods].sum() * program.hours
            upper[need.periods] = power[need.periods] * (need.most > 0)
            if must_be_filled and need.least >= room * (1 - _ROUNDING):
                lower[need.periods] = upper[need.periods]
            elif need.most > 0:
                with_a_choice.append(need)
        charge = program.variable("charge", lower, upper)
        if delay.any():
            program.penalise(charge * (delay * program.hours))
        for _, periods, parts, least, most in with_a_choice:
            energy = most
            if self.min_power and must_be_filled:
                least = self._least_attainable(least, upper[periods], parts, program.hours)
                most = max(most, least)
            missing = program.shortfall(np.array([least]), self.shortfall_cost)
            row = program.require(charge[periods].sum() * program.hours + missing, least, most)
            if self.min_power and len(usable := periods[is_usable := upper[periods] > 0]):
                shortfall = None if must_be_filled else int(missing.columns[0])
                place = program.device, program.markets, usable, charge.columns[usable]
                rule = LeastPower(*place, self.min_power, energy, row, shortfall)
                if isinstance(parts, np.ndarray):
                    rule = rule._replace(parts=parts[is_usable], reserved=1 + beyond_mean[usable])
                program.rules.append(rule)
        program.draw(charge)
        if program.horizon.lenient and beyond_mean.any():
            program.reserve(charge * beyond_mean)

    def following(self, horizon: Horizon, done: Mapping[str, float]) -> dict[str, float]:
        charged = self.charged + max(done["charge"], 0.0) * horizon.hours
        return {"charged": charged if self.stays_on(horizon) else 0.0}

    def highest_cost(self, hours: float) -> float:
        return self.shortfall_cost or 0.0

    def flows(self, horizon: Horizon) -> Sequence[Flow]:
        most = first(self.power) if first(self.power) >= self.min_power else 0.0
        urgency = Urgency.CAR_THAT_CAN_WAIT
        return [Flow("charge", urgency, least=self.min_power, most=most, may_decline=True)]

    def need(self) -> Need:
        to_target = None
        if self.soc is not None and self.capacity is not None:
            to_target = energy_between(self.soc, self.target, self.capacity)
        return Need(self.energy, self.charged, self.mode, to_target, (self.target, self.capacity))

    def live_warning(self, usual: Mapping[str, float], shown: Collection[str]) -> str | None:
        if self.phases > 1 or not phases(self.markets or usual):
            return None
        return (
            "charges on one phase, but is spread over three markets: "
            "give it `markets` with the phase that it is on"
        )

    def rated_power(self) -> float:
        return float(np.max(self.power))

    def reading(self, key: str, value: float, known: Mapping[str, Any]) -> float:
        return clamped(value, 100.0, 100.0) if key == "soc" else super().reading(key, value, known)

    def after_drawing(self, horizon: Horizon, energy: float) -> DeviceState:
        """What it missed in one stay is not owed in the next."""
        return {"charged": max(self.charged + energy, 0.0)} if self.stay_under_way(horizon) else {}

    def taking_at_most(self, horizon: Horizon, power: float) -> dict[str, Array]:
        profile = np.full(horizon.periods, self.power, float)
        if stay := self.stay_under_way(horizon):
            offer = max(power, self.min_power, _LEAST_OFFER * self.rated_power())
            profile[: stay.ends] = np.minimum(profile[: stay.ends], offer)
        return {"power": profile}

    def energy_of_a_stay(self, hours: float) -> float:
        return self.energy

    def run(self, state: DeviceState, powers: Mapping[str, float], hours: float) -> float:
        if not (left := state.get("energy", 0.0)):
            return 0.0
        power = powers.get("charge", 0.0)
        state["energy"] = max(left - power * hours, 0.0)
        return min(power, left / hours)

    def unmanaged(self, state: DeviceState, net: float) -> dict[str, float]:
        return {"charge": first(self.power)} if state.get("energy") else {}

    def _delay_costs(self, program: ProgramBuilder, need: _StayToFill, is_now: bool) -> Array:
        """For a unit of energy in each period of a stay."""
        rate = self.delay_cost
        if rate is None:
            rate = _USUAL_DELAY * program.penalty if program.horizon.lenient else 0.0
        waited = program.hours * np.arange(len(need.periods))
        left = program.hours * (need.stay.leaves - need.periods)
        costs = rate * (waited + _STEEPER * np.maximum(_LAST_HOURS - left, 0.0))
        if rate and program.horizon.lenient:
            costs += _RESERVE_COST * program.penalty * np.maximum(_RESERVE_HOURS - left, 0.0)
        if is_now:
            costs = _DELAY_NOW * program.penalty * waited
        highest, shortfall_cost = costs.max(initial=0.0), self.shortfall_cost
        if shortfall_cost is not None and highest > shortfall_cost / 2:
            costs *= shortfall_cost / 2 / highest  # charging late stays better than not at all
        return costs

    def _least_attainable(self, energy: float, power: Array, parts: Numbers, hours: float) -> float:
        """It needs so many periods at full power, and in each it gets at least `min_power`."""
        if not isinstance(parts, np.ndarray):
            before = np.append(0.0, np.sort(power)[::-1].cumsum()[:-1]) * hours
            periods = int((before < energy * (1 - _ROUNDING)).sum())
            return max(energy, periods * self.min_power * hours)
        whole, partial = power[parts == 1], np.flatnonzero((parts < 1) & (power > 0))
        options = []
        for choice in itertools.product([False, True], repeat=len(partial)):
            used = partial[np.array(choice, bool)]
            rest = energy * (1 - _ROUNDING) - hours * power[used].sum()
            most = hours * np.append(0.0, np.sort(whole)[::-1].cumsum())
            if most[-1] >= rest:
                options.append(self.min_power * hours * (parts[used].sum() + (most < rest).sum()))
        return max(energy, float(min(options, default=0.0)))

    def _usable_power(self, horizon: Horizon) -> Array:
        power = np.full(horizon.periods, self.power)
        if self.min_power:
            power[power < self.min_power] = 0.0
        return power

    def _needs(self, horizon: Horizon, power: Array) -> Iterator[_StayToFill]:
        periods = horizon.periods
        for stay in self.visits(horizon):
            begins, ends = stay.begins, stay.ends
            if begins < periods and (ends > 0 or begins == 0):
                need = max(self.energy - self.charged * (begins <= 0), 0.0)
                if self.min_power and need < _FULL * self.energy:
                    need = 0.0
                inside = np.arange(max(begins, 0), min(ends, periods))
                parts = _parts(stay, inside)
                if begins < 0 and self.days and not horizon.lenient:
                    # It came before the game began, and is taken to have had what no longer fits.
                    need = min(need, (power[inside] * parts).sum() * horizon.hours)
                later = 0.0
                if ends > periods:
                    beyond = power[: ends - periods]
                    beyond = beyond * _parts(stay, periods + np.arange(len(beyond)))
                    later = beyond.sum() * horizon.hours
                yield _StayToFill(stay, inside, parts, max(need - later, 0.0), need)


def _parts(stay: Stay, periods: Indices) -> Numbers:
    """How much of each period lies in the stay: one number, if the stay is of whole periods."""
    if not (len(periods) and (stay.arrives % 1 or stay.leaves % 1)):
        return 1.0
    parts: Array = np.minimum(periods + 1.0, stay.leaves) - np.maximum(periods, stay.arrives)
    return parts
