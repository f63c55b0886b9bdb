"""What a market game adds to a player's status."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from nashmesh.game.accounts import Accounts, limit_name
from nashmesh.game.arrays import Array
from nashmesh.records.status import Ending, MarketClock, MarketState, MissedBandRecord, StayRecord
from nashmesh.solver.base import SolverView

_SIGNS = {"at_most": 1.0, "equals": 1.0, "at_least": -1.0}


def status_fields(
    accounts: Accounts, standing: SolverView, ending: Ending | None, decisions: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fields of a player's Status, and of its Schedule if it shares its decisions."""
    if has_no_answer := ending in ("infeasible", "no_schedule"):  # so its multipliers mean nothing
        limits = {
            key: one.model_copy(update={"multiplier": 0.0}) for key, one in standing.limits.items()
        }
        standing = standing._replace(multipliers={}, limits=limits)
    fields = public(accounts, standing)
    if not decisions:
        return fields | {"markets": shared_with_others(accounts, fields["markets"])}, {}
    schedule = private(accounts, standing, fields["markets"])
    return fields, (schedule | {"pays": None, "bill": None} if has_no_answer else schedule)


def public(accounts: Accounts, standing: SolverView) -> dict[str, Any]:
    """What all users of the player's markets know."""
    markets, conflict = {}, dict[str, list[int]]()
    for name, terms in accounts.markets.items():
        zeros = np.zeros(len(terms.price))
        multiplier = standing.multipliers.get(name, zeros).copy()
        margin = standing.margins.get(name, zeros).copy()
        periods = list(standing.conflict.get(name, ()))
        for period, key in _constraints(name, len(zeros), standing):
            limit = standing.limits[key]
            sign = _SIGNS[limit.sense]
            multiplier[period] += sign * limit.multiplier
            margin[period] = abs((terms.upper if sign > 0 else terms.lower)[period] - limit.bound)
            periods += [period] * (key in standing.conflict)
        total = standing.totals.get(name)
        markets[name] = MarketState(
            total=None if total is None else _listed(total),
            price=_listed(accounts.price(name, zeros if total is None else total, multiplier)),
            at_most=_short(terms.upper),
            at_least=_short(terms.lower),
            margin=_short(margin) or None,
        )
        conflict |= {name: periods} if periods else {}
    clock = MarketClock(hours=accounts.hours, start=accounts.start, timezone=accounts.timezone)
    units = dict(accounts.units or {})
    return {
        "clock": clock,
        "units": units,
        "markets": markets,
        "conflict": conflict,
        "on_off": standing.on_off,
    }


def shared_with_others(
    accounts: Accounts, markets: Mapping[str, MarketState]
) -> dict[str, MarketState]:
    """Leave out the markets whose total would show what this player alone buys.

    A market stays if a balance fixes its total.
    """
    return {
        name: markets[name]
        for name, terms in accounts.markets.items()
        if not terms.alone or np.array_equal(terms.lower, terms.upper)
    }


def private(
    accounts: Accounts, standing: SolverView, markets: Mapping[str, MarketState]
) -> dict[str, Any]:
    """The fields of the player's Schedule."""
    x, buys = standing.x, accounts.buys(standing.x)
    missing = accounts.shortfall(x)
    shortfalls = {device: energy for device, energy in missing.items() if energy > 0}
    missed_bands = [MissedBandRecord(**one._asdict()) for one in accounts.missed_bands(x)]
    return {
        "buys": {name: _listed(power) for name, power in buys.items()},
        "devices": {
            device: {name: _listed(values) for name, values in variables.items()}
            for device, variables in accounts.devices(x).items()
        },
        "cost": accounts.cost(x),
        "pays": accounts.hours * float(sum(buys[name] @ markets[name].price for name in buys)),
        "bill": accounts.bill(x, standing.totals),
        "shortfall": sum(shortfalls.values(), 0.0) if missing else None,
        "shortfalls": shortfalls,
        "directions": dict(standing.directions),
        "stays": [StayRecord(**stay._asdict()) for stay in accounts.stays] or None,
        "missed_bands": missed_bands if accounts.comforts else None,
    }


def _constraints(market: str, periods: int, standing: SolverView) -> Iterator[tuple[int, str]]:
    """The first-order algorithms have a constraint for each limit in each period."""
    for period in range(periods if standing.limits else 0):
        names = (limit_name(market, period, sense) for sense in _SIGNS)
        yield from ((period, name) for name in names if name in standing.limits)


def _listed(values: Array) -> list[float]:
    listed: list[float] = (values + 0.0).tolist()  # + 0.0 drops a "-0"
    return listed


def _short(values: Array) -> float | list[float] | None:
    if not np.isfinite(values).all():
        return None
    return float(values[0]) if (values == values[0]).all() else _listed(values)
