"""Any game as one variational inequality, with a Jacobian over all pairs of neighbours."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from nashmesh.checking import tolerances
from nashmesh.checking.interior_point import solve
from nashmesh.checking.latin_hypercube import stratified
from nashmesh.checking.polyhedron import Matrix, NoSolutionError, Polyhedron
from nashmesh.checking.whole_game import ConstraintRow, WholeGame, one_sided
from nashmesh.first_order.jacobian import TINY, differences, probe_steps
from nashmesh.game.arrays import Array, Indices
from nashmesh.game.player import Player


class CentralGame(WholeGame):
    """With `exact`, user code gets the mean of its uncertainty; else one large, fixed batch."""

    def __init__(
        self, players: Sequence[Player], *, exact: bool = False, samples: int = 2**17
    ) -> None:
        self.players = {player.name: player for player in players}
        super().__init__(players)
        self.constraints = {name: one for p in players for name, one in p.constraints.items()}
        self.affine = all(player.cost.slopes for player in players)
        self._batches = {one.name: _batch(one, exact, samples) for one in players}
        self.sampled = any(xi is not None and len(xi) > 1 for xi in self._batches.values())
        self.accuracy = tolerances.SAMPLED_ACCURACY if self.sampled else tolerances.ACCURACY
        self.start = self.join({player.name: player.start() for player in players})

    def starting_at(self, x: Array) -> Self:
        """The same game, with its solver's start and units taken from another point."""
        moved = copy(self)
        moved.start = x
        vars(moved).pop("unit", None)
        return moved

    @cached_property
    def columns(self) -> dict[str, Indices]:
        """For each player, where its own variables and then its `others` lie in x."""
        columns = {}
        for name, player in self.players.items():
            own = list(range(self.at[name].start, self.at[name].stop))
            for other, reading in player.reads.items():
                if not reading.in_cost:
                    continue
                owner = self.players[other]
                read = map(owner.index, reading.labels) if reading.labels else range(owner.size)
                own += [self.at[other].start + k for k in read]
            columns[name] = np.array(own)
        return columns

    def few_batches(self, name: str) -> list[Array | None]:
        """Small ones with different samples, if the player's gradient is sampled."""
        batch = self._batches[name]
        return [batch] if batch is None or len(batch) == 1 else [*np.array_split(batch[:64], 8)]

    def own_gradient(self, name: str, x: Array, batch: Array | None = None) -> Array:
        player = self.players[name]
        if (cost := player.cost).slopes and cost.law:
            return np.hstack(cost.slopes) @ x[self.columns[name]] + cost.law.mean
        others = {other: x[self.at[other]] for other in player.reads}
        return cost.gradient(
            x[self.at[name]], others, self._batches[name] if batch is None else batch
        )

    def gradient(self, x: Array) -> Array:
        return np.concatenate([self.own_gradient(name, x) for name in self.players])

    def own_jacobian(self, name: str, x: Array, stretch: float = 1.0) -> Array:
        """A player's rows of the Jacobian, in the order of its `columns`.

        User code is differenced, over steps that `stretch` makes longer.
        """
        if slopes := self.players[name].cost.slopes:
            return np.hstack(slopes)
        relative = stretch * (tolerances.SAMPLED_STEP if self.sampled else TINY)
        steps = self.join(
            {key: probe_steps(p, x[self.at[key]], relative) for key, p in self.players.items()}
        )
        wanted = np.isin(np.arange(self.size), self.columns[name])
        return differences(lambda at: self.own_gradient(name, at), x, steps * wanted)[
            :, self.columns[name]
        ]

    def jacobian(self, x: Array, stretch: float = 1.0) -> Matrix:
        blocks = [
            self._widened(self.own_jacobian(name, x, stretch), self.columns[name])
            for name in self.players
        ]
        return Matrix(sparse.vstack(blocks))

    def _widened(self, block: Array, columns: Indices) -> Matrix:
        rows, places = np.nonzero(block)
        return Matrix((block[rows, places], (rows, columns[places])), (len(block), self.size))

    @cached_property
    def _rows(self) -> tuple[Polyhedron, list[ConstraintRow]]:
        index = {name: j for j, name in enumerate(self.constraints)}
        shared = sparse.lil_array((len(index), self.size))
        floors = [[-np.inf if c.sense == "at_most" else c.bound for c in self.constraints.values()]]
        ceilings = [
            [np.inf if c.sense == "at_least" else c.bound for c in self.constraints.values()]
        ]
        rows, blocks = [ConstraintRow(name) for name in self.constraints], []
        for name, player in self.players.items():
            for key, one in player.constraints.items():
                shared[[index[key]], self.at[name]] = one.row
            blocks.append(self._widened(player.local.rows, self.columns[name]))
            floors.append(player.local.row_lower.tolist())
            ceilings.append(player.local.row_upper.tolist())
            rows += [ConstraintRow(name, shared=False)] * len(player.local.rows)
        return one_sided(
            self.join({name: player.local.lower for name, player in self.players.items()}),
            self.join({name: player.local.upper for name, player in self.players.items()}),
            Matrix(sparse.vstack([shared, *blocks])),
            np.concatenate(floors),
            np.concatenate(ceilings),
            rows,
        )

    def slopes(self, x: Array) -> tuple[Array, Array]:
        M = self.jacobian(x)
        return np.abs(self.gradient(x) - M @ x) + abs(M) @ np.abs(x), np.abs(M.diagonal())

    @cached_property
    def unit(self) -> Array:
        """A typical size for each variable: the width of its bounds, or its Newton step."""
        widths = self.join({name: player.widths for name, player in self.players.items()})
        curvature = np.abs(self.jacobian(self.start).diagonal())
        with np.errstate(all="ignore"):
            newton_step = np.abs(self.gradient(self.start)) / curvature
        candidates = np.array([widths, newton_step])
        smallest = np.where(candidates > 0, candidates, np.inf).min(axis=0)
        return np.asarray(
            np.maximum(
                np.where(np.isfinite(smallest), smallest, 1.0),
                tolerances.UNIT_OF_START * np.abs(self.start),
            )
        )

    def _equilibrium(self) -> tuple[Array, Array]:
        x, multipliers = self.solve_in(self.region, self.start, self.unit)
        if not self.affine and (np.abs(x) > tolerances.MISLEADING_UNIT * self.unit).any():
            return self.solve_in(self.region, x, self.starting_at(x).unit)
        return x, multipliers

    def solve_in(self, region: Polyhedron, start: Array, unit: Array) -> tuple[Array, Array]:
        return solve(self.gradient, self.jacobian, region, start, unit, self.accuracy)

    def gains(self, x: Array) -> dict[str, float]:
        return {name: self._gain(name, x) for name in self.players}

    def _gain(self, name: str, x: Array) -> float:
        at, region = self.at[name], self.region
        own, rows = x[at], region.rows[:, at]
        used = np.flatnonzero(abs(rows).sum(axis=1))
        slack = np.maximum(region.bounds - region.rows @ x, 0.0) * ~region.equal
        reach = tolerances.BEST_REPLY_REACH * np.maximum(self.unit[at], np.abs(own))
        options = replace(
            region,
            lower=np.maximum(region.lower[at], own - reach),
            upper=np.minimum(region.upper[at], own + reach),
            rows=Matrix(rows[used]),
            bounds=(rows @ own + slack)[used],
            equal=region.equal[used],
        )

        def alone(choice: Array) -> Array:
            return np.concatenate([x[: at.start], choice, x[at.stop :]])

        def gradient(choice: Array) -> Array:
            return self.own_gradient(name, alone(choice))

        def hessian(choice: Array) -> Matrix:
            return Matrix(self.own_jacobian(name, alone(choice))[:, : len(own)])

        try:
            reply, _ = solve(gradient, hessian, options, own, self.unit[at], self.accuracy)
        except NoSolutionError:
            return float("nan")
        points, weights = np.polynomial.legendre.leggauss(2 if self.affine else 16)
        slopes = [gradient(own + (reply - own) * (t + 1) / 2) @ (own - reply) for t in points]
        return max(0.0, float(weights @ slopes) / 2)


def _batch(player: Player, exact: bool, most: int) -> Array | None:
    if player.cost.slopes or (law := player.cost.law) is None:
        return None
    if exact or not law.noise:
        return law.mean[None, :]
    count = max(1024, min(most, 2**22 // len(law.mean)))
    return stratified(law, count)
