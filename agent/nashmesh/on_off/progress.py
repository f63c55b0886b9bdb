"""A search between two iterations of `newton`, and how a checkpoint stores it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from nashmesh.newton.progress import KEYS, SOLVE, NewtonProgress, SolveState
from nashmesh.on_off.patterns import Pattern
from nashmesh.on_off.state import Schedules, SearchState
from nashmesh.records.schema import ARRAY, FLAG, FLOAT, INTEGER, Fields, Many, Maybe


class Trial(NamedTuple):
    patterns: Sequence[Pattern]
    """Of each player that this agent holds."""
    solve: SolveState


@dataclass(frozen=True, kw_only=True)
class OnOffProgress(NewtonProgress):
    search: SearchState
    patterns: Sequence[Pattern]
    """Of the trial that `solve` is about."""
    best: Trial | None = None
    """The search's reference."""
    is_final: bool = False
    """Whether the search is over, and its best trial is being proven optimal for its patterns."""


_PATTERNS = Many(Many(ARRAY))
_SCHEDULES = Fields(Schedules, xs=Many(ARRAY), totals=ARRAY, multipliers=ARRAY)
SCHEMA = Fields(
    OnOffProgress,
    **KEYS,
    search=Fields(
        SearchState,
        relaxed=_SCHEDULES,
        bound=FLOAT,
        shortfall=FLOAT,
        size=FLOAT,
        scale=FLOAT,
        penalty=FLOAT,
        loads=INTEGER,
        rows=INTEGER,
        players=INTEGER,
        is_live=FLAG,
        watched=Many(ARRAY),
        congestion=ARRAY,
        trials=INTEGER,
        tried=Many(FLOAT),
        reference=Maybe(_SCHEDULES),
        lowest=Maybe(FLOAT),
        least_excess=FLOAT,
        lacks_more=FLAG,
        idle=INTEGER,
    ),
    patterns=_PATTERNS,
    best=Maybe(Fields(Trial, patterns=_PATTERNS, solve=SOLVE)),
    is_final=FLAG,
)
