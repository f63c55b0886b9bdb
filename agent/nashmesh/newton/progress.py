"""A `newton` run between two iterations, and how a checkpoint stores it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nashmesh.game.arrays import Array, Indices
from nashmesh.newton.census import CENSUS, Census
from nashmesh.newton.path import CentralPath, EvaluatedPoint
from nashmesh.newton.rules import Quality
from nashmesh.newton.scales import RowScales, Scales
from nashmesh.newton.sums.sweeps import SUM_LAYOUT, SumLayout
from nashmesh.records.schema import (
    ARRAY,
    BYTES,
    FLAG,
    FLOAT,
    INTEGER,
    TEXT,
    Fields,
    Many,
    Maybe,
    Schema,
)
from nashmesh.records.status import Ending


class HistoryEntry(NamedTuple):
    iteration: int
    error: float | None
    x: Array
    """The decision. A very large batch leaves it empty."""
    multipliers: Array
    """The multipliers of the totals that have a single limit."""


class Agreement(NamedTuple):
    """What the set-up has settled for the whole run."""

    census: Census
    layout: SumLayout
    margins: Array
    link_keys: tuple[bytes, ...]
    """The neighbours' public keys."""
    seed: int
    """The seed of the player's secret path."""


class SolveState(NamedTuple):
    """One solve, which may take several paths on different scales."""

    scales: Scales
    path: CentralPath
    first_iteration: int = 0
    trial_accuracy: float = 0.0
    """If positive, the solve stops at this accuracy and checks no certificate."""
    rescalings: int = 0
    diagnosed: bool = False
    totals: Array | None = None
    """The totals of the player's shared rows. The root tells them only at the end."""
    conflict: Indices | None = None
    """The player's shared rows that are in the proof of infeasibility."""


@dataclass(frozen=True)
class NewtonProgress:
    agreement: Agreement
    solve: SolveState
    sweeps: int
    samples: int
    iteration: int = 0
    history: tuple[HistoryEntry, ...] = ()
    ending: Ending | None = None

    @property
    def census(self) -> Census:
        return self.agreement.census

    @property
    def residual(self) -> float | None:
        return self.solve.path.best.quality.error if self.iteration else None


_ROWS = Fields(RowScales, size=ARRAY, price=ARRAY)
POINT = Fields(
    EvaluatedPoint,
    v=ARRAY,
    y=ARRAY,
    lam=ARRAY,
    remaining=ARRAY,
    quality=Fields(Quality, error=FLOAT, distance=FLOAT),
    gap=FLOAT,
)
SOLVE = Fields(
    SolveState,
    scales=Fields(Scales, size=ARRAY, force=ARRAY, local=_ROWS, shared=_ROWS, cost_scale=FLOAT),
    path=Fields(
        CentralPath,
        point=ARRAY,
        best=POINT,
        activity=ARRAY,
        diagonal=ARRAY,
        iterations=INTEGER,
        gaps_left=Many(FLOAT),
        residuals_left=FLOAT,
        first_gap=FLOAT,
        mu=FLOAT,
        regularisation=FLOAT,
        idle=INTEGER,
        prices_unique=FLAG,
        verdict=Maybe(TEXT),
    ),
    first_iteration=INTEGER,
    trial_accuracy=FLOAT,
    rescalings=INTEGER,
    diagnosed=FLAG,
    totals=Maybe(ARRAY),
    conflict=Maybe(ARRAY),
)
KEYS: dict[str, Schema] = {
    "agreement": Fields(
        Agreement,
        census=CENSUS,
        layout=SUM_LAYOUT,
        margins=ARRAY,
        link_keys=Many(BYTES),
        seed=INTEGER,
    ),
    "solve": SOLVE,
    "sweeps": INTEGER,
    "samples": INTEGER,
    "iteration": INTEGER,
    "history": Many(
        Fields(HistoryEntry, iteration=INTEGER, error=Maybe(FLOAT), x=ARRAY, multipliers=ARRAY)
    ),
    "ending": Maybe(TEXT),
}
SCHEMA = Fields(NewtonProgress, **KEYS)


def finished_from_format_2(old: dict[str, Any]) -> dict[str, Any]:
    """The stored progress of a run that has ended, with all that its result is made from."""
    nothing, best = ARRAY.write(np.zeros(0)), old["path"]["best"]
    rows = {"size": nothing, "price": nothing}
    point = {"v": best["v"], "y": nothing, "lam": best["lam"], "remaining": nothing}
    point |= {"quality": {"error": best["error"], "distance": best["motion"]}, "gap": best["gap"]}
    path = {"best": point, "iterations": 0, "gaps_left": (), "mu": 0.0, "prices_unique": True}
    solve = {
        "scales": old["scales"] | {"local": rows, "shared": rows, "cost_scale": 0.0},
        "path": old["path"] | path | {"regularisation": 0.0, "verdict": None},
        "totals": best["totals"],
        "first_iteration": 0,
        "trial_accuracy": 0.0,
        "rescalings": 0,
    }
    census = old["census"] | {"nodes": old["census"]["players"]}
    census["is_root"] = old["wiring"]["tree"]["parent"] is None
    agreement = {"census": census, "layout": old["wiring"], "link_keys": (), "seed": 0}
    return old | {"agreement": old | agreement, "solve": old | solve}
