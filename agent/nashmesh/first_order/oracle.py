"""Sampled gradients: all that an algorithm sees of a player's cost."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from nashmesh.first_order.remainder import Remainder
from nashmesh.game.arrays import Array
from nashmesh.game.costs import UserCodeError
from nashmesh.game.draws import Draws
from nashmesh.game.player import Player
from nashmesh.settings import Settings

_BLOCK = 32  # iterations
_OF_SAMPLES, _OF_RNG = 2**32, 2**33  # streams of random numbers, beside those of the gradients
_LARGEST_SAMPLE = 10**7  # numbers


class SampleStatistics(NamedTuple):
    """Statistics of the samples so far; under an affine cost, of those before the present block."""

    samples: int
    pooled: Array
    """The mean of the samples."""
    scatter: Array
    """Σ N (batch mean − overall mean)², which over `freedom` estimates one sample's variance."""
    freedom: float
    block: int = 0
    point: tuple[Array, Array] | None = None
    """For a user's function, the x and `others` at which `pooled` holds."""

    def standard_error(self, samples: int) -> Array:
        return np.sqrt(self.scatter / (max(self.freedom, 1.0) * max(samples, 1)))


class Oracle(ABC):
    """Gives gradients. A checkpoint keeps its `statistics`, `samples`, `drawn` and `previous`."""

    def __init__(self, player: Player, settings: Settings) -> None:
        self.statistics = SampleStatistics(0, np.zeros(player.size), np.zeros(player.size), 0.0)
        self.samples = 0
        self.drawn = 0
        """The samples that the algorithm drew itself, with `sample`."""
        self.previous: Array | None = None
        """The last value that was reflected."""
        self.x, self.others = np.zeros(player.size), np.zeros(0)
        """The player's own decision at the last evaluation, and the neighbours'."""
        self.evaluated = False
        """Whether the gradient has been evaluated in this iteration."""
        self.evaluated_before = False
        self.jump_size = np.zeros(player.size)
        """How far `probe` may change just because a few of its samples jump."""
        self.remainder: Remainder | None = None
        """The remainder of the player's curved constraints, which is added to each gradient."""
        self._player, self._settings = player, settings
        self._sample_calls = 0
        self._rng: np.random.Generator | None = None
        self.iteration = 0
        self.calls = 0
        """How many calls there have been in this iteration."""

    def begin(self, iteration: int) -> None:
        self.iteration, self.calls, self._sample_calls, self._rng = iteration, 0, 0, None
        self.evaluated, self.evaluated_before = False, self.evaluated or self.evaluated_before

    @cached_property
    def _draws(self) -> Draws:
        return Draws(self._settings.seed, self._player.name)

    @property
    def rng(self) -> np.random.Generator:
        if self._rng is None:
            self._rng = Draws(self._settings.seed, self._player.name).at(self.iteration, _OF_RNG)
        return self._rng

    def sample(self, count: int) -> Array:
        """New samples of the uncertainty, a row for each, for `gradient` and `cost`.

        With exact gradients, every row is the mean.
        """
        if not (isinstance(count, int | np.integer) and 0 < count <= self._most_samples):
            raise UserCodeError(
                f"the algorithm asks for {count!r} samples: that must be a whole number from 1 "
                f"to {self._most_samples:,}"
            )
        law = self._player.cost.law
        if not (law and self._is_sampled):
            return np.tile(law.mean if law else np.zeros(0), (count, 1))
        self._sample_calls, self.drawn = self._sample_calls + 1, self.drawn + int(count)
        return law.draw(self._draws.at(self.iteration, _OF_SAMPLES + self._sample_calls), count)

    def cost(self, x: Array, others: Array, sample: Array | None = None) -> float:
        """The mean cost of a new batch, or of a sample that was drawn before."""
        if sample is None:
            size = self._settings.batch_size(self.iteration) if self._is_sampled else 1
            sample = self.sample(min(size, self._most_samples))
        xi = np.atleast_2d(sample)
        return self._player.cost.value(x, self._named(others), xi if xi.size else None)

    @property
    def _is_sampled(self) -> bool:
        law = self._player.cost.law
        return bool(law and law.noise) and not self._settings.exact

    @property
    def _most_samples(self) -> int:
        law = self._player.cost.law
        return _LARGEST_SAMPLE // (len(law.mean) if law else 1)

    def _named(self, others: Array) -> Mapping[str, Array]:
        return {"others": others}

    def _reflect(self, value: Array) -> Array:
        previous, self.previous = self.previous, value
        return value if previous is None else value + (value - previous)

    def gradient(self, x: Array, others: Array, sample: Array | None = None) -> Array:
        """The mean gradient of a new batch, or of a sample that was drawn before."""
        self.evaluated = True
        if sample is None:
            value = self._gradient(x, others)
        else:
            self.x, self.others, xi = x, others, np.atleast_2d(sample)
            value = self._player.cost.gradient(x, self._named(others), xi if xi.size else None)
        return (
            value + self.remainder.evaluate(x, others, reflect=False) if self.remainder else value
        )

    def reflected(self, x: Array, others: Array) -> Array:
        """2F(xᵏ) − F(xᵏ⁻¹). That is F(2xᵏ − xᵏ⁻¹) for affine F, from feasible points only."""
        self.evaluated, value = True, self._reflected(x, others)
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
        """The standard error of the last gradient, estimated from the batches themselves."""


class _SampleBlock(NamedTuple):
    """The batches of several iterations, drawn at once because each call to NumPy is slow."""

    constants: list[Array]
    samples: list[int]
    after: SampleStatistics


class AffineOracle(Oracle):
    """The oracle of a gradient Qx + C·others + noise. With `pool`, it uses all samples so far."""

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
        if self._exact or not self.samples:
            return np.sqrt(self._law.variance / self.drawn) if self.drawn else np.zeros(len(self.x))
        in_use = self.samples if self._pool else self._settings.batch_size(self.iteration)
        self._block = self._block or self._draw_block()
        return self._block.after.standard_error(in_use)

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

    def _draw_means(self, first_iteration: int, counts: list[int]) -> Array:
        return self._law.draw_means(self._draws.at(first_iteration, 1), counts)

    def _draw_block(self) -> _SampleBlock:
        samples, pooled, scatter, freedom, number, _ = self.statistics
        iterations = range(number * _BLOCK, (number + 1) * _BLOCK)
        counts = [
            self._settings.batch_size(k) for k in iterations for _ in range(self._evaluations)
        ]
        means = self._draw_means(iterations[0], counts)
        totals = list(accumulate(counts, initial=samples))[1:]
        weights, divisors = np.array([counts, totals], dtype=float)[:, :, None]
        running = pooled + np.cumsum(weights * (means - pooled), axis=0) / divisors
        scatter = scatter + float(samples) * (pooled - running[-1]) ** 2
        scatter = scatter + (weights * (means - running[-1]) ** 2).sum(axis=0)
        freedom += len(counts) if samples else len(counts) - 1  # the overall mean takes one
        after = SampleStatistics(totals[-1], running[-1], scatter, freedom, number + 1)
        return _SampleBlock(list(running if self._pool else means), totals, after)
