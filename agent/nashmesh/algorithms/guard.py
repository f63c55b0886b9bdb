"""Shortens a player's steps when its gradient turns out steeper than was estimated."""

from typing import NamedTuple

import numpy as np

from nashmesh.algorithms.oracle import CodeOracle
from nashmesh.game.arrays import Array
from nashmesh.game.costs import InfiniteError, UserCodeError
from nashmesh.game.local_set import Descent

_SHORTEST = 1e-30
_NEGLIGIBLE = 1e-7  # relative moves below this show rounding, not curvature


class Caution(NamedTuple):
    factor: float = 1.0
    """On the step. It only falls, until the steps are next estimated."""
    x: Array | None = None
    others: Array | None = None
    gradient: Array | None = None
    """The probe's value at the last step's `x` and `others`."""


class Guard:
    """Backtracking on the player's own moves, and a secant check on its neighbours' moves.

    A shorter primal step only makes Φ or Ψ larger, so no other agent needs to know.
    """

    def __init__(
        self,
        oracle: CodeOracle,
        descent: Descent,
        metric: Array,
        scales: tuple[Array, Array],
        reach: float,
        caution: Caution,
    ) -> None:
        self._limit = 1.25 * reach  # the estimate itself gives `reach`, and must not trip it
        self._oracle, self._descent = oracle, descent
        self._metric = np.diag(metric) if metric.ndim == 1 else metric
        self._inverse = np.linalg.inv(self._metric)
        self._scale, self._others_scale = scales
        self.caution = caution

    def descend(self, x: Array, gradient: Array) -> Array:
        others = self._oracle.others
        here = self._oracle.probe(x, others)
        factor = min(self.caution.factor, self._allowed_by_neighbours(x, others, here))
        problem = UserCodeError("the gradient jumps, so no step is short enough")
        while factor > _SHORTEST:
            trial = self._descent(x, factor * gradient)
            try:
                there = self._oracle.probe(trial, others)
            except InfiniteError as error:
                problem = error
            else:
                if self._gentle(x, trial - x, factor * (there - here)):
                    self.caution = Caution(factor, trial, others, there)
                    return trial
            factor /= 2
        raise problem

    def _gentle(self, x: Array, move: Array, change: Array) -> bool:
        if (np.abs(move) <= _NEGLIGIBLE * np.abs(x)).all():
            return True
        return bool(
            change @ self._inverse @ change <= self._limit**2 * (move @ self._metric @ move)
        )

    def _allowed_by_neighbours(self, x: Array, others: Array, gradient: Array) -> float:
        _, last_x, last_others, last_gradient = self.caution
        if last_x is None or last_others is None or last_gradient is None or (last_x != x).any():
            return 1.0
        move = np.abs(others - last_others)
        if (move <= _NEGLIGIBLE * np.abs(others)).all():
            return 1.0
        answer = np.abs(self._inverse @ (gradient - last_gradient)) / self._scale
        return 1 / max(1.0, float(answer.max() / (move / self._others_scale).max()) / self._limit)
