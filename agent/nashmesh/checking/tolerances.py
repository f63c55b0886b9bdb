"""Every threshold of `check` and `verify`, with its reason.

All are relative. A variable's "unit" is its typical size before anything is solved, and its "size"
is the least move from a solution that would matter (`WholeGame.unit` and `WholeGame.sizes`).
"""

# What `verify` accepts

LIMIT_PER_TOLERANCE = 10
"""A run stops on its residual, and its error can be some times larger than that."""
TIGHTEST_LIMIT = 1e-6
"""The central solution is itself only good to `ACCURACY`."""
LOOSEST_LIMIT = 1e-2
"""No tolerance excuses more. It is also as close as a central solution from samples is sure."""
MULTIPLIER_LIMIT_FACTOR = 3
"""Multipliers converge after the decisions do, so they get this many times the limit."""
VARIABLE_FLOOR = 0.2
"""A variable near zero is judged against this part of its size, since its value is no scale."""
NEAR_ZERO, LARGEST_SCALE = 0.01, 10
"""A nearly flat cost gives an unbounded variable a huge size, which would excuse any error. So
unless its value is below `NEAR_ZERO` of the floor, its scale is at most `LARGEST_SCALE` values."""
MULTIPLIER_FLOOR = 0.05
"""A multiplier near zero is judged against this part of the price that would matter."""

# Where the equilibrium or its multipliers are not unique, `verify` looks near the result

SEARCH_RADIUS = 0.999
"""As a part of the limit, so that whatever is found passes the limit despite rounding."""
AT_BOX_EDGE = 0.98
"""An interior-point solution stops short of a bound. Past this part of the radius, it is on it."""
NO_FORCE = 1e-10
"""The box holds a variable back only if it pushes with more than rounding error."""
COSTLESS_FORCE = 0.01
"""A variable without a cost has no terms to compare with, and takes this part of the others'."""
BOX_LEEWAY = 1e-9
"""Rows are loosened by this much inside the box, so that the set has an interior."""
ACTIVE_SLACK = 1e-6
"""A constraint with less slack may have a multiplier. It is ten times `ACCURACY`."""
STATIONARITY = 1e-5
"""How well other multipliers must balance the gradient, at a solution that is not exact."""

# Units and sizes

UNIT_OF_START = 1e-3
"""A unit is at least this part of the starting value, or steps would be lost in rounding."""
MISLEADING_UNIT = 1e4
"""A solution that lies this many units out is solved again, in units of its own."""
UNITS_PER_ROW = 1e3
"""A unit is at most this many times the move that fills a row, so wide bounds do not set it."""
SMALLEST_UNIT_CUT = 1e-6
"""A row with a tiny bound, or a tiny move, shrinks a unit by this factor at most."""
AS_GOOD_AS_NO_LIMIT = 1e15
"""In the game's own units. A limit such as 1e20 stands for none. It holds, but sets no unit."""
DUST = 1e-12
"""A row's bound that is worth this part of a typical cost is a rounded zero, and sets no unit."""
IDLE_ROW = 1e-9
"""A row whose terms are all smaller holds only rounding error, and gives no size."""
IDLE_FORCE = 1e-6
"""The same for the terms of a gradient, whose error is that of the solution."""
BEST_REPLY_REACH = 100
"""A best reply is sought within this many units, so that it exists even if costs are linear."""

# The central solvers

ACCURACY = 1e-7
"""The largest error in the optimality conditions that counts as solved."""
SAMPLED_ACCURACY, SAMPLED_STEP = 1e-4, 3e-3
"""The same with samples, and the step of differences there. A batch's mean gradient is a
staircase if single samples jump, so a step must span many stairs."""
CLARABEL_ATTEMPTS = (1e-14, 1e-10), (1e-12, 1e-8), (1e-9, 1e-7)
"""Pairs of tolerance and regularisation, in the order tried. Degenerate problems need the last."""
CLARABEL_FEASIBILITY, CLARABEL_REFINEMENT = 1e-12, 1e-15
"""The tightest that double precision allows for its residuals, and for its linear solves."""
FAR_LIMIT = 1e9
"""A limit this many units away is left out, since it would only spoil the arithmetic."""
REFINEMENT_RADIUS = 1e-3
"""A QP is solved again in this box around its solution, so that small variables get digits too."""
LP_FEASIBILITY = 1e-9
"""HiGHS's own 1e-7 would call a game feasible that is infeasible by a clear margin."""
PATH_END = 1e-13
"""The interior-point method stops here, where only rounding error is left."""
PATH_REGULARISATION = 1e-14
"""Added to the diagonal, so that linear costs and repeated rows leave the system regular."""
PATH_NOISE = 1e-12
"""A step may always leave a residual of this size, which is rounding error."""
SHORTEST_STEP, STALLED_STEP = 1e-10, 1e-3
"""The line search gives up at the first. Below the second, a good enough point is kept."""
FARTHEST_SOLUTION, DIVERGED = 1e8, 1e12
"""In units. Beyond the first a small relative error proves nothing, and the second ends the run."""
LEAST_SMOOTHING = 1e-8
"""Below it, the bounds of a curved game are no longer smoothed."""
PROX_STEP = 1e-7
"""Of the differences of a user's proximal map, which leaves eight digits."""
NEARLY_ACTIVE = 1e-3
"""A limit this near to a result may have a multiplier in the first guess."""
KINK_TURN = 0.1
"""A slope that changes by this part within `NEARLY_ACTIVE` of a result belongs to a kink."""
SAME_SCALES = 1e-2
"""A curved game's solution counts if it is this near to where its scales were taken."""
COST_DRIFT = 100
"""If the costs' scale has changed by more during a solve, it is repeated on the new scale."""

# The properties that `check` reports

FLAT_CURVATURE = 1e-10
"""An eigenvalue of an exact, balanced matrix below this is rounding error."""
FLAT_SLOPE = 1e-5
"""The same for a singular value, which is the root of such an eigenvalue."""
DIFFERENCED_CURVATURE = 1e-4
"""The same for a Jacobian from finite differences, which has far fewer digits."""
SAMPLING_MARGIN = 3
"""With samples, its error is taken to be this many times the gap between two step lengths."""
DESCENT = 1e-7
"""A ray proves a game unbounded if the cost falls this fast, well above `LP_FEASIBILITY`."""
RAY_UNIT = 1e-3
"""Rays are sought in smaller units, so that the solver's tolerance cannot pass for a descent."""
GRADIENT_AGREEMENT = 1e-6
"""Between a written gradient and the cost's own slope, which is good to about 1e-8."""

# On/off rules

OVERFILL = 1e-12
"""A car must get less than one period at its least power too much, by more than rounding."""
INTEGER_SECONDS, LARGEST_INTEGER_PROGRAM = 10.0, 100_000
"""`check` looks for a schedule for so long, and only in games of up to so many variables."""
CONFLICTING = 1e-7
"""A limit is part of a conflict if its multiplier is above HiGHS's rounding error."""
