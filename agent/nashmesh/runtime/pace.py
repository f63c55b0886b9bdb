"""How often an agent reports, so that all statuses together stay a trickle."""

SLOW_ROUNDS_SECONDS = 2.0
_SHORTEST, _LONGEST_IN_SET_UP, _LONGEST = 0.5, 4.0, 30.0
_STATUSES_A_SECOND, _BYTES_A_SECOND = 100, 10**6


def status_seconds(players: int | None, size: int, uptime: float) -> float:
    """The pause between statuses. Before players are counted, a long set-up suggests many."""
    pause = (players or 1) * max(1 / _STATUSES_A_SECOND, size / _BYTES_A_SECOND)
    if players is None:
        pause = max(pause, min(uptime / 2, _LONGEST_IN_SET_UP))
    return min(max(pause, _SHORTEST), _LONGEST)
