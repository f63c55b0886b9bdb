"""A first-order run with all agents, and all seeds, as one large agent.

The unchanged algorithm iterates on block-diagonal matrices. What happens only now and then (the
set-up, new steps, a verdict) is done agent by agent, by the code that a service runs.

- `survey`: the layouts that agents would find by passing names around
- `stacked_game`: one run's players as sparse matrices
- `joining`: the progress of several as one, and back
- `members`: a run, and the rounds that its agents make one by one
- `stack`: the iterations and the measurements
- `runs`: from players and seeds to finished runs
"""
