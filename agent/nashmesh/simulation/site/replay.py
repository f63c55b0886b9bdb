"""A game's series for a backtest: as they really were, and as nodes would have forecast them."""

import logging
from collections.abc import Collection, Mapping

import numpy as np

from nashmesh.config.kinds.market import MarketPlayerFile
from nashmesh.config.laws import Series
from nashmesh.config.sources import Sources
from nashmesh.config.window import data_in
from nashmesh.data.timelines import Span, Timeline
from nashmesh.errors import InputError
from nashmesh.game.arrays import Array

log = logging.getLogger(__name__)

_FORECAST_TYPES = ("load", "solar")


class _ReplayedTimeline(Timeline):
    """`values` has an entry for each period of the backtest, whose first is the game's `origin`."""

    def __init__(self, values: Array, origin: int, day: int | None) -> None:
        """With a `day`, in periods, it gives the day before. The first day stands for itself."""
        self._replayed, self._origin, self._day = values, origin, day

    def over(self, span: Span) -> Array:
        now, ahead = max(span.first - self._origin, 0), np.arange(span.periods)
        if self._day:
            at = now - self._day + ahead % self._day
            at += self._day * (at < 0)
        else:
            at = now + ahead
        return self._replayed[np.minimum(at, len(self._replayed) - 1)]


class ReplayedSources(Sources):
    def __init__(
        self,
        sources: Sources,
        values: Mapping[str, Array],
        origin: int,
        forecast: Collection[str] = (),
        day: int = 1,
    ) -> None:
        """The series in `forecast` are given by the day before."""
        super().__init__(sources.folder)
        self.code = sources.code
        self._replayed = {
            key: _ReplayedTimeline(one, origin, day if key in forecast else None)
            for key, one in values.items()
        }

    def timeline(self, series: Series) -> Timeline:
        return self._replayed[_key(series)]


def read_series(
    files: Collection[MarketPlayerFile], sources: Sources, periods: int, day: int
) -> tuple[dict[str, Array], set[str]]:
    """Each series over the backtest and one horizon more; and which of them nodes must forecast.

    Raises InputError for one that is too short. Rows for just one horizon repeat, as a list does.
    """
    values: dict[str, Array] = {}
    forecast, repeated = set(), set()
    for file in files:
        window = file.window(sources)
        whole = Span(0, periods, file.hours, window.begins, window.zone, repeat=False)
        tables = [(None, one.model_extra) for one in file.markets.values()]
        tables += [(one.get("type", name), one) for name, one in file.player.devices.items()]
        for kind, table in tables:
            for series in (one for one, _ in data_in(table) if isinstance(one, Series)):
                key, timeline = _key(series), sources.timeline(series)
                if _is_one_horizon(timeline, whole, file.periods):
                    one_horizon = timeline.over(whole._replace(periods=file.periods))
                    values[key] = np.resize(one_horizon, periods + 2 * file.periods + day)
                    repeated.add(series.series)
                    continue
                if key not in values:
                    values[key] = _over(timeline, whole, file.periods + 1, day)
                if kind in _FORECAST_TYPES:
                    forecast.add(key)
    for name in sorted(repeated):
        log.warning("%s has rows for one horizon only, so they are repeated", name)
    return values, forecast


def _is_one_horizon(timeline: Timeline, whole: Span, horizon: int) -> bool:
    is_by_row = whole.begins is None or not timeline.times()
    return is_by_row and len(timeline.column.values) == horizon < whole.periods


def _over(timeline: Timeline, whole: Span, beyond: int, day: int) -> Array:
    """Where the last plans look beyond the end of a series, its last day is repeated."""
    try:
        values = timeline.over(whole)
    except InputError as error:
        days = whole.periods * whole.hours / 24
        raise InputError(f"for a backtest of {days:g} day(s): {error}") from error
    try:
        return timeline.over(whole._replace(periods=whole.periods + beyond))
    except InputError:
        return np.append(values, np.resize(values[-day:], beyond))


def _key(series: Series) -> str:
    return series.model_dump_json(exclude={"scale", "offset"})
