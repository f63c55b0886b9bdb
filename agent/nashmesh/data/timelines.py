"""A column as a series: lined up with the periods by its times, or else taken row by row."""

from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime, tzinfo
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from nashmesh.data import headers, hints
from nashmesh.data.keys import SeriesFormat, Timing
from nashmesh.data.long_format import mixture
from nashmesh.data.sheets import Sheet
from nashmesh.data.spreadsheets import Column
from nashmesh.data.stamps import DAY, Floats
from nashmesh.data.times import Times, times_of
from nashmesh.errors import InputError
from nashmesh.words import quoted

_FILL = 'beside `series`, say gaps = "hold" or gaps = "interpolate"'
_INSTANT = 1e-3
_NO_ROW = -1

Rows = NDArray[np.intp]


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


class Intervals(NamedTuple):
    """Interval k lasts from edge k to edge k + 1."""

    edges: Floats
    rows: Rows
    """The row that each has its value from, or `_NO_ROW` where rows are missing."""
    step: float
    """The usual length."""
    repeated: Rows
    """Pairs of rows that have the same time. Only the first of each is in `rows`."""


class Origin(NamedTuple):
    """Where the first period's value came from."""

    times: str | None
    """The title of the column of times; None if the rows were taken by position."""
    zone: str | None
    ends: bool
    lines: tuple[int, int]
    value: float


class Timeline:
    def __init__(self, column: Column, keys: SeriesFormat, scale: float = 1.0) -> None:
        """`scale` is what the values will be multiplied by. It matters only for warnings."""
        self.column, self.keys, self._scale = column, keys, scale
        self._timing = Timing(**{key: getattr(keys, key) for key in Timing.model_fields})
        self._last: tuple[Span | None, Floats] = None, np.zeros(0)  # many players may share it
        self.origin: Origin | None = None

    def times(self) -> Times | None:
        return times_of(self.column.sheet, self.keys.time)

    def over(self, span: Span) -> Floats:
        """A value for each period."""
        try:
            if span != self._last[0]:
                if mixed := mixture(self.column.sheet, self.column.position, self.keys.time):
                    raise InputError(mixed)
                times = None if span.begins is None else self.times()
                if times and times.line_up:
                    self._last = span, self._by_time(span, times)
                else:
                    self._last = span, self._by_row(span)
        except InputError as error:
            raise InputError(f"{self.column.path}: {error}") from error
        return self._last[1]

    def extent(self, zone: tzinfo | None, near: float) -> tuple[float, float, float] | None:
        """When its rows begin and end, and the shortest one's seconds. None without dates."""
        times = self.times()
        if not (times and times.dated):
            return None
        if not (zone or times.has_offsets or _zone(times, self._timing)):
            raise InputError(f"{self.column.path}: its times have no zone, so give the timezone")
        edges = _intervals(self.column.sheet, self._timing, zone or UTC, near // DAY).edges
        return float(edges[0]), float(edges[-1]), float(np.diff(edges).min())

    def _by_row(self, span: Span) -> Floats:
        """Each row is a period. After the last it begins again."""
        column, times = self.column, None
        with suppress(InputError):  # without a clock, times are of no use anyway
            times = self.times()
        self._warn(hints.about_rows(column, times, span.begins is not None, span.hours))
        self._warn(hints.about_values(column, self.keys, self._scale, span.hours))
        rows, length = np.arange(len(column.values)), 3600 * span.hours
        edges: Floats = length * np.arange(len(rows) + 1, dtype=np.float64)
        _, rows, values = self._values(Intervals(edges, rows, length, rows[:0]), ends=False)
        if len(values) < span.periods:
            more = ", and a counter needs one more" if self.keys.values == "counter" else ""
            raise InputError(
                f"the column {quoted(column.name)} has {len(column.values)} row(s), "
                f"but there are {span.periods} periods{more}"
            )
        taken = (span.first + np.arange(span.periods)) % len(values)
        if (gaps := np.isnan(values[taken])).any():
            raise self._gap(rows, taken[np.argmax(gaps)])
        self.origin = Origin(None, None, False, self._lines(rows[taken[:1]]), values[taken[0]])
        return values[taken]

    def _by_time(self, span: Span, times: Times) -> Floats:
        """The mean over each period."""
        assert span.begins is not None
        sheet, ends = self.column.sheet, times.ends(self.keys.stamps)
        intervals = _intervals(sheet, self._timing, span.zone, span.begins // DAY)
        self._require_equal(intervals.repeated, span.zone)
        self._warn(hints.about_times(times, self.keys, intervals.step))
        self._warn(hints.about_values(self.column, self.keys, self._scale, intervals.step / 3600))
        edges, rows, values = self._values(intervals, ends)
        means, length = [], 3600 * span.hours
        for start in self._starts(span, times, edges):
            low, high = np.searchsorted(edges, [start + _INSTANT, start + length - _INSTANT])
            low, high = max(low - 1, 0), min(high, len(values))
            if (gaps := np.isnan(values[low:high])).any():
                raise self._gap(rows, low + np.argmax(gaps))
            weights = np.diff(np.clip(edges[low : high + 1], start, start + length))
            means.append((values[low:high] * (weights / weights.sum())).sum())
            if len(means) == 1:
                lines = self._lines(rows[low:high])
        zone = _zone(times, self._timing) or span.zone
        name = "their own offsets" if times.has_offsets else str(zone) if zone else None
        self.origin = Origin(times.title, name, ends, lines, means[0])
        return np.array(means)

    def _starts(self, span: Span, times: Times, edges: Floats) -> Floats:
        """Where each period begins among the edges."""
        assert span.begins is not None
        length, zone = 3600 * span.hours, span.zone or UTC
        starts = span.begins + length * np.arange(span.periods)
        if not times.dated:
            own = _zone(times, self._timing) if span.zone else None
            clocks = [datetime.fromtimestamp(round(start), own or zone) for start in starts]
            starts = np.array([3600 * t.hour + 60 * t.minute + t.second for t in clocks], float)
        elif span.repeat:
            starts -= DAY * np.maximum(np.ceil((starts + length - edges[-1]) / DAY), 0)
        if starts.min() < edges[0] - _INSTANT or starts.max() + length > edges[-1] + _INSTANT:
            ends = edges[0], edges[-1], span.begins, span.begins + length * span.periods
            a, b, c, d = (f"{datetime.fromtimestamp(round(t), zone):%Y-%m-%d %H:%M}" for t in ends)
            raise InputError(
                f"the column {quoted(self.column.name)} runs from {a} to {b}, "
                f"the periods from {c} to {d}{self._about_where()}"
            )
        return starts

    def _values(self, intervals: Intervals, ends: bool) -> tuple[Floats, Rows, Floats]:
        """Edges, rows and each interval's power or price, with NaN for a gap that is not filled."""
        edges, rows = intervals.edges, intervals.rows
        values = np.where(rows == _NO_ROW, np.nan, self.column.values[rows])
        if self.keys.values == "counter":
            edges, rows = (edges[1:] if ends else edges[:-1]), rows[:-1]
            values = _rises(edges, values)
        if self.keys.values in ("counter", "energy"):
            values = values / (np.diff(edges) / 3600)
        return edges, rows, _filled(edges[:-1], values, self.keys.gaps)

    def _require_equal(self, pairs: Rows, zone: tzinfo | None) -> None:
        """A row that is only repeated does no harm, as where two exports overlap."""
        first, second = np.nan_to_num(self.column.values[pairs], nan=np.inf).T
        if (differ := first != second).any():
            one, other = self._lines(pairs[np.argmax(differ)])
            more = "" if zone else ", give the game its `timezone`"
            raise InputError(
                f"lines {one} and {other} have the same time and different values; "
                f"remove one{more}, or name another column of times with `time`"
            )

    def _gap(self, rows: Rows, at: int | np.intp) -> InputError:
        column, row = self.column, int(rows[at])
        if row == _NO_ROW:
            line = self._lines(rows[:at][rows[:at] != _NO_ROW][-1:])[0]
            problem = f"rows are missing next to line {line}{self._about_where()}"
        elif np.isnan(column.values[row]):
            problem = column.sheet.complaint(row, column.position)
        else:
            line = column.sheet.rows[row][0]
            problem = f"the counter {quoted(column.name)} falls or ends after line {line}"
        return InputError(f"{problem}; {_FILL}")

    def _about_where(self) -> str:
        if not self.keys.where:
            return ""
        return " (if `where` leaves out rows that belong to the series, give it a list of values)"

    def _lines(self, rows: Rows) -> tuple[int, int]:
        lines = [self.column.sheet.rows[row][0] for row in rows if row != _NO_ROW]
        return min(lines, default=0), max(lines, default=0)

    def _warn(self, warnings: Iterable[str]) -> None:
        """Only when it is first read, and not for a copy, whose original has had its warnings."""
        if self.origin is None and not self.column.is_copy:
            for warning in warnings:
                self.column.warn(warning)


def _zone(times: Times, timing: Timing) -> tzinfo | None:
    """The file's own, if a key or its header names one."""
    return ZoneInfo(timing.timezone) if timing.timezone else headers.zone_of(times.title)


@lru_cache(maxsize=4)  # a file may have a column for each of a thousand players
def _intervals(sheet: Sheet, timing: Timing, zone: tzinfo | None, day: float) -> Intervals:
    """`zone` and `day` are the game's. Times without dates count seconds since midnight."""
    times = times_of(sheet, timing.time)
    assert times is not None
    ends, own = times.ends(timing.stamps), _zone(times, timing)
    if not times.dated:
        instants = times.seconds % DAY
    elif zone or not (own or times.has_offsets):
        instants = times.unix_times(own or zone or UTC, timing.dates, ends, near=day * DAY)
    else:
        raise InputError("its times have a time zone, so the game needs a `timezone` too")
    rows = np.argsort(instants, kind="stable")[: np.count_nonzero(~np.isnan(instants))]
    again = np.flatnonzero(np.diff(instants[rows]) == 0) + 1
    repeated, rows = np.column_stack([rows[again - 1], rows[again]]), np.delete(rows, again)
    instants = instants[rows]
    if len(rows) < 2:
        raise InputError(
            f"the column {quoted(times.title)} has only one time, so it does not say how long "
            "a row lasts; name another with `time`, or write the value as a number"
        )
    if not times.dated:  # the day before, and enough after for a period of a month
        days = np.arange(-1, 33)
        instants, rows = (instants + DAY * days[:, None]).ravel(), np.tile(rows, len(days))
    if not ends:
        return Intervals(*_with_missing_rows(instants, rows), repeated)
    backwards, rows, step = _with_missing_rows(-instants[::-1], rows[::-1])
    return Intervals(-backwards[::-1], rows[::-1], step, repeated)


def _with_missing_rows(starts: Floats, rows: Rows) -> tuple[Floats, Rows, float]:
    """A row lasts until the next. Only where evenly spaced rows are missing, a gap follows it."""
    spaces = np.diff(starts)
    sizes, counts = np.unique(spaces, return_counts=True)
    step = float(sizes[np.argmax(counts)])
    alike = np.diff(spaces) == 0  # two equal spaces in a row are a change of resolution
    lone = ~(np.append(alike, False) | np.append(False, alike))
    is_hole = (spaces > 1.5 * step) & lone & (counts.max() > len(spaces) / 2)
    holes = np.flatnonzero(is_hole)
    missing = np.minimum(np.round(spaces[holes] / step).astype(int) - 1, 1_000)
    added = [starts[at] + step * np.arange(1, 1 + n) for at, n in zip(holes, missing, strict=True)]
    places = np.repeat(holes + 1, missing)
    edges = np.insert(starts, places, np.concatenate([np.zeros(0), *added]))
    last = edges[-1] + (step if is_hole[-1] else spaces[-1])
    return np.append(edges, last), np.insert(rows, places, _NO_ROW), step


def _rises(instants: Floats, readings: Floats) -> Floats:
    """A counter's rise to each next reading, shared evenly over gaps. NaN where it falls."""
    known = ~np.isnan(readings)
    filled = np.interp(instants, instants[known], readings[known], left=np.nan, right=np.nan)
    rises = np.diff(filled)
    return np.where(rises >= 0, rises, np.nan)


def _filled(places: Floats, values: Floats, how: str | None) -> Floats:
    """A gap at either end takes the nearest value."""
    known = np.flatnonzero(~np.isnan(values))
    if not how or len(known) in (0, len(values)):
        return values
    if how == "interpolate":
        return np.interp(places, places[known], values[known])
    before = np.searchsorted(known, np.arange(len(values)), side="right") - 1
    return values[known[np.maximum(before, 0)]]
