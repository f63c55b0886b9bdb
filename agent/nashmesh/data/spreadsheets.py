"""Finding the table in a CSV, xlsx or JSON file, as spreadsheets and people save them."""

import csv
import io
import logging
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from statistics import mode
from typing import NamedTuple

from nashmesh.data import headers, layouts
from nashmesh.data.cells import Row, kind_of, marks_of
from nashmesh.data.files import decodings, naming, read_bytes, with_progress
from nashmesh.data.footers import SUMMARY, body_length
from nashmesh.data.json_tables import read_json
from nashmesh.data.keys import RowSelection
from nashmesh.data.plain_copies import is_copy
from nashmesh.data.sheets import Column, Sheet, positions_of
from nashmesh.data.workbooks import is_workbook, read_sheets
from nashmesh.errors import InputError
from nashmesh.words import listed, quoted, suggestion

log = logging.getLogger(__name__)

MAX_CSV_MB = 128
_HEAD_ROWS = 100  # how far down the header may be
_DELIMITERS = ";,\t|"  # a single column is cut at the first, so that 1,5 stays one number
_NARROW = 4  # wider files repeat most of their cells, and sharing those saves most of the memory
_JSON = re.compile(r'\s*(\[\s*)*\{\s*"')


class _CellGrid(NamedTuple):
    """One way to cut a file into cells."""

    lines: Callable[[], Iterable[tuple[int, list[str]]]]
    name: str = ""
    delimiter: str = ","
    encoding: str = "utf-8"
    json_values: list[str] | None = None
    """For JSON, the single values that stand beside the table."""


class Spreadsheet:
    """A file, or one sheet of it. Its table is the one whose header has the column asked for."""

    def __init__(self, path: Path, sheet: str | None = None) -> None:
        self.path, self._sheet = path, sheet
        self._tables: list[Sheet] = []
        self._picked: dict[tuple[Sheet, str], Sheet] = {}

    def column(self, name: str | None, selection: RowSelection) -> Column:
        """Without a name, the values of a table that has a column for each time of day."""
        sheet = self.table(name, selection)
        with naming(self.path):
            sheet = layouts.by_time(sheet) if name is None else sheet
            position = len(sheet.header) - 1 if name is None else sheet.position(name)
            return Column(sheet, position, sheet.numbers(position, selection.decimal))

    def table(self, column: str | None, selection: RowSelection) -> Sheet:
        """The selected rows of the table that has this column."""
        whole = next((one for one in self._tables if _has(one.header, column)), None)
        with naming(self.path):
            if whole is None:
                whole = _read_table(self.path, *self._find_header(column))
                self._tables.append(whole)
            key = whole, repr(selection.where)
            if key not in self._picked:
                self._picked[key] = whole.picked(selection.where or {})
        return self._picked[key]

    def _find_header(self, column: str | None) -> tuple[_CellGrid, int, Row]:
        """The widest header with this column and its line, in the first encoding that has one."""
        data = read_bytes(self.path, MAX_CSV_MB)
        titles: list[str] = []
        wanted = "a column for each time of day" if column is None else f"a column {quoted(column)}"
        for grids in _grids(self.path, data, self._sheet):
            found = []
            for grid in grids:
                if head := dict(islice(_rows(grid), _HEAD_ROWS)):
                    width = mode(map(len, reversed(head.values())))
                    first_full = next(line for line in head if len(head[line]) >= width)
                    titles += head[first_full]
                    if marks_of(column or ""):  # further down, such a title would match the data
                        head = {line: row for line, row in head.items() if line <= first_full}
                    if (line := _header_line(head, column)) is not None:
                        found.append((grid, line, head[line]))
            names = list(dict.fromkeys(quoted(grid.name) for grid, _, _ in found))
            if len(names) > 1:
                raise InputError(
                    f"the sheets {listed(names)} have {wanted}; say which, as in sheet = {names[0]}"
                )
            if found:
                return max(found, key=lambda one: len(one[2]))
        if not titles:
            raise InputError("not a text file; save it as CSV" if b"\0" in data else "it is empty")
        if column is None:
            raise InputError(f'no header has {wanted}, as layout = "days" needs')
        raise InputError(f"no column named {quoted(column)}{suggestion(column, titles)}")


def _grids(path: Path, data: bytes, sheet: str | None) -> Iterator[list[_CellGrid]]:
    """For each encoding that the bytes could be in, a grid for each sheet, list or delimiter."""
    if is_workbook(data):
        sheets = read_sheets(path, data, sheet)
        yield [_CellGrid(partial(enumerate, cells, 1), name) for name, cells in sheets.items()]
        return
    for encoding, text in decodings(data):
        if _JSON.match(text):
            yield [
                _CellGrid(partial(enumerate, table.cells), table.name, json_values=table.beside)
                for table in read_json(text, sheet)
            ]
        elif sheet:
            raise InputError("only an xlsx file has sheets")
        else:
            lines = io.StringIO(text).readlines()
            yield [_CellGrid(partial(_cut, lines, one), "", one, encoding) for one in _DELIMITERS]


def _cut(lines: list[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"not a CSV file: {error}") from error


def _rows(grid: _CellGrid) -> Iterator[tuple[int, Row]]:
    """Each line that is not blank: its number, and its cells without the empty ones at the end."""
    for line, raw in grid.lines():
        cells = list(map(str.strip, raw))
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield line, tuple(map(sys.intern, cells) if len(cells) > _NARROW else cells)


def _has(header: Row, column: str | None) -> bool:
    return bool(layouts.time_columns(header) if column is None else positions_of(column, header))


def _header_line(head: dict[int, Row], column: str | None) -> int | None:
    """A title above the header may match too. So a later match wins if it is wider, or all text."""
    found, width = None, 0
    for line, row in head.items():
        if _has(row, column) and (
            len(row) > width or (len(row) == width and set(map(kind_of, row)) == {"text"})
        ):
            found, width = line, len(row)
        elif found is not None and any(map(marks_of, row)):
            break  # the data has begun
    return found


def _read_table(path: Path, grid: _CellGrid, top: int, header: Row) -> Sheet:
    blank = ("",) * len(header)
    remarks = list(grid.json_values or [])
    lines, rows = [], []
    for line, row in with_progress(_rows(grid), path):
        if line < top:
            remarks += row
        elif line > top:
            lines.append(line)
            rows.append(row + blank[len(row) :])
    units = blank
    if len(rows) > 1 and _holds_units(rows[0], rows[1]):
        units = rows[0]
        del lines[0], rows[0]
    if grid.json_values is None and not is_copy(path) and (end := body_length(rows)) < len(rows):
        first = quoted(" ".join(rows[end]).strip()[:60])
        footer = f"a footer of {len(rows) - end} line(s), from line {lines[end]}: {first}"
        log.warning("%s: left out %s", path, footer)
        del lines[end:], rows[end:]
    for line, row in zip(lines, rows, strict=True):
        if len(row) > len(header):
            raise InputError(f"line {line} has more cells than the header on line {top}")
        if row == header:
            raise InputError(f"line {line} repeats the header; remove it")
        if row[0][:1].isalpha() and SUMMARY.fullmatch(row[0]):
            raise InputError(f"line {line} is a {quoted(row[0])} row among the data; remove it")
    if len(header) == 1 and lines:
        lines, rows = _with_blank_lines(lines, rows)
    mark = "," if grid.delimiter == ";" and len(header) > 1 else "."
    return Sheet(path, top, header, units, lines, rows, remarks, mark, grid.encoding)


def _holds_units(row: Row, below: Row) -> bool:
    """Whether it has only words, among them a unit above a number; or only dashes above a time."""
    kinds = set(map(kind_of, row))
    if kinds == {"gap"}:
        return "time" in map(kind_of, below)
    return kinds <= {"text", "gap"} and any(
        headers.is_unit(cell) and kind_of(under) != "text"
        for cell, under in zip(row, below, strict=False)
    )


def _with_blank_lines(lines: list[int], rows: list[Row]) -> tuple[list[int], list[Row]]:
    """In a single column a blank line is a gap, unless one follows every row."""
    filled = dict(zip(lines, rows, strict=True))
    if len(lines) > 2 and not any(line + 1 in filled for line in lines):
        return lines, rows
    lines = list(range(lines[0], lines[-1] + 1))
    return lines, [filled.get(line, ("",)) for line in lines]
