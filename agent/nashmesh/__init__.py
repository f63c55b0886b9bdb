"""Generalized Nash equilibria under uncertainty, found by independent agents.

game = nashmesh.load("market.toml")
solution = nashmesh.solve(game)
"""

import importlib
import sys
from typing import TYPE_CHECKING

from nashmesh.errors import InputError, NashmeshError, UnreachableError
from nashmesh.moved import Forwarder

__version__ = "0.3.0"

sys.meta_path.insert(0, Forwarder())

if TYPE_CHECKING:
    from nashmesh.api import load, solve, solve_async
    from nashmesh.checking.properties import check
    from nashmesh.checking.verification import verify
    from nashmesh.config.game import Game
    from nashmesh.devices.own import Device
    from nashmesh.experiments.comparison import compare
    from nashmesh.experiments.figure import plot
    from nashmesh.first_order.algorithms.definition import Algorithm
    from nashmesh.first_order.algorithms.iteration import (
        Agent,
        Heard,
        Inbox,
        Iterate,
        Iteration,
        Say,
        Send,
        Step,
    )
    from nashmesh.results import Solution
    from nashmesh.settings import BrokerSettings

__all__ = [
    "Agent",
    "Algorithm",
    "BrokerSettings",
    "Device",
    "Game",
    "Heard",
    "Inbox",
    "InputError",
    "Iterate",
    "Iteration",
    "NashmeshError",
    "Say",
    "Send",
    "Solution",
    "Step",
    "UnreachableError",
    "check",
    "compare",
    "load",
    "plot",
    "solve",
    "solve_async",
    "verify",
]

# Imported on first use, so that an agent pays for none of it.
_HOMES = {
    "Algorithm": "first_order.algorithms.definition",
    "BrokerSettings": "settings",
    "Device": "devices.own",
    "Game": "config.game",
    "Solution": "results",
    "check": "checking.properties",
    "compare": "experiments.comparison",
    "plot": "experiments.figure",
    "verify": "checking.verification",
    **dict.fromkeys(
        ("Agent", "Heard", "Inbox", "Iterate", "Iteration", "Say", "Send", "Step"),
        "first_order.algorithms.iteration",
    ),
    **dict.fromkeys(("load", "solve", "solve_async"), "api"),
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'nashmesh' has no attribute {name!r}")
    return getattr(importlib.import_module(f"nashmesh.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
