"""The sweeps in which players agree on the typical size and price of each shared row."""

import math

import numpy as np

from nashmesh.game.arrays import Array
from nashmesh.newton.problem import QuadraticProgram
from nashmesh.newton.scales import RowScales, ScaleEstimate, Scales
from nashmesh.newton.sums.sweeps import Addends, Answer, Sums
from nashmesh.protocol.rounds import Rounds

_MOST_SWEEPS = 8


def agree_on_scales(
    problem: QuadraticProgram, sums: Sums, near: Array | None = None
) -> Rounds[Scales]:
    """Each sweep carries sizes one player further, to those who have none of their own."""
    guess, before = ScaleEstimate(problem, near), math.inf
    for _ in range(_MOST_SWEEPS):
        numbers = np.array([guess.unknown, *guess.money()])
        answer = yield from sums.sweep(Addends(numbers, guess.evidence()), _averaged)
        (unknown, money), shared = answer.numbers, RowScales(*answer.rows)
        if before < math.inf and unknown in (0, before):
            break
        before = unknown
        guess.hear(shared)
    return guess.completed(shared, float(money) or 1.0)


def _averaged(totals: Addends) -> Answer:
    unknown, money, terms = totals.numbers
    return Answer(np.array([unknown, money / max(terms, 1)]), np.array(RowScales.of(totals.rows)))
