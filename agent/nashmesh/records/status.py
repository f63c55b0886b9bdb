"""What an agent tells observers: JSON on its status topic. No agent's answer depends on it."""

from typing import Any, ClassVar, Literal, Self

from pydantic import (
    Field,
    SerializerFunctionWrapHandler,
    model_serializer,
    model_validator,
)

from nashmesh.game.player import Sense
from nashmesh.records.base import Record as Record
from nashmesh.records.live import Live

Ending = Literal[
    "converged", "max_iterations", "diverged", "infeasible", "unbounded", "no_schedule"
]
State = Literal["starting", "running", "waiting", "done", "stopped", "failed", "offline"]


class SparseRecord(Record):
    """A record with fields that only some games have. They are not written while they are empty."""

    optional: ClassVar[tuple[str, ...]]

    @model_serializer(mode="wrap")
    def _without_empty(self, write: SerializerFunctionWrapHandler) -> Any:
        written = write(self)
        for key in self.optional:
            if key in written and written[key] in (None, {}):
                del written[key]
        return written


class MarketClock(Record):
    """The periods of a market game."""

    hours: float
    start: str | None = None
    timezone: str | None = None


class MarketState(SparseRecord):
    """A market in each period. A limit or margin that never changes is one number."""

    optional = ("at_most", "at_least", "margin")

    total: list[float] | None
    """None if the algorithm does not add it up, and not all players share their decisions."""
    price: list[float]
    """Of a unit of energy, with the limits' multipliers."""
    at_most: float | list[float] | None = None
    at_least: float | list[float] | None = None
    margin: float | list[float] | None = None
    """How far `risk` keeps the expected total inside its limits."""

    @model_validator(mode="after")
    def _same_periods(self) -> Self:
        lengths = {len(values) for _, values in self if isinstance(values, list)}
        if len(lengths) > 1 or not self.price:
            raise ValueError("its lists differ in length")
        return self


class StayRecord(Record):
    """A stay of a car. Its ends are periods, perhaps with fractions or outside the horizon."""

    device: str
    arrives: int | float
    leaves: int | float
    energy: float
    """What it needs."""


class MissedBandRecord(Record):
    """A house that is outside its band at the ends of these periods."""

    device: str
    below: float
    above: float
    """The most degrees by which it is below `low`, and above `high`."""
    degree_hours: float
    periods: list[int]


class Schedule(SparseRecord):
    """What a player of a market game does."""

    optional = (
        "buys",
        "devices",
        "cost",
        "pays",
        "bill",
        "shortfall",
        "shortfalls",
        "stays",
        "missed_bands",
        "directions",
    )

    buys: dict[str, list[float]] = Field(default_factory=dict)
    devices: dict[str, dict[str, list[float]]] = Field(default_factory=dict)
    cost: float | None = None
    """Of its devices and fees."""
    pays: float | None = None
    """In all its markets, at prices that include the worth of the limits."""
    bill: float | None = None
    """At price + slope × total, with its meter's fees. Like `pays`, None if there is no answer."""
    shortfall: float | None = None
    """The energy that its devices go without, if any of them may."""
    shortfalls: dict[str, float] = Field(default_factory=dict)
    """The same by device, for those that do."""
    stays: list[StayRecord] | None = None
    missed_bands: list[MissedBandRecord] | None = None
    """Empty if its heat pumps keep their bands, and None if it has none."""
    directions: dict[str, list[int]] = Field(default_factory=dict)
    """Where the search held a battery or a meter to one direction: +1 for in, and −1 for out."""


class OnOffSearch(Record):
    """How the search for a schedule that keeps the on/off rules stands."""

    trials: int
    """How many patterns have been solved for."""
    bound: float
    """The cost of all players without those rules. With a slope, it is the game's potential."""
    above_bound: float | None = None
    """How much more the best schedule costs. None while there is none."""


class Limit(Record):
    """A shared constraint as one of its users sees it."""

    sense: Sense
    bound: float
    multiplier: float = 0.0


class Decisions(Schedule):
    """Sent only if the player's file says `share_decisions = true`."""

    labels: list[str]
    x: list[float]
    use: dict[str, float]
    """row·x for each shared constraint."""
    prices: dict[str, float] | None = None
    """A Cournot company's expected price in each of its markets."""
    samples: int = 0
    x_error: list[float] | None = None


class Status(SparseRecord):
    """A will, with the state `offline`, has only `player`, `state` and `instance`."""

    optional = ("gap", "conflict", "clock", "units", "markets", "on_off", "live")

    format: Literal[1] = 1
    player: str
    state: State
    instance: str = ""
    """New with every start of the agent's process."""
    time: float = 0.0
    """By the agent's own clock. Observers use it only to pick the latest of several runs."""
    uptime: float = 0.0
    twin: str | None = None
    """Another instance that was last seen under this player's name."""
    session: int | None = None
    """The same for all players of one run once set-up is over, and new for the next run."""
    players: int | None = None
    """How many play, once set-up is over."""
    neighbours: list[str] = Field(default_factory=list)
    waiting_for: list[str] = Field(default_factory=list)
    algorithm: str | None = None
    tolerance: float | None = None
    exact: bool = False
    iteration: int = 0
    rounds: int = 0
    messages: int = 0
    """Messages that this player had to send. Resends are counted in `counters`."""
    residual: float | None = None
    """The largest unit-free residual of any player, as last agreed."""
    constraints: dict[str, Limit] = Field(default_factory=dict)
    gap: float | None = None
    conflict: dict[str, list[int]] = Field(default_factory=dict)
    """If infeasible: its constraints or markets that cannot be met, and in which periods."""
    clock: MarketClock | None = None
    units: dict[str, str] = Field(default_factory=dict)
    """The game's names for "power" and "money", as far as it gives them."""
    markets: dict[str, MarketState] = Field(default_factory=dict)
    on_off: OnOffSearch | None = None
    """Only if the game without its on/off rules broke one of them."""
    live: Live | None = None
    decisions: Decisions | None = None
    ending: Ending | None = None
    reason: str | None = None
    """Why it failed or is waiting, as a sentence."""
    exit_code: int | None = None
    counters: dict[str, int] = Field(default_factory=dict)
    """Resends, and dropped messages by cause."""
