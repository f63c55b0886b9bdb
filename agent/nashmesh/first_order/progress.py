"""A first-order run between two iterations, and how a checkpoint stores it."""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from nashmesh.first_order.algorithms.iteration import Iterate
from nashmesh.first_order.asynchrony import Backlog
from nashmesh.first_order.backtracking import BacktrackingState
from nashmesh.first_order.curvature import Curvature
from nashmesh.first_order.layout import Edge, Layout
from nashmesh.first_order.oracle import SampleStatistics
from nashmesh.first_order.payloads import Sent
from nashmesh.first_order.remainder import Linearisation
from nashmesh.first_order.steps import Steps
from nashmesh.first_order.stopping import Measurements, Snapshot, Verdict
from nashmesh.first_order.tuning import Tuning
from nashmesh.game.arrays import Array
from nashmesh.records.schema import (
    ARRAY,
    BYTES,
    FLAG,
    FLOAT,
    INTEGER,
    TEXT,
    ByName,
    Fields,
    Many,
    Maybe,
)
from nashmesh.records.status import Ending


class AveragingWindow(NamedTuple):
    """The latest iterates, for their mean."""

    start: Iterate
    total: Iterate
    """The sum of the iterates' differences from `start`."""
    length: int
    next_test: int
    mean_step: float = 1e300
    """The length of the mean step at the last test."""


@dataclass
class FirstOrderProgress:
    """All that the program needs to go on from the end of an iteration.

    Fields are replaced, never changed in place, so a shallow copy is a snapshot.
    """

    layout: Layout
    tuning: Tuning
    now: Iterate
    before: Iterate
    statistics: SampleStatistics
    backtracking: BacktrackingState
    others: Array
    x_error: Array
    measured: Array
    """The largest measurements heard so far for the check that is under way."""
    next_tuning: int
    iteration: int = 0
    samples: int = 0
    previous: Array | None = None
    history: tuple[Snapshot, ...] = ()
    verdicts: tuple[Verdict, ...] = ()
    checking: int | None = None
    """The iteration whose measurements are spreading."""
    last_feasibility_test: int = 32
    overflowed: bool = False
    ending: Ending | None = None
    memory: dict[str, Array] = field(default_factory=dict)
    """What a user's algorithm keeps between iterations."""
    format_1_rules: bool = False
    """Whether the run began in checkpoint format 1, and so keeps the old stopping rules."""
    costless: bool = False
    """Whether anybody has a variable that only the shared constraints give a scale to."""
    window: AveragingWindow | None = None
    conflict: tuple[str, ...] = ()
    confirmation: "Confirmation | None" = None
    next_confirmation: int = 0
    curved: bool = False
    """Whether anybody has a function in a constraint, or a constraint that binds only some."""
    tangent: Linearisation | None = None
    kinked: int = 0
    """A count that grows with each tuning at a kink, and falls with any other tuning."""
    restarts: Literal["never", "when slow", "testing", "circling"] = "never"
    """The state of restarts from the mean, without costless variables: see `averaging`."""
    drawn: int = 0
    """The samples that a user's algorithm drew itself. They count in `samples` too."""
    sent: Sent = Sent()  # noqa: RUF009, since it is a tuple
    sends_arrays: bool = False
    """Whether a user's algorithm has used `Send`, so that `others` may be only an estimate."""
    evaluated_at: tuple[Array, Array] | None = None
    """The x and `others` of the last gradient that a user's algorithm asked for."""
    backlogs: dict[str, Backlog] = field(default_factory=dict)
    flows: Array | None = None
    """Under asynchrony, the agent's estimate of the flow on each of its edges."""

    @property
    def residual(self) -> float | None:
        return self.verdicts[-1].measured.residual if self.verdicts else None

    def copy(self) -> "FirstOrderProgress":
        """A shallow copy. Each iteration makes one, and `copy.copy` takes ten times as long."""
        duplicate = FirstOrderProgress.__new__(FirstOrderProgress)
        duplicate.__dict__ = self.__dict__.copy()
        return duplicate


class Confirmation(NamedTuple):
    """A run on the gradient Qx + C·others + constant."""

    constant: Array
    slopes: tuple[Array, Array] | None
    """(Q, C), unless they are the player's own."""
    progress: FirstOrderProgress


_ITERATE = Fields(Iterate, x=ARRAY, z=ARRAY, lam=ARRAY)
_PAIR = Maybe(Many(ARRAY))
_LAYOUT = Fields(
    Layout,
    **dict.fromkeys(("players", "rank", "diameter", "session", "constraints", "widest"), INTEGER),
    **dict.fromkeys(("held_at", "share", "equality", "spans"), ARRAY),
    all_convex=FLAG,
    heaviest=FLOAT,
    held=Many(TEXT),
    edges=Many(Fields(Edge, gives=ARRAY, takes=INTEGER, slots=ARRAY, weight=FLOAT)),
    leak=Maybe(ARRAY),
)
_CURVATURE = ("bound", "diagonal_bound", "stiffness", "own", "scale", "others_scale")
_STEPS = ("metric", "nu", "sigma", "gain", "stiffness", "softness")
_MEASURED = (
    *("residual", "recent", "earlier", "sampling"),
    *("size", "raw_size", "unbounded_size", "overflowed"),
)
_STATISTICS = Fields(
    SampleStatistics,
    samples=INTEGER,
    pooled=ARRAY,
    scatter=ARRAY,
    freedom=FLOAT,
    block=INTEGER,
    point=_PAIR,
)
_BACKTRACKING = Fields(
    BacktrackingState, factor=FLOAT, others=Maybe(ARRAY), evaluated=_PAIR, reached=_PAIR
)
_MEASUREMENTS = Fields(Measurements, **dict.fromkeys(_MEASURED, FLOAT))
_WINDOW = Fields(
    AveragingWindow,
    start=_ITERATE,
    total=_ITERATE,
    length=INTEGER,
    next_look=("next_test", INTEGER),
    mean_step=FLOAT,
)
_TANGENT = Fields(
    Linearisation, **dict.fromkeys(("A", "theirs", "x", "others", "use"), ARRAY), previous=_PAIR
)
# Stored keys never change. Where an attribute has another name, it stands first in a pair.
_KEYS: dict[str, Any] = dict(  # noqa: C408, since keywords read as in `Fields`
    layout=_LAYOUT,
    tuning=Fields(
        Tuning,
        curvature=Fields(Curvature, **dict.fromkeys(_CURVATURE, ARRAY)),
        steps=Fields(Steps, **dict.fromkeys(_STEPS, ARRAY)),
        adaptation=ARRAY,
        response=ARRAY,
    ),
    now=_ITERATE,
    before=_ITERATE,
    tally=("statistics", _STATISTICS),
    caution=("backtracking", _BACKTRACKING),
    others=ARRAY,
    x_error=ARRAY,
    gauge=("measured", ARRAY),
    next_tuning=INTEGER,
    iteration=INTEGER,
    samples=INTEGER,
    previous=Maybe(ARRAY),
    history=Many(Fields(Snapshot, iteration=INTEGER, x=ARRAY, lam=ARRAY)),
    verdicts=Many(Fields(Verdict, iteration=INTEGER, gauge=("measured", _MEASUREMENTS))),
    checking=Maybe(INTEGER),
    last_inquest=("last_feasibility_test", INTEGER),
    overflowed=FLAG,
    ending=Maybe(TEXT),
    memory=ByName(ARRAY),
    first_rules=("format_1_rules", FLAG),
    costless=FLAG,
    window=Maybe(_WINDOW),
    conflict=Many(TEXT),
    next_rehearsal=("next_confirmation", INTEGER),
    curved=FLAG,
    tangent=Maybe(_TANGENT),
    kinked=INTEGER,
    restarts=TEXT,
    drawn=INTEGER,
    sent=Fields(Sent, messages=INTEGER, bytes=INTEGER),
    sends_arrays=FLAG,
    evaluated_at=_PAIR,
    backlogs=ByName(
        Fields(Backlog, recent=Many(Many(BYTES)), heard=Many(BYTES), ages=Many(INTEGER))
    ),
    flows=Maybe(ARRAY),
)
_CONFIRMATION = Fields(
    Confirmation, constant=ARRAY, slopes=_PAIR, progress=Fields(FirstOrderProgress, **_KEYS)
)
SCHEMA = Fields(FirstOrderProgress, **_KEYS, rehearsal=("confirmation", Maybe(_CONFIRMATION)))
FORMAT_1: dict[str, object] = {
    "memory": {},
    "first_rules": True,
    "costless": False,
    "window": None,
    "conflict": (),
    "rehearsal": None,
    "next_rehearsal": 0,
}
"""The values of the keys that a checkpoint of format 1 lacks."""


def from_format_3(stored: dict[str, Any]) -> dict[str, Any]:
    """Add the keys that formats 1 to 3 lack. Such a run goes on without restarts from the mean."""
    stored = stored | {"curved": False, "tangent": None, "kinked": 0, "restarts": "never"}
    stored |= {"drawn": 0, "sent": Sent()._asdict(), "sends_arrays": False, "evaluated_at": None}
    stored |= {"backlogs": {}, "flows": None, "layout": stored["layout"] | {"leak": None}}
    if stored["window"]:
        stored["window"] = stored["window"] | {"mean_step": 1e300}
    if second := stored.get("rehearsal"):
        stored["rehearsal"] = second | {"progress": from_format_3(second["progress"])}
    return stored
