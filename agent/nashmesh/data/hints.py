"""Warnings for a file that looks as if a key were missing. They never change a value."""

import math
import re
from collections.abc import Iterator
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from nashmesh.data import headers
from nashmesh.data.keys import SeriesFormat, Timing
from nashmesh.data.layouts import time_columns
from nashmesh.data.long_format import mixture
from nashmesh.data.sheets import Column, Sheet
from nashmesh.data.stamps import DAY, Floats
from nashmesh.data.times import Times
from nashmesh.words import quoted

_RADIATION = re.compile(r"(?:radiation|irradiance)(?!.instant)", re.I)
LONG_RUN = 12
"""So many equally spaced rows are surely a resolution of their own, and no holes."""
_MANY_STEPS = 100
"""A counter stands at least this many of its steps above zero, or has counted for this long."""


def about_samples(column: Column) -> Iterator[str]:
    if mixed := mixture(column.sheet, column.position, Timing()):
        yield mixed
    if len(gaps := np.flatnonzero(np.isnan(column.values))):
        first = column.sheet.complaint(gaps[0], column.position)
        yield f"skipped {len(gaps)} gap(s); the first is on {first}"


def about_values(column: Column, keys: SeriesFormat, scale: float, hours: float) -> Iterator[str]:
    """`hours` is the usual length of a row."""
    name, unit = quoted(column.name), column.unit
    if keys.layout != "days" and column.position in time_columns(column.sheet.header):
        yield (
            f"it has a column for each time of day, and only {name} is read; "
            'to read them all, say layout = "days"'
        )
    is_energy = unit is not None and headers.is_energy(unit, column.name)
    if keys.values in (None, "energy") and _looks_like_a_counter(column.samples(), is_energy):
        yield f'the column {name} keeps rising; if it is a running total, say values = "counter"'
    elif keys.values is None and is_energy and not _is_power_of_1000(abs(scale) * hours):
        yield (
            f"the column {name} is in {unit} for each {60 * hours:g} minutes, but is taken for "
            'power; say values = "energy", or values = "power" if that is right'
        )


def about_times(times: Times, keys: SeriesFormat, step: float) -> Iterator[str]:
    """`step` is the usual length of a row, in seconds."""
    if times.side or keys.values == "counter":
        return
    name, seconds = quoted(times.title), times.seconds
    if not times.step and seconds.any() and _RADIATION.search(keys.column or ""):
        yield (
            "weather services often give the radiation of the interval before each time, but the "
            f'times in {name} are taken for starts; say stamps = "end" or stamps = "start"'
        )
    elif times.step and seconds.min() > times.step and seconds.max() < DAY:
        yield (
            f"the numbers in {name} are taken to count from 1; "
            'say stamps = "start" if they count from 0, or else stamps = "end"'
        )
    elif not times.step and (seconds.max() == DAY or seconds[np.argmin(times.in_order())] == step):
        yield (
            f"the times in {name} look like the ends of their intervals, but are taken for starts; "
            'say stamps = "end", or stamps = "start" if that is right'
        )


def about_zone(sheet: Sheet, times: Times, first: datetime) -> Iterator[str]:
    """For times without a zone of their own. `first` is the first row's time in the game's."""
    if stated := times.stated_zone:
        differs = first.astimezone(stated).utcoffset() != first.utcoffset()
        if differs and not headers.stated_offset(sheet.facts):  # it may only say where the site is
            yield (
                f"its times are taken to be in {stated}, which it names; beside `series`, "
                f"confirm that with timezone = {quoted(str(stated))}, or give the right zone"
            )
        return
    for text in (times.title, *sheet.remarks):
        for name, zone in headers.zones_in(text).items():
            if first.astimezone(zone).utcoffset() != first.utcoffset():
                yield (
                    f"it mentions {name}, but its times are taken to be in {first.tzinfo}; "
                    'beside `series`, say which zone they are in, as in timezone = "UTC"'
                )
                return


def about_skipped(column: Column, rows: NDArray[np.intp]) -> Iterator[str]:
    """`rows` have a time that the clocks skip. An export in local time has no value there."""
    if len(filled := rows[np.nan_to_num(column.values[rows]) != 0]):
        yield (
            f"left out line {column.sheet.lines[filled[0]]}, whose time the clocks skip; if the "
            'file keeps winter time all year, give its zone, as timezone = "Etc/GMT-1" for UTC+1'
        )


def about_spacing(
    column: Column, edges: Floats, rows: NDArray[np.intp], step: float
) -> Iterator[str]:
    """For a few long rows among even ones, which may be holes and were not taken for such."""
    lengths = np.diff(edges)
    wide = np.flatnonzero((lengths > 1.5 * step) & (rows >= 0))
    if 0 < len(wide) < min(LONG_RUN, (lengths == step).sum()) and step <= 3600:
        yield (
            f"most rows last {step / 60:g} minutes, but from line "
            f"{column.sheet.lines[rows[wide[0]]]} on, {len(wide)} row(s) are taken to last longer; "
            "check that no rows are missing there"
        )


def about_rows(column: Column, times: Times | None, has_start: bool, hours: float) -> Iterator[str]:
    """For a series that is taken by position. `hours` is the length of a period."""
    if has_start:
        title = times.title if times else headers.first_about_time(column.sheet.header)
        cause = f"the column {quoted(title)} does not say" if title else "no column says"
        yield (
            f"{cause} when each row is, so the first row counts as `start`; "
            'if a column does, name it with time = "..."'
        )
    elif times and len(times.seconds) > 1:
        minutes = np.median(np.abs(np.diff(times.in_order()))) / 60
        if minutes and abs(minutes / (60 * hours) - 1) > 0.1:
            yield (
                f"its rows are {minutes:g} minutes apart, yet each counts as a period of "
                f"{60 * hours:g}; with `start` in the game they are lined up by their times"
            )


def _looks_like_a_counter(values: Floats, is_energy: bool) -> bool:
    """It rises and never falls, except back to zero. The rows may be in reverse."""
    for ordered in (values, values[::-1]):
        steps = np.diff(ordered)
        resets = (steps < 0) & (ordered[1:] <= 0.05 * ordered[:-1])
        rises = steps[steps > 0]
        if len(rises) < 3 or (steps[~resets] < 0).any() or 10 * resets.sum() > len(rises):
            continue
        stands_high = ordered[0] >= _MANY_STEPS * rises.mean()
        if (stands_high or len(rises) >= _MANY_STEPS) and (is_energy or len(rises) >= 24):
            return True
    return False


def _is_power_of_1000(number: float) -> bool:
    """If scale × hours is such a power, the values are in effect power already."""
    return number > 0 and abs(math.remainder(math.log10(number), 3)) < 1e-3
