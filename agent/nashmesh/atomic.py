"""Writing a file that a power cut cannot tear."""

import os
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import BinaryIO

_syncing = True


def stop_syncing() -> None:
    """For a process whose files are of no use after a power cut. A kill still cannot tear them."""
    global _syncing
    _syncing = False


def write_atomically(path: Path, data: bytes | Iterable[bytes], *, private: bool = False) -> None:
    """Replace a file so that a power cut leaves the old content or the new, never a mix.

    Only its owner can read a `private` one, from its first byte on.
    """
    draft = path.with_name(path.name + ".part")
    try:
        draft.unlink(missing_ok=True)
        with open(draft, "xb", opener=partial(os.open, mode=0o600 if private else 0o666)) as file:
            file.writelines([data] if isinstance(data, bytes) else data)
            sync_file(file)
        draft.replace(path)
    except OSError:
        draft.unlink(missing_ok=True)
        raise
    sync_folder(path.parent)


def sync_file(file: BinaryIO) -> None:
    file.flush()
    if _syncing:
        os.fsync(file.fileno())


def sync_folder(path: Path) -> None:
    """So that the names of its files survive a power cut."""
    if _syncing and os.name == "posix":
        folder = os.open(path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
