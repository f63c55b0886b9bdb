"""The iterations and the measurements of several runs that stand at the same iteration."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from nashmesh.first_order import averaging, judging, stopping
from nashmesh.first_order.algorithms import chosen
from nashmesh.first_order.algorithms.iteration import Agent, Heard, Iterate, Say, Step
from nashmesh.first_order.infeasibility import feasibility_test_due
from nashmesh.first_order.oracle import AffineOracle
from nashmesh.first_order.own_algorithm import described, supervised
from nashmesh.first_order.owners import Owners, PerAgent
from nashmesh.first_order.payloads import Sent
from nashmesh.first_order.progress import FirstOrderProgress
from nashmesh.first_order.stepping import OVERFLOW
from nashmesh.first_order.steps import Steps
from nashmesh.first_order.stopping import Measurements, Snapshot, Verdict
from nashmesh.game.arrays import Array, Indices
from nashmesh.game.costs import AffineCost, UserCodeError
from nashmesh.game.draws import Draws
from nashmesh.game.local_set import Descent, LocalSet
from nashmesh.game.player import Player
from nashmesh.game.uncertainty import Uncertain
from nashmesh.settings.solver import OwnAlgorithm
from nashmesh.simulation.batch import joining
from nashmesh.simulation.batch.members import Exchanges, StackedRun

Conclude = Callable[[StackedRun, Array], None]
"""Draws the consequences of a run's last verdict. The array is the constant of its gradient."""


class _ManyOwners(Owners):
    def __init__(self, runs: Sequence[StackedRun]) -> None:
        game = runs[0].game
        self._x_counts = np.tile(np.diff(game.x_ends), len(runs))
        self._lam_counts = np.tile(np.diff(game.lam_ends), len(runs))
        ends = np.cumsum(self._x_counts).tolist()
        self.slices = list(map(slice, [0, *ends], ends))
        self.metrics = [one.steps.metric for run in runs for one in run.tunings]
        self.dense = [agent for agent, one in enumerate(self.metrics) if one.ndim == 2]

    @staticmethod
    def _largest(values: Array, counts: Indices) -> Array:
        found, some = np.zeros(len(counts)), counts > 0
        if some.any():
            values = values.max(axis=0) if values.ndim == 2 else values
            found[some] = np.maximum.reduceat(values, (np.cumsum(counts) - counts)[some])
        return found

    def largest_of_x(self, values: Array) -> PerAgent:
        return self._largest(values, self._x_counts)

    def largest_of_lam(self, values: Array) -> PerAgent:
        return self._largest(values, self._lam_counts)

    def on_x(self, values: PerAgent) -> PerAgent:
        return np.repeat(values, self._x_counts)

    def on_lam(self, values: PerAgent) -> PerAgent:
        return np.repeat(values, self._lam_counts)

    def dense_blocks(self, metric: Array) -> Iterator[tuple[slice, Array]]:
        return ((self.slices[agent], self.metrics[agent]) for agent in self.dense)


class _StackedOracle(AffineOracle):
    """Each run draws from its own seed, so its numbers do not depend on the runs beside it."""

    def __init__(self, runs: Sequence[StackedRun], box: LocalSet) -> None:
        first, self._runs = runs[0], runs
        Q, C = (one.repeated(len(runs)) for one in first.game.slopes)
        law = Uncertain(np.hstack([run.law.mean for run in runs]), first.law.noise)
        whole = Player("", ("",) * len(law.mean), AffineCost(Q, C, law), box)  # type: ignore[arg-type]
        algorithm = chosen(first.settings)
        super().__init__(
            whole, first.settings, pool=algorithm.on_edges, evaluations=algorithm.evaluations
        )
        self._streams = [Draws(run.settings.seed, "") for run in runs]

    def _draw_means(self, first_iteration: int, counts: list[int]) -> Array:
        pairs = zip(self._runs, self._streams, strict=True)
        return np.hstack(
            [run.law.draw_means(at.at(first_iteration, 1), counts) for run, at in pairs]
        )


class Stack:
    def __init__(self, runs: Sequence[StackedRun]) -> None:
        self._runs, first, count = runs, runs[0], len(runs)
        game = self._game = first.game
        self._settings, self._algorithm = first.settings, chosen(first.settings)
        self._users_algorithm = isinstance(first.settings.algorithm, OwnAlgorithm)
        self._owners, self._exchanges = _ManyOwners(runs), Exchanges()
        self._box = LocalSet.box(np.tile(game.lower, count), np.tile(game.upper, count))
        state = self.state = joining.joined(first.state, [run.state for run in runs])
        state.overflowed = any(run.state.overflowed for run in runs)
        state.others = np.hstack([run.state.others for run in runs])
        state.layout = replace(  # as one agent without links, which `averaging` takes
            game.layouts[0],
            diameter=0,
            edges=(),
            in_batch=False,
            share=np.tile(game.share, count),
            equality=np.tile(game.equality, count),
        )
        tunings = [run.state.tuning for run in runs]
        parts = ([getattr(one.steps, key) for one in tunings] for key in vars(tunings[0].steps))
        state.tuning = replace(state.tuning, steps=Steps(*map(np.concatenate, parts)))
        self._curvature = np.hstack([one.curvature.own for one in tunings])
        self._degree, self._widths = np.tile(game.degree, count), np.tile(game.widths, count)
        self._laplacian = [one.repeated(count) for one in game.laplacian]
        oracle = self._oracle = _StackedOracle(runs, self._box)
        oracle.statistics, oracle.samples = state.statistics, state.samples
        oracle.previous, steps = state.previous, state.tuning.steps
        self._agent = Agent(
            oracle,
            game.A.repeated(count),  # type: ignore[arg-type]
            state.layout.share,
            np.where(state.layout.equality > 0, -np.inf, 0.0),
            self._descent(),
            steps.nu,
            steps.sigma,
            steps.gain,
            {key: self._joined_memory(key) for key in first.state.memory},
            players=len(game.players),
            leak=None if game.leak is None else np.tile(game.leak, count),
        )
        if self._owners.dense:
            whole = (one if one.ndim == 2 else np.diag(one) for one in self._owners.metrics)
            steps = replace(steps, metric=sparse.csr_array(sparse.block_diag(list(whole))))  # type: ignore[arg-type]
        self._steps, self._trial = steps, state.now
        self._sent: dict[tuple[bool, int], Sent] = {}

    def _descent(self) -> Descent:
        """Boxes are clipped at once. Where that is not enough, an agent takes its own step."""
        players, owners, count = self._game.players, self._owners, len(self._runs)
        metric, clip = self.state.tuning.steps.metric, self._box.clip
        beyond = (k for k, one in enumerate(list(players) * count) if not one.local.is_polyhedron)
        always = {*owners.dense, *beyond}
        rows, floors, ceilings, whose = self._game.local_rows
        if not (always or len(whose)):
            return lambda x, gradient, charge=1.0: clip(x - gradient / metric)
        rows, floors, ceilings = (
            rows.repeated(count),
            np.tile(floors, count),
            np.tile(ceilings, count),
        )
        whose = (whose + len(players) * np.arange(count)[:, None]).ravel()

        @cache
        def own_descent(agent: int) -> Descent:
            return players[agent % len(players)].local.descent(owners.metrics[agent])

        def descend(x: Array, gradient: Array, charge: float = 1.0) -> Array:
            after = clip(x - gradient / metric)
            values = rows @ after
            for agent in always.union(whose[(values < floors) | (values > ceilings)].tolist()):
                at = owners.slices[agent]
                after[at] = own_descent(agent)(x[at], gradient[at], charge)
            return after

        return descend

    def advance(
        self, conclude: Conclude, every: int | None, tell: Callable[[FirstOrderProgress], None]
    ) -> None:
        """Iterate until new steps are due, or a run has ended or is to be confirmed.

        Runs get a waypoint `every` so many iterations; with None at each snapshot; with 0 never.
        """
        state, lag = self.state, self._game.layouts[0].diameter
        leaving: list[StackedRun] = []
        while not leaving and state.iteration < state.next_tuning:
            self._iterate()
            last_iteration = state.iteration >= self._settings.max_iterations
            last_snapshot = state.history[-1].iteration
            due = last_iteration or state.iteration >= judging.SNAPSHOT_SPACING * last_snapshot
            if state.checking is not None and state.iteration >= state.checking + lag:
                leaving = self._judge(conclude)
            if last_iteration:
                leaving = list(self._runs)
                for run in leaving:
                    if not (run.state.ending or run.second):
                        run.state.ending = "max_iterations"
            if due:
                self._measure(state, self._runs)
            if (due and every is None) or (every and state.iteration % every == 0):
                self._record(self._runs)
            state.verdicts = self._runs[0].state.verdicts
            tell(state)
        self._hand_back(state, [run for run in self._runs if due or not _is_leaving(run)])
        if leaving and not due:
            self._measure(state, leaving)
            self._hand_back(state, leaving)
        self._record([run for run in leaving if every is None or run.state.ending])
        for run in self._runs:
            run.exchanges.add(self._exchanges)

    def _iterate(self) -> None:
        state, oracle = self.state, self._oracle
        if averaging.is_on(state) and not self._users_algorithm:
            try:
                next(averaging.average(state, self._box))
            except StopIteration as done:  # with no links it makes no round
                oracle.previous = None if done.value else oracle.previous
        oracle.begin(state.iteration)
        points, algorithm = (self._agent, state.now, state.before), self._algorithm
        iteration = (
            supervised(algorithm, *points) if self._users_algorithm else algorithm.iterate(*points)
        )
        try:
            said = next(iteration)
            while True:
                said = iteration.send(self._hear(said))
        except StopIteration as done:
            step: Step = done.value
        x, z, lam = step.after
        if state.overflowed or not x @ x + z @ z + lam @ lam < OVERFLOW**2:
            step = self._without_overflow(step)
        state.before, state.now, self._trial = state.now, step.after, step.trial or step.after
        state.iteration += 1
        state.statistics, state.samples = oracle.statistics, oracle.samples
        state.previous, state.others = oracle.previous, oracle.others

    def _hear(self, said: Any) -> Heard:
        if not isinstance(said, Say):
            raise UserCodeError(f"{described(self._algorithm)} uses Send, so it is not stackable")
        shape = said.x is not None, len(said.duals)
        if (sent := self._sent.get(shape)) is None:
            sent = self._sent[shape] = self._game.sent(with_x=shape[0], duals=shape[1])
        self.state.sent = self.state.sent.plus(sent)
        self._exchanges.on_all_links += shape[0]
        self._exchanges.on_dual_links += not shape[0]
        others = self.state.now.x[:0] if said.x is None else said.x
        duals = list(said.duals)
        for factor in self._laplacian:
            duals = [factor @ one for one in duals]
        return Heard(others, duals)

    def _without_overflow(self, step: Step) -> Step:
        """A run that has overflowed stands still until its next verdict."""
        count, self.state.overflowed = len(self._runs), True
        sizes = sum((one.reshape(count, -1) ** 2).sum(axis=1) for one in step.after)
        for run, size in zip(self._runs, np.asarray(sizes), strict=True):
            run.state.overflowed |= not size < OVERFLOW**2
        still = np.array([run.state.overflowed for run in self._runs])

        def held(iterate: Iterate) -> Iterate:
            pairs = zip(self.state.now, iterate, strict=True)
            return Iterate(*(np.where(still.repeat(len(a) // count), a, b) for a, b in pairs))

        return Step(held(step.after), held(step.trial or step.after))

    def _judge(self, conclude: Conclude) -> list[StackedRun]:
        """Most verdicts have no consequence. For the others, each agent is asked."""
        state, tolerance = self.state, self._settings.tolerance
        checked, state.checking = state.checking or 0, None
        for number, run in enumerate(self._runs):
            own = run.state
            own.verdicts += (Verdict(checked, Measurements(*own.measured.tolist())),)
            ending = stopping.judge(own.verdicts, tolerance)
            if ending is None and len(self._runs) == 1 and self._may_restart:
                state.verdicts = own.verdicts
                averaging.begin_if_slow(state)
            if ending == "converged" and checked < own.next_confirmation:
                continue
            asked = own.copy()  # the agents must find the test still due
            if ending or (not run.feasible and feasibility_test_due(asked, tolerance)):
                self._hand_back(state, [run])
                conclude(run, self._oracle.best_constant().reshape(len(self._runs), -1)[number])
            else:
                own.last_feasibility_test = asked.last_feasibility_test
        return [run for run in self._runs if _is_leaving(run)]

    @property
    def _may_restart(self) -> bool:
        return self._algorithm.on_edges and not self._users_algorithm

    def _measure(self, state: FirstOrderProgress, runs: Sequence[StackedRun]) -> None:
        """As `judging.measure`, with each run's largest values found at once."""
        snapshot = Snapshot(state.iteration, state.now.x, state.now.lam)
        history = state.history = joining.shortened((*state.history, snapshot))
        if state.checking is not None and not any(run.state.ending for run in runs):
            return
        scale, noise = self._scale(history), self._oracle.standard_error()
        direct = stopping.sampling_error(history, scale, noise, self._curvature)
        measured = stopping.measure(history, scale, direct, self._box)
        residual = scale.residual(state.before, self._trial, self._degree, 1.0)
        by_agent = np.array(np.broadcast_arrays(*measured._replace(residual=residual)))
        by_run = by_agent.reshape(len(measured), len(self._runs), -1).max(axis=2).T
        for run, own in zip(self._runs, by_run, strict=True):
            if any(run is one for one in runs):
                run.state.measured = np.append(own[:-1], run.state.overflowed)
        state.x_error, state.checking = stopping.remaining_error(history, direct), state.iteration

    def _scale(self, history: Sequence[Snapshot]) -> stopping.CommonScale:
        verdicts, tolerance = list[Verdict](), self._settings.tolerance
        if self._runs[0].state.verdicts:
            agreed = np.array([run.state.verdicts[-1].measured for run in self._runs])
            by_agent = agreed.repeat(len(self._game.players), axis=0).T
            verdicts = [Verdict(0, Measurements(*by_agent))]
        if not tolerance:
            return stopping.CommonScale(self._steps, history, verdicts, owners=self._owners)
        return stopping.PerVariableScale(
            self._steps,
            history,
            verdicts,
            curvature=self._curvature,
            widths=self._widths,
            A=self._agent.A,
            share=self._agent.b,
            spread=self.state.statistics.standard_error(1),
            tolerance=tolerance,
            owners=self._owners,
        )

    def _places(self, runs: Sequence[StackedRun]) -> Iterator[tuple[StackedRun, slice, slice]]:
        size, copies, wanted = self._game.size, self._game.copies, set(map(id, runs))
        for k, run in enumerate(self._runs):
            if id(run) in wanted:
                yield run, slice(k * size, (k + 1) * size), slice(k * copies, (k + 1) * copies)

    def _record(self, runs: Sequence[StackedRun]) -> None:
        state = self.state
        for run, x, lam in self._places(runs):
            at = Snapshot(state.iteration, state.now.x[x], state.now.lam[lam])
            run.record(at, state.samples, state.sent)

    def _hand_back(self, state: FirstOrderProgress, runs: Sequence[StackedRun]) -> None:
        for run, x, lam in self._places(runs):
            run.state = joining.part_of(state, run.state, x, lam)
            run.state.others = state.others[x]
            parts = {len(state.now.x): x, len(state.now.lam): lam}
            run.state.memory = {
                key: value[..., parts[value.shape[-1]]]
                if value.ndim and value.shape[-1] in parts
                else value
                for key, value in self._agent.memory.items()
            }

    def _joined_memory(self, key: str) -> Array:
        """What has an entry for each x or λ is joined, and all else is the same in every run."""
        values = [run.state.memory[key] for run in self._runs]
        stacked = values[0].ndim and values[0].shape[-1] in (self._game.size, self._game.copies)
        return np.concatenate(values, axis=-1) if stacked else values[0].copy()


def _is_leaving(run: StackedRun) -> bool:
    return bool(run.state.ending or run.second)
