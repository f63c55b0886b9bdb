"""A table of cells under a header, and its columns as numbers."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from nashmesh.data.cells import Row, cell_at, decimal_mark, fold, is_gap, number, numbers
from nashmesh.data.stamps import Floats
from nashmesh.errors import InputError
from nashmesh.words import listed, quoted, suggestion


def positions_of(column: str, header: tuple[str, ...]) -> list[int]:
    return [at for at, cell in enumerate(header) if cell == column.strip()] or [
        at for at, cell in enumerate(header) if fold(cell) == fold(column)
    ]


@dataclass(frozen=True, eq=False)
class Sheet:
    line: int
    header: tuple[str, ...]
    rows: list[Row]
    footer: list[Row]
    usual_mark: str
    """The decimal mark that the delimiter suggests."""
    encoding: str
    units: tuple[str, ...] = ()
    """The row of units below the header, if there is one."""
    warnings: set[str] = field(default_factory=set)
    """Those that have been given, so that each comes once however many columns are read."""
    _columns: dict[int, list[str]] = field(default_factory=dict, init=False)

    def title(self, position: int) -> str:
        """With what the row of units adds."""
        return f"{self.header[position]} {cell_at((0, self.units), position)}".strip()

    def position(self, column: str) -> int:
        match positions_of(column, self.header):
            case [position]:
                return position
            case []:
                hint = suggestion(column, self.header)
                raise InputError(f"no column named {quoted(column)}{hint}")
        raise InputError(f"line {self.line} has the column {quoted(column)} twice")

    def cells(self, position: int) -> list[str]:
        if position not in self._columns:
            column = [row[position] if position < len(row) else "" for _, row in self.rows]
            self._columns[position] = column
        return self._columns[position]

    def picked(self, where: Mapping[str, object]) -> "Sheet":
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
            rows = [row for row, cell in zip(sheet.rows, cells, strict=True) if cell in fitting]
            sheet = replace(sheet, rows=rows)
        return sheet

    def mark(self, position: int) -> str:
        if self.usual_mark == "." and "," not in "".join(self.cells(position)):
            return "."
        cells = ((row[0], cell_at(row, position)) for row in self.rows)
        return decimal_mark(cells, self.usual_mark)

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
        cell = cell_at(self.rows[index], position)
        problem = f"holds {quoted(cell[:40])}, not {wanted}" if cell else "is empty"
        return f"line {self.rows[index][0]}: the column {quoted(self.header[position])} {problem}"


def _fits(cell: str, wanted: object) -> bool:
    return fold(cell) == fold(str(wanted)) or wanted in (number(cell, "."), number(cell, ","))
