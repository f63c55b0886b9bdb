"""A home as its transformer feels it: devices with physics, an oven, and a meter."""

import math
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from nashmesh.config.kinds.market import MarketPlayerFile
from nashmesh.config.window import Window
from nashmesh.devices.base import DeviceModel, DeviceState
from nashmesh.devices.flows import Flow
from nashmesh.live.control.dispatch import HOME, Variable
from nashmesh.live.control.steps import DEVICE_TIMEOUT

Draws = dict[str, float]
"""A power for each market, and at `HOME` the home's net power."""
_INSTANT = 1e-9  # hours


@dataclass
class SimulatedDevice:
    """It follows its set-point until that is three heartbeats old, and is then idle."""

    sign: float = 1.0
    least: float = 0.0
    """It pauses if it is told to draw less."""
    most: float = math.inf
    """It takes no more, whatever it is told: as a car that tapers, or with 0 does not resume."""
    setpoint: float = 0.0
    expires: float = -math.inf

    def tell(self, setpoint: float, heartbeat: float, now: float) -> None:
        self.setpoint, self.expires = setpoint, now + DEVICE_TIMEOUT * heartbeat

    def power(self, now: float) -> float:
        if now >= self.expires or self.setpoint < self.least:
            return 0.0
        return self.sign * min(self.setpoint, self.most)


@dataclass
class SimulatedMeter:
    """It is read once in a heartbeat."""

    scale: float = 1.0
    """−1 for a wrong sign, and 1000 for watts in place of kilowatts."""
    lag: int = 0
    """In readings."""
    is_frozen: bool = False
    by_market: bool = False
    """Whether it gives a table with each market's power, in place of one number."""
    jitter: float = 0.0
    """Every other reading is this much lower. Few real meters repeat their last digit."""
    has_registers: bool = False
    """Whether it also tells `imported` and `exported`."""
    imported: float = 0.0
    exported: float = 0.0
    _count: int = 0
    _past: deque[Draws] = field(default_factory=lambda: deque(maxlen=32))

    @property
    def is_sound(self) -> bool:
        return self.scale == 1 and not (self.lag or self.is_frozen)

    @property
    def registers(self) -> dict[str, float]:
        return {"imported": self.imported, "exported": self.exported} if self.has_registers else {}

    def count(self, energy: float) -> None:
        if energy > 0:
            self.imported += energy
        else:
            self.exported -= energy

    def read(self, draws: Draws) -> float | dict[str, float]:
        if not (self.is_frozen and self._past):
            self._count += 1
            error = self.jitter * (self._count % 2)
            self._past.append({k: power - error for k, power in draws.items()} if error else draws)
        shown = self._past[max(-1 - self.lag, -len(self._past))]
        if self.by_market:
            return {name: self.scale * power for name, power in shown.items() if name != HOME}
        return self.scale * shown[HOME]


class Installed(NamedTuple):
    """One device of a house, in the slot that is running."""

    model: DeviceModel
    flows: list[Flow]
    weights: list[tuple[str, float]]


class House:
    """`begin` gives it the true values of a slot. Its node knows only a forecast of those."""

    def __init__(self, file: MarketPlayerFile, window: Window) -> None:
        self.name, self.markets, self._player = file.name, list(file.markets), file.player
        self.usual = file.player.usual_markets(file.markets) if file.markets else {}
        self.devices: dict[Variable, SimulatedDevice] = {}
        self.meter, self.has_meter = SimulatedMeter(), True
        self.oven, self.oven_markets = 0.0, self.usual
        """A load that the home's file does not know of, and how much of it each market feels."""
        self.begin(window, models := file.player.equipment(window))
        self.states: dict[str, DeviceState] = {name: one.state() for name, one in models.items()}
        self.powers: dict[str, float] = {}
        """By device, as last drawn."""

    def begin(self, window: Window, models: Mapping[str, DeviceModel] | None = None) -> None:
        self.models = models or self._player.equipment(window)
        self.installed: dict[str, Installed] = {}
        self.load = dict.fromkeys([HOME, *self.markets], 0.0)
        for name, model in self.models.items():
            weights = [*(model.markets or self.usual).items(), (HOME, 1.0)]
            for market, weight in weights if model.fixed_load() else ():
                self.load[market] += weight * model.fixed_load()
            if flows := list(model.flows(window)):
                self.installed[name] = Installed(model, flows, weights)
            for flow in flows:
                self.devices.setdefault(
                    (name, flow.variable), SimulatedDevice(flow.sign, flow.least)
                )

    def plug_in(self, device: str, energy: float) -> None:
        """A car or an appliance begins a stay."""
        self.states[device] = {"wanted": energy, "energy": energy}

    def unplug(self, device: str) -> float:
        """Returns the energy that it still lacks."""
        lacks, self.states[device] = self.states[device].get("energy", 0.0), {}
        return lacks

    def tell(self, setpoints: Mapping[Variable, float], heartbeat: float, now: float) -> None:
        for variable, value in setpoints.items():
            if device := self.devices.get(variable):
                device.tell(value, heartbeat, now)

    def uncontrolled(self) -> Draws:
        draws = dict(self.load)
        for market, weight in [*self.oven_markets.items(), (HOME, 1.0)] if self.oven else ():
            draws[market] += weight * self.oven
        return draws

    def told(self, name: str, now: float) -> dict[str, float]:
        """The power that each flow of a device is set to, unless its set-point has expired."""
        powers = {}
        for flow in self.installed[name].flows:
            device = self.devices[name, flow.variable]
            if now < device.expires:
                powers[flow.variable] = device.power(now)
        return powers

    def draw(self, now: float, hours: float = _INSTANT) -> Draws:
        """The devices follow their set-points for this long."""
        draws = self.uncontrolled()
        for name in self.installed:
            self.run(name, self.told(name, now), hours, draws)
        return draws

    def run(self, name: str, powers: Mapping[str, float], hours: float, draws: Draws) -> None:
        """Run one device, and add what it draws to `draws`."""
        model, _, weights = self.installed[name]
        power = self.powers[name] = model.run(self.states[name], powers, hours)
        if power:
            for market, weight in weights:
                draws[market] += weight * power


def totals_of(draws: Iterable[Draws]) -> Draws:
    totals: Draws = {}
    for one in draws:
        for market, power in one.items():
            totals[market] = totals.get(market, 0.0) + power
    return totals
