"""How a market's total stands against its limits."""

from collections.abc import Mapping

import numpy as np

from nashmesh.game.arrays import Array
from nashmesh.records.status import MarketState

_NEAR = 1e-3
"""Within this part of its size, a total counts as being at its limit."""


def periods_of(markets: Mapping[str, MarketState]) -> int:
    return max((len(market.price) for market in markets.values()), default=0)


def is_balance(market: MarketState) -> bool:
    """Whether its total is fixed, as at a bus of a grid. Reports treat that as no limit."""
    return market.at_most is not None and market.at_most == market.at_least


def limits(market: MarketState) -> list[Array]:
    """Those that it has, the lower first, with an entry for each period."""
    zeros = np.zeros(len(market.price))
    return [zeros + limit for limit in (market.at_least, market.at_most) if limit is not None]


def nearest_limits(market: MarketState) -> list[tuple[str, float, float]]:
    """The side, the total and the limit where the total comes nearest to a limit.

    There are two, if it reaches both of its limits.
    """
    total, found = np.array(market.total), []
    margin, near = np.array(market.margin or 0.0), _NEAR * np.abs(total).max()
    for side, sign, limit in (("at_most", 1, market.at_most), ("at_least", -1, market.at_least)):
        if limit is not None:
            bounds = np.broadcast_to(limit, total.shape)
            room = sign * (bounds - total) - margin
            at = int(np.argmin(room))
            found.append((max(room[at], near), (side, float(total[at]), float(bounds[at]))))
    return [place for room, place in found if room == min(found)[0]]


def at_limit(market: MarketState) -> list[int]:
    """The periods in which the total is at a limit, or as near as `risk` lets it be."""
    return _outside(market, -_NEAR, market.margin or 0.0)


def over_limit(market: MarketState) -> list[int]:
    return _outside(market, _NEAR, 0.0)


def _outside(market: MarketState, widening: float, margin: list[float] | float) -> list[int]:
    """The periods outside the limits, once they are widened by a share and narrowed by a margin."""
    if market.total is None or is_balance(market):
        return []
    total = np.array(market.total)
    leeway = widening * np.abs([total, *limits(market)]).max() - np.array(margin)
    lower = -np.inf if market.at_least is None else np.array(market.at_least)
    upper = np.inf if market.at_most is None else np.array(market.at_most)
    is_outside = (total < lower - leeway) | (total > upper + leeway)
    return [int(period) for period in np.flatnonzero(is_outside)]
