"""A market game in a terminal: the operator's summary, then load and price over time."""

from collections.abc import Iterator, Sequence
from datetime import datetime

import numpy as np
from rich.console import RenderableType
from rich.text import Text

from nashmesh.cli import charts
from nashmesh.cli.tables import table, text
from nashmesh.game.arrays import Array
from nashmesh.records.backtest import Backtest
from nashmesh.report import backtest as replayed
from nashmesh.report import markets
from nashmesh.report.community import Slot, census
from nashmesh.report.overview import Overview
from nashmesh.report.summary import Statement, Summary, TextTable
from nashmesh.report.wording import counted, figure, titled
from nashmesh.words import listed

_MOST_CHARTS, _MOST_ROWS, _MOST_LIVE_ROWS = 3, 30, 6
_STYLES = {"good": "bold green", "doubtful": "bold yellow", "bad": "bold red", "neutral": "bold"}


def result(overview: Overview, width: int) -> Iterator[RenderableType]:
    summary = overview.summary or Summary()
    yield from _findings(summary)
    yield from _table(summary.cars, _MOST_ROWS, "`nashmesh report` shows more")
    yield from _table(summary.bills, _MOST_ROWS, "--out DIR writes all to bills.csv")
    if overview.ending == "converged":
        yield from _charts(overview, width, _MOST_CHARTS)
    yield from _table(summary.markets, _MOST_ROWS, "--out DIR writes all to prices.csv")


def live(overview: Overview, width: int) -> Iterator[RenderableType]:
    """While a single run is under way."""
    yield from _charts(overview, width, 1)
    yield from _table((overview.summary or Summary()).markets, _MOST_LIVE_ROWS)


def community(overview: Overview, width: int) -> Iterator[RenderableType]:
    """In live operation: the summary, who is in which group, the last slots, and the plan."""
    assert overview.community is not None
    groups, slots = overview.community.groups, overview.community.slots[-_MOST_LIVE_ROWS:]
    yield from _findings(overview.summary or Summary())
    yield from (text(one, "yellow") for one in overview.community.notices[:_MOST_LIVE_ROWS])
    placed = {name for group in groups for name in group.members}
    rows = [[group.state, listed(group.members)] for group in groups if group.state != "alone"]
    alone = [name for group in groups if group.state == "alone" for name in group.members]
    absent = [one.name for one in overview.players if one.name not in placed]
    others = {"alone": alone, "no plan seen": absent}
    rows = rows[:_MOST_LIVE_ROWS] + [[key, listed(names)] for key, names in others.items() if names]
    yield from (table(["group", "players"], rows, left=2), "")
    if names := list(slots[-1].markets)[:2] if slots else []:
        header = ["begins", "players"]
        header += [f"{name} {what}" for name in names for what in ("planned", "limit", "price")]
        yield from (table(header, (_slot_row(slot, names) for slot in slots), left=2), "")
    if refused := overview.community.refused:
        yield text(f"Refused: {counted(refused, 'input')}", "yellow")
    yield from _charts(overview, width, 1)


def backtest(result: Backtest) -> Iterator[RenderableType]:
    yield text(replayed.occasion(result), "dim")
    yield from _findings(Summary(findings=replayed.findings(result)))
    yield from _table(replayed.controllers(result), _MOST_ROWS)
    yield from _table(replayed.bills(result), _MOST_ROWS, "--out DIR keeps all in backtest.json")


def statements(
    occasion: str, findings: list[Statement], cells: TextTable
) -> Iterator[RenderableType]:
    yield text(occasion, "dim")
    yield from _findings(Summary(findings=findings))
    yield from _table(cells, _MOST_ROWS)


def loads(overview: Overview) -> Iterator[str]:
    """For a line of a log, in live operation."""
    if not (overview.community and overview.community.slots):
        return
    power, now = overview.units.power, overview.community.loads
    for name, one in list(overview.community.slots[-1].markets.items())[:_MOST_CHARTS]:
        if one.total is not None:
            limit = "" if one.limit is None else f" of {figure(one.limit, power)}"
            price = figure(one.price, overview.units.price)
            yield f"{name}: planned {figure(one.total, scale=1)}{limit}, price {price}"
        if name in now and now[name].measured is not None:
            load = now[name]
            yield f"{name}: measured {figure(load.measured)} of {figure(load.limit, power)}"
    yield from (one.sentence for one in overview.community.absent[:1])
    yield from overview.community.notices[:1]


def _findings(summary: Summary) -> Iterator[RenderableType]:
    for one in summary.findings:
        yield Text.assemble(text(f"{one.title}. ", _STYLES[one.tone]), text(one.detail))
    if summary.findings:
        yield ""


def _table(cells: TextTable | None, most: int, rest: str = "") -> Iterator[RenderableType]:
    if cells is None:
        return
    yield table(cells.header, cells.rows[:most], left=cells.words)
    if cells.count > most:
        yield text(f"and {cells.count - most:,} more{'; ' if rest else ''}{rest}", "dim")
    yield from (text(note, "dim") for note in cells.notes)
    yield ""


def _slot_row(slot: Slot, names: Sequence[str]) -> list[str]:
    cells = [slot.time, census(slot.groups)]
    for one in map(slot.markets.get, names):
        limit = None if one is None else one.limit if one.at_most is None else one.at_most
        values = (one.total, limit, one.price) if one else (None, None, None)
        cells += [figure(value, scale=0.1) for value in values]
    return cells


def _tidy(values: Sequence[float], scale: float) -> Array:
    """Without the solver's last digits, which would show as 3e-12."""
    return np.where(np.abs(values) > 1e-6 * scale, values, 0.0)


def _charts(overview: Overview, width: int, most: int) -> Iterator[RenderableType]:
    if overview.periods < 2:
        return
    style = "%m-%d %H:%M" if overview.hours * overview.periods > 72 else "%H:%M"
    names = [datetime.fromisoformat(one).strftime(style) for one in overview.times]
    names = names or list(map(str, range(overview.periods)))
    whose = f" for {overview.planned_for} only" if overview.planned_for else ""
    for name, market in list(overview.markets.items())[:most]:
        parts, limits = charts.columns(len(market.price), width), markets.limits(market)
        tight = np.isin(np.arange(len(market.price)), markets.at_limit(market)).tolist()
        if market.total is not None and not markets.is_balance(market):
            title = f"{name}: load{' against its limit' if limits else ''}{whose}"
            yield text(titled(title, overview.units.power), "bold")
            total = _tidy(market.total, np.abs(market.total).max())
            yield from charts.bars(total, limits, tight, parts, 6, figure)
        if (price := _tidy(market.price, 1e-3)).any():
            yield text(titled(f"{name}: price{whose}", overview.units.price), "bold")
            yield from charts.bars(price, [], tight, parts, 4, figure)
        yield from (charts.axis(names, parts), "")
    if overview.summary and overview.summary.price_note:
        yield text(overview.summary.price_note, "dim")
