"""Noticing, before any work is done, that another algorithm would serve far better."""

from collections import Counter

import numpy as np

from nashmesh.config.kinds.base import GameFile
from nashmesh.config.kinds.general import QuadraticGame
from nashmesh.config.sizes import memory
from nashmesh.errors import InputError
from nashmesh.settings import Settings

_MANY_RIVALS, _MANY_PLAYERS = 16, 100
_MOST_NAMES, _BYTES_OF_A_NAME = 1.5e8, 32  # the names that the players pass around in set-up
_MOST_TRACKERS = 3_000  # agent by agent, where each learns the names of all
_MOST_RIVALRIES = 3_000_000  # pairs of rivals in a batch, counted from both ends


def advice(file: GameFile, settings: Settings) -> str | None:
    if settings.is_asynchronous and settings.algorithm not in ("spprg-edge", "spprg-tracking"):
        return f"{settings.algorithm} has no guarantee under asynchrony, and may not converge"
    if settings.by_sums or settings.tracks or settings.experimental() or not file.only_sums:
        return None
    rivals = _rivals(file)
    if sum(rivals) > _MANY_RIVALS * len(rivals):
        reason = f"its players would exchange up to {sum(rivals):,} messages in every round"
    elif len(rivals) > _MANY_PLAYERS:
        reason = f"the set-up of {len(rivals):,} players grows with the square of their number"
    elif file.kind == "market" or _has_linear_costs(file):
        reason = "linear costs can take it many thousands of iterations"
    else:
        return None
    return (
        f"this game is better served by --algorithm newton, which needs tens of iterations: "
        f"under {settings.algorithm}, {reason}"
    )


def require_room(file: GameFile, settings: Settings) -> None:
    """Refuse the default algorithm where it would only run out of memory."""
    chosen = (
        "algorithm" in file.solver.model_fields_set or settings.algorithm != file.solver.algorithm
    )
    if (
        not (chosen or settings.is_asynchronous)
        and (said := advice(file, settings))
        and sum(_rivals(file)) * len(file.names) > min(_MOST_NAMES, memory() / _BYTES_OF_A_NAME)
    ):
        raise InputError(f"{said}, and need gigabytes. To insist, name the algorithm in [solver]")


def require_not_too_large(file: GameFile, settings: Settings, *, batch: bool) -> None:
    if settings.tracks and not batch and len(file.names) > _MOST_TRACKERS:
        raise InputError(
            f"agent by agent, spprg-tracking takes {_MOST_TRACKERS:,} players, not "
            f"{len(file.names):,}: use `nashmesh simulate --batch`, without asynchrony"
        )
    hears_rivals = file.only_sums and not (settings.tracks or settings.by_sums)
    if batch and hears_rivals and (pairs := sum(_rivals(file))) > _MOST_RIVALRIES:
        raise InputError(
            f"under {settings.algorithm}, the players would exchange up to {pairs:,} messages in "
            f"every round, and a batch takes {_MOST_RIVALRIES:,}: use spprg-tracking or newton"
        )


def require_batchable(settings: Settings) -> None:
    if not settings.by_sums:
        raise InputError(
            f"over a network, or with its faults, --batch goes with --algorithm newton, "
            f"not with {settings.algorithm}"
        )


def _has_linear_costs(file: GameFile) -> bool:
    """Whether some player who shares a constraint has a variable with a linear cost."""
    players = file.players.values() if isinstance(file, QuadraticGame) else ()
    return any(not np.any(row) for player in players if player.uses for row in player.Q)


def _rivals(file: GameFile) -> list[int]:
    """For each player, at most how many others it would hear from."""
    stakes = file.stakes()
    if isinstance(file, QuadraticGame):
        return [2] * len(stakes)
    users = Counter(name for names in stakes.values() for name in names)
    return [min(len(stakes) - 1, sum(users[k] - 1 for k in names)) for names in stakes.values()]
