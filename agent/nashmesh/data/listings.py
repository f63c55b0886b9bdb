"""Which lists of a JSON or XML file are meant, and those lists as one sheet."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from nashmesh.data import headers, layouts
from nashmesh.data.files import MAX_CELLS, MAX_ROWS, require_within
from nashmesh.data.keys import MISSING_COLUMN, Timing, where_example
from nashmesh.data.sheets import Sheet, positions_of
from nashmesh.data.times import times_of
from nashmesh.data.trees import Columns, Listing
from nashmesh.errors import InputError
from nashmesh.words import listed, quoted, suggestion

_DURATION = re.compile(r"PT(?:(\d{1,6})H)?(?:(\d{1,6})M)?(?:(\d{1,6})S)?")


class _Extent(NamedTuple):
    first: float
    last: float
    form: object
    """Equal for lists whose times are written alike."""
    listing: Listing


def with_column(found: Sequence[Listing], column: str | None, name: str | None) -> list[Listing]:
    """Those with that name and column. Either may be given by its last keys alone."""
    names = tuple(one.name for one in found)
    if name is not None and not (found := [found[at] for at in positions_of(name, names, True)]):
        raise InputError(f"no list named {quoted(name)}; it has {listed(list(map(quoted, names)))}")
    titles = tuple({title: None for one in found for title in one.columns})
    if column is None:
        if not (chosen := [one for one in found if layouts.time_columns(tuple(one.columns))]):
            raise InputError(layouts.NO_TIMES)
    elif not column:
        if any(len(one.columns) < len(titles) for one in found):
            raise InputError(f"{MISSING_COLUMN}; it has {listed(list(map(quoted, titles)))}")
        chosen = list(found)
    else:
        fitting = {titles[at] for at in positions_of(column, titles, True)}
        if not (chosen := [one for one in found if not fitting.isdisjoint(one.columns)]):
            endings = [title.rpartition(".")[2] for title in titles]
            hint = suggestion(column, [*titles, *endings])
            raise InputError(f"no column named {quoted(column)}{hint}")
    return chosen


def picked(
    path: Path, found: Sequence[Listing], where: Mapping[str, object]
) -> tuple[list[Listing], dict[str, object]]:
    """The lists beside which the values of `where` stand, and the rest of `where`, for the rows."""
    rest = dict(where)
    for key in where:
        if not any(positions_of(key, tuple(one.columns), True) for one in found):
            values = [_fact(one.facts, key) for one in found]
            if any(values):
                sheet = _sheet(path, {key: values}, {}).picked({key: rest.pop(key)})
                found = [found[line - 1] for line in sheet.lines]
    return list(found), rest


def _fact(facts: Mapping[str, str], key: str) -> str:
    keys = tuple(facts)
    return next((facts[keys[at]] for at in positions_of(key, keys, True)), "")


def joined(path: Path, found: Sequence[Listing], timing: Timing, most_rows: int) -> Sheet:
    """Several lists are one table if each has its own stretch of time."""
    timed, rows = [], 0
    for one in found:
        timed.append(one if one.has_times else _with_times(one))
        rows += timed[-1].length
        require_within(rows, most_rows, "rows")
    if len(timed) > 1:
        timed = _in_order(path, _without_copies(list(map(_with_date, timed))), timing)
    header = {title: None for one in timed for title in one.columns}
    require_within(rows * len(header), MAX_CELLS, "cells")
    columns = {
        title: [cell for one in timed for cell in one.columns.get(title) or [""] * one.length]
        for title in header
    }
    return _sheet(path, columns, timed[0].facts)


def _sheet(path: Path, columns: Columns, facts: Mapping[str, str]) -> Sheet:
    rows = list(zip(*columns.values(), strict=True))
    lines, units = list(range(1, len(rows) + 1)), ("",) * len(columns)
    above = [value for key, value in facts.items() if "." not in key]
    return Sheet(path, 0, tuple(columns), units, lines, rows, above, ".", "utf-8", facts)


def _with_times(listing: Listing) -> Listing:
    """From a start and a resolution such as PT15M that stand beside it, if they do.

    Rows may have a `position`, from 1. A position that is left out repeats the row before, as in
    the curves of IEC 62325, unless a `curveType` other than A03 says that it is a gap.
    """
    facts = listing.facts
    duration = next(filter(None, map(_DURATION.fullmatch, facts.values())), None)
    sides: dict[str | None, datetime] = {}
    for key, value in facts.items():
        with suppress(ValueError):
            sides.setdefault(headers.side_of(key), datetime.fromisoformat(value))
    hours, minutes, seconds = map(int, duration.groups("0")) if duration else (0, 0, 0)
    step = timedelta(hours=hours, minutes=minutes, seconds=seconds)
    if not (step and "start" in sides):
        return listing
    columns, start = dict(listing.columns), sides["start"]
    try:
        positions = list(map(int, columns.pop("position", None) or range(1, listing.length + 1)))
        count = (sides["end"] - start) // step if "end" in sides else max(positions)
        row_at = {position - 1: row for row, position in enumerate(positions)}
        if len(row_at) < len(positions) or min(row_at) < 0 or max(row_at) >= count:
            raise ValueError
        require_within(count, MAX_ROWS, "rows")
        times = [(start + k * step).isoformat() for k in range(count)]
    except (ValueError, TypeError, OverflowError):
        raise InputError(
            f"the rows of {quoted(listing.name)} do not fit its start, end and resolution"
        ) from None
    repeats = "position" in listing.columns and facts.get("curveType", "A03") == "A03"
    rows: list[int | None] = []
    for k in range(count):
        rows.append(row_at.get(k, rows[-1] if rows and repeats else None))
    filled = {
        title: ["" if row is None else cells[row] for row in rows]
        for title, cells in columns.items()
    }
    return listing._replace(columns={"start": times} | filled)


def _with_date(listing: Listing) -> Listing:
    """Each of several lists of hours may have its date beside it."""
    date = next(filter(None, (layouts.only_date(one.values()) for one in listing.around)), None)
    if date is None:
        return listing
    return listing._replace(columns=listing.columns | {"date of the list": [date] * listing.length})


def _without_copies(found: list[Listing]) -> list[Listing]:
    """Without lists that repeat another, or that together repeat the longest."""

    def rows(one: Listing) -> frozenset[tuple[str, ...]]:
        return frozenset(zip(*(one.columns[title] for title in sorted(one.columns)), strict=True))

    if not all(one.has_times for one in found):
        return found
    distinct = {rows(one): one for one in found}
    *others, longest = sorted(distinct, key=len)
    return [distinct[longest]] if longest == set().union(*others) else list(distinct.values())


def _in_order(path: Path, found: list[Listing], timing: Timing) -> list[Listing]:
    extents = []
    for one in found:
        sheet = _sheet(path, one.columns, one.facts)
        if not ((times := times_of(sheet, timing)) and times.dated):
            raise _ambiguity(found)
        moments = times.in_order()
        extents.append(_Extent(moments.min(), moments.max(), (times.title, sheet.zone), one))
    extents.sort(key=lambda one: one.first)
    for before, after in pairwise(extents):
        if before.last >= after.first or before.form != after.form:
            raise _ambiguity(
                [one for one in found if one is before.listing or one is after.listing]
            )
    return [one.listing for one in extents]


def _ambiguity(found: list[Listing]) -> InputError:
    first, second = found[:2]
    one, other = first.facts, second.facts
    example = f"sheet = {quoted(first.name)}"
    differing = [key for key in one if one[key] and one[key] != other.get(key)]
    if differing and re.sub(r"\d", "", first.name) == re.sub(r"\d", "", second.name):
        # An id differs from list to list, so it would pick too little.
        key = min(differing, key=lambda key: bool(re.search(r"(?i:\bid|_id)\b|I[Dd]\b", key)))
        example = where_example(key, [one[key]])
    names = listed([quoted(one.name) for one in found])
    return InputError(
        f"the lists {names} have that column, and do not follow each other in time; "
        f"say which, as in {example}"
    )
