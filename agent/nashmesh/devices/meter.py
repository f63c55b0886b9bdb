"""A fee and limits on the net power of the devices that were added before it."""

from collections.abc import Iterable
from typing import Self

import numpy as np
from pydantic import model_validator

from nashmesh.devices.base import Equipment
from nashmesh.devices.horizon import Amount
from nashmesh.devices.program import ProgramBuilder
from nashmesh.errors import InputError
from nashmesh.game.arrays import Array
from nashmesh.game.linear import Linear


class Meter(Equipment):
    import_fee: Amount = 0.0
    max_import: Amount = np.inf
    max_export: Amount = np.inf

    @model_validator(mode="after")
    def _no_markets(self) -> Self:
        if self.markets:
            raise ValueError("a meter has no markets of its own: it sees all of a player's power")
        return self

    def trades_in(self, usual: Iterable[str]) -> Iterable[str]:
        return ()

    def add_to(self, program: ProgramBuilder) -> None:
        net = program.net_power()
        least, most = net.span(*program.bounds())
        _limit(program, "max_import", net - self.max_import, least - self.max_import)
        _limit(program, "max_export", -net - self.max_export, -most - self.max_export)
        self._pay_fee(program, net, least, most)

    def _pay_fee(self, program: ProgramBuilder, net: Linear, least: Array, most: Array) -> None:
        """On max(net, 0), which needs a variable only where the sign is open."""
        fee = program.constant(self.import_fee * program.hours).offset
        program.pay(net * np.where(least >= 0, fee, 0.0))
        open_ = np.flatnonzero((fee > 0) & (least < 0) & (most > 0))
        imports = program.helper("imports", 0.0, most[open_], len(open_))
        program.require(imports - net[open_], lower=0.0)
        program.pay(imports * fee[open_])


def _limit(program: ProgramBuilder, key: str, excess: Linear, least: Array) -> None:
    """Keep `excess` from being positive, in the periods in which it could be."""
    if (least > 1e-12 * np.abs(excess.offset)).any() and not program.horizon.lenient:
        period = np.argmax(least)
        raise InputError(
            f"{key} is exceeded by {least[period]:g} in period {period}, whatever the devices do"
        )
    most = excess.span(*program.bounds())[1]
    at = np.flatnonzero((most > 0) & ((most > least) | program.horizon.lenient))
    overrun = program.shortfall(most[at] * program.hours)
    program.require(excess[at] - overrun * (1 / program.hours), upper=0.0)
