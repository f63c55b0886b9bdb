"""How a device's power can be turned down in live operation."""

import math
from enum import IntEnum
from typing import NamedTuple

from nashmesh.game.linear import Numbers

DRAWN = "drawn"
"""The variable under which a live plan shows the power of a device that names no flows."""


class Urgency(IntEnum):
    """The order of needs. The lowest is cut first."""

    BATTERY = 0
    CAR_THAT_CAN_WAIT = 1
    HEAT_PUMP = 2
    CAR_THAT_CANNOT_WAIT = 3
    COLD_HOUSE = 4
    """Also a hot house, and a heat pump that has not yet had its shortest run."""
    UNINTERRUPTIBLE = 5
    """Paused only when nobody else can shed."""


class Flow(NamedTuple):
    """A variable of a device that is a power, in the first period of a horizon."""

    variable: str
    urgency: float = Urgency.UNINTERRUPTIBLE
    sign: float = 1.0
    """1 if the power is drawn, and −1 if it is supplied."""
    least: float = 0.0
    """The device draws nothing, or at least this."""
    most: float = math.inf
    may_decline: bool = False
    """Whether the device may take less than its set-point, as a car that is nearly full does."""
    surplus: float = 0.0
    """How much the device may supply beyond its set-point, as panels on a brighter day do."""
    store: float | None = None
    """If the flow may make up for errors of the forecast: the energy that it can still move."""
    min_run: float = 0.0
    """In hours. Once it is on, it stays on for so long, unless a limit needs its power."""


def first(values: Numbers) -> float:
    """The value of a profile in the first period."""
    return values if isinstance(values, int | float) else float(values.flat[0])
