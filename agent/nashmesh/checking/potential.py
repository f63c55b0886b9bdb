"""A game whose players meet only in sums. Its equilibria minimise one convex quadratic."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from nashmesh.checking import tolerances
from nashmesh.checking.convex import minimise
from nashmesh.checking.polyhedron import Matrix, NoSolutionError, Polyhedron
from nashmesh.checking.whole_game import ConstraintRow, WholeGame, column_maxima, one_sided
from nashmesh.game.arrays import Array, ratio
from nashmesh.game.sparse import Sparse, summed_by
from nashmesh.game.trader import Trader

_LONGEST_CHAIN = 100
"""Through how many rows a unit is passed on, to variables that have no bounds or cost."""


class PotentialGame(WholeGame):
    """The potential is Σ own costs + ½ slope × (total² + Σ the strategic players' addends²)."""

    def __init__(self, traders: Sequence[Trader]) -> None:
        super().__init__(traders)
        self.traders = traders
        self.totals = {name: one.total for t in traders for name, one in t.stakes.items()}
        *starts, count = accumulate((total.size for total in self.totals.values()), initial=0)
        first = dict(zip(self.totals, starts, strict=True))
        stakes = [(k, name, one) for k, t in enumerate(traders) for name, one in t.stakes.items()]

        # An addend is one player's part of one row of a total.
        self._addends = self._stacked([(k, one.A) for k, _, one in stakes])
        self._offsets = _joined([one.offset for *_, one in stakes])
        self._row_of = _joined([first[n] + np.arange(s.total.size) for _, n, s in stakes]).astype(
            int
        )
        owner_of = _joined([np.full(s.total.size, k) for k, _, s in stakes]).astype(int)
        ones = np.ones(len(self._row_of))
        adding = Matrix((ones, (self._row_of, np.arange(len(ones)))), (count, len(ones)))
        self._A = Matrix(adding @ self._addends)
        self._A_transposed = self._A.T
        self._offset = summed_by(self._row_of, self._offsets, count)
        variances = _joined([one.variance for *_, one in stakes])
        self._variance = summed_by(self._row_of, variances, count)
        self._slope = _joined([total.slope for total in self.totals.values()])

        strategic = np.array([one.strategic for one in traders])[owner_of]
        felt = self._slope[self._row_of] * strategic
        self._own_effect = Matrix(self._addends.T @ self._addends.multiply(felt[:, None]))
        self._P = Matrix(self._stacked(list(enumerate(t.Q for t in traders))) + self._own_effect)
        self._c = _joined([t.c.mean for t in traders]) + (felt * self._offsets) @ self._addends
        sloped = np.flatnonzero(self._slope)
        self._coupling = Matrix(self._A[sloped].multiply(np.sqrt(self._slope[sloped, None])))

    def _stacked(self, blocks: Sequence[tuple[int, Sparse]]) -> Matrix:
        """One below the other, each in the columns of the player with that number."""
        *tops, height = accumulate((block.shape[0] for _, block in blocks), initial=0)
        lefts = [at.start for at in self.at.values()]
        placed = ((top, lefts[k], block) for top, (k, block) in zip(tops, blocks, strict=True))
        whole = Sparse.assembled((height, self.size), *placed)
        return Matrix((whole.values, (whole.rows, whole.columns)), whole.shape)

    @cached_property
    def _limits(self) -> tuple[Array, Array]:
        """On A @ x, for each row of the totals."""
        totals = self.totals.values()
        lower, upper = (
            _joined([one.lower for one in totals]),
            _joined([one.upper for one in totals]),
        )
        quantile = _joined([np.full(one.size, one.caution) for one in totals]) * (lower < upper)
        margin = quantile * np.sqrt(self._variance)
        return lower + margin - self._offset, upper - margin - self._offset

    @cached_property
    def _rows(self) -> tuple[Polyhedron, list[ConstraintRow]]:
        traders = self.traders
        names = [
            ConstraintRow(name, period=period if total.size > 1 else None)
            for name, total in self.totals.items()
            for period in range(total.size)
        ]
        names += [ConstraintRow(one.name, shared=False) for one in traders for _ in one.row_lower]
        floor, ceiling = self._limits
        crossed = floor > ceiling  # so that no point meets it
        return one_sided(
            _joined([one.lower for one in traders]),
            _joined([one.upper for one in traders]),
            Matrix(
                sparse.vstack(
                    [
                        self._A.multiply(~crossed[:, None]),
                        self._stacked(list(enumerate(t.rows for t in traders))),
                    ],
                    format="csr",
                )
            ),
            _joined([np.where(crossed, -np.inf, floor), *(one.row_lower for one in traders)]),
            _joined(
                [np.where(crossed, ceiling - floor, ceiling), *(one.row_upper for one in traders)]
            ),
            names,
        )

    @cached_property
    def unit(self) -> Array:
        """The width of its bounds or its Newton step; or else what would fill one of its rows."""
        region, rows = self.region, abs(self.region.rows)
        forces, curvature = self.slopes(np.zeros(self.size))
        edge = _unless_huge(np.abs([region.lower, region.upper])).max(axis=0)
        width = _unless_huge(region.upper - region.lower)
        unit = np.where(width > 0, width, np.maximum(edge, ratio(forces, curvature)))
        bounds = _without_dust(_unless_huge(np.abs(region.bounds)), rows, forces, unit)
        for _ in range(_LONGEST_CHAIN):
            known = unit > 0
            room = ratio(1.0, column_maxima(rows, ratio(1.0, rows @ unit + bounds)))
            unit = np.where(known, unit, room)
            if (known == (unit > 0)).all():
                break
        room = ratio(1.0, column_maxima(rows, ratio(1.0, bounds)), np.inf)
        cost_scale = float(np.max(unit * (forces + curvature * unit), initial=0.0)) or 1.0
        by_cost = np.where(
            forces > 0, ratio(cost_scale, forces), np.sqrt(ratio(cost_scale, curvature, 1.0))
        )
        unit = np.where(unit > 0, unit, by_cost)
        smallest = tolerances.SMALLEST_UNIT_CUT * unit
        return np.asarray(np.clip(tolerances.UNITS_PER_ROW * room, smallest, unit))

    def shared_potential(self, x: Array) -> float:
        """½ slope × total², over all totals."""
        return float(self._slope @ (self._A @ x + self._offset) ** 2 / 2)

    def conflict(self) -> dict[str, list[int]]:
        """Of an infeasible game: totals whose limits cannot all be kept, and in which periods."""
        rows = self.region.conflicting_rows(self.unit, sum(row.shared for row in self.rows))
        periods: dict[str, set[int]] = {}
        for row in (self.rows[at] for at in rows):
            periods.setdefault(row.name, set()).add(row.period or 0)
        return {name: sorted(some) for name, some in periods.items()}

    def gradient(self, x: Array) -> Array:
        prices = self._slope * (self._A @ x + self._offset)
        return np.asarray(self._P @ x + self._c + self._A_transposed @ prices)

    def slopes(self, x: Array) -> tuple[Array, Array]:
        A, x = abs(self._A), np.abs(x)
        prices = self._slope * (A @ x + np.abs(self._offset))
        curvature = self._P.diagonal() + self._coupling.power(2).sum(axis=0)
        return abs(self._P) @ x + np.abs(self._c) + prices @ A, curvature

    def solve_in(self, region: Polyhedron, start: Array, unit: Array) -> tuple[Array, Array]:
        move, multipliers = minimise(
            self._P, self.gradient(start), region.around(start), unit, self._coupling
        )
        return np.clip(start + move, region.lower, region.upper), multipliers

    def _equilibrium(self) -> tuple[Array, Array]:
        start = np.clip(0.0, self.region.lower, self.region.upper)
        x, multipliers = self.solve_in(self.region, start, self.unit)
        radius = tolerances.REFINEMENT_RADIUS * self.scales(x, multipliers)
        return self.solved_near(x, radius) or (x, multipliers)

    def gains(self, x: Array) -> dict[str, float]:
        """All best replies at once, since they are independent."""
        used, (floor, ceiling) = self._A @ x, self._limits
        down = np.minimum(floor - used, 0.0) * (floor < ceiling)
        up = np.maximum(ceiling - used, 0.0) * (floor < ceiling)
        own = self.region.without_first(sum(row.shared for row in self.rows)).around(x)
        slack = np.maximum(own.bounds, 0.0) * ~own.equal
        reach = tolerances.BEST_REPLY_REACH * np.maximum(self.unit, np.abs(x))
        options, _ = one_sided(
            np.maximum(own.lower, -reach),
            np.minimum(own.upper, reach),
            Matrix(sparse.vstack([self._addends, own.rows], format="csr")),
            np.concatenate([down[self._row_of], np.where(own.equal, 0.0, -np.inf)]),
            np.concatenate([up[self._row_of], slack]),
            [ConstraintRow("")] * (len(self._row_of) + len(slack)),
        )
        hessian, gradient = Matrix(self._P + self._own_effect), self.gradient(x)
        try:
            move, _ = minimise(hessian, gradient, options, self.unit)
        except NoSolutionError:
            return dict.fromkeys(self.at, float("nan"))
        terms = self.split(-move * (gradient + hessian @ move / 2))
        return {name: max(0.0, float(own.sum())) for name, own in terms.items()}

    @cached_property
    def is_unbounded(self) -> bool:
        """Whether the potential falls for ever along some direction."""
        region = self.region
        if np.isfinite(region.upper - region.lower).all():
            return False
        rows = Matrix(sparse.vstack([region.rows, self._P, self._coupling], format="csr"))
        lower, upper = (np.where(np.isfinite(e), 0.0, e) for e in (region.lower, region.upper))
        fall = Matrix(self._c[None, :])
        weight = float(np.abs(self._c * self.unit) @ (lower < upper))
        flat = np.ones(rows.shape[0] - len(region.equal), dtype=bool)
        rays = Polyhedron(
            np.maximum(lower, -self.unit),
            np.minimum(upper, self.unit),
            Matrix(sparse.vstack([rows, fall], format="csr")),
            np.append(np.zeros(rows.shape[0]), -tolerances.DESCENT * weight),
            np.concatenate([region.equal, flat, [False]]),
        )
        return weight > 0 and not rays.is_empty(tolerances.RAY_UNIT * self.unit)

    @cached_property
    def strictly_convex(self) -> bool:
        """The markets' slopes must curve every direction in which no player's own cost is."""
        images: list[Array] = []
        curvature = self.slopes(np.zeros(self.size))[1]
        if not curvature.all():
            return False
        scale, coupling = 1 / np.sqrt(curvature), sparse.csc_array(self._coupling)
        P = Matrix(sparse.diags_array(scale) @ self._P @ sparse.diags_array(scale))
        curved = self._P.diagonal() > tolerances.FLAT_CURVATURE * curvature
        for at in self.at.values():
            if at.stop - at.start == 1 and curved[at.start]:
                continue
            values, vectors = np.linalg.eigh(P[at, at].toarray())
            if (flat := vectors[:, values <= tolerances.FLAT_CURVATURE]).size:
                images += list((coupling[:, at] @ (flat * scale[at, None])).T)
            if len(images) > coupling.shape[0]:
                return False
        rank = np.linalg.matrix_rank(np.array(images), tolerances.FLAT_SLOPE) if images else 0
        return bool(rank == len(images))


def _unless_huge(limits: Array) -> Array:
    return np.where(limits < tolerances.AS_GOOD_AS_NO_LIMIT, limits, 0.0)


def _without_dust(bounds: Array, rows: Matrix, forces: Array, unit: Array) -> Array:
    """The rows' bounds, with zero for each that would cost next to nothing to fill."""
    costs = (forces * unit)[forces * unit > 0]
    if not len(costs):
        return bounds
    move_per_row = Matrix(rows.T, copy=True)
    move_per_row.data = ratio(1.0, move_per_row.data)
    cost_to_fill = bounds * column_maxima(move_per_row, forces)
    is_dust = (cost_to_fill > 0) & (cost_to_fill < tolerances.DUST * np.median(costs))
    return np.where(is_dust, 0.0, bounds)


def _joined(parts: Sequence[ArrayLike]) -> Array:
    return np.concatenate([np.zeros(0), *parts])
