"""The updates and their step sizes. Arithmetic only: no topics, retries or checkpoints."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from nashmesh.algorithms import spfb, spprg, spprg_edge, sprg, two_step
from nashmesh.algorithms.iteration import Agent, Iterate, Iteration
from nashmesh.settings import AlgorithmName


@dataclass(frozen=True)
class Algorithm:
    iterate: Callable[[Agent, Iterate, Iterate], Iteration]
    splitting: Literal["plain", "preconditioned", "edge"]
    """The paper's 𝒜 + ℬ with Φ, its 𝒞 + 𝒟 with Ψ, or the latter on the incidence matrix."""
    reach: float
    """Step size times Lipschitz constant, within what the method's theory allows."""
    evaluations: int = 1
    """Of the gradient, in each iteration."""

    @property
    def on_edges(self) -> bool:
        return self.splitting == "edge"


ALGORITHMS: dict[AlgorithmName, Algorithm] = {
    "spprg-edge": Algorithm(spprg_edge.iterate, "edge", 0.49),  # below 1/2
    "sprg": Algorithm(sprg.iterate, "plain", 0.41),  # below √2 − 1
    "spprg": Algorithm(spprg.iterate, "preconditioned", 0.41),
    "spfb": Algorithm(spfb.iterate, "preconditioned", 1.0),  # below 2, if the game is symmetric
    "sfbf": Algorithm(
        two_step.forward_backward_forward, "plain", 0.7, 2
    ),  # below 1, less for noise
    "seg": Algorithm(two_step.extragradient, "plain", 0.7, 2),
}
