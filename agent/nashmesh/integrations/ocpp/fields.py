"""Reading the fields of a charger's messages. A field that cannot be read counts as left out.

Chargers send numbers as text, text as numbers, and one object in place of a list. A refusal would
not mend that, since a charger then repeats the same message, and its whole queue waits.
"""

import math
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal
from typing import Any

_LONGEST = 100  # characters


def number(value: object) -> float | None:
    if isinstance(value, str):
        value = value.replace(",", ".")
    if isinstance(value, str | int | float | Decimal) and not isinstance(value, bool):
        with suppress(ValueError, OverflowError):
            return found if math.isfinite(found := float(value)) else None
    return None


def whole(value: object) -> int | None:
    found = number(value)
    return int(found) if found is not None and found.is_integer() and abs(found) < 2**53 else None


def text(value: object) -> str:
    written = str(value) if isinstance(value, str | int) else ""
    return "".join(filter(str.isprintable, written[:_LONGEST])).strip()


def word(value: object, known: Iterable[str]) -> str | None:
    """The known word that the value spells, in upper or lower case."""
    written = text(value).lower()
    return next((one for one in known if one.lower() == written), None)


def objects(value: object) -> list[dict[str, Any]]:
    return [one for one in (value if isinstance(value, list) else [value]) if isinstance(one, dict)]
