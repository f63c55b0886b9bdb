"""Who an agent is waiting for, and why, in words."""

from collections.abc import Sequence

from nashmesh.protocol.link import Link
from nashmesh.words import listed

_SILENCE = 3.0  # seconds; a live neighbour answers a question well within that time


def _is_silent(link: Link, now: float, timeout: float) -> bool:
    unanswered = now - link.asked_at if link.asked_at > link.heard_at else 0.0
    return not link.heard or unanswered >= min(_SILENCE, timeout / 2)


def silent_players(awaited: Sequence[Link], now: float, timeout: float) -> list[str]:
    """The silent players who hold us up, directly or through players who wait for them."""
    names: set[str] = set()
    for link in awaited:
        names.update([link.name] if _is_silent(link, now, timeout) else link.their_silent)
    return sorted(names)[:5]


def describe_wait(
    name: str, awaited: Sequence[Link], round: int, seconds: float, now: float, timeout: float
) -> str:
    silent = [link for link in awaited if _is_silent(link, now, timeout)]
    alive = [link for link in awaited if link not in silent]
    names = listed([link.name for link in awaited])
    parts = [f"still waiting for {names} in round {round} after {seconds:.0f} s"]
    if replaced := [link.name for link in silent if link.other_epoch]:
        parts.append(f"{listed(replaced)} came back with another state, file or settings")
    if gone := [link.name for link in silent if link.heard and not link.other_epoch]:
        parts.append(f"{listed(gone)} went offline")
    if unheard := [link.name for link in silent if not link.heard and not link.other_epoch]:
        parts.append(
            f"no answer yet from {listed(unheard)} (not started, another --run-id or "
            "--topic-prefix, a file that does not list us, or the broker's ACL)"
        )
    beyond = sorted(set(silent_players(alive, now, timeout)) - {link.name for link in silent})
    if name in beyond:
        parts.append("others do not hear us, so the broker is losing our messages")
    elif beyond:
        parts.append(f"the run is held up by {listed(beyond)}")
    elif alive and not silent and seconds > min(_SILENCE + 1, timeout / 2):
        parts.append("they are online, so some player is busy computing")
    return "; ".join(parts)
