"""How far an iterate is from the equilibrium, by the central solver's answer."""

import math
from collections.abc import Callable
from contextvars import copy_context
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nashmesh.checking.choice import whole_game
from nashmesh.checking.curved import CurvedGame
from nashmesh.config.game import Game
from nashmesh.errors import NashmeshError
from nashmesh.game.arrays import Array, Indices
from nashmesh.game.costs import ITERATION
from nashmesh.game.local_set import LocalSet, Projection

_LARGEST_DENSE = 400  # variables and rows; beyond this, the sparse solver projects faster


class Measures(NamedTuple):
    """Each is NaN at a point where it cannot be worked out."""

    error: float
    """‖x − x*‖ / ‖x*‖"""
    residual: float
    """The paper's ‖x − proj(x − F(x))‖."""
    disagreement: float
    """The distance of all copies of the multipliers from their means."""
    violation: float
    """The most by which a shared constraint is missed, in its own units."""


class Yardstick:
    def __init__(self, game: Game, *, exact: bool, solution: Array | None = None) -> None:
        """It solves the game at once, unless it is given the solution."""
        self._game, self._exact = game, exact
        self.whole = whole_game(game, exact=exact)
        self.solution = self.whole.equilibrium()[0] if solution is None else solution
        self._changes = game.file.kind == "python" and any(
            one.cost.changes_with_time for one in game.players
        )
        self._solutions = {0: self.solution}

    @np.errstate(all="ignore")
    def measures(self, iteration: int, x: Array, lam: Array, held_at: Indices) -> Measures:
        """`held_at` says of each entry of λ which multiplier it is a copy of."""
        return copy_context().run(self._measures, iteration, x, lam, held_at)

    def _measures(self, iteration: int, x: Array, lam: Array, held_at: Indices) -> Measures:
        ITERATION.set(iteration)
        means = np.bincount(held_at, lam)[held_at] / np.bincount(held_at)[held_at]
        return Measures(
            _or_nan(lambda: self._error(iteration, x)),
            _or_nan(lambda: self._residual(x)),
            float(np.linalg.norm(lam - means)),
            _or_nan(lambda: self._violation(x)),
        )

    def _error(self, iteration: int, x: Array) -> float:
        if self._changes and iteration not in self._solutions:
            self._solutions[iteration] = whole_game(self._game, exact=self._exact).equilibrium()[0]
        solution = self._solutions[iteration] if self._changes else self.solution
        return float(np.linalg.norm(x - solution) / (np.linalg.norm(solution) or 1.0))

    def _residual(self, x: Array) -> float:
        if self._projection is None:
            return self.whole.residual(x)
        return float(np.linalg.norm(x - self._projection.solve(x, self.whole.gradient(x))))

    @cached_property
    def _projection(self) -> Projection | None:
        region = self.whole.region
        if isinstance(self.whole, CurvedGame) or sum(region.rows.shape) > _LARGEST_DENSE:
            return None
        floors = np.where(region.equal, region.bounds, -np.inf)
        dense = LocalSet(region.lower, region.upper, region.rows.toarray(), floors, region.bounds)
        return Projection(dense, np.eye(self.whole.size))

    @cached_property
    def _shared(self) -> int:
        return sum(row.shared for row in self.whole.rows)

    def _violation(self, x: Array) -> float:
        whole, region = self.whole, self.whole.region
        if isinstance(whole, CurvedGame):
            excess = whole.conditions.excess(x)
        else:
            excess = region.rows @ x - region.bounds
        return float(np.where(region.equal, abs(excess), excess)[: self._shared].max(initial=0.0))


def _or_nan(measure: Callable[[], float]) -> float:
    """A diverging run reaches points where a user's function or a projection fails."""
    try:
        return measure()
    except (NashmeshError, np.linalg.LinAlgError):
        return math.nan
