"""What the first message on a link holds under every method, and the check of versions."""

import re
from collections.abc import Mapping
from typing import Any

from nashmesh.errors import MismatchError
from nashmesh.records.base import Record

UNNUMBERED = "0.1.0"
"""The version of an agent whose hello names none."""


class CommonHello(Record):
    version: str = UNNUMBERED
    """The sender's version of nashmesh."""
    needs_version: str = UNNUMBERED
    """The oldest version whose agents the sender can work with, under this algorithm."""
    settings: dict[str, Any]
    """What both ends must agree on."""


def require_compatible_versions(hellos: Mapping[str, CommonHello]) -> None:
    """Both ends of a link call this on the same two hellos, and so raise the same error."""
    older, newer = sorted(hellos, key=lambda name: _numbers(hellos[name].version))
    if is_older(hellos[older].version, hellos[newer].needs_version):
        raise version_mismatch(hellos, older)


def version_mismatch(hellos: Mapping[str, CommonHello], older: str) -> MismatchError:
    (newer,) = hellos.keys() - {older}
    return MismatchError(
        f"{older} runs nashmesh {hellos[older].version} and {newer} runs "
        f"{hellos[newer].version}, which cannot work together: upgrade {older}"
    )


def is_older(version: str, other: str) -> bool:
    return _numbers(version) < _numbers(other)


def _numbers(version: str) -> list[int]:
    return [int(part) for part in re.findall(r"\d{1,9}", version)]
