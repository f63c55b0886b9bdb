"""Finding the table in a CSV, xlsx or JSON file, as spreadsheets and people save them."""

import csv
import io
import logging
import re
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from nashmesh.data import headers, layouts
from nashmesh.data.cells import Row, cell_at, kind_of, marks_of
from nashmesh.data.files import decodings, read_bytes, with_progress
from nashmesh.data.footers import SUMMARY, body_length
from nashmesh.data.json_tables import read_json
from nashmesh.data.keys import RowSelection
from nashmesh.data.long_format import mixture
from nashmesh.data.plain_copies import is_copy
from nashmesh.data.sheets import Sheet, positions_of
from nashmesh.data.stamps import Floats
from nashmesh.data.workbooks import is_workbook, read_sheets
from nashmesh.errors import InputError
from nashmesh.words import listed, quoted, suggestion

log = logging.getLogger(__name__)

MAX_CSV_MB = 128
_HEAD_ROWS = 100  # how far down the header may be
_NARROW = 4
"""Files with more columns repeat most of their cells, so interning them is worth its time."""
_JSON = re.compile(r'\s*(\[\s*)*\{\s*"')

T = TypeVar("T")


class Column(NamedTuple):
    path: Path
    sheet: Sheet
    position: int
    values: Floats
    """One for each row of the sheet; NaN for a gap."""

    @property
    def name(self) -> str:
        return self.sheet.header[self.position]

    @property
    def is_copy(self) -> bool:
        return is_copy(self.path)

    @property
    def unit(self) -> str | None:
        """From its title, from the row of units, or from a column of units."""
        sheet = self.sheet
        said = [self.name, f"({cell_at((0, sheet.units), self.position).strip('[]()')})"]
        said += [f"({cell_at(sheet.rows[0], at)})" for at in headers.unit_columns(sheet.header)]
        return next(filter(None, map(headers.unit_in, said)), None)

    def warn(self, warning: str) -> None:
        if warning not in self.sheet.warnings:
            self.sheet.warnings.add(warning)
            log.warning("%s: %s", self.path, warning)

    def samples(self) -> Floats:
        return self.values[~np.isnan(self.values)]

    def origin(self) -> tuple[object, ...]:
        """Equal for columns whose samples come from the same rows."""
        return self.sheet, np.isnan(self.values).tobytes()

    def warn_of_samples(self) -> None:
        if mixed := mixture(self.sheet, self.position):
            self.warn(mixed)
        if len(gaps := np.flatnonzero(np.isnan(self.values))):
            first = self.sheet.complaint(gaps[0], self.position)
            self.warn(f"skipped {len(gaps)} gap(s); the first is on {first}")


class _Interpretation(NamedTuple):
    """One way to cut a file into cells."""

    lines: Callable[[], Iterable[tuple[int, list[str]]]]
    delimiter: str = ","
    encoding: str = "utf-8"
    sheet: str | None = None
    may_have_footer: bool = True


class Spreadsheet:
    """A file, or one sheet of it. Its table is the one whose header has the column asked for."""

    def __init__(self, path: Path, sheet: str | None = None) -> None:
        self.path, self._sheet = path, sheet
        self._found: list[Sheet] = []
        self._picked: dict[tuple[Sheet, str], Sheet] = {}

    def column(self, name: str | None, selection: RowSelection) -> Column:
        """Without a name, the values of a table that has a column for each time of day."""

        def read(sheet: Sheet) -> Column:
            sheet = layouts.by_time(sheet) if name is None else sheet
            position = len(sheet.header) - 1 if name is None else sheet.position(name)
            return Column(self.path, sheet, position, sheet.numbers(position, selection.decimal))

        return self.read(name, selection, read)

    def read(self, column: str | None, selection: RowSelection, use: Callable[[Sheet], T]) -> T:
        """What `use` makes of the first table with this column that it accepts."""
        known = [sheet for sheet in self._found if _is_header(sheet.header, column)]
        first_error = None
        for table in known or self._tables(column):
            try:
                whole = table if isinstance(table, Sheet) else _table(self.path, *table)
                key = whole, repr(selection.where)
                if key not in self._picked:
                    self._picked[key] = whole.picked(selection.where or {})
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

    def _tables(self, column: str | None) -> list[tuple[_Interpretation, Row]]:
        """Each way to read the file in which the column has a header. There is at least one."""
        data = read_bytes(self.path, MAX_CSV_MB)
        titles: list[str] = []
        wanted = "a column for each time of day" if column is None else f"a column {quoted(column)}"
        try:
            for readings in _readings(self.path, data, self._sheet):
                found = [(one, row) for one in readings for row in _headers(one, column, titles)]
                sheets = list(dict.fromkeys(quoted(one.sheet or "") for one, _ in found))
                if len(sheets) > 1:
                    raise InputError(
                        f"the sheets {listed(sheets)} have {wanted}; "
                        f"say which, as in sheet = {sheets[0]}"
                    )
                if found:
                    return found
            if titles and column is None:
                raise InputError(f'no header has {wanted}, as layout = "days" needs')
            if titles and column is not None:
                raise InputError(f"no column named {quoted(column)}{suggestion(column, titles)}")
            raise InputError("not a text file; save it as CSV" if b"\0" in data else "it is empty")
        except csv.Error as error:
            raise InputError(f"{self.path}: not a CSV file: {error}") from error
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from error


def _readings(path: Path, data: bytes, sheet: str | None) -> Iterator[list[_Interpretation]]:
    """For each encoding that the bytes could be in."""
    if is_workbook(data):
        sheets = read_sheets(path, data, sheet).items()
        yield [_Interpretation(partial(enumerate, cells, 1), sheet=name) for name, cells in sheets]
        return
    for encoding, text in decodings(data):
        if _JSON.match(text):
            tables = read_json(text)
            if sheet and sheet not in tables:
                names = listed([quoted(name) for name in tables])
                raise InputError(f"no list named {quoted(sheet)}; it has {names}")
            yield [
                _Interpretation(partial(enumerate, cells), sheet=name, may_have_footer=False)
                for name, cells in tables.items()
                if sheet in (None, name)
            ]
        elif sheet:
            raise InputError("only an xlsx file has sheets")
        else:
            lines = io.StringIO(text).readlines()
            yield [_Interpretation(partial(_cut, lines, mark), mark, encoding) for mark in ",;\t|"]


def _cut(lines: list[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return ((reader.line_num, cells) for cells in reader)


def _rows(reading: _Interpretation) -> Iterator[Row]:
    for line, raw in reading.lines():
        cells = list(map(str.strip, raw))
        if len(cells) > _NARROW:
            cells = list(map(sys.intern, cells))
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield line, tuple(cells)


def _is_header(cells: tuple[str, ...], column: str | None) -> bool:
    return bool(layouts.time_columns(cells) if column is None else positions_of(column, cells))


def _headers(reading: _Interpretation, column: str | None, seen: list[str]) -> Iterator[Row]:
    """The rows near the top that have the column's name. `seen` gets the likeliest header."""
    if not (head := list(islice(_rows(reading), _HEAD_ROWS))):
        return
    width = Counter(len(cells) for _, cells in reversed(head)).most_common(1)[0][0]
    seen += next(cells for _, cells in head if len(cells) >= width)
    found = False
    for line, cells in head:
        if _is_header(cells, column):
            found = True
            yield line, cells
        elif found and any(map(marks_of, cells)):
            break  # the data has begun, so what matched before was no mere title
        if len(cells) >= width and marks_of(column or ""):
            break  # further down, a match would be data and no header


def _table(path: Path, reading: _Interpretation, head: Row) -> Sheet:
    top, header = head
    rows = [row for row in with_progress(_rows(reading), path) if row[0] > top]
    units = rows.pop(0)[1] if len(rows) > 1 and _holds_units(*rows[:2]) else ()
    has_footer = reading.may_have_footer and not is_copy(path)
    end = body_length(rows, len(header)) if has_footer else len(rows)
    for line, cells in rows[:end]:
        if len(cells) > len(header):
            raise InputError(f"line {line} has more cells than the header on line {top}")
        if cells == header:
            raise InputError(f"line {line} repeats the header; remove it")
        if SUMMARY.fullmatch(cells[0]):
            raise InputError(f"line {line} is a {quoted(cells[0])} row among the data; remove it")
    body = _with_blanks(rows[:end]) if len(header) == 1 else rows[:end]
    usual_mark = "," if reading.delimiter == ";" and len(header) > 1 else "."
    return Sheet(top, header, body, rows[end:], usual_mark, reading.encoding, units)


def _holds_units(row: Row, below: Row) -> bool:
    """Whether it has only words, among them a unit above a number."""
    cells = list(enumerate(row[1]))
    return all(kind_of(cell) in ("text", "gap") for _, cell in cells) and any(
        headers.is_unit(cell) and kind_of(cell_at(below, at)) != "text" for at, cell in cells
    )


def _with_blanks(rows: list[Row]) -> list[Row]:
    """In a single column a blank line is a gap, unless all lines are spaced so."""
    filled = dict(rows)
    if not rows or (len(rows) > 2 and not any(line + 1 in filled for line in filled)):
        return rows
    return [(line, filled.get(line, ())) for line in range(rows[0][0], rows[-1][0] + 1)]
