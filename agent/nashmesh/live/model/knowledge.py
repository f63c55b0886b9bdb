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
from nashmesh.devices.ev import Car, energy_between
from nashmesh.devices.horizon import ClockTime, ExactPeriod
from nashmesh.devices.own import Own
from nashmesh.devices.stays import Visitor
from nashmesh.errors import InputError
from nashmesh.game.trader import Trader
from nashmesh.live.model import inputs
from nashmesh.live.model.charging import ChargeCounter
from nashmesh.live.model.inputs import STAY, Values
from nashmesh.live.model.lasting import WEEKLY, LastingInputs, forecast_profile
from nashmesh.live.model.news import Announcement
from nashmesh.live.timetable import Timetable
from nashmesh.records.base import Record
from nashmesh.records.live import Plan

_PROPORTION = 1000  # times the largest number in the player's file
_OF_ONE_STAY = ("energy", "charged", "elapsed", "mode", "soc")
_MOST_IDLE = 16  # slots; after longer, somebody has probably stepped in
_MOST_HORIZONS = 40  # of a timed series, which are checked when it comes
_POWERS = {"power", "min_power", "max_import"}


class Known(Record):
    slot: int = 0
    values: Values = Field(default_factory=dict)
    """As they were when that slot was planned."""
    news: Values = Field(default_factory=dict)
    """Inputs since."""

    @property
    def latest(self) -> Values:
        return _merged(self.values, self.news)

    def timeless(self) -> "Known":
        """For slots of another length, in which the ends of a stay mean nothing."""
        news = {
            name: _without(keys, STAY) for name, keys in _merged(self.values, self.news).items()
        }
        return Known(news=news)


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


class Taken(NamedTuple):
    """An input that has been taken."""

    values: Values
    """What it says of the present stay and the devices. A time of day has become a date, a state
    of charge comes with the `energy` that is still needed, and a weekly schedule is only `days`."""
    has_changed: bool


class Knowledge:
    def __init__(
        self,
        file: MarketPlayerFile,
        sources: Sources,
        timetable: Timetable,
        known: Known,
        lasting: LastingInputs | None = None,
    ) -> None:
        self._file, self.sources, self._timetable = file, sources, timetable
        self.known = known
        self.lasting = (lasting or LastingInputs()).only_of(file.player.devices)
        self.cars: dict[str, CarNews] = {}
        self.inputs_since_jump: Values = {}
        self._counter = ChargeCounter(timetable)
        self._scales: tuple[float, float] | None = None

    # Inputs

    def take(self, said: Values, now: float, plans: Mapping[int, Plan] | None = None) -> Taken:
        """All or nothing; raises InputError. `plans` are those that the devices are following."""
        upcoming, before = self._timetable.first_unplanned(now), (self.known, self.lasting)
        require_known((), "device", [name[:100] for name in said], self._file.player.devices)
        try:
            devices = self.devices(upcoming, {})[1]
            heard = {
                name: self._plain(name, keys, devices[name], now, plans or {})
                for name, keys in said.items()
            }
            checked = self._add_news(heard, said, upcoming, now)
            if (self.known, self.lasting) != before:
                self._trader(self._file, upcoming, self.known.latest)
        except InputError:
            self.known, self.lasting = before
            raise
        self.inputs_since_jump = _merged(self.inputs_since_jump, checked)
        for name, keys in heard.items():
            if isinstance(devices[name], Car):
                self._note_car(name, said[name], keys, checked[name], before[0], now)
            if "days" in said[name]:
                keys["days"] = said[name]["days"]
        heard = {name: keys for name, keys in heard.items() if keys}
        return Taken(heard, (self.known, self.lasting) != before)

    def weekly(self, device: str) -> dict[str, object]:
        """The `days`, `arrives`, `leaves` and `energy` that are in force, as they were written.

        An appliance has `days`, `earliest` and `latest`. `days` is None if the stay is not by the
        clock, or happens only once.
        """
        require_known((), "device", [device], self._file.player.devices)
        table = self._file.player.devices[device] | self._weekly_changes().get(device, {})
        kind = TYPES.get(table.get("type", device))
        if "model" in table or kind is None or not issubclass(kind, Visitor):
            raise InputError(f"{device} has no stays, and so no weekly schedule")
        ends = {key: table[key] for key in kind.stay_keys}
        is_daily = table.get("repeats", True) and all(ClockTime.read(str(t)) for t in ends.values())
        schedule = {"days": table.get("days", "daily" if is_daily else None), **ends}
        if "energy" in table:
            schedule["energy"] = table["energy"]
        elif "soc" in table:
            target = table.get("target", 100.0)
            schedule["energy"] = energy_between(table["soc"], target, table["capacity"])
        return schedule

    def _plain(
        self,
        name: str,
        said: Mapping[str, Any],
        device: DeviceModel,
        now: float,
        plans: Mapping[int, Plan],
    ) -> dict[str, Any]:
        """Takes the lasting part of an input. Returns the rest, in dates and energies."""
        keys = dict(said)
        if isinstance(device, Visitor):
            if "days" in keys:
                schedule = {key: keys.pop(key) for key in WEEKLY if key in keys}
                self._set_weekly(name, schedule, device, now)
            keys = inputs.with_dates(name, keys, device.stay_keys, now, self._timetable)
        for key, value in list(keys.items()):
            if inputs.is_timed(value) or value == inputs.WITHDRAWN:
                self._set_forecast(name, key, keys.pop(key), device, now)
            elif key in self.lasting.forecasts.get(name, {}):
                self.lasting = self.lasting.with_forecast(name, key, None, now)
        if isinstance(device, Car) and keys.keys() & {"soc", "target", "capacity"}:
            return self._with_need(name, keys, device, now, plans)
        return keys

    def _set_weekly(self, name: str, schedule: dict[str, Any], device: Visitor, now: float) -> None:
        """A stay that is under way keeps its times and its energy."""
        table, latest = self._timetable, self.known.latest.get(name, {})
        slot, upcoming = table.slot_at(now), table.first_unplanned(now)
        if "energy" in schedule:
            self._checked(name, {"energy": schedule["energy"]}, device, upcoming, now)
        kept: dict[str, Any] = {}
        if device.stay_keys[1] in latest:
            is_there = latest[device.stay_keys[0]] <= upcoming
        else:
            stay = device.stay_under_way(table.window(self.sources, slot))
            ends = [slot + end for end in stay or ()]
            if is_there := bool(ends) and ends[0] <= now / table.seconds < ends[1]:
                kept = dict(zip(device.stay_keys, ends, strict=True))
        if is_there and isinstance(device, Car) and "energy" not in latest:
            kept["energy"] = device.energy
        is_withdrawn = schedule["days"] == inputs.WITHDRAWN
        if schedule["days"] is None:
            raise InputError(f'{name}.days must be "daily", or a list such as ["mon", "tue"]')
        before = self.weekly(name)
        self.lasting = self.lasting.with_weekly(name, None if is_withdrawn else schedule)
        self.devices(upcoming, {})
        if self.weekly(name) != before:
            values = _merged(self.known.values, {name: kept})
            self.known = self.known.model_copy(update={"values": values})

    def _set_forecast(
        self, name: str, key: str, written: object, device: DeviceModel, now: float
    ) -> None:
        table, place = self._timetable, f"{name}.{key[:100]}"
        try:
            series = Announcement.of(written, now, table.clock.zone)
        except InputError as error:
            raise type(error)(f"{place}: {error}") from error
        if key in (*STAY, *inputs.WORDS, "profile"):
            raise InputError(f"{place} takes no series")
        upcoming = table.first_unplanned(now)
        self._checked(name, {key: series.values if series else []}, device, upcoming, now)
        self.lasting = self.lasting.with_forecast(name, key, series, now)
        if series and series.begins is not None:
            first = max(table.slot_at(series.begins), upcoming)
            last = max(table.slot_at(series.ends), first)
            for slot in range(first, last + 1, table.clock.periods)[:_MOST_HORIZONS]:
                self.devices(slot, self.known.latest)

    def _with_need(
        self, name: str, said: dict[str, Any], car: Car, now: float, plans: Mapping[int, Plan]
    ) -> dict[str, Any]:
        """With the `energy` that a state of charge, or a new target, leaves to be charged."""
        table, upcoming = self._timetable, self._timetable.first_unplanned(now)
        keys = {key: said[key] for key in said.keys() & {"soc", "target", "capacity"}}
        keys = self._checked(name, keys, car, upcoming, now)
        old = self._car(name, self.known.latest, now)
        new = self._car(name, _merged(self.known.latest, {name: keys}), now)
        is_told = "energy" in said or self._has_left(name, said, upcoming, now)
        if is_told or new.soc is None or new.capacity is None:
            return said
        need = energy_between(new.soc, new.target, new.capacity)
        if "soc" not in said and old.soc is not None and old.capacity is not None:
            had = old.charged + self._counter.uncounted(name, plans, now)
            if "charged" not in self.known.news.get(name, {}):
                planned_from = table.begins(self.known.slot)
                had += self._counter.planned(name, plans, planned_from, now)
                had -= self._counter.planned(name, plans, now, planned_from)
            at_first = energy_between(old.soc, old.target, old.capacity)
            need = max(need - max(at_first - max(old.energy - had, 0.0), 0.0), 0.0)
        is_same = (new.target, new.capacity) == (old.target, old.capacity)
        is_reading = is_same and "soc" in said and not said.keys() & set(STAY)
        if is_reading and self._counter.is_repeat(name, new.soc, not need, now):
            return _without(said, tuple(keys))
        return said | {"energy": need}

    def _car(self, name: str, values: Values, now: float) -> Car:
        car = self.devices(self._timetable.slot_at(now), values)[1][name]
        assert isinstance(car, Car)
        return car

    def _add_news(self, heard: Values, said: Values, upcoming: int, now: float) -> Values:
        """Returns what the next plan will be told."""
        known, (window, devices) = self.known, self.devices(upcoming, {})
        checked: Values = {}
        for name, keys in heard.items():
            device = devices[name]
            checked[name] = self._checked(name, keys, device, upcoming, now)
            if isinstance(device, Car) and self._has_left(name, keys, upcoming, now):
                so_far = known.latest.get(name, {})
                checked[name]["charged"] = so_far.get("energy", device.energy)  # none is owed
            is_measured = "energy" not in said[name]
            if isinstance(device, Car) and self._is_of_an_ending_stay(name, keys, is_measured, now):
                del checked[name]["energy"]
                checked[name].pop("soc", None)
            if isinstance(device, Visitor):
                known = self._complete(name, device, checked[name], known, window, upcoming)
        self.known = known.model_copy(update={"news": _merged(known.news, checked)})
        return checked

    def _note_car(
        self,
        name: str,
        said: Mapping[str, Any],
        heard: Mapping[str, Any],
        checked: Mapping[str, Any],
        before: Known,
        now: float,
    ) -> None:
        """For the slots that are planned already."""
        counter, left = self._counter, self.cars[name].leaves if name in self.cars else math.inf
        is_measured = "energy" not in said and not heard.keys() & set(STAY)
        has_gone = is_measured and left <= now and "energy" not in checked
        if heard.keys() & {"energy", "arrives", "leaves"} and not has_gone:
            self.cars[name] = self._car_news(name, heard, self._timetable.first_unplanned(now), now)
        if "soc" in heard and "energy" in heard:
            counter.note_soc(name, heard["soc"], not heard["energy"], now)
        elif heard.keys() & set(STAY) and min(self.cars[name].leaves, left) <= now:
            counter.forget_soc(name)  # it has come or gone
        was_on, is_on = (
            one.latest.get(name, {}).get("mode") != "off" for one in (before, self.known)
        )
        if "charged" in checked:
            is_away = heard.keys() & set(STAY) and not self.cars[name].energy
            follows = is_on and not is_away and "charged" not in heard
            counter.restart(name, now if follows else None)
        elif is_on != was_on:
            counter.switch(name, is_on, now)

    def note_behind(self, car: str, energy: float, leaves: float, now: float) -> None:
        """Unlike an input, this changes no later plan."""
        upcoming = self._timetable.first_unplanned(now)
        self.cars[car] = CarNews(upcoming, energy, now, leaves, is_behind=True)

    def power_scale(self, slot: int) -> float:
        """The largest limit or power in the file."""
        return self._sizes(slot)[1]

    def _checked(
        self, name: str, keys: Mapping[str, Any], device: DeviceModel, upcoming: int, now: float
    ) -> dict[str, Any]:
        most, power_scale = self._sizes(upcoming)
        if isinstance(device, Own):
            if any(isinstance(keys.get(key), str) for key in inputs.WORDS):
                raise InputError(f"{name} takes only numbers")
            require_known((name,), "key", [key for key in keys if key != "model"], device.keys)
        for key in keys.keys() & {"power", "min_power", "profile"}:
            for power in keys[key] if isinstance(keys[key], list) else [keys[key]]:
                if inputs.is_number(power):
                    inputs.require_plausible_power(f"{name}.{key}", power, power_scale)
        most = max(most, 200.0)  # a percentage is in proportion to any player
        checked: dict[str, Any] = {
            key: inputs.checked(name, key, value, most, upcoming, now, self._timetable)
            for key, value in keys.items()
        }
        so_far = self.known.latest.get(name, {}) | checked
        return {
            key: device.reading(key, value, so_far) if isinstance(value, float) else value
            for key, value in checked.items()
        }

    def _has_left(self, name: str, said: Mapping[str, Any], upcoming: int, now: float) -> bool:
        if "leaves" not in said or "energy" in said:
            return False
        leaves = said["leaves"]
        return leaves == 0 or inputs.stay_time(name, leaves, upcoming, self._timetable) <= now

    def _is_of_an_ending_stay(
        self, name: str, said: Mapping[str, Any], is_measured: bool, now: float
    ) -> bool:
        """The energy of a stay that ends before the next plan says nothing of the next stay.

        A need that `is_measured`, by a state of charge, never means that the car is back.
        """
        if "energy" not in said or said.keys() & set(STAY):
            return False
        slot, upcoming = self._timetable.slot_at(now), self._timetable.first_unplanned(now)
        if (leaves := self.known.latest.get(name, {}).get("leaves")) is not None:
            if is_measured:
                return bool(leaves <= upcoming)
            return bool(slot < leaves <= upcoming and not said["energy"])  # or else it is back
        window, devices = self.devices(slot, {})
        car = devices[name]
        stay = car.stay_under_way(window) if isinstance(car, Car) else None
        return stay is not None and now / self._timetable.seconds < slot + stay.leaves <= upcoming

    def _complete(
        self,
        name: str,
        device: Visitor,
        news: dict[str, Any],
        known: Known,
        window: Window,
        upcoming: int,
    ) -> Known:
        """Fill in what an input about a stay leaves unsaid. Returns what is still known."""
        so_far, (first, last) = _merged(known.values, known.news).get(name, {}), device.stay_keys
        is_about_the_stay = bool(news.keys() & {first, last})
        if news.get("energy") and not is_about_the_stay and so_far.get(last, np.inf) <= upcoming:
            known = _forgetting(known, name, STAY)  # it is back, and leaves as its file says
        is_away = last not in so_far and device.stay_under_way(window) is None
        if news.get("energy") == 0 and not is_about_the_stay and is_away and "soc" not in news:
            del news["energy"]  # that says nothing of its next stay
        if isinstance(device, Car):
            is_back = last in news and so_far.get(last, np.inf) <= upcoming
            if is_back or news.keys() & {"energy", first}:
                news.setdefault("charged", 0.0)
        elif first in news:
            news.setdefault("elapsed", 0.0)
        usual = device.first_stay(window)
        inputs.completed_stay(
            news, so_far, device.stay_keys, upcoming, usual.leaves - usual.arrives
        )
        return known

    def _car_news(self, name: str, said: Mapping[str, Any], upcoming: int, now: float) -> CarNews:
        """A number of periods counts from the next plan's first, and there 0 stands for now."""
        table, slot = self._timetable, self._timetable.slot_at(now)
        values = _merged(self.known.values, self.known.news)
        window, devices = self.devices(slot, values)
        car = devices[name]
        assert isinstance(car, Car)

        def time_of(key: str) -> float:
            time = inputs.stay_time(name, said[key], upcoming, table)
            return now if said[key] == 0 else time

        if "leaves" in said:
            leaves = time_of("leaves")
        elif "leaves" in values.get(name, {}):
            leaves = values[name]["leaves"] * table.seconds
        else:
            stay = car.stay_under_way(window)
            leaves = max((slot + stay.leaves) * table.seconds, now) if stay else now
        if "arrives" in said:
            is_here = time_of("arrives") <= now + table.heartbeat
        else:
            is_here = values.get(name, {}).get("arrives", upcoming) <= upcoming
        energy = said.get("energy", max(car.energy - car.charged, 0.0))
        return CarNews(upcoming, energy if is_here and leaves > now else 0.0, now, leaves)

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
        values = _merged(known.values, self._followed(plan))
        if known.slot and (missed := slot - known.slot - bool(plan)) > 0:
            values = self._after_idling(values, slot, min(missed, _MOST_IDLE))
        values = _merged(self._without_past_stays(values, slot), known.news)
        energies = self._counter.take_uncounted(plans, slot)
        energies |= {name: one + energies.get(name, 0.0) for name, one in extra_energy.items()}
        self.known = Known(slot=slot, values=self._with_energy(values, slot, energies))
        for name in self.cars.keys() & extra_energy.keys():
            news = self.cars[name]
            self.cars[name] = news._replace(counted=news.counted + extra_energy[name])

    def note_starts(self, starts: Mapping[tuple[str, str], float]) -> None:
        """The Unix times at which flows were really switched on, which their plans may not show."""
        known, table = self.known, self._timetable
        with suppress(InputError):
            devices = self.devices(known.slot, known.values)[1] if starts else {}
            for (name, variable), time in starts.items():
                hours = table.clock.hours * (known.slot - time / table.seconds)
                if name in devices and hours > 0:
                    changes = {name: devices[name].after_start(variable, hours)}
                    known = known.model_copy(update={"values": _merged(known.values, changes)})
        self.known = known

    def trader(self, file: MarketPlayerFile, slot: int, uptakes: Mapping[str, float]) -> Trader:
        """From the file as the news has changed it. `uptakes` are the most that devices take."""
        known = self.known
        try:
            return self._trader(file, slot, known.values, self._capped(slot, uptakes))
        except InputError:  # the file has changed since
            file.trader_for(self._timetable.window(self.sources, slot))
            self._keep_what_fits(slot)
            return self._trader(file, slot, self.known.values)

    def go_back(self, known: Known) -> None:
        """To what was known before the clock jumped. Later inputs are kept, without their times."""
        since = {name: _without(keys, STAY) for name, keys in self.inputs_since_jump.items()}
        self.known = known.model_copy(update={"news": _merged(known.news, since)})

    def devices(self, slot: int, values: Values) -> tuple[Window, dict[str, DeviceModel]]:
        window = self._timetable.window(self.sources, slot)
        return window, self._file.player.equipment(window, (), self._changes(window, slot, values))

    def present_values(self) -> Values:
        """For the slots that are planned already: of the news, only powers and modes count."""
        powers = {
            name: {key: keys[key] for key in keys.keys() & _POWERS if isinstance(keys[key], float)}
            for name, keys in self.known.news.items()
        }
        modes = {
            name: {"mode": one["mode"]} for name, one in self.known.news.items() if "mode" in one
        }
        return _merged(_merged(self.known.values, powers), modes)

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
            if not isinstance(device := in_file.get(name), Visitor):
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
                kept[name] = _without(keys, (*STAY, *_OF_ONE_STAY))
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
        return _merged(values, states)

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
        return _merged(values, changes)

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
        window = self._timetable.window(self.sources, slot)
        return file.trader_for(window, _merged(self._changes(window, slot, values), on_top or {}))

    def _weekly_changes(self) -> Values:
        return {name: keys | {"repeats": True} for name, keys in self.lasting.weekly.items()}

    def _changes(self, window: Window, slot: int, values: Values) -> Values:
        """What replaces the file's keys, in the game's own periods."""
        table, changes = self._timetable, _merged(self._weekly_changes(), values)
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
        return field.default if math.isfinite(field.default) else self._sizes(slot)[0]

    def _sizes(self, slot: int) -> tuple[float, float]:
        """The most that any number of an input may be, and the file's largest limit or power."""
        if self._scales is None:
            window = self._timetable.window(self.sources, slot)
            trader, devices = self._file.trader_for(window), self._file.player.equipment(window)
            limits = [one for s in trader.stakes.values() for one in (s.total.lower, s.total.upper)]
            powers = [stake.offset for stake in trader.stakes.values()]
            powers.append(np.array([one.rated_power() for one in devices.values()]))
            written = np.array(list(_numbers(self._file.player.devices)))
            most = _PROPORTION * _largest([trader.upper, written, *limits, *powers])
            has_limit = any(np.isfinite(one).any() for one in limits)
            self._scales = most, _largest(limits + powers) if has_limit else most
        return self._scales


def _merged(old: Values, new: Values) -> Values:
    return {name: keys for name in old | new if (keys := old.get(name, {}) | new.get(name, {}))}


def _without(keys: Mapping[str, Any], unwanted: tuple[str, ...]) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if key not in unwanted}


def _forgetting(known: Known, name: str, unwanted: tuple[str, ...]) -> Known:
    values, news = (
        _merged(some | {name: _without(some.get(name, {}), unwanted)}, {})
        for some in (known.values, known.news)
    )
    return Known(slot=known.slot, values=values, news=news)


def _largest(arrays: list[Any]) -> float:
    numbers = np.abs(np.concatenate([[0.0], *arrays]))
    return float(numbers[np.isfinite(numbers)].max()) or 1.0


def _numbers(table: Any) -> Iterator[float]:
    if isinstance(table, Mapping | list):
        for inner in table.values() if isinstance(table, Mapping) else table:
            yield from _numbers(inner)
    elif isinstance(table, int | float):
        yield table
