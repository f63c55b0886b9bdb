"""Rounds in which the agents who hold a constraint agree on a number for it."""

from collections.abc import Callable, Sequence

import numpy as np

from nashmesh.first_order.layout import Layout
from nashmesh.game.arrays import Array
from nashmesh.protocol.rounds import Rounds
from nashmesh.solver.exchange import ABSENT, swap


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
    """For each constraint, by a sum up the tree of shortest paths to its first holder."""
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
    for _ in range(layout.widest):
        mean = yield from combine(layout, mean, np.maximum)
    return mean
