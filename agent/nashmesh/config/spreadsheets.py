"""Columns of numbers from CSV files, as spreadsheets and people save them."""

import csv
import io
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from nashmesh.config.documents import decodings, read_bytes
from nashmesh.errors import InputError
from nashmesh.game.arrays import Array
from nashmesh.words import quoted, suggestion

MAX_CSV_MB = 128
_HEAD_ROWS = 100  # how far down the header may be
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GAP = re.compile(r"(?<=\d)[\s'’](?=\d{3}(?!\d))")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:\{group}\d{{3}})+|\d+)(?:\{mark}\d*)?|\{mark}\d+)"
        r"(?:[eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_SUMMARY = re.compile(r"(grand |sub)?totals?:?|sum(me)?:?|gesamt:?|average:?|mean:?")

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class _Layout:
    text: str
    delimiter: str
    line: int
    header: list[str]
    position: int


def read_column(path: Path, column: str, decimal: str | None = None) -> Array:
    """A column's numbers. `decimal` settles whether 1,234 is about one or over a thousand."""
    first_error: InputError | None = None
    try:
        for layout in _layouts(path, column):
            try:
                return _numbers(layout, decimal)
            except InputError as error:
                first_error = first_error or error
    except csv.Error as error:
        raise InputError(f"{path}: not a CSV file: {error}") from error
    raise InputError(f"{path}: {first_error}")


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield reader.line_num, cells


def _fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _layouts(path: Path, column: str) -> list[_Layout]:
    """Each way to read the file in which the column has a header. There is at least one."""
    headers: list[str] = []
    layouts: list[_Layout] = []
    for _, text in decodings(read_bytes(path, MAX_CSV_MB)):
        for delimiter in ",;\t|":
            head = list(islice(_rows(text, delimiter), _HEAD_ROWS))
            if not head:
                raise InputError(f"{path}: the file is empty")
            found = False
            width = Counter(len(cells) for _, cells in reversed(head)).most_common(1)[0][0]
            for line, cells in head:
                if found and any(map(_is_number, cells)) and _fold(column) not in map(_fold, cells):
                    break  # the data has begun, so what matched before was no mere title
                positions = [at for at, cell in enumerate(cells) if cell == column.strip()] or [
                    at for at, cell in enumerate(cells) if _fold(cell) == _fold(column)
                ]
                if len(positions) > 1:
                    raise InputError(f"{path}: line {line} has the column {quoted(column)} twice")
                if positions:
                    found = True
                    layouts.append(_Layout(text, delimiter, line, cells, positions[0]))
                if len(cells) >= width and _is_number(column):
                    break  # further down, a match would be data and no header
            headers += next(cells for _, cells in head if len(cells) >= width)
        if layouts:
            return layouts
    if not headers:
        raise InputError(f"{path}: not a text file; save it as CSV")
    raise InputError(f"{path}: no column named {quoted(column)}{suggestion(column, headers)}")


def _is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def _numbers(layout: _Layout, decimal: str | None) -> Array:
    name = quoted(layout.header[layout.position])
    cells = list(_cells(layout, name))
    if not cells:
        raise InputError(f"the column {name} has no rows")
    mark = decimal or _decimal_mark(layout, cells)
    values = np.empty(len(cells))
    for index, (line, cell) in enumerate(cells):
        plain = cell.replace("," if mark == "." else ".", "").replace(",", ".")
        values[index] = float(plain) if _NUMBER[mark].fullmatch(cell) else math.nan
        if not math.isfinite(values[index]):
            problem = f"holds {quoted(cell[:40])}, not a number" if cell else "is empty"
            raise InputError(f"line {line}: the column {name} {problem}")
    return values


def _cells(layout: _Layout, name: str) -> Iterator[tuple[int, str]]:
    for line, cells in _rows(layout.text, layout.delimiter):
        if line <= layout.line:
            continue
        if len(cells) > len(layout.header):
            raise InputError(f"line {line} has more cells than the header on line {layout.line}")
        if cells == layout.header:
            raise InputError(f"line {line} repeats the header; remove it")
        if _SUMMARY.fullmatch(cells[0].casefold()):
            raise InputError(f"line {line} is a {quoted(cells[0])} row, not a sample; remove it")
        cell = cells[layout.position] if layout.position < len(cells) else ""
        yield line, _GAP.sub("", cell).replace("−", "-")


def _decimal_mark(layout: _Layout, cells: list[tuple[int, str]]) -> str:
    """The mark that the cells prove, or else the one that the delimiter makes plain."""
    for _, cell in cells:
        fits = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
        if len(fits) == 1:
            return fits[0]
    usual = "," if layout.delimiter == ";" and len(layout.header) > 1 else "."
    for line, cell in cells:
        if _GROUPED.fullmatch(cell) and usual not in cell:
            raise InputError(
                f"line {line}: {quoted(cell)} may have decimals or thousands; "
                'beside `csv`, say decimal = "." or decimal = ","'
            )
    return usual
