"""Every tolerance and limit of `newton`, with its reason. A number has no unit unless stated."""

# What a run aims at

ACCURACY = 1e-6
"""The relative error of a result, unless the tolerance is tighter. A looser one would save only
an iteration or two."""
RESIDUAL_AIM = 1e-3
"""The residual to aim at, times the accuracy, since the error in x can be that much larger."""
RESIDUAL_ACCEPTED = 0.1
"""The residual, times the accuracy, with which a path that makes no progress may end."""
DISTANCE_AIM = 0.1
"""The aim for Newton's own estimate of the distance to the solution, times the accuracy."""
LEAST_RESIDUAL, LEAST_DISTANCE = 1e-14, 1e-13
"""The smallest aims that rounding allows, whatever the tolerance."""
DISTANCE_PENALTY_CAP = 50
"""Where solutions are not unique the distance never falls, so the residual must rank points."""
IDLE_ITERATIONS = 3
"""After this many iterations without a better point, an acceptable point is taken."""
AT_BOUND = 1e-7
"""A variable within this share of its size of an active bound is reported at the bound."""

# When a path has failed

STALL_ITERATIONS, STALL_PROGRESS = 6, 0.5
"""A path is stalled if so many iterations leave more than this share of the gap."""
GAP_EXHAUSTED = 1e-30
"""A path has failed if its residuals are still large once this share of the gap is left."""
ITERATIONS_BEFORE_DIAGNOSIS = 50
"""Nearly every solvable game takes fewer iterations, so after these the game is diagnosed."""
ITERATIONS_PER_PATH = 100
"""After this many iterations, a new start on other scales is more likely to succeed."""
MOST_ITERATIONS = 250
"""The most iterations of one solve, over all its starts."""
WIDER_START = 1e3
"""A path that stalls far from the solution starts again this many times as far inside."""
NEAR_SOLUTION = 1e-11
"""A path that has left less than this of its first residuals did not start too near a bound."""
MOST_RESCALINGS = 4
"""Each rescaling changes the scales by three digits or more, so rounding allows no more."""

# Regularisation

PRIMAL_REGULARISATION = 1e-9
"""In units of a variable's force over its size.

This term keeps the system regular when a variable is free and costs nothing. It is a proximal term,
so it does not move the solution.
"""
REGULARISATION_GROWTH, MOST_PRIMAL_REGULARISATION = 30, 1e-5
"""The regularisation grows while rounding keeps rows unmet. More would slow the last steps."""
DUAL_REGULARISATION = 1e-11
"""In units of a row's terms over its price. This keeps dependent or empty rows regular."""
PIVOT_ROUNDING = 1e-15
"""This share of a summed diagonal entry is added, so that rounding makes no pivot negative."""
LEAST_CENTRING, MOST_CENTRING = 1e-3, 0.97
"""Bounds on the share of the gap that the predictor is taken to leave, so that σ is in (0, 1)."""
LEAST_BOUNDARY_MARGIN, MOST_BOUNDARY_MARGIN = 1e-3, 1e-2
"""A step stops this share short of the boundary: less as the predictor gets better."""
RESIDUAL_LEAD = 0.1
"""Residuals may fall ten times as fast as the gap.

If they fell faster, the iterates would run away among solutions that are equally good.
"""
USERS_PER_BARRIER_WEIGHT = 10
"""A total's limits weigh one for every ten users, or a crowd would press it to its limit."""
FIRST_COMPLEMENTARITY = 4
"""The first s·z, times the cost scale. Starting too far inside costs less than too near."""
FIRST_RESPONSE = 1e6
"""A guess at the Schur complement, times a row's size over its price, to scale its digits."""

# Scales

CANCELLATION = 1e-13
"""A constant that is this small beside the terms that it sums is rounding, and so zero."""
SLACK_ROUNDING = 1e-15
"""A slack and its variable's distance from the bound are taken as equal within this."""
NEGLIGIBLE_SIZE = 1e-11
"""A size below this share of a variable's bound comes from rows that hold only rounding."""
NEGLIGIBLE_TERM = 1e-14
"""A coefficient this small beside its neighbours, or a cost beside the mean, is rounding too."""
AS_GOOD_AS_ZERO, AS_GOOD_AS_INFINITE = 1e-11, 1e12
"""A constant or bound beyond these, in the game's units, still holds but sets no scale."""
NEGLIGIBLE_COST = 1e-15
"""A linear cost below this, in the game's units, sets no scale."""
PLAIN_BOUND = 1e5
"""A bound above this, in the game's units, often stands for no bound.

So it gives a size no larger than this, and only if no row gives one.
"""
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
"""In a row whose terms all go to zero, an error is relative to this share of the usual size."""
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
"""Rows that conflict by less than this share of their sizes are not called infeasible."""
LEAST_GAIN = 1e-7
"""A ray that gains less than this share of the costs along it is not called unbounded."""

# Prices that are not unique

PRICE_TEST_GAP = 1e-8
"""Prices are tested for uniqueness until this share of the first gap is left.

By then a unique price has settled, and rounding does not yet hide a price that is free to move.
"""
PRICE_SPREAD = 1e-2
"""If prices could still move by this share within the Dikin ellipsoid, the least are sought."""

# Privacy

WEIGHT_SPREAD = 3.0
"""A player's secret barrier weights lie within this factor of 1. More would cost iterations."""
START_SPREAD = 2.0
"""A player's secret start lies within this factor of the usual distance from a bound."""
WIDEST_SPREAD_PLAYERS = 30
"""With more players, both spreads narrow with the square root of their number.

A crowd hides each of its players, and steps are as short as those of the player who is furthest off
centre.
"""
