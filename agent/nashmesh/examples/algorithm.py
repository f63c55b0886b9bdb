"""An algorithm of your own. Save it as mine.py, change it, and try

    nashmesh simulate GAME --algorithm mine.py:algorithm
    nashmesh compare GAME --algorithm mine.py:algorithm

It needs to know nothing of brokers, lost messages or restarts. This one is Popov's method, also
called optimistic gradient, on the operator of Franci and Grammatico's Algorithm 1.
"""

from nashmesh import Agent, Algorithm, Iterate, Iteration, Say, Step


def iterate(me: Agent, now: Iterate, before: Iterate) -> Iteration:
    """One iteration of one agent. An Iterate has its decision x, an auxiliary z and prices lam."""
    # Each `yield` is one exchange, and all agents must make the same ones. It gives the
    # neighbours' decisions, and Σⱼ wᵢⱼ(vᵢ − vⱼ) for each dual vector v that was sent.
    others, (Lz, Llam) = yield Say(now.x, (now.z, now.lam))

    # The shared constraints are me.A @ x ≤ me.b, summed over all agents.
    present = {
        "x": me.oracle.gradient(now.x, others) + now.lam @ me.A,
        "z": Llam,
        "lam": me.A @ now.x - me.b + Lz - me.gain * Llam,
    }

    # Keep arrays in me.memory, which survives a restart; a global variable would not.
    # me.iteration counts from 0.
    push = {key: 2 * value - me.memory.get(key, value) for key, value in present.items()}
    me.memory.update(present)

    # The agents choose the step sizes. `descend` and `ascend` take a step and project it.
    x = me.descend(now.x, push["x"])
    z = now.z - me.nu * push["z"]
    lam = me.ascend(now.lam, push["lam"])
    return Step(Iterate(x, z, lam))


algorithm = Algorithm(
    iterate,
    name="optimistic",
    # Which step sizes it gets: "plain" as sprg, "preconditioned" as spprg, "edge" as spprg-edge.
    splitting="plain",
    # Step size times Lipschitz constant. This method needs less than 1/2.
    reach=0.45,
    # How often an iteration calls me.oracle.
    evaluations=1,
    # It works entry by entry and takes no norm or sum, so a batch may run all agents in one call.
    stackable=True,
    # What you have proved, for `nashmesh check`: that it solves all "monotone" games, or those that
    # are "strongly_monotone", "cocoercive" or "symmetric".
    guarantee=None,
    # Its line in the figure of `nashmesh compare`.
    colour="#332288",
    dashes="-.",
)
