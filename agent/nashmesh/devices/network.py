"""The lines of a DC grid, between markets that are its buses.

A line carries base × (angle at `from` − angle at `to` − shift) / reactance. The variables are the
flows, which have bounds where angles would have none, so the angles must cancel around each loop.
"""

import math
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from typing import Annotated, Self

from pydantic import Field, model_validator

from nashmesh.devices.base import DeviceModel
from nashmesh.devices.flows import Flow
from nashmesh.devices.horizon import Amount, Horizon
from nashmesh.devices.program import ProgramBuilder
from nashmesh.game.linear import Linear
from nashmesh.settings import Positive, Table
from nashmesh.settings.table import Number

MAX_LINES = 10_000


class Line(Table):
    source: str = Field(alias="from")
    to: str
    reactance: Number
    limit: Amount = math.inf
    shift: Number = 0.0
    """In degrees."""

    @model_validator(mode="after")
    def _two_ends(self) -> Self:
        if self.source == self.to:
            raise ValueError("joins a bus to itself")
        return self


class Network(DeviceModel):
    lines: Annotated[list[Line], Field(min_length=1, max_length=MAX_LINES)]
    base: Positive = 1.0
    """The power on which reactances are per unit."""

    @model_validator(mode="after")
    def _no_markets(self) -> Self:
        if self.markets:
            raise ValueError("a network's markets are the ends of its lines")
        return self

    def trades_in(self, usual: Iterable[str]) -> Iterable[str]:
        return [bus for line in self.lines for bus in (line.source, line.to)]

    def flows(self, horizon: Horizon) -> Sequence[Flow]:
        return ()

    def add_to(self, program: ProgramBuilder) -> None:
        drops = []
        for name, line in zip(_names(self.lines), self.lines, strict=True):
            flow = program.variable(name, -line.limit, line.limit)
            program.draw(flow, market=line.source)
            program.draw(-flow, market=line.to)
            drops.append(flow * line.reactance + self.base * math.radians(line.shift))
        for loop in _loops(self.lines):
            program.require(Linear.total([drops[k] * sign for k, sign in loop]), 0.0, 0.0)


def _names(lines: Sequence[Line]) -> Iterator[str]:
    seen = Counter[str]()
    for line in lines:
        seen[name := f"{line.source}-{line.to}"] += 1
        yield name if seen[name] == 1 else f"{name} ({seen[name]})"


def _loops(lines: Sequence[Line]) -> Iterator[list[tuple[int, float]]]:
    """For each line that closes a loop, the shortest such loop: its lines, and their directions."""
    links: dict[str, list[tuple[str, int, float]]] = {}
    for k, line in enumerate(lines):
        if way_back := _path(links, line.to, line.source):
            yield [(k, 1.0), *way_back]
        links.setdefault(line.source, []).append((line.to, k, 1.0))
        links.setdefault(line.to, []).append((line.source, k, -1.0))


def _path(
    links: dict[str, list[tuple[str, int, float]]], start: str, goal: str
) -> list[tuple[int, float]]:
    came_by = {start: (start, 0, 0.0)}
    frontier = deque([start] if start in links and goal in links else [])
    while frontier and goal not in came_by:
        for bus, k, sign in links[here := frontier.popleft()]:
            if bus not in came_by:
                came_by[bus] = here, k, sign
                frontier.append(bus)
    path = []
    while goal in came_by and goal != start:
        goal, k, sign = came_by[goal]
        path.append((k, sign))
    return path
