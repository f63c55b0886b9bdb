"""Many runs of one game, side by side: what `compare` and `plot` do. No agent imports this.

- `sweep`: the runs that lists of settings ask for
- `measures`: how far an iterate is from the equilibrium
- `traces`: one run, measured as it goes
- `comparison`: all runs, on one core or several, and their table
- `choices`: the algorithms and seeds that the command takes by default
- `figure`: the paper's figure
- `uniform_steps`: the paper's step sizes
"""
