"""Costs and constraints of the games in this folder."""

import numpy as np


def firm(x, others, xi, unit):
    """Cournot in two goods, with uncertain intercepts."""
    price = xi.mean(axis=0) - x - sum(others.values())
    return np.sum((np.asarray(unit) - price) * x)


def emits(x, rate):
    return rate * np.sum(x**2)


def sensor(x, others, xi, target, swirl):
    """It is drawn to its target and to its two neighbours, and pushed sideways by each in turn."""
    ahead, behind = (others[name] for name in swirl)
    gap = ahead - behind
    sideways = x[0] * gap[0] + x[1] * gap[1]
    return (
        np.sum((x - np.asarray(target)) ** 2)
        + 0.1 * (np.sum((x - ahead) ** 2) + np.sum((x - behind) ** 2))
        + 0.3 * sideways
    )


def squared_distance(x):
    a, b = x.values()
    return np.sum((a - b) ** 2)


def charger(x, others, xi, price):
    """x has the active power of each period, and then the reactive."""
    n = len(price)
    total = x[:n] + sum(v[:n] for v in others.values())
    return np.sum((np.asarray(price) + 0.02 * total) * x[:n]) + 0.01 * np.sum(x[n:] ** 2)


def squared_apparent_power(x, active, reactive):
    """One value for each period."""
    total, n = sum(x.values()), len(active)
    return (total[:n] + np.asarray(active)) ** 2 + (total[n:] + np.asarray(reactive)) ** 2


def inverter(x):
    n = len(x) // 2
    return x[:n] ** 2 + x[n:] ** 2


def follower(x, others, xi, wish):
    return np.sum((x - np.asarray(wish)) ** 2) + 0.2 * np.sum(x * sum(others.values()))


def shrink(v, step, fee):
    """The proximal map of fee × |x|₁."""
    return np.sign(v) * np.maximum(np.abs(v) - step * fee, 0)


def onto_ball(v, step, radius):
    return v * min(1, radius / max(np.linalg.norm(v), 1e-300))


def power(x, others, xi):
    return np.sum(x)


def rate(x, me, gains, noise):
    """Shannon's rate of one link, over all channels."""
    interference = noise + sum(np.asarray(gains[name]) * p for name, p in x.items() if name != me)
    return np.sum(np.log(1 + np.asarray(gains[me]) * x[me] / interference))
