"""Copies of just the data that one player needs."""

import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from nashmesh.config.documents import Document
from nashmesh.config.laws import Law, RowSelection, Series
from nashmesh.config.sources import Sources
from nashmesh.errors import InputError

_Columns = dict[str, Sequence[object]]


def copy_data(
    uses: Iterable[tuple[Law | Series | None, Document]], sources: Sources, folder: Path
) -> None:
    """Copy the columns and rows in use, and make each table refer to its copy.

    Columns of one file stay together, since they share their row.
    """
    copies: dict[object, tuple[str, _Columns, str]] = {}

    def add(origin: object, columns: Mapping[str, Sequence[object]], above: str = "") -> str:
        name, kept, _ = copies.setdefault(origin, (f"data{len(copies) + 1}.csv", {}, above))
        kept.update(columns)
        return f"{folder.name}/{name}"

    for use, table in uses:
        if isinstance(use, Series):
            timeline = sources.timeline(use)
            column, zone = timeline.column, timeline.column.sheet.zone
            table["series"] = add(*_series(use, sources), f"timezone,{zone}\n" if zone else "")
            table["column"] = column.name
            table.pop("layout", None)  # the copy has a row for each time
            with suppress(InputError):
                if (times := timeline.times()) and times.side == "end":
                    table["stamps"] = "end"  # the copy may lack what showed it
            if use.time:  # the copy's header has what a row of units added
                table["time"] = column.sheet.title(column.sheet.position(use.time))
        elif use and use.csv:
            files = [add(*_samples(use, index, sources)) for index in range(use.size)]
            table["csv"] = files[0] if len(set(files)) == 1 else files
        else:
            continue
        for key in RowSelection.model_fields:
            table.pop(key, None)
    for name, columns, above in copies.values():
        folder.mkdir(exist_ok=True)
        cells = tuple((title, tuple(column)) for title, column in columns.items())
        (folder / name).write_text(above + _as_text(cells), encoding="utf-8", newline="")


@lru_cache(maxsize=4)  # players often need the same columns, and writing numbers is slow
def _as_text(columns: tuple[tuple[str, tuple[object, ...]], ...]) -> str:
    titles, cells = zip(*columns, strict=True)
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([titles, *zip(*cells, strict=True)])
    return text.getvalue()


def _samples(law: Law, index: int, sources: Sources) -> tuple[object, _Columns]:
    column = sources.column(law, index)
    return column.origin(), {law.entry("column", index): column.samples().tolist()}


def _series(series: Series, sources: Sources) -> tuple[object, _Columns]:
    """With its times as they were written, or else with row numbers, so that no gap is lost."""
    timeline = sources.timeline(series)
    sheet, values = timeline.column.sheet, timeline.column.values.tolist()
    columns: _Columns = {"#": range(len(values))}
    with suppress(InputError):  # times that cannot be read are not in use
        if times := timeline.times():
            columns = {sheet.title(at): sheet.cells(at) for at in sorted(times.positions)}
    columns[timeline.column.name] = ["" if math.isnan(value) else value for value in values]
    return (sheet, series.time), columns
