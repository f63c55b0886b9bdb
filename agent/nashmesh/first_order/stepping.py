"""One agent's part in an iteration: what the algorithm is given, and what becomes of its step."""

import struct
from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import hypot
from types import MappingProxyType

import numpy as np

from nashmesh.first_order import sending
from nashmesh.first_order.algorithms import chosen
from nashmesh.first_order.algorithms.iteration import Agent, Heard, Inbox, Iterate, Say, Send, Step
from nashmesh.first_order.asynchrony import Asynchrony, EdgeFlows
from nashmesh.first_order.backtracking import Backtracking, BacktrackingState
from nashmesh.first_order.code_oracle import CodeOracle, PoolingCodeOracle
from nashmesh.first_order.layout import Layout
from nashmesh.first_order.oracle import AffineOracle, Oracle
from nashmesh.first_order.own_algorithm import described, supervised
from nashmesh.first_order.payloads import PayloadLayout
from nashmesh.first_order.progress import FirstOrderProgress
from nashmesh.first_order.remainder import Remainder, plain_rows
from nashmesh.game.arrays import Array, Mask
from nashmesh.game.costs import AffineCost, UserCodeError
from nashmesh.game.player import Player
from nashmesh.protocol.rounds import Rounds
from nashmesh.settings import Settings
from nashmesh.settings.solver import OwnAlgorithm
from nashmesh.solver.exchange import WIRE_FLOAT

OVERFLOW = 1e60  # iterates beyond this have diverged, and their squares are still finite


class Stepper:
    """Takes an agent's steps. All its state is also in the progress, from which it can resume."""

    def __init__(self, player: Player, settings: Settings, layout: Layout) -> None:
        self.player, self.settings, self.layout = _reading_all(player, layout), settings, layout
        self.algorithm, self.degree = chosen(settings), layout.degree
        self.users_algorithm = isinstance(settings.algorithm, OwnAlgorithm)
        self.oracle = self._new_oracle()
        if not player.has_plain_constraints:
            self.oracle.remainder = Remainder(player, layout, layout.places(player))
        self.backtracking: Backtracking | None = None
        self.trial: Iterate
        """The last iteration's plain projected step."""
        self._plain = plain_rows(player, layout)
        self._payloads: dict[tuple[bool, int], PayloadLayout] = {}
        late = settings.is_asynchronous
        self._asynchrony = Asynchrony(player, settings) if late else None
        ours = self.algorithm.on_edges and not self.users_algorithm
        self._flows = EdgeFlows(layout) if late and ours else None
        self.may_restart = not (self.users_algorithm or late)
        """Whether the run may restart from the mean of the iterates."""

    def _new_oracle(self) -> Oracle:
        player, algorithm = self.player, self.algorithm
        if player.cost.slopes:
            pool, evaluations = algorithm.on_edges, algorithm.evaluations
            return AffineOracle(player, self.settings, pool=pool, evaluations=evaluations)
        sizes = {name: at.stop - at.start for name, at in self.layout.places(player).items()}
        pool = algorithm.on_edges and not player.cost.changes_with_time
        kind = PoolingCodeOracle if pool else CodeOracle
        return kind(player, player.cost, self.settings, sizes)

    @property
    def A(self) -> Array:
        """The agent's rows of the constraints that it holds; of a function, its tangent's."""
        return self.oracle.remainder.tangent.A if self.oracle.remainder else self._plain

    def outer_constraints(self) -> tuple[Array, Array, Mask]:
        """Rows and shares of linear constraints that every feasible point meets, and which count.

        A convex function lies above its tangent. A function of several that binds only some need
        not be convex in all of them, so it does not count.
        """
        remainder, counts = self.oracle.remainder, np.ones(len(self.degree), dtype=bool)
        if remainder is None:
            return self.A, self.layout.share, counts
        x, others = self.oracle.x, self.oracle.others
        for term in remainder.terms:
            one = term.constraint
            counts[term.slots] = not (one.curve and one.binds and (one.is_joint or not term.kept))
        A = remainder.rows(x, others, kept_only=False)
        return A, self.layout.share - (remainder.parts(x, others) - A @ x), counts

    def resume(self, state: FirstOrderProgress) -> None:
        oracle = self.oracle
        oracle.statistics = state.statistics
        oracle.samples, oracle.drawn = state.samples - state.drawn, state.drawn
        oracle.previous = state.previous
        if state.evaluated_at:
            (oracle.x, oracle.others), oracle.evaluated_before = state.evaluated_at, True
        if oracle.remainder and state.tangent:
            oracle.remainder.tangent = state.tangent
        self.rebuild(state)

    def forget_last_gradient(self) -> None:
        """Call after the iterates jump, since no gradient may be reflected across a jump."""
        self.oracle.previous = None
        if remainder := self.oracle.remainder:
            remainder.tangent = remainder.tangent._replace(previous=None)

    def rebuild(self, state: FirstOrderProgress) -> None:
        """Build what the algorithm works with from the present step sizes."""
        sizes, bounds, oracle = state.tuning.steps, state.tuning.curvature, self.oracle
        descend = self.player.local.descent(sizes.metric)
        if (isinstance(oracle, CodeOracle) or oracle.remainder) and not self.settings.steps.alpha:
            self.backtracking = Backtracking(
                oracle,
                descend,
                sizes.metric,
                (bounds.scale, bounds.others_scale),
                self.algorithm.reach,
                state.backtracking,
                sizes.sigma,
            )
            descend = self.backtracking.descend
        self.agent = Agent(
            oracle,
            self.A,
            oracle.remainder.b if oracle.remainder else self.layout.share,
            np.where(self.layout.equality > 0, -np.inf, 0.0),
            descend,
            sizes.nu,
            sizes.sigma,
            sizes.gain,
            {key: value.copy() for key, value in state.memory.items()},
            leak=self.layout.leak,
        )
        if self.users_algorithm:
            self.agent = _introduced(self.agent, self.player, self.layout)

    def iterate(self, state: FirstOrderProgress) -> Rounds[Step]:
        self.oracle.begin(state.iteration)
        if remainder := self.oracle.remainder:
            remainder.begin(state.now.lam)
        if self.backtracking and self.player.cost.changes_with_time:
            # A gradient that has changed since the last step shows nothing of its steepness.
            self.backtracking.backtracking = BacktrackingState(state.backtracking.factor)
        if self._asynchrony:
            self._asynchrony.begin(state.iteration, state.backlogs)
        points, algorithm = (self.agent, state.now, state.before), self.algorithm
        iteration = (
            supervised(algorithm, *points) if self.users_algorithm else algorithm.iterate(*points)
        )
        said, number = next(iteration), 0
        while True:
            if isinstance(said, Send):
                heard: Heard | Inbox = yield from self._send(state, said, number)
            else:
                heard = yield from self._say(state, said, number)
            try:
                said, number = iteration.send(heard), number + 1
            except StopIteration as done:
                step: Step = done.value
                return step

    def _say(self, state: FirstOrderProgress, say: Say, number: int) -> Rounds[Heard]:
        shape, nu = (say.x is None, len(say.duals)), self.agent.nu
        if (payloads := self._payloads.get(shape)) is None:
            payloads = self._payloads[shape] = PayloadLayout(state.layout, say, len(state.measured))
        if self.users_algorithm:
            stamp = struct.pack("<II?I", state.iteration, number, *shape)
            if (values := (yield payloads.stamped_round(say, state.measured, stamp))) is None:
                raise self._out_of_step()
        else:
            offsets = self._flows.offsets(state.flows, nu) if self._flows else None
            values = yield payloads.round(say, state.measured, offsets)
        state.sent = state.sent.plus(payloads.sent)
        if state.checking is not None:
            state.measured = payloads.largest_measured(values, state.measured)
        if self._asynchrony:
            arrived, exchange = payloads.by_link(values), f"{number} {shape}"
            late = self._asynchrony.heard(exchange, payloads.links, arrived, hold=True)
            values = np.frombuffer(b"".join(late), WIRE_FLOAT)
        heard = payloads.heard(values)
        if self._flows:
            return self._flows.heard(heard.others, payloads.differences(values), state.now.z, nu)
        if self.users_algorithm and say.x is not None:
            state.others = heard.others
        return heard

    def _send(self, state: FirstOrderProgress, send: Send, number: int) -> Rounds[Inbox]:
        """`send` has been checked, and has a message for each neighbour that it names."""
        names, stamp = self.player.neighbours, struct.pack("<II?i", state.iteration, number, 0, -1)
        messages = [send.arrays.get(name, {}) for name in names]
        replies = yield sending.round_of(messages, state.measured, stamp)
        if any(one is None for one in replies):
            raise self._out_of_step()
        state.sent, state.sends_arrays = state.sent.plus(sending.sent_in(messages)), True
        if state.checking is not None:
            state.measured = np.max([state.measured, *(theirs for theirs, _ in replies)], axis=0)
        bodies: Sequence[bytes] = [body for _, body in replies]
        if self._asynchrony:
            bodies = self._asynchrony.heard(str(number), range(len(names)), bodies, hold=False)
        pairs = zip(names, bodies, strict=True)
        return {name: sending.arrays_of(body) for name, body in pairs if body}

    def _out_of_step(self) -> UserCodeError:
        return UserCodeError(
            f"{described(self.algorithm)} makes other exchanges here than at a neighbour: "
            "what it yields must not depend on an agent's own numbers"
        )

    def accept(self, state: FirstOrderProgress, step: Step) -> None:
        """Take the step, unless it overflows: messages must stay finite until all have heard."""
        x, z, lam = step.after
        if state.overflowed or not hypot(*x.tolist(), *z.tolist(), *lam.tolist()) < OVERFLOW:
            state.overflowed, step = True, Step(state.now)
        if self._asynchrony:
            state.backlogs = self._asynchrony.backlogs
            if not self._asynchrony.awake:  # the step that it missed still shows its residual
                step = Step(state.now, step.trial or step.after)
                self._recall(state.memory)
            elif self._flows and not state.overflowed:
                state.flows = self._flows.ideas(state.now, step.after, self.agent.nu)
        state.before, state.now, self.trial = state.now, step.after, step.trial or step.after
        state.iteration += 1
        if self.users_algorithm:
            state.memory = {key: value.copy() for key, value in self.agent.memory.items()}
        if self.backtracking:
            state.backtracking = self.backtracking.backtracking
        self._keep_oracle(state)

    def evaluate(self, state: FirstOrderProgress) -> None:
        """Evaluate the gradient at the present iterate, which the algorithm need not have."""
        self.oracle.gradient(state.now.x, state.others)
        self._keep_oracle(state)

    def _keep_oracle(self, state: FirstOrderProgress) -> None:
        oracle = self.oracle
        state.statistics, state.previous = oracle.statistics, oracle.previous
        state.samples, state.drawn = oracle.samples + oracle.drawn, oracle.drawn
        if oracle.evaluated:
            state.others = oracle.others
            if self.users_algorithm:
                state.evaluated_at = np.array(oracle.x), np.array(oracle.others)
        if oracle.remainder:
            state.tangent = oracle.remainder.tangent

    def _recall(self, memory: Mapping[str, Array]) -> None:
        self.agent.memory.clear()
        self.agent.memory.update({key: value.copy() for key, value in memory.items()})


def _introduced(agent: Agent, player: Player, layout: Layout) -> Agent:
    """Add the names and labels that only a user's algorithm asks for."""
    reads = {
        name: player.reads[name].labels or _numbered(at.stop - at.start)
        for name, at in layout.places(player).items()
    }
    return replace(
        agent,
        name=player.name,
        players=layout.players,
        neighbours=MappingProxyType(dict(sorted(player.dual.items()))),
        labels=_numbered(player.size) if player.numbered else player.labels,
        reads=MappingProxyType(reads),
    )


def _numbered(size: int) -> tuple[str, ...]:
    return tuple(str(k + 1) for k in range(size))


def _reading_all(player: Player, layout: Layout) -> Player:
    """Give an affine cost columns of zeros for the players whom only its constraints read."""
    cost, places = player.cost, layout.places(player)
    read = np.zeros(sum(edge.takes for edge in layout.edges), dtype=bool)
    if not isinstance(cost, AffineCost) or cost.C.shape[1] == len(read):
        return player
    for name, reading in player.reads.items():
        read[places[name]] = reading.in_cost
    C = np.zeros((player.size, len(read)))
    C[:, read] = cost.C
    return replace(player, cost=replace(cost, C=C))
