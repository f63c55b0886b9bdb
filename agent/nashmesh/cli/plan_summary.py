"""One line about a slot: of one player's plan, or of the plans of all."""

from collections import Counter
from collections.abc import Collection, Mapping
from datetime import datetime

from nashmesh.config.kinds.market_tables import Clock
from nashmesh.records.live import Plan

_MOST_MARKETS = 4


def summary(plans: Collection[Plan], players: int = 1, clock: Clock | None = None) -> str:
    """`clock` gives the game's zone and units."""
    first = next(iter(plans))
    if players == 1:
        parts = ["alone" if first.state == "alone" else f"{first.state} among {first.group}"]
    else:
        states = Counter[str](plan.state for plan in plans) + Counter(absent=players - len(plans))
        parts = [", ".join(f"{count} {state}" for state, count in sorted(states.items()))]
    for market in list(dict.fromkeys(name for plan in plans for name in plan.buys))[:_MOST_MARKETS]:
        buyers = [plan for plan in plans if market in plan.buys]
        text = f"{market} {sum(plan.buys[market][0] for plan in buyers):.2f}"
        if market in buyers[0].allowance:
            text += (
                f" of {sum(plan.allowance[market] for plan in buyers):.2f}{_unit(clock)} allowed"
            )
        if len({plan.prices[market][0] for plan in buyers}) == 1:
            text += f" at {buyers[0].prices[market][0]:.4g}"
        if any(market in plan.excess for plan in buyers):
            text += " (exceeded)"
        parts.append(text)
    if (shortfall := sum(plan.shortfall for plan in plans)) > 0:
        parts.append(f"short of {shortfall:.4g}")
    return f"from {_time(first.begins, clock)}: {'; '.join(parts)}"


def drawn_in(plan: Plan, peaks: Mapping[str, float], clock: Clock) -> str:
    """What simulated devices drew in the plan's slot."""
    drawn = ", ".join(f"{peak:.2f}{_unit(clock)} in {market}" for market, peak in peaks.items())
    return f"  until {_time(plan.until, clock)}, devices drew up to {drawn}"


def _time(unix: float, clock: Clock | None) -> str:
    return f"{datetime.fromtimestamp(unix, clock.zone if clock else None):%H:%M:%S}"


def _unit(clock: Clock | None) -> str:
    return f" {clock.units.power}" if clock and clock.units and clock.units.power else ""
