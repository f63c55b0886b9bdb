"""Since when each flow with a `min_run` has been on, going by the set-points that were sent."""

from collections.abc import Iterable

from nashmesh.live.control.dispatch import Control, Powers, Variable


class Starts:
    """After a restart a run counts from the first set-point, since the device may have stopped."""

    def __init__(self) -> None:
        self.times: dict[Variable, float] = {}
        """Unix times."""

    def note(self, controls: Iterable[Control], powers: Powers, now: float) -> bool:
        """Returns whether any has started or stopped."""
        before = self.times
        self.times = {
            one.variable: min(before.get(one.variable, now), now)
            for one in controls
            if one.min_run and powers.get(one.variable)
        }
        return self.times != before
