"""From a home's readings to what it draws in each market beside its devices.

A reading is one number, or a table by market. With one number, a load that the forecast lacks may
be on any phase, so that load counts fully in every market. A distrusted meter never gives the
devices more power.
"""

import math
from collections.abc import Collection, Mapping

from nashmesh.live.control.dispatch import HOME, Powers, Target, drawn
from nashmesh.live.control.meter_trust import MeterTrust
from nashmesh.live.control.metering import LoadEstimator
from nashmesh.live.control.shedding import NOISE
from nashmesh.live.timetable import Timetable

Reading = float | Mapping[str, float]

_IMPLAUSIBLE = 3  # times the largest limit or power in the file
_TOLERANCE = 0.05  # of the powers at hand, for a meter's error
_SUPPLY_MEMORY = 5  # heartbeats for which a reading may still show a supply that has ended


class HomeMeter:
    def __init__(self, timetable: Timetable) -> None:
        self._table, self.trust = timetable, MeterTrust(timetable)
        self._net = LoadEstimator(timetable)
        self._by_market: dict[str, LoadEstimator] = {}
        self._explained: Mapping[str, float] = {}
        self._supply, self._supply_until = 0.0, -math.inf
        self._was_too_high = False

    @property
    def net_reading(self) -> float:
        return self._net.reading

    def tell(
        self, target: Target, told: Powers, taken: Powers, markets: Collection[str], now: float
    ) -> None:
        """Note the devices' set-points, and what the devices are expected to take of those."""
        controls = target.controls
        self.trust.tell(drawn(controls, told, HOME), target.load.get(HOME, 0.0), now)
        self._explained = {market: drawn(controls, taken, market) for market in (HOME, *markets)}
        self._net.explain(self._explained[HOME], now)
        for market, estimator in self._by_market.items():
            estimator.explain(self._explained.get(market, 0.0), now)
        supply = sum(one.surplus - min(told[one.variable], 0.0) for one in controls)
        if supply < self._supply and self._supply_until == math.inf:
            self._supply_until = now + _SUPPLY_MEMORY * self._table.heartbeat
        if supply >= self._supply or now >= self._supply_until:
            self._supply, self._supply_until = supply, math.inf

    def read(
        self, reading: Reading, target: Target, most: Mapping[str, float], scale: float, now: float
    ) -> dict[str, float]:
        """Take a reading.

        Returns by how much it shows the home to be above `most`, in each market.
        """
        forecast = target.load.get(HOME, 0.0)
        table = {} if isinstance(reading, int | float) else reading
        net = reading if isinstance(reading, int | float) else self._net_of(table, target, now)
        if abs(net) > _IMPLAUSIBLE * scale:
            self.trust.note_implausible(now)
            return dict.fromkeys(most, 0.0)
        lowest = min(forecast, 0.0) - self._supply - _TOLERANCE * (abs(forecast) + self._supply)
        has_moved = self.trust.read(net, lowest - NOISE * scale, now)
        self._net.lag = self.trust.lag
        self._net.read(net, forecast, now)
        for market, power in table.items():
            estimator = self._estimator(market, now)
            estimator.lag = self._net.lag
            estimator.read(power, target.load.get(market, 0.0), now)
        error, above = net - forecast - self._explained.get(HOME, 0.0), {}
        for market, limit in most.items():
            expected = target.load.get(market, 0.0) + self._explained.get(market, 0.0)
            above[market] = table.get(market, expected + _felt(error, target, market)) - limit
        if has_moved:
            self._was_too_high = any(one > NOISE * scale for one in above.values())
        return dict.fromkeys(most, 0.0) if self._is_ignored(now) else above

    def load(self, target: Target, markets: Collection[str], now: float) -> dict[str, float]:
        """The load that nobody controls, at `HOME` and in each of the markets."""
        error = self.error(target, now)
        load = {HOME: target.load.get(HOME, 0.0) + error}
        for market in markets:
            own = self._by_market.get(market)
            is_read = own is not None and now - own.read_at < self._table.seconds
            felt = self.error(target, now, market) if is_read else _felt(error, target, market)
            load[market] = target.load.get(market, 0.0) + felt
        return load

    def error(self, target: Target, now: float, market: str = HOME) -> float:
        """By how much the load is above its forecast.

        A load that seems to generate shows a device that takes less than it may, and no error.
        """
        forecast = target.load.get(market, 0.0)
        estimator = self._by_market.get(market, self._net)
        load = estimator.estimate(forecast, now)
        if load == forecast or self._is_ignored(now) or _generates(load, forecast):
            return 0.0
        if load > forecast:
            return load - forecast
        if self.trust.complaint(now):
            return 0.0
        # An export may be an import with the wrong sign, so it makes no more room than that would.
        export = max(-estimator.reading, 0.0)
        return min(load + 2 * export - forecast, 0.0)

    def shown_load(self, target: Target, now: float) -> float | None:
        """What a fresh and trusted reading shows beside the set-points, unexpected sun included."""
        if target.net is None or self._net.latest(now) is None or self.trust.complaint(now):
            return None
        return self._net.estimate(target.load.get(HOME, 0.0), now)

    def error_weights(self, target: Target, now: float) -> dict[str, float]:
        """How a load that the forecast lacks is spread, if the readings are by market."""
        if not self._by_market or (error := self.error(target, now)) <= 0:
            return {}
        measured = {name: self.error(target, now, name) / error for name in self._by_market}
        usual = {name: weight for name, weight in target.weights.items() if name != HOME}
        return usual | {name: min(max(part, 0.0), 1.0) for name, part in measured.items()}

    def untaken(self, target: Target, now: float) -> float:
        """How much less than expected the devices draw, if no load explains the reading."""
        forecast = target.load.get(HOME, 0.0)
        if self._net.latest(now) is None or (
            self.trust.complaint(now) and not self.trust.is_frozen
        ):
            return 0.0
        load = self._net.estimate(forecast, now) + sum(one.surplus for one in target.controls)
        return forecast - load if _generates(load, forecast) else 0.0

    def latest(self, target: Target, market: str, now: float) -> float | None:
        """The power in one market, if a trusted reading shows it."""
        if self.trust.complaint(now):
            return None
        if market in self._by_market:
            return self._by_market[market].latest(now)
        counts_fully = all(
            one.get(market) == 1 for one in (target.weights, *(c.weights for c in target.controls))
        )
        return self._net.latest(now) if counts_fully else None

    def _is_ignored(self, now: float) -> bool:
        """Whether to disregard the meter.

        One that froze at a high reading counts, as that is safe.
        """
        return (self.trust.is_frozen and not self._was_too_high) or self.trust.is_garbled(now)

    def _estimator(self, market: str, now: float) -> LoadEstimator:
        if market not in self._by_market:
            self._by_market[market] = LoadEstimator(self._table)
            self._by_market[market].explain(self._explained.get(market, 0.0), -math.inf)
        return self._by_market[market]

    def _net_of(self, table: Mapping[str, float], target: Target, now: float) -> float:
        """The net power from readings by market. Phases add up, but nested feeders do not."""
        latest = {name: one.latest(now) for name, one in self._by_market.items()} | dict(table)
        known = {name: power for name, power in latest.items() if power is not None}
        return sum(known.values()) / (sum(target.weights.get(name, 0.0) for name in known) or 1.0)


def _felt(error: float, target: Target, market: str) -> float:
    """How much of an error of the home's net power counts in a market."""
    weight = target.weights.get(market, 0.0)
    return error * (max(weight, 1.0) if error > 0 and weight >= 0 else weight)


def _generates(load: float, forecast: float) -> bool:
    return load < min(forecast, 0.0) - _TOLERANCE * abs(forecast)
