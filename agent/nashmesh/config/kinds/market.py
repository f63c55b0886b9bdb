"""`kind = "market"`: players whose devices buy and sell in markets, over time."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PrivateAttr

from nashmesh.config.code import carried
from nashmesh.config.data_copies import copy_data
from nashmesh.config.documents import Document, DocumentError, Place, require_known, validated
from nashmesh.config.kinds.base import CopyOptions, GameFile, Part, PlayerFile
from nashmesh.config.kinds.market_tables import (
    Clock,
    KnownMarket,
    Market,
    MarketPlayer,
    PlayerTable,
    outside_meter,
)
from nashmesh.config.members import Roster
from nashmesh.config.sources import Sources
from nashmesh.config.tables import MAX_PLAYERS, Name, Named
from nashmesh.config.window import Window, data_in
from nashmesh.devices import TYPES
from nashmesh.devices.base import DeviceModel
from nashmesh.devices.flows import DRAWN
from nashmesh.devices.load import Load
from nashmesh.devices.own import Own
from nashmesh.devices.program import ProgramBuilder
from nashmesh.errors import InputError
from nashmesh.game.accounts import Accounts, Position
from nashmesh.game.arrays import Array
from nashmesh.game.player import Player
from nashmesh.game.rivalry import MAX_RIVALS, Rivalry, as_player
from nashmesh.game.trader import Stake, Trader
from nashmesh.game.uncertainty import Uncertain
from nashmesh.settings import Settings
from nashmesh.words import listed, quoted

log = logging.getLogger(__name__)

MAX_PRICES = 20_000
"""Markets times periods."""
_PENALTY = 1_000
"""A lenient plan values missing energy at this many times the highest price in sight."""
_PENALTY_OVER_OWN_COSTS = 100
"""And at no less than this many times what the player's own devices make it cost."""

Changes = Mapping[str, Document]


class MarketPlayerFile(Clock, PlayerFile):
    kind: Literal["market"]
    player: MarketPlayer
    markets: dict[Name, KnownMarket] = Field(default_factory=dict)
    members: Roster | None = None
    """In live operation, once the members have changed: who took part in each split."""

    def trader_for(self, window: Window, changes: Changes | None = None) -> Trader:
        """Without its links. `changes` gives new values for keys of its devices."""
        markets, devices = self._markets(window), self.player.equipment(window, (), changes)
        _require_devices(self.name, self.player, self.solver, ("player",))
        if devices and not markets:
            raise DocumentError(("markets",), "must not be empty")
        self.player.trades_in(devices, markets)
        prices = {name: market.price.mean for name, market in markets.items()}
        program = ProgramBuilder(window, partial(_penalty, markets, devices, self.hours), prices)
        for name, device in devices.items():
            program.begin(name, device.markets or self.player.usual_markets(markets))
            try:
                device.add_to(program)
            except InputError as error:
                raise DocumentError((name,), str(error)) from error
            if window.lenient and any(one.variable == DRAWN for one in device.flows(window)):
                program.show(DRAWN, program.device_power())
        size, (Q, c, fixed) = len(program.labels), program.cost()
        stakes, positions, with_prices = {}, {}, c
        purchases = program.purchases()
        for name in filter(purchases.__contains__, markets):
            market, (buys, variance) = markets[name], purchases[name]
            A = buys.matrix(size)
            total, price = market.total(window), market.price.mean
            stakes[name] = Stake(total, A, buys.offset, variance)
            slope, alone = total.slope / self.hours, self.markets[name].portion == 1
            positions[name] = Position(buys, price, slope, total.lower, total.upper, alone)
            with_prices = with_prices + A.T @ (price * self.hours)
        (lower, upper), (rows, row_lower, row_upper) = program.bounds(), program.rows()
        return Trader(
            name=self.name,
            labels=tuple(program.labels),
            Q=Q,
            c=Uncertain(with_prices),
            lower=lower,
            upper=upper,
            rows=rows,
            row_lower=row_lower,
            row_upper=row_upper,
            stakes=stakes,
            strategic=not self.price_takers,
            share_decisions=self._shares(self.player.share_decisions),
            code="".join(one.digest for one in devices.values() if isinstance(one, Own)),
            accounts=Accounts(
                hours=self.hours,
                start=_first_time(window),
                timezone=self.timezone,
                markets=positions,
                schedules=program.schedules,
                shortfalls=program.shortfalls,
                Q=Q,
                c=c,
                fixed=fixed,
                fees=program.fees or (),
                penalties=program.penalties or (),
                deficits=program.deficits or (),
                stays=program.stays or (),
                comforts=program.comforts or (),
                rules=program.rules or (),
                tariff=program.tariff,
                units=self.units.model_dump(exclude_none=True) if self.units else None,
            ),
        )

    def penalty(self, window: Window) -> float:
        """The price of energy that a lenient plan goes without."""
        return _penalty(self._markets(window), self.player.equipment(window), self.hours)

    def pack(self, document: Document, options: CopyOptions) -> None:
        sources, folder, copy_code = options
        copy_data(list(data_in([document.get("markets"), document["player"]])), sources, folder)
        for name, table in self.player.devices.items():
            if "model" in table:
                copy = document["player"][name]
                copy["model"], path = carried(
                    table["model"],
                    table.get("python_path", "."),
                    sources.code,
                    folder if copy_code else None,
                )
                copy.pop("python_path", None)
                copy |= {} if path == "." else {"python_path": path}

    def _markets(self, window: Window) -> dict[str, Market]:
        return {
            name: validated(Market, known.model_extra, ("markets", name), window)
            for name, known in self.markets.items()
        }

    def _trader(self, sources: Sources) -> Trader:
        return self.trader_for(self.window(sources))

    def _build(self, sources: Sources) -> Player:
        window = self.window(sources)
        rivalries = {}
        for name, market in self._markets(window).items():
            known = self.markets[name]
            if len(known.variance or ()) != self.periods * bool(market.risk):
                raise DocumentError(
                    ("markets", name), "give both risk and a variance for each period"
                )
            spread = np.sqrt(known.variance or np.zeros(self.periods))
            rivalries[name] = Rivalry(market.price, known.rivals, spread)
        return replace(as_player(self.trader_for(window), rivalries), dual=self.neighbours)


def _require_devices(name: str, player: MarketPlayer, solver: Settings, place: Place) -> None:
    """Only the root of the tree may have none, as the owner of a transformer would."""
    if not player.devices and name != solver.root:
        raise DocumentError(place, f"has no devices; there are {', '.join(TYPES)}")


def _penalty(
    markets: Mapping[str, Market], devices: Mapping[str, DeviceModel], hours: float
) -> float:
    def highest(market: Market) -> float:
        limits = np.abs(np.hstack([market.at_most, market.at_least]))
        reach = limits[np.isfinite(limits)].max(initial=0.0)
        return float(np.abs(market.price.mean).max() + np.max(market.slope) * reach)

    own = max((device.highest_cost(hours) for device in devices.values()), default=0.0)
    in_markets = sum(map(highest, markets.values())) or 1.0
    return max(_PENALTY * in_markets, _PENALTY_OVER_OWN_COSTS * own)


def _first_time(window: Window) -> str | None:
    if window.begins is None:
        return None
    when = datetime.fromtimestamp(window.begins, window.zone or UTC)
    return (when if window.zone else when.replace(tzinfo=None)).isoformat()


class MarketGame(Clock, GameFile):
    kind: Literal["market"]
    markets: Annotated[dict[Name, dict[str, Any]], Field(min_length=1)]
    players: dict[Name, MarketPlayer] = Field(default_factory=dict)
    player_table: PlayerTable | None = None

    _stakes: dict[str, list[str]] = PrivateAttr(default_factory=dict)
    _sloped: set[str] = PrivateAttr(default_factory=set)
    _variances: dict[str, Array] = PrivateAttr(default_factory=dict)

    @property
    def names(self) -> list[str]:
        return list(self.players)

    @property
    def only_sums(self) -> bool:
        return True

    def stakes(self) -> Mapping[str, Sequence[str]]:
        return self._stakes

    def own_wish(self, player: str) -> bool | None:
        return self.players[player].share_decisions

    def completed(self, sources: Sources) -> Self:
        if (prices := len(self.markets) * self.periods) > MAX_PRICES:
            raise DocumentError((), f"markets × periods is {prices}; the limit is {MAX_PRICES}")
        window = self.window(sources)
        markets = {
            name: validated(Market, table, ("markets", name), window)
            for name, table in self.markets.items()
        }
        game = self.model_copy(update={"players": dict(self.players)})
        game._sloped = {name for name, market in markets.items() if np.any(market.slope)}
        game._variances = {name: np.zeros(self.periods) for name in markets if markets[name].risk}
        for name, player in self.players.items():
            game._admit(name, player, window, ("players", name))
        if self.player_table:
            game._read_table(self.player_table, window)
        if not 0 < len(game.players) <= MAX_PLAYERS:
            raise DocumentError(
                (), f"give 1 to {MAX_PLAYERS} players, in [players] or a player_table"
            )
        in_use = {market for used in game._stakes.values() for market in used}
        for name in (name for name in markets if name not in in_use):
            total = markets[name].total(window)
            if (total.lower > 0).any() or (total.upper < 0).any():
                raise DocumentError(
                    ("markets", name), "no player uses it, so its limit cannot be met"
                )
            if np.isfinite([total.lower, total.upper]).any():
                log.warning(
                    "nobody buys in the market %s, so its limit binds nobody; "
                    "a player joins it with markets = [%s]",
                    quoted(name),
                    ", ".join(map(quoted, dict.fromkeys([next(iter(markets)), name]))),
                )
        return game

    def _read_table(self, table: PlayerTable, window: Window) -> None:
        from nashmesh.config.player_tables import read_players

        rows = read_players(table.file, table, window.sources, window.begins)
        for name, (line, row) in rows.items():
            try:
                if validated(Named, {"name": name}).name in self.players:
                    raise InputError(f"{quoted(name)} is in [players] too")
                self.players[name] = validated(MarketPlayer, row, (name,))
                self._admit(name, self.players[name], window, (name,))
            except InputError as error:
                raise InputError(f"{table.file}, line {line}: {error}") from error

    def _admit(self, name: str, player: MarketPlayer, window: Window, place: Place) -> None:
        """Check its devices, and note what the other players' files must say of it."""
        require_known((*place, "markets"), "market", player.markets or (), self.markets)
        _require_devices(name, player, self.solver, place)
        devices = player.equipment(window, place)
        self._stakes[name] = player.trades_in(devices, self.markets, place)
        if outside := outside_meter(devices):
            log.warning(
                "%s: its meter does not count %s; for that, list the meter last",
                *(name, listed(outside)),
            )
        for load in (one for one in devices.values() if isinstance(one, Load)):
            for market, weight in (load.markets or player.usual_markets(self.markets)).items():
                if market in self._variances:
                    self._variances[market] += weight**2 * load.power.variance

    def _check(self) -> None:
        """`completed` has, since it takes the data."""

    def _tracking_parts(self) -> Iterator[Part]:
        for name, model, own in self._parts(by_sums=True):
            for market in own["markets"].keys() & self._variances.keys():
                own["markets"][market]["variance"] = self._variances[market].tolist()
            yield name, model, own

    def _parts(self, by_sums: bool) -> Iterator[Part]:
        users: dict[str, list[str]] = {market: [] for market in self.markets}
        for name, used in self._stakes.items():
            for market in used:
                users[market].append(name)
        shares = {m: sum(self.players[name].share for name in users[m]) for m in self.markets}
        sloped, variances = (set(), {}) if by_sums else (self._sloped, self._variances)
        if crowded := sorted(market for market in sloped if len(users[market]) > MAX_RIVALS + 1):
            raise InputError(
                f"the market {quoted(crowded[0])} has a slope and {len(users[crowded[0]])} players;"
                f" a first-order algorithm takes {MAX_RIVALS + 1}, so use --algorithm newton"
            )
        clock = {key: getattr(self, key) for key in Clock.model_fields}
        order, stakes = {market: at for at, market in enumerate(self.markets)}, self._stakes
        for name, player in self.players.items():
            markets = {}
            for market in sorted(stakes[name], key=order.__getitem__):
                markets[market] = {**self.markets[market], "portion": player.share / shares[market]}
                if market in sloped:
                    markets[market]["rivals"] = [one for one in users[market] if one != name]
                if market in variances:
                    markets[market]["variance"] = variances[market].tolist()
            yield name, MarketPlayerFile, {**clock, "player": player, "markets": markets}
