"""Taking one input into what a node knows, wholly or not at all.

1. Weekly schedules and timed forecasts are set apart, since they last. Times of day become dates,
   and a state of charge becomes the energy that is needed.
2. The rest is checked, and what it leaves unsaid about a stay is filled in. That is for the next
   plan.
3. For the slots that are planned already, each car's new need is noted.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from nashmesh.config.documents import require_known
from nashmesh.devices.base import DeviceModel, Need
from nashmesh.errors import InputError
from nashmesh.live.model import inputs
from nashmesh.live.model.inputs import STAY, Values, merged, without
from nashmesh.live.model.knowledge import CarNews, Knowledge, Known
from nashmesh.live.model.lasting import WEEKLY
from nashmesh.live.model.news import Announcement
from nashmesh.records.live import Plan

_MOST_HORIZONS = 40  # of a timed series, which are checked when it comes
_OF_A_BATTERY = ("soc", "target", "capacity")
_LARGEST_PERCENTAGE = 200.0  # which is in proportion to any player

Keys = dict[str, Any]


class Taken(NamedTuple):
    """An input that has been taken."""

    values: Values
    """What it says of the present stay and the devices. A time of day has become a date, a state
    of charge comes with the `energy` that is still needed, and a weekly schedule is only `days`."""
    has_changed: bool


class Intake:
    """For an input that comes `now`. `plans` are those that the devices are following."""

    def __init__(self, knowledge: Knowledge, now: float, plans: Mapping[int, Plan]) -> None:
        self._knowledge, self._now, self._plans = knowledge, now, plans
        table = self._table = knowledge.timetable
        self._slot, self._upcoming = table.slot_at(now), table.first_unplanned(now)

    def take(self, said: Values) -> Taken:
        """Raises InputError, and then has changed nothing."""
        knowledge = self._knowledge
        before = knowledge.known, knowledge.lasting
        devices = knowledge.devices(self._upcoming, {})[1]
        require_known((), "device", [name[:100] for name in said], devices)
        try:
            heard = {name: self._plain(name, keys, devices[name]) for name, keys in said.items()}
            if knowledge.lasting != before[1]:
                devices = knowledge.devices(self._upcoming, {})[1]
            checked = {
                name: self._add_news(name, keys, "energy" not in said[name], devices[name])
                for name, keys in heard.items()
            }
            if has_changed := (knowledge.known, knowledge.lasting) != before:
                knowledge.require_sound(self._upcoming)
        except InputError:
            knowledge.known, knowledge.lasting = before
            raise
        knowledge.inputs_since_jump = merged(knowledge.inputs_since_jump, checked)
        for name, keys in heard.items():
            if devices[name].need():
                self._note_car(name, said[name], keys, checked[name], before[0])
            if "days" in said[name]:
                keys["days"] = said[name]["days"]
        return Taken({name: keys for name, keys in heard.items() if keys}, has_changed)

    # 1. What lasts, and what is said in other words

    def _plain(self, name: str, said: Mapping[str, Any], device: DeviceModel) -> Keys:
        """Takes the part that lasts, and returns the rest."""
        knowledge, keys = self._knowledge, dict(said)
        if device.stay_keys:
            if "days" in keys:
                self._set_weekly(
                    name, {key: keys.pop(key) for key in WEEKLY if key in keys}, device
                )
            keys = inputs.with_dates(name, keys, device.stay_keys, self._now, self._table)
        for key, value in list(keys.items()):
            if inputs.is_timed(value) or value == inputs.WITHDRAWN:
                self._set_forecast(name, key, keys.pop(key), device)
            elif key in knowledge.lasting.forecasts.get(name, {}):
                knowledge.lasting = knowledge.lasting.with_forecast(name, key, None, self._now)
        if device.need() and keys.keys() & set(_OF_A_BATTERY):
            return self._with_energy_needed(name, keys, device)
        return keys

    def _set_weekly(self, name: str, schedule: Keys, device: DeviceModel) -> None:
        knowledge = self._knowledge
        if schedule["days"] is None:
            raise InputError(f'{name}.days must be "daily", or a list such as ["mon", "tue"]')
        if "energy" in schedule:
            self._checked(name, {"energy": schedule["energy"]}, device)
        before, present = knowledge.weekly(name), self._present_stay(name, device)
        is_withdrawn = schedule["days"] == inputs.WITHDRAWN
        knowledge.lasting = knowledge.lasting.with_weekly(name, None if is_withdrawn else schedule)
        if knowledge.weekly(name) != before:  # the stay that is under way remains as it was
            values = merged(knowledge.known.values, {name: present})
            knowledge.known = knowledge.known.model_copy(update={"values": values})

    def _present_stay(self, name: str, device: DeviceModel) -> Keys:
        """Those keys of the stay under way that it has from the weekly schedule."""
        latest, need = self._latest(name), device.need()
        energy = {"energy": need.energy} if need and "energy" not in latest else {}
        if device.stay_keys[0] in latest:
            return energy if latest[device.stay_keys[0]] <= self._upcoming else {}
        stay = device.stay_under_way(self._table.window(self._knowledge.sources, self._slot))
        ends = [self._slot + end for end in stay or ()]
        if not (ends and ends[0] <= self._now / self._table.seconds < ends[1]):
            return {}
        return dict(zip(device.stay_keys, ends, strict=True)) | energy

    def _set_forecast(self, name: str, key: str, written: object, device: DeviceModel) -> None:
        knowledge, table, place = self._knowledge, self._table, f"{name}.{key[:100]}"
        try:
            series = Announcement.of(written, self._now, table.clock.zone)
        except InputError as error:
            raise type(error)(f"{place}: {error}") from error
        if key in (*STAY, *inputs.WORDS, "profile"):
            raise InputError(f"{place} takes no series")
        self._checked(name, {key: series.values if series else []}, device)
        knowledge.lasting = knowledge.lasting.with_forecast(name, key, series, self._now)
        if series and series.begins is not None:
            first = max(table.slot_at(series.begins), self._upcoming)
            last = max(table.slot_at(series.ends), first)
            for slot in range(first, last + 1, table.clock.periods)[:_MOST_HORIZONS]:
                knowledge.devices(slot, knowledge.known.latest)

    def _with_energy_needed(self, name: str, said: Keys, car: DeviceModel) -> Keys:
        """With the `energy` that a state of charge, or a new target, leaves to be charged."""
        keys = self._checked(name, {key: said[key] for key in _OF_A_BATTERY if key in said}, car)
        old, new = self._need(name, {}), self._need(name, keys)
        if "energy" in said or self._has_left(name, said) or new.to_target is None:
            return said
        if "soc" not in said and old.to_target is not None:
            had = old.to_target - max(old.energy - self._charged_by_now(name, old), 0.0)
            return said | {"energy": max(new.to_target - max(had, 0.0), 0.0)}
        is_reading = "soc" in said and new.goal == old.goal and not said.keys() & set(STAY)
        counter, is_full = self._knowledge.counter, not new.to_target
        if is_reading and counter.is_repeat(name, keys["soc"], is_full, self._now):
            return without(said, _OF_A_BATTERY)
        return said | {"energy": new.to_target}

    def _charged_by_now(self, name: str, need: Need) -> float:
        known, counter, now = self._knowledge.known, self._knowledge.counter, self._now
        charged = need.charged + counter.uncounted(name, self._plans, now)
        if "charged" in known.news.get(name, {}):
            return charged
        counted_until = self._table.begins(known.slot)  # which may be before now, or after
        charged += counter.planned(name, self._plans, counted_until, now)
        return charged - counter.planned(name, self._plans, now, counted_until)

    # 2. For the next plan

    def _add_news(self, name: str, heard: Keys, is_measured: bool, device: DeviceModel) -> Keys:
        """Returns what the next plan will be told."""
        news = self._checked(name, heard, device)
        if need := device.need():
            if self._has_left(name, heard):
                news["charged"] = self._latest(name).get("energy", need.energy)  # none is owed
            if self._is_of_an_ending_stay(name, heard, is_measured):
                news = without(news, ("energy", "soc"))
        if device.stay_keys:
            self._complete(name, device, news)
        known = self._knowledge.known
        self._knowledge.known = known.model_copy(update={"news": merged(known.news, {name: news})})
        return news

    def _checked(self, name: str, keys: Mapping[str, Any], device: DeviceModel) -> Keys:
        most, power_scale = self._knowledge.sizes(self._upcoming)
        if (own_keys := device.own_keys()) is not None:
            if any(isinstance(keys.get(key), str) for key in inputs.WORDS):
                raise InputError(f"{name} takes only numbers")
            require_known((name,), "key", [key for key in keys if key != "model"], own_keys)
        for key in keys.keys() & {"power", "min_power", "cooling_power", "profile"}:
            for power in keys[key] if isinstance(keys[key], list) else [keys[key]]:
                if inputs.is_number(power):
                    inputs.require_plausible_power(f"{name}.{key}", power, power_scale)
        most, upcoming = max(most, _LARGEST_PERCENTAGE), self._upcoming
        checked: Keys = {
            key: inputs.checked(name, key, value, most, upcoming, self._now, self._table)
            for key, value in keys.items()
        }
        so_far = self._latest(name) | checked
        return {
            key: device.reading(key, value, so_far) if isinstance(value, float) else value
            for key, value in checked.items()
        }

    def _has_left(self, name: str, said: Mapping[str, Any]) -> bool:
        if "leaves" not in said or "energy" in said:
            return False
        return self._time_of(name, said["leaves"]) <= self._now

    def _is_of_an_ending_stay(self, name: str, said: Mapping[str, Any], is_measured: bool) -> bool:
        """The energy of a stay that ends before the next plan says nothing of the next stay.

        A need that `is_measured`, by a state of charge, never means that the car is back.
        """
        if "energy" not in said or said.keys() & set(STAY):
            return False
        slot, upcoming = self._slot, self._upcoming
        if (leaves := self._latest(name).get("leaves")) is not None:
            is_full = slot < leaves and not said["energy"]  # or else it is back
            return bool(leaves <= upcoming and (is_measured or is_full))
        window, devices = self._knowledge.devices(slot, {})
        stay = devices[name].stay_under_way(window)
        return stay is not None and self._now / self._table.seconds < slot + stay.leaves <= upcoming

    def _complete(self, name: str, device: DeviceModel, news: Keys) -> None:
        """Fill in what an input about a stay leaves unsaid."""
        knowledge, upcoming = self._knowledge, self._upcoming
        so_far, (first, last) = self._latest(name), device.stay_keys
        window = self._table.window(knowledge.sources, upcoming)
        is_about_the_stay = bool(news.keys() & {first, last})
        has_ended = so_far.get(last, math.inf) <= upcoming
        if news.get("energy") and not is_about_the_stay and has_ended:
            knowledge.known = knowledge.known.without(
                name, STAY
            )  # it is back, until its usual time
        is_away = last not in so_far and device.stay_under_way(window) is None
        if news.get("energy") == 0 and not is_about_the_stay and is_away and "soc" not in news:
            del news["energy"]  # that says nothing of its next stay
        if device.need():
            if (last in news and has_ended) or news.keys() & {"energy", first}:
                news.setdefault("charged", 0.0)
        elif first in news:
            news.setdefault("elapsed", 0.0)
        inputs.completed_stay(news, so_far, (first, last), upcoming, device.usual_length(window))

    # 3. For the slots that are planned already

    def _note_car(
        self, name: str, said: Mapping[str, Any], heard: Keys, checked: Keys, before: Known
    ) -> None:
        cars, counter, now = self._knowledge.cars, self._knowledge.counter, self._now
        was_to_leave = cars[name].leaves if name in cars else math.inf
        is_about_the_stay = bool(heard.keys() & set(STAY))
        is_from_the_road = was_to_leave <= now and not ("energy" in said or "energy" in checked)
        if is_about_the_stay or ("energy" in heard and not is_from_the_road):
            cars[name] = self._car_news(name, heard)
        if "soc" in heard and "energy" in heard:
            counter.note_soc(name, heard["soc"], not heard["energy"], now)
        elif is_about_the_stay and min(cars[name].leaves, was_to_leave) <= now:
            counter.forget_soc(name)  # it has come or gone
        was_on = before.latest.get(name, {}).get("mode") != "off"
        is_on = self._latest(name).get("mode") != "off"
        if "charged" in checked:
            is_away = is_about_the_stay and not cars[name].energy
            counter.restart(name, None if is_away or "charged" in heard or not is_on else now)
        elif is_on != was_on:
            counter.switch(name, is_on, now)

    def _car_news(self, name: str, said: Mapping[str, Any]) -> CarNews:
        table, now, latest = self._table, self._now, self._latest(name)
        window, devices = self._knowledge.devices(self._slot, self._knowledge.known.latest)
        if "leaves" in said:
            leaves = self._time_of(name, said["leaves"])
        elif "leaves" in latest:
            leaves = latest["leaves"] * table.seconds
        else:
            stay = devices[name].stay_under_way(window)
            leaves = max((self._slot + stay.leaves) * table.seconds, now) if stay else now
        if "arrives" in said:
            is_here = self._time_of(name, said["arrives"]) <= now + table.heartbeat
        else:
            is_here = latest.get("arrives", self._upcoming) <= self._upcoming
        need = devices[name].need()
        assert need is not None
        energy = said.get("energy", need.remaining)
        return CarNews(self._upcoming, energy if is_here and leaves > now else 0.0, now, leaves)

    def _time_of(self, name: str, end: object) -> float:
        """A number of periods counts from the next plan's first, and there 0 stands for now."""
        return self._now if end == 0 else inputs.stay_time(name, end, self._upcoming, self._table)

    def _latest(self, name: str) -> Keys:
        return self._knowledge.known.latest.get(name, {})

    def _need(self, name: str, more: Keys) -> Need:
        values = merged(self._knowledge.known.latest, {name: more})
        need = self._knowledge.devices(self._slot, values)[1][name].need()
        assert need is not None
        return need
