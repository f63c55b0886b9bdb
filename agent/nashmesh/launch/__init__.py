"""A whole game as processes on this machine, for `run` and `serve`.

The command starts one parent (`parent`), which imports the libraries once and forks the workers
(`agents`). `launcher` hands it the plan, hears its reports, and restarts the private broker.
"""
