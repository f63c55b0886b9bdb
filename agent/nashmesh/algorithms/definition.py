"""What an algorithm states about itself. Everything else in nashmesh asks it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from nashmesh.algorithms.iteration import Agent, Iterate, Iteration

Guarantee = Literal["monotone", "strongly_monotone", "cocoercive", "symmetric", "sums"]
"""Classes of convex games that have an equilibrium. In "sums", players meet in nothing else."""
Splitting = Literal["plain", "preconditioned", "edge"]
Dashes = Literal["-", "--", "-.", ":"]


@dataclass(frozen=True, kw_only=True)
class Method:
    """Any way to solve a game. Ours take Okabe and Ito's colours, for colour-blind readers."""

    name: str
    guarantee: Guarantee | None = None
    """Where it is sure to converge, with exact gradients and the steps that agents choose."""
    colour: str | None = None
    dashes: Dashes = "-"


@dataclass(frozen=True)
class Algorithm(Method):
    """A first-order method: one function, which takes an agent through one iteration."""

    iterate: Callable[[Agent, Iterate, Iterate], Iteration]
    splitting: Splitting
    """The paper's 𝒜 + ℬ with Φ, its 𝒞 + 𝒟 with Ψ, or the latter on the incidence matrix."""
    reach: float
    """Step size times Lipschitz constant, within what the method's theory allows."""
    evaluations: int = 1
    """Of the gradient, in each iteration."""

    @property
    def on_edges(self) -> bool:
        return self.splitting == "edge"
