"""What one cell holds: a number, a gap, a time or text."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import count, islice, product
from string import ascii_uppercase
from typing import Literal

import numpy as np

from nashmesh.data.stamps import Floats, is_stamp
from nashmesh.errors import InputError
from nashmesh.words import quoted

Row = tuple[str, ...]

_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:\{group}\d{{3}})+|\d+)(?:\{mark}\d*)?|\{mark}\d+)"
        r"(?:[eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_PLAIN = {".": re.compile(r"[0-9.eE+-]*"), ",": re.compile(r"[0-9,eE+-]*")}
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_UNIX = re.compile(r"[12]\d{9}(?:\d{3}){0,3}(?:\.\d+)?")
_SPACE_IN_NUMBER = re.compile(r"(?<=\d)[\s'’](?=\d{3}(?!\d))")
_CURRENCY = re.compile(
    r"\s*(?:(?:US|AU|CA|NZ|[ACR])?\$|[£¥₠-₿]|(?<![a-z])(?:EUR|USD|GBP|CHF|[DNS][KOE]K|PLN|CZK)"
    r"|kr\.?|zł|Kč)\s*",
    re.I,
)
_GAP = re.compile(
    r"[-–—−?*]*|\.+|#?n[/.]?[ae]\.?|#nv|k\.\s?a\.|nan|null|none|nil|missing|no data|"
    r"unavailable|unknown|not available",
    re.I,
)


def fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def is_gap(cell: str) -> bool:
    return bool(_GAP.fullmatch(cell))


def _bare(cell: str) -> str:
    """Without currency, and with an accountant's (1.50) or 1.50- as -1.50."""
    cell = _SPACE_IN_NUMBER.sub("", _CURRENCY.sub("", cell, count=1)).replace("−", "-")
    return re.sub(r"^\((.+)\)$|^(.+)-$", r"-\1\2", cell)


def marks_of(cell: str) -> list[str]:
    """The decimal marks with which the cell is a number."""
    bare = _bare(cell)
    return [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(bare)]


def number(cell: str, mark: str) -> float:
    """NaN unless it is a finite number."""
    if not _NUMBER[mark].fullmatch(bare := _bare(cell)):
        return math.nan
    value = float(bare.replace("," if mark == "." else ".", "").replace(",", "."))
    return value if math.isfinite(value) else math.nan


def numbers(cells: Sequence[str], mark: str) -> Floats:
    """As `number` for each cell, and far faster where all are plain or empty."""
    if _PLAIN[mark].fullmatch("".join(cells)):
        with suppress(ValueError):
            values = np.array([float(cell.replace(",", ".") or "nan") for cell in cells])
            return np.where(np.isfinite(values), values, np.nan)
    known = {cell: number(cell, mark) for cell in set(cells)}
    return np.array([known[cell] for cell in cells])


def decimal_mark(cells: Iterable[tuple[int, str]], usual: str, others: Iterable[str] = ()) -> str:
    """The mark that the cells prove, or else the `usual` one, which the delimiter suggests.

    Files with semicolons have either mark. So there, 10,234 is in doubt unless one of the
    `others`, which are the cells of other columns, proves the comma.
    """
    doubts, seen = [], set()
    for line, cell in cells:
        if cell in seen or not ("." in cell or "," in cell):
            continue
        seen.add(cell)
        if len(fits := marks_of(cell)) == 1:
            return fits[0]
        if _GROUPED.fullmatch(_bare(cell)):
            doubts.append((line, cell))
    if usual == "." or (doubts and any(marks_of(one) == [","] for one in others if "," in one)):
        doubts = [(line, cell) for line, cell in doubts if usual not in cell]
    if doubts:
        raise InputError(
            f"line {doubts[0][0]}: {quoted(doubts[0][1])} may have decimals or thousands; "
            'beside the file\'s name, say decimal = "." or decimal = ","'
        )
    return usual


def is_time(cell: str) -> bool:
    """Whether it is a date, a time of day, or a Unix time."""
    return bool(_UNIX.fullmatch(cell)) or (not cell.isidentifier() and kind_of(cell) == "time")


def untitled(row: Sequence[str]) -> Row:
    """Titles for a table that has none: "time" for times in front, and a spreadsheet's letters."""
    letters = ("".join(one) for size in count(1) for one in product(ascii_uppercase, repeat=size))
    first, *rest = islice(letters, len(row))
    return "time" if rest and is_time(row[0]) else first, *rest


def kind_of(cell: str) -> Literal["gap", "time", "number", "text"]:
    if is_gap(cell):
        return "gap"
    if _NUMBER["."].fullmatch(cell):  # the usual case, and far quicker to tell than a time
        return "number"
    if is_stamp(cell):
        return "time"
    return "number" if marks_of(cell) else "text"
