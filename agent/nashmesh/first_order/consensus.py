"""Rounds in which all agents, or those who hold a constraint, agree on numbers."""

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

from nashmesh.first_order.layout import Layout
from nashmesh.game.arrays import Array
from nashmesh.protocol.rounds import Round, Rounds
from nashmesh.solver.exchange import ABSENT, largest, swap

Operation = Literal["largest of all", "largest among holders", "random walk"]


class Collective(Round):
    """Stands for all rounds of one of the next three functions, which a batch does at once."""

    operation: Operation
    values: Array


def _at_once(operation: Operation, values: Array) -> Rounds[Array]:
    request = Collective()
    request.operation, request.values = operation, values
    answer: Array = yield request
    return answer


def largest_of_all(layout: Layout, values: Array) -> Rounds[Array]:
    if layout.in_batch:
        return (yield from _at_once("largest of all", values))
    return (yield from largest(values, len(layout.edges), layout.diameter))


def largest_among_holders(layout: Layout, values: Array) -> Rounds[Array]:
    """`values` has a row for each constraint that the agent holds."""
    if layout.in_batch:
        return (yield from _at_once("largest among holders", values))
    for _ in range(layout.widest):
        values = yield from combine(layout, values, np.maximum)
    return values


def random_walk(layout: Layout, values: Array) -> Rounds[Array]:
    """Each agent takes the mean of itself and its neighbours, once for each step of a diameter."""
    if layout.in_batch:
        return (yield from _at_once("random walk", values))
    for _ in range(layout.widest):
        values = (yield from combine(layout, values, np.add)) / (layout.degree + 1)
    return values


def _traded(layout: Layout, outgoing: Sequence[Array]) -> Rounds[list[Array]]:
    heard = yield from swap(outgoing, [part.size for part in outgoing])
    return [theirs.reshape(part.shape) for part, theirs in zip(outgoing, heard, strict=True)]


def combine(layout: Layout, values: Array, join: Callable[[Array, Array], Array]) -> Rounds[Array]:
    """Join each constraint's row of `values` with those of the neighbours that hold it."""
    heard = yield from _traded(layout, [values[edge.slots] for edge in layout.edges])
    values = values.copy()
    for edge, theirs in zip(layout.edges, heard, strict=True):
        values[edge.slots] = join(values[edge.slots], theirs)
    return values


def mean_over_holders(layout: Layout, values: Array) -> Rounds[Array]:
    """Average over each constraint's holders, along the shortest paths to its first holder."""
    edges, held = layout.edges, len(values)
    # The key is the root's rank and then the distance to it, and the least key wins.
    key, parent = np.full(held, layout.rank * (layout.widest + 1.0)), np.full(held, -1)
    for _ in range(layout.widest):
        heard = yield from _traded(layout, [key[edge.slots] for edge in edges])
        for link, (edge, theirs) in enumerate(zip(edges, heard, strict=True)):
            nearer = theirs + 1 < key[edge.slots]
            key[edge.slots[nearer]], parent[edge.slots[nearer]] = theirs[nearer] + 1, link
    below = own = np.column_stack([values, np.ones(held)])
    for _ in range(layout.widest):
        upwards = [(below * (parent == k)[:, None])[edge.slots] for k, edge in enumerate(edges)]
        below = own.copy()
        for edge, theirs in zip(edges, (yield from _traded(layout, upwards)), strict=True):
            below[edge.slots] += theirs
    mean = np.where(parent < 0, below[:, 0] / below[:, 1], ABSENT)
    return (yield from largest_among_holders(layout, mean))
