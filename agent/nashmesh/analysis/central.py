"""The whole game as one variational inequality. It is for checking: no agent ever has this."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import cached_property
from itertools import accumulate

import numpy as np
from scipy import sparse

from nashmesh.algorithms.probing import TINY, differences, probe_steps
from nashmesh.analysis.interior_point import ACCURACY, Matrix, NoSolutionError, Polyhedron, solve
from nashmesh.analysis.strata import stratified
from nashmesh.game.arrays import Array, Indices
from nashmesh.game.local_set import LocalSet
from nashmesh.game.player import Player

_LARGEST_DENSE = 400
_SAMPLED_STEP, _SAMPLED_ACCURACY = 3e-3, 1e-4  # a batch's mean is a staircase if samples jump


class CentralGame:
    """With `exact`, user code gets the mean of its uncertainty; else one large, fixed batch."""

    def __init__(
        self, players: Sequence[Player], *, exact: bool = False, samples: int = 2**17
    ) -> None:
        self.players = {player.name: player for player in players}
        ends = [0, *accumulate(player.size for player in players)]
        self.at = {one.name: slice(ends[k], ends[k + 1]) for k, one in enumerate(players)}
        self.size = ends[-1]
        self.constraints = {name: one for p in players for name, one in p.constraints.items()}
        self.affine = all(player.cost.slopes for player in players)
        self._batches = {one.name: _batch(one, exact, samples) for one in players}
        self.sampled = any(xi is not None and len(xi) > 1 for xi in self._batches.values())
        self.accuracy = _SAMPLED_ACCURACY if self.sampled else ACCURACY
        self.start = self.join({player.name: player.start() for player in players})

    def starting_at(self, x: Array) -> "CentralGame":
        """The same game, with its solver's start and units taken from another point."""
        twin = copy(self)
        twin.start = x
        vars(twin).pop("unit", None)
        return twin

    def join(self, x: Mapping[str, Array]) -> Array:
        return np.concatenate([x[name] for name in self.players])

    def split(self, x: Array) -> dict[str, Array]:
        return {name: x[at] for name, at in self.at.items()}

    @cached_property
    def columns(self) -> dict[str, Indices]:
        """For each player, where its own variables and then its `others` lie in x."""
        columns = {}
        for name, player in self.players.items():
            own = list(range(self.at[name].start, self.at[name].stop))
            for other, reading in player.reads.items():
                owner = self.players[other]
                read = map(owner.index, reading.labels) if reading.labels else range(owner.size)
                own += [self.at[other].start + k for k in read]
            columns[name] = np.array(own)
        return columns

    def own_gradient(self, name: str, x: Array) -> Array:
        player = self.players[name]
        if (cost := player.cost).slopes and cost.law:
            return np.hstack(cost.slopes) @ x[self.columns[name]] + cost.law.mean
        others = {other: x[self.at[other]] for other in player.reads}
        return cost.gradient(x[self.at[name]], others, self._batches[name])

    def gradient(self, x: Array) -> Array:
        return np.concatenate([self.own_gradient(name, x) for name in self.players])

    def own_jacobian(self, name: str, x: Array, stretch: float = 1.0) -> Array:
        """A player's rows of the Jacobian, in the order of its `columns`.

        User code is differenced, over steps that `stretch` makes longer.
        """
        if slopes := self.players[name].cost.slopes:
            return np.hstack(slopes)
        relative = stretch * (_SAMPLED_STEP if self.sampled else TINY)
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
    def region(self) -> Polyhedron:
        """The shared constraints come first among its rows, in the form ≤."""
        index = {name: j for j, name in enumerate(self.constraints)}
        shared = sparse.lil_array((len(index), self.size))
        bounds = [one.sign * one.bound for one in self.constraints.values()]
        equal = [one.sense == "equals" for one in self.constraints.values()]
        blocks = []
        for name, player in self.players.items():
            for key, one in player.constraints.items():
                shared[[index[key]], self.at[name]] = one.sign * one.row
            local = player.local
            sign = np.where(np.isfinite(local.row_upper), 1.0, -1.0)
            blocks.append(self._widened(sign[:, None] * local.rows, self.columns[name]))
            bounds += np.where(sign > 0, local.row_upper, -local.row_lower).tolist()
            equal += (local.row_lower == local.row_upper).tolist()
        return Polyhedron(
            self.join({name: player.local.lower for name, player in self.players.items()}),
            self.join({name: player.local.upper for name, player in self.players.items()}),
            Matrix(sparse.vstack([shared, *blocks])),
            np.array(bounds),
            np.array(equal, dtype=bool),
        )

    @cached_property
    def unit(self) -> Array:
        """A typical size for each variable: its room, or the move that its cost asks for."""
        widths = self.join({name: player.widths for name, player in self.players.items()})
        curvature = np.abs(self.jacobian(self.start).diagonal())
        with np.errstate(all="ignore"):
            wish = np.abs(self.gradient(self.start)) / curvature
        candidates = np.array([widths, wish])
        smallest = np.where(candidates > 0, candidates, np.inf).min(axis=0)
        return np.asarray(
            np.maximum(np.where(np.isfinite(smallest), smallest, 1.0), 1e-3 * np.abs(self.start))
        )

    @cached_property
    def feasible(self) -> bool:
        return not self.region.is_empty(self.unit)

    def equilibrium(self, near: Array | None = None) -> tuple[Array, dict[str, float]]:
        """The variational equilibrium; where there are many, about the nearest to `near`."""
        if not self.feasible:
            raise NoSolutionError("the game is infeasible: no point meets all its constraints")
        gradient: Callable[[Array], Array] = self.gradient
        jacobian: Callable[[Array], Matrix] = self.jacobian
        if near is not None:
            cost = np.abs(self.unit * self.gradient(near)) + self.unit * (
                abs(self.jacobian(near)) @ self.unit
            )
            pull = 1e-7 * (float(np.median(cost)) or 1.0) / self.unit**2
            gradient = lambda x: self.gradient(x) + pull * (x - near)  # noqa: E731
            jacobian = lambda x: Matrix(self.jacobian(x) + sparse.diags_array(pull))  # noqa: E731
        x, multipliers = solve(
            gradient, jacobian, self.region, self.start, self.unit, self.accuracy
        )
        if not self.affine and (np.abs(x) > 1e4 * self.unit).any():  # the start's units misled
            unit = self.starting_at(x).unit
            x, multipliers = solve(gradient, jacobian, self.region, x, unit, self.accuracy)
        return x, dict(zip(self.constraints, multipliers.tolist(), strict=False))

    def residual(self, x: Array) -> float:
        """The paper's measure, ‖x − proj(x − F(x))‖, in the game's own units."""
        target, region = x - self.gradient(x), self.region
        if self.size <= _LARGEST_DENSE:
            floor = np.where(region.equal, region.bounds, -np.inf)
            joint = LocalSet(
                region.lower, region.upper, region.rows.toarray(), floor, region.bounds
            )
            return float(np.linalg.norm(x - joint.project(target)))
        identity = Matrix(sparse.eye_array(self.size))
        nearest, _ = solve(lambda v: v - target, lambda _: identity, region, self.start, self.unit)
        return float(np.linalg.norm(x - nearest))


def _batch(player: Player, exact: bool, most: int) -> Array | None:
    if player.cost.slopes or (law := player.cost.law) is None:
        return None
    if exact or not law.noise:
        return law.mean[None, :]
    count = max(1024, min(most, 2**22 // len(law.mean)))
    return stratified(law, count)
