"""Shortens a player's steps when its gradient turns out steeper than was estimated."""

from typing import NamedTuple

import numpy as np

from nashmesh.first_order.oracle import Oracle
from nashmesh.game import kinks
from nashmesh.game.arrays import Array
from nashmesh.game.costs import InfiniteError, UserCodeError
from nashmesh.game.local_set import Descent

_SHORTEST = 1e-30
_NEGLIGIBLE = 1e-7  # relative moves below this show rounding, not curvature


class BacktrackingState(NamedTuple):
    factor: float = 1.0
    """What the step is multiplied by. It only falls, until the steps are next estimated."""
    others: Array | None = None
    """The neighbours' decisions at the last step."""
    evaluated: tuple[Array, Array] | None = None
    """The x of the last gradient, and the probe's value at it and `others`."""
    reached: tuple[Array, Array] | None = None
    """The x at which the last step ended, and the probe's value there."""


class Backtracking:
    """Backtracking on the player's own moves, and secant checks once its neighbours have moved too.

    A shorter primal step only makes Φ or Ψ larger, so no other agent needs to know.
    """

    def __init__(
        self,
        oracle: Oracle,
        descent: Descent,
        metric: Array,
        scales: tuple[Array, Array],
        reach: float,
        backtracking: BacktrackingState,
        sigma: Array | float = 0.0,
    ) -> None:
        """`sigma` are the steps of the multipliers, which matter for curved constraints."""
        self._limit = 1.15 * reach  # with a margin, since a right estimate gives just `reach`
        self._oracle, self._descent = oracle, descent
        self._metric = np.diag(metric) if metric.ndim == 1 else metric
        self._inverse = np.linalg.inv(self._metric)
        self._scale, self._others_scale = scales
        self._row_sums = np.abs(self._metric) @ self._scale
        self.backtracking, self._sigma = backtracking, sigma
        self._first_step = -1, self._scale, self._scale

    def unshortened_move(self) -> Array:
        """How far the last iteration's first step would have gone at its full length."""
        _, x, gradient = self._first_step
        return self._descent(x, gradient) - x

    def descend(self, x: Array, gradient: Array, charge: float = 1.0) -> Array:
        if self._first_step[0] != self._oracle.iteration:
            self._first_step = self._oracle.iteration, x, gradient
        others = self._oracle.others
        if not (self._oracle.evaluated or self._oracle.evaluated_before):  # payoff feedback
            return self._descent(x, gradient, charge)
        here = self._oracle.probe(x, others)
        at = self._oracle.x  # differs from x in the second step of a two-step method
        evaluated = at, here if (at == x).all() else self._oracle.probe(at, others)
        factor, steepness = self.backtracking.factor, self._steepness(*evaluated, others)
        if factor * steepness > self._limit:  # go well below the limit, where iterates can cycle
            factor = self._limit / steepness / 2
        problem = UserCodeError(
            f"the gradient jumps, so no step is short enough: {kinks.IN_A_COST}"
        )
        while factor > _SHORTEST:
            trial = self._descent(x, factor * gradient, factor * charge)
            try:
                there = self._oracle.probe(trial, others)
                pushed, bent = self._of_constraints(x, trial, others)
            except InfiniteError as error:
                problem = error
            else:
                change = factor * (self._change(here, there) + pushed)
                if self._is_short_enough(x, trial - x, change, factor * bent):
                    self.backtracking = BacktrackingState(factor, others, evaluated, (trial, there))
                    return trial
            factor /= 2
        raise problem

    def _of_constraints(self, x: Array, trial: Array, others: Array) -> tuple[Array | float, float]:
        """How ∇gᵀλ changes over the move, and the squared change of r in the metric of λ."""
        if (remainder := self._oracle.remainder) is None:
            return 0.0, 0.0
        here, there = (remainder.push(at, others, remainder.lam) for at in (x, trial))
        bending = remainder.bending(x, trial, others)
        return there - here, float(self._sigma * bending @ bending)

    def _change(self, before: Array, after: Array) -> Array:
        """The gradient's change, less the jumps of single samples, which no short step avoids."""
        change, jump_size = after - before, self._oracle.jump_size
        return change - np.clip(change, -jump_size, jump_size)

    def _is_short_enough(self, x: Array, move: Array, change: Array, bent: float) -> bool:
        if _negligible(move, x):
            return True
        allowed = self._limit**2 * (move @ self._metric @ move)
        return bool(change @ self._inverse @ change + bent <= allowed)

    def _steepness(self, x: Array, gradient: Array, others: Array) -> float:
        """A secant estimate of the Lipschitz constant in the metric, since the last step."""
        _, last_others, evaluated, reached = self.backtracking
        if last_others is None or evaluated is None or reached is None:
            return 0.0
        if not (theirs := _size(last_others, others, self._others_scale)):
            return 0.0
        # Our move and theirs may each pass the test, while the two together are too steep.
        together = np.abs(self._change(evaluated[1], gradient)) / self._row_sums
        steepness = float(together.max()) / max(theirs, _size(evaluated[0], x, self._scale))
        if (reached[0] != x).any():
            return steepness
        response = np.abs(self._inverse @ self._change(reached[1], gradient)) / self._scale
        return max(steepness, float(response.max()) / theirs)


def _size(before: Array, after: Array, scale: Array) -> float:
    """The largest scaled entry of a move; zero if the move is negligible."""
    move = after - before
    return 0.0 if _negligible(move, after) else float((np.abs(move) / scale).max())


def _negligible(move: Array, x: Array) -> bool:
    return bool((np.abs(move) <= _NEGLIGIBLE * np.abs(x)).all())
