"""The whole game in one place. It is for checking: no agent ever has this."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nashmesh.checking import tolerances
from nashmesh.checking.convex import minimise
from nashmesh.checking.polyhedron import Matrix, NoSolutionError, Polyhedron
from nashmesh.game.arrays import Array, ratio
from nashmesh.game.trader import Member


class ConstraintRow(NamedTuple):
    """What one row of the region stands for."""

    name: str
    """Of a constraint or a market; or of the player whose own row it is."""
    shared: bool = True
    period: int | None = None
    sign: float = 1.0
    """−1 for a lower limit."""

    def __str__(self) -> str:
        if not self.shared:
            return f"a local row of {self.name}"
        return self.name if self.period is None else f"{self.name} in period {self.period}"


class WholeGame(ABC):
    """Multipliers have an entry for each row of `region`, where the shared ones come first."""

    def __init__(self, players: Sequence[Member]) -> None:
        ends = [0, *accumulate(player.size for player in players)]
        self.at = {one.name: slice(ends[k], ends[k + 1]) for k, one in enumerate(players)}
        self.size = ends[-1]

    @property
    @abstractmethod
    def _rows(self) -> tuple[Polyhedron, list[ConstraintRow]]: ...

    @property
    @abstractmethod
    def unit(self) -> Array:
        """A typical size of each variable, before anything is solved."""

    @abstractmethod
    def gradient(self, x: Array) -> Array: ...

    @abstractmethod
    def slopes(self, x: Array) -> tuple[Array, Array]:
        """For each entry of the gradient: Σ |its terms|, and its slope in its own variable."""

    @abstractmethod
    def solve_in(self, region: Polyhedron, start: Array, unit: Array) -> tuple[Array, Array]:
        """x and the multipliers. Raises NoSolutionError."""

    @abstractmethod
    def _equilibrium(self) -> tuple[Array, Array]: ...

    @abstractmethod
    def gains(self, x: Array) -> dict[str, float]:
        """What each player saves by its best reply, within what it uses or others leave."""

    @property
    def region(self) -> Polyhedron:
        return self._rows[0]

    @property
    def rows(self) -> list[ConstraintRow]:
        return self._rows[1]

    def join(self, x: Mapping[str, Array]) -> Array:
        """Each player's first variables, of which a first-order run may have had more."""
        parts = [x[name][..., : at.stop - at.start] for name, at in self.at.items()]
        return np.concatenate(parts, axis=-1)

    def split(self, x: Array) -> dict[str, Array]:
        return {name: x[at] for name, at in self.at.items()}

    @cached_property
    def feasible(self) -> bool:
        return not self.region.is_empty(self.unit)

    def solved(self) -> tuple[Array, Array]:
        if not self.feasible:
            raise NoSolutionError("the game is infeasible: no point meets all its constraints")
        return self._equilibrium()

    def equilibrium(self) -> tuple[Array, dict[str, float]]:
        """A variational equilibrium."""
        x, multipliers = self.solved()
        return x, self.by_name(multipliers)

    def by_name(self, multipliers: Array) -> dict[str, float]:
        pairs = zip(self.rows, multipliers.tolist(), strict=True)
        named: dict[str, float] = {}
        for row, value in pairs:
            if row.shared:
                named[str(row)] = max(named.get(str(row), value), value)
        return named

    def solved_near(self, x: Array, radius: Array) -> tuple[Array, Array] | None:
        """An equilibrium in a box around x, if there is one: then no wall of the box is active."""
        box = self.region.within(x, radius)
        try:
            near, multipliers = self.solve_in(box, x, radius)
        except NoSolutionError:
            return None
        wall = np.where(near > x, box.upper < self.region.upper, box.lower > self.region.lower)
        pressure = np.abs(self.gradient(near) + multipliers @ box.rows)
        held = wall & (np.abs(near - x) > tolerances.AT_BOX_EDGE * radius)
        own = self.slopes(near)[0]
        cost_scale = float((own * radius).max(initial=0.0)) or np.inf
        lent = np.where(own == 0, tolerances.COSTLESS_FORCE * cost_scale / radius, 0.0)
        held &= pressure > tolerances.NO_FORCE * (self.forces(near, multipliers) + lent)
        return None if held.any() else (near, multipliers)

    def forces(self, x: Array, multipliers: Array) -> Array:
        """For each variable, Σ |the terms of its stationarity condition|."""
        return np.asarray(self.slopes(x)[0] + np.abs(multipliers) @ abs(self.region.rows))

    def sizes(self, x: Array, multipliers: Array) -> Array:
        """For each variable, the least move that would change some condition by its own size."""
        region, rows = self.region, abs(self.region.rows)
        activity = rows @ np.abs(x) + np.abs(region.bounds)
        tightest = column_maxima(
            rows, ratio(1.0, activity * (activity > tolerances.IDLE_ROW * (rows @ self.unit)))
        )
        forces, curvature = self.forces(x, multipliers), self.slopes(x)[1]
        curved = ratio(curvature, forces * (forces > tolerances.IDLE_FORCE * curvature * self.unit))
        inverse = np.maximum.reduce([tightest, curved, ratio(1.0, region.upper - region.lower)])
        return np.where(inverse > 0, ratio(1.0, inverse), self.unit)

    def scales(self, x: Array, multipliers: Array) -> Array:
        """What each variable's error is relative to. It depends on no other variable's unit."""
        value, floor = np.abs(x), tolerances.VARIABLE_FLOOR * self.sizes(x, multipliers)
        unbounded = np.isinf(self.region.upper - self.region.lower)
        capped = unbounded & (value > tolerances.NEAR_ZERO * floor)
        return np.clip(floor, value, np.where(capped, tolerances.LARGEST_SCALE * value, np.inf))

    def price_sizes(self, x: Array, multipliers: Array) -> Array:
        """For each row, the multiplier that would weigh as much as its users' other terms."""
        rows, sizes = abs(self.region.rows), self.sizes(x, multipliers)
        own, curvature = self.slopes(x)
        cost_scale = np.maximum(self.forces(x, multipliers) * own.any(), curvature * sizes) * sizes
        prices = ratio(rows @ (cost_scale * sizes), rows.power(2) @ sizes**2)
        return np.where(
            prices > 0, prices, ratio(float(cost_scale.max(initial=0)) or 1.0, rows @ sizes, 1.0)
        )

    def residual(self, x: Array) -> float:
        """The paper's measure, ‖x − proj(x − F(x))‖, in the game's own units."""
        gradient, identity = self.gradient(x), Matrix(sparse.eye_array(self.size))
        move, unit = np.full(self.size, np.nan), self.unit
        for _ in range(2):  # the second time on the scale of the move itself
            try:
                move, _ = minimise(identity, gradient, self.region.around(x), unit)
            except NoSolutionError:
                break
            length = float(np.abs(move / self.unit).max(initial=0))
            unit = self.unit * min(1.0, max(tolerances.SMALLEST_UNIT_CUT, length))
        return float(np.linalg.norm(move))


def one_sided(
    lower: Array,
    upper: Array,
    rows: Matrix,
    floor: Array,
    ceiling: Array,
    names: Sequence[ConstraintRow],
) -> tuple[Polyhedron, list[ConstraintRow]]:
    """floor ≤ rows @ x ≤ ceiling as rows of the form ≤ or =, in the same order."""
    sides = np.column_stack([ceiling, np.where(floor < ceiling, -floor, np.inf)])
    at, side = np.nonzero(np.isfinite(sides))
    signs = 1.0 - 2.0 * side
    signed = Matrix(rows[at].multiply(signs[:, None]))
    region = Polyhedron(lower, upper, signed, sides[at, side], (floor == ceiling)[at])
    return region, [
        names[k]._replace(sign=sign) for k, sign in zip(at.tolist(), signs.tolist(), strict=True)
    ]


def column_maxima(rows: Matrix, weights: Array) -> Array:
    """Of the matrix with each row times its weight, and at least zero."""
    entries, maxima = rows.tocoo(), np.zeros(rows.shape[1])
    np.maximum.at(maxima, entries.col, entries.data * weights[entries.row])
    return maxima
