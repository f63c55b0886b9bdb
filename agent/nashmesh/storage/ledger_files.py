"""A ledger on disk: numbered files of JSON lines, which are only ever added to.

A power cut or a full disk can tear the last line. Readers pass over a torn line, and a writer
begins on a new one.
"""

import json
import os
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from pydantic import ValidationError

from nashmesh import atomic
from nashmesh.errors import InputError
from nashmesh.records.ledger import LedgerEntry, LedgerHeader

_FILE_BYTES = 500_000


class LedgerFiles:
    def __init__(self, state: Path) -> None:
        self.folder = state / "ledger"
        self.damaged = 0
        """How many lines could not be read."""
        self._has_header: Path | None = None

    def paths(self) -> list[Path]:
        return sorted(self.folder.glob("[0-9]" * 6 + ".jsonl"))

    def read(
        self, paths: Sequence[Path] | None = None
    ) -> Iterator[tuple[LedgerHeader, LedgerEntry]]:
        """In the order of writing. Raises InputError for a format that it does not know."""
        header = None
        for path in self.paths() if paths is None else paths:
            waiting: list[LedgerEntry] = []  # a header may be damaged too
            with path.open("rb") as file:
                for line in filter(bytes.strip, file):
                    match self._parsed(line, path):
                        case LedgerHeader() as found:
                            header = found
                        case LedgerEntry() as entry:
                            waiting.append(entry)
                    if header:
                        yield from ((header, entry) for entry in waiting)
                        waiting = []
            self.damaged += len(waiting)

    def recent(self, since: float) -> Iterator[LedgerEntry]:
        """Whole files, from the last one that reaches back to this time."""
        paths, first = self.paths(), 0
        for first in reversed(range(len(paths))):
            if (found := next(self.read([paths[first]]), None)) and found[1].begins < since:
                break
        return (entry for _, entry in self.read(paths[first:]))

    def append(self, header: LedgerHeader, entries: Sequence[LedgerEntry]) -> None:
        """In one write. After an OSError, give the same entries again."""
        self.folder.mkdir(mode=0o700, exist_ok=True)
        paths = self.paths()
        path = paths[-1] if paths else self.folder / "000001.jsonl"
        if paths and path.stat().st_size >= _FILE_BYTES:
            path = path.with_stem(f"{int(path.stem) + 1:06}")
        lines = [one.model_dump_json(exclude_defaults=True) for one in entries]
        is_first, self._has_header = self._has_header != path or not path.exists(), None
        if is_first:
            lines = ["", header.model_dump_json(), *lines]
        with open(path, "ab", opener=partial(os.open, mode=0o600)) as file:
            file.write("".join(f"{line}\n" for line in lines).encode())
            atomic.sync_file(file)
        if is_first:
            atomic.sync_folder(self.folder)
            atomic.sync_folder(self.folder.parent)
        self._has_header = path

    def _parsed(self, line: bytes, path: Path) -> LedgerHeader | LedgerEntry | None:
        try:
            if not line.startswith(b'{"format"'):
                return LedgerEntry.model_validate_json(line)
            if (version := json.loads(line)["format"]) != 1:
                raise InputError(f"{path} has format {version!r:.20}: use a newer nashmesh")
            return LedgerHeader.model_validate_json(line)
        except (ValidationError, json.JSONDecodeError, UnicodeDecodeError):
            self.damaged += 1
            return None
