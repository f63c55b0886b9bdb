"""What a run leaves behind: result.json, history.json and status.json."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeVar

import numpy as np
from pydantic import Field, ValidationError

from nashmesh.errors import InputError
from nashmesh.game.arrays import Array
from nashmesh.protocol.status import Ending, Record, Status


class PlayerResult(Record):
    x: list[float]
    multipliers: dict[str, float] = Field(default_factory=dict)
    """This player's copy of the multiplier of each constraint that it uses."""
    samples: int = 0
    x_error: list[float] | None = None
    """The standard error that sampling leaves in each entry of x; None without samples."""


class Result(Record):
    format: Literal[1] = 1
    status: Ending
    algorithm: str
    iterations: int
    messages: int
    rounds: int = 0
    residual: float | None = None
    tolerance: float | None = None
    exact: bool = False
    players: dict[str, PlayerResult]

    @property
    def exit_code(self) -> int:
        return 0 if self.status == "converged" else 1

    @property
    def multipliers(self) -> dict[str, float]:
        """Each constraint's multiplier, averaged over its users' copies."""
        return averaged(player.multipliers for player in self.players.values())


def averaged(copies: Iterable[Mapping[str, float]]) -> dict[str, float]:
    """For each name, the mean over the copies that have it."""
    values: dict[str, list[float]] = {}
    for copy in copies:
        for name, value in copy.items():
            values.setdefault(name, []).append(value)
    return {name: sum(one / len(some) for one in some) for name, some in values.items()}


class PlayerHistory(Record):
    """One entry for each of `History.iterations`."""

    x: list[list[float]]
    multipliers: dict[str, list[float]]


class History(Record):
    """Snapshots of a run: every iteration at first, then about 3% apart, and the last one."""

    format: Literal[1] = 1
    iterations: list[int]
    residual: list[float | None]
    players: dict[str, PlayerHistory]
    multipliers: dict[str, list[float | None]] = Field(default_factory=dict)
    """Only in an observer's history, which has no players: the mean of their copies."""

    def mean_multipliers(self) -> dict[str, list[float | None]]:
        """Each constraint's multiplier at each of `iterations`."""
        if self.multipliers:
            return self.multipliers
        paths = [player.multipliers for player in self.players.values()]
        means = [
            averaged(
                {name: row[at] for name, row in path.items() if at < len(row)} for path in paths
            )
            for at in range(len(self.iterations))
        ]
        names = means[0] if means else {}
        return {name: [one.get(name) for one in means] for name in names}


class _Statuses(Record):
    format: Literal[1] = 1
    players: list[Status]


@dataclass(frozen=True, repr=False)
class Solution:
    """The end of a run, for one player or for all."""

    result: Result
    history: History
    statuses: Sequence[Status]
    """Each player's last status, decisions included."""

    @property
    def status(self) -> Ending:
        return self.result.status

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def iterations(self) -> int:
        return self.result.iterations

    @property
    def x(self) -> dict[str, Array]:
        return {name: np.array(player.x) for name, player in self.result.players.items()}

    @property
    def multipliers(self) -> dict[str, float]:
        return self.result.multipliers

    def trajectory(self, player: str) -> Array:
        """A player's x, one row for each of `history.iterations`."""
        return np.array(self.history.players[player].x)

    def __repr__(self) -> str:
        players = len(self.result.players)
        return f"<Solution {self.status} after {self.iterations} iterations, {players} players>"

    @classmethod
    def joined(cls, parts: Iterable["Solution"]) -> "Solution":
        """The whole run's solution, from those of its players."""
        first, *_ = parts = list(parts)
        results = {name: one for part in parts for name, one in part.result.players.items()}
        paths = {name: one for part in parts for name, one in part.history.players.items()}
        messages = sum(part.result.messages for part in parts)
        return cls(
            first.result.model_copy(update={"players": results, "messages": messages}),
            first.history.model_copy(update={"players": paths}),
            [status for part in parts for status in part.statuses],
        )

    def save(self, folder: str | Path) -> None:
        """Write the three files. result.json comes last, so it marks a complete set."""
        folder = Path(folder)
        folder.mkdir(parents=True, exist_ok=True)
        statuses = _Statuses(players=list(self.statuses))
        write_atomically(folder / "history.json", self.history.model_dump_json().encode())
        write_atomically(folder / "status.json", statuses.model_dump_json().encode())
        write_atomically(folder / "result.json", self.result.model_dump_json(indent=1).encode())

    @classmethod
    def load(cls, folder: str | Path) -> "Solution":
        folder = Path(folder)
        return cls(
            read_record(Result, folder / "result.json"),
            read_record(History, folder / "history.json"),
            read_record(_Statuses, folder / "status.json").players,
        )


R = TypeVar("R", bound=Record)


def read_record(kind: type[R], path: Path) -> R:
    """Read one of our JSON files, also after a shell or an editor has re-encoded it."""
    try:
        data = path.read_bytes()
        encoding = "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        return kind.model_validate_json(data.decode(encoding))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: not a JSON file") from error
    except ValidationError as error:
        problem = error.errors()[0]
        if problem["loc"] == ("format",):
            raise InputError(
                f"{path}: format {problem['input']!r} is unknown to this version of nashmesh"
            ) from error
        place = ".".join(map(str, problem["loc"]))
        raise InputError(f"{path}: {place}{': ' if place else ''}{problem['msg']}") from error


def write_atomically(path: Path, data: bytes | Iterable[bytes]) -> None:
    """Replace a file so that a power cut leaves the old content or the new, never a mix."""
    draft = path.with_name(path.name + ".part")
    try:
        with draft.open("wb") as file:
            file.writelines([data] if isinstance(data, bytes) else data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError:
        draft.unlink(missing_ok=True)
        raise
    if os.name == "posix":
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
