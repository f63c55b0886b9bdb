"""A plan that is made from another by changing its first period, which takes no solve."""

from collections.abc import Mapping

from nashmesh.config.window import Window
from nashmesh.devices.base import DeviceModel
from nashmesh.live.control.dispatch import Target, after_cuts, drawn
from nashmesh.records.live import InForce, Plan

_ROUNDING = 1e-6


def cut_to(
    allowance: Mapping[str, float],
    plan: Plan,
    target: Target,
    window: Window,
    devices: Mapping[str, DeviceModel],
) -> Plan | None:
    """With devices turned down as the fast loop would. None if a device is still in the way.

    What loads that nobody controls draw beyond the allowance is the plan's `excess`.
    """
    planned = {one.variable: one.planned for one in target.controls}
    cuts = {name: max(plan.buys[name][0] - most, 0.0) for name, most in allowance.items()}
    powers = after_cuts(target.controls, planned, cuts, may_interrupt=False)
    buys, excess = {name: list(values) for name, values in plan.buys.items()}, {}
    for name, values in buys.items():
        values[0] += drawn(target.controls, powers, name) - drawn(target.controls, planned, name)
        most = allowance.get(name, values[0])
        if values[0] - most <= _ROUNDING * max(abs(most), *map(abs, plan.buys[name])):
            values[0] = min(values[0], most)
        elif any(power > 0 for power in powers.values()):
            return None
        else:
            excess[name] = values[0] - most
    schedules = {
        name: {key: list(values) for key, values in one.items()}
        for name, one in plan.devices.items()
    }
    for (name, variable), power in powers.items():
        if change := power - planned[name, variable]:
            schedules[name][variable][0] = abs(power) * plan.part(name)
            state = devices[name].state()
            for key, value in devices[name].after_drawing(window, change * window.hours).items():
                if key in state and key in schedules[name]:
                    schedules[name][key][0] += value - state[key]
    changes = {"allowance": dict(allowance), "buys": buys, "devices": schedules, "excess": excess}
    return plan.model_copy(update=changes)


def skipped(plan: Plan, before: InForce | None) -> Plan:
    """The same plan one slot later, within its firm allowances."""

    def later(table: Mapping[str, list[float]]) -> dict[str, list[float]]:
        return {name: values[1:] or values for name, values in table.items()}

    ahead = later(plan.ahead)
    return plan.model_copy(
        update={
            "slot": plan.slot + 1,
            "begins": plan.until,
            "until": 2 * plan.until - plan.begins,
            "allowance": {name: values[0] for name, values in ahead.items()},
            "ahead": ahead,
            "loans": later(plan.loans),
            "supplied": {},
            "buys": later(plan.buys),
            "prices": later(plan.prices),
            "tariff": later(plan.tariff),
            "devices": {name: later(variables) for name, variables in plan.devices.items()},
            "before": before,
        }
    )
