"""What an algorithm states about itself, so that no other module needs to know it by name."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NoReturn, get_args

from nashmesh.errors import InputError
from nashmesh.first_order.algorithms.iteration import Agent, Iterate, Iteration

Guarantee = Literal["monotone", "strongly_monotone", "cocoercive", "symmetric", "sums"]
"""Classes of convex games that have an equilibrium. In "sums", players meet in nothing else."""
Splitting = Literal["plain", "preconditioned", "edge"]
Dashes = Literal["-", "--", "-.", ":"]


@dataclass(frozen=True, kw_only=True)
class Method:
    """Any way to solve a game. Ours take Okabe and Ito's colours, for colour-blind readers."""

    name: str
    guarantee: Guarantee | None = None
    """The games on which it is sure to converge, with exact gradients and the agents' own steps."""
    colour: str | None = None
    dashes: Dashes = "-"

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and re.fullmatch(r"\w[\w .+()=-]{0,39}", self.name)):
            self._refuse("name", "up to 40 letters, digits, spaces and marks such as - or +")
        if not isinstance(self.colour, str | None):
            self._refuse("colour", 'text, such as "#882255"')
        self._require_one_of("guarantee", (*get_args(Guarantee), None))
        self._require_one_of("dashes", get_args(Dashes))

    def _require_one_of(self, key: str, choices: tuple[object, ...]) -> None:
        if getattr(self, key) not in choices:
            self._refuse(key, f"one of {', '.join(map(repr, choices))}")

    def _refuse(self, key: str, rule: str) -> NoReturn:
        raise InputError(f"an algorithm's {key} must be {rule}, not {getattr(self, key)!r:.40}")


@dataclass(frozen=True)
class Algorithm(Method):
    """A first-order method: one function, which takes an agent through one iteration."""

    iterate: Callable[[Agent, Iterate, Iterate], Iteration]
    splitting: Splitting
    """The paper's 𝒜 + ℬ with Φ, its 𝒞 + 𝒟 with Ψ, or the latter on the incidence matrix."""
    reach: float
    """Step size times Lipschitz constant, within what the method's theory allows."""
    evaluations: int = 1
    """How often an iteration evaluates the gradient."""
    stackable: bool = False
    """Whether a batch may call `iterate` once for all agents, as if they were one large agent.

    It may, if `iterate` only uses `Say`, works entry by entry, and takes no norm or sum of its own.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_one_of("splitting", get_args(Splitting))
        self._require_one_of("stackable", (False, True))
        if not callable(self.iterate):
            self._refuse("iterate", "a function")
        if not (isinstance(self.reach, int | float) and 0 < self.reach < math.inf):
            self._refuse("reach", "a positive number")
        if not (isinstance(self.evaluations, int) and 1 <= self.evaluations <= 1000):
            self._refuse("evaluations", "a whole number from 1 to 1000")

    @property
    def on_edges(self) -> bool:
        return self.splitting == "edge"
