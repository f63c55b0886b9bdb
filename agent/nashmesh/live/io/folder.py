"""A live player's folder: one small file that holds its journal, and its ledger."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

from nashmesh.atomic import write_atomically
from nashmesh.errors import InputError, StateError
from nashmesh.live.io.journal import Journal
from nashmesh.records.ledger import LedgerEntry, LedgerHeader
from nashmesh.results import read_record
from nashmesh.storage.folder import Folder
from nashmesh.storage.ledger_files import LedgerFiles

log = logging.getLogger(__name__)


class LiveFolder(Folder):
    def __init__(self, path: Path, player: str, run_id: str) -> None:
        super().__init__(path)
        self._file, self._owner = path / "live.json", (player, run_id)
        self.journal: Journal | None = None
        """As it was found."""
        self.warning: str | None = None
        self._ledger = LedgerFiles(path)

    def save(self, journal: Journal) -> None:
        with self._reporting("write in"):
            write_atomically(self._file, journal.model_dump_json().encode(), private=True)

    def recent_entries(self, since: float) -> Iterator[LedgerEntry]:
        with self._reporting("read"):
            yield from self._ledger.recent(since)

    def append(self, header: LedgerHeader, entries: Sequence[LedgerEntry]) -> None:
        with self._reporting("write in"):
            self._ledger.append(header, entries)

    def _load(self) -> None:
        if not self._file.exists():
            return
        try:
            self.journal = journal = read_record(Journal, self._file)
        except InputError as error:
            self._set_aside(error)
            return
        if (journal.player, journal.run_id) != self._owner:
            raise StateError(
                f"{self.path} holds the state of {journal.player} in the run {journal.run_id}: "
                "give each player and run its own folder"
            )

    def _set_aside(self, error: InputError) -> None:
        """A node that stayed down would leave its devices idle until somebody came."""
        aside = self._file.with_name("live.json.damaged")
        with self._reporting("write in"):
            self._file.replace(aside)
        self.warning = f"its live.json was damaged, and is set aside as {aside.name}"
        log.warning(
            "%s; set aside as %s, and starting afresh",
            error,
            aside,
            extra={"player": self._owner[0]},
        )
