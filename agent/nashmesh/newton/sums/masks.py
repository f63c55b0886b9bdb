"""Keyed streams that one partner adds and the other subtracts: X25519, HKDF and ChaCha20."""

from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from nashmesh.newton.sums.fixed_point import WORD, Words

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.ciphers import CipherContext


class Keys:
    """Without a secret, as in a simulation, everybody has the empty key and so no partner."""

    def __init__(self, secret: bytes | None) -> None:
        self.public = b""
        if secret is not None:
            from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

            self._private = X25519PrivateKey.from_private_bytes(secret)
            self.public = self._private.public_key().public_bytes_raw()
            self._agreed = cache(self._agree)

    def stream(self, partner: bytes, adds: bool, run: bytes, number: int, count: int) -> Words:
        """`run` changes with any player's key. No `number` may be used twice in it."""
        cipher = self._agreed(partner, adds, run)
        cipher.reset_nonce(bytes(8) + number.to_bytes(8, "little"))
        return np.frombuffer(cipher.update(bytes(WORD.itemsize * count)), WORD)

    def _agree(self, partner: bytes, adds: bool, run: bytes) -> "CipherContext":
        from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PublicKey
        from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
        from cryptography.hazmat.primitives.hashes import SHA256
        from cryptography.hazmat.primitives.kdf.hkdf import HKDF

        shared = self._private.exchange(X25519PublicKey.from_public_bytes(partner))
        pair = self.public + partner if adds else partner + self.public
        key = HKDF(SHA256(), 32, run, b"nashmesh mask" + pair).derive(shared)
        return Cipher(algorithms.ChaCha20(key, bytes(16)), None).encryptor()
