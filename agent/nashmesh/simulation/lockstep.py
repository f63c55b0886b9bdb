"""Every player's program in one process, over a network that never fails."""

from collections import deque
from collections.abc import Callable, Sequence

from nashmesh.game.trader import Member
from nashmesh.methods import solver_for
from nashmesh.protocol.rounds import Round, Traffic
from nashmesh.results import Solution
from nashmesh.settings import Settings
from nashmesh.solver import outcome
from nashmesh.solver.base import AnySolver


class _RunningProgram:
    """One program, and the payloads that wait for it."""

    def __init__(self, solver: AnySolver) -> None:
        self.program = solver.run()
        self.inboxes: list[deque[bytes]] = [deque() for _ in solver.neighbours]
        self.far_ends: list[tuple[_RunningProgram, int]] = []
        self.round = Round(read=lambda _: None)  # leads into the program
        self.missing: set[int] = set()
        self.rounds = self.messages = self.bytes = 0

    def advance(self) -> bool:
        """False once the program has ended."""
        heard = self.round.read([self.inboxes[link].popleft() for link in self.round.senders])
        try:
            self.round = self.program.send(heard)
        except StopIteration:
            return False
        return True

    def send(self, ready: list["_RunningProgram"]) -> None:
        """Adds to `ready` those who can now go on."""
        receivers, payloads, senders, read = self.round
        self.round = Round(senders=senders, read=read)
        self.rounds, self.messages = self.rounds + 1, self.messages + len(receivers)
        self.bytes += sum(map(len, payloads))
        for link, payload in zip(receivers, payloads, strict=True):
            other, back = self.far_ends[link]
            other.inboxes[back].append(payload)
            if back in other.missing:
                other.missing.remove(back)
                if not other.missing:
                    ready.append(other)
        self.missing = {link for link in senders if not self.inboxes[link]}
        if not self.missing:
            ready.append(self)


class Lockstep:
    def __init__(self, players: Sequence[Member], settings: Settings) -> None:
        self.solvers = [solver_for(player, settings) for player in players]
        self._seats = {solver.name: _RunningProgram(solver) for solver in self.solvers}
        links = {one.name: {name: k for k, name in enumerate(one.neighbours)} for one in players}
        for name, seat in self._seats.items():
            seat.far_ends = [(self._seats[other], links[other][name]) for other in links[name]]

    @property
    def messages(self) -> list[int]:
        return [seat.messages for seat in self._seats.values()]

    @property
    def bytes(self) -> int:
        """Of all payloads so far."""
        return sum(seat.bytes for seat in self._seats.values())

    def run(self, after_round: Callable[["Lockstep"], None] = lambda _: None) -> Solution:
        """`after_round` is called each time that all who could have taken a step."""
        order = {seat: place for place, seat in enumerate(self._seats.values())}
        ready = list(order)
        while ready:
            speakers, ready = (
                [seat for seat in sorted(ready, key=order.__getitem__) if seat.advance()],
                [],
            )
            after_round(self)
            for seat in speakers:
                seat.send(ready)
        return Solution.joined(
            outcome.finished(solver, Traffic(seat.rounds, seat.messages))
            for solver, seat in zip(self.solvers, order, strict=True)
        )
