"""One run of a batch, and the rounds that its agents make one by one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from nashmesh.first_order.consensus import Collective
from nashmesh.first_order.payloads import Sent
from nashmesh.first_order.progress import FirstOrderProgress
from nashmesh.first_order.stepping import Stepper
from nashmesh.first_order.steps import Steps
from nashmesh.first_order.stopping import Snapshot
from nashmesh.first_order.tuning import Tuning
from nashmesh.game.arrays import Array
from nashmesh.game.local_set import EmptySetError
from nashmesh.game.player import Player
from nashmesh.game.uncertainty import Uncertain
from nashmesh.protocol.rounds import Round, Rounds
from nashmesh.settings import Settings
from nashmesh.simulation.batch import joining
from nashmesh.simulation.batch.stacked_game import Operator, StackedGame
from nashmesh.solver.exchange import ABSENT

T = TypeVar("T")


class Waypoint(NamedTuple, Generic[T]):
    """A whole run at one iteration, and what all its agents have spent so far."""

    iteration: int
    kept: T
    """The iterate, or whatever the run's `keep` makes of it."""
    samples: int
    sent: Sent


@dataclass
class Exchanges:
    """The rounds that agents would have made."""

    on_all_links: int = 0
    on_dual_links: int = 0

    def add(self, more: "Exchanges") -> None:
        self.on_all_links += more.on_all_links
        self.on_dual_links += more.on_dual_links


@dataclass
class StackedRun:
    game: StackedGame
    settings: Settings
    players: Sequence[Player]
    law: Uncertain
    """With `players`, the game's own; but a confirmation has another constant in its gradient."""
    tunings: Sequence[Tuning] = ()
    """Each agent's."""
    state: FirstOrderProgress = field(init=False)
    """That of all its agents, joined. Its `others` is the whole x that they last told."""
    exchanges: Exchanges = field(default_factory=Exchanges)
    waypoints: list[Waypoint[Any]] = field(default_factory=list)
    keep: Callable[[Snapshot], Any] = field(default=lambda at: at)
    conflicts: Sequence[tuple[str, ...]] = ()
    feasible: bool = False
    """Whether a point is known that meets all constraints, so that no proof is looked for."""
    second: "StackedRun | None" = None
    """The confirmation that is to run next."""

    def record(self, at: Snapshot, samples: int, sent: Sent) -> None:
        """`samples` are those of one agent that draws any."""
        if not self.waypoints or self.waypoints[-1].iteration < at.iteration:
            drawn = samples * self.game.sampling_agents
            self.waypoints.append(Waypoint(at.iteration, self.keep(at), drawn, sent))

    def stepper(self, agent: int) -> Stepper:
        return Stepper(self.players[agent], self.settings, self.game.layouts[agent])

    def member(self, agent: int, whole: FirstOrderProgress | None = None) -> FirstOrderProgress:
        """One agent's progress."""
        game, whole = self.game, whole or self.state
        held = slice(*game.lam_ends[agent : agent + 2])
        state = joining.part_of(whole, whole, game.x_of(agent), held)
        state.layout, state.tuning, state.memory = game.layouts[agent], self.tunings[agent], {}
        state.others = whole.others[game.read_by(agent)] if len(whole.others) else whole.others
        state.samples *= game.noisy[agent]
        state.conflict = self.conflicts[agent] if self.conflicts else ()
        return state

    def take(self, members: Sequence[FirstOrderProgress], own: FirstOrderProgress) -> None:
        """Join the agents' iterates and steps. The rest of the state is that of `own`."""
        self.tunings = [one.tuning for one in members]
        self.state = joining.joined(own, members)
        first, tunings = self.tunings[0], self.tunings
        steps = {
            key: np.concatenate([getattr(one.steps, key) for one in tunings])
            for key in ("nu", "sigma", "gain", "stiffness", "softness")
        }
        metrics = [one.steps.metric for one in tunings]
        diagonal = np.concatenate([one.diagonal() if one.ndim == 2 else one for one in metrics])
        curvature = replace(first.curvature, own=np.hstack([one.curvature.own for one in tunings]))
        self.state.tuning = replace(first, curvature=curvature, steps=Steps(diagonal, **steps))

    def each_member(
        self, program: Callable[[Stepper, FirstOrderProgress, int], Rounds[T]]
    ) -> tuple[list[FirstOrderProgress], list[T]]:
        """Runs a program, which changes the progress that it is given, for every agent."""
        members = [self.member(agent) for agent in range(len(self.players))]
        programs = [program(self.stepper(k), state, k) for k, state in enumerate(members)]
        return members, self.together(programs)

    def together(self, programs: Sequence[Rounds[T]]) -> list[T]:
        """Outside the iterations, all agents make the same rounds, each on all of its links."""
        heard: Sequence[Any] = [None] * len(programs)
        while True:
            rounds, results = list[Round](), list[T]()
            for player, program, reply in zip(self.players, programs, heard, strict=True):
                try:
                    rounds.append(program.send(reply))
                except StopIteration as done:
                    results.append(done.value)
                except EmptySetError as error:
                    raise error.about(player.name) from error
            if results:
                return results
            if requests := [one for one in rounds if isinstance(one, Collective)]:
                heard = self._answers(requests)
                continue
            self.exchanges.on_all_links += 1
            heard = [
                own.read([rounds[other].payloads[back] for other, back in ends])
                for own, ends in zip(rounds, self.game.far_ends, strict=True)
            ]

    def _answers(self, requests: Sequence[Collective]) -> Sequence[Array]:
        game, layout, operation = self.game, self.game.layouts[0], requests[0].operation
        if operation == "largest of all":
            self.exchanges.on_all_links += layout.diameter
            return [np.max([one.values for one in requests], axis=0)] * len(requests)
        self.exchanges.on_all_links += layout.widest
        values = np.concatenate([one.values for one in requests])
        if operation == "largest among holders":
            largest = np.full((layout.constraints, *values.shape[1:]), ABSENT)
            np.maximum.at(largest, game.held_at, values)
            values = largest[game.held_at]
        else:
            B, width = game.incidence[0].matrix, game.incidence[0].width
            neighbours = Operator((B.T @ B).minimum(0), width)  # −1 for each edge
            for _ in range(layout.widest):
                values = (values - neighbours @ values) / (game.degree + 1)
        return np.split(values, game.lam_ends[1:-1])
