"""An agent's folder: its checkpoint and, at the end, its result."""

import hashlib
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from nashmesh.atomic import write_atomically
from nashmesh.errors import StateError
from nashmesh.game.streams import USUAL, streams
from nashmesh.game.trader import Member, Trader, digest
from nashmesh.protocol.ledger import Checkpoint, Stage
from nashmesh.results import Solution
from nashmesh.settings import Settings
from nashmesh.settings.solver import EXPERIMENTAL
from nashmesh.storage import checkpoints
from nashmesh.storage.checkpoints import SavedState
from nashmesh.storage.folder import Folder

_START_AGAIN = "to start a new run, give every player an empty state folder"
_CHANGES = {
    "game": "another game: the player's file or data has changed",
    "code": "another game: the player's code has changed",
}
_SETTINGS = ("algorithm", "tolerance", "max_iterations", "seed", "exact", "batch", "steps")


class StateFolder(Folder):
    def __init__(self, path: Path, player: Member, settings: Settings, run_id: str) -> None:
        super().__init__(path)
        self._file = path / "checkpoint.bin"
        values = settings.model_dump() | {"algorithm": settings.algorithm_version}
        self._fingerprint = {
            "player": player.name,
            "game": digest(player.facts()),
            "run id": run_id,
            **{key: json.dumps(values[key]) for key in _SETTINGS},
            **{key: json.dumps(value) for key, value in settings.experimental().items()},
            "code": player.code,
        }
        law = player.c if isinstance(player, Trader) else player.cost.law
        used = streams(law.noise if law and not settings.exact else ())
        self._streams = {f"{name} samples": kind for name, kind in used.items()}
        self.checkpoint: Checkpoint | None = None

    @property
    def epoch(self) -> int:
        """Tells this run of this player from any other. The salt keeps the game's hash secret."""
        return int.from_bytes(self._derived(b"")[:8]) or 1

    @property
    def secret(self) -> bytes:
        """The private key of this run. Its salt is on the disk before the key is used."""
        return self._derived(b"keys")

    def with_secret(self, player: Member) -> Member:
        """Give the player a random secret for its path, which is the same after a restart.

        Without one, a rival who guesses the player's data can replay the run to check the guess.
        """
        if isinstance(player, Trader):
            return replace(player, secret=self._derived(b"path"))
        return player

    def _derived(self, purpose: bytes) -> bytes:
        facts = [value for key, value in sorted(self._fingerprint.items()) if key != "code"]
        return hashlib.sha256(purpose + self._salt + json.dumps(facts).encode()).digest()

    def save(self, checkpoint: Checkpoint | None) -> None:
        state = SavedState(self._salt, self._fingerprint | self._streams, checkpoint)
        with self._reporting("save a checkpoint in"):
            write_atomically(self._file, checkpoints.pieces(state), private=True)

    def save_solution(self, solution: Solution) -> None:
        with self._reporting("write the result in"):
            solution.save(self.path)

    def forget(self) -> None:
        """The next start begins a new run."""
        with self._reporting("clear"):
            self._file.unlink(missing_ok=True)

    def _load(self) -> None:
        if not self._file.exists():
            self._salt = os.urandom(16)
            self.save(None)
            # An earlier run's result must neither be lost nor pass for this one's.
            with self._reporting("use"), suppress(FileNotFoundError):
                (self.path / "result.json").replace(self.path / "result.previous.json")
            return
        with self._reporting("read"):
            data = self._file.read_bytes()
        try:
            state = checkpoints.decode(data)
        except StateError as error:
            raise StateError(
                f"{self._file}: {error}. Put back a good copy; or, {_START_AGAIN}"
            ) from error
        self._salt, self.checkpoint = state.salt, state.checkpoint
        if state.checkpoint is not None:
            self._check_fingerprint(state.fingerprint, Stage(state.checkpoint.stage))

    def _check_fingerprint(self, saved: Mapping[str, str], stage: Stage) -> None:
        for key, ours in self._streams.items():
            if (theirs := saved.get(key, USUAL)) != ours and stage == Stage.RUNNING:
                raise StateError(
                    f"{self.path} holds the state of a run whose {key} were {theirs}, not {ours}: "
                    f"install the NumPy that it began with; or, {_START_AGAIN}"
                )
        dropped = {key: json.dumps(usual) for key, usual in EXPERIMENTAL.items() if key in saved}
        for key, ours in (dropped | self._fingerprint).items():
            # Mending a gradient that raised an exception must not cost the run.
            if saved.get(key) != ours and (key != "code" or stage > Stage.RUNNING):
                what = _CHANGES.get(key, f"a run with {key} {saved.get(key)}, not {ours}")
                raise StateError(f"{self.path} holds the state of {what}; {_START_AGAIN}")
