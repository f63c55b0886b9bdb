"""What a live player knows of its devices beyond its file: inputs, and what its plans have done."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from pydantic import Field

from nashmesh.config.documents import require_known
from nashmesh.config.kinds.market import OwnerFile
from nashmesh.config.sources import Sources
from nashmesh.devices.ev import Car
from nashmesh.devices.own import Own
from nashmesh.errors import InputError
from nashmesh.game.trader import Trader
from nashmesh.live import inputs
from nashmesh.live.inputs import STAY, Values
from nashmesh.live.timetable import Timetable
from nashmesh.records.base import Record
from nashmesh.records.live import Plan

_PROPORTION = 1000  # times the largest number in the player's file


class Known(Record):
    slot: int = 0
    values: Values = Field(default_factory=dict)
    """As they were when that slot was planned."""
    news: Values = Field(default_factory=dict)
    """Inputs since."""

    def timeless(self) -> "Known":
        """For slots of another length, in which the ends of a stay mean nothing."""
        news = {
            name: {key: value for key, value in keys.items() if key not in STAY}
            for name, keys in _merged(self.values, self.news).items()
        }
        return Known(news=news)


class Knowledge:
    def __init__(
        self, file: OwnerFile, sources: Sources, timetable: Timetable, known: Known
    ) -> None:
        self._file, self._sources, self._timetable = file, sources, timetable
        self.known = known
        self._most: float | None = None

    def take(self, news: Values, now: float) -> bool:
        """All or nothing; raises InputError. True if it is news indeed."""
        table, known = self._timetable, self.known
        upcoming = table.being_planned(now) + 1
        window = table.window(self._sources, upcoming)
        usual = self._file.player.equipment(window)
        require_known((), "device", [name[:100] for name in news], usual)
        so_far, most = _merged(known.values, known.news), self._largest(upcoming)
        checked: Values = {}
        for name, keys in news.items():
            own = checked[name] = {
                key: inputs.checked(name, key, value, most, upcoming, now, table)
                for key, value in keys.items()
            }
            if isinstance(device := usual[name], Car):
                begins, ends = device.first_stay(window)
                inputs.completed_stay(own, so_far.get(name, {}), upcoming, ends - begins)
            elif isinstance(device, Own):
                require_known((name,), "key", own, device.keys)
        self._trader(upcoming, _merged(so_far, checked))
        self.known = known.model_copy(update={"news": _merged(known.news, checked)})
        return self.known != known

    def trader(self, slot: int, plans: Mapping[int, Plan]) -> Trader:
        """For planning a slot. Devices that had no input are taken to have followed their plans."""
        known = self.known
        if slot != known.slot:
            values = _merged(known.values, self._followed(plans.get(known.slot)))
            known = self.known = Known(slot=slot, values=_merged(values, known.news))
        try:
            return self._trader(slot, known.values)
        except InputError:  # the file has changed since
            trader = self._trader(slot, fitting := self._fitting(slot, known.values))
            self.known = known.model_copy(update={"values": fitting})
            return trader

    def _followed(self, plan: Plan | None) -> Values:
        if plan is None:
            return {}
        try:
            window = self._timetable.window(self._sources, plan.slot)
            changes = self._changes(plan.slot, self.known.values)
            devices = self._file.player.equipment(window, (), changes)
            return {
                name: devices[name].following(window, {key: one[0] for key, one in done.items()})
                for name, done in plan.devices.items()
            }
        except (InputError, KeyError):  # the file has changed since
            return {}

    def _fitting(self, slot: int, values: Values) -> Values:
        def fits(name: str) -> bool:
            try:
                self._trader(slot, {name: values[name]})
            except InputError:
                return False
            return True

        return {name: values[name] for name in values if fits(name)}

    def _trader(self, slot: int, values: Values) -> Trader:
        window = self._timetable.window(self._sources, slot)
        return self._file.trader_for(window, self._changes(slot, values))

    def _changes(self, slot: int, values: Values) -> Values:
        """In the game's own periods."""
        shift = self._timetable.period(slot) - slot
        return {
            name: keys | {"repeats": False} | {key: keys[key] + shift for key in STAY}
            if keys.keys() >= set(STAY)
            else keys
            for name, keys in values.items()
        }

    def _largest(self, slot: int) -> float:
        if self._most is None:
            trader = self._trader(slot, {})
            sizes = [trader.upper, np.array(list(_numbers(self._file.player.devices)))]
            for stake in trader.stakes.values():
                sizes += [stake.offset, stake.total.upper]
            numbers = np.abs(np.concatenate(sizes))
            self._most = _PROPORTION * float(numbers[np.isfinite(numbers)].max(initial=1.0))
        return self._most


def _merged(old: Values, new: Values) -> Values:
    return {name: keys for name in old | new if (keys := old.get(name, {}) | new.get(name, {}))}


def _numbers(table: Any) -> Iterator[float]:
    if isinstance(table, Mapping | list):
        for inner in table.values() if isinstance(table, Mapping) else table:
            yield from _numbers(inner)
    elif isinstance(table, int | float):
        yield table
