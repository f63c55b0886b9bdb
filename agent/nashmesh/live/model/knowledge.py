"""What a live player knows of its devices beyond its file: inputs, and what they have done."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field

from nashmesh.config.documents import require_known
from nashmesh.config.kinds.market import MarketPlayerFile
from nashmesh.config.sources import Sources
from nashmesh.config.window import Window
from nashmesh.devices.base import DeviceModel
from nashmesh.devices.ev import Car
from nashmesh.devices.own import Own
from nashmesh.devices.stays import Visitor
from nashmesh.errors import InputError
from nashmesh.game.trader import Trader
from nashmesh.live.model import inputs
from nashmesh.live.model.inputs import STAY, Values
from nashmesh.live.timetable import Timetable
from nashmesh.records.base import Record
from nashmesh.records.live import Plan

_PROPORTION = 1000  # times the largest number in the player's file
_OF_ONE_STAY = ("energy", "charged", "elapsed", "mode")
_MOST_IDLE = 16  # slots; after longer, somebody has probably stepped in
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


class Knowledge:
    def __init__(
        self, file: MarketPlayerFile, sources: Sources, timetable: Timetable, known: Known
    ) -> None:
        self._file, self.sources, self._timetable = file, sources, timetable
        self.known = known
        self.cars: dict[str, CarNews] = {}
        self.inputs_since_jump: Values = {}
        self._scales: tuple[float, float] | None = None

    # Inputs

    def take(self, news: Values, now: float) -> bool:
        """All or nothing; raises InputError. Returns whether anything has changed."""
        table, known = self._timetable, self.known
        upcoming = table.first_unplanned(now)
        window = table.window(self.sources, upcoming)
        in_file = self._file.player.equipment(window)
        require_known((), "device", [name[:100] for name in news], in_file)
        checked: Values = {}
        for name, keys in news.items():
            checked[name] = self._checked(name, keys, in_file[name], upcoming, now)
            device = in_file[name]
            if isinstance(device, Car) and self._has_left(name, keys, upcoming, now):
                so_far = _merged(known.values, known.news).get(name, {})
                checked[name]["charged"] = so_far.get("energy", device.energy)  # none is owed
            if isinstance(device, Car) and self._is_of_an_ending_stay(name, keys, upcoming, now):
                del checked[name]["energy"]
            if isinstance(device, Visitor):
                known = self._complete(name, device, checked[name], known, window, upcoming)
        known = known.model_copy(update={"news": _merged(known.news, checked)})
        self._trader(self._file, upcoming, _merged(known.values, known.news))
        has_changed, self.known = known != self.known, known
        self.inputs_since_jump = _merged(self.inputs_since_jump, checked)
        for name, keys in news.items():
            if isinstance(in_file[name], Car) and keys.keys() & {"energy", "arrives", "leaves"}:
                self.cars[name] = self._car_news(name, keys, upcoming, now)
        return has_changed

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
        self, name: str, said: Mapping[str, Any], upcoming: int, now: float
    ) -> bool:
        """The energy of a stay that ends before the next plan says nothing of the next stay."""
        if "energy" not in said or said.keys() & set(STAY):
            return False
        slot = self._timetable.slot_at(now)
        if (leaves := self.known.latest.get(name, {}).get("leaves")) is not None:
            return bool(slot < leaves <= upcoming and not said["energy"])  # or else it is back
        window, devices = self.devices(slot, {})
        car = devices[name]
        stay = car.stay_under_way(window) if isinstance(car, Car) else None
        return stay is not None and slot + stay.ends <= upcoming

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
        if news.get("energy") == 0 and not is_about_the_stay and is_away:
            del news["energy"]  # that says nothing of its next stay
        if isinstance(device, Car):
            is_back = last in news and so_far.get(last, np.inf) <= upcoming
            if is_back or news.keys() & {"energy", first}:
                news.setdefault("charged", 0.0)
        elif first in news:
            news.setdefault("elapsed", 0.0)
        usual = device.first_stay(window)
        inputs.completed_stay(news, so_far, device.stay_keys, upcoming, usual.ends - usual.begins)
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
            leaves = table.begins(values[name]["leaves"])
        else:
            stay = car.stay_under_way(window)
            leaves = table.begins(slot + stay.ends) if stay else now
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
        self.known = Known(slot=slot, values=self._with_energy(values, slot, extra_energy))
        for name in self.cars.keys() & extra_energy.keys():
            news = self.cars[name]
            self.cars[name] = news._replace(counted=news.counted + extra_energy[name])

    def trader(self, file: MarketPlayerFile, slot: int, uptakes: Mapping[str, float]) -> Trader:
        """From the file as the news has changed it. `uptakes` are the most that devices take."""
        known = self.known
        try:
            return self._trader(file, slot, self._with_uptakes(known.values, slot, uptakes))
        except InputError:  # the file has changed since
            trader = self._trader(file, slot, fitting := self._fitting(slot, known.values))
            self.known = known.model_copy(update={"values": fitting})
            return trader

    def go_back(self, known: Known) -> None:
        """To what was known before the clock jumped. Later inputs are kept, without their times."""
        since = {name: _without(keys, STAY) for name, keys in self.inputs_since_jump.items()}
        self.known = known.model_copy(update={"news": _merged(known.news, since)})

    def devices(self, slot: int, values: Values) -> tuple[Window, dict[str, DeviceModel]]:
        window = self._timetable.window(self.sources, slot)
        return window, self._file.player.equipment(window, (), self._changes(slot, values))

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
                is_over = keys[last] <= slot and not (stay and slot + stay.begins <= keys[last])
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

    def _with_uptakes(self, values: Values, slot: int, uptakes: Mapping[str, float]) -> Values:
        if not uptakes:
            return values
        window, devices = self.devices(slot, values)
        changes = {
            name: {
                key: np.roll(profile, window.first).tolist()
                for key, profile in devices[name].taking_at_most(window, power).items()
            }
            for name, power in uptakes.items()
        }
        return _merged(values, changes)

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

    def _fitting(self, slot: int, values: Values) -> Values:
        def fits(name: str) -> bool:
            try:
                self._trader(self._file, slot, {name: values[name]})
            except InputError:
                return False
            return True

        return {name: values[name] for name in values if fits(name)}

    def _trader(self, file: MarketPlayerFile, slot: int, values: Values) -> Trader:
        window = self._timetable.window(self.sources, slot)
        return file.trader_for(window, self._changes(slot, values))

    def _changes(self, slot: int, values: Values) -> Values:
        """In the game's own periods."""
        shift, changes = self._timetable.period(slot) - slot, {}
        for name, keys in values.items():
            ends = {key: keys[key] + shift for key in STAY if key in keys}
            changes[name] = (
                keys | ends | {"repeats": False, "days": None} if len(ends) == 2 else keys
            )
        return changes

    def _sizes(self, slot: int) -> tuple[float, float]:
        """The most that any number of an input may be, and the file's largest limit or power."""
        if self._scales is None:
            trader, devices = self._trader(self._file, slot, {}), self.devices(slot, {})[1]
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
