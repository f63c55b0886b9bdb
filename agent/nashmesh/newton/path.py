"""Following the central path together. An iteration is three sweeps."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from nashmesh.game.arrays import Array
from nashmesh.game.sparse import Sparse, summed_by
from nashmesh.newton import rules
from nashmesh.newton.schur import SchurSystem
from nashmesh.newton.step import LocalProblem, NewtonStep, damping, row_errors, with_floor
from nashmesh.newton.sum_channel import SumChannel
from nashmesh.newton.sums.sweeps import Addends, Answer, Sums
from nashmesh.protocol.rounds import Rounds


class EvaluatedPoint(NamedTuple):
    """A point as it was judged."""

    v: Array
    lam: Array
    totals: Array
    error: float
    motion: float
    gap: float


class CentralPath(NamedTuple):
    point: Array
    best: EvaluatedPoint
    """The best point so far; or the first, until it has been judged."""
    activity: Array
    """Σ |terms| of each shared row."""
    diagonal: Array
    """Of the summed matrix, which gives the next one its scale."""
    left: tuple[float, ...] = (1.0,)
    """After each of the last steps, the share of the first gap that should be left."""
    residuals_left: float = 1.0
    first_gap: float = 0.0
    idle: int = 0
    """Iterations since the best."""
    verdict: Literal["solved", "stuck", "lost"] | None = None
    """A path that is stuck may still go on."""

    @classmethod
    def start(cls, part: LocalProblem) -> "CentralPath":
        shared, point = part.scales.shared, part.start()
        first = EvaluatedPoint(
            point[part.v], point[part.lam], point[part.lam], rules.ERRORS[0], 1.0, 0.0
        )
        return cls(point, first, shared.high, 1e6 * shared.high / shared.price)


class PathFollower:
    """`totals` picks the shared rows' totals from the root's variables."""

    def __init__(
        self, part: LocalProblem, line: SumChannel, totals: Callable[[Array], Array]
    ) -> None:
        self._part, self._sums, self._totals = part, line.sums, totals
        self._pairs = line.pairs(part.structure)

    def iterate(self, path: CentralPath, accuracy: float) -> Rounds[CentralPath]:
        if path.verdict in ("solved", "lost"):  # a run with no tolerance still goes on
            yield from self._sums.sweep(Addends(), lambda _: Answer())
            return path
        part, sweep, point = self._part, self._sums.sweep, path.point
        step, unit = NewtonStep(part, point, path.activity), part.scales.shared.high
        root = _Root(part, self._sums, path)

        rows = np.array([step.addend, step.activity, step.predict()[0]])
        addends = Addends(np.array([step.gap, part.weight.sum()]), rows, self._entries(step, path))
        sweeping = sweep(addends, root.predict, unit)
        del addends  # while we wait, since many players may share a process
        (gap, mu, sound), rows = yield from sweeping
        if not sound:
            return path._replace(verdict=rules.final_verdict(path.best.error, accuracy))
        predictor, activity, diagonal = step.directions(rows[:1]), rows[1], rows[2]

        v, *errors = step.judge(predictor[0], activity)
        levels = np.concatenate(
            [rules.room_levels(step.room(predictor)), rules.error_levels(errors)]
        )
        products = np.array([predictor[0, part.s] @ predictor[0, part.z]])
        (reach, curve, error, motion), rows = yield from sweep(
            Addends(products, step.correct(predictor[0], mu), levels=levels),
            lambda totals: root.correct(totals, self._totals(v)),
            unit,
        )
        path = _judged(
            path, EvaluatedPoint(v, point[part.lam].copy(), rows[3], error, motion, gap), accuracy
        )
        if path.verdict in ("solved", "lost"):
            return path

        first_gap, centring = path.first_gap or gap or 1.0, rules.centring(reach, curve)
        least_left = rules.least_left(curve, gap / first_gap, path.residuals_left)
        weights = rules.candidates(reach, centring, least_left)
        candidates = weights @ np.concatenate([predictor, step.directions(rows[:3])])
        (choice, length), _ = yield from sweep(
            Addends(levels=rules.room_levels(step.room(candidates))),
            lambda totals: Answer(np.array(rules.choose(weights, totals.levels, centring))),
        )
        *_, pull, spared = weights[int(choice)]
        left = path.left[-1] * (1 - length * (1 - pull))
        return path._replace(
            point=point + length * candidates[int(choice)],
            activity=activity,
            diagonal=diagonal,
            left=(*path.left[-rules.MEMORY :], float(left)),
            residuals_left=path.residuals_left * (1 - length * (1 + spared)),
            first_gap=first_gap,
        )

    def _entries(self, step: NewtonStep, path: CentralPath) -> Array:
        (first, second, places, size), scale = self._pairs, 1 / np.sqrt(path.diagonal)
        entries = step.response() * scale[first] * scale[second]
        return entries if places is None else summed_by(places, entries, size)[:size]


def _judged(path: CentralPath, report: EvaluatedPoint, accuracy: float) -> CentralPath:
    best, idle = path.best, path.idle + 1
    if rules.better(report[3:5], best[3:5], accuracy):
        best, idle = report, 0
    verdict = rules.verdict(best.error, best.motion, idle, path.left, accuracy)
    return path._replace(best=best, idle=idle, verdict=verdict)


class _Root:
    """What the root makes of the totals of one iteration."""

    def __init__(self, part: LocalProblem, sums: Sums, path: CentralPath) -> None:
        self._scales, self._sums, self._path = part.scales.shared, sums, path
        self._lam = path.point[part.lam]

    def predict(self, totals: Addends) -> Answer:
        (self._gap, weight), (residual, activity, push), entries, _ = totals
        assert entries is not None
        size, scale = len(push), np.sqrt(self._path.diagonal)
        first, second = np.divmod(self._sums.pair_ids, max(size, 1))
        matrix = Sparse((size, size), first, second, entries * scale[first] * scale[second])
        terms = with_floor(activity, self._scales)
        self._system = SchurSystem(matrix, damping(terms, self._lam, self._scales))
        self._error = row_errors(residual, terms, self._scales).max(initial=0.0)
        rows = np.array([*self._system.solve(push[None, :]), activity, self._system.diagonal])
        sound = np.isfinite(self._gap) and np.isfinite(rows).all()
        return Answer(np.array([self._gap, self._gap / max(weight, 1), sound]), rows)

    def correct(self, totals: Addends, values: Array) -> Answer:
        (curve,), pushes, _, levels = totals
        reach, (error, motion) = rules.ROOMS[levels[0]], rules.ERRORS[levels[1:]]
        numbers = np.array(
            [reach, curve / self._gap if self._gap else 0.0, max(error, self._error), motion]
        )
        return Answer(numbers, np.array([*self._system.solve(pushes), values]))
