"""Houses behind their limits, wired to the nodes of a world."""

from collections.abc import Callable, Mapping

from nashmesh.config.sources import Sources
from nashmesh.devices.flows import DRAWN
from nashmesh.live.control.dispatch import HOME, Variable
from nashmesh.simulation.site.house import Draws, House, totals_of
from nashmesh.simulation.site.world import World


class Street:
    """Set-points reach the houses' devices, and at each heartbeat the meters are read.

    `sources` has the series as they really are. With `has_meter`, the markets have meters too.
    What the houses draw is worked out `samples` times in a heartbeat, and given to `on_sample`.
    """

    def __init__(
        self,
        world: World,
        houses: Mapping[str, House],
        sources: Sources,
        has_meter: bool = False,
        samples: int = 1,
        phase: float | None = None,
    ) -> None:
        self.world, self.houses, self.has_meter = world, houses, has_meter
        self.on_slot: Callable[[int], None] = lambda slot: None
        self.on_sample: Callable[[Mapping[str, Draws], Draws], None] = lambda draws, totals: None
        self._sources, self._samples, self._table = sources, samples, world.timetable
        self._count, self._slot = 0, self._table.slot_at(world.now) - 1
        self._first = (
            world.now + self._table.heartbeat * world.rng.random() if phase is None else phase
        )
        world.on_setpoints = self._tell_devices
        world.at(self._first - world.now, self._sample)

    def _tell_devices(self, name: str, setpoints: Mapping[Variable, float]) -> None:
        """A device of one's own draws what its plan says, and panels obey only a curtailment."""
        node, told = self.world.sites[name].node, dict(setpoints)
        assert node is not None
        for one in node.fast_loop.controls:
            if one.variable[1] == DRAWN:
                told[one.variable] = node.fast_loop.powers.get(one.variable, 0.0)
            elif one.surplus:
                told[one.variable] += one.surplus
        self.houses[name].tell(told, self._table.heartbeat, self.world.now)

    def _sample(self) -> None:
        world, table = self.world, self._table
        self._count += 1
        following = self._first + self._count * table.heartbeat / self._samples
        world.at(following - world.now, self._sample)
        if (slot := table.slot_at(world.now)) != self._slot:
            self._slot, window = slot, table.window(self._sources, slot)
            for house in self.houses.values():
                house.begin(window)
            self.on_slot(slot)
        hours = table.heartbeat_hours / self._samples
        draws = {name: house.draw(world.now, hours) for name, house in self.houses.items()}
        self.on_sample(draws, totals := totals_of(draws.values()))
        is_read = self._count % self._samples == 0
        for name, house in self.houses.items():
            if is_read and house.has_meter:
                world.read_meter(name, house.meter.read(draws[name]), house.meter.registers)
            house.meter.count(draws[name][HOME] * hours)
        for market, total in totals.items() if is_read and self.has_meter else ():
            if market != HOME:
                world.read_total(market, total)
