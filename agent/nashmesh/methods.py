"""Which program a player runs. Only that one is imported."""

from typing import Any

from nashmesh.game.player import Player
from nashmesh.game.trader import Member
from nashmesh.lazy import Lazy
from nashmesh.records.schema import OneOf
from nashmesh.settings import Settings
from nashmesh.solver.base import AnySolver

_SCHEMAS = {
    "first-order": "first_order.progress:SCHEMA",
    "newton-2": "newton.progress:SCHEMA",
    "on-off": "on_off.progress:SCHEMA",
}
PROGRESS = OneOf("solver", Lazy(_SCHEMAS))
"""How a checkpoint stores any solver's progress."""


def solver_for(
    player: Member, settings: Settings, progress: Any = None, secret: bytes | None = None
) -> AnySolver:
    """`secret` is new for each run, outlasts a restart, and is known to this player alone."""
    if isinstance(player, Player):
        from nashmesh.first_order.program import FirstOrder

        return FirstOrder(player, settings, progress)
    if player.players[0].accounts:
        from nashmesh.on_off.program import OnOffNewton

        return OnOffNewton(player, settings, progress, secret)
    from nashmesh.newton.program import Newton

    return Newton(player, settings, progress, secret)
