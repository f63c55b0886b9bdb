"""Where a player begins, if it goes on from an earlier result."""

from dataclasses import replace

from pydantic import Field

from nashmesh.errors import InputError
from nashmesh.game.player import Player, WarmStart
from nashmesh.settings import Table

NOT_FOR_NEWTON = (
    "newton chooses its own start, inside the limits: "
    "to begin from an earlier result, use --algorithm spprg-edge"
)


class WarmStartTable(Table):
    """`[warm_start]` in a player's file."""

    x: dict[str, float] | list[float]
    """By the variables' names, or else all of them in order."""
    multipliers: dict[str, float] = Field(default_factory=dict)
    auxiliary: dict[str, float] = Field(default_factory=dict)

    def applied_to(self, player: Player) -> Player:
        x = self.x
        if isinstance(x, list):
            if len(x) != player.size:
                raise InputError(
                    f"the result to start from has {len(x)} number(s) for it, not {player.size}"
                )
            x = dict(zip(player.labels, x, strict=True))
        elif x.keys().isdisjoint(player.labels) and len(x) == player.size:  # they were renamed
            x = dict(zip(player.labels, x.values(), strict=True))
        return replace(player, warm_start=WarmStart(x, self.multipliers, self.auxiliary))
