"""Every tolerance and limit of `newton`, with its reason. None has a unit, unless it says so."""

# What a run aims at

ACCURACY = 1e-6
"""The relative error of a result, unless the tolerance is tighter. A looser one would save only
an iteration or two."""
RESIDUAL_AIM = 1e-3
"""Times the accuracy. The error in x can be this much larger than the residual."""
RESIDUAL_ACCEPTED = 0.1
"""Times the accuracy. A path that makes no more progress may end with this residual."""
DISTANCE_AIM = 0.1
"""Times the accuracy, for Newton's own estimate of the distance to the solution."""
LEAST_RESIDUAL, LEAST_DISTANCE = 1e-14, 1e-13
"""Rounding allows no less, whatever the tolerance."""
DISTANCE_PENALTY_CAP = 50
"""Where solutions are not unique the distance never falls, so the residual must rank points."""
IDLE_ITERATIONS = 3
"""After so many without a better point, an acceptable one is taken."""
AT_BOUND = 1e-7
"""Of a variable's size. If it is this near a bound that holds it, it is reported at the bound."""

# When a path has failed

STALL_ITERATIONS, STALL_PROGRESS = 6, 0.5
"""A path is stalled if so many iterations leave more than this share of the gap."""
GAP_EXHAUSTED = 1e-30
"""Of the first gap. A path whose residuals are still large by then will not mend them."""
ITERATIONS_BEFORE_DIAGNOSIS = 50
"""Nearly every game that has a solution takes fewer, so it is then worth asking if it has one."""
ITERATIONS_PER_PATH = 100
"""After so many, a new start with other scales is the better bet."""
MOST_ITERATIONS = 250
"""Of one solve, over all its starts."""
WIDER_START = 1e3
"""A path that stalls far from the solution starts again this many times as far inside."""
NEAR_SOLUTION = 1e-11
"""A path that has left less than this of its first residuals did not start too near a bound."""
MOST_RESCALINGS = 4
"""Each changes the scales by three digits or more, so that is as far as rounding allows."""

# Regularisation

PRIMAL_REGULARISATION = 1e-9
"""Of a variable's force over its size. It keeps the system regular when a variable is free and
costs nothing. It is a proximal term, so it does not move the solution."""
REGULARISATION_GROWTH, MOST_PRIMAL_REGULARISATION = 30, 1e-5
"""It grows if rounding keeps the rows from being met. More would slow down the last steps."""
DUAL_REGULARISATION = 1e-11
"""Of a row's terms over its price. It does the same for rows that are dependent or empty."""
PIVOT_ROUNDING = 1e-15
"""Of a diagonal entry that is a sum. Adding this keeps rounding from making a pivot negative."""
LEAST_CENTRING, MOST_CENTRING = 1e-3, 0.97
"""Bounds on the share of the gap that the predictor is taken to leave, so that σ is in (0, 1)."""
LEAST_BOUNDARY_MARGIN, MOST_BOUNDARY_MARGIN = 1e-3, 1e-2
"""A step stops this share short of the boundary: less as the predictor gets better."""
RESIDUAL_LEAD = 0.1
"""Residuals may fall ten times as fast as the gap. Faster, and iterates run away among solutions
that are equally good."""
USERS_PER_BARRIER_WEIGHT = 10
"""A total's limits weigh one for every ten users, or a crowd would press it to its limit."""
FIRST_COMPLEMENTARITY = 4
"""Times the cost scale. A start that is too far inside costs less than one that is too near."""
FIRST_RESPONSE = 1e6
"""Times a row's size over its price: a guess at the Schur complement, to place its fixed point."""

# Scales

CANCELLATION = 1e-13
"""A constant that is this small beside the terms that it sums is rounding, and so zero."""
SLACK_ROUNDING = 1e-15
"""A slack and its variable's distance from the bound are taken as equal within this."""
NEGLIGIBLE_SIZE = 1e-11
"""Of a variable's bound. If its rows suggest less than this, they hold nothing but rounding."""
NEGLIGIBLE_TERM = 1e-14
"""A coefficient this small beside its neighbours, or a cost beside the mean, is rounding too."""
AS_GOOD_AS_ZERO, AS_GOOD_AS_INFINITE = 1e-11, 1e12
"""In the game's own units. A constant or bound beyond these still holds, but is no evidence."""
NEGLIGIBLE_COST = 1e-15
"""In the game's own units. Likewise for a linear cost."""
PLAIN_BOUND = 1e5
"""In the game's own units. A larger bound often stands for none. So it counts as this one,
and only if no row says anything."""
OVERRULING = 32
"""A borrowed scale gives way to one this many times as large. Less would let scales creep up."""
LONGEST_CHAIN, MOST_SCALING_SWEEPS = 64, 12
"""How many local rows, and how many players, a size is passed along."""
COST_OUTLIER = 1e5
"""A borrowed size at which a variable would cost this many times the usual comes from rounding."""
COSTLESS_FLOOR = 1e-2
"""A variable that costs nothing is taken to matter at least this share as much as the mean."""
STILL_MOVING = 0.1
"""A variable that Newton's step would change by this share is on its way to zero."""
VANISHING_FLOOR = 1e-3
"""Of its typical size: what an error is relative to, in a row whose terms all go to zero."""
RUNAWAY_CAP, RUNAWAY_ROUNDING = 1e2, 1e-6
"""Terms over a hundred times the usual ones count only by a millionth, so that iterates which run
away do not make their own errors look small."""

# Certificates

MULTIPLIER_CUTOFFS = 1e-5, 1e-8, 1e-11
"""Entries of a Farkas vector or a ray below each of these in turn are taken for zero, since an
interior point has no exact zeros. The first that gives a proof names the fewest rows."""
PROOF_ROUNDING = 1e-7
"""A sum that a proof needs to be zero may be this share of its terms."""
PROOF_REACH = 1e3
"""What such a sum leaves over is charged as if its variable were this many times its size."""
LEAST_VIOLATION = 1e-9
"""Of the rows' sizes. Rows that miss each other by less are not called infeasible."""
LEAST_GAIN = 1e-7
"""Of the costs along a ray. One that gains less is not called unbounded."""

# Prices that are not unique

PRICE_TEST_GAP = 1e-8
"""Of the first gap. By then a unique price has settled, and rounding does not yet hide another."""
PRICE_SPREAD = 1e-2
"""If prices could still move by this share within the Dikin ellipsoid, the least are sought."""

# Privacy

WEIGHT_SPREAD = 3.0
"""A player's secret barrier weights lie within this factor of 1. More would cost iterations."""
START_SPREAD = 2.0
"""Its secret start lies within this factor of the usual distance from a bound."""
WIDEST_SPREAD_PLAYERS = 30
"""Among more, both narrow with the root of their number. A crowd hides each of its players, and
its steps are as short as those of the player who is furthest off centre."""
