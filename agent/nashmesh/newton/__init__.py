"""Mehrotra's predictor-corrector method, for players who meet only in sums.

Each player brings its problem into standard form (`standard_form`, `problem`) and eliminates its
own variables from the KKT system (`elimination`). What is left is the Schur complement in the
shared rows' prices, which the root of a tree solves (`schur`). All that it needs of the others
are masked sums (`sums`), three sweeps up and down the tree in each iteration.

| to follow | read |
| --- | --- |
| a run, from the first message to its ending | `program` |
| one iteration | `path`, with a player's arithmetic in `step` and the step lengths in `rules` |
| the typical sizes that replace units | `scales` |
| why a verdict is true | `certificates`, for what `path`, `diagnosis` and `least_prices` find |
| any number in the method | `tolerances` |

docs/mathematics.md has the formulas.
"""
