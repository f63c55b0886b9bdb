"""Following the central path together. An iteration is three sweeps."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from nashmesh.algorithms.newton import rules
from nashmesh.algorithms.newton.prices import PriceSystem
from nashmesh.algorithms.newton.step import Part, Point, Step, damping, row_errors
from nashmesh.game.arrays import Array
from nashmesh.game.sparse import Sparse, summed_by
from nashmesh.protocol.rounds import Rounds
from nashmesh.solver.newton.line import Line
from nashmesh.solver.sums.sweeps import Addends, Answer, Sums


class Report(NamedTuple):
    """A point as it was judged."""

    v: Array
    lam: Array
    totals: Array
    error: float
    motion: float
    gap: float


class Path(NamedTuple):
    point: Point
    activity: Array
    """Σ |terms| of each shared row."""
    diagonal: Array
    """Of the summed matrix, which gives the next one its scale."""
    left: Array = np.ones(1)
    """After each of the last steps, the share of the first residuals that should be left."""
    best: Report | None = None
    idle: int = 0
    """Iterations since the best."""
    verdict: Literal["solved", "stuck", "lost"] | None = None
    """A path that is stuck may still go on."""

    @classmethod
    def start(cls, part: Part) -> "Path":
        shared = part.scales.shared
        return cls(part.start(), shared.high, 1e6 * shared.high / shared.price)

    @property
    def report(self) -> Report:
        """The best point so far; or the first, until it has been judged."""
        v, _, lam, *_ = self.point
        return self.best or Report(v, lam, np.zeros(len(lam)), 1.0, 1.0, 0.0)


class Follower:
    """`totals` picks the shared rows' totals from the root's variables."""

    def __init__(self, part: Part, line: Line, totals: Callable[[Array], Array]) -> None:
        self._part, self._sums, self._totals = part, line.sums, totals
        self._pairs = line.pairs(part.structure)

    def iterate(self, path: Path, accuracy: float) -> Rounds[Path]:
        if path.verdict in ("solved", "lost"):  # a run with no tolerance still goes on
            yield from self._sums.sweep(Addends(), lambda _: Answer())
            return path
        part, sweep, point = self._part, self._sums.sweep, path.point
        step, unit = Step(part, point, path.activity), part.scales.shared.high
        root = _Root(part, self._sums, path)

        slack = np.array([point.s @ point.z, len(point.s)])
        rows = np.array([step.addend, step.activity, *step.predict()])
        answer = yield from sweep(
            Addends(slack, rows, self._entries(step, path)), root.predict, unit
        )
        (gap, mu, sound), (change, activity, diagonal) = answer
        if not sound:
            return path._replace(
                verdict=rules.final_verdict(path.best and path.best.error, accuracy)
            )
        predictor, v = step.directions(change[None, :]), step.tidy(activity)

        errors = np.array([step.error(activity), step.motion(predictor, activity)])
        levels = np.concatenate(
            [rules.room_levels(step.room(predictor)), rules.error_levels(errors)]
        )
        curve = np.array([predictor.s[0] @ predictor.z[0]])
        addends = Addends(curve, step.correct(predictor, mu), levels=levels)
        answer = yield from sweep(
            addends, lambda totals: root.correct(totals, self._totals(v)), unit
        )
        (reach, centring, error, motion), (*changes, totals) = answer
        path = _judged(path, Report(v, point.lam, totals, error, motion, gap), accuracy)
        if path.verdict in ("solved", "lost"):
            return path

        weights = rules.candidates(reach, centring)
        both = zip(predictor, step.directions(np.array(changes)), strict=True)
        candidates = Point(*(np.vstack(pair) for pair in both)).mixed(weights)
        answer = yield from sweep(
            Addends(levels=rules.room_levels(step.room(candidates))),
            lambda totals: Answer(np.array(rules.choose(weights, totals.levels, centring))),
        )
        choice, length = int(answer.numbers[0]), float(answer.numbers[1])
        left = path.left[-1] * (1 - length * (1 - weights[choice, 2]))
        return path._replace(
            point=point.moved(Point(*(rows[choice] for rows in candidates)), length),
            activity=activity,
            diagonal=diagonal,
            left=np.append(path.left[-rules.MEMORY :], left),
        )

    def _entries(self, step: Step, path: Path) -> Array:
        (first, second, places, size), scale = self._pairs, 1 / np.sqrt(path.diagonal)
        entries = step.response() * scale[first] * scale[second]
        return entries if places is None else summed_by(places, entries, size)[:size]


def _judged(path: Path, report: Report, accuracy: float) -> Path:
    best, idle = path.best, path.idle + 1
    if best is None or rules.better(report[3:5], best[3:5], accuracy):
        best, idle = report, 0
    verdict = rules.verdict(best.error, best.motion, idle, path.left, accuracy)
    return path._replace(best=best, idle=idle, verdict=verdict)


class _Root:
    """What the root makes of the totals of one iteration."""

    def __init__(self, part: Part, sums: Sums, path: Path) -> None:
        self._scales, self._sums, self._path = part.scales.shared, sums, path

    def predict(self, totals: Addends) -> Answer:
        (self._gap, bounds), (residual, activity, push), entries, _ = totals
        assert entries is not None
        size, scale = len(push), np.sqrt(self._path.diagonal)
        first, second = np.divmod(self._sums.pair_ids, max(size, 1))
        matrix = Sparse((size, size), first, second, entries * scale[first] * scale[second])
        self._system = PriceSystem(matrix, damping(activity, self._path.point.lam, self._scales))
        self._error = row_errors(residual, activity, self._scales).max(initial=0.0)
        rows = np.array([*self._system.solve(push[None, :]), activity, self._system.diagonal])
        sound = np.isfinite(self._gap) and np.isfinite(rows).all()
        return Answer(np.array([self._gap, self._gap / max(bounds, 1), sound]), rows)

    def correct(self, totals: Addends, values: Array) -> Answer:
        (curve,), pushes, _, levels = totals
        reach, (error, motion) = rules.ROOMS[levels[0]], rules.ERRORS[levels[1:]]
        centring = rules.centring(reach, curve / self._gap if self._gap else 0.0)
        numbers = np.array([reach, centring, max(error, self._error), motion])
        return Answer(numbers, np.array([*self._system.solve(pushes), values]))
