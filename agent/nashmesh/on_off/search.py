"""Which pattern to try next, which trial was the best, and when to stop.

All players draw the same conclusions, from sums that the root sends down.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from nashmesh.game.arrays import Array, Indices
from nashmesh.game.on_off_rules import NEGLIGIBLE, OneDirection, comes_from_a_key
from nashmesh.game.trader import Trader
from nashmesh.newton.sums.sweeps import Addends, Answer, Sums
from nashmesh.on_off.negotiation import SharedRows, Terms, negotiate
from nashmesh.on_off.participant import Participant
from nashmesh.on_off.patterns import Pattern, accounts_of, broken_rules, potential
from nashmesh.protocol.rounds import Rounds

_NEAR_ENOUGH = 0.008
"""The search ends this close to the bound, and so within 1% of the best schedule."""
_FEW_PLAYERS, _FAIRLY_NEAR = 15, 0.05
"""With few players the bound is often far below the best schedule, and a trial is cheap."""
_REAL_GAIN = 0.1
"""A trial that saves this part of the distance from the bound earns the search more trials."""
_MOST_TRIALS, _MOST_TRIALS_OF_FEW = 16, 40
_LEAST_SIZE = 0.05
"""Where costs and earnings cancel, distances are measured against this part of their sum."""
_PENALTY = 10
"""A trial exceeds a limit at this many times the highest cost in sight, or 100 typical prices."""
_CONGESTION_PRICE = 10
"""In typical prices. Batteries and heat pumps tie periods together, so a load must leave not only
the overfull period, but all that had a high multiplier with it."""
_SAME_EXCESS = 1e-4
"""A failed trial that is no worse replaces the one before, so that the search moves on."""
_MOST_BUNDLES, _MOST_PROPOSALS, _MOST_NUMBERS, _MOST_SCHEDULES = 16, 144, 4000, 1000
"""Bundles; those times candidates; those times shared rows; and candidates times loads."""
_SWEEPS = 24


class _Strategy(NamedTuple):
    afresh: bool
    """Whether it starts from the relaxation, and not from an earlier trial."""
    optimism: float
    only_draws: bool = False
    """Loads cannot see how their own batteries would follow them, but the relaxed plans did."""
    takes_turns: bool = False
    """Whether a battery or meter that went both ways at once alternates between them."""


_STRATEGIES = (
    _Strategy(afresh=True, optimism=0.5),
    _Strategy(afresh=False, optimism=0.0),
    _Strategy(afresh=True, optimism=1.0, only_draws=True, takes_turns=True),
    _Strategy(afresh=False, optimism=0.25),
    _Strategy(afresh=True, optimism=0.0),
    _Strategy(afresh=False, optimism=1.0),
    _Strategy(afresh=True, optimism=0.15, takes_turns=True),
    _Strategy(afresh=False, optimism=0.0),
)
"""Trials take these in turn. Optimism finds cheap patterns, and its lack finds ones that fit."""


class Schedules(NamedTuple):
    """A solution, as one agent knows it."""

    xs: Sequence[Array]
    """Of each player that it holds."""
    totals: Array
    multipliers: Array


class Verdict(NamedTuple):
    """On one trial."""

    cost: float
    keeps_all: bool
    """Every rule and every limit."""
    breaks_rules: bool
    excess: float
    """Over the limits of markets and meters."""
    shortfall: float


@dataclass(frozen=True)
class SearchState:
    relaxed: Schedules
    bound: float
    shortfall: float
    """The energy that all devices go without in the relaxation."""
    size: float
    """What the distance from the bound is measured against."""
    scale: float
    """A typical price, for a unit of power during one period."""
    penalty: float
    loads: int
    """How many cars' stays and appliances' runs have an on/off rule."""
    rows: int
    players: int
    watched: Sequence[Array]
    """For each player and rule, 1 if trials settle it. A battery's is open until it is broken."""
    congestion: Array
    """For each shared row, how much it held back the trials that failed: about 1 for fully."""
    trials: int = 0
    tried: Sequence[float] = ()
    """The fingerprints of their patterns."""
    reference: Schedules | None = None
    """The trial that the next negotiation may improve on: the best, or else the nearest to one."""
    lowest: float | None = None
    """The cost of the best trial that kept every rule and limit."""
    least_excess: float = np.inf
    """That of the reference."""
    lacks_more: bool = False
    """Whether devices go without more energy in that trial than in the relaxation."""
    idle: int = 0
    """Trials since the last that saved a good part of the distance from the bound."""

    @property
    def is_over(self) -> bool:
        few = self.players < _FEW_PLAYERS
        if self.trials >= (_MOST_TRIALS_OF_FEW if few else _MOST_TRIALS):
            return True
        if self.lowest is None:
            return False
        distance = (self.lowest - self.bound) / self.size
        patience = (1 if distance < _FAIRLY_NEAR else len(_STRATEGIES)) if few else 3
        if self.lacks_more:  # even a little matters to the driver, so it is worth further trials
            return self.idle >= 2 and (distance <= _NEAR_ENOUGH or self.idle >= patience)
        return distance <= _NEAR_ENOUGH or self.idle >= patience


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
            cost, shortfall, paid, gross, loads, prices, players, highest = totals.numbers
            rows, shared = self._rows, self._shared_cost(relaxed.totals)
            multipliers, slopes = np.abs(relaxed.multipliers), rows.slope * np.abs(relaxed.totals)
            scale = prices / players + slopes.mean() or multipliers.mean() or 1.0
            penalty = _PENALTY * max(100 * scale, highest, multipliers.max())
            net = abs(paid + rows.slope @ relaxed.totals**2 / 2)
            size = max(net, _LEAST_SIZE * gross, NEGLIGIBLE * scale)
            numbers = cost + shared, shortfall, size, scale, self._overrun_price or penalty
            return Answer(np.array([*numbers, loads, len(slopes), players]))

        own = np.sum([_facts(*pair) for pair in pairs], axis=0)
        (bound, shortfall, size, scale, penalty, *counts), _ = yield from sums.sweep(
            Addends(own), decide
        )
        loads, rows, players = map(int, counts)
        watched = [_to_watch(*pair) for pair in pairs]
        return SearchState(
            relaxed,
            bound,
            shortfall,
            size,
            scale,
            penalty,
            loads,
            rows,
            players,
            watched,
            np.zeros(len(relaxed.totals)),
        )

    def next_patterns(
        self, state: SearchState, sums: Sums
    ) -> Rounds[tuple[SearchState, list[Pattern]]]:
        strategy = _STRATEGIES[state.trials % len(_STRATEGIES)]
        relaxed = state.relaxed
        reference = relaxed if strategy.afresh or not state.reference else state.reference
        generators = self._random(1 + state.trials), self._random(0)
        players = [
            Participant(trader, self._places, relaxed_x, x, *generators)
            for trader, relaxed_x, x in zip(self._traders, relaxed.xs, reference.xs, strict=True)
        ]
        if state.loads:
            terms = _terms(state, strategy, reference)
            fingerprint = yield from negotiate(players, self._rows, terms, sums)
            state = replace(state, tried=(*state.tried, fingerprint))
        return state, [
            player.pattern(player.directions(watched, strategy.takes_turns))
            for player, watched in zip(players, state.watched, strict=True)
        ]

    def judge(self, trial: Schedules, solved: bool, sums: Sums) -> Rounds[Verdict]:
        pairs = zip(self._traders, trial.xs, strict=True)
        own = [
            (potential(*pair), broken_rules(*pair), _above_meter(*pair), _shortfall(*pair))
            for pair in pairs
        ]

        def decide(totals: Addends) -> Answer:
            cost, broken, excess, shortfall = totals.numbers
            excess += 0.0 if self._overrun_price else self.overruns(trial.totals).sum()
            keeps_all = solved and not (broken or excess)
            cost += self._shared_cost(trial.totals)
            return Answer(np.array([cost, keeps_all, broken > 0, excess, shortfall]))

        answer = yield from sums.sweep(Addends(np.sum(own, axis=0)), decide)
        cost, keeps_all, broken, excess, shortfall = answer.numbers.tolist()
        return Verdict(cost, bool(keeps_all), bool(broken), excess if solved else np.inf, shortfall)

    def after(self, state: SearchState, trial: Schedules, verdict: Verdict) -> SearchState:
        watched = [
            np.maximum(before, _to_watch(trader, x))
            for before, trader, x in zip(state.watched, self._traders, trial.xs, strict=True)
        ]
        state = replace(state, trials=state.trials + 1, idle=state.idle + 1, watched=watched)
        if verdict.breaks_rules:  # a direction had been left open, so the pattern may come again
            state = replace(state, tried=state.tried[:-1])
        cost = verdict.cost if verdict.keeps_all else None
        if state.lowest is None:
            gains_much = True
            congestion = state.congestion / 2 + trial.multipliers / state.penalty
            state = replace(state, congestion=congestion)
            if cost is None and verdict.excess > state.least_excess * (1 + _SAME_EXCESS):
                return state
        elif cost is not None and cost < state.lowest:
            gains_much = state.lowest - cost > _REAL_GAIN * (state.lowest - state.bound)
        else:
            return state
        extra = verdict.shortfall - state.shortfall
        return replace(
            state,
            reference=trial,
            lowest=cost,
            least_excess=verdict.excess,
            lacks_more=extra > NEGLIGIBLE * (state.shortfall + state.size / state.scale),
            idle=0 if gains_much else state.idle,
        )

    def overruns(self, totals: Array) -> Array:
        excess = np.maximum(totals - self._rows.upper, self._rows.lower - totals)
        return np.where(excess > NEGLIGIBLE * np.abs(totals).max(initial=1e-3), excess, 0.0)

    def _shared_cost(self, totals: Array) -> float:
        """The root's part of the potential."""
        overruns = self._overrun_price * self.overruns(totals).sum()
        return float(self._rows.slope @ totals**2 / 2 + overruns)


def _terms(state: SearchState, strategy: _Strategy, reference: Schedules) -> Terms:
    """Among many players a solve costs far more than sweeps, so later trials get more of those."""
    many = state.players >= _FEW_PLAYERS
    effort = 2 if many and state.trials else 1
    only_draws = strategy.only_draws and not many
    numbers = max(effort**2 * _MOST_NUMBERS // state.rows, 1)
    bundles = min(state.loads, _MOST_BUNDLES, numbers)
    candidates = min(
        min(numbers, _MOST_PROPOSALS) // bundles,
        max(_MOST_SCHEDULES // state.loads, 1),
        4 if only_draws else 24,
    )
    congestion = _CONGESTION_PRICE * state.scale * state.congestion * (state.lowest is None)
    return Terms(
        totals=reference.totals,
        multipliers=(state.relaxed.multipliers + congestion) * (strategy.optimism > 0),
        candidates=candidates,
        kept=0 if reference is state.relaxed else (candidates + 1) // 2,
        bundles=bundles,
        sweeps=1 if only_draws else effort * _SWEEPS,
        optimism=strategy.optimism,
        loads=state.loads,
        scale=state.scale,
        penalty=state.penalty,
        tried=state.tried,
    )


def _facts(trader: Trader, x: Array) -> tuple[float, ...]:
    """What it adds to the sums that set the search's scales."""
    accounts, cost = accounts_of(trader), potential(trader, x)
    paid = cost - accounts.penalty(x)
    loads = sum(not isinstance(rule, OneDirection) for rule in accounts.rules)
    price = accounts.hours * sum(np.abs(one.price).mean() for one in accounts.markets.values())
    if accounts.tariff:
        price += np.abs(accounts.tariff.import_fee).mean()
    highest = np.abs(accounts.c).max(initial=0.0) * max(accounts.hours, 1.0)
    return cost, _shortfall(trader, x), paid, abs(paid), loads, float(price), 1.0, highest


def _shortfall(trader: Trader, x: Array) -> float:
    return sum(accounts_of(trader).shortfall(x).values(), 0.0)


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
