"""A player of a first-order run: set up, iterate, and agree with the others on when to stop."""

import struct
from itertools import count
from math import hypot

import numpy as np

from nashmesh.errors import InputError
from nashmesh.first_order import confirmation, steps, stopping, tuning
from nashmesh.first_order.algorithms import chosen
from nashmesh.first_order.algorithms.iteration import Agent, Iterate, Step
from nashmesh.first_order.averaging import average
from nashmesh.first_order.backtracking import Backtracking, BacktrackingState
from nashmesh.first_order.code_oracle import CodeOracle, PoolingCodeOracle
from nashmesh.first_order.convexity import curves_down
from nashmesh.first_order.discovery import Layout, discover
from nashmesh.first_order.hello import FirstOrderHello, check_agreement
from nashmesh.first_order.infeasibility import conflict, feasibility_test_due
from nashmesh.first_order.oracle import AffineOracle, Oracle
from nashmesh.first_order.own_algorithm import described, supervised
from nashmesh.first_order.payloads import PayloadLayout
from nashmesh.first_order.progress import Confirmation, FirstOrderProgress
from nashmesh.first_order.stopping import (
    CommonScale,
    Measurements,
    PerVariableScale,
    Snapshot,
    Verdict,
)
from nashmesh.game.arrays import Array, Mask
from nashmesh.game.costs import UserCodeError
from nashmesh.game.player import Player
from nashmesh.game.rivalry import totals_heard
from nashmesh.protocol.rounds import Rounds
from nashmesh.records.status import Ending, Limit
from nashmesh.settings import Settings
from nashmesh.settings.solver import OwnAlgorithm
from nashmesh.solver.base import HistoryPoint, Solver, SolverView
from nashmesh.solver.exchange import largest

_OVERFLOW = 1e60  # iterates beyond this have diverged, and their squares are still finite
_SOFTENING = 100  # a constraint that becomes this much softer has its multiplier reset
_SNAPSHOT_SPACING = 1.03  # the history gets a point whenever the run has grown by 3%
_FIRST_RETUNING, _FIRST_PROBING = 16, 6  # iterations until the steps are first estimated again


class FirstOrder(Solver[Player, FirstOrderProgress]):
    def __init__(
        self, player: Player, settings: Settings, progress: FirstOrderProgress | None = None
    ) -> None:
        super().__init__(player, settings, progress)
        self._cost_is_code = self.may_take_long = player.cost.slopes is None
        self._algorithm = chosen(settings)
        self._users_algorithm = isinstance(settings.algorithm, OwnAlgorithm)
        self._payloads: dict[tuple[bool, int], PayloadLayout] = {}
        self._backtracking: Backtracking | None = None
        self._confirming: FirstOrder | None = None

    def hello(self, neighbour: str) -> bytes:
        return FirstOrderHello.to(neighbour, self.player, self.settings).model_dump_json().encode()

    def _greet(self, neighbour: str, hello: bytes) -> None:
        ours = FirstOrderHello.to(neighbour, self.player, self.settings)
        check_agreement({self.name: ours, neighbour: FirstOrderHello.model_validate_json(hello)})

    def standing(self) -> SolverView:
        player, state = self.player, self.progress
        multipliers = self._multipliers(state.layout, state.now.lam) if state else {}
        limits = {
            name: Limit(sense=one.sense, bound=one.bound, multiplier=multipliers.get(name, 0.0))
            for name, one in player.constraints.items()
        }
        if state is None:
            return SolverView(limits)
        x, prices = state.now.x, None
        if player.demand and (slopes := player.cost.slopes) and state.iteration:
            expected = player.demand.intercept - player.demand.slope * x - slopes[1] @ state.others
            prices = dict(zip(player.labels, expected.tolist(), strict=True))
        return SolverView(
            limits,
            session=state.layout.session,
            players=state.layout.players,
            x=x,
            x_error=state.x_error,
            use={name: float(one.row @ x) for name, one in player.constraints.items()},
            prices=prices,
            totals=totals_heard(player, x, state.others),
            conflict=dict.fromkeys(state.conflict, (0,)),
        )

    def trail(self) -> list[HistoryPoint]:
        state = self.progress
        assert state is not None
        agreed = {verdict.iteration: verdict.measured.residual for verdict in state.verdicts}
        return [
            HistoryPoint(k, agreed.get(k), x, self._multipliers(state.layout, lam))
            for k, x, lam in state.history
        ]

    def _multipliers(self, layout: Layout, lam: Array) -> dict[str, float]:
        held = dict(zip(layout.held, lam.tolist(), strict=True))
        return {name: held[name] + 0.0 for name in self.player.constraints}  # + 0.0 drops a "-0"

    def _run(self, nonce: int) -> Rounds[None]:
        if self.progress is None:
            self.progress = yield from self._set_up(nonce)
        self._resume(self.progress)
        while self.progress.ending is None:
            self.progress = yield from self._advance(self.progress)

    def _resume(self, state: FirstOrderProgress) -> None:
        self._prepare(state.layout)
        self._oracle.statistics = state.statistics
        self._oracle.samples, self._oracle.previous = state.samples, state.previous
        self._build_agent(state)

    def _advance(self, state: FirstOrderProgress) -> Rounds[FirstOrderProgress]:
        """One iteration, of the run or of its confirmation."""
        state = state.copy()
        if state.confirmation:
            yield from self._confirm(state, state.confirmation)
            return state
        if state.iteration >= state.next_tuning:
            yield from self._retune(state)
        if (
            state.costless
            and not self._users_algorithm
            and (yield from average(state, self.player.local))
        ):
            self._oracle.previous = None
        self._accept(state, (yield from self._iterate(state)))
        yield from self._check(state)
        return state

    def _prepare(self, layout: Layout) -> None:
        player, cost = self.player, self.player.cost
        self._A, self._degree = np.zeros((len(layout.held), player.size)), layout.degree
        for row, name in zip(self._A, layout.held, strict=True):
            if constraint := player.constraints.get(name):
                row[:] = constraint.sign * constraint.row
        self._oracle: Oracle
        if not self._cost_is_code:
            self._oracle = AffineOracle(
                player,
                self.settings,
                pool=self._algorithm.on_edges,
                evaluations=self._algorithm.evaluations,
            )
        else:
            edges = zip(player.neighbours, layout.edges, strict=True)
            sizes = {name: edge.takes for name, edge in edges if name in player.reads}
            kind = PoolingCodeOracle if self._algorithm.on_edges else CodeOracle
            self._oracle = kind(player, cost, self.settings, sizes)

    def _set_up(self, nonce: int) -> Rounds[FirstOrderProgress]:
        player, settings = self.player, self.settings
        theirs = map(FirstOrderHello.model_validate_json, (yield from self._shake_hands()))
        layout, costless = yield from discover(player, settings, list(theirs), nonce)
        self._prepare(layout)
        zeros = np.zeros(len(layout.held))
        start = Iterate(player.start(), zeros, zeros)
        bounds = yield from tuning.measure_curvature(player, layout, self._oracle, start.x)
        tuned = yield from tuning.choose_steps(
            player, settings, layout, self._A, bounds, np.ones_like(zeros), costless
        )
        return FirstOrderProgress(
            layout=layout,
            tuning=tuned,
            now=start,
            before=start,
            statistics=self._oracle.statistics,
            backtracking=BacktrackingState(),
            others=np.zeros(0),
            x_error=np.zeros(player.size),
            measured=np.array(Measurements()),
            next_tuning=self._first_retuning(layout),
            history=(Snapshot(0, start.x, start.lam),),
            costless=costless,
        )

    def _first_retuning(self, layout: Layout) -> int:
        if not (self._cost_is_code or (self._algorithm.on_edges and layout.constraints)):
            return self.settings.max_iterations
        return (_FIRST_PROBING if self._cost_is_code else _FIRST_RETUNING) + 2 * layout.widest

    def _build_agent(self, state: FirstOrderProgress) -> None:
        """Build what the algorithm works with from the present step sizes."""
        sizes, bounds = state.tuning.steps, state.tuning.curvature
        descend = self.player.local.descent(sizes.metric)
        if isinstance(self._oracle, CodeOracle) and self.settings.steps.alpha is None:
            scales = bounds.scale, bounds.others_scale
            self._backtracking = Backtracking(
                self._oracle,
                descend,
                sizes.metric,
                scales,
                self._algorithm.reach,
                state.backtracking,
            )
            descend = self._backtracking.descend
        floor = np.where(state.layout.equality > 0, -np.inf, 0.0)
        self._agent = Agent(
            self._oracle,
            self._A,
            state.layout.share,
            floor,
            descend,
            sizes.nu,
            sizes.sigma,
            sizes.gain,
            {key: value.copy() for key, value in state.memory.items()},
        )

    def _retune(self, state: FirstOrderProgress) -> Rounds[None]:
        """Estimate the steps again. This happens ever more rarely, at the same time everywhere."""
        player, layout, old = self.player, state.layout, state.tuning
        bounds, adaptation = old.curvature, old.adaptation
        if self._cost_is_code or not state.iteration:
            bounds = yield from tuning.measure_curvature(player, layout, self._oracle, state.now.x)
        if self._algorithm.on_edges and state.iteration:
            window = stopping.later_half(state.history)
            use = np.ptp([self._A @ one.x for one in window], axis=0)
            price = np.ptp([one.lam for one in window], axis=0)
            adaptation = steps.adapted(adaptation, old.response, use, price)
        state.tuning = yield from tuning.choose_steps(
            player, self.settings, layout, self._A, bounds, adaptation, state.costless
        )
        stale = state.tuning.steps.softness > _SOFTENING * old.steps.softness
        if stale.any() and state.iteration:
            state.now, state.before = (
                _with_duals_reset(one, stale) for one in (state.now, state.before)
            )
        state.backtracking, state.window = BacktrackingState(), None
        state.next_tuning = 2 * state.iteration or self._first_retuning(layout)
        self._build_agent(state)

    def _iterate(self, state: FirstOrderProgress) -> Rounds[Step]:
        self._oracle.begin(state.iteration)
        points = self._agent, state.now, state.before
        algorithm = self._algorithm
        iteration = (
            supervised(algorithm, *points) if self._users_algorithm else algorithm.iterate(*points)
        )
        say, exchanges = next(iteration), count()
        while True:
            shape = say.x is None, len(say.duals)
            if (payloads := self._payloads.get(shape)) is None:
                payloads = self._payloads[shape] = PayloadLayout(
                    state.layout, say, len(state.measured)
                )
            if self._users_algorithm:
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

    def _accept(self, state: FirstOrderProgress, step: Step) -> None:
        """Take the step, unless it overflows: messages must stay finite until all have heard."""
        x, z, lam = step.after
        if state.overflowed or not hypot(*x.tolist(), *z.tolist(), *lam.tolist()) < _OVERFLOW:
            state.overflowed, step = True, Step(state.now)
        state.before, state.now, self._trial = state.now, step.after, step.trial or step.after
        state.iteration += 1
        oracle = self._oracle
        state.statistics, state.samples = oracle.statistics, oracle.samples
        state.previous, state.others = oracle.previous, oracle.others
        if self._users_algorithm:
            state.memory = {key: value.copy() for key, value in self._agent.memory.items()}
        if self._backtracking:
            state.backtracking = self._backtracking.backtracking

    def _check(self, state: FirstOrderProgress) -> Rounds[None]:
        """Measure now and then. One diameter later, everybody holds the same largest values."""
        last_iteration = state.iteration >= self.settings.max_iterations
        due = last_iteration or state.iteration >= _SNAPSHOT_SPACING * state.history[-1].iteration
        if state.checking is not None and state.iteration >= state.checking + state.layout.diameter:
            state.verdicts += (Verdict(state.checking, Measurements(*state.measured.tolist())),)
            state.checking = None
            state.ending = yield from self._conclude(state)
        if last_iteration and not (state.ending or state.confirmation):
            state.ending = "max_iterations"
        if due or state.ending or state.confirmation:
            self._measure(state)

    def _measure(self, state: FirstOrderProgress) -> None:
        now = state.now
        state.history += (Snapshot(state.iteration, now.x, now.lam),)
        if state.checking is not None and not state.ending:
            return
        history = state.history
        scale = self._scale(state)
        residual = scale.residual(
            state.before, self._trial, self._degree, state.backtracking.factor
        )
        noise, own = self._oracle.standard_error(), state.tuning.curvature.own
        direct = stopping.sampling_error(history, scale, noise, own)
        measured = stopping.measure(history, scale, direct, self.player.local)
        state.measured = np.array(measured._replace(residual=residual, overflowed=state.overflowed))
        state.x_error, state.checking = stopping.remaining_error(history, direct), state.iteration

    def _scale(self, state: FirstOrderProgress) -> CommonScale:
        basis = state.tuning.steps, state.history, state.verdicts
        if state.format_1_rules or not self.settings.tolerance:
            return CommonScale(*basis)
        return PerVariableScale(
            *basis,
            curvature=state.tuning.curvature.own,
            widths=self.player.widths,
            A=self._A,
            share=state.layout.share,
            spread=state.statistics.standard_error(1),
            tolerance=self.settings.tolerance,
        )

    def _conclude(self, state: FirstOrderProgress) -> Rounds[Ending | None]:
        iteration, measured = state.verdicts[-1]
        ending = stopping.judge(state.verdicts, self.settings.tolerance)
        if ending is None and feasibility_test_due(state, self.settings.tolerance):
            names = yield from conflict(self.player, state, self._A, self._scale(state))
            state.conflict = names or ()
            return None if names is None else "infeasible"
        if ending != "converged":
            return ending
        if self._cost_is_code and iteration <= self._first_retuning(state.layout):
            return None  # the only curvature that we know is that of the starting point
        if iteration < state.next_confirmation:
            return None
        yield from self._require_convex(state)
        if state.format_1_rules or not (measured.sampling or self._users_algorithm):
            return ending
        state.confirmation = yield from confirmation.begin(self.player, state, self._oracle)
        return None

    def _require_convex(self, state: FirstOrderProgress) -> Rounds[None]:
        layout, oracle = state.layout, self._oracle
        if not layout.all_convex:
            raise InputError(
                "a player's cost is not convex in its own decision (Q has a negative eigenvalue), "
                "so the point reached need not be an equilibrium; `nashmesh check` names the player"
            )
        if isinstance(oracle, CodeOracle) and not state.format_1_rules:
            if curves_down(self.player, oracle, state.now.x, state.tuning.curvature.stiffness):
                raise UserCodeError(
                    "its cost is not convex in its own decision where the run ended, "
                    "so that point need not be an equilibrium"
                )
            # Nobody may finish while another may still object.
            yield from largest(np.zeros(1), len(layout.edges), layout.diameter)

    def _confirm(self, state: FirstOrderProgress, under_way: Confirmation) -> Rounds[None]:
        if self._confirming is None:
            self._confirming = FirstOrder(*confirmation.model(self.player, self.settings, state))
            self._confirming._resume(under_way.progress)
        latest = yield from self._confirming._advance(under_way.progress)
        state.confirmation = under_way._replace(progress=latest)
        if latest.ending is None:
            return
        self._confirming = state.confirmation = None
        state.next_confirmation, tolerance = 3 * state.iteration // 2, self.settings.tolerance
        if latest.ending == "infeasible":
            state.ending, state.conflict = latest.ending, latest.conflict
        elif (yield from confirmation.confirms(state, latest, self._scale(state), tolerance)):
            state.ending = "converged"
        elif state.iteration >= self.settings.max_iterations:
            state.ending = "max_iterations"


def _with_duals_reset(iterate: Iterate, stale: Mask) -> Iterate:
    """Resets multipliers that grew while costs were far steeper, since they would fall slowly."""
    return Iterate(iterate.x, np.where(stale, 0.0, iterate.z), np.where(stale, 0.0, iterate.lam))
