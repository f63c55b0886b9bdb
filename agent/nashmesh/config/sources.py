"""The data and code that a file refers to. Both are only ever read from the local disk."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from nashmesh.config.code import Code
from nashmesh.config.data_summary import ColumnRead
from nashmesh.config.documents import local_path
from nashmesh.config.laws import Law, RowSelection, Series
from nashmesh.data.keys import Timing
from nashmesh.data.plain_copies import is_copy, plain_columns
from nashmesh.errors import InputError
from nashmesh.game.arrays import Array
from nashmesh.game.uncertainty import Noise, Normal, Rows, Uncertain, Uniform

if TYPE_CHECKING:  # an agent without data files never loads their readers
    from nashmesh.data.sheets import Column
    from nashmesh.data.spreadsheets import Spreadsheet
    from nashmesh.data.timelines import Timeline

_Key = tuple[object, ...]


class Sources:
    """Reads each file and module once. Names are relative to `folder`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.code = Code(folder)
        self._files: dict[_Key, Spreadsheet] = {}
        self._samples: dict[_Key, Column] = {}
        self._timelines: dict[str, Timeline] = {}
        self._plain: dict[str, dict[str, Array]] = {}
        self._read: dict[str, ColumnRead] = {}

    def path(self, name: str) -> Path:
        return local_path(self.folder, name)

    def spreadsheet(self, name: str, selection: RowSelection) -> "Spreadsheet":
        from nashmesh.data.spreadsheets import Spreadsheet

        key = self.path(name), selection.sheet
        return self._files.setdefault(key, Spreadsheet(*key))

    def column(self, law: Law, index: int) -> "Column":
        """The unscaled column behind one entry of a CSV law."""
        from nashmesh.data.hints import about_samples

        name, title = law.entry("csv", index), law.entry("column", index)
        key = name, title, law.sheet, repr(law.where), law.decimal
        if key not in self._samples:
            column = self._samples[key] = self.spreadsheet(name, law).column(title, law)
            self.note(name, title, law, column.values)
            for warning in about_samples(column):
                column.sheet.warn(warning)
        return self._samples[key]

    def _samples_of(self, law: Law, index: int) -> tuple[object, Array]:
        """A key that is equal for samples from the same rows, and the samples themselves."""
        name, title = law.entry("csv", index), law.entry("column", index)
        if name not in self._plain:
            self._plain[name] = plain_columns(self.path(name))
        if title in self._plain[name] and not (law.sheet or law.where or law.decimal):
            self.note(name, title, law, self._plain[name][title])
            return name, self._plain[name][title]
        column = self.column(law, index)
        return column.origin(), column.samples()

    def timeline(self, series: Series) -> "Timeline":
        from nashmesh.data.timelines import Timeline

        key = series.model_dump_json(exclude={"scale", "offset"})
        if key not in self._timelines:
            title = None if series.layout == "days" else series.column or ""
            column = self.spreadsheet(series.series, series).column(title, series)
            timeline = self._timelines[key] = Timeline(column, series, series.scale)
            title = column.name if title == "" else title
            read = ColumnRead.of(series.series, title, series, column.values)
            self._read[key] = read._replace(timeline=timeline, series=series)
        return self._timelines[key]

    def warn_if_timed(self, law: Law) -> None:
        """For samples that stand in every period of a game, where a series may be meant."""
        from nashmesh.data.times import times_of

        if law.csv and not is_copy(self.path(law.entry("csv", 0))):
            column = self.column(law, 0)
            with suppress(InputError):
                if times_of(column.sheet, Timing()):
                    column.sheet.warn(
                        "it has times, but `csv` takes its rows as random samples, the same in "
                        "every period; for a value in each period, write `series` in its place"
                    )

    def note(self, name: str, title: str, selection: RowSelection, values: Array) -> None:
        """Remember a column for `summary`."""
        read = ColumnRead.of(name, title, selection, values)
        self._read[read.source] = read

    def summary(self) -> list[dict[str, object]]:
        """What has been read so far: an entry for each column."""
        return [read.summary() for read in self._read.values()]

    def uncertain(self, laws: Sequence[Law], sign: float = 1.0, shift: float = 0.0) -> Uncertain:
        """shift + sign × the laws' entries, joined into one vector."""
        mean: list[float] = []
        stds: dict[int, float] = {}
        widths: dict[int, float] = {}
        tables: dict[object, dict[int, Array]] = {}
        for law, index in ((one, k) for one in laws for k in range(one.size)):
            at = len(mean)
            if law.csv:
                origin, samples = self._samples_of(law, index)
                values = law.entry("scale", index, 1.0) * samples
                mean.append(float(values.mean()) + law.entry("offset", index))
                if np.ptp(values) > 0:
                    tables.setdefault(origin, {})[at] = sign * (values - values.mean())
            elif law.low:
                mean.append((law.entry("low", index) + law.entry("high", index)) / 2)
                widths[at] = law.entry("high", index) - law.entry("low", index)
            else:
                mean.append(law.entry("mean", index))
                stds[at] = law.entry("std", index)
        noise: list[Noise] = [
            Rows(np.array(list(table)), np.column_stack(list(table.values())))
            for table in tables.values()
        ]
        for kind, sizes in ((Normal, stds), (Uniform, widths)):
            if entries := [at for at, size in sizes.items() if size > 0]:
                noise.append(kind(np.array(entries), np.array([sizes[at] for at in entries])))
        return Uncertain(shift + sign * np.array(mean), tuple(noise))
