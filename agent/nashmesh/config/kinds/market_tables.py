"""The tables of a market game: its clock, its markets, and a player with its devices."""

import math
from collections.abc import Iterable, Mapping
from datetime import datetime, tzinfo
from itertools import dropwhile
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AliasChoices, ConfigDict, Field, ModelWrapValidatorHandler, model_validator

from nashmesh.config.documents import Document, DocumentError, Place, require_known, validated
from nashmesh.config.kinds.charger_tables import CardTable, Charger
from nashmesh.config.sources import Sources
from nashmesh.config.tables import Name, Number, Zone, checked_name
from nashmesh.config.window import Window, read_time
from nashmesh.data.keys import TableFormat
from nashmesh.devices import EVERYDAY_NAMES, TYPES
from nashmesh.devices.base import DeviceModel, Weights
from nashmesh.devices.horizon import Amount, Forecast, Profile, in_period
from nashmesh.devices.meter import Meter
from nashmesh.devices.own import Own
from nashmesh.errors import InputError
from nashmesh.game.trader import Total
from nashmesh.settings import Table
from nashmesh.words import listed, quoted, suggestion

MAX_PERIODS = 2_016
MAX_DEVICES = 10_000


class UnitNames(Table):
    """Names to show beside numbers. They convert nothing."""

    power: Annotated[Name, Field(max_length=20)] | None = None
    money: Annotated[Name, Field(max_length=20)] | None = None


class Clock(Table):
    """What a game and its players' files both say at the top."""

    periods: Annotated[int, Field(ge=1, le=MAX_PERIODS)] = 1
    hours: Annotated[float, Field(ge=1e-4, le=8784)] = 1.0
    start: str | None = None
    timezone: Zone | None = None
    price_takers: bool = False
    units: UnitNames | None = None

    @model_validator(mode="before")
    @classmethod
    def _newton_by_default(cls, document: Any) -> Any:
        if isinstance(solver := document.get("solver", {}), dict):
            return {**document, "solver": {"algorithm": "newton", **solver}}
        return document

    @property
    def zone(self) -> tzinfo | None:
        if self.timezone:
            from zoneinfo import ZoneInfo

            return ZoneInfo(self.timezone)
        return datetime.fromisoformat(self.start).tzinfo if self.start else None

    def window(
        self, sources: Sources, first: int = 0, begins: float | None = None, lenient: bool = False
    ) -> Window:
        """From period `first`, whose Unix time is `begins`: by default, as `start` has it."""
        if begins is None and self.start:
            try:
                read_time(self.start, None)
                begins = read_time(self.start, self.zone).timestamp() + 3600 * self.hours * first
            except InputError as error:
                raise DocumentError(("start",), str(error)) from error
        return Window(
            self.periods, self.hours, first, lenient, sources=sources, zone=self.zone, begins=begins
        )


class Market(Table):
    """Validated in a Window."""

    price: Forecast = Field(default=0.0, validate_default=True)
    slope: Amount = 0.0
    at_most: Profile = math.inf
    at_least: Profile = -math.inf
    equals: Profile | None = None
    risk: Annotated[float, Field(ge=1e-9, le=0.5)] | None = None

    @model_validator(mode="after")
    def _limits_fit(self) -> Self:
        limited = self.model_fields_set & {"at_most", "at_least"}
        if self.equals is not None and limited:
            raise ValueError("give either equals, or at_most and at_least")
        if self.risk and not limited:
            raise ValueError("risk needs at_most or at_least; an uncertain total equals nothing")
        if (wrong := np.greater(self.at_least, self.at_most)).any():
            raise ValueError(f"at_least is above at_most{in_period(wrong)}")
        return self

    def total(self, window: Window) -> Total:
        limits = (self.at_least, self.at_most) if self.equals is None else (self.equals,) * 2
        zeros = np.zeros(window.periods)
        return Total(
            zeros + self.slope * window.hours, zeros + limits[0], zeros + limits[1], self._caution()
        )

    def _caution(self) -> float:
        if not self.risk:
            return 0.0
        from statistics import NormalDist

        return round(NormalDist().inv_cdf(1 - self.risk), 12)  # the same on every machine


class KnownMarket(Table):
    """A market in a player's file. The other keys are those of Market."""

    model_config = ConfigDict(extra="allow")

    portion: Annotated[float, Field(gt=0, le=1)] | None = None
    """This player's part of each limit, in live operation: its `share`, over all users' shares."""
    rivals: list[Name] = Field(default_factory=list)
    variance: list[Annotated[float, Field(ge=0)]] | None = None
    """Of the total. The first-order algorithms cannot add it up, so they are told it."""


class PlayerTable(TableFormat):
    file: str = Field(validation_alias=AliasChoices("file", "csv"))

    @model_validator(mode="before")
    @classmethod
    def _just_a_name(cls, value: object) -> object:
        return {"file": value} if isinstance(value, str) else value


class Feed(Table):
    """An MQTT topic that exists already, as the input of one key in live operation."""

    topic: str
    key: str | None = None
    """The way to the number inside a JSON payload, with dots between its steps."""
    scale: Number = 1.0
    offset: Number = 0.0

    @model_validator(mode="after")
    def _one_topic(self) -> Self:
        if not 0 < len(self.topic) <= 1000 or set(self.topic) & set("+#\0"):
            raise ValueError("topic must be the name of one topic, without + or #")
        return self


class MarketPlayer(Table):
    """A player. Every other key is a device, which is validated for each Window anew."""

    model_config = ConfigDict(extra="allow")

    markets: Weights | None = None
    share: Annotated[float, Field(ge=1e-12, le=1e12)] = 1.0
    share_decisions: bool | None = None
    inputs: dict[str, Feed] = Field(default_factory=dict)
    """By "DEVICE.KEY"."""
    chargers: dict[str, Charger] | None = None
    """By the id that a car's `charger` names."""
    cards: CardTable | None = None
    """Who may charge at its chargers. Without it anybody may."""

    @model_validator(mode="after")
    def _devices_are_tables(self) -> Self:
        if len(self.devices) > MAX_DEVICES:
            raise ValueError(f"has {len(self.devices)} devices; the limit is {MAX_DEVICES}")
        for name, table in self.devices.items():
            checked_name(name)
            if name in TYPES and not isinstance(table, dict):
                raise ValueError(f"{name} must be a table of its keys, not {table!r:.40}")
            if not isinstance(table, dict):
                known = [*type(self).model_fields, *TYPES]
                raise ValueError(f"unknown key {quoted(name)}{suggestion(name, known)}")
        return self

    @model_validator(mode="after")
    def _has_the_chargers_that_it_speaks_of(self) -> Self:
        named = [str(one["charger"]) for one in self.devices.values() if "charger" in one]
        for charger in self.chargers or ():
            if charger not in named:
                hint = suggestion(charger, named)
                raise ValueError(f"chargers: no car names the charger {quoted(charger)}{hint}")
        if self.cards is not None and not named:
            raise ValueError('cards need a car that names its charger, as in charger = "ID"')
        return self

    @model_validator(mode="wrap")
    @classmethod
    def _keeps_devices_named_like_keys(
        cls, written: Any, validate: ModelWrapValidatorHandler[Self]
    ) -> Self:
        """A table named `chargers` or `cards` is a device if it has a `type` or a `model`."""
        devices = {
            name: table
            for name in ("chargers", "cards")
            if isinstance(written, dict)
            and isinstance(table := written.get(name), dict)
            and isinstance(table.get("type", table.get("model")), str)
        }
        player = validate(
            {k: written[k] for k in written if k not in devices} if devices else written
        )
        if player.model_extra is not None:
            player.model_extra.update(devices)
        return player

    @property
    def devices(self) -> Mapping[str, Document]:
        return self.model_extra or {}

    def equipment(
        self, window: Window, place: Place = (), changes: Mapping[str, Document] | None = None
    ) -> dict[str, DeviceModel]:
        """Its devices, in the order in which they are added. `changes` replace their keys."""
        changes = changes or {}
        require_known(place, "device", changes, self.devices)
        devices = {
            name: _device(name, table | changes.get(name, {}), window, (*place, name))
            for name, table in self.devices.items()
        }
        last = outside_meter(devices)
        if len(meters := [name for name in devices if isinstance(devices[name], Meter)]) > 1:
            raise DocumentError(place, f"has more than one meter: {listed(meters)}")
        order = sorted(devices, key=lambda name: (name in last, name in meters))
        return {name: devices[name] for name in order}

    def usual_markets(self, known: Iterable[str]) -> Mapping[str, float]:
        return self.markets or {next(iter(known)): 1.0}

    def trades_in(
        self, devices: Mapping[str, DeviceModel], known: Mapping[str, Any], place: Place = ()
    ) -> list[str]:
        if not devices:
            return []
        usual, used = self.usual_markets(known), dict[str, None]()
        for name, device in devices.items():
            markets = device.trades_in(usual)
            where = "markets" if markets is usual else name
            require_known((*place, where), "market", markets, known)
            used |= dict.fromkeys(markets)
        if not used:
            raise DocumentError(place, "has a meter and nothing behind it")
        return list(used)


def outside_meter(devices: Mapping[str, DeviceModel]) -> list[str]:
    """A meter sees every built-in device, and those of one's own that are listed before it."""
    after = dropwhile(lambda name: not isinstance(devices[name], Meter), devices)
    return [name for name in after if isinstance(devices[name], Own)]


def _device(name: str, table: Document, window: Window, place: Place) -> DeviceModel:
    if "model" in table:
        return _own(table, window, place)
    kind = table.get("type", name)
    if not isinstance(kind, str) or kind not in TYPES:
        meant = EVERYDAY_NAMES.get(str(kind).lower().rstrip("0123456789_ "), str(kind))
        raise DocumentError(
            place,
            f"no device of the type {quoted(str(kind))}{suggestion(meant, TYPES)}; "
            f'give it a type ({", ".join(TYPES)}), or model = "file.py:function"',
        )
    return validated(TYPES[kind], table, place, window)


def _own(table: Document, window: Window, place: Place) -> Own:
    def argument(value: Any) -> Any:
        is_profile = isinstance(value, list) and len(value) == window.periods
        if is_profile and all(type(one) in (int, float) for one in value):
            return window.profile(value)
        return window.profile(value) if isinstance(value, dict) and "series" in value else value

    fields, keys = {"markets": table.get("markets")}, {}
    for key, value in table.items():
        try:
            if key == "model":
                if not callable(value) and not (isinstance(value, str) and ":" in value):
                    raise InputError('must be "file.py:function"')
                found = window.sources.code.function(value, table.get("python_path", "."))
                fields |= zip(("function", "source", "digest"), found, strict=True)
            elif key not in ("markets", "python_path"):
                keys[key] = argument(value)
        except InputError as error:
            raise DocumentError((*place, key), str(error)) from error
    return validated(Own, fields | {"keys": keys}, place)
