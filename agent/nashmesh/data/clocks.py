"""From dates and times as they are written, to Unix times."""

from datetime import datetime, timedelta, tzinfo

import numpy as np

from nashmesh.data.stamps import DAY, Floats, Stamps
from nashmesh.errors import InputError
from nashmesh.words import quoted

_EPOCH = datetime(1970, 1, 1)


def days_of(stamps: Stamps, order: str | None, near: float | None, title: str) -> Floats:
    """Days since 1970. Without an `order`, the file or a Unix time `near` it must show which."""
    readings = [
        days
        for name, days in (("day-first", stamps.day_first), ("month-first", stamps.month_first))
        if order in (None, name) and np.isfinite(days).all()
    ]
    if not readings:
        raise InputError(f"the dates in {quoted(title)} are not all {order or 'alike'}")
    if near is not None:
        timely = [days for days in readings if days.min() - 2 < near / DAY < days.max() + 2]
        readings = timely or readings
    best, *others = sorted(readings, key=np.ptp)
    if others and (others[0] != best).any():
        # Read the wrong way, the hours of two days in a row lie a month apart.
        steps = np.abs(np.diff(DAY * best + np.nan_to_num(stamps.seconds)))
        if not (0 < steps.max(initial=0) < DAY and np.ptp(others[0] - best)):
            raise InputError(
                f"the dates in {quoted(title)} can be read in two ways; beside the file's name, "
                'say dates = "day-first" or dates = "month-first"'
            )
    return best


def in_year_of(days: Floats, near: float) -> Floats:
    """Each day, moved to the year that is closest to a Unix time. NaN for a lost leap day."""
    dates = days.astype(np.int64).astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    apart = (np.datetime64(round(near), "s").astype("datetime64[M]") - months).astype(np.int64)
    moved_months = months + 12 * np.round(apart / 12).astype(np.int64)
    moved = moved_months.astype("datetime64[D]") + (dates - months)
    return np.where(moved.astype("datetime64[M]") == moved_months, moved.astype(np.int64), np.nan)


def unix_times(local: Floats, zone: tzinfo, *, ends: bool = False) -> Floats:
    """From seconds since 1970 on the zone's clock. NaN for a time that the clocks skip.

    A time that comes twice is the earlier one, until it repeats or the rows step back. An
    interval that `ends` as the clocks change may be stamped by the old time or by the new.
    """
    days, which = np.unique(np.nan_to_num(local // DAY), return_inverse=True)
    before, after = (
        np.array([_offsets(DAY * day + shift, zone)[0] for day in days])[which]
        for shift in (-DAY / 2, 1.5 * DAY)
    )
    times: Floats = local - before
    changing = np.flatnonzero((before != after) & np.isfinite(local))
    if len(changing) and local[0] > local[-1]:
        changing = changing[::-1]
    present, taken, previous, stepped_back = set(local[changing]), set(), -np.inf, False
    for at in changing:
        first, second = _offsets(local[at], zone)
        if ends and first >= second:
            first = max(first, _offsets(local[at] - 1, zone)[0])
        if first < second:
            is_change = ends and _offsets(local[at] - 1, zone) == (first, first)
            is_only = local[at] + second - first not in present
            times[at] = local[at] - first if is_change and is_only else np.nan
            continue
        stepped_back = first > second and (stepped_back or local[at] < previous)
        times[at] = local[at] - (second if stepped_back or local[at] - first in taken else first)
        taken.add(times[at])
        previous = local[at]
    return times


def _offsets(local: float, zone: tzinfo) -> tuple[float, float]:
    """From UTC. The two differ only for a time that is skipped or comes twice."""
    clock = _EPOCH + timedelta(seconds=local)
    first, second = (zone.utcoffset(clock.replace(fold=fold)) or timedelta() for fold in (0, 1))
    return first.total_seconds(), second.total_seconds()
