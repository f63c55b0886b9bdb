"""Preconditioned forward-backward: SpPRG without reflection. It needs a cocoercive game."""

from nashmesh.first_order.algorithms.definition import Algorithm
from nashmesh.first_order.algorithms.iteration import Agent, Iterate, Iteration, Say, Step, reflect


def iterate(me: Agent, now: Iterate, before: Iterate) -> Iteration:
    others, (Llam,) = yield Say(now.x, (now.lam,))
    x = me.descend(now.x, me.oracle.gradient(now.x, others) + now.lam @ me.A)
    z = now.z - me.nu * Llam

    _, (inflow,) = yield Say(None, (reflect(z, now.z) - me.gain * now.lam,))
    return Step(Iterate(x, z, me.ascend(now.lam, me.A @ reflect(x, now.x) - me.b + inflow)))


algorithm = Algorithm(
    iterate,
    name="spfb",
    splitting="preconditioned",
    reach=1.0,  # below 2, if the game is symmetric
    guarantee="symmetric",
    colour="#CC79A7",
    dashes="--",
)
