"""Masked addends go up the tree, and the root's answer comes down."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from nashmesh.game.arrays import Array, Indices
from nashmesh.newton.sums import fixed_point
from nashmesh.newton.sums.fixed_point import ANY, SCALED_PAIR, SCALED_ROW, WORD, Format, Words
from nashmesh.newton.sums.masks import Keys
from nashmesh.newton.sums.rings import CHANNEL, Places, RingLayout, pick
from nashmesh.newton.sums.tree import Tree
from nashmesh.protocol.rounds import BadPayloadError, Rounds
from nashmesh.records.schema import BYTES, INTEGER, Fields, Many, Maybe
from nashmesh.solver.exchange import WIRE_FLOAT, encode

_COMMON, _ROWS, _PAIRS = range(3)
_FLAGS = np.zeros(1, np.uint64), np.ones(1, np.uint64)


class Addends(NamedTuple):
    """What one player adds in a sweep. The root gets the totals in the same form."""

    numbers: Array = np.zeros(0)
    rows: Array = np.zeros((0, 0))
    """Vectors over the shared rows."""
    pairs: Array | None = None
    """Entries of a matrix over the shared rows, none far above 1."""
    levels: Indices = np.zeros(0, np.intp)
    """Whole numbers from 0 to 255. In place of their sum, the root gets the least."""


class Answer(NamedTuple):
    numbers: Array = np.zeros(0)
    rows: Array = np.zeros((0, 0))
    """A player hears only the entries that its subtree uses."""


class SumLayout(NamedTuple):
    tree: Tree
    channels: Sequence[RingLayout]
    """Three channels: one for numbers and levels, one for rows, and one for pairs."""
    run: bytes
    """A hash of all players' public keys."""


SUM_LAYOUT = Fields(
    SumLayout,
    tree=Fields(Tree, parent=Maybe(INTEGER), children=Many(INTEGER)),
    channels=Many(CHANNEL),
    run=BYTES,
)


class Sums:
    """`count` is the number of sweeps so far, which keeps each stream to a single use."""

    def __init__(self, layout: SumLayout, keys: Keys, count: int = 0) -> None:
        self.layout, self.count, self._keys = layout, count, keys
        self._tree, self._channels = layout.tree, layout.channels

    @property
    def pair_ids(self) -> Indices:
        """The pair of rows that each entry of the root's total `pairs` stands for."""
        ids = self._channels[_PAIRS].ids
        assert ids is not None
        return ids

    def sweep(
        self,
        addends: Addends,
        decide: Callable[[Addends], Answer],
        unit: Array | None = None,
        scaled: Format = SCALED_ROW,
    ) -> Rounds[Answer]:
        """Sum everybody's addends, and return the answer that the root gets from `decide`.

        `unit` is each row's rough size, if all players know it. `scaled` is the format of rows that
        are divided by their unit. If any addend is out of range, the totals are NaN. An answer's
        NaNs arrive as zeros.
        """
        sums = self._masked(_as_words(addends, unit, scaled))
        self.count += 1
        if self._tree.parent is None:
            yield from self._add_children(sums)
            answer = Answer(*map(np.nan_to_num, decide(_as_totals(sums, addends, unit, scaled))))
        else:
            del addends  # free them while we wait, since many players may share a process
            yield from self._add_children(sums)
            yield from self._tree.report(b"".join([_little(sums.pop(k)) for k in list(sums)]))
            answer = yield from self._tree.hear(self._parse_answer)
        channel = self._channels[_ROWS]
        rows = answer.rows.reshape(len(answer.rows), channel.size)
        if channel.children:
            head = encode(np.array([self.count, len(answer.numbers), len(rows), *answer.numbers]))
            yield from self._tree.tell([head + encode(rows[:, pick(k)]) for k in channel.children])
        # Copy into one memory layout, since NumPy's rounding can depend on the layout.
        return Answer(answer.numbers, np.ascontiguousarray(rows[:, pick(channel.own)]))

    def _masked(self, own: dict[int, Words]) -> dict[int, Words]:
        """For each channel in use, a row of words for each sum of our subtree."""
        for number, words in own.items():
            channel, width = self._channels[number], words.shape[1]
            if channel.own is not None:
                own[number] = np.zeros((channel.size, width), np.uint64)
                own[number][channel.own] = words
            for key, adds, places in channel.partners:
                count, use = _count(places, channel), len(self._channels) * self.count + number
                mask = self._keys.stream(key, adds, self.layout.run, use, count * width)
                own[number][pick(places)] += (mask if adds else -mask).reshape(count, width)
        return own

    def _add_children(self, sums: dict[int, Words]) -> Rounds[None]:
        def parts(child: int) -> Iterator[tuple[Words, Places, int]]:
            for number, total in sums.items():
                channel = self._channels[number]
                yield total, channel.children[child], _count(channel.children[child], channel)

        def read(payloads: Sequence[bytes]) -> Sequence[bytes]:
            for child, payload in enumerate(payloads):
                words = sum(count * total.shape[1] for total, _, count in parts(child))
                if len(payload) != WORD.itemsize * words:
                    raise BadPayloadError(child, "malformed")
            return payloads

        for child, payload in enumerate((yield from self._tree.gather(read))):
            words = np.frombuffer(payload, WORD)
            for total, places, count in parts(child):
                end = count * total.shape[1]
                total[pick(places)] += words[:end].reshape(count, total.shape[1])
                words = words[end:]

    def _parse_answer(self, payload: bytes) -> Answer:
        values = np.frombuffer(payload, WIRE_FLOAT)
        if len(values) < 3 or values[0] != self.count or not np.isfinite(values).all():
            raise ValueError
        numbers, rows = int(values[1]), int(values[2])
        shape = rows, self._channels[_ROWS].size
        return Answer(values[3 : 3 + numbers], values[3 + numbers :].reshape(shape))


def _little(words: Words) -> bytes:
    return words.astype(WORD, copy=False).tobytes()


def _count(places: Places, channel: RingLayout) -> int:
    return channel.size if places is None else len(places)


def _as_words(
    addends: Addends, unit: Array | None, scaled: Format, out_of_range: bool = False
) -> dict[int, Words]:
    """The first word counts the players whose addends were out of range."""
    numbers, rows, pairs, levels = addends
    try:
        own = ANY.words(numbers[None, :])[0] if len(numbers) else _FLAGS[0][:0]
        words = {
            _COMMON: np.concatenate([_FLAGS[out_of_range], own, fixed_point.marks(levels)])[None, :]
        }
        if len(rows):
            words[_ROWS] = ANY.words(rows.T) if unit is None else scaled.words((rows / unit).T)
        if pairs is not None:
            words[_PAIRS] = SCALED_PAIR.words(pairs[:, None])
    except OverflowError:
        nothing = None if pairs is None else np.zeros(len(pairs))
        return _as_words(
            Addends(np.zeros(len(numbers)), np.zeros(rows.shape), nothing, levels),
            unit,
            scaled,
            True,
        )
    return words


def _as_totals(sums: dict[int, Words], own: Addends, unit: Array | None, scaled: Format) -> Addends:
    common, end = sums[_COMMON][0], 1 + ANY.digits * len(own.numbers)
    factor, rows = np.nan if common[0] else 1.0, own.rows
    if len(rows):
        rows = ANY.values(sums[_ROWS]).T if unit is None else scaled.values(sums[_ROWS]).T * unit
    return Addends(
        factor * ANY.values(common[None, 1:end])[0],
        factor * rows,
        factor * SCALED_PAIR.values(sums[_PAIRS])[:, 0] if _PAIRS in sums else None,
        fixed_point.least_marks(common[end:]),
    )
