"""What every device is: a table of keys that can add itself to its player's program."""

from collections.abc import Iterable, Mapping
from typing import Annotated

from pydantic import BeforeValidator, Field

from nashmesh.devices.horizon import Horizon
from nashmesh.devices.program import ProgramBuilder
from nashmesh.settings import Table
from nashmesh.settings.table import Number


def _weighted(value: object) -> object:
    names = [value] if isinstance(value, str) else value
    if isinstance(names, dict):
        return names
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise ValueError('give a list of names, ["grid"], or weights, { grid = 0.5 }')
    if len(set(names)) < len(names):
        raise ValueError("names a market twice")
    return dict.fromkeys(names, 1.0)


Weights = Annotated[dict[str, Number], Field(min_length=1), BeforeValidator(_weighted)]
"""How much of a power counts in each market."""


class DeviceModel(Table):
    type: str | None = None
    markets: Weights | None = None

    def add_to(self, program: ProgramBuilder) -> None:
        raise NotImplementedError

    def following(self, horizon: Horizon, done: Mapping[str, float]) -> dict[str, float]:
        """Its keys one period later, if its variables had these values in the first."""
        return {}

    def highest_cost(self, hours: float) -> float:
        """The most that its keys make a unit of energy cost. Penalties are set well above it."""
        return 0.0

    def trades_in(self, usual: Iterable[str]) -> Iterable[str]:
        """`usual` are its player's markets."""
        return self.markets or usual
