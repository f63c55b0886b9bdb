"""Why a path leads nowhere. Each question is a problem that always has a solution.

| question | problem |
| --- | --- |
| can the rows be met? | the least total violation; its multipliers are Farkas' certificate |
| can the players gain without limit? | the steepest direction in which they can go on for ever |
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nashmesh.game.arrays import Array, Mask
from nashmesh.game.local_set import EmptySetError
from nashmesh.game.sparse import Sparse
from nashmesh.newton.elimination import KktStructure
from nashmesh.newton.path import CentralPath, EvaluatedPoint, PathFollower
from nashmesh.newton.problem import QuadraticProgram
from nashmesh.newton.scales import RowScales, Scales
from nashmesh.newton.step import LocalProblem
from nashmesh.newton.sum_channel import SumChannel, at_once
from nashmesh.newton.sums.sweeps import Addends, Answer
from nashmesh.protocol.rounds import Rounds

_ACCURACY = 1e-6
_MOST_ITERATIONS = 80
_VIOLATED, _INVOLVED, _MOVED = 1e-8, 1e-5, 1e-6


def require_own_point(part: LocalProblem) -> None:
    """Raises EmptySetError if the player's own rows and bounds conflict."""
    p, scales = part.structure.problem, part.scales
    if not len(p.h):
        return
    alone = replace(
        p, H=Sparse.zeros(p.size, p.size), G=Sparse.zeros(0, p.size), h=p.h[:0], A=p.G, offset=-p.h
    )
    nothing = RowScales(*np.zeros((3, 0)))
    scales = scales._replace(local=nothing, shared=scales.local)
    if at_once(_least_violation(alone, scales, SumChannel.alone(KktStructure(alone)))) is not None:
        raise EmptySetError("no point meets both its bounds and its local rows")


def conflicts(part: LocalProblem, line: SumChannel) -> Rounds[Mask | None]:
    """Which of our shared rows take part in a conflict; None if no conflict is proven."""
    return (yield from _least_violation(part.structure.problem, part.scales, line))


def _least_violation(p: QuadraticProgram, scales: Scales, line: SumChannel) -> Rounds[Mask | None]:
    size, weight = p.size, 1 / scales.shared.high
    elastic = replace(p, H=Sparse.zeros(size, size), c=np.zeros(size))
    count = len(weight) * line.root
    if line.root:
        elastic = elastic.with_overruns(weight, weight > 0, weight > 0)
    sizes = np.concatenate([scales.size, np.tile(scales.shared.high[:count], 2)])
    local, shared = (rows._replace(price=1 / rows.high) for rows in (scales.local, scales.shared))

    def violations(v: Array) -> Array:
        return v[size : size + count] + v[size + count :]

    path = yield from _solve(
        elastic, Scales(sizes, 1 / sizes, local, shared, 1.0), line, violations
    )
    if path is None:
        return None
    best, activity = path
    violated = yield from anybody(line, (best.totals > _VIOLATED * (activity + shared.low)).any())
    return np.abs(best.lam) > _INVOLVED * weight if violated else None


def unbounded(part: LocalProblem, line: SumChannel) -> Rounds[bool]:
    p, scales = part.structure.problem, part.scales
    lower, upper = (np.where(np.isfinite(edge), 0.0, edge) for edge in (p.lower, p.upper))
    linked = np.unique(p.H.rows[p.H.rows != p.H.columns])
    curved = np.setdiff1d(np.flatnonzero(part.structure.bend), linked)
    lower[curved] = upper[curved] = 0.0
    H = Sparse.diagonal(scales.force / scales.size)
    G = Sparse.stacked(p.size, [p.G, p.H.part(linked)])
    cone = QuadraticProgram(
        H, p.c, lower, upper, G, np.zeros(G.shape[0]), p.A, 0 * p.offset, p.weight
    )
    flat = scales.force[linked], scales.force[linked], scales.size[linked]
    local = RowScales(*np.hstack([scales.local, flat]))
    size = scales.size[cone.moving]
    scales = scales._replace(size=size, force=scales.force[cone.moving], local=local)
    path = yield from _solve(cone.without_fixed(), scales, line, lambda _: 0 * p.offset)
    return (yield from anybody(line, path is not None and (abs(path[0].v) > _MOVED * size).any()))


def _solve(
    problem: QuadraticProgram, scales: Scales, line: SumChannel, totals: Callable[[Array], Array]
) -> Rounds[tuple[EvaluatedPoint, Array] | None]:
    part = LocalProblem(KktStructure(problem), scales)
    follower, path = PathFollower(part, line, totals), CentralPath.start(part)
    for _ in range(_MOST_ITERATIONS):
        path = yield from follower.iterate(path, _ACCURACY)
        if path.verdict in ("solved", "lost"):
            break
    return (path.best, path.activity) if path.verdict == "solved" else None


def anybody(line: SumChannel, says: bool | np.bool_) -> Rounds[bool]:
    own = Addends(np.array([float(says)]))
    answer = yield from line.sums.sweep(own, lambda totals: Answer(np.sign(totals.numbers)))
    return bool(answer.numbers[0])
