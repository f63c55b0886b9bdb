"""Writing one player's private file, with copies of just the data and code that it needs."""

import ast
import csv
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

import tomli_w

from nashmesh.config.documents import Document
from nashmesh.config.player_file import CodedFile, CompanyFile, PlayerFile, QuadraticFile
from nashmesh.config.sources import Sources
from nashmesh.config.tables import FORMAT, Coded, Law
from nashmesh.errors import InputError

MARK = "# Written by `nashmesh split`, which may replace it."
_HEADER = f"{MARK}\n# One player's private file: it holds no other player's costs or limits.\n"


def is_generated(path: Path) -> bool:
    with path.open("rb") as file:
        return MARK.encode() in file.read(200)


def refuse_to_replace(path: Path) -> None:
    if path.exists() and not is_generated(path):
        raise InputError(
            f"{path} was not written by `nashmesh split`: move it, or use another --out"
        )


def write_player(
    file: PlayerFile, sources: Sources, path: Path, *, copy_code: bool = True
) -> Path | None:
    """Write the file. Returns the folder beside it that holds its data and code, if it has one.

    Without `copy_code` it refers to the code where it is, so that errors name the user's own file.
    """
    refuse_to_replace(path)
    document = file.model_dump(exclude_defaults=True, exclude_none=True, exclude={"solver"})
    folder = path.with_suffix(".files")
    wanted = _copy_data(list(_csv_laws(file, document)), sources, folder)
    if isinstance(file, CodedFile):
        document["player"] |= _refer_to_code(file.player, sources, folder if copy_code else None)
        wanted = wanted or (copy_code and folder.exists())
    solver = file.solver.model_dump(exclude_none=True)
    document = {
        "format": FORMAT,
        **document,
        "solver": {k: v for k, v in solver.items() if v != {}},
    }
    try:
        text = tomli_w.dumps(document)
    except TypeError as error:
        raise InputError(f"{file.name}: its params cannot be written as TOML: {error}") from error
    path.write_text(_HEADER + text, encoding="utf-8", newline="\n")
    return folder if wanted else None


def _csv_laws(file: PlayerFile, document: Document) -> Iterator[tuple[Law, Document]]:
    """Each CSV law of the file, with the table that stands for it in the document."""
    places: list[tuple[Law | None, Document, str]] = []
    if isinstance(file, CompanyFile):
        for name, market in file.markets.items():
            places.append((market.intercept, document["markets"][name], "intercept"))
    elif isinstance(file, QuadraticFile):
        places.append((file.player.c, document["player"], "c"))
    elif isinstance(file, CodedFile):
        places.append((file.player.uncertainty, document["player"], "uncertainty"))
    return ((law, table[key]) for law, table, key in places if law and law.csv)


def _copy_data(laws: Sequence[tuple[Law, Document]], sources: Sources, folder: Path) -> bool:
    """Copy the columns in use. Those of one file stay together, since they share their row."""
    copies: dict[Path, tuple[str, dict[str, list[float]]]] = {}
    for law, table in laws:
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
    return bool(copies)


def _refer_to_code(player: Coded, sources: Sources, folder: Path | None) -> Document:
    if callable(player.gradient):
        raise InputError('a gradient that is a function cannot go in a file: write "file.py:name"')
    where, _, function = player.gradient.rpartition(":")
    if not where.endswith(".py"):
        root = sources.path(player.python_path)
        if folder is None:
            return {"python_path": str(root)}
        _copy_code(list(_local_files(where, root)), root, folder)
        return {"python_path": folder.name if folder.exists() else "."}
    file = sources.path(where)
    if folder is None:
        return {"gradient": f"{file}:{function}"}
    _copy_code([file], file.parent, folder)
    return {"gradient": f"{folder.name}/{file.name}:{function}"}


def _copy_code(pending: list[Path], root: Path, folder: Path) -> None:
    """Copy Python files, and those under `root` that they import."""
    copied = set()
    while pending:
        if (file := pending.pop()) in copied:
            continue
        copied.add(file)
        target = folder / file.relative_to(root)
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, target)
        for module in _imports(file, root):
            pending += _local_files(module, root)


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
