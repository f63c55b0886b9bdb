"""Exports that hold several series in one column, which another column tells apart."""

import json
import re
from difflib import SequenceMatcher
from functools import lru_cache

import numpy as np

from nashmesh.data.cells import kind_of
from nashmesh.data.headers import part_of_a_time, words
from nashmesh.data.sheets import Sheet
from nashmesh.data.stamps import Floats
from nashmesh.data.times import times_of
from nashmesh.errors import InputError
from nashmesh.words import listed, quoted

_MOST_JOINED = 10


def mixture(sheet: Sheet, position: int, time: str | None = None) -> str | None:
    """What to tell whoever reads this column as one series, if it is several."""
    for at, groups in _labels(sheet, time):
        if at != position:
            name, values = sheet.header[at], [quoted(value) for value in groups]
            key = (
                name
                if re.fullmatch(r"[\w-]+", name, re.A)
                else json.dumps(name, ensure_ascii=False)
            )
            one = [quoted(value) for value in _one_series(groups)]
            example = f"[{', '.join(one)}]" if one[1:] else one[0]
            return (
                f"its times repeat, and the column {quoted(name)} tells the rows apart "
                f"({listed(values)}): pick some, as in where = {{ {key} = {example} }}"
            )
    return None


def _one_series(groups: dict[str, Floats]) -> list[str]:
    """The first label, and similar ones with the times that it lacks, as a night rate has."""
    first, *others = groups
    chosen, covered = [first], groups[first]
    others = sorted(
        others[:_MOST_JOINED], key=lambda one: -SequenceMatcher(None, first, one).ratio()
    )
    for label in others:
        if set(words(label)) & set(words(first)) and not np.isin(groups[label], covered).any():
            chosen.append(label)
            covered = np.concatenate([covered, groups[label]])
    return chosen if len(chosen) < len(groups) else [first]


@lru_cache(maxsize=4)  # a file may have a column for each of a thousand players
def _labels(sheet: Sheet, time: str | None) -> list[tuple[int, dict[str, Floats]]]:
    """The columns that bring order into the times, the best first, with each label's times."""
    candidates = {
        at: cells
        for at, title in enumerate(sheet.header)
        if (kind_of((cells := sheet.cells(at))[0]) == "text" or cells[0].isdigit())
        and 1 < len(set(cells)) < len(cells)
        and not (part_of_a_time(title) or "weekday" in title.lower())
    }
    try:
        times = times_of(sheet, time) if candidates else None
    except InputError:
        return []
    if times is None or not _disorder(moments := times.in_order(), times.dated):
        return []
    firsts: dict[tuple[str, ...], int] = {}  # a row that is only repeated is of no other series
    distinct = [k for k, (_, cells) in enumerate(sheet.rows) if firsts.setdefault(cells, k) == k]
    if not (before := _disorder(moments[distinct], times.dated)):
        return []
    precise, found = times.dated and times.seconds.any(), []
    for at, cells in candidates.items():
        rows: dict[str, list[int]] = {}
        for row in distinct:
            rows.setdefault(cells[row], []).append(row)
        groups = {label: moments[some] for label, some in rows.items()}
        left = sum(_disorder(group, times.dated) for group in groups.values())
        is_text = not cells[0].isdigit()
        if at not in times.positions and (left < before if is_text else precise and not left):
            found.append((left, not is_text, at, groups))
    return [(at, groups) for *_, at, groups in sorted(found, key=lambda one: one[:3])]


def _disorder(moments: Floats, dated: bool) -> int:
    """Repeats and jumps back, beyond the hour that comes twice when the clocks change."""
    unique, counts = np.unique(moments, return_counts=True)
    repeats, steps = len(moments) - len(unique), np.diff(moments)
    if not dated:
        return repeats
    hours = np.unique(unique[counts > 1] // 3600)
    apart = np.diff(hours)
    once_a_year = ((apart > 300 * 24) | (apart == 1)).all() and np.isin(hours % 24, (1, 2, 3)).all()
    jumps = min((steps < -3600).sum(), (steps > 3600).sum())
    return int(jumps) + (0 if once_a_year and counts.max() <= 2 else repeats)
