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
_SAMPLE_POINTS, _SAMPLES = 20, 2**14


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
    central = CentralGame(game.players, samples=_SAMPLES)
    if central.size > _LARGEST:
        raise InputError(
            f"the file is valid, but only games of up to {_LARGEST} variables are analysed"
        )
    not_convex: set[str] = set()
    monotone = strong = cocoercive = symmetric = True
    for x in _points(central):
        M, precision = _jacobian(central, x)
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


def _jacobian(central: CentralGame, x: Array) -> tuple[Array, float]:
    """diag(s) M diag(s), which has M's properties and no units; and how precisely it is known."""
    M = central.jacobian(x).toarray()
    weights = _balancing(M)
    if not central.sampled:
        return M / weights, 1e-10 if central.affine else 1e-4
    doubt = (central.jacobian(x, stretch=2.0).toarray() - M) / weights
    return M / weights, max(1e-4, 3 * float(np.linalg.norm(doubt, 2)))


def _balancing(M: Array) -> Array:
    """The symmetric divisors that leave M with entries of at most about 1."""
    sizes, scale = np.abs(np.diag(M)), np.ones(len(M))
    for _ in range(30):
        scale = scale * np.sqrt(np.where(sizes > 0, sizes, 1.0))
        balanced = np.abs(M) / np.outer(scale, scale)
        sizes = np.maximum(balanced.max(axis=0), balanced.max(axis=1))
        if ((sizes == 0) | (np.abs(sizes - 1) < 0.1)).all():
            break
    return np.outer(scale, scale)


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
