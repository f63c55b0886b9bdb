"""Every player's program in one process, over a network that never fails."""

from collections.abc import Callable, Sequence

import numpy as np

from nashmesh.game.costs import UserCodeError
from nashmesh.game.local_set import EmptySetError
from nashmesh.game.player import Player
from nashmesh.protocol import outcome
from nashmesh.protocol.outcome import Traffic
from nashmesh.protocol.rounds import Round
from nashmesh.protocol.solver import Solver
from nashmesh.results import Solution
from nashmesh.settings import Settings


class Lockstep:
    def __init__(self, players: Sequence[Player], settings: Settings) -> None:
        self.solvers = [Solver(player, settings) for player in players]
        self.rounds = 0
        self.messages = [0] * len(players)
        place = {player.name: at for at, player in enumerate(players)}
        self._far_ends = [
            [
                (place[name], players[place[name]].neighbours.index(player.name))
                for name in player.neighbours
            ]
            for player in players
        ]

    def run(self, after_round: Callable[["Lockstep"], None] = lambda _: None) -> Solution:
        programs = [solver.run() for solver in self.solvers]
        heard: list[object] = [None] * len(programs)
        while True:
            rounds: list[Round] = []
            try:
                with np.errstate(all="ignore"):
                    for at, program in enumerate(programs):
                        try:
                            rounds.append(program.send(heard[at]))
                        except StopIteration:
                            continue
            except (UserCodeError, EmptySetError) as error:
                raise error.about(self.solvers[at].player.name) from error
            after_round(self)
            if not rounds:
                return Solution.joined(
                    outcome.solution(solver, Traffic(self.rounds, messages))
                    for solver, messages in zip(self.solvers, self.messages, strict=True)
                )
            heard = self._deliver(rounds)

    def _deliver(self, rounds: Sequence[Round]) -> list[object]:
        self.rounds += 1
        sent = [dict(zip(one.links, one.payloads, strict=True)) for one in rounds]
        heard = []
        for at, (one, ends) in enumerate(zip(rounds, self._far_ends, strict=True)):
            self.messages[at] += len(one.links)
            heard.append(one.read([sent[ends[link][0]][ends[link][1]] for link in one.links]))
        return heard
