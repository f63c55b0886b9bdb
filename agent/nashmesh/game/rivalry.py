"""A trader in markets as a player of the first-order algorithms, who reads its rivals directly.

Its variables are the trader's, and then the energy that it buys in each market and period. Rivals
and limits see only those, so its devices and its load stay its own.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nashmesh.errors import InputError
from nashmesh.game.accounts import Accounts, limit_name
from nashmesh.game.arrays import Array
from nashmesh.game.costs import AffineCost
from nashmesh.game.linear import Linear
from nashmesh.game.local_set import LocalSet
from nashmesh.game.on_off_rules import comes_from_a_key
from nashmesh.game.player import Constraint, Dependency, Player, Sense
from nashmesh.game.sparse import Sparse
from nashmesh.game.trader import Total, Trader
from nashmesh.game.uncertainty import Noise, Uncertain

MAX_RIVALS = 99
MAX_SIZE = 2_000


class Rivalry(NamedTuple):
    """What such a player must know of a market, and a trader need not."""

    price: Uncertain
    rivals: Sequence[str]
    spread: Array
    """The standard deviation of the total."""


def first_order_takes(traders: Sequence[Trader]) -> bool:
    """Whether the first-order algorithms accept this market game."""
    sloped = (name for one in traders for name, at in one.stakes.items() if at.total.slope.any())
    crowd = max(Counter(sloped).values(), default=0)
    return crowd <= MAX_RIVALS + 1 and not any(map(_refusal, traders))


def _refusal(trader: Trader) -> str | None:
    assert trader.accounts is not None
    if rule := next(filter(comes_from_a_key, trader.accounts.rules), None):
        return f"{rule.device}: a first-order algorithm cannot keep its on/off rule"
    if not trader.stakes:
        return "a first-order algorithm takes no player without devices"
    size = trader.size + sum(stake.total.size for stake in trader.stakes.values())
    if size > MAX_SIZE:
        return f"it has {size} variables; a first-order algorithm takes {MAX_SIZE}"
    return None


def as_player(trader: Trader, markets: Mapping[str, Rivalry]) -> Player:
    accounts = trader.accounts
    assert accounts is not None
    if reason := _refusal(trader):
        raise InputError(f"{reason}, so use --algorithm newton")
    labels, places = list(trader.labels), {}
    for name in sorted(trader.stakes):
        periods = trader.stakes[name].total.size
        places[name] = len(labels) + np.arange(periods)
        labels += bought_labels(name, periods)
    size = len(labels)
    Q, slopes = Sparse.assembled((size, size), (0, 0, trader.Q)).dense(), np.zeros(size)
    c, noise = np.append(accounts.c, np.zeros(size - trader.size)), list[Noise]()
    shared: dict[str, list[int]] = {}
    constraints = {}
    for name, at in places.items():
        price, rivals, spread = markets[name]
        c[at], slopes[at] = price.mean, accounts.markets[name].slope / accounts.hours
        noise += [replace(source, entries=at[source.entries]) for source in price.noise]
        for rival in rivals:
            shared.setdefault(rival, []).extend(at)
        for period, sense, bound in _limits(trader.stakes[name].total, spread):
            row = (np.arange(size) == at[period]) / accounts.hours
            constraints[limit_name(name, period, sense)] = Constraint(sense, bound, row)
    offers = {rival: tuple(labels[k] for k in shared[rival]) for rival in sorted(shared)}
    read = [k for rival in offers for k in shared[rival]]
    return Player(
        name=trader.name,
        labels=tuple(labels),
        cost=AffineCost(
            Q=Q + np.diag(slopes * (1 + trader.strategic)),
            C=np.ascontiguousarray(np.diag(slopes)[:, read]),
            c=Uncertain(c, tuple(noise)),
        ),
        local=_local_set(trader, accounts, size),
        constraints=constraints,
        reads={rival: Dependency(some) for rival, some in offers.items()},
        offers=offers,
        share_decisions=trader.share_decisions,
        accounts=accounts,
    )


def totals_heard(player: Player, x: Array, others: Array) -> dict[str, Array]:
    """Of the markets in which it reads its rivals, which are those with a slope."""
    if not (accounts := player.accounts):
        return {}
    energy = dict(zip(player.labels, x, strict=True))
    read = (label for reading in player.reads.values() for label in reading.labels or ())
    for label, value in zip(read, others, strict=False):
        energy[label] += value
    return {
        name: np.array([energy[label] for label in bought_labels(name, len(terms.price))])
        / accounts.hours
        for name, terms in accounts.markets.items()
        if terms.slope.any()
    }


def bought_labels(market: str, periods: int) -> list[str]:
    return [f"buys {market} [{period}]" for period in range(periods)]


def _limits(total: Total, spread: Array) -> Iterator[tuple[int, Sense, float]]:
    for period, margin in enumerate(total.caution * spread):
        low, high = total.lower[period] + margin, total.upper[period] - margin
        if low == high:
            yield period, "equals", float(high)
            continue
        if low > -np.inf:
            yield period, "at_least", float(low)
        if high < np.inf:
            yield period, "at_most", float(high)


def _local_set(trader: Trader, accounts: Accounts, size: int) -> LocalSet:
    lower, upper = [trader.lower], [trader.upper]
    rows, row_lower, row_upper = [trader.rows], [trader.row_lower], [trader.row_upper]
    for name in sorted(trader.stakes):
        energy = accounts.markets[name].buys * accounts.hours
        least, most = energy.span(trader.lower, trader.upper)
        copy = Linear.variables(sum(map(len, lower)), len(energy))
        tie = (copy - energy)[np.flatnonzero(least < most)]
        lower.append(least)
        upper.append(most)
        rows.append(tie.A)
        row_lower.append(-tie.offset)
        row_upper.append(-tie.offset)
    dense = Sparse.stacked(size, rows).dense()
    return LocalSet(
        np.hstack(lower), np.hstack(upper), dense, np.hstack(row_lower), np.hstack(row_upper)
    )
