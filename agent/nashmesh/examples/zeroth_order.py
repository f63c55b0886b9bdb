"""spprg-edge with payoff feedback: each step sees values of the cost, and no gradient.

Save it as mine.py, and try:  nashmesh compare GAME --algorithm sprg --algorithm mine.py:algorithm
"""

import numpy as np

from nashmesh import Agent, Algorithm, Iterate, Iteration, Say, Step


def iterate(me: Agent, now: Iterate, before: Iterate) -> Iteration:
    others, (Llam,) = yield Say(now.x, (now.lam,))

    # Two payoffs along each of some random orthogonal directions, all for the same sample.
    sample = me.oracle.sample(min(100 * (me.iteration + 1), 10_000))
    directions = np.linalg.qr(me.rng.normal(size=(len(now.x), len(now.x))))[0]
    offset = 1e-3 * np.where(now.x == 0, 1, abs(now.x))
    rises = [
        me.oracle.cost(now.x + offset * one, others, sample)
        - me.oracle.cost(now.x - offset * one, others, sample)
        for one in directions
    ]
    slope = np.array(rises) @ directions / (2 * offset)

    reflected = 2 * slope - me.memory.get("slope", slope)
    me.memory["slope"] = slope
    x = me.descend(now.x, reflected + now.lam @ me.A)
    y = now.z + me.nu * Llam
    lam = me.ascend(now.lam, me.A @ (2 * x - now.x) - me.b - (2 * y - now.z))
    return Step(Iterate(x, y, lam))


algorithm = Algorithm(iterate, name="zeroth-order", splitting="edge", reach=0.45)
