"""Finding the table in a CSV, xlsx, JSON or XML file, as services and people save them."""

import csv
import re
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path

from nashmesh.data import grids, layouts, listings
from nashmesh.data.cells import kind_of
from nashmesh.data.files import MAX_CELLS, MAX_ROWS, decodings, naming, read_bytes, require_within
from nashmesh.data.grids import CellGrid
from nashmesh.data.keys import MISSING_COLUMN, RowSelection, SeriesFormat, Timing
from nashmesh.data.sheets import Column, Sheet
from nashmesh.data.times import times_of
from nashmesh.data.trees import Listing, read_tree
from nashmesh.data.workbooks import is_workbook, read_sheets
from nashmesh.errors import InputError
from nashmesh.words import listed, quoted, suggestion

MAX_CSV_MB = 128
_DELIMITERS = ";,\t|"  # a single column is cut at the first, so that 1,5 stays one number
_LINE = re.compile(r".*\n|.+")


class Spreadsheet:
    """A file, or one sheet of it. Its table is the one whose header has the column asked for.

    A column is asked for by its title. "" asks for the only column of numbers, and None for the
    values of a table that has a column for each time of day.
    """

    def __init__(self, path: Path, sheet: str | None = None) -> None:
        self.path, self._sheet = path, sheet
        self._listings: list[Listing] = []
        self._tables: dict[object, Sheet] = {}
        self._picked: dict[tuple[Sheet, str], Sheet] = {}

    def column(self, name: str | None, selection: RowSelection) -> Column:
        sheet = self.table(name, selection)
        with naming(self.path):
            if name is None:
                sheet = layouts.by_time(sheet)
                position = len(sheet.header) - 1
            else:
                position = sheet.position(name) if name else _only_numbers(sheet, selection)
            return Column(sheet, position, sheet.numbers(position, selection.decimal))

    def table(
        self, column: str | None, selection: RowSelection, most_rows: int = MAX_ROWS
    ) -> Sheet:
        """The selected rows of the table that has this column."""
        where: Mapping[str, object] = selection.where or {}
        with naming(self.path):
            if whole := None if self._listings else self._grid_table(column, most_rows):
                self._tables[column] = whole
            else:
                found = listings.with_column(self._listings, column, self._sheet)
                found, where = listings.picked(self.path, found, where)
                if (lists := tuple(map(id, found))) not in self._tables:
                    timing = _timing(selection)
                    self._tables[lists] = listings.joined(self.path, found, timing, most_rows)
                whole = self._tables[lists]
            key = whole, repr(where)
            if key not in self._picked:
                self._picked[key] = whole.picked(where)
        return self._picked[key]

    def _grid_table(self, column: str | None, most_rows: int) -> Sheet | None:
        """From the first encoding that has the column. None if the file is JSON or XML."""
        known = (
            one for one in self._tables.values() if column != "" and grids.has(one.header, column)
        )
        if sheet := self._tables.get(column) or next(known, None):
            return sheet
        data = read_bytes(self.path, MAX_CSV_MB)
        titles: list[str] = []
        for candidates in self._grids(data, most_rows):
            if header := grids.find_header(candidates, column, titles):
                return grids.read_table(self.path, header, most_rows)
        if self._listings:
            return None
        if not titles:
            raise InputError("not a text file; save it as CSV" if b"\0" in data else "it is empty")
        if (kind := self.path.suffix[1:].upper()) in ("JSON", "XML"):
            raise InputError(f"not a readable {kind} file: it begins with {quoted(titles[0][:20])}")
        if not column:
            raise InputError(layouts.NO_TIMES if column is None else "it has no numbers")
        raise InputError(f"no column named {quoted(column)}{suggestion(column, titles)}")

    def _grids(self, data: bytes, most_rows: int) -> Iterator[list[CellGrid]]:
        """For each encoding that the bytes could be in, a grid for each sheet or delimiter."""
        if is_workbook(data):
            sheets = read_sheets(self.path, data, self._sheet, most_rows).items()
            yield [CellGrid(partial(enumerate, rows, 1), len(rows), name) for name, rows in sheets]
            return
        for encoding, text in decodings(data):
            if found := read_tree(text):
                self._listings = found
                return
            if self._sheet:
                raise InputError("only an xlsx file has sheets")
            require_within(count := text.count("\n"), MAX_ROWS, "lines")
            require_within(max(map(text.count, _DELIMITERS)), MAX_CELLS, "cells")
            yield [
                CellGrid(partial(_cut, text, one), count, "", one, encoding) for one in _DELIMITERS
            ]


def _cut(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    lines = (line[0] for line in _LINE.finditer(text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"not a CSV file: {error}") from error


def _timing(selection: RowSelection) -> Timing:
    return selection.timing if isinstance(selection, SeriesFormat) else Timing()


def _only_numbers(sheet: Sheet, selection: RowSelection) -> int:
    """The position of the one column that has numbers and is no part of the times."""
    times = times_of(sheet, _timing(selection)) if sheet.rows else None
    found = [
        at
        for at in range(len(sheet.header))
        if not (times and at in times.positions)
        and "number" in map(kind_of, (row[at] for row in sheet.rows))
    ]
    if len(found) == 1:
        return found[0]
    if len(layouts.time_columns(sheet.header)) > len(found) / 2:
        raise InputError(f'{MISSING_COLUMN}; for a column for each time, say layout = "days"')
    names = listed([quoted(sheet.header[at]) for at in found]) or "no column"
    raise InputError(f"{MISSING_COLUMN}; there are numbers in {names}")
