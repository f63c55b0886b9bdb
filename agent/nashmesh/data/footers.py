"""Rows of sums and notes below a table. They are told by their shape, so in any language."""

import math
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from nashmesh.data.cells import Row, cell_at, is_gap, kind_of, marks_of, number, numbers

SUMMARY = re.compile(r"((grand |sub)?totals?|sum(me)?|gesamt|average|mean):?", re.I)
_LONGEST = 20
_SAMPLE = 200
_ROUNDING = 1e-4  # an export may round its cells and its sums apart


def body_length(rows: Sequence[Row], width: int) -> int:
    """How many rows come before the footer."""
    if not rows:
        return 0
    sample = rows[: min(_SAMPLE, len(rows) // 2 + 1)]
    kinds = [
        Counter(kind_of(cell_at(row, at)) for row in sample).most_common(1)[0][0]
        for at in range(min(width, 8))
    ]
    end = len(rows)
    while end > max(1, len(rows) - _LONGEST) and (
        _stands_out(rows[end - 1], kinds) or _adds_up(rows[: end - 1], rows[end - 1], kinds)
    ):
        end -= 1
    return end


def _stands_out(row: Row, kinds: Sequence[str]) -> bool:
    """Whether it lacks what the rows above begin with: a time, a number or a name."""
    cells = row[1]
    label = next(filter(None, cells), "")
    if not label or SUMMARY.fullmatch(label):
        return True
    if "time" in kinds:
        return kind_of(cell_at(row, kinds.index("time"))) != "time"
    if kinds[0] == "number":
        is_note = kind_of(cells[0]) == "text" and (" " in label or not label[0].isdigit())
        return is_note or (is_gap(cells[0]) and len(kinds) > 1 and kinds[1] != "gap")
    is_note = "number" in kinds and all(kind_of(cell) in ("text", "gap") for cell in cells)
    return kinds[0] == "text" and (not cells[0] or (is_note and " " in label))


def _adds_up(above: Sequence[Row], row: Row, kinds: Sequence[str]) -> bool:
    """Whether each of its numbers is the sum of enough others that it is no accident."""
    if "time" in kinds:
        return False
    enough = 3 if kinds[0] == "text" else 5
    positions = [at for at, cell in enumerate(row[1]) if marks_of(cell)]
    for at in positions:
        cells, total = [cell_at(one, at) for one in above], row[1][at]
        marks = marks_of(total) if "," in total + "".join(cells) else ["."]
        if not any(_is_sum(cells, total, mark, enough) for mark in marks):
            return False
    return bool(positions)


def _is_sum(cells: Sequence[str], total: str, mark: str, enough: int) -> bool:
    sizes, wanted = np.abs(terms := np.nan_to_num(numbers(cells, mark))), number(total, mark)
    stands_out = np.count_nonzero(sizes) >= enough and abs(wanted) > sizes.max()
    return bool(stands_out) and math.isclose(terms.sum(), wanted, rel_tol=_ROUNDING)
