"""A spreadsheet with a row for each player, as the tables that a game file would have."""

import logging
import math
import re
import tomllib
from collections.abc import Callable
from datetime import UTC, datetime, timedelta, timezone
from functools import partial
from zoneinfo import ZoneInfo

import numpy as np

from nashmesh.config.documents import MAX_NESTING, Document, plain, warn_of_guess
from nashmesh.config.sources import Sources
from nashmesh.config.tables import MAX_PLAYERS
from nashmesh.data.cells import fold, is_gap, kind_of, marks_of, number
from nashmesh.data.clocks import days_of
from nashmesh.data.files import MAX_ROWS, naming
from nashmesh.data.headers import is_unit
from nashmesh.data.keys import RowSelection, TableFormat
from nashmesh.data.sheets import Sheet
from nashmesh.data.stamps import Stamps, read_stamps
from nashmesh.devices import TYPES
from nashmesh.errors import InputError
from nashmesh.words import listed, quoted, suggestion

log = logging.getLogger(__name__)

_PLAIN = ("name", "markets", "share", "share_decisions")
_TEXTS = {"series", "csv", "column", "sheet", "time", "model", "type", "decimal", "topic", "key"}
_TIMES = {"arrives", "leaves", "earliest", "latest"}
"""The keys of devices that take a time."""
_FRACTIONS = {"efficiency"}
"""The keys that may be given in percent."""
_FLAGS = {"true": True, "false": False}


def sheet_of(file: str, selection: RowSelection, sources: Sources) -> Sheet:
    most = MAX_ROWS if selection.where else MAX_PLAYERS
    return sources.spreadsheet(file, selection).table("name", selection, most)


def read_players(
    file: str, selection: TableFormat, sources: Sources, near: float | None = None
) -> dict[str, tuple[int, Document]]:
    """By name, each player's line and table. `near` is the game's start, as a Unix time."""
    sheet = sheet_of(file, selection, sources)
    with naming(sheet.path):
        tables: list[Document] = [{} for _ in sheet.rows]
        columns, names = _columns(sheet, file, selection), _names(sheet)
        times = times_in(sheet, [at for at, keys in columns if keys[-1] in _TIMES], selection, near)
        for position, keys in columns:
            values = _values(sheet, position, keys, selection.decimal, times)
            for table, value in zip(tables, values, strict=True):
                if value is not None:
                    _put(table, keys, value)
            numbers = np.array([v if type(v) in (int, float) else math.nan for v in values], float)
            if not np.isnan(numbers).all():
                sources.note(file, sheet.header[position], selection, numbers)
        rows = zip(names, sheet.lines, tables, strict=True)
        players = {name: (line, table) for name, line, table in rows}
        warn_of_guess(file, sheet.encoding, players)
        return players


def _names(sheet: Sheet) -> list[str]:
    position = sheet.position("name")
    if not 0 < len(sheet.rows) <= MAX_PLAYERS:
        raise InputError(f"has {len(sheet.rows)} players, and must have 1 to {MAX_PLAYERS}")
    lines: dict[str, int] = {}
    for index, (line, name) in enumerate(zip(sheet.lines, sheet.cells(position), strict=True)):
        if not name:
            raise InputError(sheet.complaint(index, position))
        if lines.setdefault(name, line) != line:
            raise InputError(f"lines {lines[name]} and {line} both have the name {quoted(name)}")
    return list(lines)


def _columns(sheet: Sheet, file: str, selection: RowSelection) -> list[tuple[int, tuple[str, ...]]]:
    """Each column that holds a key, and the way to that key."""
    columns: dict[tuple[str, ...], int] = {}
    unused = []
    for position, title in enumerate(sheet.header):
        keys = tuple(key.strip() for key in _without_unit(title).split(".", MAX_NESTING))
        if fold(keys[0]) in (*_PLAIN, *TYPES) and "where" not in keys:
            keys = (
                fold(keys[0]),
                *(key if keys[0] == "markets" else fold(key) for key in keys[1:]),
            )
        if keys[0] == "inputs" and len(keys) > 3:  # an input's name has a dot of its own
            keys = (keys[0], ".".join(keys[1:-1]), keys[-1])
        if keys[0] in _PLAIN or (len(keys) > 1 and all(keys)):
            if columns.setdefault(keys, position) != position:
                raise InputError(f"line {sheet.line} has the column {quoted(title)} twice")
        elif title and fold(title) not in map(fold, selection.where or {}):
            unused.append(quoted(title) + suggestion(title, _PLAIN[1:2]))
    if unused:
        log.warning(
            "%s: left out %s; a key's column is named as ev.energy is", file, listed(unused)
        )
    if not columns.keys() - {(key,) for key in _PLAIN}:
        raise InputError(f"line {sheet.line} has no column of a device, such as ev.energy")
    return [(position, keys) for keys, position in columns.items() if keys != ("name",)]


def _without_unit(title: str) -> str:
    key, *unit = re.split(r" (?=[\[(])", title, maxsplit=1)
    return key if unit and is_unit(unit[0]) else title


def times_in(
    sheet: Sheet, positions: list[int], keys: TableFormat, near: float | None
) -> dict[str, str]:
    """For each cell that holds a time, that time in ISO 8601. All dates are read in one order."""
    cells = list({cell: None for at in positions for cell in sheet.cells(at)})
    found = {cell: one for cell in cells if (one := read_stamps([cell], numeric=True)).valid[0]}
    written = {}
    for cell, one in found.items():
        if not one.dated[0]:
            minutes, seconds = divmod(round(one.seconds[0]), 60)
            written[cell] = f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}".removesuffix(":00")
    if dated := {cell: one for cell, one in found.items() if one.dated[0]}:
        stamps = Stamps(*map(np.concatenate, zip(*dated.values(), strict=True)))
        days = days_of(stamps, keys.dates, near, sheet.header[positions[0]])
        own = ZoneInfo(keys.timezone) if keys.timezone else None
        for cell, day, seconds, offset in zip(dated, days, *stamps[2:], strict=True):
            when = datetime.fromtimestamp(0, UTC) + timedelta(day, np.nan_to_num(seconds))
            zone = timezone(timedelta(seconds=offset)) if abs(offset) < 86_400 else own
            written[cell] = when.replace(tzinfo=zone).isoformat()
    return written


def _values(
    sheet: Sheet, at: int, keys: tuple[str, ...], decimal: str | None, times: dict[str, str]
) -> list[object]:
    """None for a gap."""
    cells = sheet.cells(at)
    read: Callable[[str], object] = str
    if keys[-1] == "markets":
        read = _markets
    elif keys[-1] not in _TEXTS and "where" not in keys[:-1]:
        mark = decimal or sheet.mark(at)
        known = times if keys[-1] in _TIMES else {}
        read = lambda cell: known.get(cell) or _value(cell, mark)  # noqa: E731
        in_percent = bool(re.search(r"(?:^|[ (\[])%[)\]]?$", sheet.title(at)))
        if keys[-1] in _FRACTIONS:
            read = partial(_fraction, mark=mark, in_percent=in_percent)
        elif in_percent and keys != ("share",):
            raise InputError(
                f"the column {quoted(sheet.header[at])} is in %, which only an efficiency may be"
            )
    values: list[object] = []
    for index, cell in enumerate(cells):
        try:
            values.append(None if is_gap(cell) else read(cell))
        except (ValueError, RecursionError):
            raise InputError(sheet.complaint(index, at, "a number, a list or a table")) from None
    return values


def _markets(cell: str) -> object:
    return _value(cell, ".") if cell[0] in "[{" else cell.split()


def _value(cell: str, mark: str) -> object:
    if cell[0] in "[{":
        return plain(tomllib.loads(f"value = {cell}")["value"])
    if not marks_of(cell) or kind_of(cell) == "time":
        return _FLAGS.get(cell.lower(), cell)
    if math.isnan(value := number(cell, mark)):
        raise ValueError(cell)
    return int(value) if value.is_integer() and abs(value) < 2**53 else value


def _fraction(cell: str, mark: str, in_percent: bool) -> object:
    """95% is 0.95. So is 95 under a title in %, where a spreadsheet may also have saved 0.95."""
    bare = cell.removesuffix("%").rstrip()
    value = _value(bare or cell, mark if bare == cell else next(iter(marks_of(bare)), mark))
    if isinstance(value, int | float) and (bare != cell or (in_percent and value > 1)):
        return round(value / 100, 12)
    return value


def _put(table: Document, keys: tuple[str, ...], value: object) -> None:
    for key in keys[:-1]:
        table = table.setdefault(key, {})
        if not isinstance(table, dict):
            raise InputError(f"a row has both {'.'.join(keys)} and a value for all of {key}")
    if table.setdefault(keys[-1], value) is not value:
        raise InputError(f"a row has both {'.'.join(keys)} and keys inside it")
