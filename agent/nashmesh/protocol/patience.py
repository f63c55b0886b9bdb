"""How long to wait for a round's messages before asking for them."""

_SHORTEST, LONGEST = 0.003, 1.0
_WARY_ROUNDS = 200


class Patience:
    """Short on a network that has lately lost something, and otherwise long enough to stay quiet.

    The deadline is fixed when the round starts: one that each arrival put off would recover slowly.
    """

    def __init__(self) -> None:
        self._round_trip = 0.02
        self._round = 0.05
        self._wary = 0
        self._pause = 0.0
        self.since = self.deadline = 0.0

    def start_round(self, now: float) -> None:
        self._pause = 2 * self._round_trip + _SHORTEST
        if self._wary:
            self._wary -= 1
        else:
            self._pause = max(self._pause, 4 * self._round, 0.05)
        self.since, self.deadline = now, now + min(self._pause, LONGEST)

    def end_round(self, now: float) -> None:
        self._round += 0.1 * (min(now - self.since, LONGEST) - self._round)

    def back_off(self, now: float) -> None:
        """Pauses grow with the wait, so that they never add more than a sixth to it."""
        self.deadline = now + min(max(self._pause, (now - self.since) / 6), LONGEST)

    def answered(self, seconds: float) -> None:
        if 0 <= seconds < 10:  # a stamp from before a restart means nothing
            self._round_trip += 0.125 * (min(seconds, LONGEST) - self._round_trip)

    def saw_loss(self) -> None:
        self._wary = _WARY_ROUNDS
