"""A large entry on its way in. The receiver sets the pace, since brokers drop what piles up."""

import math
import struct
from collections import deque

from nashmesh.protocol.frames import BadFrameError
from nashmesh.protocol.pieces import Piece, Reassembler

FLIGHT = 32
"""How many pieces may be under way. The sender starts with these unasked."""


class Transfer:
    def __init__(self, total: int) -> None:
        self.total = total
        self.pulled_at = -math.inf
        self._reassembler = Reassembler()
        self._coming = deque(range(min(FLIGHT, total)))
        self._wanted = deque(range(FLIGHT, total))

    def add(self, piece: Piece) -> bytes | None:
        """Return the entry once it is whole. Pieces that this one has overtaken count as lost."""
        if piece.place in self._coming:
            while (place := self._coming.popleft()) != piece.place:
                self._wanted.appendleft(place)
        return self._reassembler.add(piece)

    def give_up_waiting(self) -> None:
        """Count all pieces that are under way as lost."""
        self._wanted.extendleft(reversed(self._coming))
        self._coming.clear()

    def pull(self, now: float) -> bytes:
        """The body of a PULL; empty while enough is under way."""
        if len(self._coming) > FLIGHT // 2:
            return b""
        places: list[int] = []
        while self._wanted and len(self._coming) + len(places) < FLIGHT:
            if (place := self._wanted.popleft()) not in self._reassembler:
                places.append(place)
        if places:
            self._coming += places
            self.pulled_at = now
        return struct.pack(f"<{len(places)}H", *places)


def pulled(body: bytes) -> tuple[int, ...]:
    """The places that a PULL asks for."""
    if len(body) % 2 or len(body) > 2 * FLIGHT:
        raise BadFrameError("malformed")
    return struct.unpack(f"<{len(body) // 2}H", body)
