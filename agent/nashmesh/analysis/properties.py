"""What the theory needs of a game, and so which algorithms are sure to solve it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nashmesh.analysis.central import CentralGame
from nashmesh.config.game import Game
from nashmesh.errors import InputError
from nashmesh.game.arrays import Array
from nashmesh.settings import ALGORITHM_NAMES

_LARGEST = 6000  # variables; the eigenvalues are dense
_SAMPLE_POINTS = 20


@dataclass(frozen=True)
class Properties:
    """For a `python` game, all but `feasible` is only what was seen at sampled points."""

    feasible: bool
    not_convex: list[str]
    """The players whose cost is not convex in their own decision."""
    monotone: bool
    strongly_monotone: bool
    """If so, there is at most one equilibrium."""
    cocoercive: bool
    symmetric: bool
    proven: bool

    @property
    def convex(self) -> bool:
        return not self.not_convex

    @property
    def guaranteed(self) -> list[str]:
        """The algorithms that converge with exact gradients and the steps that agents choose."""
        if not (self.feasible and self.monotone):
            return []
        return [name for name in ALGORITHM_NAMES if name != "spfb" or self.symmetric]


def check(game: Game) -> Properties:
    central = CentralGame(game.players)
    if central.size > _LARGEST:
        raise InputError(
            f"the file is valid, but only games of up to {_LARGEST} variables are analysed"
        )
    precision = 1e-10 if central.affine else 1e-4
    not_convex: set[str] = set()
    monotone = strong = cocoercive = symmetric = True
    for x in _points(central):
        M = _balanced(central.jacobian(x).toarray())
        S = (M + M.T) / 2
        values, vectors = np.linalg.eigh(S)
        monotone &= bool(values[0] >= -precision)
        strong &= bool(values[0] > precision)
        symmetric &= bool(np.abs(M - S).max() <= precision)
        # A monotone M is cocoercive exactly if it vanishes wherever its symmetric part does.
        flat = vectors[:, values <= precision]
        cocoercive &= bool(np.abs(M @ flat).max(initial=0.0) <= precision**0.5)
        not_convex |= {
            name for name, at in central.at.items() if np.linalg.eigvalsh(S[at, at])[0] < -precision
        }
    return Properties(
        feasible=central.feasible,
        not_convex=sorted(not_convex),
        monotone=monotone,
        strongly_monotone=strong,
        cocoercive=monotone and cocoercive,
        symmetric=symmetric,
        proven=central.affine,
    )


def _balanced(M: Array) -> Array:
    """diag(s) M diag(s), with entries of at most about 1: the same properties, free of units."""
    sizes = np.abs(np.diag(M))
    for _ in range(30):
        scale = np.sqrt(np.where(sizes > 0, sizes, 1.0))
        M = M / np.outer(scale, scale)
        sizes = np.maximum(np.abs(M).max(axis=0), np.abs(M).max(axis=1))
        if ((sizes == 0) | (np.abs(sizes - 1) < 0.1)).all():
            break
    return M


def _points(central: CentralGame) -> Iterator[Array]:
    yield central.start
    rng, region = np.random.default_rng(0), central.region
    lower = np.where(np.isfinite(region.lower), region.lower, central.start - 2 * central.unit)
    upper = np.where(np.isfinite(region.upper), region.upper, central.start + 2 * central.unit)
    for _ in range(0 if central.affine else _SAMPLE_POINTS):
        parts = central.split(lower + rng.uniform(0.02, 0.98, central.size) * (upper - lower))
        yield central.join(
            {name: one.local.project(parts[name]) for name, one in central.players.items()}
        )
