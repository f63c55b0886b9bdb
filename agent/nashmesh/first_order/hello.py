"""The first message on every edge, and the disagreements that it brings to light."""

from collections.abc import Iterator
from typing import Any

from pydantic import Field

from nashmesh import __version__
from nashmesh.errors import MismatchError
from nashmesh.first_order.algorithms import chosen
from nashmesh.game.player import Constraint, Player, Sense
from nashmesh.game.streams import streams
from nashmesh.game.trader import digest
from nashmesh.settings import Settings
from nashmesh.solver.base import require_same
from nashmesh.solver.hello import CommonHello, require_compatible_versions, version_mismatch

# Two releases call themselves 0.1.0. Only the later one, which we can work with, sends this key.
_STOPPING_RULES = "the version of nashmesh's stopping rules (upgrade the one with None)"
WITH_FUNCTIONS = "0.3.0"
"""The first version with curved constraints, warm starts, and restarts in any slow run."""


class FirstOrderHello(CommonHello):
    size: int = Field(ge=1, le=10**6)
    weight: float | None
    """The weight of the edge, if the edge is in the dual graph."""
    constraints: dict[str, tuple[Sense, float]]
    reads: list[str] | None
    """The receiver's variables that enter the sender's cost; None for all of them."""
    expects: int | None
    """How many variables the sender takes the receiver to have."""
    offers: list[str]
    streams: dict[str, str] = Field(default_factory=dict)
    terms: dict[str, str] = Field(default_factory=dict)
    """For each curved or one-sided constraint, its players and whom it binds."""

    @classmethod
    def to(cls, neighbour: str, player: Player, settings: Settings) -> "FirstOrderHello":
        reading = player.reads.get(neighbour)
        labels = reading.labels if reading else ()
        law = None if settings.exact else player.cost.law
        return cls(
            version=__version__,
            settings=_common(player, settings),
            size=player.size,
            weight=player.dual.get(neighbour),
            constraints={name: (one.sense, one.bound) for name, one in player.constraints.items()},
            reads=None if labels is None else list(labels),
            expects=reading.size if reading else None,
            offers=list(player.offers.get(neighbour, ())),
            streams=streams(law.noise if law else ()),
            terms={name: said for name, one in player.constraints.items() if (said := _terms(one))},
        )

    def wanted_from(self, other: "FirstOrderHello") -> list[str]:
        return [str(k + 1) for k in range(other.size)] if self.reads is None else self.reads


def _terms(constraint: Constraint) -> str:
    parts = [f"binds {', '.join(constraint.binds)}"] if constraint.binds else []
    if constraint.curve and constraint.is_joint:
        params = digest(constraint.curve.code.params)[:8]
        parts.append(f"a function of {', '.join(constraint.curve.players)} (params {params})")
    return " and ".join(parts)


def _common(player: Player, settings: Settings) -> dict[str, Any]:
    """What both ends must agree on."""
    steps, written = settings.steps, settings.written()
    return {key: value for key, value in written.items() if key not in ("steps", "topology")} | {
        "algorithm": settings.algorithm_version,
        _STOPPING_RULES: 2,
        "kind": "cournot" if player.demand else player.cost.kind,
        "steps.nu or steps.sigma being given": steps.nu is not None or steps.sigma is not None,
        "steps.nu": steps.nu if chosen(settings).on_edges else None,
        **(player.accounts.clock if player.accounts else {}),
    }


def check_agreement(hellos: dict[str, FirstOrderHello]) -> None:
    """Both ends of an edge call this on the same two hellos, and so raise the same error."""
    require_compatible_versions(hellos)
    for name, hello in hellos.items():
        if _STOPPING_RULES not in hello.settings:
            raise version_mismatch(hellos, name)
    (a, first), (b, second) = sorted(hellos.items())
    for what, one, other in _claims(first, second):
        require_same(what, {a: one, b: other})
    for reader, asks, owner, has in ((a, first, b, second), (b, second, a, first)):
        if asks.expects not in (None, has.size):
            raise MismatchError(
                f"{reader}'s cost takes {owner} to have {asks.expects} variable(s), "
                f"but it has {has.size}"
            )
        if refused := [label for label in asks.wanted_from(has) if label not in has.offers]:
            cournot = has.settings.get("kind") == "cournot"
            place = f"the rivals in market {refused[0]}" if cournot else "read_by"
            raise MismatchError(
                f"{reader}'s {'file' if asks.terms else 'cost'} depends on {owner}, "
                f"but {owner}'s file does not list {reader} in {place}"
            )


def _claims(one: FirstOrderHello, other: FirstOrderHello) -> Iterator[tuple[str, object, object]]:
    for key in one.settings | other.settings:
        yield key, one.settings.get(key), other.settings.get(key)
    for name in sorted(one.streams.keys() & other.streams.keys()):
        yield f"{name} samples", one.streams[name], other.streams[name]
    yield "their edge's weight", one.weight or "no dual edge", other.weight or "no dual edge"
    for name in sorted(one.constraints.keys() & other.constraints.keys()):
        yield f"constraint {name}", *("{} {}".format(*h.constraints[name]) for h in (one, other))  # type: ignore[misc]
        yield f"constraint {name}", *(h.terms.get(name, "a plain sum") for h in (one, other))  # type: ignore[misc]
