"""Cars and appliances agree on a pattern, in sweeps that are far cheaper than a solve.

Several candidate patterns are worked on side by side. In each sweep some loads propose their best
reply to a candidate's totals. Each player puts its proposal in a random one of a few bundles, and
the sweep sums how each bundle would change the totals and the cost. The root accepts bundles while
they lower the cost, so that many loads can move at once and not all into the same gap.

Exceeding a limit costs little at first, which lets loads swap places, and the penalty in the end.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from nashmesh.game.arrays import Array, Mask, ratio
from nashmesh.game.on_off_rules import NEGLIGIBLE
from nashmesh.newton.sums.fixed_point import Format
from nashmesh.newton.sums.sweeps import Addends, Answer, Sums
from nashmesh.on_off.limits import Limits, raised
from nashmesh.on_off.participant import Participant, Proposals, Situation
from nashmesh.protocol.rounds import Rounds

_FIRST_WEIGHT = 0.3
"""In typical prices. The weight on an excess stays near this for half of the sweeps."""
_PROPOSALS_PER_BUNDLE, _MOST_URGE = 1.5, 0.8
"""Most proposals change nothing, so that few bundles hold two that do."""
_ONE_WORD = Format(1, 2)
"""No change exceeds what all loads together can draw. One word leaves 13 digits of that."""
_CROWD = 100
"""Among so many loads, the errors of cars' draws cancel, and a solve evens out what is left."""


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
    """What room under each limit is worth to those other devices, if they are to yield."""
    candidates: int
    kept: int
    """So many of them start as in the reference, and the rest are drawn from the relaxation."""
    carries_on: bool
    """Whether loads keep to their last live plan instead, where they can."""
    bundles: int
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
    survey = np.zeros((4, len(terms.totals)))
    for player in players:
        player.add_to_survey(survey, with_cars=terms.loads >= _CROWD)
    _, (fall, rise, movable, reach) = yield from sums.sweep(
        Addends(rows=survey), lambda totals: Answer(rows=totals.rows)
    )
    limits = Limits.stretched(rows.lower, rows.upper, fall, rise, terms.optimism, terms.scale)
    root, unit = _Root(limits, rows.slope, terms), np.where(reach > 0, reach, 1.0)
    weights = np.zeros((terms.candidates, len(unit)))
    least_urge = min(_PROPOSALS_PER_BUNDLE * terms.bundles / terms.loads, _MOST_URGE)

    proposals = Proposals.empty(terms.candidates, 1, len(terms.totals))
    for player in players:
        player.draw(terms.kept, terms.carries_on, terms.optimism, terms.scale, proposals)
    first = _FIRST_WEIGHT * terms.scale
    least_weights = first * (terms.penalty / first) ** np.linspace(0, 1, terms.sweeps) ** 3
    for sweep, least_weight in enumerate(least_weights, 1):
        numbers, totals = yield from sums.sweep(proposals.addends(), root.decide, unit, _ONE_WORD)
        new_best, fingerprint, enough = numbers[:3]
        accepted = numbers[3:].reshape(terms.candidates, -1) > 0
        for player in players:
            player.settle(accepted, int(new_best))
        if enough or sweep == terms.sweeps:
            break
        excess = limits.excess(totals)
        root.weights = weights = raised(weights, excess > 0, least_weight)
        # From an overfull period, about twice as many offer to move as would take the excess along.
        part = ratio(2 * excess, np.maximum(movable + totals - terms.totals, excess))
        urges = np.clip(part, min(2 * least_urge, _MOST_URGE), _MOST_URGE) * (excess > 0)
        situation = Situation(
            limits, terms.multipliers, totals, weights, urges, least_urge, least_weight
        )
        proposals = Proposals.empty(terms.candidates, terms.bundles, len(terms.totals))
        for player in players:
            player.propose(situation, proposals)
    return float(fingerprint)


class _Root:
    """It accepts bundles of proposals, and ranks the candidates that result."""

    def __init__(self, limits: Limits, slope: Array, terms: Terms) -> None:
        self.weights: Array | None = None
        """The price of exceeding each limit, in each candidate. The first draws need none."""
        self._limits, self._slope, self._terms = limits, slope, terms
        self._totals = np.tile(terms.totals, (terms.candidates, 1))
        self._costs, self._meter_excess, self._fingerprints = np.zeros((3, terms.candidates))
        self._best: tuple[bool, float] | None = None
        """Whether the best candidate so far has been tried before, and its score."""
        self._fingerprint, self._fits, self._idle = 0.0, False, 0

    def decide(self, sums: Addends) -> Answer:
        bundles = Proposals.of(sums, self._terms.candidates)
        accepted = self._accepted(bundles)
        self._totals = self._totals + (bundles.changes * accepted[..., None]).sum(axis=1)
        self._costs += (bundles.cost * accepted).sum(axis=1)
        self._meter_excess += (bundles.meter_excess * accepted).sum(axis=1)
        self._fingerprints += (bundles.fingerprint * accepted).sum(axis=1)
        new_best = self._new_best()
        in_a_crowd = self._terms.optimism > 0 and self._terms.loads >= _CROWD
        enough = self._fits and self._idle >= (1 if in_a_crowd else self._terms.sweeps // 3)
        numbers = np.array([new_best, self._fingerprint, enough, *accepted.ravel()])
        return Answer(numbers, self._totals)

    def _accepted(self, bundles: Proposals) -> Mask:
        """Greedily: in each candidate the bundle that saves most, then the next, and so on."""
        if (weights := self.weights) is None:
            return np.ones(bundles.cost.shape, bool)

        accepted, totals = np.zeros(bundles.cost.shape, bool), self._totals.copy()
        own_costs, gaining = bundles.cost + bundles.meter_penalty, np.arange(len(totals))
        rounding = self._rounding()
        while len(gaining):  # a candidate that gains nothing now will not gain later
            now, its_weights = totals[gaining, None], weights[gaining, None]
            after = self._cost(now + bundles.changes[gaining], its_weights)
            change = own_costs[gaining] + after - self._cost(now, its_weights)
            change[accepted[gaining]] = np.inf
            gains = change.min(axis=1) <= rounding
            gaining, best = gaining[gains], change.argmin(axis=1)[gains]
            accepted[gaining, best] = True
            totals[gaining] += bundles.changes[gaining, best]
        return accepted

    def _new_best(self) -> int:
        """The candidate that beats all before it, or −1."""
        terms, totals = self._terms, self._totals
        meter_excess = self._meter_excess * (self._meter_excess * terms.scale > self._rounding())
        scores = self._costs + self._cost(totals, np.array(terms.penalty))
        scores += terms.penalty * meter_excess
        tried = np.isin(self._fingerprints, list(terms.tried))
        best = int(np.lexsort([scores, tried])[0])
        if self._best and (tried[best], scores[best] + self._rounding()) >= self._best:
            self._idle += 1
            return -1
        self._best, self._fingerprint = (tried[best], scores[best]), self._fingerprints[best]
        exceeds = meter_excess[best] or self._limits.excess(totals[best]).any()
        self._fits, self._idle = not (exceeds or tried[best]), 0
        return best

    def _cost(self, totals: Array, weights: Array) -> Array:
        """The part of the cost that depends on the totals, and that no single player knows."""
        by_row = totals * (self._slope * totals / 2 + self._terms.multipliers)
        cost: Array = (by_row + self._limits.penalty(totals, weights)).sum(axis=-1)
        return cost

    def _rounding(self) -> float:
        return float(NEGLIGIBLE * self._terms.scale * np.abs(self._totals).mean())
