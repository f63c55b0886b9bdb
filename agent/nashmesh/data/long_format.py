"""Exports that hold several series in one column, which another column tells apart."""

from functools import lru_cache

import numpy as np

from nashmesh.data.cells import Row, kind_of
from nashmesh.data.headers import part_of_a_time, words
from nashmesh.data.keys import Timing, where_example
from nashmesh.data.sheets import Sheet
from nashmesh.data.stamps import Floats
from nashmesh.data.times import times_of
from nashmesh.errors import InputError
from nashmesh.words import listed, quoted


def mixture(sheet: Sheet, position: int, timing: Timing) -> str | None:
    """What to tell whoever reads this column as one series, if it is several."""
    for at, groups in _label_columns(sheet, timing):
        if at != position:
            name, labels = sheet.header[at], listed([quoted(label) for label in groups])
            return (
                f"its times repeat, and the column {quoted(name)} tells the rows apart "
                f"({labels}): pick some, as in {where_example(name, _one_series(groups))}"
            )
    return None


def _one_series(groups: dict[str, Floats]) -> list[str]:
    """The first label, and those that fill its gaps, as "Import Night" does for "Import Day"."""
    first, *others = groups
    chosen, first_words = [first], set(words(first))
    for label in others:
        own = set(words(label))
        is_similar = own & first_words and len(own - first_words) <= 1
        if is_similar and not any(np.isin(groups[label], groups[one]).any() for one in chosen):
            chosen.append(label)
    return chosen if len(chosen) < len(groups) else [first]


@lru_cache(maxsize=4)  # a file may have a column for each of a thousand players
def _label_columns(sheet: Sheet, timing: Timing) -> list[tuple[int, dict[str, Floats]]]:
    """The columns that bring order into the times, the best first, with each label's times."""
    candidates = [
        at
        for at, (title, first) in enumerate(zip(sheet.header, sheet.rows[0], strict=True))
        if (kind_of(first) == "text" or first.isdigit())
        and not (part_of_a_time(title) or "weekday" in title.lower())
        and 1 < len(set(sheet.cells(at))) < len(sheet.rows)
    ]
    try:
        times = times_of(sheet, timing) if candidates else None
    except InputError:
        return []
    if times is None or not _disorder(moments := times.in_order(), times.dated):
        return []
    distinct: dict[Row, int] = {}  # a row that is only repeated is of no other series
    for index, row in enumerate(sheet.rows):
        distinct.setdefault(row, index)
    if not (before := _disorder(moments[list(distinct.values())], times.dated)):
        return []
    found = []
    for at in sorted(set(candidates) - set(times.positions)):
        indices: dict[str, list[int]] = {}
        for row, index in distinct.items():
            indices.setdefault(row[at], []).append(index)
        groups = {label: moments[some] for label, some in indices.items()}
        after = sum(_disorder(group, times.dated) for group in groups.values())
        # Numbers count as labels only if they leave no disorder among times of day with dates.
        is_number = sheet.rows[0][at].isdigit()
        if (times.dated and times.seconds.any() and not after) if is_number else after < before:
            found.append((after, is_number, at, groups))
    return [(at, groups) for _, _, at, groups in sorted(found)]


def _disorder(moments: Floats, dated: bool) -> int:
    """Repeats and jumps back, beyond the hour that comes twice when the clocks change.

    That hour is between 01:00 and 04:00, and comes once a year. Its rows may spread over two hours.
    """
    unique, counts = np.unique(moments, return_counts=True)
    repeats, steps = len(moments) - len(unique), np.diff(moments)
    if not dated:
        return repeats
    hours = np.unique(unique[counts > 1] // 3600)
    apart = np.diff(hours)
    once_a_year = ((apart > 300 * 24) | (apart == 1)).all() and np.isin(hours % 24, (1, 2, 3)).all()
    jumps = min((steps < -3600).sum(), (steps > 3600).sum())
    return int(jumps) + (0 if once_a_year and counts.max() <= 2 else repeats)
