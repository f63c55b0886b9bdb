"""Cars and appliances agree on a pattern, in sweeps that are far cheaper than a solve.

Several candidates are worked on side by side. Each sweep sums what they would draw and cost. Then a
few loads, above all those in overfull periods, make their best reply to the totals. Exceeding a
limit costs little at first, and the penalty in the end. The root names the best candidate so far.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from nashmesh.game.arrays import Array, ratio
from nashmesh.game.on_off_rules import NEGLIGIBLE
from nashmesh.newton.sums.sweeps import Addends, Answer, Sums
from nashmesh.on_off.participant import LEEWAY_PREMIUM, Limits, Participant, Situation, raised
from nashmesh.protocol.rounds import Rounds

_MOVES_PER_SWEEP = 1.5
"""How many loads move in a candidate that is nowhere overfull. More would take the same room."""
_PATIENCE = 8
"""Sweeps without a better candidate, once the best keeps the limits."""
_CROWD = 100
"""Among so many loads, the errors of the draws cancel, and a solve evens out what is left."""


class SharedRows(NamedTuple):
    """Over the rows of the totals that one agent holds. The root holds all."""

    lower: Array
    upper: Array
    slope: Array


class Terms(NamedTuple):
    """Of one negotiation. All players have the same."""

    totals: Array
    """At the reference, which is the solution whose other devices the loads fit in with."""
    multipliers: Array
    """Of the relaxation."""
    candidates: int
    kept: int
    """So many of them start as in the reference, and the rest are drawn from the relaxation."""
    sweeps: int
    optimism: float
    """From 0 to 1: the part of their leeway that the other devices are expected to give up."""
    loads: int
    scale: float
    penalty: float
    tried: Collection[float]
    """The fingerprints of patterns that are not wanted again."""


def negotiate(
    players: Sequence[Participant], rows: SharedRows, terms: Terms, sums: Sums
) -> Rounds[float]:
    """Leaves each participant with its part of the best candidate, and returns its fingerprint."""
    leeway = np.zeros((3, len(terms.totals)))
    for player in players:
        player.add_leeway(leeway, with_cars=terms.loads >= _CROWD)
        player.start(terms.candidates - terms.kept, terms.kept, terms.optimism)
    _, (fall, rise, movable) = yield from sums.sweep(
        Addends(rows=leeway), lambda totals: Answer(rows=totals.rows)
    )
    stretched = rows.lower - terms.optimism * rise, rows.upper + terms.optimism * fall
    limits = Limits(rows.lower, rows.upper, *stretched)
    judge = _Judge(limits, rows.slope, terms)
    # If the other devices stay put, room that a load leaves is wasted, so it is offered for less.
    multipliers = terms.multipliers if terms.optimism else terms.multipliers / 2
    weights = np.tile(np.abs(terms.multipliers - multipliers), (terms.candidates, 1))
    least_urge = 1.0 if terms.loads == 1 else min(_MOVES_PER_SWEEP / terms.loads, 0.5)

    for sweep, least_weight in enumerate(np.geomspace(terms.scale, terms.penalty, terms.sweeps), 1):
        changes, numbers = np.zeros(weights.shape), np.zeros((3, terms.candidates))
        for player in players:
            player.add_candidates(changes, *numbers)
        answer = yield from sums.sweep(Addends(numbers.ravel(), changes), judge.decide)
        (new_best, fingerprint, enough), totals = answer
        for player in players if new_best >= 0 else ():
            player.remember(int(new_best))
        if enough or sweep == terms.sweeps:
            break
        excess = judge.excess(totals)
        weights = raised(weights, excess > 0, least_weight)
        # In an overfull period, about as many move as would take the excess with them.
        loads_there = np.maximum(movable + totals - terms.totals, excess)
        urges = np.clip(ratio(excess, loads_there), min(3 * least_urge, 0.5), 0.5) * (excess > 0)
        situation = Situation(
            limits, multipliers, totals, weights, urges, least_urge, terms.scale, least_weight
        )
        for player in players:
            player.move(situation)
    return float(fingerprint)


class _Judge:
    """The root's part: it ranks the candidates by their cost, with the penalty on any excess."""

    def __init__(self, limits: Limits, slope: Array, terms: Terms) -> None:
        self._limits, self._slope, self._terms = limits, slope, terms
        self._best: tuple[bool, float] | None = None
        """Whether it has been tried before, and its score."""
        self._fingerprint, self._fits, self._idle = 0.0, False, 0

    def excess(self, totals: Array) -> Array:
        excess, size = self._limits.excess(totals), np.abs(totals) + np.abs(self._terms.totals)
        return np.where(excess > NEGLIGIBLE * size, excess, 0.0)

    def decide(self, sums: Addends) -> Answer:
        terms, limits = self._terms, self._limits
        costs, own_excess, fingerprints = sums.numbers.reshape(3, -1)
        totals = terms.totals + sums.rows
        excess = own_excess + self.excess(totals).sum(axis=-1)
        scores = costs + totals**2 @ self._slope / 2 + terms.penalty * excess
        if terms.optimism:
            beyond = np.maximum(np.maximum(totals - limits.upper, limits.lower - totals), 0.0)
            scores += sums.rows @ terms.multipliers
            scores += LEEWAY_PREMIUM * terms.scale * beyond.sum(axis=-1)
        tried = np.isin(fingerprints, list(terms.tried))
        best = int(np.lexsort([scores, tried])[0])
        gain = NEGLIGIBLE * terms.scale * np.abs(totals).sum(axis=-1)[best]
        if self._best is None or (tried[best], scores[best] + gain) < self._best:
            self._best, self._fingerprint = (tried[best], scores[best]), fingerprints[best]
            self._fits, self._idle = excess[best] == 0 and not tried[best], 0
        else:
            best, self._idle = -1, self._idle + 1
        enough = self._fits and (
            self._idle >= _PATIENCE or (terms.optimism and terms.loads >= _CROWD)
        )
        return Answer(np.array([best, self._fingerprint, enough]), totals)
