"""Finding the table in a CSV or xlsx file, as spreadsheets and people save them."""

import csv
import io
import logging
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from nashmesh.config.documents import decodings, read_bytes
from nashmesh.config.laws import RowSelection
from nashmesh.data.cells import Row, fold, marks_of
from nashmesh.data.footers import SUMMARY, body_length
from nashmesh.data.long_format import mixture
from nashmesh.data.sheets import Sheet, positions_of
from nashmesh.data.workbooks import is_workbook, read_sheets
from nashmesh.errors import InputError
from nashmesh.game.arrays import Array
from nashmesh.words import listed, quoted, suggestion

log = logging.getLogger(__name__)

MAX_CSV_MB = 128
_HEAD_ROWS = 100  # how far down the header may be

T = TypeVar("T")


class Column(NamedTuple):
    path: Path
    sheet: Sheet
    position: int
    values: Array
    """One for each row of the sheet; NaN for a gap."""

    @property
    def name(self) -> str:
        return self.sheet.header[self.position]

    def samples(self) -> Array:
        return self.values[~np.isnan(self.values)]

    def origin(self) -> tuple[object, ...]:
        """Equal for columns whose samples come from the same rows."""
        return self.sheet, np.isnan(self.values).tobytes()

    def warn_of_samples(self) -> None:
        if mixed := mixture(self.sheet, self.position):
            log.warning("%s: %s", self.path, mixed)
        if len(gaps := np.flatnonzero(np.isnan(self.values))):
            first = self.sheet.complaint(gaps[0], self.position)
            log.warning("%s: skipped %d gap(s); the first is on %s", self.path, len(gaps), first)


class _Interpretation(NamedTuple):
    """One way to cut a file into cells."""

    lines: Callable[[], Iterable[tuple[int, list[str]]]]
    delimiter: str = ","
    encoding: str = "utf-8"
    sheet: str | None = None


class Spreadsheet:
    """A file, or one sheet of it. Its table is the one whose header has the column asked for."""

    def __init__(self, path: Path, sheet: str | None = None) -> None:
        self.path, self._sheet = path, sheet
        self._is_copy = path.match("*.files/data*.csv")  # made by `split`, so without a footer
        self._found: list[Sheet] = []
        self._picked: dict[tuple[Sheet, str], Sheet] = {}

    def column(self, name: str, picking: RowSelection) -> Column:
        def read(sheet: Sheet) -> Column:
            position = sheet.position(name)
            return Column(self.path, sheet, position, sheet.numbers(position, picking.decimal))

        return self.read(name, picking, read)

    def read(self, column: str, picking: RowSelection, use: Callable[[Sheet], T]) -> T:
        """What `use` makes of the first table with this column that it accepts."""
        known = [sheet for sheet in self._found if positions_of(column, sheet.header)]
        first_error = None
        for table in known or self._tables(column):
            try:
                whole = table if isinstance(table, Sheet) else _table(*table, self._is_copy)
                key = whole, repr(picking.where)
                if key not in self._picked:
                    self._picked[key] = whole.picked(picking.where or {})
                result = use(self._picked[key])
            except (InputError, csv.Error) as error:
                first_error = first_error or error
                continue
            if not known:
                self._found.append(whole)
                self._warn_of_footer(whole)
            return result
        raise InputError(f"{self.path}: {first_error}")

    def _warn_of_footer(self, sheet: Sheet) -> None:
        if sheet.footer:
            line, cells = sheet.footer[0]
            log.warning(
                "%s: left out a footer of %d line(s), from line %d: %s",
                *(self.path, len(sheet.footer), line, quoted(" ".join(cells).strip()[:60])),
            )

    def _tables(self, column: str) -> list[tuple[_Interpretation, Row]]:
        """Each way to read the file in which the column has a header. There is at least one."""
        data = read_bytes(self.path, MAX_CSV_MB)
        headers: list[str] = []
        try:
            for readings in _readings(data, self._sheet):
                found = [(one, row) for one in readings for row in _headers(one, column, headers)]
                sheets = list(dict.fromkeys(quoted(one.sheet or "") for one, _ in found))
                if len(sheets) > 1:
                    raise InputError(
                        f"the sheets {listed(sheets)} have a column {quoted(column)}; "
                        f"say which, as in sheet = {sheets[0]}"
                    )
                if found:
                    return found
            if headers:
                raise InputError(f"no column named {quoted(column)}{suggestion(column, headers)}")
            raise InputError("not a text file; save it as CSV" if b"\0" in data else "it is empty")
        except csv.Error as error:
            raise InputError(f"{self.path}: not a CSV file: {error}") from error
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from error


def read_column(path: Path, column: str, decimal: str | None = None) -> Array:
    """A column's numbers, without its gaps."""
    return (
        Spreadsheet(path)
        .column(column, RowSelection.model_validate({"decimal": decimal}))
        .samples()
    )


def _readings(data: bytes, sheet: str | None) -> Iterator[list[_Interpretation]]:
    """For each encoding that the bytes could be in."""
    if is_workbook(data):
        sheets = read_sheets(data, sheet).items()
        yield [_Interpretation(partial(enumerate, cells, 1), sheet=name) for name, cells in sheets]
    elif sheet:
        raise InputError("only an xlsx file has sheets")
    else:
        for encoding, text in decodings(data):
            yield [_Interpretation(partial(_lines, text, mark), mark, encoding) for mark in ",;\t|"]


def _lines(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    return ((reader.line_num, cells) for cells in reader)


def _rows(reading: _Interpretation) -> Iterator[Row]:
    for line, raw in reading.lines():
        cells = [sys.intern(cell.strip()) for cell in raw]  # exports repeat most of their cells
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield line, tuple(cells)


def _headers(reading: _Interpretation, column: str, seen: list[str]) -> Iterator[Row]:
    """The rows near the top that have the column's name. `seen` gets the likeliest header."""
    if not (head := list(islice(_rows(reading), _HEAD_ROWS))):
        return
    width = Counter(len(cells) for _, cells in reversed(head)).most_common(1)[0][0]
    seen += next(cells for _, cells in head if len(cells) >= width)
    found = False
    for line, cells in head:
        if found and any(map(marks_of, cells)) and fold(column) not in map(fold, cells):
            break  # the data has begun, so what matched before was no mere title
        if positions_of(column, cells):
            found = True
            yield line, cells
        if len(cells) >= width and marks_of(column):
            break  # further down, a match would be data and no header


def _table(reading: _Interpretation, head: Row, whole: bool) -> Sheet:
    top, header = head
    rows = [row for row in _rows(reading) if row[0] > top]
    end = len(rows) if whole else body_length(rows, len(header))
    for line, cells in rows[:end]:
        if len(cells) > len(header):
            raise InputError(f"line {line} has more cells than the header on line {top}")
        if cells == header:
            raise InputError(f"line {line} repeats the header; remove it")
        if SUMMARY.fullmatch(cells[0]):
            raise InputError(f"line {line} is a {quoted(cells[0])} row among the data; remove it")
    body = _with_blanks(rows[:end]) if len(header) == 1 else rows[:end]
    usual_mark = "," if reading.delimiter == ";" and len(header) > 1 else "."
    return Sheet(top, header, body, rows[end:], usual_mark, reading.encoding)


def _with_blanks(rows: list[Row]) -> list[Row]:
    """In a single column a blank line is a gap, unless all lines are spaced so."""
    filled = dict(rows)
    if not rows or (len(rows) > 2 and not any(line + 1 in filled for line in filled)):
        return rows
    return [(line, filled.get(line, ())) for line in range(rows[0][0], rows[-1][0] + 1)]
