"""Rows of sums and notes below a table. They are told by their shape, so in any language."""

import math
import re
from collections.abc import Sequence
from itertools import islice
from statistics import mode

import numpy as np

from nashmesh.data.cells import Row, is_gap, kind_of, marks_of, number, numbers

SUMMARY = re.compile(r"((grand |sub)?totals?|sum(me)?|gesamt|average|mean):?", re.I)
_LONGEST = 20
_SAMPLE, _COLUMNS = 200, 8  # the rows and columns that show what a row of data looks like
_ROUNDING = 1e-4  # an export may round its cells and its sums apart


def body_length(rows: Sequence[Row]) -> int:
    """How many rows come before the footer."""
    sample = rows[: min(_SAMPLE, len(rows) // 2 + 1)]
    kinds = [mode(map(kind_of, column)) for column in islice(zip(*sample, strict=False), _COLUMNS)]
    end = len(rows)
    while end > max(1, len(rows) - _LONGEST) and _is_footer(rows, end - 1, kinds):
        end -= 1
    return end


def _is_footer(rows: Sequence[Row], index: int, kinds: Sequence[str]) -> bool:
    """`kinds` are those that most cells of the first columns have."""
    row = rows[index]
    label = next(filter(None, row))
    if SUMMARY.fullmatch(label):
        return True
    if "time" in kinds:
        return kind_of(row[kinds.index("time")]) != "time"
    if kinds[0] == "number":
        is_note = kind_of(row[0]) == "text" and (" " in label or not label[0].isdigit())
        lacks_first = is_gap(row[0]) and len(kinds) > 1 and kinds[1] != "gap"
    else:
        only_words = set(map(kind_of, row)) <= {"text", "gap"}
        is_note = kinds[0] == "text" and "number" in kinds and only_words and " " in label
        lacks_first = kinds[0] == "text" and not row[0]
    return is_note or lacks_first or _adds_up(rows[:index], row, 3 if kinds[0] == "text" else 5)


def _adds_up(above: Sequence[Row], row: Row, enough: int) -> bool:
    """Whether each of its numbers is the sum of `enough` others, so that it is no accident."""
    totals = {at: cell for at, cell in enumerate(row) if marks_of(cell)}
    for at, total in totals.items():
        cells = [one[at] for one in above if at < len(one)]
        marks = marks_of(total) if "," in total + "".join(cells) else ["."]
        if not any(_is_sum(cells, total, mark, enough) for mark in marks):
            return False
    return bool(totals)


def _is_sum(cells: Sequence[str], total: str, mark: str, enough: int) -> bool:
    terms, wanted = np.nan_to_num(numbers(cells, mark)), number(total, mark)
    stands_out = np.count_nonzero(terms) >= enough and abs(wanted) > np.abs(terms).max()
    return bool(stands_out) and math.isclose(terms.sum(), wanted, rel_tol=_ROUNDING)
