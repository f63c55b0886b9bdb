"""Seeded random numbers, which a restarted player draws again."""

import hashlib

import numpy as np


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
