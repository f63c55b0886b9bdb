"""From a plan and the devices behind it to what the fast loop needs to know of one slot."""

import math
from collections.abc import Mapping

from nashmesh.config.window import Window
from nashmesh.devices.base import DeviceModel, Need
from nashmesh.devices.flows import Flow, Urgency
from nashmesh.devices.horizon import Stay
from nashmesh.live.control.dispatch import HOME, Control, Powers, Target, Variable, drawn
from nashmesh.live.model.knowledge import CarNews
from nashmesh.live.timetable import Timetable
from nashmesh.records.live import Plan

_UNCURTAILED = 0.999  # of what a device could supply
_LOSSES = 0.05  # by which what a car says that it needs may differ from its plan
_LAST_SLOTS = 2  # before a car leaves, in which no new plan can make up for a cut


def _on_top_of_firm(plan: Plan) -> dict[str, float]:
    """A plan of version 0.2.0 has no firm allowance but its share."""
    return {
        name: most - (plan.ahead[name][0] if name in plan.ahead else plan.share[name])
        for name, most in plan.allowance.items()
    }


def _planned_net(plan: Plan, target: Target, planned: Powers) -> float:
    """What a plan buys beyond its devices and the forecast is its correction of that forecast.

    It has bought the power that is `planned` for a car also for the time that the car is away.
    """
    at_present = {one.variable: one.planned for one in target.controls}
    away = {key: planned[key] for key in at_present.keys() & planned.keys() if key[0] in plan.stays}

    def expected(market: str, powers: Powers) -> float:
        return target.load.get(market, 0.0) + drawn(target.controls, powers, market)

    corrections = (
        (buys[0] - expected(market, at_present | away)) / weight
        for market, buys in plan.buys.items()
        if (weight := target.weights.get(market))
    )
    return expected(HOME, at_present) + next(corrections, 0.0)


def forecast_load(
    devices: Mapping[str, DeviceModel], usual: Mapping[str, float]
) -> dict[str, float]:
    """In the first period, in each market and at `HOME`."""
    load: dict[str, float] = {}
    for device in devices.values():
        if fixed := device.fixed_load():
            for market, weight in {**(device.markets or usual), HOME: 1.0}.items():
                load[market] = load.get(market, 0.0) + weight * fixed
    return load


class TargetBuilder:
    """`usual` are the player's markets, and `cars` the inputs that plans may not know of yet.

    Without the time `now`, each car counts as there for the whole slot. `starts` has the time at
    which each flow with a `min_run` was switched on.
    """

    def __init__(
        self,
        usual: Mapping[str, float],
        cars: Mapping[str, CarNews],
        timetable: Timetable,
        latest: Plan | None = None,
        now: float | None = None,
        starts: Mapping[Variable, float] | None = None,
    ) -> None:
        self._usual, self._cars, self._table = usual, cars, timetable
        self._latest, self._now, self._until = latest, now, math.inf
        self._starts = starts or {}

    def build(
        self, slot: int, plan: Plan | None, window: Window, devices: Mapping[str, DeviceModel]
    ) -> Target:
        """Without a plan, the devices are idle."""
        planned = (
            {
                (device, name): values[0] / plan.part(device)
                for device, variables in plan.devices.items()
                for name, values in variables.items()
            }
            if plan
            else {}
        )
        controls = []
        for name, device in devices.items():
            for flow in device.flows(window):
                one = self._control(name, device, flow, planned.get((name, flow.variable), 0.0))
                if plan and name in plan.stays and not self._is_between(slot, *plan.presence(name)):
                    one = one._replace(planned=0.0)
                if need := device.need():
                    stay = device.stay_under_way(window)
                    one = self._car(one, flow.most, need, stay, slot, plan)
                controls.append(one)
        if self._starts:
            controls = self._with_runs_held(controls, slot)
        setpoints = {one.variable: 0.0 for one in controls} | planned
        terms = next(filter(None, (one.home_terms() for one in devices.values())), None)
        target = Target(
            group=plan.group_key if plan else None,
            group_size=plan.group if plan else 1,
            loans=_on_top_of_firm(plan) if plan else {},
            setpoints={
                (name, variable): value
                for (name, variable), value in setpoints.items()
                if name in devices and devices[name].takes_setpoint(variable)
            },
            controls=sorted(controls, key=lambda one: -one.urgency),
            load=forecast_load(devices, self._usual),
            weights={**self._usual, HOME: 1.0},
            max_import=terms.max_import if terms else math.inf,
            firm={name: loans[0] for name, loans in plan.loans.items()} if plan else {},
            supplied=plan.supplied if plan else {},
            until=self._until,
        )
        if plan and terms and terms.import_fee > 0:
            return target._replace(net=_planned_net(plan, target, planned))
        return target

    def _is_between(self, slot: int, begins: float, ends: float) -> bool:
        """Whether the present lies between these Unix times. Notes when that will change."""
        first, last = self._table.begins(slot), self._table.begins(slot + 1)
        if self._now is None:
            return begins < last and ends > first
        now = min(max(self._now, first), math.nextafter(last, first))
        self._until = min([self._until, *(time for time in (begins, ends) if now < time < last)])
        return begins <= now < ends

    def _is_during(self, slot: int, stay: Stay) -> bool:
        return self._is_between(slot, *((slot + end) * self._table.seconds for end in stay))

    def _control(self, name: str, device: DeviceModel, flow: Flow, planned: float) -> Control:
        power, least = min(planned, flow.most), flow.least
        if flow.urgency >= Urgency.UNINTERRUPTIBLE:
            least = max(flow.sign * power, 0.0)
        elif power < least:
            power = least if power >= least / 2 else 0.0
        return Control(
            (name, flow.variable),
            flow.sign * power,
            {**(device.markets or self._usual), HOME: 1.0},
            flow.urgency,
            least,
            may_decline=flow.may_decline,
            surplus=flow.surplus if planned >= _UNCURTAILED * flow.most else 0.0,
            store=None if flow.store is None else flow,
            min_run=flow.min_run if flow.most else 0.0,
        )

    def _with_runs_held(self, controls: list[Control], slot: int) -> list[Control]:
        """A run that is not over goes on at its least power where the plan has none for it.

        It takes that from what is spare, so no limit is exceeded for it. The device's other flows
        wait.
        """
        seconds, held = self._table.seconds / self._table.clock.hours, {}
        for one in controls:
            if one.min_run and (start := self._starts.get(one.variable)) is not None:
                ends = start + one.min_run * seconds
                if self._is_between(slot, -math.inf, ends):
                    urgency = max(one.urgency, Urgency.COLD_HOUSE)
                    held[one.variable] = one._replace(
                        urgency=urgency, most=one.least, extra_energy=math.inf
                    )
        busy = {device for device, _ in held}
        return [
            held.get(one.variable, one._replace(planned=0.0)) if one.variable[0] in busy else one
            for one in controls
        ]

    def _car(
        self,
        control: Control,
        most: float,
        need: Need,
        stay: Stay | None,
        slot: int,
        plan: Plan | None,
    ) -> Control:
        news, is_now = self._cars.get(control.variable[0]), need.mode == "now"
        hours = self._table.clock.hours
        if need.mode == "off":
            return control._replace(planned=0.0)
        if news and stay and news.is_of_a_stay_before((slot + stay.arrives) * self._table.seconds):
            news = None
        if news and slot < news.first_plan:
            if not news.energy or not self._is_between(slot, -math.inf, news.leaves):
                return control._replace(planned=0.0)
            if is_now or news.is_behind or self._cannot_wait(control, news, most, plan):
                urgency = Urgency.CAR_THAT_CANNOT_WAIT
                extra = news.energy - news.counted - (0.0 if is_now else self._next(control, news))
                return control._replace(urgency=urgency, most=most, extra_energy=extra)
        if stay is None or not most or not self._is_during(slot, stay):
            return control
        if is_now:
            part = plan.part(control.variable[0]) if plan else 1.0
            extra = need.energy - need.charged - control.planned * hours * part
            urgency = Urgency.CAR_THAT_CANNOT_WAIT
            return control._replace(urgency=urgency, most=most, extra_energy=extra)
        if stay.leaves < _LAST_SLOTS + 1:
            control = control._replace(most=most, extra_energy=-most * self._table.heartbeat_hours)
        needed = need.remaining / (most * hours)
        slack = stay.leaves - max(stay.arrives, 0) - needed
        kind = Urgency.CAR_THAT_CAN_WAIT if slack > _LAST_SLOTS else Urgency.CAR_THAT_CANNOT_WAIT
        return control._replace(urgency=kind + 1 / (2 + max(slack, 0.0)))

    def _next(self, control: Control, news: CarNews) -> float:
        """The energy that the first plan to know of the car gives it in its own slot."""
        if self._latest is None or self._latest.slot != news.first_plan:
            return 0.0
        device, variable = control.variable
        return self._table.clock.hours * self._latest.devices[device][variable][0]

    def _cannot_wait(self, control: Control, news: CarNews, most: float, plan: Plan | None) -> bool:
        """Neither the rest of this plan would fill it, nor its home's share from the next on."""
        table, rates, planned = self._table, [most], 0.0
        leaves = math.floor(news.leaves / table.seconds + 1e-6)
        if plan:
            weights = {market: weight for market, weight in control.weights.items() if weight > 0}
            rates += [
                plan.share[market] / weights[market] for market in plan.share.keys() & weights
            ]
            device, variable = control.variable
            powers = plan.devices.get(device, {}).get(variable, [])[: max(leaves - plan.slot, 0)]
            elapsed = min(max((news.since - plan.begins) / table.seconds, 0.0), 1.0)
            planned = sum(powers) - elapsed * sum(powers[:1])
        on_its_share = max(news.leaves / table.seconds - news.first_plan, 0) * max(min(rates), 0.0)
        return news.energy > table.clock.hours * max(on_its_share, planned * (1 + _LOSSES))
