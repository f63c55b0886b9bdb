"""`check` and `verify`: all that sees the whole game. Nothing that an agent runs imports this.

`choice.whole_game` puts the players together as a `WholeGame`, in one of three forms. Players who
meet only in sums make a `PotentialGame`, a convex QP that Clarabel solves (`convex`). Others on
polyhedra make a `CentralGame`, a variational inequality that `interior_point` solves. The rest
make a `CurvedGame`, whose KKT `conditions` a smoothed Newton method solves. None of these solvers
is one that the agents run.

`properties` tells whether the game is feasible, bounded and monotone. `verification` compares a
result with a central solution, each variable on its own scale, so that units do not matter.
Every threshold is in `tolerances`.
"""
