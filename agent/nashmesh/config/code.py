"""The code that a file refers to: loading it from the local disk, and copying it for a node."""

import ast
import hashlib
import importlib
import inspect
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from nashmesh.config.documents import local_path
from nashmesh.errors import InputError
from nashmesh.words import quoted, suggestion


class Carried(NamedTuple):
    """A function or class that has been copied for a node."""

    name: str
    home: Path
    """The file that it is taken from."""
    copies: dict[Path, Path]
    """For each file that went with it, the copy."""


class Code:
    """Runs each file once. Names are relative to `folder`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._modules: dict[Path, ModuleType] = {}
        self._carried: list[Carried] = []
        self._originals: dict[Path, Path] = {}

    def path(self, name: str) -> Path:
        return local_path(self._folder, name)

    def function(
        self, reference: str | Callable[..., Any], python_path: str = "."
    ) -> tuple[Callable[..., Any], str, str]:
        """The function, what to call it in errors, and a hash of its file."""
        if callable(reference):
            return reference, getattr(reference, "__name__", "the function"), ""
        where, _, name = reference.rpartition(":")
        module = self.module(where, python_path)
        function = getattr(module, name, None)
        if not callable(function):
            known = [key for key, value in vars(module).items() if inspect.isfunction(value)]
            raise InputError(f"{where} has no function {quoted(name)}{suggestion(name, known)}")
        file = Path(getattr(module, "__file__", None) or "")
        digest = hashlib.sha256(file.read_bytes()).hexdigest() if file.is_file() else ""
        return function, f"{Path(where).name}:{name}", digest

    def files(self, where: str, python_path: str) -> set[Path]:
        """Those of the user's own that `module` runs."""
        if where.endswith(".py"):
            return _with_imports([file := self.path(where)], file.parent)
        return _with_imports(list(_local_files(where, root := self.path(python_path))), root)

    def place_for(self, file: Path, folder: Path) -> Path:
        """`folder`; or one within it, if a file of the same name from elsewhere has gone there."""
        while self._originals.setdefault(folder / file.name, file) != file:
            folder /= "more"
        return folder

    def copy(self, name: str, files: list[Path], root: Path, folder: Path) -> None:
        """Copy Python files, of which the last has `name`, and those under `root` they import."""
        if not files:
            return  # an installed module
        copies = {file: folder / file.relative_to(root) for file in _with_imports([*files], root)}
        for file, copy in copies.items():
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(file.read_bytes())  # importing shutil would cost every agent memory
        self._carried.append(Carried(name, files[-1], copies))

    @contextmanager
    def noting(self) -> Iterator[list[Carried]]:
        """Yields a list that gets what is copied meanwhile."""
        self._carried = []
        yield self._carried
        self._carried = []

    def module(self, where: str, python_path: str) -> ModuleType:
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


def carried(
    reference: str | Callable[..., Any], python_path: str, code: Code, folder: Path | None
) -> tuple[str, str]:
    """The reference and the path that a player's own file gives, once the code is in `folder`.

    Without a folder they lead to the code where it is, so that errors name the user's own file.
    """
    if callable(reference):
        raise InputError('a function cannot go in a file: write "file.py:name"')
    where, _, function = reference.rpartition(":")
    if not where.endswith(".py"):
        root = code.path(python_path)
        if folder is None:
            return reference, str(root)
        code.copy(function, list(_local_files(where, root)), root, folder)
        return reference, folder.name if folder.exists() else "."
    file = code.path(where)
    if folder is None:
        return f"{file}:{function}", "."
    place = code.place_for(file, folder)
    code.copy(function, [file], file.parent, place)
    return f"{place.relative_to(folder.parent).as_posix()}/{file.name}:{function}", "."


def _with_imports(pending: list[Path], root: Path) -> set[Path]:
    found = set()
    while pending:
        if (file := pending.pop()) not in found:
            found.add(file)
            pending += [one for name in _imports(file, root) for one in _local_files(name, root)]
    return found


def _imports(file: Path, root: Path) -> Iterator[str]:
    try:
        tree = ast.parse(file.read_bytes())
    except SyntaxError as error:
        raise InputError(f"{file}, line {error.lineno}: {error.msg}") from error
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            package = file.relative_to(root).parts[: -node.level] if node.level else ()
            for alias in node.names:
                yield ".".join(filter(None, [*package, node.module, alias.name]))


def _local_files(module: str, root: Path) -> Iterator[Path]:
    """The files under `root` that importing a module would run."""
    for part in module.split("."):
        candidates = (root / f"{part}.py", root / part / "__init__.py")
        yield from (file for file in candidates if file.is_file())
        root /= part
