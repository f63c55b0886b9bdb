"""The tables in a JSON file, with each cell as the text that a CSV file would have."""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

from nashmesh.errors import InputError
from nashmesh.words import listed, quoted

_DEEPEST = 8


class JsonTable(NamedTuple):
    name: str
    """The keys that lead to it, such as "data.prices"."""
    cells: list[list[str]]
    beside: list[str]
    """The single values of the objects around it, such as a unit."""


def read_json(text: str, wanted: str | None) -> list[JsonTable]:
    """The table that is wanted, or else all. The file may also have a record on each line."""
    try:
        try:
            document = json.loads(text, parse_float=str, parse_int=str)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            lines = filter(str.strip, text.split("\n"))
            document = [json.loads(line, parse_float=str, parse_int=str) for line in lines]
    except (ValueError, RecursionError) as error:
        raise InputError(f"not a readable JSON file: {error}") from error
    if not (tables := list(_tables(document, (), []))):
        raise InputError("it holds no list of records, and no lists of equal length")
    if not (chosen := [table for table in tables if wanted in (None, table.name)]):
        names = listed([quoted(table.name) for table in tables])
        raise InputError(f"no list named {quoted(wanted or '')}; it has {names}")
    return chosen


def _tables(value: Any, way: tuple[str, ...], beside: list[str]) -> Iterator[JsonTable]:
    """Each list of records, and each object whose lists are columns."""
    if len(way) > _DEEPEST:
        return
    if isinstance(value, list) and value and all(isinstance(one, dict) for one in value):
        records = [dict(_fields(record, ())) for record in value]
        header = list({key: None for record in records for key in record})
        rows = [[record.get(key, "") for key in header] for record in records]
        yield JsonTable(".".join(way), [header, *rows], beside)
        if len(value) == 1:
            yield from _tables(value[0], (*way, "0"), beside)
    elif isinstance(value, dict):
        beside = [one for one in value.values() if isinstance(one, str)] + beside
        columns = {key: one for key, one in value.items() if _is_column(one)}
        if len({len(column) for column in columns.values()}) == 1:
            rows = [list(map(_text, row)) for row in zip(*columns.values(), strict=True)]
            yield JsonTable(".".join(way), [list(columns), *rows], beside)
        for key, inner in value.items():
            yield from _tables(inner, (*way, key), beside)


def _is_column(value: object) -> bool:
    return isinstance(value, list) and bool(value) and not isinstance(value[0], dict | list)


def _fields(record: dict[str, Any], way: tuple[str, ...]) -> Iterator[tuple[str, str]]:
    for key, value in record.items():
        if isinstance(value, dict) and len(way) < _DEEPEST:
            yield from _fields(value, (*way, key))
        elif not isinstance(value, dict | list):
            yield ".".join((*way, key)), _text(value)


def _text(value: object) -> str:
    return "" if value is None else str(value)
