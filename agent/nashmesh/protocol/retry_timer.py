"""How long to wait for a round's messages before asking for them."""

_SHORTEST, LONGEST = 0.003, 1.0
_SHORTEST_IN_SWEEPS, _LONGEST_IN_SWEEPS = 0.25, 10.0
_LOSSY_ROUNDS = 200


class RetryTimer:
    """The wait is short after a recent loss, and otherwise long enough to avoid needless asking.

    The deadline is fixed when the round starts. If each arrival put it off, recovery would be slow.
    """

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._round_trip = 0.02
        self._round = self._longest_round = 0.05
        self._pause = 0.0
        self.lossy_rounds = 0
        """For how many more rounds a late message is taken for a lost one."""
        self.sweeping = False
        """Whether messages go one way at a time, so that a wait is as long as others' work."""
        self.since = self.deadline = 0.0

    @property
    def usual(self) -> float:
        """How long a wait may be without being a sign of trouble."""
        return min(2 * self._longest_round, _LONGEST_IN_SWEEPS) if self.sweeping else 0.0

    def start_round(self, now: float) -> None:
        self.since, self._pause = now, 2 * self._round_trip + _SHORTEST
        if self.lossy_rounds:
            self.lossy_rounds -= 1
        elif self.sweeping:
            self._pause = max(self._pause, self.usual, _SHORTEST_IN_SWEEPS)
            self.back_off(now)
            return
        else:
            self._pause = max(self._pause, 4 * self._round, 0.05)
        self.deadline = now + min(self._pause, LONGEST)

    def start_closing(self, now: float) -> None:
        self.sweeping = False
        self.start_round(now)

    def end_round(self, now: float) -> None:
        self._round += 0.1 * (min(now - self.since, LONGEST) - self._round)
        if self.sweeping:
            self._longest_round = max(now - self.since, 0.97 * self._longest_round)

    def back_off(self, now: float) -> None:
        """Ask again after a sixth of the wait so far; while `sweeping`, after all of it."""
        waited = now - self.since
        if self.sweeping and not self.lossy_rounds:
            pause = min(max(self._pause, waited), _LONGEST_IN_SWEEPS, self._timeout / 8)
        else:
            pause = min(max(self._pause, waited / 6), LONGEST)
        self.deadline = now + pause

    def answered(self, seconds: float) -> None:
        if 0 <= seconds < 10:  # a stamp from before a restart means nothing
            self._round_trip += 0.125 * (min(seconds, LONGEST) - self._round_trip)

    def saw_loss(self) -> None:
        self.lossy_rounds = _LOSSY_ROUNDS
