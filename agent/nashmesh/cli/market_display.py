"""A market game in a terminal: load against its limit, prices, and everybody's bill."""

import time
from collections.abc import Iterator, Sequence

import numpy as np
from rich.console import RenderableType

from nashmesh.cli import charts
from nashmesh.cli.tables import number, table, text
from nashmesh.game.arrays import Array
from nashmesh.records.result import natural
from nashmesh.records.status import MarketState
from nashmesh.report.community import Slot, census
from nashmesh.report.overview import Overview, PlayerRow, spans
from nashmesh.words import listed

_MOST_CHARTS, _MOST_ROWS, _MOST_LIVE_ROWS = 3, 30, 6


def result(overview: Overview, width: int) -> Iterator[RenderableType]:
    yield from _charts(overview, width, _MOST_CHARTS)
    yield from _markets(overview, _MOST_ROWS)
    players = sorted(overview.players, key=lambda player: natural(player.name))
    rows = (_bill(player, overview.hours) for player in players[:_MOST_ROWS])
    yield ""
    yield table(["player", "devices", "energy bought", "cost", "pays"], rows, left=3)
    yield from _rest(len(players) - _MOST_ROWS, "schedule.csv")
    if overview.cost is not None:
        yield text(f"\ndevices and fees cost {number(overview.cost)} in all")


def live(overview: Overview, width: int) -> Iterator[RenderableType]:
    yield from _charts(overview, width, 1)
    yield from _markets(overview, _MOST_LIVE_ROWS)


def community(overview: Overview, width: int) -> Iterator[RenderableType]:
    """In live operation: who is in which group, the last slots, and the plan."""
    assert overview.community is not None
    groups, slots = overview.community.groups, overview.community.slots[-_MOST_LIVE_ROWS:]
    placed = {name for group in groups for name in group.members}
    rows = [[group.state, listed(group.members)] for group in groups[:_MOST_LIVE_ROWS]]
    if absent := [one.name for one in overview.players if one.name not in placed]:
        rows.append(["no plan seen", listed(absent)])
    yield from (table(["group", "players"], rows, left=2), "")
    if names := list(slots[-1].markets)[:2] if slots else []:
        header = ["slot", "begins", "players", "planned in"]
        header += [f"{name} {what}" for name in names for what in ("load", "limit", "price")]
        yield from (table(header, (_slot_row(slot, names) for slot in slots), left=3), "")
    if overview.community.refused:
        yield text(f"{overview.community.refused:,} input(s) were refused", "yellow")
    yield from _charts(overview, width, 1)


def loads(overview: Overview) -> Iterator[str]:
    """For a line of a log, in live operation."""
    for slot in overview.community.slots[-1:] if overview.community else ():
        for name, one in list(slot.markets.items())[:_MOST_CHARTS]:
            if one.total is not None:
                limit = "" if one.limit is None else f" of {number(one.limit)}"
                yield f"{name}: load {number(one.total)}{limit}, price {number(one.price)}"


def _slot_row(slot: Slot, markets: Sequence[str]) -> list[str]:
    begins = time.strftime("%H:%M:%S", time.localtime(min(max(slot.begins, 0), 2**32)))
    cells = [str(slot.slot), begins, census(slot.groups), f"{slot.seconds:.1f} s"]
    for one in map(slot.markets.get, markets):
        values = (one.total, one.limit, one.price) if one else (None,) * 3
        cells += [number(value and round(value, 7)) for value in values]
    return cells


def _rest(count: int, file: str) -> Iterator[RenderableType]:
    if count > 0:
        yield text(f"and {count:,} more; --out DIR writes all to {file}", "dim")


def _limits(market: MarketState) -> list[Array]:
    zeros = np.zeros(len(market.price))
    return [zeros + limit for limit in (market.at_least, market.at_most) if limit is not None]


def _is_balance(market: MarketState) -> bool:
    return market.at_most is not None and market.at_most == market.at_least


def _tight(market: MarketState) -> list[bool]:
    """Where the total is at a limit, or as near as `risk` lets it be."""
    if market.total is None or _is_balance(market):
        return [False] * len(market.price)
    total, margin = np.array(market.total), np.array(market.margin or 0.0)
    near = 1e-3 * np.abs([total, *_limits(market)]).max() + margin
    lower = -np.inf if market.at_least is None else market.at_least
    upper = np.inf if market.at_most is None else market.at_most
    return list((total - near <= lower) | (total + near >= upper))


def _tidy(values: Sequence[float] | Array, scale: float) -> Array:
    """Without the solver's last digits, which would show as 3e-12."""
    return np.where(np.abs(values) > 1e-6 * scale, values, 0.0)


def _total(market: MarketState) -> Array | None:
    if _is_balance(market) and market.total:
        return _tidy(market.total, 1.0)
    return None if market.total is None else _tidy(market.total, np.abs(market.total).max())


def _range(values: Array | Sequence[float] | float | None) -> str:
    if values is None:
        return "-"
    return " to ".join(dict.fromkeys(number(float(pick(values))) for pick in (np.min, np.max)))


def _markets(overview: Overview, most: int) -> Iterator[RenderableType]:
    dearest = max(np.abs(market.price).max() for market in overview.markets.values())

    def row(name: str, market: MarketState) -> list[str]:
        sides = {"≥": market.at_least, "≤": market.at_most}
        sides = {"=": market.at_most} if _is_balance(market) else sides
        limits = [f"{sign} {_range(limit)}" for sign, limit in sides.items() if limit is not None]
        tight = spans(np.flatnonzero(_tight(market)).tolist()) or "-"
        cells = [name, _range(_total(market)), ", ".join(limits) or "-"]
        return [*cells, *[tight] * (overview.periods > 1), _range(_tidy(market.price, dearest))]

    header = ["market", "total", "limit", *["at it in periods"] * (overview.periods > 1), "price"]
    yield table(header, (row(*pair) for pair in list(overview.markets.items())[:most]))
    yield from _rest(len(overview.markets) - most, "prices.csv")


def _charts(overview: Overview, width: int, most: int) -> Iterator[RenderableType]:
    if overview.periods < 2:
        return
    names = [one[11:16] for one in overview.times] or list(map(str, range(overview.periods)))
    if overview.times and overview.hours * overview.periods > 72:
        names = [f"{one[5:10]} {one[11:16]}" for one in overview.times]
    for name, market in list(overview.markets.items())[:most]:
        parts, tight = charts.columns(len(market.price), width), _tight(market)
        if (total := _total(market)) is not None and not _is_balance(market):
            yield text(f"{name}: total{' against its limit' * bool(_limits(market))}", "bold")
            yield from charts.bars(total, _limits(market), tight, parts, 6, number)
        if (price := _tidy(market.price, 1e-3)).any():
            yield text(f"{name}: price", "bold")
            yield from charts.bars(price, [], tight, parts, 4, number)
        yield from (charts.axis(names, parts), "")


def _bill(player: PlayerRow, hours: float) -> list[str]:
    if (own := player.decisions) is None:
        return [player.name, "not shared", "", "-", "-"]
    scale = max((np.abs(power).sum() * hours for power in own.buys.values()), default=0.0)
    energy = _tidy([sum(power) * hours for power in own.buys.values()], max(scale, 1.0))
    bought = [f"{name} {number(value)}" for name, value in zip(own.buys, energy, strict=True)]
    money = _tidy([own.cost or 0.0, own.pays or 0.0], 1.0)
    shown = ", ".join(bought) if len(bought) <= 3 else f"in {len(bought)} markets"
    return [player.name, listed(list(own.devices)) or "-", shown, *map(number, money)]
