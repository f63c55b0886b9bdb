"""Encrypts all that a program sends on its links, so that the broker reads none of it.

AES-SIV needs no nonce. So a restarted player sends the same bytes again, as the link demands, and
no key stream can be used twice. The cipher shows only whether two messages are the same, and each
message of a sweep holds the sweep's number or is masked.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, TypeVar

from nashmesh.newton.sums.masks import Keys
from nashmesh.protocol.rounds import BadPayloadError, Reader, Round, Rounds

T = TypeVar("T")


def encrypted(program: Rounds[T], keys: Keys, neighbours: Sequence[bytes]) -> Rounds[T]:
    """`neighbours` are the public keys at the far end of each link."""
    if not keys.public or not neighbours:
        return (yield from program)
    from cryptography.exceptions import InvalidTag

    ciphers = [keys.link_cipher(key) for key in neighbours]

    def decrypt(senders: Sequence[int], read: Reader, payloads: Sequence[bytes]) -> Any:
        plain = []
        for position, (link, payload) in enumerate(zip(senders, payloads, strict=True)):
            try:
                plain.append(ciphers[link].decrypt(payload, [neighbours[link]]))
            except (InvalidTag, ValueError) as error:
                raise BadPayloadError(position, "malformed") from error
        return read(plain)

    def encrypt(plain: Round) -> Round:
        messages = zip(plain.receivers, plain.payloads, strict=True)
        payloads = [ciphers[link].encrypt(payload, [keys.public]) for link, payload in messages]
        return plain._replace(payloads=payloads, read=partial(decrypt, plain.senders, plain.read))

    heard = None
    try:
        while True:
            heard = yield encrypt(program.send(heard))
    except StopIteration as done:
        result: T = done.value
        return result
