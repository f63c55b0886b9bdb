"""Starting a live plan from the last: its on/off pattern is kept, and only the powers are solved.

That saves the relaxation and the negotiation, which are most of the work.
"""

import numpy as np

from nashmesh.game.on_off_rules import OneDirection
from nashmesh.game.trader import Trader
from nashmesh.on_off.loads import load_of
from nashmesh.on_off.patterns import Pattern, accounts_of


def last_pattern(trader: Trader) -> Pattern | None:
    """One period later, with directions left open. None if a load no longer fits into it."""
    accounts, pattern = accounts_of(trader), []
    periods = next((len(market.price) for market in accounts.markets.values()), 0)
    for rule in accounts.rules:
        if isinstance(rule, OneDirection):
            pattern.append(np.zeros(len(rule.periods)))
            continue
        load = load_of(rule, trader, periods)
        if (power := load.carried_on((accounts.last_plan or {}).get(rule.device, {}))) is None:
            return None
        pattern.append(load.pattern(power))
    return pattern
