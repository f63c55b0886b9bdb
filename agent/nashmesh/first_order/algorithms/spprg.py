"""The paper's Algorithm 2, expanded from its compact form."""

from nashmesh.first_order.algorithms.definition import Algorithm
from nashmesh.first_order.algorithms.iteration import Agent, Iterate, Iteration, Say, Step, reflect


def iterate(me: Agent, now: Iterate, before: Iterate) -> Iteration:
    """Step in x and z, exchange again on dual edges, then step in λ."""
    others, (Llam,) = yield Say(now.x, (now.lam,))
    x = me.descend(now.x, me.oracle.reflected(now.x, others) + now.lam @ me.A)
    z = now.z - me.nu * Llam

    _, (inflow,) = yield Say(None, (reflect(z, now.z) - me.gain * reflect(now.lam, before.lam),))
    return Step(Iterate(x, z, me.ascend(now.lam, me.A @ reflect(x, now.x) - me.b + inflow)))


algorithm = Algorithm(
    iterate,
    name="spprg",
    splitting="preconditioned",
    reach=0.41,  # below √2 − 1
    guarantee="monotone",
    colour="#009E73",
)
