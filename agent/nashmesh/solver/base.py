"""The base class of solvers: a program for the link, which can also say where it stands."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextvars import Context
from types import MappingProxyType
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from nashmesh.errors import MismatchError
from nashmesh.game.arrays import Array
from nashmesh.game.costs import UserCodeError
from nashmesh.game.local_set import EmptySetError
from nashmesh.game.trader import Member
from nashmesh.protocol import rounds
from nashmesh.protocol.rounds import BadPayloadError, Round, Rounds
from nashmesh.records.status import Ending, Limit, OnOffSearch, Record
from nashmesh.settings import Settings


class SolverProgress(rounds.Progress, Protocol):
    @property
    def ending(self) -> Ending | None: ...

    @property
    def residual(self) -> float | None: ...

    @property
    def samples(self) -> int: ...


class SolverView(NamedTuple):
    """A player's view of the run. During set-up it has only `limits`."""

    limits: Mapping[str, Limit]
    session: int | None = None
    players: int | None = None
    x: Array = np.zeros(0)
    x_error: Array = np.zeros(0)
    use: Mapping[str, float] = MappingProxyType({})
    prices: dict[str, float] | None = None
    totals: Mapping[str, Array] = MappingProxyType({})
    """Under `newton`, each total that the player adds to."""
    multipliers: Mapping[str, Array] = MappingProxyType({})
    """For each total, the multiplier of its upper limit less that of its lower."""
    margins: Mapping[str, Array] = MappingProxyType({})
    """How far caution has moved each total's limits inwards."""
    gap: float | None = None
    """Σ slack × multiplier over all players, which bounds what the cost can still fall."""
    conflict: Mapping[str, Sequence[int]] = MappingProxyType({})
    """If infeasible: the player's totals or constraints that cannot be met, and which entries."""
    on_off: OnOffSearch | None = None
    directions: Mapping[str, list[int]] = MappingProxyType({})
    """The directions of flow that the on/off search has fixed for batteries and the meter."""
    auxiliary: Mapping[str, float] = MappingProxyType({})
    """The paper's z, for each constraint that the player holds."""


class HistoryPoint(NamedTuple):
    """One snapshot of a player's history."""

    iteration: int
    residual: float | None
    x: Array
    multipliers: Mapping[str, float]


class _AnyHello(Record):
    """The part of a hello that all solvers have."""

    settings: dict[str, Any]


M = TypeVar("M", bound=Member, covariant=True)
P = TypeVar("P", bound=SolverProgress, covariant=True)


class Solver(ABC, Generic[M, P]):
    may_take_long = False
    """Whether a round's arithmetic could starve an event loop."""

    def __init__(self, player: M, settings: Settings, progress: P | None) -> None:
        self.player, self.settings, self.progress = player, settings, progress
        self.name: str = player.name
        self.neighbours: Sequence[str] = player.neighbours

    def run(self, nonce: int = 0) -> Rounds[None]:
        """`nonce` goes into the run's session number and nothing else."""
        quietly = Context()  # overflow is the solver's to report, not NumPy's
        quietly.run(np.seterr, all="ignore")
        program, heard = self._run(nonce), None
        try:
            while True:
                heard = yield quietly.run(program.send, heard)
        except StopIteration:
            return
        except (UserCodeError, EmptySetError) as error:
            raise error.about(self.name) from error

    def greet(self, neighbour: str, hello: bytes) -> None:
        theirs = _AnyHello.model_validate_json(hello).settings.get("algorithm")
        ours = _AnyHello.model_validate_json(self.hello(neighbour)).settings["algorithm"]
        require_same("algorithm", {self.name: ours, neighbour: theirs})
        self._greet(neighbour, hello)

    def _shake_hands(self) -> Rounds[Sequence[bytes]]:
        """Trade hellos with all neighbours, and check them."""

        def read(hellos: Sequence[bytes]) -> Sequence[bytes] | MismatchError:
            for position, pair in enumerate(zip(self.neighbours, hellos, strict=True)):
                try:
                    self.greet(*pair)
                except MismatchError as error:
                    return error
                except ValueError as error:
                    raise BadPayloadError(position, "malformed") from error
            return hellos

        ours = [self.hello(name) for name in self.neighbours]
        theirs: Sequence[bytes] | MismatchError = yield Round.exchange(range(len(ours)), ours, read)
        if isinstance(theirs, MismatchError):
            raise theirs
        return theirs

    @abstractmethod
    def hello(self, neighbour: str) -> bytes:
        """The first message to a neighbour, as JSON that includes `settings`."""

    @abstractmethod
    def _greet(self, neighbour: str, hello: bytes) -> None:
        """Check the hello of a neighbour who runs the same algorithm."""

    @abstractmethod
    def _run(self, nonce: int) -> Rounds[None]: ...

    @abstractmethod
    def standing(self) -> SolverView: ...

    def views(self) -> Iterator[tuple[M, slice, SolverView]]:
        """After the run, each player that the solver holds, with its variables and its view."""
        yield self.player, slice(None), self.standing()

    @abstractmethod
    def trail(self) -> list[HistoryPoint]:
        """The player's history. Call this only once the set-up is over."""


AnySolver = Solver[Member, SolverProgress]


def require_same(what: str, claims: Mapping[str, object]) -> None:
    """Both ends of an edge call this on the same two claims, and so raise the same error."""
    (a, one), (b, other) = sorted(claims.items())
    if one != other:
        raise MismatchError(f"{a} and {b} disagree on {what}: {a} has {one}, {b} has {other}")
