"""What a player's table says of its OCPP chargers, and of the cards that may charge at them."""

from collections import Counter
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, field_validator

from nashmesh.devices.horizon import ClockTime
from nashmesh.settings.table import NonNegative, Table
from nashmesh.words import quoted

_LONGEST_CARD = 100


class Charger(Table):
    password: bool = True
    """False for one that cannot send any."""
    profile_seconds: Annotated[float, Field(gt=0, le=86_400)] | None = None
    """How long a profile lasts. The default and the least are three heartbeats."""

    @field_validator("password", mode="before")
    @classmethod
    def _is_no_secret(cls, written: object) -> object:
        if isinstance(written, str):
            raise ValueError("must be true or false; passwords belong in --ocpp-password-file")
        return written


class Card(Table):
    """Its keys replace the car's, for a stay that the card begins."""

    energy: NonNegative | None = None
    leaves: str | None = None

    @field_validator("leaves", mode="before")
    @classmethod
    def _is_a_time_of_day(cls, written: object) -> object:
        if written is not None and ClockTime.read(str(written)) is None:
            raise ValueError(f'must be a time of day such as "07:00", not {written!r:.40}')
        return written and str(written)


def _cards(written: Any) -> Any:
    """A list of ids is short for a table in which no card has keys of its own."""
    if not isinstance(written, list | dict):
        raise ValueError('must be a list of ids such as ["04A2B3C4"], or a table with one for each')
    for card in written:
        if not isinstance(card, str):
            raise ValueError(f"write each card's id in quotes, and not as {card!r:.40}")
        if not (0 < len(card) <= _LONGEST_CARD and card.isprintable() and card == card.strip()):
            raise ValueError(
                f"a card's id has 1 to {_LONGEST_CARD} printable characters and no space at either "
                f"end, unlike {quoted(card[:40])}"
            )
    for card, count in Counter(card.lower() for card in written).items():
        if count > 1:
            raise ValueError(f"has the card {quoted(card)} twice; its case does not matter")
    return written if isinstance(written, dict) else {card: {} for card in written}


CardTable = Annotated[dict[str, Card], BeforeValidator(_cards)]
