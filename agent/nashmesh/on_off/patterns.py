"""A pattern settles every on/off rule of a player, and so leaves a convex program.

It has an array for each rule:

- for a car, 1 where it is on, and for an appliance, 1 at its start
- for a heat pump with a least power, +1 where it heats, −1 where it cools, and 0 where it is off
- for a direction, +1 where power may only flow in, −1 where only out, and 0 where that is open
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from nashmesh.game.accounts import Accounts
from nashmesh.game.arrays import Array, Indices
from nashmesh.game.on_off_rules import LeastPower, LeastRun, OneDirection, OneStart
from nashmesh.game.trader import Trader
from nashmesh.game.uncertainty import Uncertain

Pattern = Sequence[Array]

_ROUNDING = 1e-9


def accounts_of(trader: Trader) -> Accounts:
    assert trader.accounts is not None
    return trader.accounts


def broken_rules(trader: Trader, x: Array) -> int:
    return sum(bool(rule.broken(x, trader.upper).any()) for rule in accounts_of(trader).rules)


def directions_in(trader: Trader, pattern: Pattern) -> dict[str, list[int]]:
    """The part of a pattern that its schedule does not show, by device."""
    return {
        rule.device: choice.astype(int).tolist()
        for rule, choice in zip(accounts_of(trader).rules, pattern, strict=True)
        if isinstance(rule, OneDirection) and choice.any()
    }


def pattern_of(trader: Trader, x: Array, directions: Mapping[str, Sequence[int]]) -> Pattern:
    """From a schedule that keeps the rules, and what `directions_in` gave."""
    pattern = []
    for rule in accounts_of(trader).rules:
        if isinstance(rule, OneDirection):
            given = directions.get(rule.device, ())
            pattern.append(np.pad(given, (0, len(rule.periods)))[: len(rule.periods)])
        elif isinstance(rule, LeastRun):
            pattern.append(rule.signs(x))
        else:
            half = rule.least / 2 if isinstance(rule, LeastPower) else 0.5
            pattern.append((x[rule.variables] > half).astype(float))
    return pattern


def with_pattern(trader: Trader, pattern: Pattern) -> Trader:
    """The player's convex program once its loads follow the pattern."""
    accounts = accounts_of(trader)
    lower, upper = trader.lower.copy(), trader.upper.copy()
    row_lower, row_upper = trader.row_lower.copy(), trader.row_upper.copy()
    for rule, choice in zip(accounts.rules, pattern, strict=True):
        if isinstance(rule, OneStart):
            lower[rule.variables] = upper[rule.variables] = choice
        elif isinstance(rule, LeastRun):
            for at, sign in zip(rule.powers, (1, -1), strict=False):
                is_on = choice == sign
                lower[at], upper[at] = rule.runs.min_power * is_on, upper[at] * is_on
        elif isinstance(rule, LeastPower):
            at, row = rule.variables, rule.row
            lower[at], upper[at] = rule.least * choice, upper[at] * choice
            least, most = accounts.hours * lower[at].sum(), accounts.hours * upper[at].sum()
            # If its energy leaves it no choice, the bounds say so, since a row has no interior.
            if least >= row_upper[row] * (1 - _ROUNDING):
                upper[at] = lower[at]
                row_lower[row] = row_upper[row] = least
                if rule.shortfall is not None:
                    upper[rule.shortfall] = 0.0
            elif most <= row_lower[row] * (1 + _ROUNDING) and rule.shortfall is None:
                lower[at] = upper[at]
                row_lower[row] = row_upper[row] = most
            elif most == 0 and rule.shortfall is not None:
                lower[rule.shortfall] = upper[rule.shortfall]
    return replace(trader, lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper)


def for_trial(trader: Trader, pattern: Pattern, penalty: float) -> Trader:
    """The same, but always feasible: a wrong direction and its meter's limits cost the penalty."""
    accounts, fixed = accounts_of(trader), with_pattern(trader, pattern)
    c = trader.c.mean.copy()
    c[wrong_way(trader, pattern)] += penalty
    if (tariff := accounts.tariff) and len(tariff.excess):
        least, most = tariff.net.span(trader.lower, trader.upper)
        fixed.upper[tariff.excess], c[tariff.excess] = (most - least).max(), penalty
    return replace(fixed, c=Uncertain(c))


def wrong_way(trader: Trader, pattern: Pattern) -> Indices:
    """The variables of the directions that the pattern rules out."""
    variables = [np.zeros(0, np.intp)]
    for rule, choice in zip(accounts_of(trader).rules, pattern, strict=True):
        if isinstance(rule, OneDirection):
            variables += [rule.outward[choice > 0], rule.inward[choice < 0]]
    return np.concatenate(variables)


def potential(trader: Trader, x: Array) -> float:
    """A player's part of the game's potential, which is its cost if no price has a slope."""
    accounts = accounts_of(trader)
    cost = accounts.cost(x) + accounts.penalty(x)
    for market in accounts.markets.values():
        buys = market.buys.at(x)
        prices = market.price + trader.strategic * market.slope * buys / 2
        cost += accounts.hours * float(buys @ prices)
    return cost
