"""A batch that stands for a law far better than a random one of its size: a Latin hypercube."""

import numpy as np
from scipy.special import ndtri

from nashmesh.game.arrays import Array
from nashmesh.game.uncertainty import Normal, Rows, Uncertain, Uniform


def stratified(law: Uncertain, most: int) -> Array:
    """Each source of noise takes evenly spaced quantiles, in an order of its own."""
    longest = max((len(one.table) for one in law.noise if isinstance(one, Rows)), default=1)
    count = most - most % longest or most  # so that the table's rows come up equally often
    rng, samples = np.random.default_rng(0), np.tile(law.mean, (count, 1))

    def quantiles(columns: int) -> Array:
        return (np.column_stack([rng.permutation(count) for _ in range(columns)]) + 0.5) / count

    for source in law.noise:
        match source:
            case Normal(entries, std):
                samples[:, entries] += std * ndtri(quantiles(len(entries)))
            case Uniform(entries, width):
                samples[:, entries] += width * (quantiles(len(entries)) - 0.5)
            case Rows(entries, table):
                samples[:, entries] += table[(quantiles(1)[:, 0] * len(table)).astype(int)]
    return samples
