"""What a live player knows of its devices beyond its file: inputs, and what they have done."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field

from nashmesh.config.documents import require_known
from nashmesh.config.kinds.market import MarketPlayerFile
from nashmesh.config.sources import Sources
from nashmesh.config.window import Window
from nashmesh.devices import TYPES
from nashmesh.devices.base import DeviceModel
from nashmesh.devices.ev import energy_between
from nashmesh.devices.horizon import ClockTime, ExactPeriod
from nashmesh.errors import InputError
from nashmesh.game.trader import Trader
from nashmesh.live.model.charging import ChargeCounter
from nashmesh.live.model.inputs import STAY, Values, merged, without
from nashmesh.live.model.lasting import LastingInputs, forecast_profile
from nashmesh.live.timetable import Timetable
from nashmesh.records.base import Record
from nashmesh.records.live import Plan

_PROPORTION = 1000  # times the largest number in the player's file
_OF_ONE_STAY = ("energy", "charged", "elapsed", "mode", "soc")
_MOST_IDLE = 16  # slots; after longer, somebody has probably stepped in
_KEPT_DEVICES = 5  # sets of models, for a few slots with and without the inputs
_POWERS = {"power", "min_power", "max_import"}


class Known(Record):
    slot: int = 0
    values: Values = Field(default_factory=dict)
    """As they were when that slot was planned."""
    news: Values = Field(default_factory=dict)
    """Inputs since."""

    @property
    def latest(self) -> Values:
        return merged(self.values, self.news)

    def timeless(self) -> "Known":
        """For slots of another length, in which the ends of a stay mean nothing."""
        return Known(news={name: without(keys, STAY) for name, keys in self.latest.items()})

    def without(self, device: str, unwanted: tuple[str, ...]) -> "Known":
        values, news = (
            merged(some | {device: without(some.get(device, {}), unwanted)}, {})
            for some in (self.values, self.news)
        )
        return Known(slot=self.slot, values=values, news=news)


class CarNews(NamedTuple):
    """An input about a car, for the slots whose plans were made before it came."""

    first_plan: int
    """The first slot whose plan knows of it."""
    energy: float
    """What it needs from `since` on. It is 0 if the car is not here."""
    since: float
    leaves: float
    """Both are Unix times."""
    is_behind: bool = False
    """Its charger has measured that its plan will not fill it."""
    counted: float = 0.0
    """What it has had of `energy` beyond its plans, as far as a later plan has counted that in."""

    def is_of_a_stay_before(self, time: float) -> bool:
        return self.since < time and self.leaves <= time


class Knowledge:
    """An `Intake` adds each input to it, and `move_to` brings it to the next slot."""

    def __init__(
        self,
        file: MarketPlayerFile,
        sources: Sources,
        timetable: Timetable,
        known: Known,
        lasting: LastingInputs | None = None,
    ) -> None:
        self._file, self.sources, self.timetable = file, sources, timetable
        self.known = known
        self.lasting = (lasting or LastingInputs()).only_of(file.player.devices)
        self.cars: dict[str, CarNews] = {}
        self.inputs_since_jump: Values = {}
        self.counter = ChargeCounter(timetable)
        self._scales: tuple[float, float] | None = None
        self._devices: dict[tuple[Sources, int, str], dict[str, DeviceModel]] = {}

    # Inputs

    def weekly(self, device: str) -> dict[str, object]:
        """The `days`, `arrives`, `leaves` and `energy` that are in force, as they were written.

        An appliance has `days`, `earliest` and `latest`. `days` is None if the stay is not by the
        clock, or happens only once.
        """
        require_known((), "device", [device], self._file.player.devices)
        table = self._file.player.devices[device] | self._weekly_changes().get(device, {})
        ends = {key: table[key] for key in STAY if key in table}
        if "model" in table or not ends:
            raise InputError(f"{device} has no stays, and so no weekly schedule")
        is_daily = table.get("repeats", True) and all(ClockTime.read(str(t)) for t in ends.values())
        schedule = {"days": table.get("days", "daily" if is_daily else None), **ends}
        if "energy" in table:
            schedule["energy"] = table["energy"]
        elif "soc" in table:
            target = table.get("target", 100.0)
            schedule["energy"] = energy_between(table["soc"], target, table["capacity"])
        return schedule

    def require_sound(self, slot: int) -> None:
        """Raises InputError if the devices cannot be planned with all that is known."""
        self._trader(self._file, slot, self.known.latest)

    def note_behind(self, car: str, energy: float, leaves: float, now: float) -> None:
        """Unlike an input, this changes no later plan."""
        upcoming = self.timetable.first_unplanned(now)
        self.cars[car] = CarNews(upcoming, energy, now, leaves, is_behind=True)

    def power_scale(self, slot: int) -> float:
        """The largest limit or power in the file."""
        return self.sizes(slot)[1]

    # Planning

    def move_to(
        self, slot: int, plans: Mapping[int, Plan], extra_energy: Mapping[str, float]
    ) -> None:
        """To plan this slot.

        Devices that had no input have followed their plans, but for the energy that they have drawn
        beyond those. In slots that had no plan they were idle.
        """
        if slot == (known := self.known).slot:
            return
        plan = plans.get(known.slot)
        values = merged(known.values, self._followed(plan))
        if known.slot and (missed := slot - known.slot - bool(plan)) > 0:
            values = self._after_idling(values, slot, min(missed, _MOST_IDLE))
        values = merged(self._without_past_stays(values, slot), known.news)
        energies = self.counter.take_uncounted(plans, slot)
        energies |= {name: one + energies.get(name, 0.0) for name, one in extra_energy.items()}
        self.known = Known(slot=slot, values=self._with_energy(values, slot, energies))
        for name in self.cars.keys() & extra_energy.keys():
            news = self.cars[name]
            self.cars[name] = news._replace(counted=news.counted + extra_energy[name])

    def note_starts(self, starts: Mapping[tuple[str, str], float]) -> None:
        """The Unix times at which flows were really switched on, which their plans may not show."""
        known, table = self.known, self.timetable
        with suppress(InputError):
            devices = self.devices(known.slot, known.values)[1] if starts else {}
            for (name, variable), time in starts.items():
                hours = table.clock.hours * (known.slot - time / table.seconds)
                if name in devices and hours > 0:
                    changes = {name: devices[name].after_start(variable, hours)}
                    known = known.model_copy(update={"values": merged(known.values, changes)})
        self.known = known

    def trader(self, file: MarketPlayerFile, slot: int, uptakes: Mapping[str, float]) -> Trader:
        """From the file as the news has changed it. `uptakes` are the most that devices take."""
        known = self.known
        try:
            return self._trader(file, slot, known.values, self._capped(slot, uptakes))
        except InputError:  # the file has changed since
            file.trader_for(self.timetable.window(self.sources, slot))
            self._keep_what_fits(slot)
            return self._trader(file, slot, self.known.values)

    def go_back(self, known: Known) -> None:
        """To what was known before the clock jumped. Later inputs are kept, without their times."""
        since = {name: without(keys, STAY) for name, keys in self.inputs_since_jump.items()}
        self.known = known.model_copy(update={"news": merged(known.news, since)})

    def devices(self, slot: int, values: Values) -> tuple[Window, dict[str, DeviceModel]]:
        """The last few answers are kept, since each slot asks for the same ones many times."""
        window = self.timetable.window(self.sources, slot)
        changes = self._changes(window, slot, values)
        if (key := (self.sources, slot, repr(changes))) not in self._devices:
            recent = dict(list(self._devices.items())[-_KEPT_DEVICES:])
            self._devices = recent | {key: self._file.player.equipment(window, (), changes)}
        return window, dict(self._devices[key])

    def present_values(self) -> Values:
        """For the slots that are planned already: of the news, only powers and modes count."""
        powers = {
            name: {key: keys[key] for key in keys.keys() & _POWERS if isinstance(keys[key], float)}
            for name, keys in self.known.news.items()
        }
        modes = {
            name: {"mode": one["mode"]} for name, one in self.known.news.items() if "mode" in one
        }
        return merged(merged(self.known.values, powers), modes)

    def _followed(self, plan: Plan | None) -> Values:
        if plan is None:
            return {}
        try:
            window, devices = self.devices(plan.slot, self.known.values)
            return {
                name: devices[name].following(window, {key: one[0] for key, one in done.items()})
                for name, done in plan.devices.items()
            }
        except (InputError, KeyError):  # the file has changed since
            return {}

    def _without_past_stays(self, values: Values, slot: int) -> Values:
        """What was said of one stay ends with it, and the file's stays then come back."""
        try:
            window, in_file = self.devices(slot, {})
            earlier, before = self.devices(self.known.slot, {}) if self.known.slot else (window, {})
        except InputError:
            return values
        kept = dict(values)
        for name, keys in values.items():
            if (device := in_file.get(name)) is None or not device.stay_keys:
                continue
            stay, last = device.stay_under_way(window), device.stay_keys[1]
            if last in keys:
                # A car that has left early must not be taken to be back for the rest of the night.
                is_over = keys[last] <= slot and not (stay and slot + stay.arrives <= keys[last])
            else:
                was_there = name in before and device.stay_under_way(earlier)
                is_same = stay and slot + stay.begins <= self.known.slot < slot
                is_over = bool(was_there and not is_same)
            if is_over:
                kept[name] = without(keys, (*STAY, *_OF_ONE_STAY))
                if keys.get("elapsed") and slot == self.known.slot + 1:  # a run that goes on
                    kept[name]["elapsed"] = keys["elapsed"]
        return kept

    def _after_idling(self, values: Values, slot: int, periods: int) -> Values:
        try:
            window, devices = self.devices(slot, values)
        except InputError:
            return values
        states: Values = {name: device.state() for name, device in devices.items()}
        for name, state in states.items():
            for _ in range(periods if state else 0):
                devices[name].run(state, {}, window.hours)
        return merged(values, states)

    def _capped(self, slot: int, uptakes: Mapping[str, float]) -> Values:
        if not uptakes:
            return {}
        window, devices = self.devices(slot, self.known.values)
        return {
            name: {
                key: np.roll(profile, window.first).tolist()
                for key, profile in devices[name].taking_at_most(window, power).items()
            }
            for name, power in uptakes.items()
        }

    def _with_energy(self, values: Values, slot: int, extra_energy: Mapping[str, float]) -> Values:
        try:
            window, devices = self.devices(slot, values) if extra_energy else (None, {})
        except InputError:
            return values
        changes: Values = {
            name: devices[name].after_drawing(window, extra_energy[name])
            for name in extra_energy.keys() & devices.keys()
            if window
        }
        return merged(values, changes)

    def _keep_what_fits(self, slot: int) -> None:
        """Forget the inputs about each device that the file no longer allows."""
        values, lasting = self.known.values, self.lasting

        def fits(name: str, keys: Values) -> bool:
            self.lasting = lasting.only_of([name])
            try:
                self._trader(self._file, slot, keys)
            except InputError:
                return False
            return True

        names = lasting.weekly.keys() | lasting.forecasts.keys()
        lasting = lasting.only_of([name for name in names if fits(name, {})])
        fitting = {name: keys for name, keys in values.items() if fits(name, {name: keys})}
        self.known, self.lasting = self.known.model_copy(update={"values": fitting}), lasting

    def _trader(
        self, file: MarketPlayerFile, slot: int, values: Values, on_top: Values | None = None
    ) -> Trader:
        window = self.timetable.window(self.sources, slot)
        return file.trader_for(window, merged(self._changes(window, slot, values), on_top or {}))

    def _weekly_changes(self) -> Values:
        return {name: keys | {"repeats": True} for name, keys in self.lasting.weekly.items()}

    def _changes(self, window: Window, slot: int, values: Values) -> Values:
        """What replaces the file's keys, in the game's own periods."""
        table, changes = self.timetable, merged(self._weekly_changes(), values)
        shift = table.period(slot) - slot
        for name, keys in values.items():
            ends = {key: ExactPeriod(keys[key] + shift) for key in STAY if key in keys}
            if len(ends) == 2:
                changes[name] |= ends | {"repeats": False, "days": None}
        for name, forecasts in self.lasting.forecasts.items():
            edges = [table.begins(slot + k) for k in range(window.periods + 1)]
            written = self._file.player.devices[name] | changes.get(name, {})
            for key, series in forecasts.items():
                if any(one.ends > edges[0] for one in series):
                    usual = written.get(key, self._default(written.get("type", name), key, slot))
                    usual = series[-1].values[0] if usual is None else usual
                    profile = forecast_profile(series, usual, window, edges)
                    changes.setdefault(name, {})[key] = profile
        return changes

    def _default(self, kind: str, key: str, slot: int) -> float | None:
        """Of a key that the file leaves out. A high limit stands for none."""
        field = TYPES[kind].model_fields.get(key) if kind in TYPES else None
        if field is None or not isinstance(field.default, float):
            return None
        return field.default if math.isfinite(field.default) else self.sizes(slot)[0]

    def sizes(self, slot: int) -> tuple[float, float]:
        """The most that any number of an input may be, and the file's largest limit or power."""
        if self._scales is None:
            window = self.timetable.window(self.sources, slot)
            trader, devices = self._file.trader_for(window), self._file.player.equipment(window)
            limits = [one for s in trader.stakes.values() for one in (s.total.lower, s.total.upper)]
            powers = [stake.offset for stake in trader.stakes.values()]
            powers.append(np.array([one.rated_power() for one in devices.values()]))
            written = np.array(list(_numbers(self._file.player.devices)))
            most = _PROPORTION * _largest([trader.upper, written, *limits, *powers])
            has_limit = any(np.isfinite(one).any() for one in limits)
            self._scales = most, _largest(limits + powers) if has_limit else most
        return self._scales


def _largest(arrays: list[Any]) -> float:
    numbers = np.abs(np.concatenate([[0.0], *arrays]))
    return float(numbers[np.isfinite(numbers)].max()) or 1.0


def _numbers(table: Any) -> Iterator[float]:
    if isinstance(table, Mapping | list):
        for inner in table.values() if isinstance(table, Mapping) else table:
            yield from _numbers(inner)
    elif isinstance(table, int | float):
        yield table
