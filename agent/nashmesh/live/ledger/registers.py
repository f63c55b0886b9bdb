"""A meter's counter of energy, which tells what the home drew while nobody was looking."""

from nashmesh.records.ledger import RegisterState

REGISTERS = "imported", "exported"


class Register:
    """A counter that falls or leaps is wrong or replaced. It is believed once it counts on."""

    def __init__(self, state: RegisterState | None) -> None:
        self._believed = (state.reading, state.time) if state else None
        self._doubted: tuple[float, float] | None = None
        self.booked = state.booked if state else 0.0
        """What the ledger has counted since the last reading that was believed."""

    @property
    def state(self) -> RegisterState | None:
        if self._believed is None:
            return None
        reading, time = self._believed
        return RegisterState(reading=reading, time=round(time), booked=round(self.booked, 6))

    def correction(self, reading: float, now: float, rate: float, slack: float) -> float | None:
        """What the ledger lacks, or None if the reading cannot tell.

        In a second the counter rises by at most `rate`, and once by `slack` more.
        """

        def follows(earlier: tuple[float, float]) -> bool:
            return 0 <= reading - earlier[0] <= rate * abs(now - earlier[1]) + slack

        believed, doubted, missing = self._believed, self._doubted, None
        if believed and follows(believed):
            missing = reading - believed[0] - self.booked
        elif believed and not (doubted and reading > doubted[0] and follows(doubted)):
            self._doubted = reading, now
            return None
        self._believed, self._doubted, self.booked = (reading, now), None, 0.0
        return missing
