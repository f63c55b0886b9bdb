"""Exports that hold several series in one column, which another column tells apart."""

import json
import re
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from nashmesh.data.cells import kind_of
from nashmesh.data.sheets import Sheet
from nashmesh.data.times import times_of
from nashmesh.errors import InputError
from nashmesh.game.arrays import Array
from nashmesh.words import listed, quoted

_PART_OF_A_TIME = re.compile(r"(week)?day|tag|month|year|hour|hr|minute|period|interval", re.I)


def mixture(sheet: Sheet, position: int) -> str | None:
    """What to tell whoever reads this column as one series, if it is several."""
    at = next((at for at in _telling(sheet) if at != position), None)
    if at is None:
        return None
    name, values = sheet.header[at], [quoted(one) for one in dict.fromkeys(sheet.cells(at))]
    key = name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else json.dumps(name, ensure_ascii=False)
    return (
        f"its times repeat, and the column {quoted(name)} tells the rows apart "
        f"({listed(values)}): pick some, as in where = {{ {key} = {values[0]} }}"
    )


@lru_cache(maxsize=4)  # a file may have a column for each of a thousand players
def _telling(sheet: Sheet) -> list[int]:
    """The columns that bring order into the times, the best first."""
    labels = {
        at: cells
        for at, title in enumerate(sheet.header)
        if 1 < len(set(cells := sheet.cells(at))) < len(cells)
        and not _PART_OF_A_TIME.fullmatch(title)
        and (kind_of(cells[0]) == "text" or cells[0].isdigit())
    }
    try:
        times = times_of(sheet, None) if labels else None
    except InputError:
        return []
    if times is None or not (before := _disorder(moments := times.in_order(), times.dated)):
        return []
    precise = times.dated and any(stamp.seconds for stamp in times.stamps)
    ranks = {}
    for at, cells in labels.items():
        left = sum(_disorder(group, times.dated) for group in _groups(moments, cells))
        is_text = not cells[0].isdigit()
        if at not in times.positions and (left < before if is_text else precise and not left):
            ranks[at] = left, not is_text
    return sorted(ranks, key=ranks.__getitem__)


def _groups(moments: Array, cells: Sequence[str]) -> list[Array]:
    _, which, counts = np.unique(cells, return_inverse=True, return_counts=True)
    return np.split(moments[np.argsort(which, kind="stable")], np.cumsum(counts)[:-1])


def _disorder(moments: Array, dated: bool) -> int:
    """Repeats and jumps back, beyond the hour that comes twice when the clocks change."""
    unique, counts = np.unique(moments, return_counts=True)
    repeats, steps = len(moments) - len(unique), np.diff(moments)
    if not dated:
        return repeats
    hours = np.unique(unique[counts > 1] // 3600)
    once_a_year = (np.diff(hours) > 300 * 24).all() and np.isin(hours % 24, (1, 2, 3)).all()
    jumps = min((steps < -3600).sum(), (steps > 3600).sum())
    return int(jumps) + (0 if once_a_year and counts.max() <= 2 else repeats)
