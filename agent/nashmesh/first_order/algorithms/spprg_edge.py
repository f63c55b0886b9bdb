"""SpPRG on a splitting with the graph's incidence matrix in place of its Laplacian."""

from nashmesh.first_order.algorithms.definition import Algorithm
from nashmesh.first_order.algorithms.iteration import Agent, Iterate, Iteration, Say, Step, reflect


def iterate(me: Agent, now: Iterate, before: Iterate) -> Iteration:
    """One exchange, of x and λ. The net flow y never leaves the agent."""
    others, (Llam,) = yield Say(now.x, (now.lam,))

    x = me.descend(now.x, me.oracle.reflected(now.x, others) + now.lam @ me.A)
    y = now.z + me.nu * Llam
    excess = me.A @ reflect(x, now.x) - me.b - reflect(y, now.z)
    return Step(Iterate(x, y, me.ascend(now.lam, excess)))


algorithm = Algorithm(
    iterate,
    name="spprg-edge",
    splitting="edge",
    reach=0.49,  # below 1/2
    guarantee="monotone",
    colour="#D55E00",
)
# The same update, in which λ also has an entry for each market: the agent's estimate of
# slope × total. `ascend` lets those entries leak, and so they follow the totals.
tracking = Algorithm(
    iterate,
    name="spprg-tracking",
    splitting="edge",
    reach=0.49,
    guarantee="sums",
    colour="#882255",
    dashes=":",
)
