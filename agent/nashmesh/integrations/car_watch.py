"""What a resident wants to know of each car: when it will be full, and what that will cost."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from time import time
from typing import NamedTuple

from nashmesh.devices.ev import Car
from nashmesh.devices.horizon import ClockTime
from nashmesh.errors import InputError
from nashmesh.integrations.cars import ExpectedStay, expected_stays, time_of_leaving
from nashmesh.live.io.service import HomeState, LiveService
from nashmesh.live.ledger.totals import Charged
from nashmesh.live.model.inputs import Values

_DAYS = "mon", "tue", "wed", "thu", "fri", "sat", "sun"
_NEARLY_FULL = 0.02  # hours at the car's full power


class WeeklySchedule(NamedTuple):
    days: list[str]
    arrives: str
    leaves: str
    energy: float


class CarOutlook(NamedTuple):
    """Of the stay that is under way, or else the next. Times are Unix times."""

    mode: str
    is_here: bool
    has_charger: bool
    """Without one of ours, it is only expected to be here."""
    power: float
    energy: float
    """What it still needs."""
    arrives: float
    leaves: float
    known_from: float | None
    """If no plan knows of the latest change yet, when the one that does will be made."""
    full_at: float | None
    short: float
    """What the plans leave uncharged."""
    cost: float | None
    """Of the energy that is still to come."""
    weekly: WeeklySchedule | None
    month: Charged


class _PlannedPeriod(NamedTuple):
    begins: float
    until: float
    power: float
    price: float


class CarWatch:
    """Chargers know more than the planner: their cars' stays, and which cars are plugged in."""

    def __init__(
        self,
        service: LiveService,
        stays_at_chargers: Callable[[float], dict[str, ExpectedStay]] | None = None,
        plugged_in: Callable[[], Mapping[str, bool]] = dict,
    ) -> None:
        self._service, self._table = service, service.timetable
        self._stays_at_chargers, self._plugged_in = stays_at_chargers, plugged_in
        self.home: HomeState | None = None
        self._leaves: dict[str, float] = {}
        """As inputs have said it. The planner may have rounded it."""
        self._first_plans: dict[str, int] = {}
        """By car, the first slot whose plan knows of the latest change."""
        service.listeners.append(self._hear_state)
        service.input_listeners.append(self._hear_input)

    def outlooks(self, now: float) -> dict[str, CarOutlook]:
        """Empty while the home's series cannot be read."""
        knowledge, table = self._service.knowledge, self._table
        try:
            stays = expected_stays(knowledge, table, knowledge.known.latest, now)
            at_chargers = self._stays_at_chargers(now) if self._stays_at_chargers else {}
            devices = knowledge.devices(table.slot_at(now), knowledge.known.latest)[1]
        except InputError:
            return {}
        for car, stay in stays.items():
            leaves = self._leaves[car] if self._leaves.get(car, 0.0) > now else stay.leaves
            stays[car] = ExpectedStay(self._needed_now(car, stay, now), stay.arrives, leaves)
        fee = sum(terms.import_fee for one in devices.values() if (terms := one.home_terms()))
        return {
            name: self._outlook(name, car, (stays | at_chargers)[name], fee, now)
            for name, car in devices.items()
            if isinstance(car, Car)
        }

    def _hear_state(self, home: HomeState) -> None:
        self.home = home

    def _hear_input(self, values: Values) -> None:
        now = time()
        for car, keys in values.items():
            if keys.get("leaves"):
                self._leaves[car] = time_of_leaving(keys["leaves"], self._table, now)
            if keys.keys() & {"mode", "leaves", "days", "energy"} and "soc" not in keys:
                self._first_plans[car] = self._table.first_unplanned(now)

    def _needed_now(self, car: str, stay: ExpectedStay, now: float) -> float:
        """The planner counts from the beginning of its latest plan, unless it has newer word."""
        known, plan = self._service.knowledge.known, self.home and self.home.plan
        if not plan or "energy" in known.news.get(car, {}) or stay.arrives > now:
            return stay.energy
        power = plan.devices.get(car, {}).get("charge", [0.0])[0]
        return max(stay.energy - power * self._hours(self._table.begins(known.slot), now), 0.0)

    def _outlook(
        self, name: str, car: Car, stay: ExpectedStay, fee: float, now: float
    ) -> CarOutlook:
        home, table = self.home, self._table
        power = home.setpoints.get((name, "charge"), 0.0) if home else 0.0
        first_plan = self._first_plans.get(name, 0)
        is_known = bool(home and home.latest and home.latest.slot >= first_plan)
        weights = car.markets or self._service.usual_markets
        periods = list(self._periods(name, weights, stay.leaves, now))
        if car.mode == "now" and power:
            periods = [one._replace(power=power) for one in periods]
        needed, cost, full_at = stay.energy, 0.0, None
        for one in periods:
            if one.power > 0 and needed > 0:
                energy = min(one.power * self._hours(one.begins, one.until), needed)
                needed, cost = needed - energy, cost + energy * (one.price + fee)
                full_at = one.begins + energy / one.power / table.clock.hours * table.seconds
        is_told = bool(periods) and (is_known or (car.mode == "now" and power > 0))
        is_short = needed > _NEARLY_FULL * car.rated_power()
        reaches_the_end = bool(periods) and periods[-1].until >= stay.leaves
        return CarOutlook(
            mode=car.mode,
            is_here=self._plugged_in().get(name, stay.arrives <= now),
            has_charger=name in self._plugged_in(),
            power=power,
            energy=stay.energy,
            arrives=stay.arrives,
            leaves=stay.leaves,
            known_from=None if is_told else table.opens(max(first_plan, table.being_planned(now))),
            full_at=full_at if is_told and not is_short else None,
            short=needed if is_told and is_short and reaches_the_end else 0.0,
            cost=cost if is_told and cost and (reaches_the_end or not is_short) else None,
            weekly=self._weekly(name),
            month=self._service.charged.get(name, Charged()),
        )

    def _periods(
        self, car: str, weights: Mapping[str, float], leaves: float, now: float
    ) -> Iterator[_PlannedPeriod]:
        """From now until the car leaves, each by the latest plan that has it."""
        plans = [one for one in (self.home.plan, self.home.latest) if one] if self.home else []
        planned = {
            plan.slot + k: (power, sum(w * plan.tariff[m][k] for m, w in weights.items()))
            for plan in plans
            if plan.tariff.keys() >= weights.keys()
            for k, power in enumerate(plan.devices.get(car, {}).get("charge", ()))
        }
        for slot, (power, price) in sorted(planned.items()):
            begins, until = self._table.begins(slot), self._table.begins(slot + 1)
            if begins < leaves and until > now:  # a plan's power is the mean of the whole slot
                there = min(until, leaves)
                power *= (until - begins) / (there - begins)
                yield _PlannedPeriod(max(begins, now), there, power, price)

    def _hours(self, since: float, until: float) -> float:
        """In the game's time, which a trial speeds up."""
        return (until - since) * self._table.clock.hours / self._table.seconds

    def _weekly(self, car: str) -> WeeklySchedule | None:
        """None if the game has no clock, or the car's stays are not by the clock."""
        with suppress(InputError):
            written = self._service.knowledge.weekly(car)
            arrives, leaves = (ClockTime.read(str(written[key])) for key in ("arrives", "leaves"))
            energy, days = written.get("energy"), str(written["days"] or "daily").lower()
            if arrives and leaves and isinstance(energy, int | float):
                times = (f"{one.hour % 24:02}:{one.minute:02}" for one in (arrives, leaves))
                chosen = [day for day in _DAYS if day in days or days == "daily"]
                return WeeklySchedule(chosen, next(times), next(times), float(energy))
        return None
