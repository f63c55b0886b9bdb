"""A `newton` run between two iterations, and how a checkpoint stores it."""

from dataclasses import dataclass
from typing import NamedTuple

from nashmesh.game.arrays import Array, Indices
from nashmesh.newton.census import CENSUS, Census
from nashmesh.newton.path import CentralPath, EvaluatedPoint
from nashmesh.newton.scales import RowScales, Scales
from nashmesh.newton.sums.sweeps import WIRING, SumLayout
from nashmesh.records.schema import ARRAY, FLAG, FLOAT, INTEGER, TEXT, Fields, Many, Maybe
from nashmesh.records.status import Ending


class HistoryEntry(NamedTuple):
    iteration: int
    error: float | None
    x: Array
    multipliers: Array
    """Of the totals that have a single limit."""


@dataclass(frozen=True)
class NewtonProgress:
    """It holds public keys only."""

    census: Census
    margins: Array
    wiring: SumLayout
    scales: Scales
    path: CentralPath
    sweeps: int
    samples: int
    iteration: int = 0
    history: tuple[HistoryEntry, ...] = ()
    diagnosed: bool = False
    restarted: bool = False
    conflict: Indices | None = None
    """Among the player's own rows."""
    ending: Ending | None = None

    @property
    def residual(self) -> float | None:
        return self.path.best.error if self.iteration else None


_ROWS = Fields(RowScales, low=ARRAY, high=ARRAY, price=ARRAY)
_REPORT = Fields(
    EvaluatedPoint, v=ARRAY, lam=ARRAY, totals=ARRAY, error=FLOAT, motion=FLOAT, gap=FLOAT
)
SCHEMA = Fields(
    NewtonProgress,
    census=CENSUS,
    margins=ARRAY,
    wiring=WIRING,
    scales=Fields(Scales, size=ARRAY, force=ARRAY, local=_ROWS, shared=_ROWS, money=FLOAT),
    path=Fields(
        CentralPath,
        point=ARRAY,
        activity=ARRAY,
        diagonal=ARRAY,
        left=Many(FLOAT),
        best=_REPORT,
        residuals_left=FLOAT,
        first_gap=FLOAT,
        idle=INTEGER,
        verdict=Maybe(TEXT),
    ),
    sweeps=INTEGER,
    samples=INTEGER,
    iteration=INTEGER,
    history=Many(
        Fields(HistoryEntry, iteration=INTEGER, error=Maybe(FLOAT), x=ARRAY, multipliers=ARRAY)
    ),
    diagnosed=FLAG,
    restarted=FLAG,
    conflict=Maybe(ARRAY),
    ending=Maybe(TEXT),
)
