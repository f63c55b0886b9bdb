"""Which program a player runs."""

from typing import Any

from nashmesh.game.player import Player
from nashmesh.game.trader import Member
from nashmesh.records.schema import OneOf
from nashmesh.settings import Settings
from nashmesh.solver.base import AnySolver
from nashmesh.solver.first_order import progress as first_order
from nashmesh.solver.first_order.program import FirstOrder
from nashmesh.solver.newton import progress as newton

PROGRESS = OneOf("solver", {"first-order": first_order.SCHEMA, "newton": newton.SCHEMA})
"""How a checkpoint stores any solver's progress."""


def solver_for(
    player: Member, settings: Settings, progress: Any = None, secret: bytes | None = None
) -> AnySolver:
    """`secret` is new for each run, outlasts a restart, and is known to this player alone."""
    if not isinstance(player, Player):
        from nashmesh.solver.newton.program import Newton

        return Newton(player, settings, progress, secret)
    return FirstOrder(player, settings, progress)
