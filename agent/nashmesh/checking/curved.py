"""A game beyond polyhedra: with curved or one-sided constraints, or with kinks in its costs."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from nashmesh.checking import tolerances
from nashmesh.checking.central import CentralGame
from nashmesh.checking.conditions import KktConditions, KktPoint
from nashmesh.checking.convex import minimise
from nashmesh.checking.polyhedron import NOT_FOUND, Matrix, NoSolutionError, Polyhedron
from nashmesh.checking.rules import Rule, rules_of
from nashmesh.checking.whole_game import ConstraintRow
from nashmesh.errors import InputError
from nashmesh.first_order.jacobian import differences, probe_steps
from nashmesh.game.arrays import Array
from nashmesh.game.convex_set import ConvexSet
from nashmesh.game.player import Player
from nashmesh.game.prox_set import ProxSet

_LARGEST = 3000  # variables; the conditions are dense
_NEAR, _FROM_AFAR = (0.0, 1e-4, 1e-2), (1.0, 0.1)  # smoothings to begin with, in the order tried
_MOST_RESCALINGS, _MOST_CUTS, _PIECES, _PROBES = 8, 100, 200, 24


class CurvedGame(CentralGame):
    """Its `region` is made of the tangents at `start`, so `around` gives a point's scales."""

    def __init__(
        self, players: Sequence[Player], *, exact: bool = False, samples: int = 2**17
    ) -> None:
        super().__init__(players, exact=exact, samples=samples)
        if self.size > _LARGEST:
            raise InputError(
                f"the file is valid, but with curved constraints or kinks only games of up to "
                f"{_LARGEST} variables are solved centrally"
            )
        self.rules = rules_of(self.players, self.split(self.start))
        self.conditions = self._conditions(self.rules)
        self.widths = self.join({name: one.widths for name, one in self.players.items()})
        self._bending = np.zeros(self.size)

    def _conditions(self, rules: Sequence[Rule]) -> KktConditions:
        players = list(self.players.values())
        return KktConditions(
            players, rules, {}, self.gradient, lambda x: self.jacobian(x).toarray()
        )

    def around(self, point: KktPoint) -> "CurvedGame":
        """The same game, with the tangents and the curvature of its constraints at a point."""
        moved = self.starting_at(point.x)
        vars(moved).pop("_rows", None)
        vars(moved)["unit"] = self.unit  # at a solution, a Newton step is no size
        moved._bending = np.abs(self.conditions.bending(*point).diagonal())
        return moved

    @cached_property
    def _rows(self) -> tuple[Polyhedron, list[ConstraintRow]]:
        conditions, x = self.conditions, self.start
        rows = conditions.rows(x)[0]
        bounds = rows @ x - conditions.excess(x)
        region = Polyhedron(
            conditions.lower, conditions.upper, Matrix(rows), bounds, conditions.equal
        )
        return region, [row for rule in self.rules for row in rule.rows()]

    def slopes(self, x: Array) -> tuple[Array, Array]:
        terms, curvature = super().slopes(x)
        fees = self.join({name: one.local.fees() for name, one in self.players.items()})
        return terms + fees, curvature + self._bending

    def sizes(self, x: Array, multipliers: Array) -> Array:
        return np.minimum(
            super().sizes(x, multipliers), np.where(self.widths > 0, self.widths, np.inf)
        )

    def violations(self, x: Array) -> dict[str, float]:
        """Of the limits that are not rules, each in its own units."""
        found = {}
        for name, own in self.split(x).items():
            local = self.players[name].local
            if isinstance(local, ConvexSet):
                found[f"the limit on {name}'s norm"] = float(np.abs(own).sum()) - local.total_size
            if isinstance(local, ProxSet):
                found[f"the set of {name}"] = float(np.abs(own - local.project(own)).max())
        return found

    # Equilibria

    def solved(self) -> tuple[Array, Array]:
        if self._from_afar is None:
            if not self.feasible:
                raise NoSolutionError("the game is infeasible: no point meets all its constraints")
            raise NoSolutionError(NOT_FOUND)
        return self._from_afar

    @cached_property
    def _from_afar(self) -> KktPoint | None:
        return self._first(KktPoint(self.start, np.zeros(len(self.rows))), _FROM_AFAR)

    def solved_from(self, x: Array, claimed: Array) -> KktPoint:
        """An equilibrium near x and those multipliers that are not NaN; or failing that, any."""
        claimed = np.where(self.conditions.equal, claimed, np.maximum(claimed, 0.0))
        start = KktPoint(x, self.conditions.fitted(x, claimed, self._size_at(x)))
        return self._by_cuts(start) or self._first(start, _NEAR) or KktPoint(*self.solved())

    def _size_at(self, x: Array) -> Array:
        none = np.zeros(len(self.conditions.equal))
        return np.maximum(self.around(KktPoint(x, none)).sizes(x, none), np.abs(x))

    def _first(
        self, start: KktPoint, smoothings: Sequence[float], conditions: KktConditions | None = None
    ) -> KktPoint | None:
        """An error is small only on the scales where it ended, so each solve is repeated there."""
        for smooth in smoothings:
            point = start
            try:
                for attempt in range(_MOST_RESCALINGS):
                    size = self._size_at(point.x)
                    before, point = (
                        point,
                        (conditions or self.conditions).solve(
                            point, size, 0.0 if attempt else smooth, self.accuracy
                        ),
                    )
                    if (np.abs(point.x - before.x) <= tolerances.SAME_SCALES * size).all():
                        return point
            except NoSolutionError:
                continue
        return None

    def _by_cuts(self, start: KktPoint) -> KktPoint | None:
        """If a function in a player's own set has a kink nearby, tangents take its place.

        Its multipliers are left at zero, since no result has them.
        """
        rng, size, x = np.random.default_rng(0), self._size_at(start.x), start.x
        moves = tolerances.NEARLY_ACTIVE * size * rng.uniform(-1, 1, (_PROBES, self.size))
        points = np.clip(x + moves, self.conditions.lower, self.conditions.upper)
        kinked = [not one.shared and self._turns(one, points, size) for one in self.rules]
        own = [rule for rule, one in zip(self.rules, kinked, strict=True) if one]
        smooth = [rule for rule, one in zip(self.rules, kinked, strict=True) if not one]
        cuts = {_key(cut): cut for at in points for cut in self._cuts(own, at)}
        shared = sum(rule.count for rule in self.rules if rule.shared)
        for _ in range(_MOST_CUTS if own else 0):
            conditions = self._conditions([*smooth, *cuts.values()])
            claimed = np.full(len(conditions.equal), np.nan)
            claimed[:shared] = start.multipliers[:shared]
            again = KktPoint(start.x, conditions.fitted(start.x, claimed, size))
            if (found := self._first(again, _NEAR, conditions)) is None:
                return None
            if not (more := list(self._cuts(own, found.x, tolerances.ACCURACY * size))):
                rest = np.zeros(len(self.rows) - shared)
                return KktPoint(found.x, np.append(found.multipliers[:shared], rest))
            cuts |= {_key(cut): cut for cut in more}
        return None

    def _turns(self, rule: Rule, points: Array, size: Array) -> bool:
        """Whether a function's slope points very differently at points that are close together."""
        for name in rule.curves:
            weights = np.ones((1, rule.count))
            slopes = np.vstack([rule.slopes(name, self.split(at), weights) for at in points])
            slopes *= size[self.at[name]]
            if np.ptp(slopes, axis=0).max() > tolerances.KINK_TURN * np.abs(slopes).max():
                return True
        return False

    def _cuts(self, rules: Sequence[Rule], x: Array, leeway: Array | None = None) -> Iterator[Rule]:
        """Tangents at x, as linear rules. With a `leeway`, only those that x violates by more."""
        named, allowed = self.split(x), self.split(0 * x if leeway is None else leeway)
        for rule in rules:
            slopes = {name: rule.slopes(name, named, np.eye(rule.count)) for name in rule.parts}
            for k, excess in enumerate(rule.excess(named)):
                parts = {name: rows[k] for name, rows in slopes.items()}
                slack = sum(np.abs(row) @ allowed[name] for name, row in parts.items())
                if leeway is None or (abs(excess) if rule.equal else excess) > slack:
                    bound = sum(row @ named[name] for name, row in parts.items()) - excess
                    yield replace(rule, parts=parts, sign=1.0, bound=bound, joint=False, count=1)

    # Feasibility

    @cached_property
    def feasible(self) -> bool:
        """False only if tangents prove it. Those of a function with `binds` prove nothing."""
        if self._from_afar is not None:
            return True
        convex = [one for one in self.rules if not (one.curves and self._need_not_be_convex(one))]
        x, rows, bounds, equal = self.start, [np.zeros(self.size)], [0.0], [False]
        for _ in range(_MOST_CUTS):
            cuts = [
                *self._cuts(convex, x, tolerances.LP_FEASIBILITY * self.unit),
                *self._set_cuts(x),
            ]
            if not cuts:
                break
            for cut in cuts:
                rows.append(np.zeros(self.size))
                for name, row in cut.parts.items():
                    rows[-1][self.at[name]] = np.asarray(row)
                bounds.append(float(cut.bound))
                equal.append(cut.equal)
            outer = replace(
                self.region,
                rows=Matrix(np.array(rows)),
                bounds=np.array(bounds),
                equal=np.array(equal),
            )
            if outer.is_empty(self.unit):
                return False
            try:
                metric = Matrix(sparse.diags_array(self.unit**-2))
                move, _ = minimise(metric, 0 * x, outer.around(x), self.unit)
            except NoSolutionError:
                break
            x = np.clip(x + move, outer.lower, outer.upper)
        return True

    def _need_not_be_convex(self, rule: Rule) -> bool:
        return rule.shared and self.constraints[rule.name].binds is not None

    def _set_cuts(self, x: Array) -> Iterator[Rule]:
        for name, own in self.split(x).items():
            local, unit = self.players[name].local, self.unit[self.at[name]]
            normal, bound = 0 * own, 0.0
            if isinstance(local, ConvexSet) and local.total_size < math.inf:
                normal, bound = np.sign(own), local.total_size
            if isinstance(local, ProxSet):
                normal = own - (nearest := local.project(own))
                bound = float(normal @ nearest)
            if normal @ own - bound > tolerances.ACCURACY * np.abs(normal) @ unit:
                yield Rule(name, False, {name: normal}, (name,), 1.0, bound)

    # How good a point is

    def residual(self, x: Array) -> float:
        """‖x − proj(x − F(x))‖, with the proximal step where a cost has kinks."""
        target, players = x - self.gradient(x), list(self.players.values())
        conditions = KktConditions(
            players, self.rules, {}, lambda at: at - target, lambda at: np.eye(len(at))
        )
        found = self._solved_once(conditions, x, self._size_at(x))
        return math.nan if found is None else float(np.linalg.norm(found - x))

    def _solved_once(self, conditions: KktConditions, x: Array, size: Array) -> Array | None:
        start = KktPoint(x, conditions.fitted(x, np.full(len(conditions.equal), np.nan), size))
        for smooth in (0.0, 0.1):
            try:
                return conditions.solve(start, size, smooth, self.accuracy).x
            except NoSolutionError:
                continue
        return None

    def gains(self, x: Array) -> dict[str, float]:
        size = self.split(self._size_at(x))
        return {name: self._reply_gain(one, x, size[name]) for name, one in self.players.items()}

    def _reply_gain(self, player: Player, x: Array, size: Array) -> float:
        """Under the constraints that bind it, none of which it must keep better than it does."""
        name, at, named = player.name, self.at[player.name], self.split(x)
        own, rules = named[name], []
        for rule in self.rules:
            if name in rule.keepers:
                over = rule.excess(named) if rule.equal else np.maximum(rule.excess(named), 0.0)
                rules.append(replace(rule, bound=rule.bound + rule.sign * over))

        def gradient(choice: Array) -> Array:
            return self.own_gradient(name, np.concatenate([x[: at.start], choice, x[at.stop :]]))

        def hessian(choice: Array) -> Array:
            relative = tolerances.SAMPLED_STEP if self.sampled else 1e-6
            return differences(gradient, choice, probe_steps(player, choice, relative))

        conditions = KktConditions([player], rules, named, gradient, hessian)
        if not isinstance(player.local, ProxSet):
            reach = tolerances.BEST_REPLY_REACH * size
            conditions.lower = np.maximum(conditions.lower, own - reach)
            conditions.upper = np.minimum(conditions.upper, own + reach)
        if (reply := self._solved_once(conditions, own, size)) is None:
            return math.nan
        points, weights = np.polynomial.legendre.leggauss(2 if self.affine else 16)
        slopes = [gradient(own + (reply - own) * (t + 1) / 2) @ (own - reply) for t in points]
        gain = float(weights @ slopes / 2 + player.local.fees() @ (np.abs(own) - np.abs(reply)))
        if isinstance(player.local, ProxSet):
            steepness = float(np.abs(hessian(own)).max() + (np.abs(gradient(own)) / size).max())
            gain += _difference(player.local, reply, own, tolerances.PROX_STEP / (steepness or 1.0))
        return max(0.0, gain)


def _key(cut: Rule) -> tuple[str, bytes]:
    """Equal for tangents of the same flat piece."""
    (row,) = cut.parts.values()
    return cut.name, np.append(np.asarray(row), cut.bound).astype(np.float32).tobytes()


def _difference(local: ProxSet, start: Array, end: Array, step: float) -> float:
    """h(end) − h(start). For a short step, (v − prox(v)) / step is the slope of h at v."""
    move = (local.project(end) - start) / _PIECES
    points = (start + (k + 0.5) * move for k in range(_PIECES))
    return sum(float((v - local.prox(v, step)) @ move) for v in points) / step
