"""Sampled gradients: all that an algorithm sees of a player's cost."""

from abc import ABC, abstractmethod
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from nashmesh.first_order.remainder import Remainder
from nashmesh.game.arrays import Array
from nashmesh.game.draws import Draws
from nashmesh.game.player import Player
from nashmesh.settings import Settings

_BLOCK = 32  # iterations


class SampleStatistics(NamedTuple):
    """The samples so far. Under an affine cost, those before the present block."""

    samples: int
    pooled: Array
    """Their mean."""
    scatter: Array
    """Σ N (batch mean − overall mean)², which over `freedom` estimates one sample's variance."""
    freedom: float
    block: int = 0
    point: tuple[Array, Array] | None = None
    """For a user's function, the x and `others` at which `pooled` holds."""

    def standard_error(self, samples: int) -> Array:
        return np.sqrt(self.scatter / (max(self.freedom, 1.0) * max(samples, 1)))


class Oracle(ABC):
    """Its memory is `statistics`, `samples` and `previous`, which a checkpoint keeps."""

    def __init__(self, player: Player, settings: Settings) -> None:
        self.statistics = SampleStatistics(0, np.zeros(player.size), np.zeros(player.size), 0.0)
        self.samples = 0
        self.previous: Array | None = None
        """The last value that was reflected."""
        self.x, self.others = np.zeros(player.size), np.zeros(0)
        """The player's own decision at the last evaluation, and the neighbours'."""
        self.jump_size = np.zeros(player.size)
        """How far `probe` may change just because a few of its samples jump."""
        self.remainder: Remainder | None = None
        """Of the player's curved constraints. It is added to each gradient."""
        self._batch = settings.batch
        self._draws = Draws(settings.seed, player.name)
        self.iteration = 0
        self.calls = 0
        """In this iteration."""

    def begin(self, iteration: int) -> None:
        self.iteration, self.calls = iteration, 0

    def _reflect(self, value: Array) -> Array:
        previous, self.previous = self.previous, value
        return value if previous is None else value + (value - previous)

    def gradient(self, x: Array, others: Array) -> Array:
        """The mean gradient of a new batch."""
        value = self._gradient(x, others)
        return (
            value + self.remainder.evaluate(x, others, reflect=False) if self.remainder else value
        )

    def reflected(self, x: Array, others: Array) -> Array:
        """2F(xᵏ) − F(xᵏ⁻¹). That is F(2xᵏ − xᵏ⁻¹) for affine F, from feasible points only."""
        value = self._reflected(x, others)
        return value + self.remainder.evaluate(x, others, reflect=True) if self.remainder else value

    @abstractmethod
    def _gradient(self, x: Array, others: Array) -> Array: ...

    @abstractmethod
    def _reflected(self, x: Array, others: Array) -> Array: ...

    @abstractmethod
    def probe(self, x: Array, others: Array) -> Array:
        """The cost's gradient on one fixed batch, so that differences show curvature, not noise."""

    @abstractmethod
    def standard_error(self) -> Array:
        """Of the last gradient, estimated from the batches themselves."""


class _SampleBlock(NamedTuple):
    """The batches of several iterations, drawn at once because each call to NumPy is slow."""

    constants: list[Array]
    samples: list[int]
    after: SampleStatistics


class AffineOracle(Oracle):
    """For a gradient Qx + C·others + noise. With `pool`, the noise is the mean of all samples."""

    def __init__(self, player: Player, settings: Settings, *, pool: bool, evaluations: int) -> None:
        super().__init__(player, settings)
        slopes, law = player.cost.slopes, player.cost.law
        assert slopes is not None and law is not None
        (self._Q, self._C), self._law = slopes, law
        self._pool, self._evaluations = pool, evaluations
        self._exact = settings.exact or not law.noise
        self._block: _SampleBlock | None = None

    def probe(self, x: Array, others: Array) -> Array:
        return self._Q @ x + self._C @ others + self._law.mean

    def _gradient(self, x: Array, others: Array) -> Array:
        return self._linear(x, others) + self._constant()

    def _reflected(self, x: Array, others: Array) -> Array:
        return self._reflect(self._linear(x, others)) + self._constant()

    def standard_error(self) -> Array:
        in_use = self.samples if self._pool else self._batch.size(self.iteration)
        return (self._block.after if self._block else self.statistics).standard_error(in_use)

    def best_constant(self) -> Array:
        """The mean of all samples so far."""
        if self._block is None:
            return self._law.mean
        return self._block.constants[self._row] if self._pool else self._block.after.pooled

    def _linear(self, x: Array, others: Array) -> Array:
        self.x, self.others = x, others
        return self._Q @ x + self._C @ others

    def _constant(self) -> Array:
        self.calls += 1
        if self._exact:
            return self._law.mean
        number, offset = divmod(self.iteration, _BLOCK)
        block = self._block = self._block or self._draw_block()
        if number > self.statistics.block:
            self.statistics = block.after
            block = self._block = self._draw_block()
        row = self._row = offset * self._evaluations + min(self.calls, self._evaluations) - 1
        self.samples = block.samples[row]
        return block.constants[row]

    def _draw_block(self) -> _SampleBlock:
        samples, pooled, scatter, freedom, number, _ = self.statistics
        iterations = range(number * _BLOCK, (number + 1) * _BLOCK)
        counts = [self._batch.size(k) for k in iterations for _ in range(self._evaluations)]
        means = self._law.draw_means(self._draws.at(iterations[0], 1), counts)
        totals = list(accumulate(counts, initial=samples))[1:]
        weights, divisors = np.array([counts, totals], dtype=float)[:, :, None]
        running = pooled + np.cumsum(weights * (means - pooled), axis=0) / divisors
        scatter = scatter + float(samples) * (pooled - running[-1]) ** 2
        scatter = scatter + (weights * (means - running[-1]) ** 2).sum(axis=0)
        freedom += len(counts) if samples else len(counts) - 1  # the overall mean takes one
        after = SampleStatistics(totals[-1], running[-1], scatter, freedom, number + 1)
        return _SampleBlock(list(running if self._pool else means), totals, after)
