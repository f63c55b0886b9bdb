"""Masked addends go up the tree, and the root's answer comes down."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from nashmesh.game.arrays import Array, Indices
from nashmesh.protocol.rounds import BadPayloadError, Rounds
from nashmesh.records.schema import BYTES, INTEGER, Fields, Many, Maybe
from nashmesh.solver.exchange import WIRE_FLOAT, encode
from nashmesh.solver.sums import fixed_point
from nashmesh.solver.sums.channels import CHANNEL, Channel, pick
from nashmesh.solver.sums.fixed_point import ANY, NEARLY_ONE, ROUGHLY_ONE, WORD, Words
from nashmesh.solver.sums.masks import Keys
from nashmesh.solver.sums.tree import Tree

_COMMON, _ROWS, _PAIRS = range(3)


class Addends(NamedTuple):
    """One player's; or, at the root, the totals."""

    numbers: Array = np.zeros(0)
    rows: Array = np.zeros((0, 0))
    """Vectors over the shared rows."""
    pairs: Array | None = None
    """Entries of a matrix over the shared rows, none far above 1."""
    levels: Indices = np.zeros(0, np.intp)
    """From 0 to 255. In place of their sum, the root gets the least."""


class Answer(NamedTuple):
    numbers: Array = np.zeros(0)
    rows: Array = np.zeros((0, 0))
    """A player hears only the entries that its subtree uses."""


class Wiring(NamedTuple):
    tree: Tree
    channels: Sequence[Channel]
    """For numbers and levels, for rows, and for pairs."""
    run: bytes
    """A hash of all players' public keys."""


WIRING = Fields(
    Wiring,
    tree=Fields(Tree, parent=Maybe(INTEGER), children=Many(INTEGER)),
    channels=Many(CHANNEL),
    run=BYTES,
)


class Sums:
    """`count` is the number of sweeps so far, which keeps each stream to a single use."""

    def __init__(self, wiring: Wiring, keys: Keys, count: int = 0) -> None:
        self.wiring, self.count, self._keys = wiring, count, keys
        self._tree, self._channels = wiring.tree, wiring.channels

    @property
    def pair_ids(self) -> Indices:
        """What the root's total `pairs` stand for."""
        ids = self._channels[_PAIRS].ids
        assert ids is not None
        return ids

    def sweep(
        self, addends: Addends, decide: Callable[[Addends], Answer], unit: Array | None = None
    ) -> Rounds[Answer]:
        """Only the root calls `decide`. `unit` is each row's rough size, if all know it.

        If any addend is out of range, the totals are NaN. An answer's NaNs arrive as zeros.
        """
        sums = yield from self._add_up(_as_words(addends, unit))
        self.count += 1
        if self._tree.parent is None:
            answer = Answer(*map(np.nan_to_num, decide(_as_totals(sums, addends, unit))))
        else:
            yield from self._tree.report(
                b"".join(one.astype(WORD).tobytes() for one in sums.values())
            )
            del sums, addends  # while we wait, since many players may share a process
            answer = yield from self._tree.hear(self._parse_answer)
        channel = self._channels[_ROWS]
        rows = answer.rows.reshape(len(answer.rows), channel.size)
        head = encode(np.array([len(answer.numbers), len(rows), *answer.numbers]))
        yield from self._tree.tell([head + encode(rows[:, pick(at)]) for at in channel.children])
        # In one layout wherever they came from, since NumPy's rounding can depend on it.
        return Answer(answer.numbers, np.ascontiguousarray(rows[:, pick(channel.own)]))

    def _add_up(self, own: dict[int, Words]) -> Rounds[dict[int, Words]]:
        """For each channel in use, our subtree's words, with a row for each sum."""
        sums = {}
        for number, words in own.items():
            channel = self._channels[number]
            total = sums[number] = np.zeros((channel.size, words.shape[1]), np.uint64)
            total[pick(channel.own)] = words
            for key, adds, places in channel.partners:
                shape = _count(places, channel), words.shape[1]
                use = len(self._channels) * self.count + number
                mask = self._keys.stream(key, adds, self.wiring.run, use, shape[0] * shape[1])
                total[pick(places)] += (mask if adds else -mask).reshape(shape)

        def ends(child: int) -> Indices:
            channels = ((self._channels[number], total) for number, total in sums.items())
            return np.cumsum([_count(c.children[child], c) * t.shape[1] for c, t in channels])

        def read(payloads: Sequence[bytes]) -> Sequence[bytes]:
            for child, payload in enumerate(payloads):
                if len(payload) != WORD.itemsize * ends(child)[-1]:
                    raise BadPayloadError(child, "malformed")
            return payloads

        for child, payload in enumerate((yield from self._tree.gather(read))):
            parts = np.split(np.frombuffer(payload, WORD), ends(child)[:-1])
            for (number, total), part in zip(sums.items(), parts, strict=True):
                places = self._channels[number].children[child]
                total[pick(places)] += part.reshape(-1, total.shape[1])
        return sums

    def _parse_answer(self, payload: bytes) -> Answer:
        values = np.frombuffer(payload, WIRE_FLOAT).astype(float)
        if len(values) < 2 or not np.isfinite(values).all():
            raise ValueError
        numbers, rows = int(values[0]), int(values[1])
        shape = rows, self._channels[_ROWS].size
        return Answer(values[2 : 2 + numbers], values[2 + numbers :].reshape(shape))


def _count(places: Indices | None, channel: Channel) -> int:
    return channel.size if places is None else len(places)


def _as_words(addends: Addends, unit: Array | None) -> dict[int, Words]:
    numbers, rows, pairs, levels = addends
    parts = {_COMMON: (ANY, numbers[None, :])}
    if len(rows):
        parts[_ROWS] = (ANY, rows.T) if unit is None else (ROUGHLY_ONE, (rows / unit).T)
    if pairs is not None:
        parts[_PAIRS] = NEARLY_ONE, pairs[:, None]
    fits = all(form.fits(values) for form, values in parts.values())
    words = {
        number: form.words(values if fits else np.zeros(values.shape))
        for number, (form, values) in parts.items()
    }
    spoilt = np.array([not fits], np.uint64)
    words[_COMMON] = np.concatenate([spoilt, words[_COMMON][0], fixed_point.marks(levels)])[None, :]
    return words


def _as_totals(sums: dict[int, Words], own: Addends, unit: Array | None) -> Addends:
    common, end = sums[_COMMON][0], 1 + ANY.digits * len(own.numbers)
    factor, rows = np.nan if common[0] else 1.0, own.rows
    if len(rows):
        rows = (
            ANY.values(sums[_ROWS]).T if unit is None else ROUGHLY_ONE.values(sums[_ROWS]).T * unit
        )
    return Addends(
        factor * ANY.values(common[None, 1:end])[0],
        factor * rows,
        factor * NEARLY_ONE.values(sums[_PAIRS])[:, 0] if _PAIRS in sums else None,
        fixed_point.least_marks(common[end:]),
    )
