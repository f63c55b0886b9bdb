"""Values over time, drawn in a terminal's block characters."""

from collections.abc import Callable, Sequence

import numpy as np
from rich.text import Text

from nashmesh.game.arrays import Array

MARGIN = 12
"""For the numbers on the vertical axis."""
_WIDEST = 96


def columns(periods: int, room: int) -> list[slice]:
    """The periods that each column of characters stands for."""
    most = max(min(room - MARGIN - 1, _WIDEST), 8)
    each = -(-periods // most)
    wide = min(most // periods, max(48 // periods, 3)) or 1
    return [slice(k, k + each) for k in range(0, periods, each) for _ in range(wide)]


def bars(
    values: Array,
    limits: Sequence[Array],
    marked: Sequence[bool],
    parts: Sequence[slice],
    height: int,
    label: Callable[[float], str],
) -> list[Text]:
    """Bars from zero, with dashes at the limits. A column shows its periods' largest value."""
    low, high = (float(pick([0.0, *values, *np.ravel(limits)])) for pick in (min, max))
    if high - low < 1e-300:
        return []

    def level(value: float) -> int:
        """In halves of a row."""
        return round(2 * height * ((value - low) / (high - low)))

    rows = [Text() for _ in range(height)]
    for part in parts:
        at = part.start + int(np.argmax(np.abs(values[part])))
        filled = range(*sorted([level(0.0), level(values[at])]))
        dashed = {min(level(limit[at]) // 2, height - 1) for limit in limits}
        for k, row in enumerate(rows):
            if halves := (2 * k in filled) + 2 * (2 * k + 1 in filled):
                row.append(" ▄▀█"[halves], "yellow" if any(marked[part]) else "blue")
            else:
                row.append("╌" if k in dashed else " ", "red")
    ends = {0: label(low), height - 1: label(high)}
    return [Text(f"{ends.get(k, ''):>{MARGIN - 2}} │") + rows[k] for k in reversed(range(height))]


def axis(names: Sequence[str], parts: Sequence[slice]) -> Text:
    line, widest = "", max(map(len, names))
    firsts = [k for k, part in enumerate(parts) if not k or part != parts[k - 1]]
    every = next(
        (n for n in (1, 2, 3, 4, 6, 8, 12) if firsts[n:] and firsts[n] > widest + 2), widest + 3
    )
    for k in firsts[::every]:
        line = line.ljust(k) + names[parts[k].start]
    return Text(" " * MARGIN + line, "dim")
