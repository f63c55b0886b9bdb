"""Fees and limits on net[t], the net power of the devices that were added before it.

    −max_export[t] ≤ net[t] ≤ max_import[t]
    cost = h Σ import_fee[t] max(net[t], 0) + peak_fee × max(the highest net[t] − peak, 0)

A negative fee is not convex. There net[t] = imports[t] − exports[t], and one of the two is 0.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Self

import numpy as np
from pydantic import model_validator

from nashmesh.devices.base import DeviceModel, HomeTerms
from nashmesh.devices.flows import Flow, first
from nashmesh.devices.horizon import Amount, Horizon, Profile
from nashmesh.devices.program import ProgramBuilder
from nashmesh.errors import InputError
from nashmesh.game.arrays import Array, Indices
from nashmesh.game.linear import Linear, PositivePart
from nashmesh.game.on_off_rules import OneDirection, Tariff, has_loads
from nashmesh.settings.table import NonNegative


class Meter(DeviceModel):
    import_fee: Profile = 0.0
    max_import: Amount = np.inf
    max_export: Amount = np.inf
    peak_fee: NonNegative = 0.0
    peak: NonNegative = 0.0

    @model_validator(mode="after")
    def _no_markets(self) -> Self:
        if self.markets:
            raise ValueError("a meter has no markets of its own: it sees all of a player's power")
        return self

    def trades_in(self, usual: Iterable[str]) -> Iterable[str]:
        return ()

    def add_to(self, program: ProgramBuilder) -> None:
        net, zeros = program.net_power(), np.zeros(program.periods)
        least, most = net.span(*program.bounds())
        excess = [
            _limit(program, "max_import", net - self.max_import, least - self.max_import),
            _limit(program, "max_export", -net - self.max_export, -most - self.max_export),
        ]
        fee = zeros + self.import_fee * program.hours
        _pay_import_fee(program, fee, net, least, most)
        _earn_negative_fee(program, fee, net, least, most)
        if self.peak_fee:
            self._pay_peak_fee(program, net, most)
        limits = zeros + self.max_import, zeros + self.max_export
        program.tariff = Tariff(net, fee, *limits, self.peak_fee, self.peak, np.hstack(excess))

    def following(self, horizon: Horizon, done: Mapping[str, float]) -> dict[str, float]:
        if horizon.month_ends_with_first_period():
            return {"peak": 0.0}
        return {"peak": max(self.peak, done["import"])}

    def flows(self, horizon: Horizon) -> Sequence[Flow]:
        return ()

    def home_terms(self) -> HomeTerms:
        return HomeTerms(first(self.max_import), first(self.import_fee), self.peak_fee)

    def takes_setpoint(self, variable: str) -> bool:
        return False

    def highest_cost(self, hours: float) -> float:
        return float(np.max(np.abs(self.import_fee))) + self.peak_fee / hours

    def _pay_peak_fee(self, program: ProgramBuilder, net: Linear, most: Array) -> None:
        program.show("import", PositivePart(net))
        if len(could_exceed := np.flatnonzero(most > self.peak)):
            excess = program.helper("peak", 0.0, most.max() - self.peak, 1)
            program.require(net[could_exceed] - excess.repeated(len(could_exceed)), upper=self.peak)
            program.pay_fee(excess * self.peak_fee)


def _pay_import_fee(
    program: ProgramBuilder, fee: Array, net: Linear, least: Array, most: Array
) -> None:
    """On max(net, 0), which needs a variable only where net can have either sign."""
    program.pay_fee(net * np.where(least >= 0, fee, 0.0))
    at = np.flatnonzero((fee > 0) & (least < 0) & (most > 0))
    imports = program.helper("imports", 0.0, most[at], len(at))
    program.require(imports - net[at], lower=0.0)
    program.pay_fee(imports * fee[at])


def _earn_negative_fee(
    program: ProgramBuilder, fee: Array, net: Linear, least: Array, most: Array
) -> None:
    """Where net can have either sign. The relaxation is the convex hull of the two directions."""
    if not len(at := np.flatnonzero((fee < 0) & (least < 0) & (most > 0))):
        return
    if not np.isfinite(most[at] - least[at]).all():
        raise InputError("a negative import_fee needs bounds on the power of every device")
    imports = program.helper("subsidised", 0.0, most[at], len(at))
    exports = program.helper("exports", 0.0, -least[at], len(at))
    program.require(imports - exports - net[at], 0.0, 0.0)
    program.require(imports + exports * (most[at] / -least[at]), upper=most[at])
    program.pay_fee(imports * fee[at])
    program.rules.append(
        OneDirection(program.device, at, imports.columns, exports.columns, is_meter=True)
    )


def _limit(program: ProgramBuilder, key: str, excess: Linear, least: Array) -> Indices:
    """Keep `excess` from being positive, in the periods in which it could be.

    Returns the variables through which a trial of the search may exceed the limit.
    """
    if (least > 1e-12 * np.abs(excess.offset)).any() and not program.horizon.lenient:
        period = np.argmax(least)
        raise InputError(
            f"{key} is exceeded by {least[period]:g} in period {period}, whatever the devices do"
        )
    most = excess.span(*program.bounds())[1]
    at = np.flatnonzero((most > 0) & ((most > least) | program.horizon.lenient))
    if program.horizon.lenient or not has_loads(program.rules):
        overrun = program.shortfall(most[at] * program.hours)
        program.require(excess[at] - overrun * (1 / program.hours), upper=0.0)
        return at[:0]
    in_trials = program.helper(f"above_{key}", 0.0, 0.0, len(at))
    program.require(excess[at] - in_trials, upper=0.0)
    return in_trials.columns
