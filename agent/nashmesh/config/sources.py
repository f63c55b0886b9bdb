"""The data and code that a file refers to. Both are only ever read from the local disk."""

import hashlib
import importlib
import inspect
import sys
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from nashmesh.config.documents import quoted, suggestion
from nashmesh.config.tables import Coded, Law
from nashmesh.errors import InputError
from nashmesh.game.arrays import Array
from nashmesh.game.uncertainty import Noise, Normal, Rows, Uncertain, Uniform


class Sources:
    """Reads each column and module once. Names are relative to `folder`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._columns: dict[tuple[Path, str, str | None], Array] = {}
        self._modules: dict[Path, ModuleType] = {}

    def path(self, name: str) -> Path:
        if "://" in name or "\0" in name:
            raise InputError(f"{quoted(name)} is not a local file; nothing is ever downloaded")
        return (self.folder / name).resolve()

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

    def function(self, player: Coded) -> tuple[Callable[..., Any], str, str]:
        """A player's gradient, what to call it in errors, and a hash of its file."""
        if callable(player.gradient):
            return player.gradient, getattr(player.gradient, "__name__", "the gradient"), ""
        where, _, name = player.gradient.rpartition(":")
        module = self._module(where, player.python_path)
        function = getattr(module, name, None)
        if not callable(function):
            known = [key for key, value in vars(module).items() if inspect.isfunction(value)]
            raise InputError(f"{where} has no function {quoted(name)}{suggestion(name, known)}")
        file = Path(getattr(module, "__file__", None) or "")
        digest = hashlib.sha256(file.read_bytes()).hexdigest() if file.is_file() else ""
        return function, f"{Path(where).name}:{name}", digest

    def _module(self, where: str, python_path: str) -> ModuleType:
        file = self.path(where) if where.endswith(".py") or "/" in where else None
        if file is not None and not file.is_file():
            raise InputError(f"{file}: no such file")
        folder = str(file.parent if file else self.path(python_path))
        if folder not in sys.path:
            sys.path.append(folder)  # last, so that a user's file cannot hide a library
        try:
            return self._execute(file) if file else importlib.import_module(where)
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [frame.lineno for frame in frames if frame.filename == str(file)]
            place = f", line {lines[-1]}" if lines else ""
            raise InputError(
                f"cannot load {where}{place}: {type(error).__name__}: {error}"
            ) from error

    def _execute(self, file: Path) -> ModuleType:
        if file not in self._modules:
            name = "nashmesh_user_" + hashlib.sha256(bytes(file)).hexdigest()[:12]
            module = sys.modules[name] = ModuleType(name)
            module.__file__ = str(file)
            exec(compile(file.read_bytes(), file, "exec"), vars(module))
            self._modules[file] = module
        return self._modules[file]
