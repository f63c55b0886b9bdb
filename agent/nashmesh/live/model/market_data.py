"""A player's markets in a slot: as its file has them, and as announcements have changed them."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from nashmesh.config.documents import require_known, validated
from nashmesh.config.kinds.market import MarketPlayerFile
from nashmesh.config.kinds.market_tables import KnownMarket, Market
from nashmesh.config.sources import Sources
from nashmesh.config.window import Window
from nashmesh.errors import InputError
from nashmesh.game.accounts import Accounts
from nashmesh.live.model.news import Announcement, MarketNews
from nashmesh.live.timetable import Timetable

_PROPORTION = 1000  # times the file's highest price, or 1 if that is more


class MarketData:
    def __init__(
        self, file: MarketPlayerFile, sources: Sources, timetable: Timetable, news: MarketNews
    ) -> None:
        self._file, self._sources, self._table, self._news = file, sources, timetable, news
        self._limits: dict[int, dict[str, float]] = {}

    def file_limits(self, slot: int) -> Mapping[str, float]:
        """Each `at_most`. Where the data cannot be read, those of the last slot that could."""
        if slot not in self._limits:
            latest = self._limits.get(slot - 1) or next(reversed(self._limits.values()), {})
            self._limits = {k: one for k, one in self._limits.items() if abs(k - slot) <= 2}
            try:
                window = self._table.window(self._sources, slot)
                self._limits[slot] = {
                    name: float(np.ravel(window.profile(written))[0])
                    for name, market in self._file.markets.items()
                    if (written := _upper_limit(market)) is not None
                }
            except InputError:
                self._limits[slot] = latest
        return self._limits[slot]

    def require_sound(self, market: str, key: str, news: Announcement | None, slot: int) -> None:
        """Raises InputError for an announcement that cannot be meant."""
        require_known((), "market", [market], self._file.markets)
        written = self._file.markets[market].model_extra or {}
        if key == "at_most" and key not in written:
            raise InputError(f"{market} has no at_most in the file, so there is none to lower")
        if news is None:
            return
        if key == "at_most":
            if min(news.values) < min(self.file_limits(slot).get(market, 0.0), 0.0):
                raise InputError(f"a limit of {min(news.values):g} is below 0")
            return
        try:
            usual = self._market(market, self._table.window(self._sources, slot)).price.mean
        except InputError:
            usual = np.ones(1)
        if (highest := max(map(abs, news.values))) > _PROPORTION * max(np.abs(usual).max(), 1.0):
            raise InputError(f"a price of {highest:.3g} is out of all proportion to the file's")

    def with_news(self, slot: int) -> dict[str, KnownMarket]:
        """The file's markets, as if what was announced had been written there."""
        markets, window = dict(self._file.markets), self._table.window(self._sources, slot)
        edges = [self._table.begins(slot + k) for k in range(window.periods + 1)]
        for name in markets.keys() & self._news.announced.keys():
            market, changes = self._market(name, window), {}
            if prices := self._news.prices(name, edges, market.price.mean.tolist()):
                changes["price"] = np.array(prices)
            total = market.total(window)
            if "at_most" in market.model_fields_set and (
                limits := self._news.limits(name, edges, total.upper.tolist())
            ):
                changes["at_most"] = np.maximum(limits, total.lower)
            written = {key: np.roll(one, window.first).tolist() for key, one in changes.items()}
            markets[name] = markets[name].model_copy(update=written)
        return markets

    def prices(self, slot: int) -> dict[str, float]:
        """In this slot, as announced or else as in the file. Raises InputError."""
        window, prices = self._table.window(self._sources, slot), {}
        edges = [self._table.begins(slot), self._table.begins(slot + 1)]
        for name in self._file.markets:
            in_file = self._market(name, window).price.mean[:1].tolist()
            prices[name] = (self._news.prices(name, edges, in_file) or in_file)[0]
        return prices

    def run_out(self, slot: int) -> list[str]:
        return list(self.without_prices(slot).values())

    def without_prices(self, slot: int) -> dict[str, str]:
        """A sentence for each market that has no price of its own for this slot."""
        begins, sentences = self._table.begins(slot), {}
        for name, market in self._file.markets.items():
            ends = self._news.prices_end(name)
            if ends is not None and ends <= begins:
                when = datetime.fromtimestamp(ends, self._file.zone or UTC)
                sentences[name] = (
                    f"the announced prices of {name} ran out at {when:%Y-%m-%d %H:%M}; "
                    "the file's are used"
                )
            elif ends is None and self._has_run_out((market.model_extra or {}).get("price"), slot):
                sentences[name] = f"the prices of {name} have run out; their last day is repeated"
        return sentences

    def _has_run_out(self, price: object, slot: int) -> bool:
        if not (isinstance(price, dict) and "series" in price):
            return False
        window = self._table.window(self._sources, slot)
        try:
            window.profile(price)
        except InputError:  # it has not begun, or cannot be read
            return False
        try:
            replace(window, periods=1, lenient=False).profile(price)
        except InputError:
            return True
        return False

    def _market(self, name: str, window: Window) -> Market:
        return validated(Market, self._file.markets[name].model_extra, ("markets", name), window)


def digests(accounts: Accounts) -> dict[str, str]:
    """Equal for two players who plan with the same data, whatever their machines round."""
    found = {}
    for name, one in accounts.markets.items():
        numbers = np.concatenate([one.price, one.slope, one.lower, one.upper]) + 0.0
        found[name] = hashlib.sha256(numbers.astype("<f4").tobytes()).hexdigest()[:12]
    return found


def _upper_limit(market: KnownMarket) -> object:
    written = market.model_extra or {}
    return written.get("at_most", written.get("equals"))
