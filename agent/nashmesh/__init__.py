"""Generalized Nash equilibria, found by independent agents."""
