"""Which libraries a node installs. It gets only those that its agent needs."""

import re
from collections.abc import Iterable
from importlib import metadata
from typing import NamedTuple

from nashmesh.config.kinds.base import PlayerFile
from nashmesh.config.kinds.market import MarketPlayerFile

_ARITHMETIC = ("numpy", "daqp")
"""Pinned to the versions of whoever splits the game, so that all nodes compute the same bits."""
_NOT_FOR_AGENTS = re.compile(r"^Requires-Dist: (clarabel|iotcore)\b.*\n", re.MULTILINE)
"""The central solver and the embedded broker, which have no wheels for 32-bit ARM."""


class Requirements(NamedTuple):
    extras: str
    """Those of nashmesh, with commas between. The installer adds `fast` where that has wheels."""
    pins: str
    """Arguments for pip."""


def requirements(files: Iterable[PlayerFile], *extras: str) -> Requirements:
    """Of an installation that runs the agents of these files."""
    pinned = list(_ARITHMETIC)
    if any(map(_needs_cvxpy, files)):
        extras += ("model",)
        pinned.append("cvxpy")
    pins = (f"{name}=={metadata.version(name)}" for name in pinned)
    return Requirements(",".join(extras), " ".join(pins))


def metadata_for_nodes(text: str) -> str:
    """A wheel's METADATA, without the dependencies that no agent or observer imports."""
    return _NOT_FOR_AGENTS.sub("", text)


def _needs_cvxpy(file: PlayerFile) -> bool:
    devices = file.player.devices if isinstance(file, MarketPlayerFile) else {}
    return any("model" in table for table in devices.values())
