"""Live operation: a player plans slot after slot, and keeps its devices within the limits.

A `LiveNode` has two loops. Once a slot, its `Planner` forms a group, solves with it, and agrees on
allowances by a two-phase commit; `Home` turns the player's file, its inputs and the markets' news
into those plans. At every heartbeat, its `FastLoop` turns the plan into set-points, and cuts them
when a meter or another player reports too much power.

Only `service`, `folder`, `announcing` and `rehearsal` touch sockets, clocks or the disk. Everything
else takes messages and the time as inputs, so that tests can run it on a simulated network.
"""
