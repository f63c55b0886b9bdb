"""Restarts from the mean of the iterates, as in PDLP, when they circle round the solution.

Nothing damps the circling of variables that cost nothing, such as a grid's angles, or that of a
zero-sum game. A mean's residual is the mean step, so agents can tell without computing it when the
mean is better. They test that from the start if a variable costs nothing, and else in a slow run.
"""

import numpy as np

from nashmesh.first_order.algorithms.iteration import Iterate
from nashmesh.first_order.consensus import largest_of_all
from nashmesh.first_order.progress import AveragingWindow, FirstOrderProgress
from nashmesh.game.arrays import Array
from nashmesh.game.local_set import LocalSet
from nashmesh.protocol.rounds import Rounds

_RESTART_RATIO = 0.25  # the mean is better once its step is below this share of the last step
_FEWEST, _TESTS_PER_RUN = 16, 32  # tests are 16 iterations apart, or a 32nd of the run so far
_SLOW_AFTER, _SLOW_GAIN = 500, 100  # slow: half of the run has not cut the residual a hundredfold
_FAR_BETTER, _TESTS_PER_WINDOW = 0.02, 32


def begin_if_slow(state: FirstOrderProgress) -> None:
    """Start averaging if an exact run is slow. Call this after each verdict.

    Runs with samples are left alone, since their mean always looks better.
    """
    iteration, measured = state.verdicts[-1]
    if state.restarts != "when slow" or state.costless or iteration < _SLOW_AFTER:
        return
    earlier = [one.measured.residual for one in state.verdicts if one.iteration <= iteration / 2]
    if (
        earlier
        and not measured.sampling
        and measured.residual > max(earlier[-1] / _SLOW_GAIN, 1e-12)
    ):
        state.restarts = "testing"


def is_on(state: FirstOrderProgress) -> bool:
    return state.costless or state.restarts in ("testing", "circling")


def average(state: FirstOrderProgress, local: LocalSet) -> Rounds[bool]:
    """Call before each iteration. Returns whether the iterate was moved to the mean."""
    now, k, window = state.now, state.iteration, state.window
    if window is None:
        state.window = AveragingWindow(now, Iterate(*map(np.zeros_like, now)), 0, k + _FEWEST)
        return False
    moves = (
        total + (new - old) for total, new, old in zip(window.total, now, window.start, strict=True)
    )
    window = state.window = window._replace(total=Iterate(*moves), length=window.length + 1)
    if k < window.next_test:
        return False
    lengths = [_distance(state, window.start) / window.length, _distance(state, state.before)]
    layout = state.layout
    mean_step, step = yield from largest_of_all(layout, np.array(lengths))
    better = bool(mean_step < _RESTART_RATIO * step)
    spacing = k // _TESTS_PER_RUN
    if not state.costless:  # the mean is best after whole turns, where its step stops falling
        better &= bool(mean_step > window.mean_step or mean_step < _FAR_BETTER * step)
        spacing = window.length // _TESTS_PER_WINDOW
        if better and state.restarts == "testing":
            state.restarts, state.next_tuning = "circling", k + 1
    if better:
        x, z, lam = (
            old + total / window.length
            for old, total in zip(window.start, window.total, strict=True)
        )
        lam = np.where(layout.equality > 0, lam, np.maximum(lam, 0.0))
        state.now = state.before = Iterate(local.clip(x), z, lam)
    stale = better or window.length > k / 3
    later = window._replace(next_test=k + max(_FEWEST, spacing), mean_step=float(mean_step))
    state.window = None if stale else later
    return better


def _distance(state: FirstOrderProgress, other: Iterate) -> float:
    """The distance from the present iterate, in the metric of the steps."""
    steps, now = state.tuning.steps, state.now
    metric: Array = steps.metric if steps.metric.ndim == 1 else steps.metric.diagonal()
    moves = (now.x - other.x) * np.sqrt(metric), (now.lam - other.lam) / np.sqrt(steps.sigma)
    return float(np.abs(np.concatenate(moves)).max())
