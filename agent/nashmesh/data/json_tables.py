"""The tables in a JSON file, with each cell as the text that a CSV file would have."""

import json
from collections.abc import Iterator
from typing import Any

from nashmesh.errors import InputError

Cells = list[list[str]]
_DEEPEST = 8


def read_json(text: str) -> dict[str, Cells]:
    """By the way to each, such as "data.prices". The file may also have a record on each line."""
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
    if not (tables := dict(_tables(document, ()))):
        raise InputError("it holds no list of records, and no lists of equal length")
    return tables


def _tables(value: Any, way: tuple[str, ...]) -> Iterator[tuple[str, Cells]]:
    """Each list of records, and each object whose lists are columns."""
    if len(way) > _DEEPEST:
        return
    if isinstance(value, list) and value and all(isinstance(one, dict) for one in value):
        records = [dict(_fields(record, ())) for record in value]
        header = list({key: None for record in records for key in record})
        yield ".".join(way), [header, *([one.get(key, "") for key in header] for one in records)]
        if len(value) == 1:
            yield from _tables(value[0], (*way, "0"))
    elif isinstance(value, dict):
        columns = {key: one for key, one in value.items() if _is_column(one)}
        if len({len(column) for column in columns.values()}) == 1:
            rows = zip(*columns.values(), strict=True)
            yield ".".join(way), [list(columns), *(list(map(_text, row)) for row in rows)]
        for key, inner in value.items():
            yield from _tables(inner, (*way, key))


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
