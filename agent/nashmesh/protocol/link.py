"""One edge as two numbered streams of entries, which survive loss and a restart at either end.

An entry is a payload behind a running CRC-32 of the stream so far. A restarted agent computes its
entries again, and the running sum shows if they differ from those that it sent before.
"""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple
from zlib import crc32

from nashmesh.protocol.frames import MAX_FRAME, BadFrameError
from nashmesh.protocol.pieces import SIZE, Piece
from nashmesh.protocol.transfer import Transfer

LARGEST_PAYLOAD = 2**29
WINDOW = 512
"""How many entries may wait to be used."""
_BATCH_ENTRIES, _MOST_TRANSFERS = 256, 8
_LIST_OVERHEAD = 3  # bytes that MessagePack adds to an entry


class StreamPosition(NamedTuple):
    """Where both streams stood at the end of an iteration."""

    used: int = 0
    used_sum: int = 0
    sent: int = 0
    sent_sum: int = 0


@dataclass(frozen=True)
class SavedLink:
    peer: int
    position: StreamPosition
    outbox: tuple[bytes, ...]
    """The last entries before `position.sent`, which the neighbour's checkpoint has not passed."""


class Link:
    def __init__(self, name: str, saved: SavedLink | None, now: float) -> None:
        saved = saved or SavedLink(0, StreamPosition(), ())
        self.name = name
        self.peer = saved.peer
        """The neighbour's epoch, or 0 until it has answered."""
        self.used, self._used_sum, self.sent, self._sent_sum = saved.position
        """How many entries the program has read and written, each with its running sum."""
        self.have, self._have_sum = self.used, self._used_sum
        """How many entries have arrived without a gap, and their running sum."""
        self.durable = self.used
        """How many entries our checkpoint has passed. The neighbour may forget those."""
        self.inbox: deque[bytes] = deque()
        """Entries `used` to `have`."""
        self._early: dict[int, bytes] = {}  # entries that arrived after a gap
        self.transfers: dict[int, Transfer] = {}
        """Large entries of which some pieces are in, by number."""
        self._waiting_bytes = 0
        self._outbox = deque(saved.outbox)
        self.rejections = 0
        """How often the next entry has failed its checks."""
        self.asked_for = -1
        """The entry that we last asked to have sent again."""
        self.asked_at = -math.inf
        """When we sent the oldest question that is still unanswered."""

        # What the neighbour last said of itself.
        self.their_have = self.their_sent = self.their_stage = 0
        self.their_silent: Sequence[str] = ()
        self.heard_at = now
        self.heard = self.other_epoch = self.aborted = False

    @property
    def oldest(self) -> int:
        """The number of the first entry that we can still send again."""
        return self.sent - len(self._outbox)

    def push(self, payload: bytes) -> bytes:
        """Add to the outgoing stream. Returns the entry."""
        self._sent_sum = crc32(payload, self._sent_sum)
        entry = self._sent_sum.to_bytes(4, "little") + payload
        self._outbox.append(entry)
        self.sent += 1
        return entry

    def release(self, durable: int) -> None:
        """Forget the entries that the neighbour will never ask for again."""
        outbox = self._outbox
        while outbox and self.sent - len(outbox) < durable:
            outbox.popleft()

    def entries_from(self, number: int) -> list[bytes]:
        """As many entries as fit one frame, which is none if the first entry is large."""
        batch: list[bytes] = []
        size, start = -_LIST_OVERHEAD, number - self.oldest
        for entry in islice(self._outbox, start, start + _BATCH_ENTRIES) if start >= 0 else ():
            size += len(entry) + _LIST_OVERHEAD
            if size > SIZE:
                break
            batch.append(entry)
        return batch

    def pieces(self, number: int, places: Iterable[int]) -> list[bytes]:
        """Return these pieces of a large entry, as far as they exist."""
        entry = self._outbox[number - self.oldest] if self.oldest <= number < self.sent else b""
        if len(entry) <= SIZE:
            return []
        return [Piece.of(entry, place).encode() for place in places if place * SIZE < len(entry)]

    def accept(self, number: int, entry: bytes) -> None:
        """Take an incoming entry, in any order. Raises BadFrameError if it is of no use."""
        if number < self.have:
            raise BadFrameError("stale")
        crowded = self._waiting_bytes > MAX_FRAME and (self.inbox or number > self.have)
        if number >= self.used + WINDOW or crowded:
            raise BadFrameError("far_future")
        if number > self.have:
            self._waiting_bytes += len(entry) - len(self._early.get(number, b""))
            self._early[number] = entry
            return
        if self._early:
            self._waiting_bytes -= len(self._early.pop(number, b""))
        while True:
            running = crc32(entry[4:], self._have_sum)
            if entry[:4] != running.to_bytes(4, "little"):
                self.rejections += 1
                raise BadFrameError("inconsistent")
            self.inbox.append(entry)
            self._waiting_bytes += len(entry)
            if self.transfers:
                self.transfers.pop(self.have, None)
            self.have, self._have_sum = self.have + 1, running
            if self.have not in self._early:
                return
            entry = self._early.pop(self.have)
            self._waiting_bytes -= len(entry)

    def accept_piece(self, number: int, body: bytes) -> None:
        piece = Piece.decode(body, LARGEST_PAYLOAD + 4)
        if number < self.have or number in self._early:
            raise BadFrameError("stale")
        if number >= self.have + _MOST_TRANSFERS:
            raise BadFrameError("far_future")
        if number not in self.transfers or self.transfers[number].total != piece.total:
            self.transfers[number] = Transfer(piece.total)
        if entry := self.transfers[number].add(piece):
            del self.transfers[number]
            self.accept(number, entry)

    def pull(self, now: float) -> bytes:
        """The body of a PULL for the next entry, if one is due and there is room."""
        transfer = self.transfers.get(self.have)
        crowded = self._waiting_bytes > MAX_FRAME and self.inbox
        return transfer.pull(now) if transfer and not crowded else b""

    def peek(self) -> bytes:
        return self.inbox[0][4:]

    def consume(self) -> int:
        """Mark the next entry as used. Returns its size."""
        entry = self.inbox.popleft()
        self.used, self._used_sum = self.used + 1, int.from_bytes(entry[:4], "little")
        self._waiting_bytes -= len(entry)
        self.rejections = 0
        return len(entry)

    def reject(self) -> None:
        """Drop everything not yet used, so that it is asked for again."""
        self.inbox.clear()
        self._early.clear()
        self.transfers.clear()
        self.have, self._have_sum, self._waiting_bytes = self.used, self._used_sum, 0
        self.rejections += 1

    def position(self) -> StreamPosition:
        return StreamPosition(self.used, self._used_sum, self.sent, self._sent_sum)

    def saved(self, position: StreamPosition) -> SavedLink:
        kept = max(0, position.sent - self.oldest)
        return SavedLink(self.peer, position, tuple(islice(self._outbox, kept)))
