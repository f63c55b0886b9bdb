"""What a street of simulated houses really draws, judged against the promise.

The promise cannot hold where loads that nobody controls exceed the limit by themselves, or are
metered by nobody. Both are judged by the network's own record of what came through, and never by
what a node believes.
"""

from collections import Counter
from contextlib import suppress

from live_world import OPERATOR
from nashmesh.errors import InputError
from nashmesh.simulation.site.simulated_home import SimulatedDevice

CAR, CAR_POWER, BATTERY_POWER = ("ev", "charge"), 7.0, 3.0
CHARGE, DISCHARGE = ("battery", "charge"), ("battery", "discharge")
MOST_HEARTBEATS, SAMPLES = 5, 2  # of overload in a row; and in each heartbeat


class House:
    def __init__(self, markets, load, least=0.0, has_battery=False, has_meter=True):
        self.markets, self.load, self.least = markets, load, least
        self.has_battery, self.has_meter, self.oven = has_battery, has_meter, 0.0
        self.devices = {CAR: SimulatedDevice(least=least, most=CAR_POWER)}
        if has_battery:
            self.devices |= {CHARGE: SimulatedDevice(), DISCHARGE: SimulatedDevice(sign=-1.0)}

    def table(self):
        """Its player's table in a game of two periods."""
        car = {"power": CAR_POWER, "min_power": self.least, "energy": 9, "arrives": 0, "leaves": 2}
        table = {"markets": self.markets, "load": {"power": self.load}, "ev": car}
        if self.has_battery:
            table["battery"] = {"capacity": 12, "power": BATTERY_POWER}
        return table

    @property
    def uncontrolled(self):
        return self.load + self.oven

    def power(self, now):
        return self.uncontrolled + sum(device.power(now) for device in self.devices.values())


class Street:
    """It reads the meters at every heartbeat, and raises AssertionError if the promise is broken.

    `draws` has each sample's time and its total in each market.
    """

    def __init__(self, world, houses, limits, has_meter=False):
        self.world, self.houses, self.has_meter = world, houses, has_meter
        self.file_limits, self.limits = limits, dict(limits)
        self.counts, self.draws, self.longest = Counter(), [], 0.0
        self._over, self._heartbeat = Counter(), world.timetable.heartbeat
        world.on_setpoints = self._tell_devices
        world.at(self._heartbeat * world.rng.random(), self._sample)

    def switch_oven(self, name, power):
        self.houses[name].oven = power

    def move_car(self, name, is_here, tells=True):
        self.houses[name].devices[CAR].most = CAR_POWER if is_here else 0.0
        if tells and self.world.is_running(self.world.sites[name]):
            said = {"energy": 20.0, "leaves": 1.0} if is_here else {"leaves": 0.0}
            with suppress(InputError):
                self.world.give(name, {"ev": said})

    def _tell_devices(self, name, setpoints):
        for variable, device in self.houses[name].devices.items():
            if variable in setpoints:
                assert not 0 < setpoints[variable] < device.least, f"{name} is told {setpoints}"
                device.tell(setpoints[variable], self._heartbeat, self.world.now)

    def _sample(self):
        world = self.world
        world.at(self._heartbeat / SAMPLES, self._sample)
        powers = {name: house.power(world.now) for name, house in self.houses.items()}
        totals = {}
        for market, limit in self.limits.items():
            names = [name for name in powers if market in self.houses[name].markets]
            total = totals[market] = sum(powers[name] for name in names)
            self.counts["overloads"] += total > limit + 1e-4
            is_over = total > limit + 1e-4 and total > self._excused(market, names, powers) + 1e-4
            self.counts["judged overloads"] += is_over
            self._over[market] = self._over[market] + 1 if is_over else 0
            self.longest = max(self.longest, self._over[market] / SAMPLES)
            assert self.longest <= MOST_HEARTBEATS, (
                f"devices draw {total:.3f} of {market}'s {limit:.3f} at {world.now:.2f}: {powers}"
            )
        self.draws.append((world.now, totals))
        if len(self.draws) % SAMPLES == 0:
            for name, power in powers.items():
                if self.houses[name].has_meter:
                    world.read_meter(name, power)
            for market, total in totals.items() if self.has_meter else ():
                world.read_total(market, total)

    def _excused(self, market, names, powers):
        """The most that may be drawn without breaking the promise."""
        world, limit = self.world, self.limits[market]
        running = [name for name in names if world.is_running(world.sites[name])]

        def hears(name, sender):
            return world.now - world.reached.get((sender, name), -1e9) <= 1.5 * self._heartbeat

        # Whoever cannot be told of a lower limit is a load that nobody controls.
        unreachable = [name for name in running if not world.are_linked(OPERATOR, name)]
        stubborn = unreachable if limit < self.file_limits[market] else []
        uncontrolled = sum(
            max(self.houses[name].uncontrolled, powers[name] if name in stubborn else 0.0)
            for name in names
        )
        unmetered = 0.0
        if not (self.has_meter and all(hears(name, OPERATOR) for name in running)):
            for name in names:
                house = self.houses[name]
                unread = 0.0 if name in running and hears(name, "meter") else house.oven
                if name in running and all(hears(other, name) for other in running):
                    unmetered += unread
                else:  # the others know of its share, and no more
                    share = world.sites[name].portions[market] * limit
                    unmetered += max(unread, house.uncontrolled - share)
        return max(limit, uncontrolled) + unmetered
