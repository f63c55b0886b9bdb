"""A player of a `newton` run: find the tree, set up, follow the path, and say how it ended."""

from dataclasses import replace

import numpy as np

from nashmesh.game.arrays import Array
from nashmesh.game.draws import Draws
from nashmesh.game.trader import Trader
from nashmesh.newton import diagnosis, rules
from nashmesh.newton.census import take_census
from nashmesh.newton.hello import NewtonHello, check_agreement
from nashmesh.newton.path import CentralPath, PathFollower
from nashmesh.newton.progress import HistoryEntry, NewtonProgress
from nashmesh.newton.scaling import agree_on_scales
from nashmesh.newton.standard_form import StandardForm, limits
from nashmesh.newton.step import LocalProblem
from nashmesh.newton.sum_channel import SumChannel, wire
from nashmesh.newton.sums.masks import Keys
from nashmesh.newton.sums.sweeps import Addends, Answer, Sums
from nashmesh.newton.sums.tree import Tree, elect
from nashmesh.protocol.rounds import Round, Rounds
from nashmesh.settings import Settings
from nashmesh.solver.base import HistoryPoint, Solver, SolverView

_SUSPICIOUS, _HOPELESS = 50, 250  # iterations
_SLOW = 2000  # variables and rows
_SNAPSHOT_SPACING = 1.03


class Newton(Solver[Trader, NewtonProgress]):
    """With a `secret`, its addends are masked. That changes no bit of any total."""

    def __init__(
        self,
        trader: Trader,
        settings: Settings,
        progress: NewtonProgress | None = None,
        secret: bytes | None = None,
    ) -> None:
        super().__init__(trader, settings, progress)
        self._keys, self._accuracy = Keys(secret), rules.accuracy(settings.tolerance)
        shared = sum(stake.total.size for stake in trader.stakes.values())
        self.may_take_long = trader.size + len(trader.row_lower) + shared > _SLOW
        sampled = trader.c.noise and not settings.exact
        self._samples = round(min((100 / self._accuracy) ** 2, 1e18)) if sampled else 0
        if progress:
            self._seat = StandardForm(
                trader, self._c(), progress.census, progress.wiring.tree.parent is None
            )
            self._structure = self._seat.structure(progress.margins)

    def hello(self, neighbour: str) -> bytes:
        return NewtonHello.to(neighbour, self.player, self.settings).model_dump_json().encode()

    def _greet(self, neighbour: str, hello: bytes) -> None:
        ours = NewtonHello.to(neighbour, self.player, self.settings)
        check_agreement({self.name: ours, neighbour: NewtonHello.model_validate_json(hello)})

    def standing(self) -> SolverView:
        if (state := self.progress) is None:
            return SolverView(limits(self.player))
        ended = state.ending == "converged"
        own = self._seat.standing(state.path.best, ended, state.samples, state.conflict)
        return own._replace(session=state.census.session, players=state.census.players)

    def trail(self) -> list[HistoryPoint]:
        assert self.progress is not None
        names = list(limits(self.player))
        return [
            HistoryPoint(k, error, x, dict(zip(names, multipliers.tolist(), strict=True)))
            for k, error, x, multipliers in self.progress.history
        ]

    def _run(self, nonce: int) -> Rounds[None]:
        state = self.progress = self.progress or (yield from self._set_up(nonce))
        line = SumChannel(Sums(state.wiring, self._keys, state.sweeps), self._structure)
        part = None
        while state.ending is None:
            if not self.neighbours:
                yield Round()  # or nothing could interrupt it
            if part is None or part.scales is not state.scales:
                part = LocalProblem(self._structure, state.scales)
                follower = PathFollower(part, line, self._seat.totals)
            path = yield from follower.iterate(state.path, self._accuracy)
            state = replace(state, path=path, iteration=state.iteration + 1)
            state = yield from self._conclude(state, part, line)
            state = self.progress = self._recorded(replace(state, sweeps=line.sums.count))

    def _c(self) -> Array:
        """The mean of one batch, drawn from its exact law."""
        law = self.player.c
        if not self._samples:
            return law.mean
        rng = Draws(self.settings.seed, self.name).at(0, 1)
        return np.asarray(law.draw_means(rng, [self._samples])[0])

    def _find_tree(self) -> Rounds[Tree]:
        place, names = self.player.place, self.neighbours
        if place is None:
            return (yield from elect(self.name, -len(self.player.stakes), len(names)))
        parent = None if place.parent is None else names.index(place.parent)
        return Tree(parent, tuple(link for link in range(len(names)) if link != parent))

    def _set_up(self, nonce: int) -> Rounds[NewtonProgress]:
        yield from self._shake_hands()
        tree, key = (yield from self._find_tree()), self._keys.public
        census = yield from take_census(self.player, tree, nonce, key)
        seat = self._seat = StandardForm(self.player, self._c(), census, tree.parent is None)
        self._structure, margins = seat.structure(), np.zeros(len(seat.rows))
        wiring = yield from wire(tree, key, census.keys, self._structure, seat.rows, census.rows)
        sums = Sums(wiring, self._keys)
        if census.cautious:
            variance = seat.in_rows([stake.variance for stake in self.player.stakes.values()])
            _, (margins,) = yield from sums.sweep(
                Addends(rows=variance[None, :]),
                lambda totals: Answer(rows=seat.caution * np.sqrt(totals.rows)),
            )
            self._structure = seat.structure(margins)
        scales = yield from agree_on_scales(self._structure.problem, sums)
        path = CentralPath.start(LocalProblem(self._structure, scales))
        return self._recorded(
            NewtonProgress(census, margins, wiring, scales, path, sums.count, self._samples)
        )

    def _conclude(
        self, state: NewtonProgress, part: LocalProblem, line: SumChannel
    ) -> Rounds[NewtonProgress]:
        """Every player draws the same conclusion, from numbers that all have heard."""
        verdict, endless = state.path.verdict, self.settings.tolerance == 0
        crossed, first = self._seat.crossed, state.iteration == 1
        if first and state.census.cautious and (yield from diagnosis.anybody(line, crossed.any())):
            return replace(state, ending="infeasible", conflict=np.flatnonzero(crossed))
        if verdict == "solved" and not endless:
            return replace(state, ending="converged")
        doubt = verdict != "solved" and (verdict or state.iteration >= _SUSPICIOUS)
        if doubt and not state.diagnosed:
            diagnosis.require_own_point(part)
            if (rows := (yield from diagnosis.conflicts(part, line))) is not None:
                return replace(state, ending="infeasible", conflict=np.flatnonzero(rows))
            if (yield from diagnosis.unbounded(part, line)):
                return replace(state, ending="unbounded")
            state = replace(state, diagnosed=True)
        if verdict == "lost" and not state.restarted:  # the first scales may have been far off
            scales = yield from agree_on_scales(
                self._structure.problem, line.sums, state.path.best.v
            )
            path = CentralPath.start(LocalProblem(self._structure, scales))._replace(
                best=state.path.best
            )
            state, verdict = replace(state, scales=scales, path=path, restarted=True), None
        hopeless = not endless and (verdict == "lost" or state.iteration >= _HOPELESS)
        if hopeless or state.iteration >= self.settings.max_iterations:
            return replace(state, ending="max_iterations")
        return state

    def _recorded(self, state: NewtonProgress) -> NewtonProgress:
        last = state.history[-1].iteration if state.history else 0
        if state.iteration < _SNAPSHOT_SPACING * last and not state.ending:
            return state
        report, seat = state.path.best, self._seat
        multipliers = seat.single_limits(seat.multipliers(report, state.ending == "converged"))
        snapshot = HistoryEntry(state.iteration, state.residual, seat.x(report.v), multipliers)
        return replace(state, history=(*state.history, snapshot))
