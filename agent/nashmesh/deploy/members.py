"""The roster of a site's folder, which each `split --serve` into that folder continues."""

import math
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from nashmesh.atomic import write_atomically
from nashmesh.config.documents import read_document
from nashmesh.config.kinds.market import MarketPlayerFile
from nashmesh.config.members import MAX_VERSIONS, Membership, Roster
from nashmesh.config.player_file import parse_player
from nashmesh.config.split import is_generated
from nashmesh.errors import InputError

_FILE_NAME = "members.json"


def player_files(site: Path) -> dict[Path, MarketPlayerFile]:
    """Those that `split` has written there for a market game, the newest first."""
    files = {}
    for path in sorted(site.glob("*.toml"), key=lambda path: -path.stat().st_mtime_ns):
        with suppress(InputError):
            if is_generated(path) and isinstance(
                file := parse_player(read_document(path)), MarketPlayerFile
            ):
                files[path] = file
    return files


def read_roster(site: Path) -> Roster | None:
    """A folder without one, as version 0.1.0 wrote it, has it in its players' files."""
    if (path := site / _FILE_NAME).exists():
        try:
            return Roster.model_validate_json(path.read_text(encoding="utf-8-sig"))
        except ValueError as error:
            raise InputError(
                f"{path} is damaged. Remove it: the players' files have the same"
            ) from error
    files = list(player_files(site).values())
    if not files:
        return None
    if files[0].members:
        return files[0].members
    totals: dict[str, float] = {}
    of_last_split = [file for file in files if _agrees_on_totals(file, totals)]
    return Roster(changes=[_members(of_last_split)])


def write_roster(site: Path, roster: Roster) -> None:
    write_atomically(site / _FILE_NAME, roster.model_dump_json(indent=1).encode() + b"\n")


def next_roster(site: Path, files: Sequence[MarketPlayerFile]) -> Roster:
    """A game that has no member in common with the folder's begins a new site."""
    members, before = _members(files), read_roster(site) if site.is_dir() else None
    if before is None or not before.members.keys() & members.keys():
        return Roster(changes=[members])
    if before.version >= MAX_VERSIONS and before.members != members:
        raise InputError(
            f"the members of {site} have changed {MAX_VERSIONS:,} times, which is the limit"
        )
    return before.with_members(members)


def _members(files: Sequence[MarketPlayerFile]) -> dict[str, Membership]:
    return {
        file.name: Membership(share=file.player.share, markets=sorted(file.markets))
        for file in sorted(files, key=lambda file: file.name)
        if file.markets
    }


def _agrees_on_totals(file: MarketPlayerFile, totals: dict[str, float]) -> bool:
    """All files of one split imply the same sum of shares in each market. Notes new markets'."""
    own = {name: file.player.share / (one.portion or 1.0) for name, one in file.markets.items()}
    if not all(math.isclose(totals.get(name, total), total) for name, total in own.items()):
        return False
    totals.update(own)
    return True
