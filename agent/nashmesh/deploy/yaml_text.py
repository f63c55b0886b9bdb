"""Just enough YAML to write a compose file, in which users' text stays text."""

import json
import re
from collections.abc import Mapping

_NOT_TEXT = re.compile(r"y|n|yes|no|on|off|true|false|null|\d.*")


class Verbatim(str):
    """Text in which Compose may put the values of variables."""


class Alias(str):
    """A reference to a YAML anchor."""


def block(table: Mapping[str, object], depth: int = 0) -> str:
    lines = []
    for key, value in table.items():
        start = f"{'  ' * depth}{_flow(key) if _NOT_TEXT.fullmatch(key) else key}:"
        if isinstance(value, Mapping) and value:
            lines.append(f"{start}\n{block(value, depth + 1)}")
        elif isinstance(value, list) and isinstance(value[0], Mapping):
            lines += [f"{start}\n", *(f"{'  ' * (depth + 1)}- {_flow(item)}\n" for item in value)]
        else:
            lines.append(f"{start}\n" if value is None else f"{start} {_flow(value)}\n")
    return "".join(lines)


def _flow(value: object) -> str:
    """Text is always quoted, and its dollar signs are kept from Compose."""
    if isinstance(value, Alias):
        return value
    if isinstance(value, str):
        text = json.dumps(
            value if isinstance(value, Verbatim) else value.replace("$", "$$"), ensure_ascii=False
        )
        return re.sub(
            "[\u2028\u2029\ufeff\ufffe\uffff]", lambda match: f"\\u{ord(match[0]):04x}", text
        )
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {_flow(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_flow, value)) + "]"
    return json.dumps(value)
