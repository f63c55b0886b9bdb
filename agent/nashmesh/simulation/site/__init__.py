"""A site in virtual time: the real live nodes, and houses whose devices have physics.

    world.py      the clock, the broker and each node's machine, all of which can fail
    house.py      a home's devices and its meter, which can misbehave
    street.py     the houses behind their limits, wired to the world's nodes
    backtest.py   a game's series replayed on a street, beside two baselines (baselines.py)

rehearsal.py puts simulated homes on a real broker instead.
"""
