"""From what an algorithm says to one payload for each edge, and from the replies to what it hears.

A payload is the stopping rule's measurements, the entries of x that the neighbour reads, and
the shared entries of each dual vector.
All indices are worked out once, so a round costs a few array operations however many edges it has.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from nashmesh.first_order.algorithms.iteration import Heard, Say
from nashmesh.first_order.layout import Layout
from nashmesh.game.arrays import Array, Indices
from nashmesh.protocol.rounds import Round
from nashmesh.solver.exchange import WIRE_FLOAT, decode, encode


class Sent(NamedTuple):
    """What the algorithm itself has sent, without the set-up and the stopping rule."""

    messages: int = 0
    bytes: int = 0

    def plus(self, more: "Sent") -> "Sent":
        return Sent(self.messages + more.messages, self.bytes + more.bytes)


def _joined(parts: Sequence[Indices]) -> Indices:
    return np.concatenate([np.zeros(0, np.intp), *parts])


class PayloadLayout:
    """The layout of one shape of exchange.

    Without x, only dual edges are used, and no measurements are sent.
    """

    def __init__(self, layout: Layout, say: Say, measured_size: int) -> None:
        held, full = len(layout.held), say.x is not None
        measured_size = measured_size if full else 0
        self._head = measured_size + (0 if say.x is None else len(say.x))
        self._slots = len(say.duals) * held
        self._parts = [slice(k * held, (k + 1) * held) for k in range(len(say.duals))]
        self.links: list[int] = []
        self._lengths: list[int] = []
        send: list[Indices] = []  # where each payload's entries are in what we say
        measured: list[Indices] = []  # where these three kinds are in the joined replies
        others: list[Indices] = []
        duals: list[Indices] = []
        targets: list[Indices] = []  # which of our dual entries each of `duals` belongs to
        weights: list[float] = []
        contents: list[int] = []  # how many of the algorithm's numbers each payload has
        sent_duals: list[Indices] = []  # where the dual entries are in the joined payloads
        written = 0
        read = 0
        for link, edge in enumerate(layout.edges):
            slots = _joined([edge.slots + held * k for k in range(len(say.duals)) if edge.weight])
            if not (full or len(slots)):
                continue
            gives, takes = (edge.gives, edge.takes) if full else (edge.gives[:0], 0)
            send.append(
                _joined([np.arange(measured_size), measured_size + gives, self._head + slots])
            )
            for indices, count in ((measured, measured_size), (others, takes), (duals, len(slots))):
                indices.append(np.arange(read, read + count))
                read += count
            targets.append(slots)
            contents.append(len(gives) + len(slots))
            written += len(send[-1])
            sent_duals.append(np.arange(written - len(slots), written))
            weights += [edge.weight] * len(slots)
            self.links.append(link)
            self._lengths.append(WIRE_FLOAT.itemsize * (measured_size + takes + len(slots)))
        ends = np.cumsum([0, *map(len, send)]) * WIRE_FLOAT.itemsize
        self._cuts = [slice(*pair) for pair in pairwise(ends.tolist())]
        self._send, self._others, self._duals = _joined(send), _joined(others), _joined(duals)
        self._measured = _joined(measured).reshape(len(self.links), measured_size)
        self._targets, self._weights = _joined(targets), np.array(weights)
        self._own = self._head + self._targets
        self._said, self._sent_duals = np.zeros(0), _joined(sent_duals)
        self.sent = Sent(int(np.count_nonzero(contents)), WIRE_FLOAT.itemsize * sum(contents))

    def round(self, say: Say, measured: Array, offsets: Array | None = None) -> Round:
        """`offsets` are added to the dual entries, edge by edge."""
        self._said = np.concatenate(say.duals if say.x is None else (measured, say.x, *say.duals))
        numbers = self._said[self._send]
        if offsets is not None:
            numbers[self._sent_duals] += offsets
        data = encode(numbers)
        return Round.exchange(self.links, [data[cut] for cut in self._cuts], self._read)

    def stamped_round(self, say: Say, measured: Array, stamp: bytes) -> Round:
        """A round of a user's algorithm. It gives None if a neighbour is in another exchange."""
        links, payloads, *_ = self.round(say, measured)

        def read(got: Sequence[bytes]) -> Array | None:
            in_step = all(one.startswith(stamp) for one in got)
            return self._read([one[len(stamp) :] for one in got]) if in_step else None

        return Round.exchange(links, [stamp + one for one in payloads], read)

    def _read(self, payloads: Sequence[bytes]) -> Array:
        return decode(payloads, self._lengths)

    def by_link(self, values: Array) -> list[bytes]:
        data, ends = values.tobytes(), accumulate(self._lengths, initial=0)
        return [data[start:end] for start, end in pairwise(ends)]

    def differences(self, values: Array) -> Array:
        """Our dual entries less the neighbours', edge by edge."""
        return self._said[self._own] - values[self._duals]

    def heard(self, values: Array) -> Heard:
        """Terms are summed in the order of the neighbours' names, never in order of arrival."""
        terms = self._weights * self.differences(values)
        sums: Array = np.bincount(self._targets, terms, self._slots)  # type: ignore[assignment]
        return Heard(values[self._others], [sums[part] for part in self._parts])

    def largest_measured(self, values: Array, own: Array) -> Array:
        return np.maximum(own, values[self._measured].max(axis=0)) if self._measured.size else own
