"""DISROPT's neighbour exchange on a ring, with no arithmetic. Run under mpirun; prints rounds/s."""

import time

import numpy as np
from disropt.agents import Agent
from mpi4py import MPI

ROUNDS = 1000

if __name__ == "__main__":
    world = MPI.COMM_WORLD
    sides = [(world.rank - 1) % world.size, (world.rank + 1) % world.size]
    agent, values = Agent(in_neighbors=sides, out_neighbors=sides), np.zeros(10)
    for _ in range(50):
        agent.neighbors_exchange(values)
    world.Barrier()
    start = time.monotonic()
    for _ in range(ROUNDS):
        agent.neighbors_exchange(values)
    world.Barrier()
    if world.rank == 0:
        print(ROUNDS / (time.monotonic() - start))
