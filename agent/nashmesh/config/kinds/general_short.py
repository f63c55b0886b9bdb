"""The short ways to write a `quadratic` or `python` player, spelt out."""

import math
from collections.abc import Iterator
from typing import Any

from nashmesh.config.documents import Document
from nashmesh.config.laws import Law
from nashmesh.words import quoted, suggestion

_UNSAID = {"lower": -math.inf, "upper": math.inf, "start": 0.0, "Q": 0.0, "c": 0.0, "l1": 0.0}
"""For a variable that a table by name leaves out."""


def size_of(table: Document) -> int | None:
    """The length of its first list with an entry for each variable."""
    return next((len(one) for one in _vectors(table) if isinstance(one, list)), None)


def _vectors(table: Document) -> Iterator[object]:
    yield from map(table.get, ("variables", "Q", "lower", "upper", "start", "c", "l1"))
    for key in ("c", "uses", "C"):
        if isinstance(inner := table.get(key), dict):
            yield from (one for one in inner.values() if key != "c" or _is_long(one))
    if isinstance(rows := table.get("local"), list):
        yield from (one.get("row") for one in rows if isinstance(one, dict))


def _is_long(field: object) -> bool:
    """In a law, a list of one holds for every entry."""
    return isinstance(field, list) and len(field) > 1


def spelt_out(table: Document) -> Document:
    """Turn each single number and each table by name into a list. Anything else is kept."""
    size, names = size_of(table) or 1, table.get("variables")

    def vector(key: str, value: Any) -> Any:
        if isinstance(value, int | float):
            return [value] * size
        if not isinstance(value, dict) or (key == "c" and _is_law(value, names)):
            return value
        if not (isinstance(names, list) and all(isinstance(name, str) for name in names)):
            raise ValueError(f"{key} goes by name, which needs variables = [names]")
        for name in value:
            if name not in names:
                hint = suggestion(str(name), names)
                raise ValueError(f"{key}: no variable named {quoted(str(name))}{hint}")
        return [value.get(name, _UNSAID.get(key, 0.0)) for name in names]

    table = table | {key: vector(key, table[key]) for key in _UNSAID if key in table}
    if isinstance(uses := table.get("uses"), dict):
        table["uses"] = {
            name: row if is_function(row) else vector(f"uses.{name}", row)
            for name, row in uses.items()
        }
    if isinstance(rows := table.get("local"), list):
        table["local"] = [
            one | {"row": vector(f"local[{index}].row", one["row"])}
            if isinstance(one, dict) and "row" in one
            else one
            for index, one in enumerate(rows)
        ]
    return table


def is_function(value: object) -> bool:
    """Whether it is a function or its table. A row by variable has only numbers for values."""
    inner = value.get("function") if isinstance(value, dict) else value
    return isinstance(inner, str) or callable(inner)


def _is_law(table: Document, names: object) -> bool:
    return not names or not table.keys().isdisjoint(Law.model_fields)
