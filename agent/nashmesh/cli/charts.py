"""Values over time, drawn in a terminal's block characters."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from rich.text import Text

from nashmesh.game.arrays import Array

MARGIN = 12
"""For the numbers on the vertical axis."""
_WIDEST = 96
_BLOCKS = {(True, False): "▄", (False, True): "▀", (True, True): "█"}
"""By whether the lower half and the upper half are filled."""


def columns(periods: int, room: int) -> list[slice]:
    """The periods that each column of characters stands for."""
    most = max(min(room - MARGIN - 1, _WIDEST), 8)
    periods_per_bar = math.ceil(periods / most)
    bar_width = min(most // periods, max(48 // periods, 3)) or 1  # few periods get wide bars
    bars = [slice(k, k + periods_per_bar) for k in range(0, periods, periods_per_bar)]
    return [bar for bar in bars for _ in range(bar_width)]


def bars(
    values: Array,
    limits: Sequence[Array],
    marked: Sequence[bool],
    parts: Sequence[slice],
    height: int,
    label: Callable[[float], str],
) -> list[Text]:
    """Bars from zero, with dashes at the limits. A column shows its periods' largest value."""
    shown = [0.0, *values, *np.ravel(limits)]
    low, high = float(min(shown)), float(max(shown))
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
            if block := _BLOCKS.get((2 * k in filled, 2 * k + 1 in filled)):
                row.append(block, "yellow" if any(marked[part]) else "blue")
            else:
                row.append("╌" if k in dashed else " ", "red")
    ends = {0: label(low), height - 1: label(high)}
    return [Text(f"{ends.get(k, ''):>{MARGIN - 2}} │") + rows[k] for k in reversed(range(height))]


def axis(names: Sequence[str], parts: Sequence[slice]) -> Text:
    """The names of evenly spaced periods, as many as fit."""
    line, widest = "", max(map(len, names))
    firsts = [k for k, part in enumerate(parts) if not k or part != parts[k - 1]]
    every = next(
        (n for n in (1, 2, 3, 4, 6, 8, 12) if n < len(firsts) and firsts[n] > widest + 2),
        widest + 3,
    )
    for k in firsts[::every]:
        line = line.ljust(k) + names[parts[k].start]
    return Text(" " * MARGIN + line, "dim")
