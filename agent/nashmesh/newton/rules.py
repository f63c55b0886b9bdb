"""What all players conclude from the totals: how far to step, and when to stop.

A least or largest value cannot be masked as a sum can. So each player reports its own as a level
on a fixed scale, and the root learns only how many stand at each.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from nashmesh.game.arrays import Array, Indices
from nashmesh.newton import tolerances

STEP_LENGTHS = np.concatenate([[0.0], 1 / (1 + 2 ** ((130 - np.arange(1, 255)) / 6)), [1.0]])
"""The levels of a step's length, closer together towards both 0 and 1."""
ERRORS = np.concatenate([[1e6], 2 ** (4 - np.arange(1, 256) / 4)])
"""The levels of an error, from the largest down."""

PathVerdict = Literal["solved", "failed"]


class Quality(NamedTuple):
    """The errors of a point, taken over all players."""

    error: float
    distance: float

    def acceptable(self, accuracy: float) -> bool:
        share = tolerances.RESIDUAL_ACCEPTED
        return self.error <= min(accuracy, share * max(accuracy, tolerances.ACCURACY))

    def excess(self, accuracy: float) -> float:
        """The errors relative to their aims. At 1 or less, the point is accurate enough."""
        error = self.error / max(tolerances.RESIDUAL_AIM * accuracy, tolerances.LEAST_RESIDUAL)
        aim = max(tolerances.DISTANCE_AIM * accuracy, tolerances.LEAST_DISTANCE)
        return max(error, min(self.distance / aim, tolerances.DISTANCE_PENALTY_CAP))

    def beats(self, older: "Quality", accuracy: float) -> bool:
        """Whether this point is better than the other. Far from the solution, the newer one is."""
        if not older.acceptable(accuracy):
            return True
        ours, theirs = ((one.excess(accuracy), one.distance) for one in (self, older))
        return self.acceptable(accuracy) and ours < theirs


def accuracy(tolerance: float) -> float:
    return min(tolerance or tolerances.ACCURACY, tolerances.ACCURACY)


def step_levels(lengths: Array) -> Indices:
    return STEP_LENGTHS[1:].searchsorted(np.fmax(lengths, 0.0), side="right")


def error_levels(errors: Sequence[float]) -> Indices:
    return len(ERRORS) - 1 - ERRORS[:0:-1].searchsorted(errors)


def predicted_gap_share(affine_step: float, second_order: float) -> float:
    """What the predictor would leave of the gap. Mehrotra's centring parameter σ is its cube."""
    share = 1 - affine_step + affine_step**2 * second_order
    return min(max(share, tolerances.LEAST_CENTRING), tolerances.MOST_CENTRING)


def candidates(affine_step: float, centring_parameter: float, residuals_kept: float) -> Array:
    """Weights on the predictor and the three correctors. One sweep tries them all.

    The first is Mehrotra's, with σ at most 0.01. Later ones centre more, and trust the
    second-order corrector less. Each keeps as much of the residuals as of the gap, and at least
    `residuals_kept`.
    """
    least, damped = min(centring_parameter, 0.01), affine_step**0.5
    corrector_and_centring = (
        *((1, least), (damped, least), (1, 0.1), (damped, 0.1), (1, 0.25), (damped, 0.25)),
        *((affine_step, 0.25), (damped, 0.5), (affine_step, 0.5), (affine_step**2, 0.8)),
        (0, 0.25),
    )
    return np.array(
        [
            (1, weight, sigma, -max(sigma, residuals_kept))
            for weight, sigma in corrector_and_centring
        ]
    )


def residuals_kept(second_order: float, gap_left: float, residuals_left: float) -> float:
    """The share of the residuals that a step must keep, so that they do not fall before the gap."""
    share = tolerances.RESIDUAL_LEAD * max(second_order, 0.0) * gap_left / residuals_left
    return min(share, 1.0)


def choose(
    mixtures: Array, levels: Indices, gap_share: float, second_order: float
) -> tuple[int, float]:
    """The candidate that closes most of the gap, and the length of its step."""
    margin = min(max(gap_share, tolerances.LEAST_BOUNDARY_MARGIN), tolerances.MOST_BOUNDARY_MARGIN)
    lengths = STEP_LENGTHS[levels] * (1 - margin)
    # Rounding can make the second-order term negative, and its corrector then widens the gap.
    closing = 1 - mixtures[:, 2] + mixtures[:, 1] * min(second_order, 0.0)
    best = int((lengths * closing).argmax())
    return best, float(lengths[best])


def next_regularisation(last: float, rows_stagnate: bool, residuals_left: float) -> float:
    """Raise the primal regularisation if the rows stay unmet long after they should be met.

    That is a sign of rounding in the Schur complement. The rounding grows with K, which the
    regularisation bounds.
    """
    if not rows_stagnate or residuals_left > tolerances.NEAR_SOLUTION:
        return last
    return min(tolerances.REGULARISATION_GROWTH * last, tolerances.MOST_PRIMAL_REGULARISATION)


def verdict(
    best: Quality, idle: int, gaps_left: Sequence[float], accuracy: float
) -> PathVerdict | None:
    if best.acceptable(accuracy):
        finished = best.excess(accuracy) <= 1 or idle >= tolerances.IDLE_ITERATIONS
        return "solved" if finished else None
    if gaps_left[-1] < tolerances.GAP_EXHAUSTED:
        return "failed"
    long_enough = len(gaps_left) > tolerances.STALL_ITERATIONS
    slow = gaps_left[-1] > tolerances.STALL_PROGRESS * gaps_left[0]
    return "failed" if long_enough and slow else None
