"""Inputs that have their own times, and so hold beyond a slot or a stay.

These are weekly schedules, and forecasts that came as timed series.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from pydantic import Field

from nashmesh.config.window import Window
from nashmesh.devices.horizon import ClockTime
from nashmesh.errors import InputError
from nashmesh.live.model.inputs import STAY, Values
from nashmesh.live.model.news import Announced, Announcement, laid_over, means
from nashmesh.records.base import Record

WEEKLY = ("days", *STAY, "energy")
"""The keys of a weekly schedule."""


class LastingInputs(Record):
    weekly: Values = Field(default_factory=dict)
    """By device, the keys that replace the file's, as they were written."""
    forecasts: Announced = Field(default_factory=dict)
    """By device and key, the latest last."""

    def with_weekly(self, device: str, keys: Mapping[str, Any] | None) -> "LastingInputs":
        """Keys that are left out stay as they are. With None, the file's schedule comes back."""
        weekly = {name: one for name, one in self.weekly.items() if name != device}
        if keys is not None:
            for key in keys.keys() & set(STAY):
                if not (isinstance(keys[key], str) and ClockTime.read(keys[key])):
                    raise InputError(
                        f'with days, {device}.{key} must be a time of day such as "07:00", '
                        f"not {keys[key]!r:.40}"
                    )
            weekly[device] = {**self.weekly.get(device, {}), **keys}
        return self.model_copy(update={"weekly": weekly})

    def with_forecast(
        self, device: str, key: str, series: Announcement | None, now: float
    ) -> "LastingInputs":
        """With None, the key has no series any more."""
        keys = dict(self.forecasts.get(device, {}))
        before = keys.pop(key, [])
        if series:
            keys[key] = laid_over(before, series, now)
        forecasts = {name: one for name, one in (self.forecasts | {device: keys}).items() if one}
        return self.model_copy(update={"forecasts": forecasts})

    def only_of(self, devices: Collection[str]) -> "LastingInputs":
        return LastingInputs(
            weekly={name: one for name, one in self.weekly.items() if name in devices},
            forecasts={name: one for name, one in self.forecasts.items() if name in devices},
        )


def forecast_profile(
    series: Sequence[Announcement], otherwise: object, window: Window, edges: Sequence[float]
) -> list[float]:
    """The mean between each two edges, as a file would list it: from the game's period 0.

    `otherwise` is the key's value as it is written, which holds where no series says anything.
    """
    values = means(series, edges, window.uncertain(otherwise).mean.tolist())
    profile: list[float] = np.roll(values, window.first).tolist()
    return profile
