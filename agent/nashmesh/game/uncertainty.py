"""Random vectors, and how to draw samples and batch means of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nashmesh.game.arrays import Array, Indices

_BIT_VALUES = 0.5 ** np.arange(1, 54)


@dataclass(frozen=True)
class Normal:
    """Independent normal noise around zero, on the given entries."""

    entries: Indices
    std: Array

    def facts(self) -> dict[str, object]:
        return {"entries": self.entries, "std": self.std}

    @property
    def spread(self) -> Array:
        """The standard deviation of each entry."""
        return self.std

    def times(self, factor: float) -> "Normal":
        return Normal(self.entries, factor * self.std)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self.std * rng.standard_normal((count, len(self.std)))

    def draw_means(self, rng: np.random.Generator, counts: Sequence[int]) -> Array:
        roots: Array = np.sqrt(np.array(counts, dtype=float))
        return self.draw(rng, len(counts)) / roots[:, None]


@dataclass(frozen=True)
class Uniform:
    """Independent uniform noise on ±width/2, on the given entries."""

    entries: Indices
    width: Array

    def facts(self) -> dict[str, object]:
        return {"entries": self.entries, "width": self.width}

    @property
    def spread(self) -> Array:
        return self.width / math.sqrt(12)

    def times(self, factor: float) -> "Uniform":
        return Uniform(self.entries, factor * self.width)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self.width * (rng.random((count, len(self.width))) - 0.5)

    def draw_means(self, rng: np.random.Generator, counts: Sequence[int]) -> Array:
        return np.array([self._draw_mean(rng, count) for count in counts])

    def _draw_mean(self, rng: np.random.Generator, count: int) -> Array:
        # Each bit of a uniform number is a fair coin, so a sum needs one binomial per bit.
        ones = rng.binomial(count, 0.5, (len(self.width), len(_BIT_VALUES)))
        return self.width * ((ones / count - 0.5) @ _BIT_VALUES)


@dataclass(frozen=True)
class Rows:
    """A random row of a table whose columns have mean zero, one column for each entry."""

    entries: Indices
    table: Array

    def facts(self) -> dict[str, object]:
        return {"entries": self.entries, "table": self.table}

    @cached_property
    def spread(self) -> Array:
        return np.asarray(self.table.std(axis=0))

    def times(self, factor: float) -> "Rows":
        return Rows(self.entries, factor * self.table)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self.table[rng.integers(len(self.table), size=count)]

    def draw_means(self, rng: np.random.Generator, counts: Sequence[int]) -> Array:
        return np.array([self._draw_mean(rng, count) for count in counts])

    def _draw_mean(self, rng: np.random.Generator, count: int) -> Array:
        rows = len(self.table)
        if count < rows:
            return np.asarray(self.draw(rng, count).mean(axis=0))
        return (rng.multinomial(count, np.full(rows, 1 / rows)) / count) @ self.table


Noise = Normal | Uniform | Rows


@dataclass(frozen=True)
class Uncertain:
    """A random vector: its mean plus independent sources of zero-mean noise."""

    mean: Array
    noise: tuple[Noise, ...] = ()

    def facts(self) -> dict[str, object]:
        return {"mean": self.mean, "noise": [source.facts() for source in self.noise]}

    @property
    def variance(self) -> Array:
        variance = np.zeros(len(self.mean))
        for source in self.noise:
            variance[source.entries] += source.spread**2
        return variance

    def times(self, factor: float) -> "Uncertain":
        """For a positive factor."""
        if factor == 1:
            return self
        return Uncertain(factor * self.mean, tuple(one.times(factor) for one in self.noise))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """`count` samples, one to a row."""
        samples = np.tile(self.mean, (count, 1))
        for source in self.noise:
            samples[:, source.entries] += source.draw(rng, count)
        return samples

    def draw_means(self, rng: np.random.Generator, counts: Sequence[int]) -> Array:
        """The mean of a batch of each size, from its exact law and at a cost that does not grow."""
        means = np.tile(self.mean, (len(counts), 1))
        for source in self.noise:
            means[:, source.entries] += source.draw_means(rng, counts)
        return means
