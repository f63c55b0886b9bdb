"""From a file, however it was saved, to a checked table; and errors that say where."""

import json
import logging
import os
import re
import sys
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin

import numpy as np
from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from nashmesh.config.sizes import require_small_toml
from nashmesh.data.files import LEGACY_CODE_PAGES, decodings, naming, read_bytes
from nashmesh.errors import InputError
from nashmesh.words import listed, quoted, suggestion

log = logging.getLogger(__name__)

MAX_FILE_MB = 32
MAX_NESTING = 32

Document = dict[str, Any]
Place = tuple[str | int, ...]
M = TypeVar("M", bound=BaseModel)

# A dotted key with too many parts, which tomllib would take very long to read.
_DEEP_KEY = re.compile(
    rf"""^[ \t\[]*+(?:(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+){{{MAX_NESTING}}}""", re.M
)
_TOO_DEEP = f"nested more than {MAX_NESTING} levels deep"


class DocumentError(InputError):
    """Something wrong at a place in a document. Whoever knows the file's name adds it."""

    def __init__(self, place: Place, message: str) -> None:
        super().__init__(f"{_dotted(place)}: {message}" if place else message)


def require_known(place: Place, what: str, names: Iterable[str], known: Mapping[str, Any]) -> None:
    for name in names:
        if name not in known:
            raise DocumentError(place, f"no {what} named {quoted(name)}{suggestion(name, known)}")


def local_path(folder: Path, name: str) -> Path:
    if "://" in name or "\0" in name:
        raise InputError(f"{quoted(name)} is not a local file; nothing is ever downloaded")
    if sys.getfilesystemencoding() == "ascii":  # the names on the disk are UTF-8 all the same
        name = os.fsdecode(name.encode(errors="surrogateescape"))
    return (folder / name).resolve()


def read_document(path: Path, *, batch: bool = True) -> Document:
    """A TOML or JSON file as plain tables. Without `batch`, fewer players are allowed."""
    encoding, text = next(decodings(read_bytes(path, MAX_FILE_MB)), (None, None))
    if text is None:
        raise InputError(f"{path}: not a text file")
    with naming(path):
        require_small_toml(text, batch=batch)
    try:
        document = plain(_parse(text, path.suffix.lower() == ".json"))
    except RecursionError:
        raise InputError(f"{path}: {_TOO_DEEP}") from None
    except (ValueError, DocumentError) as error:
        raise InputError(f"{path}: {error}{_offending_line(text, str(error))}") from error
    if not isinstance(document, dict) or not document:
        raise InputError(f"{path}: holds no tables; `nashmesh example market` prints a game file")
    warn_of_guess(path, encoding, document)
    return document


def warn_of_guess(file: Path | str, encoding: str | None, names: object) -> None:
    if encoding in LEGACY_CODE_PAGES and not json.dumps(names, ensure_ascii=False).isascii():
        log.warning("%s is not UTF-8, so names are read as %s: check them", file, encoding)


def _parse(text: str, is_json: bool) -> object:
    if is_json or text.lstrip().startswith("{"):
        return json.loads(text, object_pairs_hook=_without_repeats)
    if _DEEP_KEY.search(text):
        raise RecursionError
    return tomllib.loads(text)


def _without_repeats(pairs: list[tuple[str, object]]) -> Document:
    table: Document = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {quoted(key)} is given twice")
        table[key] = value
    return table


def _offending_line(text: str, message: str) -> str:
    if not (match := re.search(r"line (\d+)", message)):
        return ""
    line = "".join(text.split("\n")[int(match[1]) - 1 : int(match[1])]).strip()
    hint = ""
    if clock := re.search(r"[=,\[] *(\d\d?:\d\d)(?![:\d])", line):
        hint = f'; write a time of day in quotes, as "{clock[1]}"'
    elif re.search(r"= *-?\d+,\d", line):
        hint = "; write decimals with a point"
    return f": {line[:80]}{hint}"


def plain(value: Any, depth: int = 0) -> Any:
    """A copy in which arrays and tuples are lists, dates are text, and no key holds None."""
    if depth > MAX_NESTING:
        raise DocumentError((), _TOO_DEEP)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item, depth + 1) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [item if type(item) is float else plain(item, depth + 1) for item in value]
    if isinstance(value, Path) or hasattr(value, "isoformat"):
        return str(value)
    return value


def validated(model: type[M], document: object, place: Place = (), context: object = None) -> M:
    """`place` is where the document lies in a larger one."""
    try:
        return model.model_validate(document, context=context)
    except ValidationError as error:
        problems = error.errors(include_url=False)
        # A misspelt key is both unknown and missing, and the first is the more useful to hear.
        first = next((one for one in problems if one["type"] == "extra_forbidden"), problems[0])
        raise _explain(first, (*place, *_as_written(first["loc"], document)), model) from error


def _explain(error: ErrorDetails, place: Place, model: type[BaseModel]) -> DocumentError:
    kind, value = error["type"], error["input"]
    if kind == "extra_forbidden":
        key, known = str(place[-1]), sorted(_keys(model, error["loc"][:-1]))
        hint = suggestion(key, known) or (f"; this table takes {listed(known)}" if known else "")
        return DocumentError(place[:-1], f"unknown key {quoted(key)}{hint}")
    if kind == "missing":
        return DocumentError(place, f"the key {quoted(str(error['loc'][-1]))} is missing")
    if kind == "value_error":
        return DocumentError(place, str(error["ctx"]["error"]))
    if kind in ("model_type", "dict_type"):
        return DocumentError(place, f"must be a table, not {value!r:.40}")
    if kind == "too_short":
        return DocumentError(place, "must not be empty")
    if kind == "too_long":
        return DocumentError(
            place, f"has more than the limit of {error['ctx']['max_length']} entries"
        )
    rule = re.sub(r"^\w+ should", "must", error["msg"]).replace("a valid ", "a ")
    rule = rule.replace("a integer", "a whole number").replace("a string", "text in quotes")
    return DocumentError(place, f"{rule}, not {value!r:.40}")


def _as_written(location: Place, document: Any) -> Place:
    """The parts of pydantic's location that the user wrote."""
    place = []
    for part in location:
        in_table = isinstance(document, dict) and part in document
        if in_table or (isinstance(document, list) and isinstance(part, int)):
            place.append(part)
            document = document[part]
    return tuple(place)


def _keys(kind: Any, location: Place) -> set[str]:
    """The keys of the table that lies at pydantic's `location` within a value of this type."""
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        fields = {field.alias or key: field.annotation for key, field in kind.model_fields.items()}
        if not location:
            return set(fields)
        return _keys(fields.get(str(location[0]), kind), location[1:])  # or it names a union's part
    if get_origin(kind) in (dict, list):
        return _keys(get_args(kind)[-1], location[1:])
    return {key for one in get_args(kind) for key in _keys(one, location)}


def _dotted(place: Place) -> str:
    """As in players.ash.load.power[3]."""

    def part(key: str | int) -> str:
        if isinstance(key, int):
            return f"[{key}]"
        return "." + (key if re.fullmatch(r"[\w-]+", key) else quoted(key))

    return "".join(map(part, place)).removeprefix(".")
