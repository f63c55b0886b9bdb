"""The literature's model of asynchrony: sleeping agents, old values and missing edges.

The model is part of the algorithm's problem, and changes the iterates. Rounds stay synchronous on
the wire, and each receiver sets aside what the model says that it has not heard yet. All chances
are drawn from the seed, so both ends of an edge draw the same.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nashmesh.first_order.algorithms.iteration import Heard, Iterate
from nashmesh.first_order.layout import Layout
from nashmesh.game.arrays import Array
from nashmesh.game.draws import Draws
from nashmesh.game.player import Player
from nashmesh.settings import Settings

_BLOCK = 64  # iterations that are drawn at once


def shortening(settings: Settings) -> float:
    """The divisor of the step on the gradient, which grows with the age of the values heard."""
    outage = settings.link_failure / (1 - settings.link_failure)
    return 1 + (settings.max_delay / 2 + outage) * settings.awake


class Backlog(NamedTuple):
    """What has arrived in one of an iteration's exchanges. Tuples have an entry for each link."""

    recent: tuple[tuple[bytes, ...], ...]
    """The payloads of the last few iterations, the newest first."""
    heard: tuple[bytes, ...]
    ages: tuple[int, ...]
    """The age of each value in `heard`, in iterations."""


class Asynchrony:
    """Decides what an agent hears. Its only state is `backlogs`, which a checkpoint keeps."""

    def __init__(self, player: Player, settings: Settings) -> None:
        self._settings, seed = settings, settings.seed
        edges = ["\n".join(sorted((player.name, other))) for other in player.neighbours]
        self._draws = [Draws(seed, name) for name in (f"{player.name}\n", *edges)]
        self._block, self._numbers = -1, np.zeros((0, 0, 2))
        self.backlogs: dict[str, Backlog] = {}
        self.awake = True
        self._missing: list[bool] = []
        self._delays: list[int] = []

    def begin(self, iteration: int, backlogs: dict[str, Backlog]) -> None:
        block, row = divmod(iteration, _BLOCK)
        if block != self._block:
            drawn = [one.at(block, 0).random((_BLOCK, 2)) for one in self._draws]
            self._block, self._numbers = block, np.stack(drawn, axis=1)
        settings, numbers = self._settings, self._numbers[row]
        self.backlogs, self.awake = dict(backlogs), bool(numbers[0, 0] < settings.awake)
        self._missing = (numbers[1:, 0] < settings.link_failure).tolist()
        self._delays = (numbers[1:, 1] * (settings.max_delay + 1)).astype(int).tolist()

    def heard(
        self, exchange: str, links: Sequence[int], arrived: Sequence[bytes], *, hold: bool
    ) -> tuple[bytes, ...]:
        """The payloads that the agent hears, which are never older than those it heard before.

        With `hold`, a missing edge repeats its last payload.
        """
        now = tuple(arrived)
        last = self.backlogs.get(exchange) or Backlog((), now, (0,) * len(now))
        recent = (now, *last.recent[: self._settings.max_delay])
        heard, ages = list[bytes](), list[int]()
        for at, link in enumerate(links):
            if self._missing[link]:
                heard.append(last.heard[at] if hold else b"")
                ages.append(last.ages[at] + 1)
                continue
            age = min(self._delays[link], last.ages[at] + 1, len(recent) - 1)
            unheard = (one[at] for one in recent[age : max(age, last.ages[at]) + 1])
            heard.append(next(filter(None, unheard), b""))  # silence hides no earlier message
            ages.append(age)
        self.backlogs[exchange] = Backlog(recent, tuple(heard), tuple(ages))
        return tuple(heard)


class EdgeFlows:
    """The flows of `spprg-edge` under asynchrony. Each end of an edge keeps its own estimate w.

    With stale values the two ends would change a flow by different amounts, and the flows would no
    longer add up to zero. So each end sends λ + w / 2ν in place of λ. Both use ν times the
    difference, which is the mean of their estimates plus ν(λᵢ − λⱼ). docs/mathematics.md has more.
    """

    def __init__(self, layout: Layout) -> None:
        self._slots = np.concatenate([np.zeros(0, np.intp), *(one.slots for one in layout.edges)])
        self._in_use = self._offsets = self._none = np.zeros(len(self._slots))

    def offsets(self, ideas: Array | None, nu: Array) -> Array:
        self._offsets = self._none if ideas is None else ideas / (2 * nu[self._slots])
        return self._offsets

    def heard(self, others: Array, differences: Array, y: Array, nu: Array) -> Heard:
        """What was heard, with a Laplacian that makes y + 2ν Lλ the net flow in use."""
        self._in_use = nu[self._slots] * (differences + self._offsets)
        return Heard(others, [(np.bincount(self._slots, self._in_use, len(y)) - y) / (2 * nu)])

    def ideas(self, now: Iterate, after: Iterate, nu: Array) -> Array:
        ideas: Array = self._in_use + 2 * (nu * (after.lam - now.lam))[self._slots]
        return ideas
