"""Live operation: a player plans slot after slot, and keeps its devices within the limits.

`LiveNode`, in node.py, turns events and the time into messages and set-points. It joins:

    model/       what the home believes: its file, inputs, news and forecasts
    agreement/   once a slot: a group, its solve, and the two-phase commit on allowances
    control/     at each heartbeat: what the home may draw, what it does draw, and who gets it

Only io/ touches sockets, clocks or the disk. So `simulation.site` can run the very same node in
virtual time.
"""
