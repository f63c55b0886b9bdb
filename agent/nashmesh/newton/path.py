"""Following the central path together. An iteration is three sweeps.

| sweep | up the tree | down |
| --- | --- | --- |
| 1 | the Schur complement, the predictor's right side, residuals and gap | the predictor's Δλ |
| 2 | the correctors' right sides; the predictor's longest step; the error | their Δλ |
| 3 | the longest step of each mixture of these directions | the best, and its length |

Only price changes and step lengths come down exactly. All else is rounded by the root.
"""

from typing import NamedTuple

import numpy as np

from nashmesh.game.arrays import Array
from nashmesh.game.sparse import Sparse, summed_by
from nashmesh.newton import rules, tolerances
from nashmesh.newton.rules import PathVerdict, Quality
from nashmesh.newton.schur import SchurSystem
from nashmesh.newton.step import LocalProblem, NewtonStep, dual_regularisation, row_errors
from nashmesh.newton.sum_channel import SumChannel
from nashmesh.newton.sums.sweeps import Addends, Answer
from nashmesh.protocol.rounds import Rounds


class EvaluatedPoint(NamedTuple):
    v: Array
    y: Array
    lam: Array
    remaining: Array
    """How far v is from the solution, by Newton's own estimate."""
    quality: Quality
    gap: float

    def settled(self) -> Array:
        """Return v, with zeros for the entries that are still on their way to zero."""
        return self.v * (np.abs(self.remaining) <= tolerances.STILL_MOVING * np.abs(self.v))


class CentralPath(NamedTuple):
    point: Array
    best: EvaluatedPoint
    """The best point so far. Before any point is evaluated, this is the starting point."""
    activity: Array
    """Σ |terms| of each shared row, roughly."""
    diagonal: Array
    """The Schur complement's rough diagonal, which scales the next Schur complement."""
    iterations: int = 0
    gaps_left: tuple[float, ...] = (1.0,)
    """After each of the last steps, the share of the first gap that should be left."""
    residuals_left: float = 1.0
    first_gap: float = 0.0
    mu: float = 0.0
    """The mean of s·z that the last step should have led to."""
    regularisation: float = tolerances.PRIMAL_REGULARISATION
    idle: int = 0
    """Iterations since the best."""
    prices_unique: bool = True
    verdict: PathVerdict | None = None

    @classmethod
    def start(cls, local: LocalProblem, channel: SumChannel) -> "CentralPath":
        factors = channel.secret_path.start_factors(channel.sums.count, len(local.scales.size))
        shared, point = local.scales.shared, local.start(factors, _weights(local, channel))
        v, y, lam = point[local.v], point[local.y], point[local.lam]
        first = EvaluatedPoint(v, y, lam, v, Quality(rules.ERRORS[0], 1.0), 0.0)
        return cls(
            point, first, shared.size, tolerances.FIRST_RESPONSE * shared.size / shared.price
        )

    def reopened(self) -> "CentralPath":
        """Return the path ready to go on from the same point, once the scales have changed."""
        best = self.best._replace(quality=Quality(rules.ERRORS[0], 1.0))
        return self._replace(best=best, idle=0, verdict=None)


class PathFollower:
    def __init__(self, local: LocalProblem, channel: SumChannel) -> None:
        self.local, self._channel = local, channel
        self._pairs = channel.pairs(local.structure)

    def iterate(self, path: CentralPath, accuracy: float) -> Rounds[CentralPath]:
        local, sweep, point = self.local, self._channel.sums.sweep, path.point
        if path.verdict:  # a run with no tolerance still goes on
            yield from sweep(Addends(), lambda _: Answer())
            return path
        path = path._replace(iterations=path.iterations + 1)
        step, unit = (
            NewtonStep(local, point, path.activity, path.regularisation),
            local.scales.shared.size,
        )
        root = _RootStep(local, self._channel, path)

        numbers = np.array([step.gap, local.weight.sum()])
        rows = np.array([step.addend, step.activity, step.predict()[0]])
        (gap, mu, finite, prices_unique), rows = yield from sweep(
            Addends(numbers, rows, self._schur_entries(step, path)), root.predict, unit
        )
        if not finite:
            solved = path.best.quality.acceptable(accuracy)
            return path._replace(verdict="solved" if solved else "failed")
        predictor, activity, diagonal = step.directions(rows[:1]), rows[1], rows[2]
        mu = min(max(path.mu or mu, mu / 2), 2 * mu)  # the root has told it only roughly

        v, errors = step.evaluate(predictor[0])
        levels = [*rules.step_levels(step.longest_steps(predictor)), *rules.error_levels(errors)]
        numbers = np.array([predictor[0, local.s] @ predictor[0, local.z]])
        rows = step.correct(predictor[0], mu * _weights(local, self._channel))
        (affine_step, gap_share, second_order, error, distance, in_rows), rows = yield from sweep(
            Addends(numbers, rows, levels=np.array(levels)), root.correct, unit
        )
        y, lam, remaining = point[local.y], point[local.lam], predictor[0, local.v]
        here = EvaluatedPoint(
            v, y.copy(), lam.copy(), remaining.copy(), Quality(error, distance), gap
        )
        rows_stagnate = bool(in_rows) and error >= path.best.quality.error
        path = _with_verdict(path._replace(prices_unique=bool(prices_unique)), here, accuracy)
        if path.verdict:
            return path

        first_gap = path.first_gap or gap or 1.0
        kept = rules.residuals_kept(second_order, gap / first_gap, path.residuals_left)
        mixtures = rules.candidates(affine_step, gap_share**3, kept)
        directions = np.concatenate([predictor, step.directions(rows)])
        (choice, length), _ = yield from sweep(
            Addends(levels=rules.step_levels(step.longest_steps(directions, mixtures))),
            lambda totals: Answer(
                np.array(rules.choose(mixtures, totals.levels, gap_share, second_order))
            ),
        )
        mixture = mixtures[int(choice)]
        *_, centring_parameter, residual_weight = mixture
        gap_kept = float(1 - length * (1 - centring_parameter))
        recent = path.gaps_left[-tolerances.STALL_ITERATIONS :]
        return path._replace(
            point=point + length * (mixture @ directions),
            activity=activity,
            diagonal=diagonal,
            gaps_left=(*recent, max(recent[-1] * gap_kept, gap / first_gap * gap_kept / 4)),
            residuals_left=path.residuals_left * (1 - length * (1 + residual_weight)),
            first_gap=first_gap,
            mu=mu * gap_kept,
            regularisation=rules.next_regularisation(
                path.regularisation, rows_stagnate, path.residuals_left
            ),
        )

    def _schur_entries(self, step: NewtonStep, path: CentralPath) -> Array:
        (first, second, places, size), scale = self._pairs, 1 / np.sqrt(path.diagonal)
        entries = step.response() * scale[first] * scale[second]
        return entries if places is None else summed_by(places, entries, size)[:size]


def solve_auxiliary(local: LocalProblem, channel: SumChannel) -> Rounds[EvaluatedPoint]:
    """Return the best point of a problem that has a solution. The caller must check the point."""
    for _ in range(2):
        follower, path = PathFollower(local, channel), CentralPath.start(local, channel)
        while not path.verdict:
            path = yield from follower.iterate(path, tolerances.ACCURACY)
        if path.verdict == "solved" or path.residuals_left < tolerances.NEAR_SOLUTION:
            break
        local = local.widened()
    return path.best


def _weights(local: LocalProblem, channel: SumChannel) -> Array:
    factors = channel.secret_path.weight_factors(channel.sums.count, len(local.weight))
    return np.asarray(local.weight * factors)


def _with_verdict(path: CentralPath, here: EvaluatedPoint, accuracy: float) -> CentralPath:
    best, idle = path.best, path.idle + 1
    if here.quality.beats(best.quality, accuracy):
        best, idle = here, 0
    verdict = rules.verdict(best.quality, idle, path.gaps_left, accuracy)
    if path.iterations >= tolerances.ITERATIONS_PER_PATH:
        verdict = "solved" if best.quality.acceptable(accuracy) else "failed"
    return path._replace(best=best, idle=idle, verdict=verdict)


class _RootStep:
    """The root's part of an iteration: it turns each sweep's totals into an answer."""

    def __init__(self, local: LocalProblem, channel: SumChannel, path: CentralPath) -> None:
        self._scales, self._channel, self._path = local.scales.shared, channel, path
        self._lam = path.point[local.lam]

    def predict(self, totals: Addends) -> Answer:
        (self._gap, weight), (residual, activity, right_side), entries, _ = totals
        assert entries is not None
        channel, size, scale = self._channel, len(residual), np.sqrt(self._path.diagonal)
        first, second = np.divmod(channel.sums.pair_ids, max(size, 1))
        matrix = Sparse((size, size), first, second, entries * scale[first] * scale[second])
        self._system = SchurSystem(matrix, dual_regularisation(activity, self._lam, self._scales))
        self._error = row_errors(residual, activity, self._scales).max(initial=0.0)

        # Within the Dikin ellipsoid, probe @ λ can change by √(μ probeᵀ S⁻¹ probe).
        probe = self._lam / (np.abs(self._lam) + self._scales.price) ** 2
        change, probed = self._system.solve(np.array([right_side, probe]))
        mu, unique = self._gap / max(weight, 1), self._path.prices_unique
        if self._path.gaps_left[-2:][0] > tolerances.PRICE_TEST_GAP:
            unique = bool(mu * (probe @ probed) < tolerances.PRICE_SPREAD**2)

        rows = np.array([change, *map(channel.coarse_rows, (activity, self._system.diagonal))])
        finite = np.isfinite(self._gap) and np.isfinite(rows).all()
        gap = channel.coarse(self._gap, at_least=True)
        return Answer(np.array([gap, channel.coarse(mu), finite, unique]), rows)

    def correct(self, totals: Addends) -> Answer:
        (products,), right_sides, _, (step_level, *error_levels) = totals
        affine_step, coarse = rules.STEP_LENGTHS[step_level], self._channel.coarse
        local_rows, others, distance = rules.ERRORS[error_levels]
        rows = max(local_rows, self._error)
        second_order = products / self._gap if self._gap else 0.0
        numbers = [
            affine_step,
            min(coarse(rules.predicted_gap_share(affine_step, second_order)), 1.0),
            coarse(second_order),
            coarse(max(rows, others), at_least=True),
            coarse(distance, at_least=True),
            rows > others,
        ]
        return Answer(np.array(numbers), self._system.solve(right_sides))
