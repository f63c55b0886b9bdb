"""A player's own set with curved limits, and its fee on the size of each variable.

A step is a sequence of quadratic programs. Each replaces the curved limits by tangents, which no
point of a convex set violates. So a set is empty if its tangents leave no room.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from nashmesh.game.arrays import Array, Indices, Mask, ratio
from nashmesh.game.costs import InfiniteError, UserCodeError
from nashmesh.game.curves import NOBODY, Curve
from nashmesh.game.local_set import Descent, EmptySetError, LocalSet, Projection
from nashmesh.game.sparse import summed_by
from nashmesh.words import listed

_ACCURACY = 1e-4  # of a step's length, so that the error vanishes as the run converges
_ROUNDING, _NOISY_SLOPES = 1e-14, 1e-8
_SMOOTH_ROUNDS, _MOST_ROUNDS = 20, 300
_SAME_PIECE, _SAME_TANGENT = 0.03, 1e-7  # angles between two normals


class CurvedLimit(Protocol):
    """floor ≤ values(x) ≤ ceiling"""

    @property
    def source(self) -> str: ...

    @property
    def floor(self) -> float: ...

    @property
    def ceiling(self) -> float: ...

    def values(self, x: Array, count: int | None = None) -> Array: ...

    def slopes(self, x: Array, weights: Array) -> Array: ...

    def facts(self) -> object: ...


class FunctionLimit(NamedTuple):
    curve: Curve
    floor: float
    ceiling: float

    @property
    def source(self) -> str:
        return self.curve.source

    def values(self, x: Array, count: int | None = None) -> Array:
        return self.curve.values(x, NOBODY, count)

    def slopes(self, x: Array, weights: Array) -> Array:
        return self.curve.slopes(x, NOBODY, weights)

    def facts(self) -> object:
        return [self.curve.facts(), self.floor, self.ceiling]


class Ball(NamedTuple):
    """‖x‖₂ ≤ ceiling"""

    ceiling: float
    floor: float = -math.inf
    source: str = "the limit on its norm"

    def values(self, x: Array, count: int | None = None) -> Array:
        return np.array([math.hypot(*x)])

    def slopes(self, x: Array, weights: Array) -> Array:
        return weights * (x / (math.hypot(*x) or 1.0))

    def facts(self) -> object:
        return self.ceiling


class _Tangent(NamedTuple):
    """floor ≤ normal @ x ≤ ceiling, in place of value number `row` of all the limits."""

    row: int
    normal: Array
    floor: float
    ceiling: float


class _Sample(NamedTuple):
    """All the limits at one point. A value that has never been out of them has a row of zeros."""

    x: Array
    values: Array
    normals: Array


@dataclass(frozen=True)
class ConvexSet(LocalSet):
    """A polyhedron, cut by `limits` and by ‖x‖₁ ≤ `total_size`. The cost includes feeᵀ|x|."""

    limits: tuple[CurvedLimit, ...]
    fee: Array
    total_size: float = math.inf

    @property
    def is_polyhedron(self) -> bool:
        return False

    @property
    def has_kinks(self) -> bool:
        return bool(self.fee.any()) or self.total_size < math.inf

    def facts(self) -> dict[str, object]:
        limits = [one.facts() for one in self.limits]
        return super().facts() | {"limits": limits, "fee": self.fee, "size": self.total_size}

    def fees(self) -> Array:
        return self.fee

    def widths(self) -> Array:
        return self._widths

    @cached_property
    def _widths(self) -> Array:
        widths = np.minimum(super().widths(), 2 * self.total_size)
        if not self.limits:
            return widths
        usable = np.where(np.isfinite(widths) & (widths > 0), widths, 1.0)
        inside = self.project(self.middle(widths), usable**-2)
        return np.minimum(widths, _chords(self, inside))

    def holds(self, x: Array) -> bool:
        """Whether x meets the curved limits."""
        try:
            pairs = [(one, one.values(x)) for one in self.limits]
        except InfiniteError:
            return False
        return all(one.floor <= v.min() and v.max() <= one.ceiling for one, v in pairs)

    def project(self, x: Array, weights: Array | None = None) -> Array:
        """A point of the set near x. With curved limits it need not be the very nearest."""
        metric = np.ones(len(x)) if weights is None else weights
        x = self._flat_descent(metric)(x, 0 * x, 0.0)
        return x if self.holds(x) else _Tangents(self, metric, x).feasible_point(x)

    def descent(self, metric: Array) -> Descent:
        flat = self._flat_descent(metric)

        def step(x: Array, gradient: Array, charge: float = 1.0) -> Array:
            trial = flat(x, gradient, charge)
            if not np.isfinite(trial).all() or self.holds(trial):
                return trial
            return _Tangents(self, metric, x).step(x, gradient, charge, trial)

        return step

    def _flat_descent(self, metric: Array) -> Descent:
        """The step without the curved limits."""
        if not self.has_kinks:
            return super().descent(metric)
        programs: list[_KinkedProjection] = []  # built at first use, since it is twice the size

        def step(x: Array, gradient: Array, charge: float = 1.0) -> Array:
            if metric.ndim == 1:
                free = x - gradient / metric
                shrunk = np.sign(free) * np.maximum(np.abs(free) - charge * self.fee / metric, 0.0)
                trial = self.clip(shrunk)
                if self.meets_rows(trial) and not np.abs(trial).sum() > self.total_size:
                    return trial
            if not programs:
                programs.append(_KinkedProjection(self, _whole(metric)))
            try:
                return programs[0].solve_with_prices(x, gradient, charge)[0]
            except EmptySetError as error:
                if self.total_size == math.inf:
                    raise
                raise EmptySetError(
                    "its own set is empty: no point of it meets the limit on its norm"
                ) from error

        return step

    def flat_step(
        self, metric: Array, x: Array, gradient: Array, charge: float
    ) -> tuple[Array, Array]:
        """Without the curved limits, and with the multipliers of the rows."""
        if self.has_kinks:
            return _KinkedProjection(self, metric).solve_with_prices(x, gradient, charge)
        return Projection(self, metric).solve_with_prices(x, gradient)


def _whole(metric: Array) -> Array:
    return metric if metric.ndim == 2 else np.diag(metric)


class _KinkedProjection:
    """A step with |x| in the cost or in a limit, as a quadratic program in x = p − q.

    A term pᵀDq makes that program strictly convex. It changes nothing, since it is zero where one
    of each pair is, as at the solution.
    """

    def __init__(self, local: ConvexSet, metric: Array) -> None:
        self._local, root = local, np.sqrt(metric.diagonal())
        least = np.linalg.eigvalsh(metric / np.outer(root, root))[0]
        across = np.diag(least * root**2) - metric
        rows, floors, ceilings = (
            np.hstack([local.rows, -local.rows]),
            local.row_lower,
            local.row_upper,
        )
        if local.total_size < math.inf:
            rows = np.vstack([rows, np.ones(2 * len(root))])
            floors, ceilings = np.append(floors, -math.inf), np.append(ceilings, local.total_size)
        lower, upper = np.append(local.lower, -local.upper), np.append(local.upper, -local.lower)
        halves = LocalSet(np.maximum(lower, 0.0), np.maximum(upper, 0.0), rows, floors, ceilings)
        self._program = Projection(halves, np.block([[metric, across], [across, metric]]))
        self._overlap = least * root**2

    def solve_with_prices(self, x: Array, gradient: Array, charge: float) -> tuple[Array, Array]:
        p, q, fee = np.maximum(x, 0.0), np.maximum(-x, 0.0), charge * self._local.fee
        slopes = np.append(fee + gradient + self._overlap * q, fee - gradient + self._overlap * p)
        halves, prices = self._program.solve_with_prices(np.append(p, q), slopes)
        return halves[: len(x)] - halves[len(x) :], prices[: len(self._local.rows)]


class _Tangents:
    """One step's outer approximation of the curved limits.

    It starts empty in every step, so that a restarted agent gets the same bits.
    """

    def __init__(self, local: ConvexSet, metric: Array, x: Array) -> None:
        self._local, self._metric = local, _whole(metric)
        self._root = np.sqrt(self._metric.diagonal())
        self._counts = [len(limit.values(x)) for limit in local.limits]
        self._firsts = np.cumsum([0, *self._counts])
        self._floor = np.repeat([limit.floor for limit in local.limits], self._counts)
        self._ceiling = np.repeat([limit.ceiling for limit in local.limits], self._counts)
        self._wanted = np.zeros(len(self._floor), dtype=bool)
        """The values that have been out of their limits."""
        self._kinked = np.zeros_like(self._wanted)
        """Those whose curvature is not used. All their distinct tangents are kept."""
        self._tangents: list[_Tangent] = []

    def feasible_point(self, x: Array) -> Array:
        """Newton's method: project on the tangents, and draw new ones there."""
        first, self._kinked = 0.0, np.ones_like(self._kinked)
        for _ in range(_MOST_ROUNDS):
            self._draw(x, self._values(x))
            before, x = x, self._defined(x, self._solve(self._metric, x, 0 * x, 0.0)[0])[0]
            first = first or self._length(x - before)
            if self._length(x - before) <= 1e3 * _ROUNDING * (first + self._length(x)):
                return x
        raise EmptySetError(f"no point was found that meets {self._names()}")

    def step(self, x: Array, gradient: Array, charge: float, trial: Array) -> Array:
        """Sequential quadratic programming with BFGS; and for values with kinks, cutting planes."""
        metric = curved = self._metric
        self._wanted |= self._violated(self._defined(x, trial)[1])
        at = self._draw(x, self._values(x))
        noise, last_error = float(np.linalg.norm(gradient / self._root)), math.inf
        for done in range(_MOST_ROUNDS):
            found, prices = self._solve(curved, at.x, gradient + metric @ (at.x - x), charge)
            found, values = self._defined(at.x, found)
            move, violated = found - at.x, self._violated(values)
            error = float(np.linalg.norm(curved @ move / self._root))
            rounding = noise + np.linalg.norm(np.abs(curved) @ np.abs(at.x) / self._root)
            settled = error <= _ACCURACY * self._length(found - x) + _ROUNDING * rounding
            settled |= last_error / 2 < error <= _NOISY_SLOPES * noise
            if not (violated & ~self._wanted).any() and settled:
                return found
            if curved is metric and not violated.any():
                return found  # it is the best point of a larger set
            later = self._draw(found, values)
            kinked = self._kinked | self._kinks_between(at, later) | (done >= _SMOOTH_ROUNDS)
            if (kinked != self._kinked).any():
                self._kinked, curved = kinked, metric
            if (bend := (prices * ~kinked) @ (later.normals - at.normals)).any():
                curved = _updated(curved, metric, move, metric @ move + bend)
            at, last_error = later, error
        raise UserCodeError(
            f"the projection on {self._names()} does not settle: is it convex? "
            "If it has kinks, return its smooth pieces as a vector, or use prox"
        )

    def _kinks_between(self, one: _Sample, other: _Sample) -> Mask:
        """Where two tangents cross, a smooth function lies well above them, and a kink does not."""
        move, turn = (
            other.x - one.x,
            self._directions(other.normals) - self._directions(one.normals),
        )
        kinked = (np.linalg.norm(turn, axis=1) > _SAME_PIECE) & one.normals.any(axis=1)
        for row in np.flatnonzero(kinked & ~self._kinked):
            change, slope = other.values[row] - one.values[row], one.normals[row] @ move
            first, second = abs(change - slope), abs(other.normals[row] @ move - change)
            terms = abs(one.values[row]) + np.abs(one.normals[row]) @ np.abs(one.x)
            if min(first, second) > 100 * _ROUNDING * terms:
                part = second / (first + second)
                above = self._values(one.x + part * move)[row] - one.values[row] - part * slope
                kinked[row] = abs(above) < 0.01 * part * first
        return np.asarray(kinked)

    def _length(self, move: Array) -> float:
        return float(np.linalg.norm(self._root * move))

    def _values(self, x: Array) -> Array:
        pairs = zip(self._local.limits, self._counts, strict=True)
        return np.concatenate([limit.values(x, count) for limit, count in pairs])

    def _violated(self, values: Array) -> Mask:
        return np.asarray((values < self._floor) | (values > self._ceiling))

    def _defined(self, known: Array, trial: Array) -> tuple[Array, Array]:
        """The trial point and its values; or, if those are infinite, a point before it."""
        for _ in range(60):
            try:
                return trial, self._values(trial)
            except InfiniteError:
                trial = (known + trial) / 2
        return known, self._values(known)

    def _draw(self, x: Array, values: Array) -> _Sample:
        """Adds tangents at x, which replace those with nearly the same direction."""
        angles = np.where(self._kinked, _SAME_TANGENT, _SAME_PIECE)
        self._wanted |= self._violated(values)
        normals = np.zeros((len(values), len(x)))
        for limit, first, count in zip(
            self._local.limits, self._firsts, self._counts, strict=False
        ):
            if len(rows := np.flatnonzero(self._wanted[first : first + count])):
                normals[first + rows] = limit.slopes(x, np.eye(count)[rows])
        directions = self._directions(normals)
        kept = [
            old
            for old in self._tangents
            if self._floor[old.row] == -math.inf or self._ceiling[old.row] == math.inf
            if np.linalg.norm(self._directions(old.normal) - directions[old.row]) > angles[old.row]
        ]
        shift = normals @ x - values
        self._tangents = kept + [
            _Tangent(k, normals[k], self._floor[k] + shift[k], self._ceiling[k] + shift[k])
            for k in np.flatnonzero(self._wanted).tolist()
        ]
        if (self._violated(values) & ~normals.any(axis=1)).any():
            raise self._empty()  # a convex function is least where its slope is zero
        return _Sample(x, values, normals)

    def _directions(self, normals: Array) -> Array:
        scaled = normals / self._root
        return ratio(scaled, np.linalg.norm(scaled, axis=-1, keepdims=True))

    def _solve(
        self, metric: Array, x: Array, gradient: Array, charge: float
    ) -> tuple[Array, Array]:
        """The step within the tangents, and a multiplier for each value of the limits."""
        local, tangents = self._local, self._tangents
        outer = replace(
            local,
            rows=np.vstack([local.rows, *(one.normal for one in tangents)]),
            row_lower=np.append(local.row_lower, [one.floor for one in tangents]),
            row_upper=np.append(local.row_upper, [one.ceiling for one in tangents]),
        )
        try:
            found, prices = outer.flat_step(metric, x, gradient, charge)
        except EmptySetError as error:
            raise self._empty() from error
        rows: Indices = np.array([one.row for one in tangents], dtype=np.intp)
        return found, summed_by(rows, prices[len(local.rows) :], len(self._wanted))

    def _names(self) -> str:
        limits = zip(self._local.limits, self._firsts, self._firsts[1:], strict=False)
        return listed([one.source for one, first, end in limits if self._wanted[first:end].any()])

    def _empty(self) -> EmptySetError:
        return EmptySetError(f"its own set is empty: no point of it meets {self._names()}")


def _updated(curved: Array, metric: Array, move: Array, change: Array) -> Array:
    """BFGS. The first update also scales the matrix to the curvature that was seen."""
    seen, assumed = float(move @ change), float(move @ curved @ move)
    if not (assumed > 0 and float(move @ metric @ move) / 2 <= seen < 1e8 * assumed):
        return curved
    if curved is metric:
        curved, assumed = metric * (seen / assumed), seen
    pull = curved @ move
    return np.asarray(curved - np.outer(pull, pull) / assumed + np.outer(change, change) / seen)


def _chords(local: ConvexSet, x: Array) -> Array:
    """The length of a chord along each variable, through a point near the middle of the set."""
    x, lengths = x.copy(), np.zeros(len(x))
    for k in list(range(len(x))) * 2:
        down, up = _reach(local, x, k, local.lower[k]), _reach(local, x, k, local.upper[k])
        lengths[k] = max(lengths[k], up - down)
        if math.isfinite(up - down):
            x[k] += (up + down) / 2
    return np.where(lengths > 1e-6 * np.abs(x), lengths, math.inf)


def _reach(local: ConvexSet, x: Array, k: int, bound: float) -> float:
    """How far variable k can move towards a bound, within 20%. It has the sign of the move."""

    def fits(distance: float) -> bool:
        moved = x.copy()
        moved[k] += math.copysign(distance, bound - x[k])
        try:
            return local.holds(moved)
        except UserCodeError:
            return False

    near, far = 1e-15, min(abs(bound - x[k]), 1e15)
    if far <= near or fits(far):
        return float(bound - x[k])
    while far > 1.2 * near:
        middle = math.sqrt(near * far)
        near, far = (middle, far) if fits(middle) else (near, middle)
    return math.copysign(near if near > 1e-15 else 0.0, bound - x[k])
