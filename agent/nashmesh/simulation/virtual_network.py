"""The real protocol on a faulty network, in virtual time. A seed replays exactly."""

import heapq
import itertools
import random
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial

from nashmesh.errors import best_account
from nashmesh.game.trader import Member
from nashmesh.methods import solver_for
from nashmesh.protocol.ledger import Checkpoint, Stage
from nashmesh.protocol.node import Node
from nashmesh.records.result import Outcome
from nashmesh.results import Solution
from nashmesh.settings import Settings
from nashmesh.simulation.faults import Event, FaultInjector, FaultReport, Faults
from nashmesh.solver import outcome
from nashmesh.solver.base import AnySolver
from nashmesh.storage import checkpoints
from nashmesh.storage.checkpoints import SavedState

LATENCY = 0.005
DISK_SECONDS = 0.02


def clean_seconds(rounds: int) -> float:
    """How long a run takes without faults: the rounds, the opening call, and one checkpoint."""
    return (rounds + 2) * LATENCY + DISK_SECONDS


class Host:
    """One player's machine: a disk that survives a crash, and a process that does not."""

    def __init__(self, player: Member, epoch: int, saboteur: FaultInjector) -> None:
        self.player, self.epoch, self.saboteur = player, epoch, saboteur
        self.link_to = {name: index for index, name in enumerate(player.neighbours)}
        self.disk: bytes | None = None
        self.solution: Outcome | None = None
        self.solver: AnySolver
        self.node: Node | None = None
        self.writing: Checkpoint | None = None
        self.alarm: float | None = None


class VirtualNetwork:
    def __init__(
        self,
        players: Sequence[Member],
        settings: Settings,
        faults: Faults,
        events: Sequence[Event] | None = None,
        *,
        timeout: float = 86_400.0,
        on_round: Callable[[AnySolver], None] = lambda _: None,
    ) -> None:
        self._on_round = on_round
        self.settings, self.timeout = settings, timeout
        if events is None:
            events = faults.schedule([player.name for player in players])
        self.rng = random.Random(faults.fault_seed)
        self.hosts = {
            one.name: Host(
                one, self.rng.getrandbits(63) + 1, FaultInjector(faults, events, one.name)
            )
            for one in players
        }
        self.now = self.solved_at = 0.0
        self.happened: list[Event] = []
        self.counters: Counter[str] = Counter()
        self._queue: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()
        self._broker_starts, self._broker_back_at = 0, 0.0

    def at(self, delay: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._queue, (self.now + delay, next(self._order), action))

    def run(self, start_times: Sequence[float] = ()) -> Solution:
        """Until every agent has ended by itself. If any failed, raises the best account of why."""
        self.play(start_times)
        nodes = [host.node for host in self.hosts.values() if host.node]
        if failures := [node.failure for node in nodes if node.failure]:
            raise best_account(failures)
        return Solution.joined(host.solution for host in self.hosts.values() if host.solution)

    def play(self, start_times: Sequence[float] = ()) -> None:
        for host, delay in itertools.zip_longest(self.hosts.values(), start_times):
            self.at(delay or 0.0, partial(self.boot, host))
        while self._queue:
            self.now, _, action = heapq.heappop(self._queue)
            action()

    def report(self, clean_seconds: float) -> FaultReport:
        counters = self.counters.copy()
        for host in self.hosts.values():
            counters += host.saboteur.counters + (host.node.counters if host.node else Counter())
        return FaultReport(
            events=self.happened,
            counters=counters,
            seconds=self.solved_at,
            clean_seconds=clean_seconds,
        )

    def boot(self, host: Host) -> None:
        if host.node is None:
            saved = checkpoints.decode(host.disk).checkpoint if host.disk else None
            progress, secret = saved and saved.progress, host.epoch.to_bytes(32)
            host.solver = solver_for(host.player, self.settings, progress, secret)
            host.node = Node(host.solver, host.epoch, saved, now=self.now, timeout=self.timeout)
            self._connect(host)

    def crash(self, host: Host, seconds: float) -> None:
        if host.node is None:
            return
        if host.writing and self.rng.random() < 0.5:  # it reached the disk, and nobody was told
            self._write(host, host.writing)
        self.counters += host.node.counters
        host.node = host.writing = host.alarm = None
        self.at(seconds, partial(self.boot, host))

    def _connect(self, host: Host) -> None:
        if host.node and not host.node.gone:
            host.node.connected(self.now)
            self._work(host, host.node)

    def _work(self, host: Host, node: Node) -> None:
        """What the service does after every event."""
        while node.ready and not node.gone:
            node.advance(self.now)
            self._on_round(host.solver)
            for event in host.saboteur.reached(node.rounds, self.now):
                self._begin(host, event)
        for link, frame in node.outgoing:
            self.send(host, host.player.neighbours[link], frame)
        node.outgoing.clear()
        if node.gone:
            return
        if host.writing is None and node.ledger.due(self.now):
            host.writing = node.ledger.checkpoint()
            self.at(DISK_SECONDS, partial(self._written, host, node))
        if host.alarm is None or node.deadline < host.alarm:
            host.alarm = node.deadline
            self.at(
                max(node.deadline - self.now, 0.0) + 1e-9,
                partial(self._wake, host, node, host.alarm),
            )

    def _begin(self, host: Host, event: Event) -> None:
        if host.player.name == event.players[0]:
            self.happened.append(event)
        if event.kind == "crash":  # some time into the round, or into the checkpoints after it
            moment = self.rng.random() * self.rng.choice([LATENCY, 4 * DISK_SECONDS])
            self.at(moment, partial(self.crash, host, event.seconds))
        elif event.kind == "broker_restart":
            self._broker_starts += 1
            self._broker_back_at = max(self._broker_back_at, self.now + event.seconds)
            for other in self.hosts.values():
                self.at(event.seconds + self.rng.random() * 0.1, partial(self._connect, other))

    def send(self, sender: Host, to: str, frame: bytes) -> None:
        if self.now >= self._broker_back_at:
            arrival = partial(
                self._deliver, sender.player.name, self.hosts[to], frame, self._broker_starts
            )
            for delay in sender.saboteur.delays(to, self.now):
                self.at(LATENCY + delay, arrival)

    def _deliver(self, sender: str, host: Host, frame: bytes, broker: int) -> None:
        node = host.node
        if node is None or node.gone or broker != self._broker_starts:
            return
        if sender in host.link_to and not host.saboteur.cut_off(sender, self.now):
            node.receive(host.link_to[sender], frame, self.now)
            self._work(host, node)

    def _wake(self, host: Host, node: Node, alarm: float) -> None:
        if host.node is node and host.alarm == alarm and not node.gone:
            host.alarm = None
            node.tick(self.now)
            self._work(host, node)

    def _write(self, host: Host, checkpoint: Checkpoint) -> None:
        if checkpoint.stage > Stage.RUNNING and host.solution is None:
            host.solution = outcome.finished(host.solver, checkpoint.traffic)
            self.solved_at = self.now
        host.disk = checkpoints.encode(SavedState(b"", {}, checkpoint))

    def _written(self, host: Host, node: Node) -> None:
        if host.node is node and (checkpoint := host.writing):
            self._write(host, checkpoint)
            host.writing = None
            node.saved(checkpoint, self.now)
            self._work(host, node)
