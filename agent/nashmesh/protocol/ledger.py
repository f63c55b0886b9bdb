"""What a node has computed, what of that is on its disk, and when to write again."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from nashmesh.protocol.link import Link, SavedLink, StreamPosition
from nashmesh.protocol.rounds import Progress, Traffic

CHECKPOINT_SECONDS = 3.0, 10.0
"""The pauses between checkpoints. The longer one holds while few iterations are unsaved."""
_FEW_ITERATIONS = 100
REPLAY_BYTES = 3 * 2**18
"""Checkpoint early once neighbours hold this much for us, and pause at twice as much."""


class Stage(IntEnum):
    """How far an agent's checkpoint has got."""

    RUNNING = 0
    FINISHED = 1
    """The agent has its result, and needs nothing more from anybody."""
    RELEASED = 2
    """All the agent's neighbours have finished too, so nobody needs anything from it."""


@dataclass(frozen=True)
class Checkpoint:
    progress: Progress
    traffic: Traffic
    links: tuple[SavedLink, ...]
    stage: int


class _Boundary(NamedTuple):
    """The end of an iteration: the only kind of moment that a checkpoint can hold."""

    progress: Progress
    traffic: tuple[int, int]
    positions: list[StreamPosition]


class Ledger:
    def __init__(self, links: Sequence[Link], loaded: Checkpoint | None, now: float) -> None:
        self._links = links
        self._boundary: _Boundary | None = None
        self._saved = loaded.progress if loaded else None
        self._saved_at = now if loaded else -math.inf
        self.stage = Stage(loaded.stage if loaded else 0)
        self.used_bytes = 0
        """The bytes used since the last boundary, which neighbours keep until we have saved."""
        self._unsaved_bytes = self._offered_bytes = 0
        self.must_pause = False
        """Whether neighbours hold so much for us that we must not go on until we have saved."""

    def mark(self, progress: Progress | None, traffic: tuple[int, int]) -> None:
        """Call between two rounds. If an iteration has ended, a checkpoint can now hold it."""
        if progress and (self._boundary is None or progress is not self._boundary.progress):
            self._boundary = _Boundary(progress, traffic, [link.position() for link in self._links])
            self._count(self.used_bytes)
            self.used_bytes = 0

    def _count(self, change: int) -> None:
        self._unsaved_bytes += change
        self.must_pause = self._unsaved_bytes > 2 * REPLAY_BYTES

    def _stage_reached(self) -> Stage:
        if self._boundary is None or self._boundary.progress.ending is None:
            return Stage.RUNNING
        released = self.stage == Stage.RELEASED or all(link.their_stage for link in self._links)
        return Stage.RELEASED if released else Stage.FINISHED

    @property
    def unsaved(self) -> bool:
        if self._boundary is None:
            return False
        return self._boundary.progress is not self._saved or self._stage_reached() > self.stage

    def due(self, now: float) -> bool:
        if self._boundary is None:
            return False
        progress = self._boundary.progress
        few = (
            self._saved is not None and progress.iteration < self._saved.iteration + _FEW_ITERATIONS
        )
        shorter, longer = CHECKPOINT_SECONDS
        old = now >= self._saved_at + (longer if few else shorter)
        urgent = self._unsaved_bytes > REPLAY_BYTES or progress.ending is not None
        return (old or urgent) and self.unsaved

    def checkpoint(self) -> Checkpoint:
        """Return the checkpoint to write. Call `saved` before asking for the next one."""
        assert self._boundary is not None
        progress, traffic, positions = self._boundary
        self._offered_bytes = self._unsaved_bytes
        links = (link.saved(at) for link, at in zip(self._links, positions, strict=True))
        return Checkpoint(progress, Traffic(*traffic), tuple(links), int(self._stage_reached()))

    def saved(self, checkpoint: Checkpoint, now: float) -> None:
        """Note that the checkpoint is on the disk, so that neighbours may be told."""
        self._saved, self._saved_at, self.stage = checkpoint.progress, now, Stage(checkpoint.stage)
        self._count(-self._offered_bytes)
        for link, saved in zip(self._links, checkpoint.links, strict=True):
            link.durable = saved.position.used
