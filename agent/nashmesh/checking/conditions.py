"""The KKT conditions of some players of a convex game, while the others stand still."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nashmesh.checking import smoothing, tolerances
from nashmesh.checking.rules import Rule
from nashmesh.first_order.jacobian import differences, probe_steps
from nashmesh.game.arrays import Array, ratio
from nashmesh.game.convex_set import ConvexSet
from nashmesh.game.player import Player
from nashmesh.game.prox_set import ProxSet


class KktPoint(NamedTuple):
    x: Array
    multipliers: Array
    """One for each value of each rule."""


class KktConditions:
    """A variable whose size has a fee or a limit is written as p − q, which removes the kink."""

    def __init__(
        self,
        players: Sequence[Player],
        rules: Sequence[Rule],
        others: Mapping[str, Array],
        gradient: Callable[[Array], Array],
        jacobian: Callable[[Array], Array],
    ) -> None:
        """`gradient` and `jacobian` are functions of these players' variables, end to end."""
        self._players, self._rules, self._others = players, rules, others
        self._gradient, self._jacobian = gradient, jacobian
        ends = np.cumsum([0, *(one.size for one in players)]).tolist()
        self._at = {
            one.name: slice(*pair) for one, pair in zip(players, pairwise(ends), strict=True)
        }
        firsts = np.cumsum([0, *(rule.count for rule in rules)]).tolist()
        self._of_rules = [slice(*pair) for pair in pairwise(firsts)]
        self.equal = np.repeat([rule.equal for rule in rules], np.diff(firsts)).astype(bool)
        self.lower = np.concatenate([one.local.lower for one in players])
        self.upper = np.concatenate([one.local.upper for one in players])
        self._fee = np.concatenate([one.local.fees() for one in players])
        limited = [one for one in players if _total_size(one) < math.inf]
        self._sizes = np.zeros((len(limited), ends[-1]))
        for row, one in zip(self._sizes, limited, strict=True):
            row[self._at[one.name]] = 1.0
        self._size_limits = np.array([_total_size(one) for one in limited])
        self._split = (self._fee > 0) | self._sizes.any(axis=0)

    def _named(self, x: Array) -> dict[str, Array]:
        return {**self._others, **{name: x[at] for name, at in self._at.items()}}

    def excess(self, x: Array) -> Array:
        named = self._named(x)
        return np.concatenate([np.zeros(0), *(rule.excess(named) for rule in self._rules)])

    def rows(self, x: Array) -> tuple[Array, Array]:
        """The rules' Jacobian; and the same with zeros for those who do not keep a rule."""
        named = self._named(x)
        whole, kept = np.zeros((2, len(self.equal), len(x)))
        for rule, at in zip(self._rules, self._of_rules, strict=True):
            for name in self._at.keys() & rule.parts.keys():
                block = whole[at, self._at[name]] = rule.slopes(name, named, np.eye(rule.count))
                kept[at, self._at[name]] = block * (name in rule.keepers)
        return whole, kept

    def _push(self, rule: Rule, name: str, prices: Array, x: Array) -> Array:
        return np.asarray(rule.slopes(name, self._named(x), prices[None, :])[0])

    def _pushes(self, multipliers: Array) -> list[tuple[Rule, str, Callable[[Array], Array]]]:
        return [
            (rule, name, partial(self._push, rule, name, multipliers[at]))
            for rule, at in zip(self._rules, self._of_rules, strict=True)
            for name in rule.keepers
            if name in self._at and multipliers[at].any()
        ]

    def force(self, x: Array, multipliers: Array) -> Array:
        force = self._gradient(x).copy()
        for _, name, push in self._pushes(multipliers):
            force[self._at[name]] += push(x)
        return force

    def bending(self, x: Array, multipliers: Array) -> Array:
        """The Jacobian of what the multipliers add to the force."""
        steps = np.concatenate([probe_steps(one, x[self._at[one.name]]) for one in self._players])
        bending = np.zeros((len(x), len(x)))
        for rule, name, push in self._pushes(multipliers):
            if name in rule.curves:
                moved = np.zeros(len(x))
                for other in self._at.keys() & (rule.parts.keys() if rule.joint else {name}):
                    moved[self._at[other]] = steps[self._at[other]]
                bending[self._at[name]] += differences(push, x, moved)
        return bending

    def fitted(self, x: Array, claimed: Array, size: Array) -> Array:
        """The multipliers that balance the forces at x best. Those that are not NaN are given."""
        from scipy.optimize import lsq_linear

        rows, near = self.rows(x)[1], tolerances.NEARLY_ACTIVE * size
        known = np.nan_to_num(claimed)
        wanted = np.isnan(claimed) & (self.equal | (self.excess(x) > -np.abs(rows) @ near))
        free = (x - self.lower > near) & (self.upper - x > near) & ~(self._split & (abs(x) <= near))
        force = self.force(x, known) + self._fee * np.sign(x)
        columns = (np.vstack([rows[wanted], self._sizes * np.sign(x)]) * size)[:, free].T
        if not (wanted.any() and columns.any() and (force * size)[free].any()):
            return known
        right, norms = -(force * size)[free], np.linalg.norm(columns, axis=0)
        floor = np.append(np.where(self.equal[wanted], -np.inf, 0.0), np.zeros(len(self._sizes)))
        found = lsq_linear(ratio(columns, norms), right / np.abs(right).max(), (floor, np.inf))
        known[wanted] = (ratio(found.x, norms) * np.abs(right).max())[: wanted.sum()]
        return known

    def solve(self, start: KktPoint, size: Array, smooth: float, accuracy: float) -> KktPoint:
        """`size` is a typical size of each variable. Raises NoSolutionError."""
        x, multipliers = start
        variables, rules, split = len(x), len(multipliers), self._split
        # The unknowns are x or p, then each q, the rules' multipliers, and those of the sizes.
        joined = np.hstack([np.eye(variables), -np.eye(variables)[:, split]])
        halves, sizes = joined.shape[1], self._sizes @ np.abs(joined)
        fee, priced = self._fee @ np.abs(joined), slice(halves, halves + rules)

        def point(w: Array) -> KktPoint:
            return KktPoint(np.clip(joined @ w[:halves], self.lower, self.upper), w[priced])

        def operator(w: Array) -> Array:
            force = self.force(*point(w)) @ joined + fee + w[priced.stop :] @ sizes
            room = self._size_limits - sizes @ w[:halves]
            return np.concatenate([force, -self.excess(point(w).x), room])

        def jacobian(w: Array) -> Array:
            x, multipliers = point(w)
            whole, kept = (np.vstack([one @ joined, sizes]) for one in self.rows(x))
            curvature = joined.T @ (self._jacobian(x) + self.bending(x, multipliers)) @ joined
            return np.block([[curvature, kept.T], [-whole, np.zeros((len(whole),) * 2)]])

        def in_halves(values: Array, opposite: Array) -> Array:
            positive = np.where(split, np.maximum(values, 0.0), values)
            return np.append(positive, np.maximum(-opposite[split], 0.0))

        force = np.abs(self.force(x, multipliers)) - self._fee
        of_sizes = [
            max(0.0, force[(row > 0) & (x != 0)].mean() if (row * x).any() else 0.0)
            for row in self._sizes
        ]
        w = np.concatenate([in_halves(x, x), multipliers, of_sizes])
        floor = np.append(np.where(self.equal, -np.inf, 0.0), np.zeros(len(sizes)))
        lower = np.append(in_halves(self.lower, self.upper), floor)
        upper = np.append(in_halves(self.upper, self.lower), np.full(len(floor), np.inf))
        gradient = np.abs(self._gradient(x)) @ np.abs(joined) + fee
        unit, weight = self._units(w, size @ np.abs(joined), gradient, operator(w), jacobian(w))
        problem = smoothing.ScaledProblem(
            lambda u: operator(u * unit) / weight,
            lambda u: jacobian(u * unit) * unit / weight[:, None],
            lower / unit,
            upper / unit,
            [
                (at, partial(_scaled_prox, one.local, unit[at], float((unit / weight)[at][0])))
                for one, at in zip(self._players, self._at.values(), strict=True)
                if isinstance(one.local, ProxSet)
            ],
        )
        return point(unit * smoothing.solve(problem, w / unit, smooth, accuracy))

    def _units(
        self, w: Array, size: Array, gradient: Array, value: Array, J: Array
    ) -> tuple[Array, Array]:
        """A typical size of each unknown, and of each condition's terms."""
        halves = len(size)
        rows, kept = np.abs(J[halves:, :halves]), np.abs(J[:halves, halves:])
        force = gradient + np.abs(J[:halves, :halves]) @ size + kept @ np.abs(w[halves:])
        usual = float((force * size).max()) or 1.0
        activity = rows @ size + np.abs(value[halves:])
        activity = np.where(activity > 0, activity, 1.0)
        money = ratio((force * size * size) @ kept, size @ kept)
        price = np.maximum(np.where(money > 0, money, usual) / activity, np.abs(w[halves:]))
        force = np.where(force > 0, force, kept @ price)
        force = np.where(force > 0, force, usual / size)
        for one in self._players:
            if one.local.needs_one_step:
                at = self._at[one.name]
                force[at] = size[at] * (force / size)[at].max()
        return np.append(size, price), np.append(force, activity)


def _total_size(player: Player) -> float:
    return player.local.total_size if isinstance(player.local, ConvexSet) else math.inf


def _scaled_prox(local: ProxSet, unit: Array, step: float, v: Array) -> Array:
    return local.prox(v * unit, step) / unit
