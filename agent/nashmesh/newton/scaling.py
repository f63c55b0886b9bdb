"""The sweeps in which players agree on the typical size and price of each shared row."""

from functools import partial

import numpy as np

from nashmesh.game.arrays import Array
from nashmesh.newton.problem import QuadraticProgram
from nashmesh.newton.scales import RowEstimate, ScaleEstimate, Scales, cost_scale_of
from nashmesh.newton.sum_channel import SumChannel
from nashmesh.newton.sums.sweeps import Addends, Answer
from nashmesh.newton.tolerances import MOST_SCALING_SWEEPS
from nashmesh.protocol.rounds import Rounds


def agree_on_scales(
    problem: QuadraticProgram,
    channel: SumChannel,
    solution: Array | None = None,
    before: Array | None = None,
) -> Rounds[Scales]:
    """Each sweep carries sizes one player further, to players who have none of their own."""
    estimate = ScaleEstimate(problem, solution, before)
    for _ in range(MOST_SCALING_SWEEPS):
        evidence = estimate.evidence()
        numbers = np.array([estimate.changed, estimate.unreached.any(), *estimate.costs()])
        (changed, unreached, cost_scale), rows = yield from channel.sums.sweep(
            Addends(numbers, evidence), partial(_averaged, channel, solution is not None)
        )
        estimate.hear(RowEstimate(*rows), float(cost_scale), last_news=not changed)
        if not (changed or unreached):
            break
    return estimate.completed()


def _averaged(channel: SumChannel, at_solution: bool, totals: Addends) -> Answer:
    changed, unreached = totals.numbers[:2]
    return Answer(
        np.array([changed > 0, unreached > 0, channel.coarse(cost_scale_of(totals.numbers[2:]))]),
        np.array([channel.coarse_rows(one) for one in RowEstimate.of(totals.rows, at_solution)]),
    )
