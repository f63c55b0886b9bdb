"""What every device is: a table of keys that can add itself to its player's program.

Only `add_to` is required. With the other methods a device says how it is turned down in live
operation, what a reading means, and how it moves in time in a simulated house.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Annotated, Any, ClassVar, NamedTuple

from pydantic import BeforeValidator, Field

from nashmesh.devices.flows import DRAWN, Flow
from nashmesh.devices.horizon import Horizon, Stay
from nashmesh.devices.program import ProgramBuilder
from nashmesh.game.arrays import Array
from nashmesh.settings import Table
from nashmesh.settings.table import Number


def _weighted(value: object) -> object:
    names = [value] if isinstance(value, str) else value
    if isinstance(names, dict):
        return names
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise ValueError('give a list of names, ["grid"], or weights, { grid = 0.5 }')
    if len(set(names)) < len(names):
        raise ValueError("names a market twice")
    return dict.fromkeys(names, 1.0)


Weights = Annotated[dict[str, Number], Field(min_length=1), BeforeValidator(_weighted)]
"""How much of a power counts in each market."""

DeviceState = dict[str, float]
"""The keys of a device that change as it runs, such as a battery's `stored`."""
_READING_ERROR = 0.02  # of a reading's range


def phases(weights: Mapping[str, float]) -> list[str]:
    """The three markets among which a power is divided, if any. Under a feeder it counts fully."""
    divided = [market for market, weight in weights.items() if 0 < weight < 1]
    return divided if len(divided) == 3 else []


def clamped(value: float, most: float, scale: float) -> float:
    """A reading just outside the range from 0 to `most` is taken for the end of that range."""
    margin = _READING_ERROR * scale
    return min(max(value, 0.0), most) if -margin <= value <= most + margin else value


class Need(NamedTuple):
    """The energy that a device, such as a car, must get in a stay."""

    energy: float
    charged: float
    mode: str
    to_target: float | None
    """The energy between its last known state of charge and its target, if it has both."""
    goal: tuple[float, float | None]
    """Its target and its capacity."""

    @property
    def remaining(self) -> float:
        return max(self.energy - self.charged, 0.0)


class HomeTerms(NamedTuple):
    """What a device, such as a meter, says of its home's net power in the first period."""

    max_import: float
    import_fee: float
    peak_fee: float = 0.0


class DeviceModel(Table):
    stay_keys: ClassVar[tuple[str, ...]] = ()
    """Its keys for the beginning and the end of a stay, if it is only there during stays."""

    type: str | None = None
    markets: Weights | None = None

    def add_to(self, program: ProgramBuilder) -> None:
        raise NotImplementedError

    def following(self, horizon: Horizon, done: Mapping[str, float]) -> dict[str, float]:
        """Its keys one period later, if its variables had these values in the first."""
        return {}

    def highest_cost(self, hours: float) -> float:
        """The most that its keys make a unit of energy cost. Penalties are set well above it."""
        return 0.0

    def trades_in(self, usual: Iterable[str]) -> Iterable[str]:
        """`usual` are its player's markets."""
        return self.markets or usual

    # In live operation

    def flows(self, horizon: Horizon) -> Sequence[Flow]:
        """By default its power cannot be turned down, and it pauses with set-points of 0."""
        return [Flow(DRAWN)]

    def stay_under_way(self, horizon: Horizon) -> Stay | None:
        """Its stay in the horizon's first period."""
        return None

    def usual_length(self, horizon: Horizon) -> float:
        """Of a stay, in periods."""
        return horizon.periods

    def need(self) -> Need | None:
        return None

    def home_terms(self) -> HomeTerms | None:
        return None

    def own_keys(self) -> Mapping[str, Any] | None:
        """If no table checks its keys: those that it has. Inputs may give them only numbers."""
        return None

    def live_warning(self, usual: Mapping[str, float], shown: Collection[str]) -> str | None:
        """The rest of a sentence that begins with its name.

        `usual` are its player's markets, and `shown` its variables in a plan.
        """
        return None

    def fixed_load(self) -> float:
        """What it draws in the first period whatever it is told."""
        return 0.0

    def rated_power(self) -> float:
        """The most that it can draw or supply, or 0 if its keys do not say."""
        return 0.0

    def takes_setpoint(self, variable: str) -> bool:
        return variable != DRAWN

    def reading(self, key: str, value: float, known: Mapping[str, Any]) -> float:
        """The value of a key that was measured. `known` has the keys that inputs have changed."""
        if key == "power" and (rated := self.rated_power()):
            return clamped(value, float("inf"), rated)  # an inverter reads below 0 at night
        return value

    def after_drawing(self, horizon: Horizon, energy: float) -> DeviceState:
        """Its keys, if it has drawn this much more than its plans gave it."""
        return {}

    def after_start(self, variable: str, hours: float) -> DeviceState:
        """Its keys, if a flow with a `min_run` was switched on this long before the horizon."""
        return {}

    def taking_at_most(self, horizon: Horizon, power: float) -> dict[str, Array]:
        """Its profiles from the first period on, if it is measured to take no more than this."""
        return {}

    def too_cold_by(self) -> float:
        """The degrees by which the room that it heats is below its band."""
        return 0.0

    # In a simulated house

    def state(self) -> DeviceState:
        return {}

    def run(self, state: DeviceState, powers: Mapping[str, float], hours: float) -> float:
        """Moves `state` on, and returns the mean power that the device draws meanwhile.

        `powers` has the power that each flow is told, with its sign. An idle flow is left out.
        """
        return sum(powers.values())

    def unmanaged(self, state: DeviceState, net: float) -> dict[str, float] | None:
        """The powers that it would choose by itself, while the rest of its home draws `net`.

        None if it has no rule of its own. A baseline then runs it as nashmesh does.
        """
        return None
