"""The first message on every link of a `newton` run."""

from typing import Any

from nashmesh.errors import MismatchError
from nashmesh.game.trader import Trader
from nashmesh.records.status import Record
from nashmesh.settings import Settings
from nashmesh.solver.base import require_same


class NewtonHello(Record):
    settings: dict[str, Any]
    child: bool | None
    """Whether the receiver is the sender's parent; None if they are to find a tree."""

    @classmethod
    def to(cls, neighbour: str, trader: Trader, settings: Settings) -> "NewtonHello":
        common = settings.model_dump(
            include={"algorithm", "tolerance", "max_iterations", "seed", "exact"}
        )
        common |= {"price_takers": not trader.strategic, "[tree] being given": bool(trader.place)}
        common |= trader.accounts.clock if trader.accounts else {}
        return cls(settings=common, child=trader.place and trader.place.parent == neighbour)


def check_agreement(hellos: dict[str, NewtonHello]) -> None:
    (a, first), (b, second) = sorted(hellos.items())
    for key in first.settings | second.settings:
        require_same(key, {a: first.settings.get(key), b: second.settings.get(key)})
    if first.child is not None and first.child == second.child:
        raise MismatchError(f"of {a} and {b}, exactly one must name the other as its tree.parent")
