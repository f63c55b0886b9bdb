"""A column as a series: by its rows, or lined up with the periods by its times."""

from collections import Counter
from datetime import UTC, datetime, tzinfo
from functools import cached_property
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from nashmesh.config.data.mixtures import mixture
from nashmesh.config.data.times import DAY, Times, times_of
from nashmesh.config.laws import Series
from nashmesh.config.spreadsheets import Column
from nashmesh.errors import InputError
from nashmesh.game.arrays import Array, Indices
from nashmesh.words import quoted

_MEND = 'beside `series`, say gaps = "hold" or gaps = "interpolate"'


class _Steps(NamedTuple):
    """Value k lasts from edge k to edge k + 1."""

    edges: Array
    values: Array
    rows: Indices
    """Which row each comes from; -1 where rows are missing."""


class Timeline:
    def __init__(self, column: Column, series: Series, zone: tzinfo | None) -> None:
        """`zone` is the game's."""
        self.column, self._series, self._zone = column, series, zone
        self._last: tuple[object, Array] = None, np.zeros(0)

    def over(self, first: int, periods: int, edges: Array | None, repeat: bool) -> Array:
        """A value for each period. `edges` are their Unix times, if the game has a clock."""
        key = first, periods, repeat, edges if edges is None else edges.tobytes()
        if key != self._last[0]:  # many players may share a series
            try:
                if mixed := mixture(self.column.sheet, self.column.position):
                    raise InputError(mixed)
                if edges is not None and self.times:
                    self._last = key, self._by_time(self.times, edges, repeat)
                else:
                    self._last = key, self._by_row(first, periods)
            except InputError as error:
                raise InputError(f"{self.column.path}: {error}") from error
        return self._last[1]

    @cached_property
    def times(self) -> Times | None:
        """None unless they can be lined up: they have dates, or are those of a single day."""
        times = times_of(self.column.sheet, self._series.time)
        usable = times and (times.dated or len(set(times.stamps)) == len(times.stamps))
        return times if usable else None

    def _by_row(self, first: int, periods: int) -> Array:
        """After its last row it begins again."""
        values = self.column.values
        if len(values) < periods:
            raise InputError(
                f"the column {quoted(self.column.name)} has {len(values)} row(s), "
                f"but there are {periods} periods"
            )
        rows = (first + np.arange(periods)) % len(values)
        taken = self._filled(np.arange(len(values), dtype=float), values)[rows]
        if np.isnan(taken).any():
            raise self._gap(rows[np.argmax(np.isnan(taken))])
        return taken

    def _by_time(self, times: Times, edges: Array, repeat: bool) -> Array:
        """The mean between each two Unix times. With `repeat`, its last day goes on for good."""
        known = self._steps.edges
        starts, lengths = edges[:-1], np.diff(edges)
        if not times.dated:
            clocks = [self._clock(start) for start in starts]
            starts = np.array([3600 * t.hour + 60 * t.minute + t.second for t in clocks], float)
        elif repeat:
            starts = starts - DAY * np.maximum(np.ceil((edges[1:] - known[-1]) / DAY), 0)
        if starts.min() < known[0] - 1e-3 or (starts + lengths).max() > known[-1] + 1e-3:
            raise InputError(
                f"the column {quoted(self.column.name)} runs from {self._span(known)}, "
                f"but the periods from {self._span(edges)}"
            )
        return np.array([self._mean(*pair) for pair in zip(starts, starts + lengths, strict=True)])

    def _mean(self, start: float, end: float) -> float:
        edges, values, rows = self._steps
        low, high = np.searchsorted(edges, [start + 1e-3, end - 1e-3])
        low, high = max(low - 1, 0), min(high, len(values))
        weights = np.diff(np.clip(edges[low : high + 1], start, end))
        if (gaps := np.isnan(values[low:high])).any():
            at = low + np.argmax(gaps)
            if rows[at] >= 0:
                raise self._gap(rows[at])
            line = self.column.sheet.rows[rows[at - 1]][0]
            raise InputError(f"rows are missing next to line {line}; {_MEND}")
        return float(values[low:high] @ (weights / weights.sum()))

    @cached_property
    def _steps(self) -> _Steps:
        assert self.times is not None
        instants = self._instants(self.times)
        rows = np.argsort(instants, kind="stable")[: np.count_nonzero(~np.isnan(instants))]
        if len(rows) < 2:
            raise InputError("one row does not say how long it lasts; write its value as a number")
        if (same := np.diff(instants[rows]) == 0).any():
            one, other = (self.column.sheet.rows[k][0] for k in rows[np.argmax(same) :][:2])
            raise InputError(f"lines {one} and {other} have the same time; remove one")
        instants = instants[rows]
        if not self.times.dated:  # the day before, and enough after for any period
            days = np.arange(-1, 33)
            instants, rows = (instants + DAY * days[:, None]).ravel(), np.tile(rows, len(days))
        if self.times.mark_ends:
            backwards, rows = _with_holes(-instants[::-1], rows[::-1])
            edges, rows = -backwards[::-1], rows[::-1]
        else:
            edges, rows = _with_holes(instants, rows)
        values = np.where(rows >= 0, self.column.values[rows], np.nan)
        return _Steps(edges, self._filled(edges[:-1], values), rows)

    def _instants(self, times: Times) -> Array:
        wall = times.on_the_wall(self._series.dates)
        if not times.dated:
            return wall % DAY
        own = ZoneInfo(self._series.timezone) if self._series.timezone else times.zone()
        if not self._zone and (own or times.stamps[0].offset is not None):
            raise InputError("its times have a time zone, so the game needs a `timezone` too")
        return times.instants(wall, own or self._zone or UTC)

    def _filled(self, places: Array, values: Array) -> Array:
        """A gap at either end takes the nearest value."""
        known = np.flatnonzero(~np.isnan(values))
        if not self._series.gaps or len(known) in (0, len(values)):
            return values
        if self._series.gaps == "interpolate":
            return np.interp(places, places[known], values[known])
        before = np.searchsorted(known, np.arange(len(values)), side="right") - 1
        return values[known[np.maximum(before, 0)]]

    def _gap(self, row: int) -> InputError:
        return InputError(f"{self.column.sheet.complaint(row, self.column.position)}; {_MEND}")

    def _clock(self, instant: float) -> datetime:
        return datetime.fromtimestamp(round(instant), self._zone or UTC)

    def _span(self, edges: Array) -> str:
        return " to ".join(f"{self._clock(edge):%Y-%m-%d %H:%M}" for edge in edges[[0, -1]])


def _with_holes(instants: Array, rows: Indices) -> tuple[Array, Indices]:
    """Where evenly spaced rows are missing, add them. Otherwise a row lasts until the next."""
    spaces = np.diff(instants)
    step, count = Counter(spaces.tolist()).most_common(1)[0]
    edges, which = [instants[0]], []
    for k, space in enumerate(spaces):
        around = np.delete(spaces[max(k - 1, 0) : k + 2], min(k, 1)) if space > 1.5 * step else ()
        missing = 0
        if count > len(spaces) / 2 and len(around) and space not in around:
            missing = min(round(space / step) - 1, 10_000)
            edges += np.linspace(instants[k], instants[k + 1], missing + 2)[1:-1].tolist()
        edges.append(instants[k + 1])
        which += [rows[k], *[-1] * missing]
    last = spaces[-1] if which[-1] >= 0 else step
    return np.array([*edges, edges[-1] + last]), np.array([*which, rows[-1]])
