"""A user's own algorithm: loading it, and taking it along to a node."""

import hashlib
import sys
from contextlib import redirect_stdout
from pathlib import Path

from nashmesh.config.code import Code, carried
from nashmesh.errors import InputError
from nashmesh.first_order.algorithms import Algorithm
from nashmesh.settings.solver import OwnAlgorithm, Settings
from nashmesh.words import quoted, suggestion


def with_algorithm(settings: Settings, code: Code) -> Settings:
    """The settings with their algorithm loaded, if they only refer to it."""
    if isinstance(settings.algorithm, OwnAlgorithm) or ":" not in settings.algorithm:
        return settings
    return settings.overridden(algorithm=load_algorithm(settings.algorithm, code))


def load_algorithm(reference: str, code: Code) -> OwnAlgorithm:
    where, _, name = reference.rpartition(":")
    module, python_path = _module_and_path(where)
    with redirect_stdout(sys.stderr):  # user code may print
        values = vars(code.module(module, python_path))
    if name not in values:
        known = [key for key, value in values.items() if isinstance(value, Algorithm)]
        raise InputError(f"{where} defines no {quoted(name)}{suggestion(name, known)}")
    if not isinstance(values[name], Algorithm):
        raise InputError(
            f"{reference} must be a nashmesh.Algorithm, not a {type(values[name]).__name__}; "
            "`nashmesh example algorithm` prints one"
        )
    texts = sorted(
        file.read_bytes().replace(b"\r\n", b"\n") for file in code.files(module, python_path)
    )
    digest = hashlib.sha256(b"\0".join([name.encode(), *texts])).hexdigest()[:12]
    try:
        return OwnAlgorithm(values[name], f"{code.path(where)}:{name}", digest)
    except ValueError as error:
        raise InputError(f"{reference}: {error}") from error


def carried_algorithm(settings: Settings, folder: Path | None) -> str:
    """What a player's file says, once the code is in `folder` or, without one, left where it is."""
    if not isinstance(own := settings.algorithm, OwnAlgorithm):
        return own
    if own.reference is None:
        raise InputError('an algorithm goes in a file only as "file.py:name"')
    if folder is None:
        return own.reference
    where, _, name = own.reference.rpartition(":")
    module, python_path = _module_and_path(where)
    copy = folder / "algorithm"  # apart from the costs, whose files may have the same names
    carried(f"{module}:{name}", python_path, Code(folder), copy)
    return f"{folder.name}/{copy.name}/{Path(where).name}:{name}"


def _module_and_path(where: str) -> tuple[str, str]:
    """A module may have a folder in front of it, as a file does."""
    return (where, ".") if where.endswith(".py") else (Path(where).name, str(Path(where).parent))
