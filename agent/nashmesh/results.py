"""What a run leaves behind: result.json, history.json and status.json."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from time import time
from typing import Any, Literal, TypeVar

import numpy as np
from pydantic import Field, ValidationError

from nashmesh.atomic import write_atomically
from nashmesh.errors import InputError
from nashmesh.game.arrays import Array
from nashmesh.records.result import History, Outcome, PlayerHistory, PlayerResult, Result
from nashmesh.records.status import Ending, Record, Status

__all__ = ["History", "PlayerHistory", "PlayerResult", "Result", "Solution", "read_record"]

_BESIDE = "history.json", "status.json"


class _Statuses(Record):
    format: Literal[1] = 1
    game: str | None = None
    saved: float | None = None
    private: list[str] = Field(default_factory=list)
    players: list[Status]


def _arrays(lists: dict[str, list[float]]) -> dict[str, Array]:
    return {name: np.array(values) for name, values in lists.items()}


@dataclass(frozen=True, repr=False)
class Solution(Outcome):
    """The end of a run as a user meets it: as arrays, and on the disk."""

    game: str | None = None
    """The name of the game's file."""
    private: Sequence[str] = ()
    """The players who do not share their decisions with observers. It has those all the same."""
    saved: float | None = field(default=None, compare=False)
    """When it was first saved, as a Unix time."""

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

    @cached_property
    def markets(self) -> dict[str, dict[str, Array]]:
        """In a market game, each market's `total` and `price`, period by period."""
        return {
            name: _arrays({"total": market.total or [], "price": market.price})
            for name, market in self.result.markets.items()
        }

    @cached_property
    def buys(self) -> dict[str, dict[str, Array]]:
        """By player and market."""
        return {name: _arrays(player.buys) for name, player in self.result.players.items()}

    @cached_property
    def devices(self) -> dict[str, dict[str, dict[str, Array]]]:
        """By player, device and variable."""
        return {
            name: {device: _arrays(variables) for device, variables in player.devices.items()}
            for name, player in self.result.players.items()
        }

    def trajectory(self, player: str) -> Array:
        """A player's x, one row for each of `history.iterations`."""
        return np.array(self.history.players[player].x)

    def warm_starts(self) -> dict[str, dict[str, Any]]:
        """For each player whose decisions it has, the table with which a later run begins here."""
        starts = warm_starts(self.result)
        for status in self.statuses:
            if status.player in starts and status.decisions:
                start, labels = starts[status.player], status.decisions.labels
                if len(set(labels)) == len(start["x"]):
                    start["x"] = dict(zip(labels, start["x"], strict=True))
        for name in starts.keys() & self.history.players.keys():
            starts[name]["auxiliary"] = self.history.players[name].auxiliary
        return starts

    def __repr__(self) -> str:
        players = len(self.result.players)
        return f"<Solution {self.status} after {self.iterations} iterations, {players} players>"

    def save(self, folder: str | Path) -> None:
        """Write the three files. result.json comes last, so it marks a complete set."""
        folder = Path(folder)
        folder.mkdir(parents=True, exist_ok=True)
        statuses = _Statuses(
            game=self.game,
            saved=self.saved or round(time()),
            private=list(self.private),
            players=list(self.statuses),
        )
        write_atomically(folder / "history.json", self.history.model_dump_json().encode())
        write_atomically(folder / "status.json", statuses.model_dump_json().encode())
        write_atomically(folder / "result.json", self.result.model_dump_json(indent=1).encode())

    @classmethod
    def load(cls, folder: str | Path) -> "Solution":
        folder = Path(folder)
        result = read_record(Result, folder / "result.json")
        history = read_record(History, folder / "history.json")
        last = read_record(_Statuses, folder / "status.json")
        saved = last.saved or (folder / "result.json").stat().st_mtime
        return cls(result, history, last.players, last.game, last.private, saved)


def warm_starts(earlier: Solution | Result | str | Path) -> dict[str, dict[str, Any]]:
    """As `Solution.warm_starts`. A path is a result's folder or its result.json."""
    if isinstance(earlier, str | Path):
        path = Path(earlier)
        folder, file = (path, path / "result.json") if path.is_dir() else (path.parent, path)
        whole = file.name == "result.json" and all((folder / one).exists() for one in _BESIDE)
        earlier = Solution.load(folder) if whole else read_record(Result, file)
    if isinstance(earlier, Solution):
        return earlier.warm_starts()
    if not isinstance(earlier, Result):
        raise InputError(f"start must be a Solution or its folder, not {earlier!r:.40}")
    players = earlier.players.items()
    return {name: {"x": one.x, "multipliers": one.multipliers} for name, one in players if one.x}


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
