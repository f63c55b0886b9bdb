"""All that a live player keeps through a crash: the content of `live.json`."""

from typing import Any, Literal

from pydantic import Field, model_validator

from nashmesh.live.agreement.membership import MembershipState
from nashmesh.live.model.knowledge import Known
from nashmesh.live.model.lasting import LastingInputs
from nashmesh.live.model.news import Announced
from nashmesh.live.timetable import Term, Timetable
from nashmesh.records.alerts import Alert
from nashmesh.records.base import Record
from nashmesh.records.live import Plan


class Journal(Record):
    format: Literal[4] = 4
    player: str
    run_id: str
    slot_seconds: float
    voted: list[int] = Field(default_factory=list)
    plans: list[Plan] = Field(default_factory=list)
    known: Known = Field(default_factory=Known)
    lasting: LastingInputs = Field(default_factory=LastingInputs)
    announced: Announced = Field(default_factory=dict)
    members: MembershipState = Field(default_factory=MembershipState)
    alerts: list[Alert] = Field(default_factory=list)
    """Those that have begun and not ended."""
    time: float | None = None
    """When it was written. Devices may have been idle from then until the next start."""
    is_blank: bool = False
    """Whether it stands in for one that may have been lost, and has no plan yet to say what was
    lent."""

    @model_validator(mode="before")
    @classmethod
    def _from_earlier_formats(cls, document: Any) -> Any:
        """Format 3 had no `lasting`, and format 2 had no loans either.

        Format 1 had only the last slot voted for, as `settled`.
        """
        if isinstance(document, dict) and document.get("format") == 1:
            if isinstance(last := document.get("settled"), int):
                return document | {"format": 4, "voted": [last - 2, last - 1, last]}
            raise ValueError("settled must be the number of a slot")
        if isinstance(document, dict) and document.get("format") in (2, 3):
            return document | {"format": 4}
        return document

    @classmethod
    def resumed(
        cls,
        found: "Journal | None",
        name: str,
        run_id: str,
        table: Timetable,
        term: Term,
        now: float,
    ) -> "Journal":
        """Without a record, we may have voted for any slot whose planning has begun."""
        if found and found.slot_seconds == table.seconds:
            return found
        last = table.being_planned(now) if term.first is None else term.first - 1
        fresh = cls(
            player=name,
            run_id=run_id,
            slot_seconds=table.seconds,
            voted=[last - 1, last],
            is_blank=term.first is None,
        )
        if found is None:
            return fresh
        kept = {
            "announced": found.announced,
            "members": found.members.timeless(),
            "known": found.known.timeless(),
            "lasting": found.lasting,
            "alerts": found.alerts,
        }
        return fresh.model_copy(update=kept)
