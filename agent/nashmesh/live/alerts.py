"""Which problems a home has, and when each begins and ends.

A cause must last for a while before its alert begins, and be gone for a while before that ends.
So a cause that comes and goes makes one alert.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

from nashmesh.errors import InputError
from nashmesh.live.control.fast_loop import FastLoop
from nashmesh.live.model.home import Home
from nashmesh.live.timetable import Instant, Timetable
from nashmesh.records.alerts import Alert, AlertKind
from nashmesh.records.live import Plan

PATIENCE = 12  # heartbeats for which a cause must last
_CHARGERS_ANSWER = 4  # heartbeats in which a charger may say that its car is not there
_CALM = 30  # heartbeats, and at least a slot, for which it must be gone
_LEAST_SHORTFALL = 0.05  # hours at the device's full power
_TOO_COLD, _STILL_COLD = 1.0, 0.3  # degrees below the band


class Cause(NamedTuple):
    kind: AlertKind
    subject: str
    message: str
    heartbeats: float = PATIENCE
    """For how long it must last."""


class AlertWatch:
    """A driver publishes and clears `new`. `sources` give the causes that only a driver sees."""

    def __init__(
        self, home: Home, loop: FastLoop, table: Timetable, active: Iterable[Alert]
    ) -> None:
        self._home, self._loop, self._table = home, loop, table
        self.active = {one.cause: one for one in active}
        self.new: list[Alert] = []
        self.sources: list[Callable[[], Iterable[Cause]]] = []
        self._changed_at: dict[tuple[AlertKind, str], float] = {}
        """When each cause without an alert came, and when that of each alert went."""
        self._of_plan: tuple[Plan | None, list[Cause]] = None, []

    def advance(self, plan: Plan | None, now: Instant) -> bool:
        """`plan` is the latest. Returns whether an alert has begun or ended."""
        if plan is not self._of_plan[0]:
            self._of_plan = plan, list(self._in_plan(plan)) if plan else []
        found = [one for one in self._of_plan[1] if plan and not self._is_outdated(one, plan)]
        found += self._at_present(now)
        found += [one for source in self.sources for one in source()]
        causes, table, count = {one[:2]: one for one in found}, self._table, len(self.new)
        self._changed_at = {
            key: self._changed_at.get(key, now.steady) for key in causes.keys() ^ self.active.keys()
        }
        for key, since in sorted(self._changed_at.items()):
            heartbeats = (now.steady - since) / table.heartbeat
            if (cause := causes.get(key)) and heartbeats >= cause.heartbeats:
                self._begin(cause, now.wall)
            elif not cause and heartbeats > max(_CALM, table.seconds / table.heartbeat + 1):
                self.new.append(self.active.pop(key).ended(now.wall))
            else:
                continue
            del self._changed_at[key]
        return len(self.new) > count

    def _is_outdated(self, cause: Cause, plan: Plan) -> bool:
        """Since the plan was made, its car may have turned out to be away or full."""
        news = self._home.knowledge.cars.get(cause.subject) if cause.kind == "short" else None
        return news is not None and plan.slot < news.first_plan and not news.energy

    def _begin(self, cause: Cause, now: float) -> None:
        kind, subject, message, _ = cause
        alert = Alert(
            player=self._home.name, kind=kind, subject=subject, message=message, since=now, time=now
        )
        self.active[alert.cause] = alert
        self.new.append(alert)

    def _in_plan(self, plan: Plan) -> Iterator[Cause]:
        """A plan that was made without the others is often followed by a better one."""
        knowledge, table, units = self._home.knowledge, self._table, self._table.clock.units
        is_whole = plan.state == "agreed" or all(one >= 1 for one in self._home.portions.values())
        wait = _CHARGERS_ANSWER if is_whole else table.seconds / table.heartbeat + PATIENCE
        unit = f" {units.power}h" if units and units.power else ""
        with suppress(InputError):
            for name, device in knowledge.devices(plan.slot, knowledge.known.values)[1].items():
                missing, rated = plan.shortfalls.get(name, 0.0), device.rated_power()
                if rated and missing > _LEAST_SHORTFALL * rated:
                    yield Cause("short", name, f"{name} will be {missing:.3g}{unit} short", wait)
                bearable = _STILL_COLD if ("cold", name) in self.active else _TOO_COLD
                if (degrees := device.too_cold_by()) > bearable:
                    yield Cause("cold", name, f"the house is {degrees:.1f}° below its band", 0)
        for market, sentence in self._home.markets.without_prices(plan.slot).items():
            yield Cause("prices", market, sentence, 0)

    def _at_present(self, now: Instant) -> Iterator[Cause]:
        loop = self._loop
        for market, is_measured in loop.overloads(now).items():
            verb = "is" if is_measured else "may be"
            yield Cause("overload", market, f"{market} {verb} above its limit, despite all cuts")
        is_expected = self._home.has_meter_feed or ("meter", "") in self.active
        if complaint := loop.meter.trust.complaint(now.steady):
            yield Cause("meter", "", complaint)
        elif loop.is_meter_silent(now, is_expected):
            yield Cause("meter", "", "its meter is silent")
        if self._home.trouble:  # the rest of the sentence is private
            yield Cause("plan", "", self._home.trouble.partition(":")[0])
