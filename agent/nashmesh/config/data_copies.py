"""Copies of just the data that one player needs."""

import csv
from collections.abc import Iterable
from pathlib import Path

from nashmesh.config.documents import Document
from nashmesh.config.laws import Law
from nashmesh.config.sources import Sources


def copy_data(laws: Iterable[tuple[Law | None, Document]], sources: Sources, folder: Path) -> None:
    """Copy the columns in use. Those of one file stay together, since they share their row."""
    copies: dict[Path, tuple[str, dict[str, list[float]]]] = {}
    for law, table in laws:
        if not (law and law.csv):
            continue
        files = []
        for index in range(law.size):
            original = sources.path(law.entry("csv", index))
            name, columns = copies.setdefault(original, (f"data{len(copies) + 1}.csv", {}))
            files.append(f"{folder.name}/{name}")
            columns[law.entry("column", index)] = sources.column(law, index).tolist()
        table["csv"] = files[0] if len(set(files)) == 1 else files
        table.pop("decimal", None)
    for name, columns in copies.values():
        folder.mkdir(exist_ok=True)
        with (folder / name).open("w", encoding="utf-8", newline="") as out:
            writer = csv.writer(out, lineterminator="\n")
            writer.writerow(columns)
            writer.writerows(zip(*columns.values(), strict=True))
