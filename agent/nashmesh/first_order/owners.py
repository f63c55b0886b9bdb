"""Which agent owns each entry of x and λ, so that the stopping rule also serves a batch."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from nashmesh.game.arrays import Array

PerAgent = Any
"""A float; or in a batch, an array with an entry for each agent."""
LARGE = 1e6


class Owners:
    """All entries are one agent's. A batch has a subclass."""

    def largest_of_x(self, values: Array) -> PerAgent:
        """Each agent's largest value, along a last axis that runs over the entries of x."""
        return float(values.max(initial=0.0))

    def largest_of_lam(self, values: Array) -> PerAgent:
        return float(values.max(initial=0.0))

    def on_x(self, values: PerAgent) -> PerAgent:
        """Each agent's value, for each of its entries of x."""
        return values

    def on_lam(self, values: PerAgent) -> PerAgent:
        return values

    def dense_blocks(self, metric: Array) -> Iterator[tuple[slice, Array]]:
        """For each agent whose metric is not diagonal, where its x lies and that metric."""
        if metric.ndim == 2:
            yield slice(None), metric

    def largest(self, of_x: Array, *of_lam: Array) -> PerAgent:
        """The largest size of any entry, up to a limit."""
        found = self.largest_of_x(abs(of_x))
        for one in of_lam:
            found = np.maximum(found, self.largest_of_lam(abs(one)))
        return np.fmin(LARGE, found)


ONE_AGENT = Owners()
