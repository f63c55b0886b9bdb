"""A problem that a resident would want to be woken for."""

from typing import Literal

from nashmesh.records.base import Record

AlertKind = Literal[
    "short", "cold", "overload", "charger", "meter", "prices", "plan", "disk", "absent", "broker"
]
PRIVATE_KINDS = "short", "cold"
"""A status has these only if its player shares its decisions."""
SITE_KINDS = "overload", "prices"
"""Every home in the market raises these."""


class Alert(Record):
    format: Literal[1] = 1
    player: str
    kind: AlertKind
    subject: str = ""
    """The device or the market, if it is about one."""
    state: Literal["begins", "ends"] = "begins"
    message: str
    since: float
    time: float
    """Both are Unix times: of its beginning, and of this event."""

    @property
    def cause(self) -> tuple[AlertKind, str]:
        return self.kind, self.subject

    def ended(self, now: float) -> "Alert":
        return self.model_copy(update={"state": "ends", "time": now})
