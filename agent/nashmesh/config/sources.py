"""The data and code that a file refers to. Both are only ever read from the local disk."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from nashmesh.config.code import Code
from nashmesh.config.documents import local_path
from nashmesh.config.laws import Law
from nashmesh.game.arrays import Array
from nashmesh.game.uncertainty import Noise, Normal, Rows, Uncertain, Uniform


class Sources:
    """Reads each column and module once. Names are relative to `folder`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._columns: dict[tuple[Path, str, str | None], Array] = {}
        self.code = Code(folder)

    def path(self, name: str) -> Path:
        return local_path(self.folder, name)

    def column(self, law: Law, index: int) -> Array:
        """The unscaled column behind one entry of a CSV law."""
        from nashmesh.config.spreadsheets import read_column

        key = self.path(law.entry("csv", index)), law.entry("column", index), law.decimal
        if key not in self._columns:
            self._columns[key] = read_column(*key)
        return self._columns[key]

    def uncertain(self, laws: Sequence[Law], sign: float = 1.0, shift: float = 0.0) -> Uncertain:
        """shift + sign × the laws' entries, joined into one vector."""
        mean: list[float] = []
        stds: dict[int, float] = {}
        widths: dict[int, float] = {}
        tables: dict[Path, dict[int, Array]] = {}
        for law, index in ((one, k) for one in laws for k in range(one.size)):
            at = len(mean)
            if law.csv:
                values = law.entry("scale", index, 1.0) * self.column(law, index)
                mean.append(float(values.mean()) + law.entry("offset", index))
                if np.ptp(values) > 0:
                    file = self.path(law.entry("csv", index))
                    tables.setdefault(file, {})[at] = sign * (values - values.mean())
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
