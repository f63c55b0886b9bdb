"""`serve --batch`: the homes of one process take one place in the tree of `newton`.

The first home solves for all. The others are its children in the group's tree, and their links
carry two messages: that a home's problem is ready, and that it is solved. Problems and solutions
pass through memory. Plans, votes and heartbeats stay with each home.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from nashmesh.game.arrays import Array
from nashmesh.game.batch import stacked
from nashmesh.game.trader import Trader
from nashmesh.live.agreement.group_formation import Group
from nashmesh.live.agreement.pooling import Allotment, Contribution, Pooling
from nashmesh.newton.progress import NewtonProgress
from nashmesh.protocol.rounds import Round, Rounds
from nashmesh.solver.base import SolverView

_READY, _SOLVED = b"ready", b"solved"


class SolvedPart(NamedTuple):
    progress: NewtonProgress
    view: SolverView
    bought: dict[str, Array]
    allotment: Allotment


@dataclass
class HomeBatch:
    """What the homes of one process share, by their names."""

    name: str
    problems: dict[str, Trader] = field(default_factory=dict)
    contributions: dict[str, Contribution] = field(default_factory=dict)
    solutions: dict[str, SolvedPart] = field(default_factory=dict)


class BatchPooling:
    """One home's program in a batch. Once it has ended, it answers as a `Pooling` does."""

    def __init__(
        self,
        trader: Trader,
        contribution: Contribution,
        group: Group,
        batch: HomeBatch,
        pooling: Callable[..., Pooling],
    ) -> None:
        self._contribution = contribution
        self.name, self._group, self._batch, self._pooling = trader.name, group, batch, pooling
        self._trader, self._leads = trader, group.batch[0] == trader.name
        self._others = [name for name in trader.neighbours if name not in group.batch]
        mates = group.batch[1:] if self._leads else group.batch[:1]
        self.neighbours: Sequence[str] = [*self._others, *mates]
        self._solver: Pooling | None = None
        self._solved: SolvedPart | None = None

    @property
    def progress(self) -> NewtonProgress | None:
        if self._solved:
            return self._solved.progress
        progress = self._solver.progress if self._solver else None
        return None if progress is None or progress.ending else progress

    @property
    def bought(self) -> dict[str, Array]:
        assert self._solved is not None
        return self._solved.bought

    @property
    def allotments(self) -> dict[str, Allotment]:
        assert self._solved is not None
        return {self.name: self._solved.allotment}

    def standing(self) -> SolverView:
        assert self._solved is not None
        return self._solved.view

    def hello(self, neighbour: str) -> bytes:
        return _READY

    def greet(self, neighbour: str, hello: bytes) -> None:
        """Do nothing, since the solver checks the hellos of other batches as it reads them."""

    def run(self, nonce: int) -> Rounds[None]:
        mates = range(len(self._others), len(self.neighbours))
        self._batch.problems[self.name] = self._trader
        self._batch.contributions[self.name] = self._contribution
        if self._leads:
            yield Round(senders=mates)
            yield from self._solve_for_all(nonce)
            yield Round(mates, [_SOLVED] * len(mates))
        else:
            yield Round.exchange(mates, [_READY], tuple)
        self._solved = self._batch.solutions[self.name]

    def _solve_for_all(self, nonce: int) -> Rounds[None]:
        members = [self._batch.problems[name] for name in self._group.batch]
        trader = stacked(members, self._others, self._group.parent)
        given = {name: self._batch.contributions[name] for name in self._group.batch}
        solver = self._solver = self._pooling(trader, contributions=given)
        yield from solver.run(nonce)
        assert solver.progress is not None
        for member, _, view in solver.views():
            self._batch.solutions[member.name] = SolvedPart(
                solver.progress, view, solver.bought, solver.allotments[member.name]
            )
