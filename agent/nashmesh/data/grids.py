"""The table in the cells of a CSV file or a worksheet, without what stands above and below it."""

import logging
import sys
from collections.abc import Callable, Iterable, Iterator
from itertools import islice, pairwise, takewhile
from pathlib import Path
from statistics import mode
from typing import NamedTuple

from nashmesh.data import headers, layouts
from nashmesh.data.cells import Row, fold, kind_of, marks_of, untitled
from nashmesh.data.files import MAX_CELLS, require_within, with_progress
from nashmesh.data.footers import SUMMARY, body_length
from nashmesh.data.plain_copies import is_copy
from nashmesh.data.sheets import Sheet, positions_of
from nashmesh.errors import InputError
from nashmesh.words import listed, quoted

log = logging.getLogger(__name__)

MAX_COLUMNS = 20_000
_HEAD_ROWS = 100  # how far down the header may be
_NARROW = 4  # wider files repeat most of their cells, and sharing those saves most of the memory
_FEWEST_VALUES = 4  # in a row that is a series

Head = dict[int, Row]
"""The first rows, by the numbers of their lines."""


class CellGrid(NamedTuple):
    """One way to cut a file into cells."""

    lines: Callable[[], Iterable[tuple[int, list[str]]]]
    length: int
    name: str = ""
    delimiter: str = ","
    encoding: str = "utf-8"


class TableHeader(NamedTuple):
    grid: CellGrid
    line: int
    titles: Row
    label: str | None = None
    """If the titles are times, and the series runs along the rows that have this label."""


def has(header: Row, column: str | None) -> bool:
    return bool(layouts.time_columns(header) if column is None else positions_of(column, header))


def find_header(grids: list[CellGrid], column: str | None, titles: list[str]) -> TableHeader | None:
    """The widest header with this column. The titles that are seen are added to `titles`."""
    found, errors = [], []
    for grid in grids:
        try:
            head = dict(islice(_rows(grid), _HEAD_ROWS))
        except InputError as error:  # with the wrong delimiter, a long line is one huge cell
            errors.append(error)
            continue
        if head:
            width = mode(map(len, reversed(head.values())))
            first_full = next(line for line in head if len(head[line]) >= width)
            titles += head[first_full]
            if layouts.time_columns(head[first_full]):
                titles += [row[0] for row in head.values()]
            if marks_of(column or ""):  # further down, such a title would match the data
                head = {line: row for line, row in head.items() if line <= first_full}
            header = _header(grid, head, column) if column != "" else None
            if header is None and column is not None and len(column) <= 2:  # no name, or a letter
                header = _any_header(grid, head, width)
            found += (
                [header]
                if header and (header.label or not column or has(header.titles, column))
                else []
            )
    if errors and not found:
        raise errors[-1]
    if len(names := list(dict.fromkeys(quoted(one.grid.name) for one in found))) > 1:
        wanted = f"a column {quoted(column)}" if column else "such a table"
        raise InputError(
            f"the sheets {listed(names)} have {wanted}; say which, as in sheet = {names[0]}"
        )
    if column == "":  # without a title to go by, a comma may well be a decimal mark
        found = [one for one in found if one.grid.delimiter != "," and one.titles[1:]] or found
    return max(found, key=lambda one: len(one.titles), default=None)


def _rows(grid: CellGrid) -> Iterator[tuple[int, Row]]:
    """Each line that is not blank: its number, and its cells without the empty ones at the end."""
    for line, raw in grid.lines():
        if len(raw) > MAX_COLUMNS:
            require_within(len(raw), MAX_COLUMNS, "columns")
        cells = list(map(str.strip, raw))
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield line, tuple(map(sys.intern, cells) if len(cells) > _NARROW else cells)


def _header(grid: CellGrid, head: Head, column: str | None) -> TableHeader | None:
    """A title above the header may match too. So a later match wins if it is wider, or all text."""
    found, width = None, 0
    for line, row in head.items():
        if has(row, column) and (
            len(row) > width or (len(row) == width and set(map(kind_of, row)) == {"text"})
        ):
            found, width = line, len(row)
        elif found is not None and any(map(marks_of, row)):
            break  # the data has begun
    if found is None:
        return None
    for line in (line for line in head if column and line < found):
        times = layouts.time_columns(head[line]).keys()
        kinds = [kind_of(cell) for at, cell in enumerate(head[found]) if at in times]
        if kinds.count("number") >= _FEWEST_VALUES and set(kinds) <= {"number", "gap"}:
            return TableHeader(grid, line, head[line], column)
    first, *rest = head[found]
    below = next((row[0] for line, row in head.items() if line > found), "none")
    is_row_of_numbers = len(rest) >= _FEWEST_VALUES and set(map(kind_of, rest)) == {"number"}
    if column and has((first,), column) and is_row_of_numbers and kind_of(below) != "number":
        raise InputError(
            f"line {found} has the values of {quoted(column)} side by side, but no line above has "
            "their times, such as 00:00, or 1 to 24 for a day's hours"
        )
    return TableHeader(grid, found, head[found])


def _any_header(grid: CellGrid, head: Head, width: int) -> TableHeader | None:
    """The header above the first row of data, or letters if there is none."""
    kinds = {line: tuple(map(kind_of, row)) for line, row in head.items() if len(row) == width}
    usual = mode(reversed(kinds.values()))
    if "number" not in usual:
        return None
    at = usual.index("time" if "time" in usual else "number")
    above = list(takewhile(lambda line: kinds[line][at] != usual[at], kinds))
    # A gap in front of the numbers is data, but the title above times may be empty.
    above = [line for line in above if usual[at] == "time" or "text" in kinds[line]]
    above[1:] = [line for line in above[1:] if not _holds_units(head[line], usual)]
    if above:
        return TableHeader(grid, above[-1], head[above[-1]])
    first = next(line for line in head if line in kinds or kind_of(head[line][0]) == usual[0])
    return TableHeader(grid, first - 1, untitled(head[first] + ("",) * (width - len(head[first]))))


def read_table(path: Path, found: TableHeader, most_rows: int) -> Sheet:
    grid, top, header, label = found
    require_within(grid.length * len(header), MAX_CELLS, "cells")
    blank = ("",) * len(header)
    above, lines, rows = [], [], []
    for line, row in with_progress(islice(_rows(grid), most_rows + 2 * _HEAD_ROWS), path):
        if line < top or (line == top and row != header):
            above.append(row)
        elif line > top and (label is None or fold(label) in map(fold, row)):
            lines.append(line)
            rows.append(row + blank[len(row) :])
    count, units = (0, blank) if label else _below_header(rows, blank)
    above += [row for row in rows[:count] if row is not units]
    del lines[:count], rows[:count]
    if not (label or is_copy(path)) and (end := body_length(rows)) < len(rows):
        first = quoted(" ".join(rows[end]).strip()[:60])
        footer = f"a footer of {len(rows) - end} line(s), from line {lines[end]}: {first}"
        log.warning("%s: left out %s", path, footer)
        del lines[end:], rows[end:]
    require_within(len(rows), most_rows, "rows")
    for line, row in zip(lines, rows, strict=True):
        if len(row) > len(header):
            raise InputError(f"line {line} has more cells than the header on line {top}")
        if row == header:
            raise InputError(f"line {line} repeats the header; remove it")
        if not label and row[0][:1].isalpha() and SUMMARY.fullmatch(row[0]):
            raise InputError(f"line {line} is a {quoted(row[0])} row among the data; remove it")
    if len(header) == 1 and lines:
        lines, rows = _with_blank_lines(lines, rows)
    mark = "," if grid.delimiter == ";" and len(header) > 1 else "."
    remarks = [cell for row in above for cell in row]
    sheet = Sheet(
        path, top, header, units, lines, rows, remarks, mark, grid.encoding, _facts(above)
    )
    return layouts.along_rows(sheet, label) if label else sheet


def _facts(above: list[Row]) -> dict[str, str]:
    """The named values above a table: a name and a value in a row, or names above values."""
    facts: dict[str, str] = {}
    for names, values in pairwise(above):
        if len(names) == len(values) and set(map(kind_of, names)) == {"text"}:
            facts |= dict(zip(names, values, strict=True))
    return facts | {row[0]: row[1] for row in above if len(row) == 2}


def _below_header(rows: list[Row], blank: Row) -> tuple[int, Row]:
    """How many rows stand between the header and the data, and the row of units.

    In a table of players a row of words may be data. So such rows are left out only down to the
    units, unless the data begins with a time. Above a row of units they may then have numbers too.
    """
    kinds = [list(map(kind_of, row[:_HEAD_ROWS])) for row in rows[:_HEAD_ROWS]]
    only_words = [set(one) <= {"text", "gap"} for one in kinds]
    first = next((at for at, wordy in enumerate(only_words) if not wordy), 0)
    timed = next((at for at, one in enumerate(kinds) if one[0] == "time"), None)
    for data in filter(None, (timed, first)):
        for at in range(data):
            if only_words[at] and _holds_units(rows[at], kinds[data]):
                return data if data == timed else at + 1, rows[at]
    if first and first != timed:
        first = int(set(kinds[0]) == {"gap"} and "time" in kinds[first])
    return first, blank


def _holds_units(row: Row, data: Iterable[str]) -> bool:
    """Whether it has a unit above a number. `data` has the kinds of the cells in a row of data."""
    pairs = zip(row, data, strict=False)
    return any(headers.is_unit(cell) and under != "text" for cell, under in pairs)


def _with_blank_lines(lines: list[int], rows: list[Row]) -> tuple[list[int], list[Row]]:
    """In a single column a blank line is a gap, unless one follows every row."""
    filled = dict(zip(lines, rows, strict=True))
    if len(lines) > 2 and not any(line + 1 in filled for line in lines):
        return lines, rows
    lines = list(range(lines[0], lines[-1] + 1))
    return lines, [filled.get(line, ("",)) for line in lines]
