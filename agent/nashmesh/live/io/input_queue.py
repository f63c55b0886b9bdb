"""Holds back a flood of inputs, since checking one takes milliseconds. Only the latest counts."""

from collections.abc import Iterator
from typing import NamedTuple

from nashmesh.errors import InputError
from nashmesh.live.model.inputs import Values

_IN_A_HEARTBEAT = 10
_MOST_WAITING = 1_000


class WaitingInput(NamedTuple):
    source: str
    values: Values
    is_undated: bool


class InputQueue:
    """An input replaces a waiting one that has the same keys."""

    def __init__(self, heartbeat: float, burst: int) -> None:
        """`burst` more inputs may come at once, as from the devices of a large site."""
        self._heartbeat, self._most = heartbeat, float(_IN_A_HEARTBEAT + burst)
        self._credit, self._counted_at = self._most, 0.0
        self._waiting: dict[frozenset[tuple[str, str]], WaitingInput] = {}

    def add(self, waiting: WaitingInput) -> bool:
        """Returns whether it has replaced another. Raises InputError if too many are waiting."""
        keys = frozenset((name, key) for name, table in waiting.values.items() for key in table)
        has_replaced = self._waiting.pop(keys, None) is not None
        if len(self._waiting) >= _MOST_WAITING:
            raise InputError(f"{_MOST_WAITING:,} other inputs are waiting already")
        self._waiting[keys] = waiting
        return has_replaced

    def due(self, now: float) -> Iterator[WaitingInput]:
        """In the order in which they came."""
        earned = _IN_A_HEARTBEAT * (now - self._counted_at) / self._heartbeat
        self._credit, self._counted_at = min(self._credit + earned, self._most), now
        while self._waiting and self._credit >= 1:
            self._credit -= 1
            yield self._waiting.pop(next(iter(self._waiting)))
