"""Writing one player's private file, with copies of just the data and code that it needs."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import tomli_w

from nashmesh.config.algorithms import carried_algorithm
from nashmesh.config.kinds.base import CopyOptions, PlayerFile
from nashmesh.config.sources import Sources
from nashmesh.config.tables import FORMAT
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


@contextmanager
def _for_the_owner_only() -> Iterator[None]:
    usual = os.umask(0o077)
    try:
        yield
    finally:
        os.umask(usual)


@_for_the_owner_only()
def write_player(
    file: PlayerFile, sources: Sources, path: Path, *, copy_code: bool = True
) -> Path | None:
    """Write the file. Returns the folder beside it that holds its data and code, if it has one.

    Only their owner can read them, since costs are secrets.
    Without `copy_code` it refers to the code where it is, so that errors name the user's own file.
    """
    refuse_to_replace(path)
    document = file.model_dump(exclude_defaults=True, exclude_none=True, exclude={"solver"})
    folder = path.with_suffix(".files")
    for old in (path, folder, *folder.rglob("*")):
        if old.exists() and not old.is_symlink():
            old.chmod(old.stat().st_mode & 0o700)
    file.pack(document, CopyOptions(sources, folder, copy_code))
    solver = file.solver.model_dump(exclude_none=True, include=set(file.solver.written()))
    solver["algorithm"] = carried_algorithm(file.solver, folder if copy_code else None)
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
    return folder if folder.exists() else None
