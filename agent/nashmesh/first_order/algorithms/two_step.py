"""The two baselines that evaluate the paper's operator 𝒜 twice in each iteration."""

from collections.abc import Generator

from nashmesh.first_order.algorithms.definition import Algorithm
from nashmesh.first_order.algorithms.iteration import Agent, Heard, Iterate, Iteration, Say, Step


def extragradient(me: Agent, now: Iterate, before: Iterate) -> Iteration:
    """SEG: look ahead, then step from where we were with what we saw there."""
    trial = _step(me, now, (yield from _operator(me, now)))
    return Step(_step(me, now, (yield from _operator(me, trial))), trial)


def forward_backward_forward(me: Agent, now: Iterate, before: Iterate) -> Iteration:
    """Tseng's SFBF. Its correction is projected too, so that every iterate is feasible."""
    here = yield from _operator(me, now)
    trial = _step(me, now, here)
    there = yield from _operator(me, trial)
    change = Iterate(there.x - here.x, there.z - here.z, there.lam - here.lam)
    return Step(_step(me, trial, change, charge=0.0), trial)


def _operator(me: Agent, at: Iterate) -> Generator[Say, Heard, Iterate]:
    """This agent's rows of 𝒜(ω)."""
    others, (Lz, Llam) = yield Say(at.x, (at.z, at.lam))
    gradient = me.force(at, others)
    return Iterate(gradient, Llam, me.gain * Llam + me.b - me.A @ at.x - Lz)


def _step(me: Agent, start: Iterate, value: Iterate, charge: float = 1.0) -> Iterate:
    """proj[ω − Φ⁻¹·value]. Without `charge`, the kinks of a cost do not count a second time."""
    x = me.descend(start.x, value.x, charge)
    return Iterate(x, start.z - me.nu * value.z, me.ascend(start.lam, -value.lam))


sfbf = Algorithm(
    forward_backward_forward,
    name="sfbf",
    splitting="plain",
    reach=0.7,  # below 1, less for noise
    evaluations=2,
    guarantee="monotone",
    colour="#E69F00",
    dashes="--",
)
seg = Algorithm(
    extragradient,
    name="seg",
    splitting="plain",
    reach=0.7,
    evaluations=2,
    guarantee="monotone",
    colour="#333333",
    dashes=":",
)
