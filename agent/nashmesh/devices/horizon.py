"""The periods that a plan covers, and the types of keys whose values depend on them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, PlainValidator, ValidationInfo

from nashmesh.errors import InputError
from nashmesh.game.linear import Numbers
from nashmesh.game.uncertainty import Uncertain


@dataclass(frozen=True)
class Horizon(ABC):
    """It is the context in which a device's table is validated, so no device meets a file."""

    periods: int
    hours: float
    first: int = 0
    """Which period of the game comes first. The game repeats every `periods`."""
    lenient: bool = False
    """Whether needs that cannot be met are missed at a penalty, so that there is always a plan."""

    @abstractmethod
    def profile(self, written: object) -> Numbers:
        """One number for all periods, or one for each."""

    @abstractmethod
    def uncertain(self, written: object) -> Uncertain:
        """With an entry for each period."""

    @abstractmethod
    def moment(self, written: object) -> float:
        """How many periods after the beginning of the game."""


def _read_by(method: str) -> PlainValidator:
    def read(written: object, info: ValidationInfo) -> Any:
        reader: Callable[[object], Any] = getattr(info.context, method)
        try:
            return reader(written)
        except InputError as error:
            raise ValueError(error) from error  # so that pydantic adds the key

    return PlainValidator(read)


def in_period(wrong: Any) -> str:
    """Where a profile first breaks a rule, as the end of a sentence."""
    return f" in period {np.argmax(wrong)}" if np.ndim(wrong) else ""


def _not_negative(values: Numbers) -> Numbers:
    if (wrong := np.less(values, 0)).any():
        found = np.extract(wrong, values)[0]
        raise ValueError(f"must not be negative, but is {found:g}{in_period(wrong)}")
    return values


Profile = Annotated[Numbers, _read_by("profile")]
Amount = Annotated[Profile, AfterValidator(_not_negative)]
Forecast = Annotated[Uncertain, _read_by("uncertain")]
Moment = Annotated[float, _read_by("moment")]
