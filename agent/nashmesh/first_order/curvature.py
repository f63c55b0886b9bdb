"""Bounds on how fast a player's gradient changes, which do not depend on anybody's units."""

from dataclasses import dataclass

import numpy as np

from nashmesh.game.arrays import Array, is_diagonal, ratio
from nashmesh.game.player import Player

_LINEAR_SHARE = 0.1  # how much of |F| / width counts as stiffness


@dataclass(frozen=True)
class Slopes:
    """A player's gradient at one point, and its rows of the Jacobian M there."""

    gradient: Array
    own: Array
    others: Array
    lipschitz: float = 0.0
    """A Lipschitz bound that the user gave. It replaces `own` and `others`, which are then zero."""

    def linear_stiffness(self, player: Player) -> Array:
        """A stiffness for variables whose cost is nearly linear: its slope over its width."""
        return _LINEAR_SHARE * ratio(np.abs(self.gradient) + player.local.fees(), player.widths)


@dataclass(frozen=True)
class Curvature:
    """|uᵀMv| ≤ ½(uᵀRu + vᵀRv) holds for the block-diagonal R made of every player's `bound`."""

    bound: Array
    """This player's block of R, built on its own Hessian."""
    diagonal_bound: Array
    """A diagonal R for which the same inequality holds, more loosely."""
    stiffness: Array
    """`diagonal_bound` plus `linear_stiffness`: the price change for a move of one unit."""
    own: Array
    """The diagonal of the player's own Hessian."""
    scale: Array
    """A unit for each variable that balances M."""
    others_scale: Array


def first_scale(slopes: Slopes, linear: Array) -> Array:
    """A natural unit for each variable; zero where only the neighbours can tell."""
    return ratio(1.0, np.sqrt(np.abs(np.diag(slopes.own)) + slopes.lipschitz + linear))


def better_scale(
    slopes: Slopes, linear: Array, scale: Array, theirs: Array, column: Array
) -> Array:
    """One step of Sinkhorn's balancing, towards equal row sums of diag(s) |M| diag(s).

    `theirs` holds the scales of `others`, and `column` is Σₗ |Mₗₖ| sₗ over the neighbours' rows.
    """
    total = _sums(slopes.own, slopes.others, scale, theirs, column)
    total = total + (linear + slopes.lipschitz) * scale
    return np.where(scale > 0, np.sqrt(ratio(scale, total)), ratio(1.0, total))


def curvature(
    slopes: Slopes, linear: Array, scale: Array, theirs: Array, column: Array, given: Array
) -> Curvature:
    """Schur's test, which holds for any positive scales. `given` sums users' Lipschitz bounds."""
    symmetric = (slopes.own + slopes.own.T) / 2
    diagonal = _sums(slopes.own, slopes.others, scale, theirs, column) / scale + given
    rest = _sums(slopes.own - symmetric, slopes.others, scale, theirs, column) / scale + given
    own = np.abs(np.diag(slopes.own)) + slopes.lipschitz
    return Curvature(
        _absolute(symmetric, scale) + np.diag(rest), diagonal, diagonal + linear, own, scale, theirs
    )


def coupling(slopes: Slopes, bounds: Curvature) -> Array:
    """The diagonal part of `bound` that stands for all but the player's own Hessian."""
    own = _absolute((slopes.own + slopes.own.T) / 2, bounds.scale)
    return np.maximum(np.diag(bounds.bound - own), 0.0)


def _absolute(Q: Array, scale: Array) -> Array:
    """The matrix |Q|, whose eigenvalues are the sizes of Q's. It is Q if that is semidefinite."""
    if is_diagonal(Q):
        return np.abs(Q)
    values, vectors = np.linalg.eigh(Q * np.outer(scale, scale))
    return Q if values[0] >= 0 else (vectors * np.abs(values)) @ vectors.T / np.outer(scale, scale)


def _sums(own: Array, others: Array, scale: Array, theirs: Array, column: Array) -> Array:
    """The larger of the scaled row sum and column sum of |M|, for each variable."""
    own = np.abs(own)
    return np.maximum(own @ scale + np.abs(others) @ theirs, scale @ own + column)
