"""A group's run of `newton`, with one more sum that shares out what is left of each limit."""

from nashmesh.game.arrays import Array
from nashmesh.newton.progress import NewtonProgress
from nashmesh.newton.sums.sweeps import Addends, Answer
from nashmesh.on_off.program import OnOffNewton
from nashmesh.protocol.rounds import Rounds

_ROUNDING = 1e-14


class Pooling(OnOffNewton):
    bought: dict[str, Array]
    """Once it has ended: the exact sum of the members' plans, in each market."""

    def _conclude(self, state: NewtonProgress) -> Rounds[NewtonProgress]:
        state = yield from super()._conclude(state)
        if state.ending:
            x = self._form.x(state.solve.path.best.v)
            own = self._form.in_rows([stake.addend(x) for stake in self.player.stakes.values()])
            _, (totals,) = yield from self._channel.sums.sweep(
                Addends(rows=own[None, :]), lambda totals: Answer(rows=totals.rows)
            )
            self.bought = self._form.by_name(totals)
        return state


def allowance(buys: float, portion: float, limit: float, bought: float, pooled: float) -> float:
    """Its plan, and its part of what the group's plans leave or lack.

    These add up to no more than the group's shares, however well the plans were solved.
    """
    doubt = _ROUNDING * (abs(buys) + portion * (abs(limit) + abs(bought) / pooled))
    return buys + portion * (limit - bought / pooled) - doubt


def share(portion: float, limit: float) -> float:
    return portion * limit - 4e-16 * abs(portion * limit)
