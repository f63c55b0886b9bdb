"""A player's keys: for the masks, which one partner adds and the other subtracts, and for links.

Two players agree a key by X25519 and HKDF. A mask is a ChaCha20 stream.
"""

from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from nashmesh.newton.sums.fixed_point import WORD, Words

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.ciphers import CipherContext
    from cryptography.hazmat.primitives.ciphers.aead import AESSIV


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
        """Return a mask. `run` changes with any player's key, and may use no `number` twice."""
        cipher = self._agreed(partner, adds, run)
        cipher.reset_nonce(bytes(8) + number.to_bytes(8, "little"))
        return np.frombuffer(cipher.update(bytes(WORD.itemsize * count)), WORD)

    def link_cipher(self, neighbour: bytes) -> "AESSIV":
        from cryptography.hazmat.primitives.ciphers.aead import AESSIV

        pair = b"".join(sorted([self.public, neighbour]))
        return AESSIV(self._derived(neighbour, b"", b"nashmesh link" + pair))

    def _agree(self, partner: bytes, adds: bool, run: bytes) -> "CipherContext":
        from cryptography.hazmat.primitives.ciphers import Cipher, algorithms

        pair = self.public + partner if adds else partner + self.public
        key = self._derived(partner, run, b"nashmesh mask" + pair)
        return Cipher(algorithms.ChaCha20(key, bytes(16)), None).encryptor()

    def _derived(self, other: bytes, salt: bytes, purpose: bytes) -> bytes:
        from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PublicKey
        from cryptography.hazmat.primitives.hashes import SHA256
        from cryptography.hazmat.primitives.kdf.hkdf import HKDF

        shared = self._private.exchange(X25519PublicKey.from_public_bytes(other))
        return HKDF(SHA256(), 32, salt, purpose).derive(shared)
