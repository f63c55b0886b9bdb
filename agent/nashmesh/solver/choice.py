"""Which program a player runs."""

from typing import Any

from nashmesh.game.player import Player
from nashmesh.game.trader import Member
from nashmesh.records.schema import OneOf
from nashmesh.settings import Settings
from nashmesh.solver.base import AnySolver
from nashmesh.solver.first_order import progress as first_order
from nashmesh.solver.first_order.program import FirstOrder

PROGRESS = OneOf("solver", {"first-order": first_order.SCHEMA})
"""How a checkpoint stores any solver's progress."""


def solver_for(
    player: Member, settings: Settings, progress: Any = None, secret: bytes | None = None
) -> AnySolver:
    """`secret` is new for each run, outlasts a restart, and is known to this player alone."""
    assert isinstance(player, Player)
    return FirstOrder(player, settings, progress)
