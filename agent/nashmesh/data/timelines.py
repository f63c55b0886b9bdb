"""A column as a series: by its rows, or lined up with the periods by its times."""

import logging
from collections import Counter
from contextlib import suppress
from datetime import UTC, datetime, tzinfo
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from nashmesh.config.laws import Series, Timing
from nashmesh.data.long_format import mixture
from nashmesh.data.sheets import Sheet
from nashmesh.data.spreadsheets import Column
from nashmesh.data.times import DAY, NAMES_TIME, Times, times_of
from nashmesh.errors import InputError
from nashmesh.game.arrays import Array, Indices
from nashmesh.words import quoted

log = logging.getLogger(__name__)

_MEND = 'beside `series`, say gaps = "hold" or gaps = "interpolate"'
_INSTANT = 1e-3


class Span(NamedTuple):
    """The periods for which values are wanted."""

    first: int
    periods: int
    hours: float
    begins: float | None
    """As a Unix time, if the game has a clock."""
    zone: tzinfo | None
    repeat: bool
    """Whether the last day of a series with times goes on for good."""


class Timeline:
    def __init__(self, column: Column, series: Series) -> None:
        self.column, self._gaps = column, series.gaps
        self._timing = Timing(time=series.time, timezone=series.timezone, dates=series.dates)
        self._last: tuple[Span | None, Array] = None, np.zeros(0)  # many players may share it

    def times(self) -> Times | None:
        return times_of(self.column.sheet, self._timing.time)

    def over(self, span: Span) -> Array:
        """A value for each period."""
        try:
            if span != self._last[0]:
                if mixed := mixture(self.column.sheet, self.column.position):
                    raise InputError(mixed)
                self._last = span, self._read(span)
        except InputError as error:
            raise InputError(f"{self.column.path}: {error}") from error
        return self._last[1]

    def _read(self, span: Span) -> Array:
        if span.begins is not None and (times := self.times()) and times.line_up:
            return self._by_time(span, span.begins, times.dated)
        if span.begins is not None:
            _warn_if_unread(self.column.path, self.column.sheet)
        else:
            _warn_if_unlike(self.column.path, self.column.sheet, self._timing.time, span.hours)
        return self._by_row(span)

    def _by_row(self, span: Span) -> Array:
        """After its last row it begins again."""
        values = self.column.values
        if len(values) < span.periods:
            raise InputError(
                f"the column {quoted(self.column.name)} has {len(values)} row(s), "
                f"but there are {span.periods} periods"
            )
        rows = (span.first + np.arange(span.periods)) % len(values)
        taken = self._filled(np.arange(len(values), dtype=float), values)[rows]
        if np.isnan(taken).any():
            raise self._gap(rows[np.argmax(np.isnan(taken))])
        return taken

    def _by_time(self, span: Span, begins: float, dated: bool) -> Array:
        """The mean over each period."""
        length, zone = 3600 * span.hours, span.zone or UTC
        edges, rows = _steps(self.column.sheet, self._timing, span.zone, begins // DAY)
        values = self._filled(edges[:-1], np.where(rows >= 0, self.column.values[rows], np.nan))
        starts = begins + length * np.arange(span.periods)
        if not dated:
            clocks = [datetime.fromtimestamp(round(start), zone) for start in starts]
            starts = np.array([3600 * t.hour + 60 * t.minute + t.second for t in clocks], float)
        elif span.repeat:
            starts -= DAY * np.maximum(np.ceil((starts + length - edges[-1]) / DAY), 0)
        if starts.min() < edges[0] - _INSTANT or starts.max() + length > edges[-1] + _INSTANT:
            ends = edges[0], edges[-1], begins, begins + length * span.periods
            a, b, c, d = (f"{datetime.fromtimestamp(round(t), zone):%Y-%m-%d %H:%M}" for t in ends)
            name = quoted(self.column.name)
            raise InputError(f"the column {name} runs from {a} to {b}, the periods from {c} to {d}")
        means = []
        for start in starts:
            low, high = np.searchsorted(edges, [start + _INSTANT, start + length - _INSTANT])
            low, high = max(low - 1, 0), min(high, len(values))
            if (gaps := np.isnan(values[low:high])).any():
                at = low + np.argmax(gaps)
                raise self._gap(rows[at]) if rows[at] >= 0 else self._hole(rows[:at])
            weights = np.diff(np.clip(edges[low : high + 1], start, start + length))
            means.append((values[low:high] * (weights / weights.sum())).sum())
        return np.array(means)

    def _filled(self, places: Array, values: Array) -> Array:
        """A gap at either end takes the nearest value."""
        known = np.flatnonzero(~np.isnan(values))
        if not self._gaps or len(known) in (0, len(values)):
            return values
        if self._gaps == "interpolate":
            return np.interp(places, places[known], values[known])
        before = np.searchsorted(known, np.arange(len(values)), side="right") - 1
        return values[known[np.maximum(before, 0)]]

    def _gap(self, row: int) -> InputError:
        return InputError(f"{self.column.sheet.complaint(row, self.column.position)}; {_MEND}")

    def _hole(self, before: Indices) -> InputError:
        line = self.column.sheet.rows[before[before >= 0][-1]][0]
        return InputError(f"rows are missing next to line {line}; {_MEND}")


@lru_cache(maxsize=4)  # so that it is said once, however many columns are read
def _warn_if_unread(path: Path, sheet: Sheet) -> None:
    if title := next(filter(NAMES_TIME.fullmatch, sheet.header), None):
        log.warning(
            "%s: the column %s does not say when each row is, so the first row counts as `start`",
            *(path, quoted(title)),
        )


@lru_cache(maxsize=4)
def _warn_if_unlike(path: Path, sheet: Sheet, column: str | None, hours: float) -> None:
    with suppress(InputError):
        if (times := times_of(sheet, column)) and len(sheet.rows) > 1:
            minutes = np.median(np.abs(np.diff(times.in_order()))) / 60
            if minutes and abs(minutes / (60 * hours) - 1) > 0.1:
                log.warning(
                    "%s: its rows are %g minutes apart, yet each counts as a period of %g; "
                    "with `start` in the game they are lined up by their times",
                    *(path, minutes, 60 * hours),
                )


@lru_cache(maxsize=4)
def _steps(sheet: Sheet, timing: Timing, zone: tzinfo | None, day: float) -> tuple[Array, Indices]:
    """Edges in time, and the row that lasts from each to the next; -1 where rows are missing."""
    times = times_of(sheet, timing.time)
    assert times is not None
    instants = times.on_the_wall(timing.dates, near=day * DAY)
    if times.dated:
        own = ZoneInfo(timing.timezone) if timing.timezone else times.zone()
        if not zone and (own or times.stamps[0].offset is not None):
            raise InputError("its times have a time zone, so the game needs a `timezone` too")
        instants = times.instants(instants, own or zone or UTC)
    rows = np.argsort(instants, kind="stable")[: np.count_nonzero(~np.isnan(instants))]
    instants = instants[rows]
    if len(rows) < 2:
        raise InputError("one row does not say how long it lasts; write its value as a number")
    if (same := np.diff(instants) == 0).any():
        one, other = (sheet.rows[k][0] for k in rows[np.argmax(same) :][:2])
        mend = "remove one" if zone else "remove one, or give the game its `timezone`"
        raise InputError(f"lines {one} and {other} have the same time; {mend}")
    if not times.dated:  # the day before, and enough after for a period of a month
        days = np.arange(-1, 33)
        instants, rows = (instants + DAY * days[:, None]).ravel(), np.tile(rows, len(days))
    if not times.mark_ends:
        return _with_holes(instants, rows)
    backwards, rows = _with_holes(-instants[::-1], rows[::-1])
    return -backwards[::-1], rows[::-1]


def _with_holes(instants: Array, rows: Indices) -> tuple[Array, Indices]:
    """Where evenly spaced rows are missing, add them. Otherwise a row lasts until the next."""
    spaces = np.diff(instants).tolist()
    step, count = Counter(spaces).most_common(1)[0]
    edges, which = [instants[0]], []
    for k, space in enumerate(spaces):
        missing, around = 0, spaces[max(k - 1, 0) : k] + spaces[k + 1 : k + 2]
        if count > len(spaces) / 2 and space > 1.5 * step and space not in around:
            missing = min(round(space / step) - 1, 1_000)
            edges += np.linspace(instants[k], instants[k + 1], missing + 2)[1:-1].tolist()
        edges.append(instants[k + 1])
        which += [rows[k], *[-1] * missing]
    last = spaces[-1] if which[-1] >= 0 else step
    return np.array([*edges, edges[-1] + last]), np.array([*which, rows[-1]])
