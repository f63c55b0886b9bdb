"""What `nashmesh check` says about the data files that a game has read."""

from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from nashmesh.config.laws import RowSelection, Series
from nashmesh.game.arrays import Array
from nashmesh.words import quoted

if TYPE_CHECKING:
    from nashmesh.data.timelines import Timeline

_MEANINGS = {"energy": "energy in each row", "counter": "a running total"}


class ColumnRead(NamedTuple):
    source: str
    values: Array
    timeline: "Timeline | None" = None
    series: Series | None = None
    """The first use of the timeline. Later ones may have another `scale`."""

    @classmethod
    def of(cls, file: str, title: str | None, rows: RowSelection, values: Array) -> "ColumnRead":
        picked = [rows.sheet] if rows.sheet else []
        picked += [f"{key} = {value}" for key, value in (rows.where or {}).items()]
        which = f" ({', '.join(picked)})" if picked else ""
        column = "a column for each time" if title is None else f"column {quoted(title)}"
        return cls(f"{file}{which}, {column}", values)

    def summary(self) -> dict[str, object]:
        """The least, mean and most are those of the cells, before any conversion."""
        known = self.values[~np.isnan(self.values)]
        facts: dict[str, object] = {
            "source": self.source,
            "rows": len(known),
            "gaps": len(self.values) - len(known),
            "least": float(known.min()),
            "mean": float(known.mean()),
            "most": float(known.max()),
        }
        if self.timeline and self.series and (origin := self.timeline.origin):
            times, zone = origin.times, None
            if times:
                zone = "their own offsets" if times.has_offsets else times.zone_in(origin.game_zone)
            facts["series"] = {
                "time": times and times.title,
                "timezone": zone and str(zone),
                "stamps": "end" if times and times.ends else "start",
                "unit": self.timeline.column.unit,
                "values": self.series.values,
                "scale": self.series.scale,
                "first_lines": origin.lines,
                "first_value": self.series.scale * float(origin.value) + self.series.offset,
            }
        return facts


def describe_data(summary: Iterable[Mapping[str, Any]]) -> Iterator[str]:
    """The lines for `Sources.summary`."""
    for read in summary:
        gaps = f" and {read['gaps']:,} gap(s)" if read["gaps"] else ""
        sizes = ", ".join(f"{key} {read[key]:.6g}" for key in ("least", "mean", "most"))
        yield f"  {'read':<12}{read['source']}: {read['rows']:,} row(s){gaps}; {sizes}"
        if series := read.get("series"):
            yield f"{'':<14}{_times(series)}"
            yield f"{'':<14}{_first_period(series)}"


def _times(series: Mapping[str, Any]) -> str:
    if series["time"] is None:
        return "no times in use: each row is a period"
    zone = series["timezone"] or "no time zone"
    return f"times from {quoted(series['time'])}, in {zone}, at the {series['stamps']} of each row"


def _first_period(series: Mapping[str, Any]) -> str:
    unit = f"unit {series['unit']}" if series["unit"] else "no unit seen"
    meaning = f", as {_MEANINGS[series['values']]}" if series["values"] in _MEANINGS else ""
    first, last = series["first_lines"]
    lines = f"lines {first} to {last}" if first < last else f"line {first}"
    scaled = f", with scale {series['scale']:g}" if series["scale"] != 1 else ""
    origin = lines if first else "the rows around a gap"
    return f"{unit}{meaning}; period 0 gets {series['first_value']:.6g} from {origin}{scaled}"
