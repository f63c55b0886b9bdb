"""When to stop: what each agent measures, and what all conclude from the largest measurements.

A small step does not show that the solution is near, so the test looks at three things: the
residual, how far the iterates have moved in the last quarter of the run and how fast that motion
dies away, and the error that sampling leaves.
"""

from bisect import bisect_right
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from nashmesh.first_order.algorithms.iteration import Iterate
from nashmesh.first_order.owners import ONE_AGENT, Owners, PerAgent
from nashmesh.first_order.steps import Steps
from nashmesh.game.arrays import Array, Mask, ratio
from nashmesh.game.local_set import LocalSet

_ROUNDING = 2e-14
_FEWEST_SAMPLED = 200  # iterations, for a slow drift to show above the noise


class Snapshot(NamedTuple):
    iteration: int
    x: Array
    lam: Array


class Measurements(NamedTuple):
    """One agent's measurements, or the largest of everybody's. The first four have no units."""

    residual: float = 0.0
    recent: float = 0.0
    """The relative motion in the last quarter of the run."""
    earlier: float = 0.0
    """The relative motion in the quarter before that."""
    sampling: float = 0.0
    size: float = 0.0
    """The largest variable, in the unit √cost that all variables share."""
    raw_size: float = 0.0
    """The largest |x|, in the game's own units; zero under `PerVariableScale`."""
    unbounded_size: float = 0.0
    """`size`, among variables with no bound on the side where they are."""
    overflowed: float = 0.0


class Verdict(NamedTuple):
    """The measurements that all agents agreed on, for one iteration."""

    iteration: int
    measured: Measurements


class CommonScale:
    """What "relative" means for one agent's x and λ, given the sizes that all last agreed on.

    This scale goes by the game's largest variable. It is used when the tolerance is zero, and in
    runs that began in checkpoint format 1.
    """

    def __init__(
        self,
        steps: Steps,
        history: Sequence[Snapshot],
        verdicts: Sequence[Verdict],
        counted: Mask | bool = True,
        owners: Owners = ONE_AGENT,
    ) -> None:
        """Sets `x` and `lam`, which errors are divided by. Only `counted` variables give a size."""
        self.steps, self.owners, now = steps, owners, history[-1]
        root, soft = np.sqrt(steps.stiffness), np.sqrt(steps.softness)
        self.weighted = root * np.abs(now.x) * counted
        priced = owners.largest_of_lam(soft * np.abs(now.lam))
        self._peak = np.abs(_path(history)).max(axis=0)
        peak = owners.largest_of_x(root * self._peak * counted)  # for a solution at the origin
        least = np.maximum(1e-3 * priced, 1e-9 * peak)
        self.size: PerAgent = np.maximum(owners.largest_of_x(self.weighted), least)
        self.raw_size: PerAgent = owners.largest_of_x(np.abs(now.x))
        agreed = verdicts[-1].measured if verdicts else Measurements()
        size = np.maximum(np.maximum(self.size, agreed.size), 1e-150)
        self._typical = owners.on_x(size) / root
        raw = owners.on_x(np.maximum(self.raw_size, agreed.raw_size))
        raw = np.maximum(raw, 1e-4 * self._typical)
        self.x = self.typical_x = np.maximum(np.abs(now.x), np.minimum(self._typical, raw))
        self.lam = np.maximum(np.abs(now.lam), 0.05 * owners.on_lam(size) / soft)
        self._use = owners.on_lam(size) * soft

    def residual(self, now: Iterate, trial: Iterate, degree: Array, shortened: float) -> PerAgent:
        """Stationarity, the agent's share of each constraint, and disagreement about λ."""
        steps, move = self.steps, _beyond_rounding(trial.x - now.x, self.typical_x)
        force = steps.metric @ move if steps.metric.ndim == 2 else steps.metric * move
        return self.owners.largest(
            force / (shortened * steps.stiffness * self.x),
            _beyond_rounding(trial.lam - now.lam, self.lam) / (steps.sigma * self._use),
            ratio(trial.z - now.z, steps.nu * degree * self.lam),
        )

    def motion(self, window: Sequence[Snapshot]) -> PerAgent:
        """How far any snapshot of the window lies from its last."""
        last = window[-1]
        return self.owners.largest(
            _farthest(_path(window), last.x) / self.x,
            _farthest(np.array([one.lam for one in window]), last.lam) / self.lam,
        )


class PerVariableScale(CommonScale):
    """Each variable and constraint on a scale of its own, which no choice of units changes."""

    def __init__(
        self,
        steps: Steps,
        history: Sequence[Snapshot],
        verdicts: Sequence[Verdict],
        *,
        curvature: Array,
        widths: Array,
        A: Array,
        share: Array,
        spread: Array,
        tolerance: float,
        owners: Owners = ONE_AGENT,
    ) -> None:
        """`spread` is the standard deviation of one sample of the gradient."""
        super().__init__(steps, history, verdicts, widths > 0, owners)
        x, lam = np.abs(history[-1].x), np.abs(history[-1].lam)
        sampled = bool(verdicts and np.any(verdicts[-1].measured.sampling))
        fraction = 0.4 if sampled else 1.0  # exact runs end far below the tolerance anyway
        # A variable's own scale is its peak so far, or how far prices and noise could push it.
        pushed = (fraction * lam @ abs(A) + 0.1 * spread) / _own_stiffness(curvature, steps)
        peak = 0.1 * self._peak if sampled else self._peak  # early overshoots are large
        own = np.minimum(np.maximum(peak, pushed), fraction * widths)
        finest = min(1.0, 1e-13 / _small_residual(tolerance))  # below it, rounding is all there is
        self.raw_size, self.typical_x = 0.0, np.maximum(x, self._typical)
        self.x = np.maximum(x, np.clip(own, finest * self._typical, self._typical))
        if not sampled:  # with samples, larger players' noise sets a floor on each constraint
            use = 10 * (abs(A) @ self.x + np.abs(share))
            self._use = np.where(use > 0, np.clip(use, finest * self._use, self._use), self._use)


def _own_stiffness(curvature: Array, steps: Steps) -> Array:
    """The force that moves a variable by one unit while the others stand still."""
    return np.where(curvature > 0.01 * steps.stiffness, curvature, steps.stiffness)


def _beyond_rounding(change: Array, size: Array) -> Array:
    return np.where(np.abs(change) > _ROUNDING * size, change, 0.0)


def _path(history: Sequence[Snapshot]) -> Array:
    return np.concatenate([one.x for one in history]).reshape(len(history), -1)


def _farthest(path: Array, last: Array) -> Array:
    distance: Array = np.maximum(path.max(axis=0) - last, last - path.min(axis=0))
    return distance


def _since(history: Sequence[Snapshot], iteration: float) -> int:
    """The index of the last snapshot at or before an iteration."""
    return max(bisect_right(history, iteration, key=lambda one: one.iteration) - 1, 0)


def later_half(history: Sequence[Snapshot]) -> Sequence[Snapshot]:
    return history[_since(history, history[-1].iteration / 2) :]


def sampling_error(
    history: Sequence[Snapshot], scale: CommonScale, noise: Array, own: Array
) -> Array:
    """How far the gradient's standard error moves each variable that is not held at a bound."""
    if not noise.any():
        return noise
    path = _path(later_half(history))
    free = np.ptp(path, axis=0) > 1e-11 * scale.x
    error, metric = noise / _own_stiffness(own, scale.steps), scale.steps.metric
    for at, block in scale.owners.dense_blocks(metric):  # a flat direction magnifies it
        moving = free[at]
        response = np.linalg.inv(block[np.ix_(moving, moving)]) * noise[at][moving]
        error[at][moving] = np.maximum(error[at][moving], np.linalg.norm(response, axis=1))
    # Never quite zero, so that everybody knows that samples are in use.
    return np.where(free, error, 1e-200 * error)


def remaining_error(history: Sequence[Snapshot], direct: Array) -> Array:
    """`sampling_error`, or more if x has varied more: rivals' responses can magnify the noise."""
    path = _path(later_half(history))
    deviation = np.sqrt(((path - path[-1]) ** 2).mean(axis=0))
    return np.where(deviation > 0, np.maximum(direct, deviation), 0.0)


def measure(
    history: Sequence[Snapshot], scale: CommonScale, x_error: Array, local: LocalSet
) -> Measurements:
    now = history[-1]
    window = later_half(history)
    middle = _since(window, 0.75 * now.iteration)
    earlier, recent = window[: middle + 1], window[middle:]
    spans = [max(1, part[-1].iteration - part[0].iteration) for part in (earlier, recent)]
    unbounded = np.isinf(np.where(now.x > 0, local.upper, local.lower))
    return Measurements(
        recent=scale.motion(recent),
        earlier=scale.motion(earlier) * spans[1] / spans[0],
        sampling=scale.owners.largest(x_error / scale.x),
        size=scale.size,
        raw_size=scale.raw_size,
        unbounded_size=scale.owners.largest_of_x(scale.weighted * unbounded),
    )


def judge(verdicts: Sequence[Verdict], tolerance: float) -> Literal["converged", "diverged"] | None:
    """Every agent calls this on the same numbers, so all stop together."""
    iteration, measured = verdicts[-1]
    before = max((v.measured.size for v in verdicts if v.iteration <= iteration / 2), default=0.0)
    exploding = iteration >= 40 and measured.size > 1e9 * before > 0
    escaping = iteration >= 10_000 and measured.unbounded_size > 1.9 * before > 0
    if measured.overflowed or exploding or escaping:
        return "diverged"
    if tolerance == 0 or iteration < (_FEWEST_SAMPLED if measured.sampling else 8):
        return None
    if not _scale_is_current(verdicts, tolerance):
        return None
    near = _settled(measured, tolerance) or _only_noise_is_left(iteration, measured, tolerance)
    return "converged" if near else None


def _scale_is_current(verdicts: Sequence[Verdict], tolerance: float) -> bool:
    """Whether the scale is up to date, which it is not if the iterates have shrunk or moved far.

    The scale is made of the last agreed size, and of the curvature at the last tuning.
    """
    measured = verdicts[-1].measured
    same_size = len(verdicts) > 1 and verdicts[-2].measured.size <= 10 * measured.size
    return same_size and max(measured.recent, measured.earlier) <= max(0.05, 2 * tolerance)


def _settled(measured: Measurements, tolerance: float) -> bool:
    """Whether the residual is so small that even a very slow mode cannot hide a large error."""
    left = measured.recent if measured.residual <= _ROUNDING else _distance_left(measured)
    return (
        measured.residual <= _small_residual(tolerance)
        and max(left, measured.sampling) <= 2 * tolerance
    )


def _small_residual(tolerance: float) -> float:
    """10⁻⁵ of the tolerance; up to 10⁻³ of a tight one; and never less than rounding."""
    return max(1e-5 * tolerance, min(1e-3 * tolerance, 1e-11), _ROUNDING)


def _only_noise_is_left(iteration: int, measured: Measurements, tolerance: float) -> bool:
    """With samples the residual stays large, so the motion must show that all else is gone.

    Players' responses to each other can magnify the noise, but only over many iterations. Motion
    beyond that is a drift, however small.
    """
    motion = max(measured.recent, measured.earlier)
    small = max(motion, measured.sampling) <= 2 * tolerance and measured.residual <= 3 * tolerance
    return small and 0 < motion <= max(10, 0.03 * iteration) * measured.sampling


def _distance_left(measured: Measurements) -> float:
    """If each quarter moves q times as far as the one before, q / (1 − q) quarters are left."""
    slowing = max(measured.earlier - measured.recent, 1e-8 * measured.recent, 1e-300)
    return measured.recent * max(1.0, measured.recent / slowing)
