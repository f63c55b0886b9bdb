"""The terms in which an algorithm is written: what an agent has, says and hears."""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from nashmesh.first_order.oracle import Oracle
from nashmesh.game.arrays import Array
from nashmesh.game.local_set import Descent


class Iterate(NamedTuple):
    """One agent's part of ω = (x, z, λ). Under `spprg-edge`, z is the net flow y."""

    x: Array
    z: Array
    lam: Array


class Say(NamedTuple):
    """One exchange: x goes to those whose cost it enters, and `duals` to dual neighbours."""

    x: Array | None
    duals: tuple[Array, ...]


class Heard(NamedTuple):
    others: Array
    """The neighbours' decisions that enter our cost."""
    laplacians: Sequence[Array]
    """(Lv)ᵢ = Σⱼ wᵢⱼ(vᵢ − vⱼ), for each v in `duals`."""


class Send(NamedTuple):
    """One exchange of named arrays along the graph. It gives an `Inbox`.

    `Send({"x": x})` goes to all of `me.neighbours`, `Send({"ash": {"x": x}})` only to those that
    it names, and `Send({})` to nobody.
    """

    arrays: Mapping[str, Any] = MappingProxyType({})


Inbox = dict[str, dict[str, Array]]
"""For each neighbour who sent anything, its named arrays."""


class Step(NamedTuple):
    after: Iterate
    trial: Iterate | None = None
    """The plain projected step, if that is not `after`. Its length is the residual."""


Iteration = Generator[Say | Send, Any, Step]
"""The generator is sent a `Heard` for each `Say`, and an `Inbox` for each `Send`."""


@dataclass(frozen=True)
class Agent:
    """Constraints are in the form Ax ≤ b or Ax = b, and everything is in the game's own units."""

    oracle: Oracle
    A: Array
    b: Array
    """This agent's share of the right-hand side. With curved constraints, read it after the
    gradient: it then lacks what A leaves out at that point."""
    lam_floor: Array
    """The lower bound of λ: zero, or −∞ for an equality."""
    descend: Descent
    """(x, g) ↦ proj_Ω[x − αg]; with `l1` or `prox`, the proximal step."""
    nu: Array
    sigma: Array
    gain: Array
    """The factor on Lλ in the λ update. It is how rescaling a constraint looks in raw units."""
    memory: dict[str, Array] = field(default_factory=dict)
    """Whatever else a user's algorithm needs in later iterations. Checkpoints keep it."""
    name: str = ""
    players: int = 1
    """How many players the game has."""
    neighbours: Mapping[str, float] = field(default_factory=dict)
    """The agent's neighbours in the graph, with the weight of each edge."""
    labels: tuple[str, ...] = ()
    """The names by which others read the entries of x."""
    reads: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """Whose variables enter the cost, and which. In this order they make the vector `others`."""
    leak: Array | None = None
    """Under `spprg-tracking`, how strongly each entry of λ is drawn to zero."""

    @property
    def rng(self) -> np.random.Generator:
        """A generator that depends only on the seed, agent and iteration, also after a crash."""
        return self.oracle.rng

    @property
    def iteration(self) -> int:
        return self.oracle.iteration

    def force(self, at: Iterate, others: Array) -> Array:
        """F(x) + Aᵀλ, from a new batch, at a point that need not be the present iterate."""
        if self.oracle.remainder:
            self.oracle.remainder.lam = at.lam
        return self.oracle.gradient(at.x, others) + at.lam @ self.A

    def ascend(self, lam: Array, excess: Array) -> Array:
        """[λ + σ·excess]₊"""
        lam = np.maximum(lam + self.sigma * excess, self.lam_floor)
        return lam if self.leak is None else lam / (1 + self.sigma * self.leak)


def reflect(now: Array, before: Array) -> Array:
    return now + (now - before)
