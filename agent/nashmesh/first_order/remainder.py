"""What the rows A leave out of a player's curved and one-sided constraints.

The algorithms are written for linear constraints. So each function g is split into its tangent Ax
at the last tuning, and a remainder r. The remainder joins the forward operator: ∇r(x)ᵀλ is added
to the gradient, and r(x) is taken from the agent's share b. As a run converges, so does ∇r to zero.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from nashmesh.first_order.layout import Layout
from nashmesh.game.arrays import Array, ratio
from nashmesh.game.costs import UserCodeError
from nashmesh.game.curves import Curve
from nashmesh.game.player import Constraint, Player

_WIDENINGS = 14


class Linearisation(NamedTuple):
    """Each matrix has a row for each constraint that the agent holds, in the form ≤."""

    A: Array
    theirs: Array
    """The rows of the others who keep the same function, over the vector `others`."""
    x: Array
    others: Array
    """`x` and `others` are the point at which the tangents were drawn."""
    use: Array
    """The agent's part of each constraint at the last evaluation."""
    previous: tuple[Array, Array] | None = None
    """∇rᵀλ and r at the last evaluation that was reflected."""


class HeldFunction(NamedTuple):
    """A constraint that is curved, or that binds only some of its players."""

    constraint: Constraint
    slots: slice
    """Where its values are among those that the agent holds."""
    kept: bool
    sharers: int
    """How many agents the function's value is divided among."""

    @property
    def size(self) -> int:
        return int(self.slots.stop - self.slots.start)


def plain_rows(player: Player, layout: Layout) -> Array:
    """The rows of the linear constraints that the player keeps. The others are zero."""
    A = np.zeros((len(layout.held), player.size))
    for row, name in zip(A, layout.held, strict=True):
        if (constraint := player.constraints.get(name)) and constraint.is_kept_by(player.name):
            row[:] = constraint.sign * constraint.row
    return A


class Remainder:
    def __init__(self, player: Player, layout: Layout, places: Mapping[str, slice]) -> None:
        """`places` says how `others` divides among the players whom it reads."""
        self._player, self._places, self._share = player, places, layout.share
        self.terms = [
            HeldFunction(
                one,
                layout.slots_of(name),
                one.is_kept_by(player.name),
                len(one.binds or one.curve.players) if one.curve and one.is_joint else 1,
            )
            for name, one in player.constraints.items()
            if one.curve or not one.is_kept_by(player.name)
        ]
        self._plain = plain_rows(player, layout)
        self.curved = np.zeros(len(layout.held), dtype=bool)
        """The constraints whose multipliers push the player through a function."""
        for _, term in self._curves():
            self.curved[term.slots] = True
        self.b = layout.share.copy()
        """The agent's share, less the remainder. Each gradient changes it in place."""
        self.lam = np.zeros(len(layout.held))
        """The multipliers for the next gradient."""
        self.tangent: Linearisation
        self._last_push: tuple[bytes, Array] = b"", np.zeros(0)

    def _curves(self) -> Iterator[tuple[Curve, HeldFunction]]:
        return (
            (one.constraint.curve, one) for one in self.terms if one.constraint.curve and one.kept
        )

    def named(self, others: Array) -> dict[str, Array]:
        return {name: others[at] for name, at in self._places.items()}

    def _left_side(self, term: HeldFunction, x: Array, named: Mapping[str, Array]) -> Array:
        one = term.constraint
        values = one.curve.values(x, named, term.size) if one.curve else np.array([one.row @ x])
        return one.sign * values

    def rows(self, x: Array, others: Array, *, kept_only: bool = True) -> Array:
        """The slopes of all constraints that the agent holds, in the agent's own variables."""
        A, named = self._plain.copy(), self.named(others)
        for term in self.terms:
            if term.kept or not kept_only:
                one = term.constraint
                slopes = one.curve.slopes(x, named, np.eye(term.size)) if one.curve else one.row
                A[term.slots] = one.sign * slopes
        return A

    def parts(self, x: Array, others: Array) -> Array:
        """The agent's addend to each constraint. Players who share a function take equal parts."""
        use, named = self._plain @ x, self.named(others)
        for term in self.terms:
            use[term.slots] = self._left_side(term, x, named) / term.sharers
        return use

    def value(self, x: Array, others: Array, parts: Array) -> Array:
        """The remainder r.

        Each player of a shared function takes its own part of the tangent whole.
        """
        A, theirs, around, others_around, *_ = self.tangent
        rest = np.zeros(len(A))
        for term in self.terms:
            at = term.slots
            rest[at] = parts[at] - A[at] @ x
            if term.sharers > 1:
                own = A[at] @ (x - around)
                rest[at] += own - (own + theirs[at] @ (others - others_around)) / term.sharers
        return rest

    def push(self, x: Array, others: Array, lam: Array) -> Array:
        """∇g(x)ᵀλ, over the functions that the player keeps."""
        key = x.tobytes() + others.tobytes() + lam.tobytes()
        if key != self._last_push[0]:  # backtracking asks again for the gradient's
            total = sum((self.push_of(term, x, others, lam) for _, term in self._curves()), 0 * x)
            self._last_push = key, total
        return self._last_push[1]

    def push_of(self, term: HeldFunction, x: Array, others: Array, lam: Array) -> Array:
        curve, prices = term.constraint.curve, term.constraint.sign * lam[term.slots]
        if not (curve and term.kept and prices.any()):
            return np.zeros(len(x))
        return np.asarray(curve.slopes(x, self.named(others), prices[None, :])[0])

    def begin(self, lam: Array) -> None:
        """Call before each iteration, to clear all state that a checkpoint does not keep."""
        self.lam = lam
        self.b[:] = self._share - (self.tangent.previous[1] if self.tangent.previous else 0.0)

    def evaluate(self, x: Array, others: Array, *, reflect: bool) -> Array:
        """Sets `b`, and returns ∇r(x)ᵀλ."""
        tangent, parts = self.tangent, self.parts(x, others)
        force = self.push(x, others, self.lam) - (self.lam * self.curved) @ tangent.A
        now = force, rest = force, self.value(x, others, parts)
        self.tangent = tangent._replace(use=parts, previous=now if reflect else tangent.previous)
        if reflect and tangent.previous:
            force, rest = (
                new + (new - old) for new, old in zip(now, tangent.previous, strict=True)
            )
        self.b[:] = self._share - rest
        return force

    def bending(self, x: Array, trial: Array, others: Array) -> Array:
        """How far each kept function leaves its tangent over the player's own move."""
        change, named = np.zeros(len(self.b)), self.named(others)
        for _, term in self._curves():
            before, after = (self._left_side(term, at, named) for at in (x, trial))
            off = np.abs(after - before - self.tangent.A[term.slots] @ (trial - x))
            change[term.slots] = np.maximum(off - 1e-13 * (np.abs(before) + np.abs(after)), 0.0)
        return change

    def spare_slopes(self, steps: Array) -> Array:
        """How far each slope may yet change, before its function has moved as far as its bound is.

        A function may have no slope where it stands, as a squared distance has none at zero. Its
        multiplier's step must fit the slope that it will have. `steps` are small moves in bounds.
        """
        A, _, x, others, use, _ = self.tangent
        spare, named, local = np.zeros(A.shape), self.named(others), self._player.local
        for _, term in self._curves():
            at, here = term.slots, self._left_side(term, x, named)
            gap = np.abs(use[at] - self._share[at]) * term.sharers
            for k in np.flatnonzero(steps):
                short = np.ones(term.size, dtype=bool)
                for widening in range(_WIDENINGS):
                    moved = x.copy()
                    moved[k] += steps[k] * 4.0**widening
                    if not (short.any() and local.lower[k] <= moved[k] <= local.upper[k]):
                        break
                    try:
                        change = self._left_side(term, moved, named) - here
                    except UserCodeError:  # the run itself may never go there
                        break
                    move = moved[k] - x[k]
                    off = np.abs(change - A[at, k] * move) - 1e-13 * (np.abs(here) + np.abs(change))
                    # The last move overshoots, so it counts as far as a parabola would have come.
                    part = np.sqrt(np.minimum(1.0, ratio(gap, np.abs(change), 1.0)))
                    spare[at, k] = np.where(
                        short, part * np.maximum(off, 0.0) / abs(move), spare[at, k]
                    )
                    short &= np.abs(change) < gap
        return spare
