"""Noticing when a player's folder holds code that is not meant for it."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from nashmesh.config.code import Carried
from nashmesh.words import listed

Code = Mapping[str, Sequence[Carried]]
"""What each player was given."""


def shared_code(code: Code) -> Iterator[str]:
    """A function that two players both name is no secret from either."""
    owners: dict[Path, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for player, parts in code.items():
        for part in parts:
            owners[part.home][part.name].append(player)
    for file, functions in owners.items():
        holders = [
            player for player, parts in code.items() if any(file in one.copies for one in parts)
        ]
        leaked = {name: users for name, users in functions.items() if set(holders) - set(users)}
        if leaked:
            whose = listed([f"{name} of {listed(users)}" for name, users in leaked.items()])
            yield (
                f"{file} goes whole to {listed(holders)}, who can all read {whose}: "
                "to keep costs private, give each player a file of its own"
            )


def stale_code(code: Code, folders: Mapping[str, Path]) -> Iterator[str]:
    for player, folder in folders.items():
        current = {copy for part in code[player] for copy in part.copies.values()}
        for file in sorted(set(folder.rglob("*.py")) - current):
            if not file.is_relative_to(folder / "algorithm"):
                yield f"{file} is not from this split, and may hold others' code: remove it"
