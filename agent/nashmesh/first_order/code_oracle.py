"""Sampled gradients from a function that the user wrote."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from nashmesh.first_order.oracle import Oracle, SampleStatistics
from nashmesh.game.arrays import Array, ratio
from nashmesh.game.costs import Cost
from nashmesh.game.player import Player
from nashmesh.settings import Settings

_CHUNK = 2**16  # numbers drawn at a time
_FEWEST_CHUNKS = 8  # their scatter is all that shows a sample's variance
_PROBE_SAMPLES = 64, 1024
_JUMPS = 20  # standard deviations of one sample, which is several samples' jumps


class CodeOracle(Oracle):
    """`sizes` says how `others` divides among the players that the cost depends on."""

    def __init__(
        self, player: Player, cost: Cost, settings: Settings, sizes: Mapping[str, int]
    ) -> None:
        super().__init__(player, settings)
        self._cost = cost
        ends = np.cumsum([0, *sizes.values()])
        self._slices = {name: slice(ends[at], ends[at + 1]) for at, name in enumerate(sizes)}
        law = cost.law
        self._law = law if law and law.noise and not settings.exact else None
        self._fixed = None if law is None else law.mean[None, :]
        if self._law:
            count = int(np.clip(_CHUNK // len(self._law.mean), *_PROBE_SAMPLES))
            self._fixed = self._law.draw(self._draws.at(0, 0), count)
        self.value = np.zeros(player.size)
        """The cost's gradient at the last evaluation."""
        self._last_probe: tuple[bytes, Array] = b"", self.value

    def begin(self, iteration: int) -> None:
        super().begin(iteration)
        if self._cost.changes_with_time:
            self._last_probe = b"", self.value

    @property
    def sampled(self) -> bool:
        return self._law is not None

    def probe(self, x: Array, others: Array) -> Array:
        if (key := x.tobytes() + others.tobytes()) != self._last_probe[0]:
            self._last_probe = key, self._call(x, others, self._fixed)
        return self._last_probe[1]  # backtracking asks again for an exact gradient's

    def jump_size_at(self, x: Array, others: Array) -> Array:
        """The `jump_size` at a given point, in place of the point of the last batch."""
        sizes = list(map(len, self._fixed_chunks()))
        return self._jump_size(_moments(self.probe_chunks(x, others), sizes)[1])

    def probe_chunks(self, x: Array, others: Array) -> Array:
        """The `probe` of each chunk of the batch. The scatter of these rows shows its error."""
        if not self.sampled:
            return self.probe(x, others)[None, :]
        return np.array([self._call(x, others, xi) for xi in self._fixed_chunks()])

    def _fixed_chunks(self) -> list[Array]:
        assert self._fixed is not None
        return np.array_split(self._fixed, _FEWEST_CHUNKS)

    def _jump_size(self, variance: Array) -> Array:
        assert self._fixed is not None
        return np.asarray(_JUMPS * np.sqrt(variance) / len(self._fixed))

    def _gradient(self, x: Array, others: Array) -> Array:
        self.x, self.others = x, others
        self.calls += 1
        if self.sampled:
            sizes = self._chunk_sizes()
            self.samples += sum(sizes)
            self.value = self._estimate(x, others, sizes)
        else:
            self.value = self.probe(x, others)
        return self.value.copy()

    def _estimate(self, x: Array, others: Array, sizes: list[int]) -> Array:
        means = np.array([self._call(x, others, xi) for xi in self._chunks(sizes)])
        mean, variance = _moments(means, sizes)
        self.jump_size, old = self._jump_size(variance), self.statistics
        self.statistics = old._replace(  # the variance may depend on x, so old batches fade
            scatter=0.8 * old.scatter + variance * (len(sizes) - 1),
            freedom=0.8 * old.freedom + len(sizes) - 1,
        )
        return mean

    def _reflected(self, x: Array, others: Array) -> Array:
        return self._reflect(self._gradient(x, others))

    def standard_error(self) -> Array:
        return self.statistics.standard_error(self._settings.batch_size(self.iteration))

    def _chunk_sizes(self) -> list[int]:
        assert self._law is not None
        count = self._settings.batch_size(self.iteration)
        chunks = min(count, max(_FEWEST_CHUNKS, math.ceil(count * len(self._law.mean) / _CHUNK)))
        return [(count + chunk) // chunks for chunk in range(chunks)]

    def _chunks(self, sizes: Sequence[int]) -> Iterator[Array]:
        assert self._law is not None
        rng = self._draws.at(self.iteration, self.calls)
        for size in sizes:
            yield self._law.draw(rng, size)

    def _call(self, x: Array, others: Array, xi: Array | None) -> Array:
        return self._cost.gradient(x, self._named(others), xi)

    def _named(self, others: Array) -> Mapping[str, Array]:
        return {name: others[at] for name, at in self._slices.items()}


class PoolingCodeOracle(CodeOracle):
    """Pools earlier batches too: each new batch carries their estimate over to the new point."""

    def _estimate(self, x: Array, others: Array, sizes: list[int]) -> Array:
        old, count = self.statistics, sum(sizes)
        points = (x, others), old.point or (x, others)
        values = [[self._call(*point, xi) for point in points] for xi in self._chunks(sizes)]
        here, there = np.array(values).swapaxes(0, 1)
        _, variance = _moments(here, sizes)
        self.jump_size = self._jump_size(variance)

        # What was carried over from a noisier place is worth less than its samples suggest.
        carried = old.standard_error(old.samples) ** 2
        outdated = ratio(carried, carried + 10 * variance / count, 1.0)
        kept = np.maximum(0.0, 1 - np.maximum(2 * count / self.samples, outdated))
        correction, variance = _moments(here - kept * there, sizes)
        scatter = (kept**2 * carried + variance / count) * float(self.samples)
        self.statistics = SampleStatistics(
            self.samples, correction + kept * old.pooled, scatter, 1.0, point=(x, others)
        )
        return self.statistics.pooled

    def standard_error(self) -> Array:
        return self.statistics.standard_error(self.samples)


def _moments(means: Array, sizes: Sequence[int]) -> tuple[Array, Array]:
    """The batch's mean and the variance of one sample, from the means of its chunks."""
    weights = np.array(sizes, dtype=float)[:, None]
    mean = means[0] + (weights * (means - means[0])).sum(axis=0) / sum(sizes)
    return mean, (weights * (means - mean) ** 2).sum(axis=0) / max(len(sizes) - 1, 1)
