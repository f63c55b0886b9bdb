import numpy as np


def cost(x, others, xi, wish):
    return (
        0.5 * np.sum((x - np.array(wish)) ** 2)
        + 0.3 * np.sum(x * sum(others.values()))
        + np.sum(np.abs(x))
    )
