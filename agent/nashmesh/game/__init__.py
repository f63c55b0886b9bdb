"""What one player knows, as arrays. Nothing here reads a file or sends a message.

A player comes in two forms. A `Player` has a `Cost`, a `LocalSet` and its rows of the shared
constraints, knows its rivals by name, and runs a first-order algorithm. A `Trader` is a sparse QP
that knows only the totals that it adds to, and runs `newton`. `uncertainty` draws their samples.

A `LocalSet` is a polyhedron. `ConvexSet` adds curved limits and fees, and `ProxSet` is whatever a
user's proximal map stands for. A `Curve` is a user's function in any constraint.
"""
