"""How large a game may be here. That is checked before the slow work of reading it."""

import os
import re
from contextlib import suppress

from nashmesh.errors import InputError

MAX_VARIABLES = 2_000
MAX_PLAYERS = 200_000
MAX_UNBATCHED = 65_535  # as many as newton's sums take
_BYTES_BATCHED, _BYTES_UNBATCHED = 60_000, 200_000
"""What a player with a car takes over 24 periods, from reading to the saved result."""
_BYTES_BESIDE = 500_000_000
_ALWAYS_ALLOWED = 1_000

_NAME = r"""([\w-]++|"[^"\n]*+"|'[^'\n]*+')"""
_DOTTED = re.compile(rf"\n[ \t]*+\[?(?:players|companies)\.{_NAME}")
_SECTION = re.compile(r"\n\[(?:players|companies)\]((?:[^\n]*+\n(?![ \t]*\[))*+[^\n]*+)")
_KEY = re.compile(rf"\n{_NAME}[ \t]*+[=.]")
_ROW_OF_Q = re.compile(r"\nQ *= *\[\s*\[([^\]#]*+)\]")


def memory() -> float:
    """The bytes that this process may take: the machine's, or less by `ulimit`."""
    limits = [float("inf")]
    with suppress(ImportError, ValueError, OSError):
        import resource

        soft = (resource.getrlimit(one)[0] for one in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        limits += [one for one in soft if one != resource.RLIM_INFINITY]
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(limits)


def require_few_enough(players: int, *, batch: bool) -> None:
    """`batch` is false if each player is to be an agent of its own."""
    if players <= _ALWAYS_ALLOWED:
        return
    room = (available := memory()) - _BYTES_BESIDE
    there = f"there are {players} players"
    if players > MAX_PLAYERS:
        raise InputError(f"{there}; the limit is {MAX_PLAYERS}")
    if not batch and players > MAX_UNBATCHED:
        raise InputError(f"{there}; without --batch the limit is {MAX_UNBATCHED}")
    for applies, size, case in (
        (True, _BYTES_BATCHED, ""),
        (not batch, _BYTES_UNBATCHED, "without --batch and "),
    ):
        if applies and players * size > room:
            most = max(int(room / size), _ALWAYS_ALLOWED)
            raise InputError(
                f"{there}; {case}in {available / 1e9:.1f} GB of memory, the limit is {most}"
            )


def require_small_toml(text: str, *, batch: bool) -> None:
    """Counts what is written in the usual ways, since parsing a large file takes many seconds."""
    section = _SECTION.search(text)
    players = {*_DOTTED.findall(text), *_KEY.findall(section[1] if section else "")}
    require_few_enough(len(players), batch=batch)
    if any(row.rstrip(", \n").count(",") >= MAX_VARIABLES for row in _ROW_OF_Q.findall(text)):
        raise InputError(f"a row of Q has more than the limit of {MAX_VARIABLES} entries")
