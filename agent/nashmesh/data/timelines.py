"""A column as a series: lined up with the periods by its times, or else taken row by row."""

from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime, tzinfo
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from nashmesh.data import hints
from nashmesh.data.files import naming
from nashmesh.data.headers import covers_time_before
from nashmesh.data.keys import SeriesFormat
from nashmesh.data.long_format import mixture
from nashmesh.data.sheets import Column
from nashmesh.data.stamps import DAY, Floats
from nashmesh.data.times import Times, times_of
from nashmesh.errors import InputError
from nashmesh.words import quoted

_FILL = 'beside `series`, say gaps = "hold" or gaps = "interpolate" (or "zero")'
_INSTANT = 1e-3
_NO_ROW = -1
_NEAR = 5  # so many rows on either side of a hole show how long a row is there
_MOST_MISSING = 1_000  # in a longer hole, the last missing row stands for the rest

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
    repeated: Rows = np.zeros((0, 2), np.intp)
    """Pairs of rows that have the same time. Only the first of each is in `rows`."""
    skipped: Rows = np.zeros(0, np.intp)
    """The rows whose time does not exist, since the clocks go forward."""


class Origin(NamedTuple):
    """Where the first period's value came from."""

    times: Times | None
    """None if the rows were taken by position."""
    lines: tuple[int, int]
    value: float
    game_zone: tzinfo | None


class Timeline:
    def __init__(self, column: Column, keys: SeriesFormat, scale: float = 1.0) -> None:
        """`scale` is what the values will be multiplied by. It matters only for warnings."""
        self.column, self.keys, self._scale = column, keys, scale
        self._last: tuple[Span | None, Floats] = None, np.zeros(0)  # many players may share it
        self.origin: Origin | None = None

    def times(self) -> Times | None:
        sheet, timing = self.column.sheet, self.keys.timing
        times = times_of(sheet, timing)
        has_no_side = times and not (times.side or times.step) and times.seconds.any()
        if has_no_side and covers_time_before(self.column.name, sheet.facts):
            return times_of(sheet, timing.model_copy(update={"stamps": "end"}))
        return times

    def over(self, span: Span) -> Floats:
        """A value for each period."""
        if span != self._last[0]:
            with naming(self.column.sheet.path):
                self._last = span, self._means(span)
        return self._last[1]

    def extent(self, zone: tzinfo | None, near: float) -> tuple[float, float, float] | None:
        """When its rows begin and end, and the shortest one's seconds. None without dates."""
        with naming(self.column.sheet.path):
            times = self.times()
            if not (times and times.dated):
                return None
            if not (zone or times.has_zone or times.stated_zone):
                raise InputError("its times have no zone, so give the timezone")
            edges = _intervals(times, zone or UTC, near // DAY).edges
        return float(edges[0]), float(edges[-1]), float(np.diff(edges).min())

    def _means(self, span: Span) -> Floats:
        """The mean over each period. Rows without times are intervals that last a period each."""
        column, length = self.column, 3600 * span.hours
        if mixed := mixture(column.sheet, column.position, self.keys.timing):
            raise InputError(mixed)
        times = None if span.begins is None else self.times()
        times = times if times and times.locate_rows else None
        if times and span.begins is not None:
            intervals = _intervals(times, span.zone, span.begins // DAY)
        else:
            count = len(column.values)
            intervals = Intervals(length * np.arange(count + 1.0), np.arange(count), length)
        self._require_equal(intervals.repeated, span.zone)
        if self.origin is None:
            for warning in self._hints(span, times, intervals):
                column.sheet.warn(warning)
        ends = bool(times and times.ends)
        edges, rows, values = self._values(intervals, ends)
        starts = self._starts(span, times, edges) if times else self._starts_by_row(span, edges)
        period, interval, weight = _overlaps(edges, starts, length)
        if (gaps := np.isnan(values[interval])).any():
            raise self._gap(rows, interval[np.argmax(gaps)])
        means = np.bincount(period, weight * values[interval]).astype(float)
        lines = self._lines(rows[interval[period == 0]])
        self.origin = Origin(times, lines, means[0], span.zone)
        return means

    def _hints(self, span: Span, times: Times | None, intervals: Intervals) -> Iterator[str]:
        if times and span.begins is not None:
            yield from hints.about_times(times, self.keys, intervals.step)
            yield from hints.about_skipped(self.column, intervals.skipped)
            if self.keys.values != "counter":
                yield from hints.about_spacing(self.column, *intervals[:3])
            if span.zone and not times.has_zone:
                row = np.argmax(intervals.rows == 0)
                first = intervals.edges[row] if times.dated else span.begins
                yield from hints.about_zone(
                    self.column.sheet, times, datetime.fromtimestamp(first, span.zone)
                )
        else:
            with suppress(InputError):  # times that are not in use need not be readable
                times = self.times()
            yield from hints.about_rows(self.column, times, span.begins is not None, span.hours)
        yield from hints.about_values(self.column, self.keys, self._scale, intervals.step / 3600)

    def _starts_by_row(self, span: Span, edges: Floats) -> Floats:
        """Each row is a period. After the last it begins again."""
        if (count := len(edges) - 1) < span.periods:
            more = ", and a counter needs one more" if self.keys.values == "counter" else ""
            raise InputError(
                f"the column {quoted(self.column.name)} has {len(self.column.values)} row(s), "
                f"but there are {span.periods} periods{more}"
            )
        return edges[(span.first + np.arange(span.periods)) % count]

    def _starts(self, span: Span, times: Times, edges: Floats) -> Floats:
        """Where each period begins among the edges."""
        assert span.begins is not None
        length, zone = 3600 * span.hours, span.zone or UTC
        starts = span.begins + length * np.arange(span.periods)
        if not times.dated:
            own = span.zone and times.zone_in(span.zone)
            clocks = [datetime.fromtimestamp(round(start), own or UTC) for start in starts]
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
            line = column.sheet.lines[row]
            problem = f"the counter {quoted(column.name)} falls or ends after line {line}"
        return InputError(f"{problem}; {_FILL}")

    def _about_where(self) -> str:
        if not self.keys.where:
            return ""
        return " (if `where` leaves out rows that belong to the series, give it a list of values)"

    def _lines(self, rows: Rows) -> tuple[int, int]:
        lines = [self.column.sheet.lines[row] for row in rows if row != _NO_ROW]
        return min(lines, default=0), max(lines, default=0)


def _overlaps(edges: Floats, starts: Floats, length: float) -> tuple[Rows, Rows, Floats]:
    """For each overlap of a period with an interval: both numbers, and its share of the period."""
    first = np.maximum(np.searchsorted(edges, starts + _INSTANT) - 1, 0)
    stop = np.minimum(np.searchsorted(edges, starts + length - _INSTANT), len(edges) - 1)
    period = np.repeat(np.arange(len(starts)), stop - first)
    interval = np.concatenate(list(map(np.arange, first, stop)))
    begins, ends = starts[period], starts[period] + length
    seconds = np.minimum(edges[interval + 1], ends) - np.maximum(edges[interval], begins)
    return period, interval, seconds / np.bincount(period, seconds)[period]


@lru_cache(maxsize=4)  # a file may have a column for each of a thousand players
def _intervals(times: Times, zone: tzinfo | None, day: float) -> Intervals:
    """`zone` and `day` are the game's. Times without dates count seconds since midnight."""
    if not times.dated:
        instants = times.seconds % DAY
    elif zone or not times.has_zone:
        instants = times.unix_times(times.zone_in(zone) or UTC, near=day * DAY)
    else:
        raise InputError("its times have a time zone, so the game needs a `timezone` too")
    skipped = np.flatnonzero(np.isnan(instants))
    rows = np.argsort(instants, kind="stable")[: len(instants) - len(skipped)]  # NaN sorts last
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
    if not times.ends:
        return Intervals(*_with_missing_rows(instants, rows), repeated, skipped)
    backwards, rows, step = _with_missing_rows(-instants[::-1], rows[::-1])
    return Intervals(-backwards[::-1], rows[::-1], step, repeated, skipped)


def _with_missing_rows(starts: Floats, rows: Rows) -> tuple[Floats, Rows, float]:
    """A row lasts until the next. Only where evenly spaced rows are missing, a gap follows it."""
    spaces = np.diff(starts)
    sizes, counts = np.unique(spaces, return_counts=True)
    step = float(sizes[np.argmax(counts)])
    steps = _row_lengths(spaces, step, counts.max())
    holes = np.flatnonzero(spaces > 1.5 * steps)
    missing = np.minimum(np.round(spaces[holes] / steps[holes]).astype(int) - 1, _MOST_MISSING)
    added = [
        starts[k] + steps[k] * np.arange(1, 1 + n) for k, n in zip(holes, missing, strict=True)
    ]
    places = np.repeat(holes + 1, missing)
    edges = np.insert(starts, places, np.concatenate([np.zeros(0), *added]))
    last = edges[-1] + (steps[-1] if len(spaces) - 1 in holes else spaces[-1])
    return np.append(edges, last), np.insert(rows, places, _NO_ROW), step


def _row_lengths(spaces: Floats, step: float, steps: int) -> Floats:
    """How long each row is meant to last. `steps` of the spaces are `step`, the most common one.

    Equal spaces in a row are the file's resolution there. But a few wide ones with narrower ones
    on both sides are holes, and so are two at either end of the file.
    """
    firsts = np.flatnonzero(np.diff(spaces, prepend=np.nan) != 0)
    sizes, counts = spaces[firsts], np.diff(firsts, append=len(spaces))
    half = len(spaces) / 2
    is_even = max(steps, counts[counts > 1].sum()) > half or (1 < steps >= half and step <= 3600)
    if not is_even:
        return spaces
    around = np.pad(sizes, 1, constant_values=np.nan)
    before, after = around[:-2], around[2:]
    is_widest = sizes > 1.5 * np.fmax(before, after)
    is_inside = np.isfinite(before + after)
    fewest = np.where(is_widest, np.where(is_inside, hints.LONG_RUN, 3), 2)
    is_odd = np.repeat(counts < fewest, counts)
    guesses = np.where(np.repeat(is_widest, counts) & is_odd, np.nan, spaces)
    odd = np.flatnonzero(is_odd)
    near = sliding_window_view(np.pad(guesses, _NEAR, constant_values=step), 2 * _NEAR + 1)[odd]
    lengths = spaces.copy()
    lengths[odd] = np.median(np.nan_to_num(near, nan=step), axis=1)
    return lengths


def _rises(instants: Floats, readings: Floats) -> Floats:
    """A counter's rise to each next reading, shared evenly over gaps. NaN where it falls."""
    known = ~np.isnan(readings)
    filled = np.interp(instants, instants[known], readings[known], left=np.nan, right=np.nan)
    rises = np.diff(filled)
    return np.where(rises >= 0, rises, np.nan)


def _filled(places: Floats, values: Floats, how: str | None) -> Floats:
    """Unless gaps are zero, one at either end takes the nearest value."""
    known = np.flatnonzero(~np.isnan(values))
    if not how or len(known) in (0, len(values)):
        return values
    if how == "zero":
        return np.nan_to_num(values)
    if how == "interpolate":
        return np.interp(places, places[known], values[known])
    before = np.searchsorted(known, np.arange(len(values)), side="right") - 1
    return values[known[np.maximum(before, 0)]]
