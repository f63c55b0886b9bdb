"""JSON and XML as trees of dicts, lists and text, and the lists in such a tree as tables."""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple
from xml.etree import ElementTree

from nashmesh.data.cells import is_time, kind_of, untitled
from nashmesh.data.files import MAX_CELLS, require_within
from nashmesh.data.headers import names_a_time
from nashmesh.errors import InputError

MAX_VALUES = 5_000_000
MAX_LISTS = 50_000
_DEEPEST = 16
_MOST_FACTS = 200
_MOST_PARENTS = 10_000  # the records of a longer list are not searched for further lists
_JSON = re.compile(r'\s*(?:(?:\[\s*)*+\{\s*["}]|\[\s*\[|\[[-+\d.,\se]*+\]\s*$)')
_END = re.compile(r"</|[/?]>")

Columns = dict[str, list[str]]
Facts = tuple[dict[str, str], ...]


class Listing(NamedTuple):
    """One list of a tree, with each cell as the text that a CSV file would have."""

    name: str
    """The keys that lead to it, such as "data.prices"."""
    columns: Columns
    around: Facts
    """The single values of each object around it, such as a zone. The nearest comes first."""

    @property
    def length(self) -> int:
        return len(next(iter(self.columns.values())))

    @property
    def has_times(self) -> bool:
        return any(_holds_times(*column) for column in self.columns.items())

    @property
    def facts(self) -> dict[str, str]:
        merged: dict[str, str] = {}
        for facts in self.around:
            merged |= {key: value for key, value in facts.items() if key not in merged}
        return merged


def read_tree(text: str) -> list[Listing] | None:
    """None if the text is neither JSON nor XML."""
    is_json, is_xml = _JSON.match(text), text[:100].lstrip().startswith("<") and _END.search(text)
    if not (is_json or is_xml):
        return None
    try:
        tree = _json(text) if is_json else _xml(text)
    except (ValueError, RecursionError, ElementTree.ParseError) as error:
        raise InputError(f"not a readable {'JSON' if is_json else 'XML'} file: {error}") from error
    if _is_column(tree) or _is_indexed(tree):
        tree = {"value": tree}
    found, cells = [], 0
    for listing in _listings(tree, (), (), {}):
        cells += listing.length * len(listing.columns)
        require_within(cells, MAX_CELLS, "cells")
        found.append(listing)
        require_within(len(found), MAX_LISTS, "lists")
    if not found:
        raise InputError("it holds no list of records or of values")
    return found


def _json(text: str) -> Any:
    """The file may also have a record on each line."""
    require_within(sum(map(text.count, ",[{")), MAX_VALUES, "values")
    decode = json.JSONDecoder(parse_float=str, parse_int=str).decode
    try:
        return decode(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
        return list(map(decode, filter(str.strip, text.split("\n"))))


def _xml(text: str) -> Any:
    """Attributes and children become keys. A tag that repeats anywhere is a list everywhere."""
    if "<!DOCTYPE" in text:  # only a DOCTYPE can define entities, or refer to other files
        raise InputError("XML with a <!DOCTYPE> is not read, since that can define entities")
    require_within(text.count("<") - text.count("</") + text.count("="), MAX_VALUES, "values")
    root = ElementTree.fromstring(text.lstrip())
    repeating = set()
    for parent in root.iter():
        seen = set()
        for child in parent:
            if child.tag in seen:
                repeating.add(child.tag)
            seen.add(child.tag)

    def converted(element: ElementTree.Element) -> Any:
        own = (element.text or "").strip()
        if not (len(element) or element.attrib):
            return own
        record: dict[str, Any] = {_local(key): value for key, value in element.items()}
        record |= {_local(element.tag): own} if own else {}
        lists: dict[str, list[Any]] = {}
        for child in element:
            value = converted(child)
            if child.tag in repeating or (isinstance(value, dict) and "position" in value):
                lists.setdefault(_local(child.tag), []).append(value)
            else:
                record[_local(child.tag)] = value
        element.clear()
        return record | lists

    return converted(root)


def _local(tag: str) -> str:
    return tag.rpartition("}")[2]


def _listings(value: Any, way: tuple[str, ...], around: Facts, outer: Columns) -> Iterator[Listing]:
    """`outer` has the lists of plain values in the objects around `value`."""

    def listing(columns: Columns) -> Listing:
        """A table without times takes a list of as many times from the objects around it."""
        found = Listing(".".join(way), columns, around)
        for title, cells in outer.items():
            if len(cells) == found.length and _holds_times(title, cells) and not found.has_times:
                return found._replace(columns={title: cells} | columns)
        return found

    if len(way) > _DEEPEST or not value or not isinstance(value, dict | list) or _is_column(value):
        return
    keys: Iterable[str] = map(str, range(len(value)))
    if isinstance(value, dict) and _has_index(value):
        ((title, keys),), name = _index(value).items(), way[-1] if way else "value"
        inner = (value[key] if isinstance(value[key], dict) else {name: value[key]} for key in keys)
        value = [{title: key} | record for key, record in zip(keys, inner, strict=True)]
    if isinstance(value, dict):
        around = dict(islice(_fields(value), _MOST_FACTS)), *around
        lists = {key: list(map(_text, one)) for key, one in value.items() if _is_column(one)}
        if "index" in lists and is_time(lists["index"][0]):
            lists = {"time": lists.pop("index")} | lists
        yield from map(listing, _side_by_side(lists, value))
        outer = outer | dict(islice(lists.items(), _MOST_FACTS))
        for key, one in value.items():
            if not _is_indexed(one):
                yield from _listings(one, (*way, key), around, outer)
    elif all(map(_is_column, value)):
        yield listing(_from_rows(value, way, outer))
    else:
        if all(isinstance(one, dict) for one in value) and (columns := _from_records(value)):
            yield listing(columns)
        for key, one in zip(keys, value if len(value) <= _MOST_PARENTS else (), strict=False):
            yield from _listings(one, (*way, key), around, outer)


def _side_by_side(lists: Columns, value: dict[str, Any]) -> Iterable[Columns]:
    """An object's lists that have one length are a table. So are its objects with the same keys."""
    groups: dict[object, Columns] = {}
    for title, cells in lists.items():
        groups.setdefault(len(cells), {})[title] = cells
    for title, inner in value.items():
        if _is_indexed(inner):
            columns = groups.setdefault(frozenset(inner), _index(inner))
            own = f"{title} values" if title in columns else title
            columns[own] = [_text(inner[key]) for key in next(iter(columns.values()))]
    return groups.values()


def _from_records(records: list[dict[str, Any]]) -> Columns:
    rows = [dict(_fields(record)) for record in records]
    header = {key: None for row in rows for key in row}
    require_within(len(rows) * len(header), MAX_CELLS, "cells")
    return {key: [row.get(key, "") for row in rows] for key in header}


def _from_rows(rows: list[list[Any]], way: tuple[str, ...], outer: Columns) -> Columns:
    """The titles are in a list such as "columns", or in the first row. Pairs have their list's."""
    first = list(map(_text, rows[0]))
    named = (outer[key] for key in outer if key.lower().startswith(("col", "header", "field")))
    if (header := next((one for one in named if len(one) == len(first)), None)) is None:
        if len(rows) > 1 and set(map(kind_of, first)) == {"text"}:
            header, rows = first, rows[1:]
        else:
            header = list(untitled(first))
            header[1:] = way[-1:] if way and len(first) == 2 else header[1:]
    require_within(len(rows) * len(header), MAX_CELLS, "cells")
    return {
        title: [_text(row[at]) if at < len(row) else "" for row in rows]
        for at, title in enumerate(header)
    }


def _fields(record: dict[str, Any], way: tuple[str, ...] = ()) -> Iterator[tuple[str, str]]:
    """The single values, and then those of inner objects, with dots between their keys."""
    inner = []
    for key, value in record.items():
        if isinstance(value, dict):
            inner.append(key)
        elif not isinstance(value, list):
            yield ".".join((*way, key)), _text(value)
    for key in inner if len(way) < _DEEPEST else ():
        if not is_time(next(iter(record[key]), "")):
            yield from _fields(record[key], (*way, key))


def _is_column(value: object) -> bool:
    return isinstance(value, list) and bool(value) and not isinstance(value[0], dict | list)


def _is_indexed(value: Any) -> bool:
    """Whether it is an object of plain values that has an index."""
    is_plain = isinstance(value, dict) and _is_column(list(islice(value.values(), 1)))
    return is_plain and _has_index(value)


def _has_index(value: dict[str, Any]) -> bool:
    """Whether its keys are times or the numbers of rows."""
    return all(key.isdigit() or is_time(key) for key in (next(iter(value)), next(reversed(value))))


def _index(value: dict[str, Any]) -> Columns:
    """Its keys as a column. Numbers of rows are sorted, since a file may have "10" before "2"."""
    if is_time(next(iter(value))):
        return {"time": list(value)}
    return {"index": sorted(value, key=lambda key: (len(key), key))}


def _holds_times(title: str, cells: list[str]) -> bool:
    return kind_of(cells[0]) == "time" or (is_time(cells[0]) and names_a_time(title))


def _text(value: object) -> str:
    return "" if value is None else str(value).strip()
