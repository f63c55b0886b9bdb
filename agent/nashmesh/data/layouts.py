"""Files with a row for each day and a column for each time, turned into a row for each time."""

import re
from dataclasses import replace
from functools import lru_cache

from nashmesh.data.cells import Row
from nashmesh.data.sheets import Sheet
from nashmesh.data.stamps import read_stamps

_FEWEST_TIMES, _FEWEST_NUMBERS = 4, 23
_NUMBERED = re.compile(
    r"(?i:h|he|hr|hour|hora|ora|uur|stunde|p|period|q)?[ _]?(\d{1,3})(?: ?- ?\d\d?)?"
)


@lru_cache(maxsize=4)  # a file may have a column for each of a thousand players
def time_columns(header: Row) -> dict[int, str]:
    """By position, the titles that are times of day, or the numbers of titles such as H1 to H24."""
    stamps = read_stamps(header)
    is_time = stamps.valid & ~stamps.dated
    if is_time.sum() >= _FEWEST_TIMES:
        return {at: title for at, title in enumerate(header) if is_time[at]}
    found = {at: one[1] for at, title in enumerate(header) if (one := _NUMBERED.fullmatch(title))}
    counts = list(map(int, found.values()))
    in_a_row = counts[:1] in ([0], [1]) and counts == list(range(counts[0], counts[-1] + 1))
    return found if in_a_row and len(counts) >= _FEWEST_NUMBERS else {}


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
    is_numbered = all(map(str.isdigit, times.values()))
    header = *(sheet.header[at] for at in kept), "period" if is_numbered else "time of day", "value"
    units = *(sheet.units[at] for at in kept), "", sheet.units[min(times)]
    return replace(sheet, header=header, units=units, lines=lines, rows=rows)
