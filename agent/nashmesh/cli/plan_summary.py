"""One line about a slot: of one player's plan, or of the plans of all."""

from collections import Counter
from collections.abc import Collection
from datetime import datetime

from nashmesh.records.live import Plan

_MOST_MARKETS = 4


def summary(plans: Collection[Plan], players: int = 1) -> str:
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
            text += f" of {sum(plan.allowance[market] for plan in buyers):.2f} allowed"
        if len({plan.prices[market][0] for plan in buyers}) == 1:
            text += f" at {buyers[0].prices[market][0]:.4g}"
        if any(market in plan.excess for plan in buyers):
            text += " (exceeded)"
        parts.append(text)
    if (shortfall := sum(plan.shortfall for plan in plans)) > 0:
        parts.append(f"short of {shortfall:.4g}")
    return f"from {datetime.fromtimestamp(first.begins):%H:%M:%S}: {'; '.join(parts)}"
