"""What a search knows between its trials, and when it ends."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nashmesh.game.arrays import Array
from nashmesh.game.on_off_rules import NEGLIGIBLE

_NEAR_ENOUGH = 0.008
"""The search ends this close to the bound, and so within 1% of the best schedule."""
_FEW_PLAYERS, _FAIRLY_NEAR = 15, 0.05
"""With few players the bound is often far below the best schedule, and a trial is cheap."""
_REAL_GAIN = 0.1
"""A trial that saves this part of the distance from the bound earns the search more trials."""
_MOST_TRIALS, _MOST_TRIALS_OF_FEW = 16, 40
_PATIENCE, _PATIENCE_OF_FEW = 3, 8
"""How many trials without such a gain end a search that is still far from the bound."""
_LIVE_TRIALS = 2
_UNNOTICED_LIVE = 1e-5
"""Of all the energy that is bought. Meters and clocks leave a live plan so much short anyway."""
_SAME_EXCESS = 1e-4
"""A failed trial that is no worse replaces the one before, so that the search moves on."""


class Schedules(NamedTuple):
    """A solution, as one agent knows it."""

    xs: Sequence[Array]
    """Of each player that it holds."""
    totals: Array
    multipliers: Array


class TrialVerdict(NamedTuple):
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
    """What all devices go without in the relaxation, and by how much it exceeds limits."""
    size: float
    """What the distance from the bound is measured against."""
    scale: float
    """A typical price, for a unit of power during one period."""
    penalty: float
    loads: int
    """How many cars' stays and appliances' runs have an on/off rule."""
    rows: int
    players: int
    is_live: bool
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
    def has_few_players(self) -> bool:
        return self.players < _FEW_PLAYERS

    @property
    def is_over(self) -> bool:
        few = self.has_few_players
        if self.trials >= (_MOST_TRIALS_OF_FEW if few else _MOST_TRIALS):
            return True
        if self.lowest is None:  # it goes on while it finds patterns that it has not tried
            return len(self.tried) - len(set(self.tried)) >= _PATIENCE_OF_FEW
        if self.is_live and self.players == 1:  # nobody is in its way, and the slot draws near
            return self.idle >= 1 or self.lowest - self.bound <= _NEAR_ENOUGH * self.size
        distance = (self.lowest - self.bound) / self.size
        if self.is_live and not self.lacks_more:  # the next slot's search goes on from this one
            return distance <= _NEAR_ENOUGH or self.trials >= _LIVE_TRIALS
        is_fair = distance < _FAIRLY_NEAR and not self.lacks_more
        patience = (1 if is_fair else _PATIENCE_OF_FEW) if few else _PATIENCE
        if self.lacks_more:  # even a little matters to somebody, so it is worth further trials
            return self.idle >= 2 and (distance <= _NEAR_ENOUGH or self.idle >= patience)
        return distance <= _NEAR_ENOUGH or self.idle >= patience

    def after(self, trial: Schedules, verdict: TrialVerdict) -> "SearchState":
        state = replace(self, trials=self.trials + 1, idle=self.idle + 1)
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
        unnoticed = _UNNOTICED_LIVE if self.is_live else NEGLIGIBLE
        return replace(
            state,
            reference=trial,
            lowest=cost,
            least_excess=verdict.excess,
            lacks_more=extra > unnoticed * (state.shortfall + state.size / state.scale),
            idle=0 if gains_much else state.idle,
        )
