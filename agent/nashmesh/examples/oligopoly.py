"""The gradient of a firm's cost in the five-firm oligopoly."""

from collections.abc import Mapping

from nashmesh.game.arrays import Array


def gradient(x: Array, others: Mapping[str, Array], xi: None, c: float, beta: float) -> Array:
    """Marginal cost less marginal revenue, where the price is (5000 / total)^(1 / 1.1)."""
    total = x + sum(others.values())
    price = (5000 / total) ** (1 / 1.1)
    return c + (x / 5) ** (1 / beta) - price * (1 - x / (1.1 * total))
