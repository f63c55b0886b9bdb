"""The paper's Algorithm 1, expanded from its compact form."""

from nashmesh.first_order.algorithms.definition import Algorithm
from nashmesh.first_order.algorithms.iteration import Agent, Iterate, Iteration, Say, Step, reflect


def iterate(me: Agent, now: Iterate, before: Iterate) -> Iteration:
    """Reflect, exchange once, take a projected step."""
    x, z, lam = map(reflect, now, before)
    others, (Lz, Llam) = yield Say(now.x, (z, lam))

    gradient = me.oracle.reflected(now.x, others) + lam @ me.A
    excess = me.A @ x - me.b + Lz - me.gain * Llam
    return Step(
        Iterate(me.descend(now.x, gradient), now.z - me.nu * Llam, me.ascend(now.lam, excess))
    )


algorithm = Algorithm(
    iterate,
    name="sprg",
    splitting="plain",
    reach=0.41,  # below √2 − 1
    guarantee="monotone",
    colour="#0072B2",
)
