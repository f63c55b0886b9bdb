"""Sampled gradients: all that an algorithm sees of a player's cost."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from nashmesh.game.arrays import Array
from nashmesh.game.costs import AffineCost, CodeCost
from nashmesh.game.player import Player
from nashmesh.settings import Settings

_CHUNK = 2**16  # numbers drawn at a time for a user's function
_PROBE_SAMPLES = 64


class Tally(NamedTuple):
    """What an oracle remembers from one evaluation to the next."""

    samples: int
    pooled: Array
    """The mean of every sample so far."""
    scatter: Array
    """Σ N (batch mean − overall mean)², which over `freedom` estimates one sample's variance."""
    freedom: float
    previous: Array | None = None
    """The last value that was reflected."""


class Draws:
    """Random numbers that depend only on (seed, player, iteration, evaluation)."""

    def __init__(self, seed: int, player: str) -> None:
        key = hashlib.sha256(f"{seed}/{player}".encode()).digest()[:16]
        self._bits = np.random.Philox(key=int.from_bytes(key))
        self._state = self._bits.state
        self._rng = np.random.Generator(self._bits)

    def at(self, iteration: int, evaluation: int) -> np.random.Generator:
        self._state["state"]["counter"][2:] = iteration, evaluation
        self._bits.state = self._state
        return self._rng


class Oracle(ABC):
    def __init__(self, player: Player, settings: Settings) -> None:
        self.tally = Tally(0, np.zeros(player.size), np.zeros(player.size), 0.0)
        self.others = np.zeros(0)
        """The neighbours' decisions at the last evaluation."""
        self._batch = settings.batch
        self._draws = Draws(settings.seed, player.name)
        self._iteration = self._evaluation = 0

    def begin(self, iteration: int) -> None:
        self._iteration, self._evaluation = iteration, 0

    def _next_batch(self) -> tuple[np.random.Generator, int]:
        self._evaluation += 1
        return self._draws.at(self._iteration, self._evaluation), self._batch.size(self._iteration)

    def _reflect(self, value: Array) -> Array:
        samples, pooled, scatter, freedom, previous = self.tally
        self.tally = Tally(samples, pooled, scatter, freedom, value)
        return value if previous is None else value + (value - previous)

    @abstractmethod
    def gradient(self, x: Array, others: Array) -> Array:
        """The mean gradient of a new batch."""

    @abstractmethod
    def reflected(self, x: Array, others: Array) -> Array:
        """2F(xᵏ) − F(xᵏ⁻¹). That is F(2xᵏ − xᵏ⁻¹) for affine F, from feasible points only."""

    def standard_error(self) -> Array:
        """Of the last gradient, estimated from the batches themselves."""
        variance = self.tally.scatter / max(self.tally.freedom, 1.0)
        return np.sqrt(np.maximum(variance, 0.0) / max(self._samples_in_use(), 1))

    def _samples_in_use(self) -> int:
        return self._batch.size(self._iteration)


class AffineOracle(Oracle):
    """With `pool`, every sample so far counts, which is the statistical limit."""

    def __init__(self, player: Player, cost: AffineCost, settings: Settings, pool: bool) -> None:
        super().__init__(player, settings)
        self._cost, self._pool = cost, pool
        self._exact = settings.exact or not cost.c.noise

    def gradient(self, x: Array, others: Array) -> Array:
        return self._linear(x, others) + self._constant()

    def reflected(self, x: Array, others: Array) -> Array:
        return self._reflect(self._linear(x, others)) + self._constant()

    def _linear(self, x: Array, others: Array) -> Array:
        self.others = others
        return self._cost.Q @ x + self._cost.C @ others

    def _constant(self) -> Array:
        if self._exact:
            return self._cost.c.mean
        rng, count = self._next_batch()
        mean = self._cost.c.draw_mean(rng, count)
        samples, pooled, scatter, freedom, previous = self.tally
        surprise, weight = mean - pooled, count / (samples + count)
        pooled = pooled + weight * surprise
        scatter = scatter + samples * weight * surprise * surprise
        self.tally = Tally(samples + count, pooled, scatter, freedom + (samples > 0), previous)
        return pooled if self._pool else mean

    def _samples_in_use(self) -> int:
        return self.tally.samples if self._pool else super()._samples_in_use()


class CodeOracle(Oracle):
    """`sizes` says how `others` divides among the players that the cost depends on."""

    def __init__(
        self, player: Player, cost: CodeCost, settings: Settings, sizes: Mapping[str, int]
    ) -> None:
        super().__init__(player, settings)
        self._cost = cost
        ends = np.cumsum([0, *sizes.values()])
        self._slices = {name: slice(ends[at], ends[at + 1]) for at, name in enumerate(sizes)}
        law = cost.uncertainty
        self._law = law if law and law.noise and not settings.exact else None
        self._fixed = None if law is None else law.mean[None, :]
        if self._law:
            self._fixed = self._law.draw(self._draws.at(0, 0), _PROBE_SAMPLES)

    def probe(self, x: Array, others: Array) -> Array:
        """The gradient on one fixed batch, so that differences show curvature and not noise."""
        return self._call(x, others, self._fixed)

    def gradient(self, x: Array, others: Array) -> Array:
        self.others = others
        if self._law is None:
            return self.probe(x, others)
        rng, count = self._next_batch()
        chunks = min(count, max(2, -(-count * len(self._law.mean) // _CHUNK)))
        mean, scatter, drawn = np.zeros(len(x)), np.zeros(len(x)), 0
        for chunk in range(chunks):
            size = (count - drawn) // (chunks - chunk)
            surprise = self._call(x, others, self._law.draw(rng, size)) - mean
            mean = mean + surprise * (size / (drawn + size))
            scatter = scatter + surprise**2 * (drawn * size / (drawn + size))
            drawn += size
        old = self.tally  # the variance may depend on x, so old batches fade
        self.tally = old._replace(
            samples=old.samples + count,
            scatter=0.95 * old.scatter + scatter,
            freedom=0.95 * old.freedom + chunks - 1,
        )
        return mean

    def reflected(self, x: Array, others: Array) -> Array:
        return self._reflect(self.gradient(x, others))

    def _call(self, x: Array, others: Array, xi: Array | None) -> Array:
        return self._cost.gradient(x, {name: others[at] for name, at in self._slices.items()}, xi)
