"""Tables with a column for each time, turned into tables with a row for each time."""

import re
from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from nashmesh.data.cells import Row
from nashmesh.data.sheets import Sheet
from nashmesh.data.stamps import is_stamp, read_stamps

NO_TIMES = 'no header has a column for each time of day, as layout = "days" needs'
_FEWEST_TIMES, _FEWEST_NUMBERS, _MOST_HOURS = 4, 23, 25
_NUMBERED = re.compile(
    r"(?i:h|he|hr|hour|hora|ora|uur|stunde|p|period|q)?[ _]?(\d{1,3})(?: ?- ?\d\d?|[Qq]([1-4]))?"
)


@lru_cache(maxsize=4)  # a file may have a column for each of a thousand players
def time_columns(header: Row) -> dict[int, str]:
    """By position, the titles that are times, or the numbers of titles such as H1 or H1Q1."""
    is_time = np.isfinite(read_stamps(header).seconds)
    if is_time.sum() >= _FEWEST_TIMES:
        return {at: title for at, title in enumerate(header) if is_time[at]}
    found = {
        at: str(4 * (int(one[1]) - 1) + int(one[2])) if one[2] else one[1]
        for at, title in enumerate(header)
        if (one := _NUMBERED.fullmatch(title))
    }
    counts = list(map(int, found.values()))
    in_a_row = counts[:1] in ([0], [1]) and counts == list(range(counts[0], counts[-1] + 1))
    return found if in_a_row and len(counts) >= _FEWEST_NUMBERS else {}


def only_date(cells: Iterable[str]) -> str | None:
    """The cell that is a date without a time, if there is just one."""
    dates = {cell for cell in cells if is_stamp(cell) and np.isnan(read_stamps([cell]).seconds[0])}
    return dates.pop() if len(dates) == 1 else None


def along_rows(sheet: Sheet, label: str) -> Sheet:
    """The rows that have this label, as a column with that title. Their date may stand above."""
    sheet, date = by_time(sheet), only_date([*sheet.above, *sheet.header])
    header, units, rows = (*sheet.header[:-1], label), sheet.units, sheet.rows
    if date:  # a column of dates comes before this one, and so wins
        header, units, rows = (*header, "date above"), (*units, ""), [(*row, date) for row in rows]
    return replace(sheet, header=header, units=units, rows=rows)


def by_time(sheet: Sheet) -> Sheet:
    """The other columns stay, and are followed by one for the time and one for the value."""
    times = time_columns(sheet.header)
    kept = [at for at in range(len(sheet.header)) if at not in times]
    lines: list[int] = []
    rows: list[Row] = []
    for line, row in zip(sheet.lines, sheet.rows, strict=True):
        day = [row[at] for at in kept]
        last = max((at for at in times if row[at]), default=-1)  # a short day ends in empty cells
        rows += [(*day, time, row[at]) for at, time in times.items() if at <= last]
        lines += [line] * (len(rows) - len(lines))
    title = "time of day"
    if all(map(str.isdigit, times.values())):
        title = "hour" if len(times) <= _MOST_HOURS else "period"
    header = *(sheet.header[at] for at in kept), title, "value"
    units = *(sheet.units[at] for at in kept), "", sheet.units[min(times)]
    return replace(sheet, header=header, units=units, lines=lines, rows=rows)
