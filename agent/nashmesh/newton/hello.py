"""The first message on every link of a `newton` run."""

from pydantic import Field

from nashmesh import __version__
from nashmesh.errors import MismatchError
from nashmesh.game.trader import Trader
from nashmesh.settings import Settings
from nashmesh.solver.base import require_same
from nashmesh.solver.hello import CommonHello, require_compatible_versions

_OLDEST_PARTNER = "0.2.0"
_FOR_OLDER_AGENTS = {"the version of nashmesh's newton (None stands for 0.1.0)": _OLDEST_PARTNER}
"""Older agents check no version, but they do name any setting that they do not share."""


class NewtonHello(CommonHello):
    child: bool | None
    """Whether the receiver is the sender's parent; None if the players have yet to find a tree."""
    key: str = Field(default="", pattern="^([0-9a-f]{64})?$")
    """The sender's public key, unless this is a simulation or a check."""

    @classmethod
    def to(
        cls, neighbour: str, trader: Trader, settings: Settings, key: bytes = b""
    ) -> "NewtonHello":
        common = settings.model_dump(
            include={"algorithm", "tolerance", "max_iterations", "seed", "exact", "root"}
        )
        common |= {"price_takers": not trader.strategic, "[tree] being given": bool(trader.place)}
        if accounts := trader.players[0].accounts:
            common |= accounts.clock
        return cls(
            version=__version__,
            needs_version=_OLDEST_PARTNER,
            settings=_FOR_OLDER_AGENTS | common,
            child=trader.place and trader.place.parent == neighbour,
            key=key.hex(),
        )


def check_agreement(hellos: dict[str, NewtonHello]) -> None:
    require_compatible_versions(hellos)
    (a, first), (b, second) = sorted(hellos.items())
    for key in first.settings | second.settings:
        require_same(key, {a: first.settings.get(key), b: second.settings.get(key)})
    if first.child is not None and first.child == second.child:
        raise MismatchError(f"of {a} and {b}, exactly one must name the other as its tree.parent")
