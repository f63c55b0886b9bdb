"""A live player's folder: one small file, with its promises and its inputs."""

from pathlib import Path
from typing import Literal

from nashmesh.atomic import write_atomically
from nashmesh.errors import InputError, StateError
from nashmesh.live.knowledge import Known
from nashmesh.records.base import Record
from nashmesh.records.live import Plan
from nashmesh.results import read_record
from nashmesh.storage.folder import Folder


class Journal(Record):
    format: Literal[1] = 1
    player: str
    run_id: str
    slot_seconds: float
    settled: int
    plans: list[Plan]
    known: Known


class LiveFolder(Folder):
    def __init__(self, path: Path, player: str, run_id: str) -> None:
        super().__init__(path)
        self._file, self._owner = path / "live.json", (player, run_id)
        self.journal: Journal | None = None
        """As it was found."""

    def save(self, journal: Journal) -> None:
        with self._reporting("write in"):
            write_atomically(self._file, journal.model_dump_json().encode(), private=True)

    def _load(self) -> None:
        if not self._file.exists():
            return
        try:
            self.journal = journal = read_record(Journal, self._file)
        except InputError as error:
            raise StateError(
                f"{error}. It is safe to remove it, but its inputs are lost"
            ) from error
        if (journal.player, journal.run_id) != self._owner:
            raise StateError(
                f"{self.path} holds the state of {journal.player} in the run {journal.run_id}: "
                "give each player and run its own folder"
            )
