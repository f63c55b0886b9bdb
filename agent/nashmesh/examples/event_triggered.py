"""SPRG, in which an agent tells its multipliers only when they have moved enough.

Save it as mine.py, and try:  nashmesh compare GAME --algorithm sprg --algorithm mine.py:algorithm
"""

import numpy as np

from nashmesh import Agent, Algorithm, Iterate, Iteration, Say, Send, Step

PATIENCE = 4


def iterate(me: Agent, now: Iterate, before: Iterate) -> Iteration:
    ahead = Iterate(*(2 * new - old for new, old in zip(now, before, strict=True)))
    others, _ = yield Say(now.x, ())

    # It stays silent while what it last told is off by less than a few of its own steps.
    duals = np.array([ahead.z, ahead.lam])
    told = me.memory.get("told", np.zeros_like(duals))
    step = np.linalg.norm(duals - [now.z, now.lam], axis=1)
    due = (np.linalg.norm(duals - told, axis=1) > PATIENCE * step).any()
    inbox = yield Send({"duals": duals} if due else {})

    # Both ends of an edge work with what was last sent over it.
    told = me.memory["told"] = duals if due else told
    me.memory.update({f"from {name}": message["duals"] for name, message in inbox.items()})
    gaps = (w * (told - me.memory.get(f"from {name}", 0)) for name, w in me.neighbours.items())
    Lz, Llam = sum(gaps, np.zeros_like(duals))

    x = me.descend(now.x, me.oracle.reflected(now.x, others) + ahead.lam @ me.A)
    lam = me.ascend(now.lam, me.A @ ahead.x - me.b + Lz - me.gain * Llam)
    return Step(Iterate(x, now.z - me.nu * Llam, lam))


algorithm = Algorithm(iterate, name="event-triggered", splitting="plain", reach=0.35)
