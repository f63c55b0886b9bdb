"""One agent's part in an iteration: what the algorithm is given, and what becomes of its step."""

import struct
from dataclasses import replace
from itertools import count
from math import hypot

import numpy as np

from nashmesh.first_order.algorithms import chosen
from nashmesh.first_order.algorithms.iteration import Agent, Iterate, Step
from nashmesh.first_order.backtracking import Backtracking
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

OVERFLOW = 1e60  # iterates beyond this have diverged, and their squares are still finite


class Stepper:
    """All that it keeps between iterations is also in the progress, from which it can resume."""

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

    def _new_oracle(self) -> Oracle:
        player, algorithm = self.player, self.algorithm
        if player.cost.slopes:
            pool, evaluations = algorithm.on_edges, algorithm.evaluations
            return AffineOracle(player, self.settings, pool=pool, evaluations=evaluations)
        sizes = {name: at.stop - at.start for name, at in self.layout.places(player).items()}
        kind = PoolingCodeOracle if algorithm.on_edges else CodeOracle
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
        oracle.samples, oracle.previous = state.samples, state.previous
        if oracle.remainder and state.tangent:
            oracle.remainder.tangent = state.tangent
        self.rebuild(state)

    def forget_last_gradient(self) -> None:
        """After a jump of the iterates, across which nothing may be reflected."""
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
        )

    def iterate(self, state: FirstOrderProgress) -> Rounds[Step]:
        self.oracle.begin(state.iteration)
        if remainder := self.oracle.remainder:
            remainder.begin(state.now.lam)
        points, algorithm = (self.agent, state.now, state.before), self.algorithm
        iteration = (
            supervised(algorithm, *points) if self.users_algorithm else algorithm.iterate(*points)
        )
        say, exchanges = next(iteration), count()
        while True:
            shape = say.x is None, len(say.duals)
            if (payloads := self._payloads.get(shape)) is None:
                payloads = self._payloads[shape] = PayloadLayout(
                    state.layout, say, len(state.measured)
                )
            if self.users_algorithm:
                stamp = struct.pack("<II?I", state.iteration, next(exchanges), *shape)
                if (values := (yield payloads.stamped_round(say, state.measured, stamp))) is None:
                    raise UserCodeError(
                        f"{described(algorithm)} makes other exchanges here than at a neighbour: "
                        "what it yields must not depend on an agent's own numbers"
                    )
            else:
                values = yield payloads.round(say, state.measured)
            if state.checking is not None:
                state.measured = payloads.largest_measured(values, state.measured)
            try:
                say = iteration.send(payloads.heard(values))
            except StopIteration as done:
                step: Step = done.value
                return step

    def accept(self, state: FirstOrderProgress, step: Step) -> None:
        """Take the step, unless it overflows: messages must stay finite until all have heard."""
        x, z, lam = step.after
        if state.overflowed or not hypot(*x.tolist(), *z.tolist(), *lam.tolist()) < OVERFLOW:
            state.overflowed, step = True, Step(state.now)
        state.before, state.now, self.trial = state.now, step.after, step.trial or step.after
        state.iteration += 1
        oracle = self.oracle
        state.statistics, state.samples = oracle.statistics, oracle.samples
        state.previous, state.others = oracle.previous, oracle.others
        if oracle.remainder:
            state.tangent = oracle.remainder.tangent
        if self.users_algorithm:
            state.memory = {key: value.copy() for key, value in self.agent.memory.items()}
        if self.backtracking:
            state.backtracking = self.backtracking.backtracking


def _reading_all(player: Player, layout: Layout) -> Player:
    """Gives an affine cost columns of zeros for those whom only its constraints read."""
    cost, places = player.cost, layout.places(player)
    read = np.zeros(sum(edge.takes for edge in layout.edges), dtype=bool)
    if not isinstance(cost, AffineCost) or cost.C.shape[1] == len(read):
        return player
    for name, reading in player.reads.items():
        read[places[name]] = reading.in_cost
    C = np.zeros((player.size, len(read)))
    C[:, read] = cost.C
    return replace(player, cost=replace(cost, C=C))
