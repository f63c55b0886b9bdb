"""The sweeps of a search: to begin it, to choose each trial's patterns, and to judge the trial.

All players draw the same conclusions, from sums that the root sends down.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from nashmesh.game.arrays import Array, Indices
from nashmesh.game.on_off_rules import NEGLIGIBLE, OneDirection, comes_from_a_key
from nashmesh.game.trader import Trader
from nashmesh.newton.sums.sweeps import Addends, Answer, Sums
from nashmesh.on_off.negotiation import SharedRows, negotiate
from nashmesh.on_off.participant import Participant
from nashmesh.on_off.patterns import Pattern, accounts_of, broken_rules, potential
from nashmesh.on_off.state import Schedules, SearchState, TrialVerdict
from nashmesh.on_off.strategies import next_strategy, terms_for
from nashmesh.protocol.rounds import Rounds

_LEAST_SIZE = 0.05
"""Where costs and earnings cancel, distances are measured against this part of their sum."""
_PENALTY, _TYPICAL_PRICES = 10, 100
"""A trial exceeds a limit at 10 times the highest cost in sight, or at 10 × 100 typical prices."""


class Search:
    """For the players that one agent holds. `random` gives its secret numbers, by number."""

    def __init__(
        self,
        traders: Sequence[Trader],
        places: Mapping[str, Indices],
        rows: SharedRows,
        overrun_price: float,
        random: Callable[[int], Generator],
    ) -> None:
        self._traders, self._places, self._rows = traders, places, rows
        self._overrun_price, self._random = overrun_price, random

    def begin(self, relaxed: Schedules, sums: Sums) -> Rounds[SearchState | None]:
        """None if the relaxed solution keeps every rule."""
        pairs = list(zip(self._traders, relaxed.xs, strict=True))
        broken = sum(broken_rules(*pair) for pair in pairs)
        (broken,), _ = yield from sums.sweep(
            Addends(np.array([broken], float)), lambda totals: Answer(totals.numbers)
        )
        if not broken:
            return None

        def decide(totals: Addends) -> Answer:
            cost, shortfall, paid, gross, loads, prices, players, unusual = totals.numbers
            rows, shared = self._rows, self._shared_cost(relaxed.totals)
            multipliers, slopes = np.abs(relaxed.multipliers), rows.slope * np.abs(relaxed.totals)
            scale = prices / players + slopes.mean() or multipliers.mean() or 1.0
            penalty = _PENALTY * max(_TYPICAL_PRICES * scale, unusual, multipliers.max())
            net = abs(paid + rows.slope @ relaxed.totals**2 / 2)
            size = max(net, _LEAST_SIZE * gross, NEGLIGIBLE * scale)
            shortfall += self.overruns(relaxed.totals).sum()
            numbers = cost + shared, shortfall, size, scale, self._overrun_price or penalty
            return Answer(np.array([*numbers, loads, len(slopes), players]))

        own = np.sum([_facts(*pair) for pair in pairs], axis=0)
        (bound, shortfall, size, scale, penalty, *counts), _ = yield from sums.sweep(
            Addends(own), decide
        )
        loads, rows, players = map(int, counts)
        watched = [_to_watch(*pair) for pair in pairs]
        scales, congestion = (bound, shortfall, size, scale, penalty), np.zeros(len(relaxed.totals))
        is_live = self._overrun_price > 0
        return SearchState(relaxed, *scales, loads, rows, players, is_live, watched, congestion)

    def next_patterns(
        self, state: SearchState, sums: Sums
    ) -> Rounds[tuple[SearchState, list[Pattern]]]:
        strategy = next_strategy(state)
        relaxed = state.relaxed
        reference = relaxed if strategy.afresh or not state.reference else state.reference
        generators = self._random(1 + state.trials), self._random(0)
        players = [
            Participant(trader, self._places, relaxed_x, x, *generators)
            for trader, relaxed_x, x in zip(self._traders, relaxed.xs, reference.xs, strict=True)
        ]
        if state.loads:
            terms = terms_for(state, strategy, reference)
            fingerprint = yield from negotiate(players, self._rows, terms, sums)
            state = replace(state, tried=(*state.tried, fingerprint))
        return state, [
            player.pattern(player.directions(watched, strategy.takes_turns))
            for player, watched in zip(players, state.watched, strict=True)
        ]

    def judge(self, trial: Schedules, solved: bool, sums: Sums) -> Rounds[TrialVerdict]:
        pairs = zip(self._traders, trial.xs, strict=True)
        own = [
            (potential(*pair), broken_rules(*pair), _above_meter(*pair), _shortfall(*pair))
            for pair in pairs
        ]

        def decide(totals: Addends) -> Answer:
            cost, broken, excess, shortfall = totals.numbers
            if self._overrun_price:  # a live plan may exceed a limit, as a last resort
                shortfall += self.overruns(trial.totals).sum()
            else:
                excess += self.overruns(trial.totals).sum()
            keeps_all = solved and not (broken or excess)
            cost += self._shared_cost(trial.totals)
            return Answer(np.array([cost, keeps_all, broken > 0, excess, shortfall]))

        answer = yield from sums.sweep(Addends(np.sum(own, axis=0)), decide)
        cost, keeps_all, broken, excess, shortfall = answer.numbers.tolist()
        return TrialVerdict(
            cost, bool(keeps_all), bool(broken), excess if solved else np.inf, shortfall
        )

    def after(self, state: SearchState, trial: Schedules, verdict: TrialVerdict) -> SearchState:
        watched = [
            np.maximum(before, _to_watch(trader, x))
            for before, trader, x in zip(state.watched, self._traders, trial.xs, strict=True)
        ]
        return replace(state, watched=watched).after(trial, verdict)

    def overruns(self, totals: Array) -> Array:
        excess = np.maximum(totals - self._rows.upper, self._rows.lower - totals)
        return np.where(excess > NEGLIGIBLE * np.abs(totals).max(initial=1e-3), excess, 0.0)

    def _shared_cost(self, totals: Array) -> float:
        """The root's part of the potential."""
        overruns = self._overrun_price * self.overruns(totals).sum()
        return float(self._rows.slope @ totals**2 / 2 + overruns)


def _facts(trader: Trader, x: Array) -> tuple[float, ...]:
    """What it adds to the sums that set the search's scales."""
    accounts, cost = accounts_of(trader), potential(trader, x)
    paid = cost - accounts.penalty(x)
    loads = sum(not isinstance(rule, OneDirection) for rule in accounts.rules)
    price = accounts.hours * sum(np.abs(one.price).mean() for one in accounts.markets.values())
    if accounts.tariff:
        price += np.abs(accounts.tariff.import_fee).mean()
    highest = np.abs(accounts.c).max(initial=0.0) * max(accounts.hours, 1.0)
    unusual = highest if highest > _TYPICAL_PRICES * price else 0.0
    return cost, _shortfall(trader, x), paid, abs(paid), loads, float(price), 1.0, unusual


def _shortfall(trader: Trader, x: Array) -> float:
    """The energy that its devices go without, or that its stores are below their targets."""
    accounts = accounts_of(trader)
    below = sum(float(one.at(x).sum()) for one in accounts.deficits)
    return sum(accounts.shortfall(x).values(), below)


def _to_watch(trader: Trader, x: Array) -> Array:
    """1 for each rule that x breaks. One that a key asked for always counts."""
    rules = accounts_of(trader).rules
    return np.array(
        [comes_from_a_key(rule) or rule.broken(x, trader.upper).any() for rule in rules], float
    )


def _above_meter(trader: Trader, x: Array) -> float:
    """How far a trial has let it exceed the limits of its meter."""
    if not (tariff := accounts_of(trader).tariff):
        return 0.0
    excess = x[tariff.excess]
    return float(excess[excess > NEGLIGIBLE * np.abs(tariff.net.at(x)).max()].sum())
