"""How each trial negotiates its pattern, and with how much effort."""

from typing import NamedTuple

from nashmesh.on_off.negotiation import Terms
from nashmesh.on_off.state import Schedules, SearchState

_CONGESTION_PRICE = 10
"""In typical prices. After a trial has exceeded a limit, this is added to the price of every period
that had a high multiplier in it. Batteries and heat pumps tie periods together, so it is not enough
to move loads out of the one period that was over the limit."""
_MOST_BUNDLES, _MOST_PROPOSALS, _MOST_NUMBERS, _MOST_SCHEDULES = 16, 144, 4000, 1000
"""Upper bounds on the bundles, on bundles × candidates, on bundles × candidates × shared rows, and
on candidates × loads."""
_SWEEPS, _CANDIDATES, _CANDIDATES_IF_ONLY_DRAWN = 24, 24, 4


class Strategy(NamedTuple):
    afresh: bool
    """Whether it starts from the relaxation, and not from an earlier trial."""
    optimism: float
    """From 0 to 1: how far loads count on the other devices to make room for them."""
    only_draws: bool = False
    """Whether loads keep what they draw from the relaxation, without best replies. The relaxation
    allows for how a home's battery follows its loads, and a best reply does not."""
    takes_turns: bool = False
    """Whether a battery or meter that went both ways at once alternates between them."""
    carries_on: bool = False
    """Whether loads keep to their last live plan, where they can."""


_STRATEGIES = (
    Strategy(afresh=True, optimism=0.5),
    Strategy(afresh=False, optimism=0.0),
    Strategy(afresh=True, optimism=1.0, only_draws=True, takes_turns=True),
    Strategy(afresh=False, optimism=0.25),
    Strategy(afresh=True, optimism=0.0),
    Strategy(afresh=False, optimism=1.0),
    Strategy(afresh=True, optimism=0.15, takes_turns=True),
    Strategy(afresh=False, optimism=0.0),
)
"""Trials take these in turn. A high optimism tends to find cheap patterns, and a low one tends to
find patterns that keep the limits."""


_LAST_PLAN = Strategy(afresh=True, optimism=0.0, carries_on=True)
"""A live player's first trial keeps the on/off pattern of its last plan. That needs hardly any
negotiation, and a pattern that met every need is not lost when the limit gets tight later."""


def next_strategy(state: SearchState) -> Strategy:
    number = state.trials
    if state.is_live:
        if number == 0:
            return _LAST_PLAN
        number -= 1
    return _STRATEGIES[number % len(_STRATEGIES)]


def terms_for(state: SearchState, strategy: Strategy, reference: Schedules) -> Terms:
    """Among many players a solve costs far more than sweeps, so later trials get more of those."""
    many = not state.has_few_players
    is_only_for_money = state.is_live and state.lowest is not None and not state.lacks_more
    effort = 2 if many and state.trials and not is_only_for_money else 1
    only_draws = strategy.only_draws and not many
    numbers = max(effort**2 * _MOST_NUMBERS // state.rows, 1)
    bundles = min(state.loads, _MOST_BUNDLES, numbers)
    candidates = min(
        min(numbers, _MOST_PROPOSALS) // bundles,
        max(_MOST_SCHEDULES // state.loads, 1),
        _CANDIDATES_IF_ONLY_DRAWN if only_draws else _CANDIDATES,
    )
    congestion = _CONGESTION_PRICE * state.scale * state.congestion * (state.lowest is None)
    return Terms(
        totals=reference.totals,
        multipliers=(state.relaxed.multipliers + congestion) * (strategy.optimism > 0),
        candidates=candidates,
        kept=0 if reference is state.relaxed else (candidates + 1) // 2,
        carries_on=strategy.carries_on,
        bundles=bundles,
        sweeps=1 if only_draws else effort * _SWEEPS,
        optimism=strategy.optimism,
        loads=state.loads,
        scale=state.scale,
        penalty=state.penalty,
        tried=state.tried,
    )
