"""`newton` for a market game: the relaxation, and then trials until the on/off rules are kept."""

from collections.abc import Iterator
from dataclasses import fields, replace

import numpy as np

from nashmesh.game.batch import stacked
from nashmesh.game.draws import Draws
from nashmesh.game.on_off_rules import has_loads
from nashmesh.game.trader import Trader
from nashmesh.newton.program import Newton
from nashmesh.newton.progress import NewtonProgress
from nashmesh.newton.sums.sweeps import Addends, Answer
from nashmesh.on_off.loads import UNNOTICED
from nashmesh.on_off.negotiation import SharedRows
from nashmesh.on_off.patterns import accounts_of, directions_in, for_trial, with_pattern
from nashmesh.on_off.progress import OnOffProgress, Trial
from nashmesh.on_off.search import Search
from nashmesh.on_off.state import Schedules
from nashmesh.on_off.warm_start import last_pattern
from nashmesh.protocol.rounds import Rounds
from nashmesh.records.status import OnOffSearch
from nashmesh.settings import Settings
from nashmesh.solver.base import SolverView


class OnOffNewton(Newton):
    """If the relaxed solution keeps every rule, it adds one sweep to `Newton` and nothing else."""

    def __init__(
        self,
        trader: Trader,
        settings: Settings,
        progress: NewtonProgress | None = None,
        secret: bytes | None = None,
    ) -> None:
        super().__init__(trader, settings, progress, secret)
        self._is_warm = False
        if isinstance(progress, OnOffProgress):
            self._pose_trial(progress)
            self._keep(progress)

    def standing(self) -> SolverView:
        view, state = super().standing(), self.progress
        if not isinstance(state, OnOffProgress):
            return view
        search = state.search
        above = None if search.lowest is None else max(search.lowest - search.bound, 0.0)
        return view._replace(
            on_off=OnOffSearch(trials=search.trials, bound=search.bound, above_bound=above),
            directions=directions_in(self.player.players[0], state.patterns[0]),
        )

    def views(self) -> Iterator[tuple[Trader, slice, SolverView]]:
        if not isinstance(state := self.progress, OnOffProgress):
            yield from super().views()
            return
        for (player, at, view), pattern in zip(super().views(), state.patterns, strict=True):
            yield player, at, view._replace(directions=directions_in(player, pattern))

    def _conclude(self, state: NewtonProgress) -> Rounds[NewtonProgress]:
        return (yield from self._conclude_or_search(state))

    def _conclude_or_search(self, state: NewtonProgress) -> Rounds[NewtonProgress]:
        """Apart from `_conclude`, so that what a subclass adds to that is done only once."""
        state = yield from super()._conclude(state)
        if isinstance(state, OnOffProgress):
            return (yield from self._after_trial(state)) if state.ending else state
        if state.ending and self._is_warm:
            self._is_warm = False
            if not (yield from self._meets_all_needs(state)):
                self._pose(self.player, state.census, state.agreement.margins)
                return (yield from self._solve_again(state))
        if state.ending != "converged":
            return state
        search = yield from self._search(state).begin(self._schedules(state), self._channel.sums)
        if search is None:
            return state
        common = {field.name: getattr(state, field.name) for field in fields(state)}
        return (yield from self._next_trial(OnOffProgress(**common, search=search, patterns=())))

    def _start_warm(self, state: NewtonProgress, is_willing: bool) -> Rounds[NewtonProgress]:
        """After the set-up of a run that is never resumed. All players must be willing and able."""
        players = self.player.players
        patterns = [last_pattern(one) if is_willing else None for one in players]
        loads = sum(has_loads(accounts_of(one).rules) for one in players)
        own = Addends(np.array([sum(one is None for one in patterns), loads], float))
        (unable, loads), _ = yield from self._channel.sums.sweep(
            own, lambda sums: Answer(sums.numbers)
        )
        if unable or not loads:
            return state
        fixed = [
            with_pattern(one, pattern or ()) for one, pattern in zip(players, patterns, strict=True)
        ]
        trader = stacked(fixed) if self.player.members else fixed[0]
        self._pose(trader, state.census, state.agreement.margins)
        self._is_warm = True
        return (yield from self._solve_again(state))

    def _meets_all_needs(self, state: NewtonProgress) -> Rounds[bool]:
        """Whether no device goes without, and no limit gives way."""
        schedules, short = self._schedules(state), 0
        for player, x in zip(self.player.players, schedules.xs, strict=True):
            missing = sum(accounts_of(player).shortfall(x).values())
            short += missing > UNNOTICED * accounts_of(player).hours * np.abs(x).max(initial=0.0)

        def decide(totals: Addends) -> Answer:
            is_over = self._search(state).overruns(schedules.totals).any()
            return Answer(np.array([not (totals.numbers[0] or is_over)], float))

        answer = yield from self._channel.sums.sweep(Addends(np.array([short], float)), decide)
        return state.ending == "converged" and bool(answer.numbers[0])

    def _next_trial(self, state: OnOffProgress) -> Rounds[OnOffProgress]:
        search, patterns = yield from self._search(state).next_patterns(
            state.search, self._channel.sums
        )
        state = replace(state, search=search, patterns=patterns)
        self._pose_trial(state)
        return (yield from self._solve_again(state, self._accuracy))

    def _after_trial(self, state: OnOffProgress) -> Rounds[NewtonProgress]:
        search, trial = self._search(state), self._schedules(state)
        solved = state.ending == "converged"
        verdict = yield from search.judge(trial, solved, self._channel.sums)
        if state.is_final:
            if not verdict.keeps_all:
                return replace(state, ending="max_iterations")
            return replace(state, search=replace(state.search, lowest=verdict.cost))
        state = replace(state, search=search.after(state.search, trial, verdict))
        if state.search.reference is trial:
            state = replace(state, best=Trial(state.patterns, state.solve))
        out_of_iterations = state.iteration >= self.settings.max_iterations
        if state.search.is_over or out_of_iterations:
            return (yield from self._finish(state))
        return (yield from self._next_trial(state))

    def _finish(self, state: OnOffProgress) -> Rounds[NewtonProgress]:
        """Go back to the best trial. Trials end without a certificate, so this one gets it now."""
        assert state.best is not None
        solve = state.best.solve
        state = replace(state, patterns=state.best.patterns, solve=solve, is_final=True)
        self._pose_trial(state)
        if state.search.lowest is not None:
            state = replace(state, solve=solve._replace(trial_accuracy=0.0), ending=None)
            return (yield from self._conclude_or_search(state))
        if not state.search.is_over:
            return replace(state, ending="max_iterations")
        assert solve.totals is not None
        conflict = np.flatnonzero(self._search(state).overruns(solve.totals))
        return replace(state, solve=solve._replace(conflict=conflict), ending="no_schedule")

    def _pose_trial(self, state: OnOffProgress) -> None:
        penalty, pairs = state.search.penalty, zip(self.player.players, state.patterns, strict=True)
        trials = [for_trial(player, pattern, penalty) for player, pattern in pairs]
        trader = stacked(trials) if self.player.members else trials[0]
        self._pose(replace(trader, overrun_price=penalty), state.census, state.agreement.margins)

    def _schedules(self, state: NewtonProgress) -> Schedules:
        solve, form = state.solve, self._form
        assert solve.totals is not None
        x = form.x(solve.path.best.v)
        xs = [x[at].copy() for _, at in self.player.with_variables()]
        return Schedules(xs, solve.totals, form.multipliers(solve, converged=True))

    def _search(self, state: NewtonProgress) -> Search:
        totals, margins = state.census.totals.values(), state.agreement.margins
        columns = [np.array([one.lower, one.upper, one.slope]) for one in totals]
        lower, upper, slope = np.hstack([np.zeros((3, 0)), *columns])
        places = self._form.by_name(np.arange(len(slope), dtype=float))
        seed = state.agreement.seed or self.settings.seed
        return Search(
            self.player.players,
            {name: at.astype(np.intp) for name, at in places.items()},
            SharedRows(lower + margins, upper - margins, slope),
            state.census.overrun_price,
            lambda number: Draws(seed, f"on/off {self.name}").at(number, 0),
        )
