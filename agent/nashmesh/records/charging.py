"""What a charger's meter says of one charging session."""

from typing import NamedTuple


class SessionReading(NamedTuple):
    """Readings are totals, so one that is lost or repeated changes nothing. Times are Unix."""

    session: str
    """It names one transaction of one charger for good, also across restarts of the node. A stay
    has several if the charger reboots in it."""
    car: str
    """The device's name in the player's table."""
    charger: str
    card: str
    """Empty if none was shown."""
    began: float
    time: float
    energy: float
    """Delivered since `began`, in the game's units. It never falls."""
    is_estimated: bool = False
    """True if the energy comes from set-points, for want of a meter."""
    has_ended: bool = False
