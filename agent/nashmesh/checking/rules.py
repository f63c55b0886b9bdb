"""Every constraint of a game in one form, g(x) ≤ 0 or g(x) = 0, over all players' variables."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from nashmesh.checking.whole_game import ConstraintRow
from nashmesh.game.arrays import Array
from nashmesh.game.convex_set import ConvexSet, FunctionLimit
from nashmesh.game.costs import UserCode
from nashmesh.game.curves import Curve
from nashmesh.game.player import Player, value_names

Decisions = Mapping[str, Array]


@dataclass(frozen=True)
class Rule:
    """sign × (Σ parts − bound). If it is `joint`, each part is the whole, as its player sees it."""

    name: str
    """Of a shared constraint, or of the player whose own limit it is."""
    shared: bool
    parts: Mapping[str, Array | Curve]
    """For each player who moves it, a row or a function."""
    keepers: tuple[str, ...]
    sign: float
    bound: float | Array
    equal: bool = False
    joint: bool = False
    count: int = 1

    @property
    def curves(self) -> dict[str, Curve]:
        return {name: one for name, one in self.parts.items() if isinstance(one, Curve)}

    @property
    def is_one_sided(self) -> bool:
        return len(self.keepers) < len(self.parts)

    def rows(self) -> list[ConstraintRow]:
        names = value_names(self.name, self.count) if self.shared else [self.name] * self.count
        return [ConstraintRow(name, self.shared, sign=self.sign) for name in names]

    def excess(self, x: Decisions) -> Array:
        parts = list(self.parts.items())[: 1 if self.joint else None]
        values = (
            one.values(x[name], x, self.count) if isinstance(one, Curve) else one @ x[name]
            for name, one in parts
        )
        return self.sign * (sum(values, np.zeros(self.count)) - self.bound)

    def slopes(self, name: str, x: Decisions, weights: Array) -> Array:
        """`weights` times its Jacobian in one player's variables."""
        part = self.parts[name]
        if not isinstance(part, Curve):
            return self.sign * weights * part
        if not weights.any():
            return np.zeros((len(weights), len(x[name])))
        return part.slopes(x[name], x, self.sign * weights)


def rules_of(players: Mapping[str, Player], start: Decisions) -> list[Rule]:
    """The shared ones come first. A limit on ‖x‖₁ is not among them, since it is not smooth."""
    rules = [*_shared(players), *(rule for one in players.values() for rule in _own(one))]
    return [_counted(rule, start) for rule in rules]


def _counted(rule: Rule, start: Decisions) -> Rule:
    counts = [len(curve.values(start[name], start)) for name, curve in rule.curves.items()]
    return replace(rule, count=max(counts, default=1))


def _shared(players: Mapping[str, Player]) -> Iterator[Rule]:
    constraints = {name: one for p in players.values() for name, one in p.constraints.items()}
    for name, one in constraints.items():
        uses = {key: p.constraints[name] for key, p in players.items() if name in p.constraints}
        parts = {key: use.curve or use.row for key, use in uses.items()}
        for key in one.curve.players if one.curve else ():
            assert one.curve is not None
            local = players[key].local
            parts[key] = replace(one.curve, owner=key, lower=local.lower, upper=local.upper)
        keepers = tuple(key for key in parts if one.is_kept_by(key))
        yield Rule(
            name, True, parts, keepers, one.sign, one.bound, one.sense == "equals", one.is_joint
        )


def _smooth_norm(x: Array, radius: float) -> np.floating:
    """It has the value and the slope of ‖x‖₂ where that is the radius."""
    return (np.sum(x * x) / radius + radius) / 2


def _own(player: Player) -> Iterator[Rule]:
    name, local = player.name, player.local
    limits: list[tuple[Array | Curve, float, float]] = [
        *zip(local.rows, local.row_lower, local.row_upper, strict=True)
    ]
    for limit in local.limits if isinstance(local, ConvexSet) else ():
        if isinstance(limit, FunctionLimit):
            limits.append(limit)
        else:
            code = UserCode(_smooth_norm, limit.source, {"radius": limit.ceiling})
            limits.append((Curve(code, name, local.lower, local.upper), -math.inf, limit.ceiling))
    for part, floor, ceiling in limits:
        if ceiling < math.inf:
            yield Rule(name, False, {name: part}, (name,), 1.0, ceiling, bool(floor == ceiling))
        if -math.inf < floor < ceiling:
            yield Rule(name, False, {name: part}, (name,), -1.0, floor)
