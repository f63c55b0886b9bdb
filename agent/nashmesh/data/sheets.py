"""A table of text cells under a header, and its columns as numbers."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from functools import cached_property
from itertools import compress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nashmesh.data import headers
from nashmesh.data.cells import Row, decimal_mark, fold, is_gap, kind_of, number, numbers
from nashmesh.data.plain_copies import is_copy
from nashmesh.data.stamps import Floats
from nashmesh.errors import InputError
from nashmesh.words import listed, quoted, suggestion

log = logging.getLogger(__name__)

_SAMPLE = 2_000  # the rows in which other columns may show the decimal mark


def positions_of(column: str, header: Row, by_ending: bool = False) -> list[int]:
    """With `by_ending`, "NL" also finds "areas.NL" if no title is just "NL"."""
    if exact := [at for at, cell in enumerate(header) if cell == column.strip()]:
        return exact
    wanted, titles = fold(column), list(map(fold, header))
    return [at for at, title in enumerate(titles) if title == wanted] or [
        at for at, title in enumerate(titles) if by_ending and title.endswith(f".{wanted}")
    ]


@dataclass(frozen=True, eq=False)
class Sheet:
    path: Path
    line: int
    """The number of the header's line."""
    header: Row
    units: Row
    """The row of units below the header; empty cells if there is none."""
    lines: list[int]
    rows: list[Row]
    """Each is as long as the header, and has its number in `lines`."""
    above: list[str]
    """The cells above the header."""
    usual_mark: str
    """The decimal mark that the delimiter suggests."""
    encoding: str
    facts: Mapping[str, str] = field(default_factory=dict)
    """The named values that stand above or beside the table."""
    _warned: set[str] = field(default_factory=set)

    def warn(self, warning: str) -> None:
        """Each warning comes once, however many columns are read."""
        if warning not in self._warned and not is_copy(self.path):
            self._warned.add(warning)
            log.warning("%s: %s", self.path, warning)

    @cached_property
    def remarks(self) -> list[str]:
        """The text in the first row and above the header, which may name a unit or a zone."""
        return [cell for cell in (*self.rows[0], *self.above) if kind_of(cell) == "text"]

    @cached_property
    def unit(self) -> str | None:
        """The one in a column of units, or else in the remarks."""
        first_row = zip(self.header, self.rows[0], strict=True)
        units = [f"({cell})" for title, cell in first_row if headers.names_units(title)]
        return next(filter(None, map(headers.unit_in, units + self.remarks)), None)

    @cached_property
    def zone(self) -> tzinfo | None:
        """The zone or offset that the file states for its times."""
        return headers.stated_zone(self.facts)

    def title(self, position: int) -> str:
        """With what the row of units adds."""
        return f"{self.header[position]} {self.units[position]}".strip()

    def position(self, column: str) -> int:
        match positions_of(column, self.header, by_ending=True):
            case [position]:
                return position
            case [one, other, *_] if fold(self.header[one]) != fold(self.header[other]):
                both = listed([quoted(self.header[one]), quoted(self.header[other])])
                raise InputError(f"the columns {both} both end in {quoted(column)}; name one")
            case []:
                hint = suggestion(column, self.header)
                raise InputError(f"no column named {quoted(column)}{hint}")
        raise InputError(f"line {self.line} has the column {quoted(column)} twice")

    def cells(self, position: int) -> list[str]:
        return [row[position] for row in self.rows]

    def picked(self, where: Mapping[str, object]) -> "Sheet":
        """The rows that have one of the wanted values in each of these columns."""
        sheet = self
        for column, wanted in where.items():
            cells = sheet.cells(sheet.position(column))
            values = dict.fromkeys(cells)
            fitting: set[object] = set()
            for one in wanted if isinstance(wanted, list) else [wanted]:
                fits = {one} if one in values else {cell for cell in values if _fits(cell, one)}
                if not fits:
                    raise InputError(
                        f"no row has {quoted(str(one))} in the column {quoted(column)}, "
                        f"which holds {listed([quoted(value) for value in values])}"
                    )
                fitting |= fits
            kept = [cell in fitting for cell in cells]
            lines, rows = list(compress(sheet.lines, kept)), list(compress(sheet.rows, kept))
            sheet = replace(sheet, lines=lines, rows=rows)
        return sheet

    def mark(self, position: int) -> str:
        """The column's decimal mark."""
        cells = self.cells(position)
        if self.usual_mark == "." and "," not in "".join(cells):
            return "."
        others = (cell for row in self.rows[:_SAMPLE] for cell in row)
        return decimal_mark(zip(self.lines, cells, strict=True), self.usual_mark, others)

    def numbers(self, position: int, decimal: str | None) -> Floats:
        """With NaN for each gap. `decimal` settles what 1,234 is."""
        if not self.rows:
            raise InputError(f"the column {quoted(self.header[position])} has no rows")
        mark, cells = decimal or self.mark(position), self.cells(position)
        values = numbers(cells, mark)
        gaps = np.flatnonzero(np.isnan(values)).tolist()
        wrong = [index for index in gaps if not is_gap(cells[index])]
        if wrong or len(gaps) == len(values):
            raise InputError(self.complaint(wrong[0] if wrong else 0, position))
        return values

    def complaint(self, index: int, position: int, wanted: str = "a number") -> str:
        cell = self.rows[index][position]
        problem = f"holds {quoted(cell[:40])}, not {wanted}" if cell else "is empty"
        return f"line {self.lines[index]}: the column {quoted(self.header[position])} {problem}"


class Column(NamedTuple):
    sheet: Sheet
    position: int
    values: Floats
    """One for each row of the sheet; NaN for a gap."""

    @property
    def name(self) -> str:
        return self.sheet.header[self.position]

    @property
    def unit(self) -> str | None:
        below = self.sheet.units[self.position].strip("[]()")
        return headers.unit_in(self.name) or headers.unit_in(f"({below})") or self.sheet.unit

    def samples(self) -> Floats:
        return self.values[~np.isnan(self.values)]

    def origin(self) -> tuple[object, ...]:
        """Equal for columns whose samples come from the same rows."""
        return self.sheet, np.isnan(self.values).tobytes()


def _fits(cell: str, wanted: object) -> bool:
    return fold(cell) == fold(str(wanted)) or wanted in (number(cell, "."), number(cell, ","))
