"""What a simulated street really draws, judged against the promise.

The promise cannot hold where loads that nobody controls exceed the limit by themselves, or are
metered by nobody. Both are judged by the network's own record of what came through, and never by
what a node believes.
"""

import math
from collections import Counter
from contextlib import suppress

from nashmesh.errors import InputError
from nashmesh.simulation.site.house import House
from nashmesh.simulation.site.street import Street
from nashmesh.simulation.site.world import METER, OPERATOR

CAR = ("ev", "charge")
CHARGE, DISCHARGE = ("battery", "charge"), ("battery", "discharge")
MOST_HEARTBEATS, SAMPLES = 5, 2  # of overload in a row; and in each heartbeat
SETTLING = 12  # heartbeats after a meter is mended, in which its past may still mislead its node


def house_of(file, sources):
    """Its car is plugged in, and takes all that it is offered."""
    house = House(file, file.window(sources, lenient=True))
    if CAR in house.devices:
        house.plug_in("ev", math.inf)
    return house


class JudgedStreet(Street):
    """It raises AssertionError if the promise is broken.

    `draws` has each sample's time and its total in each market, and `energy` what each device has
    drawn. `limits` are those in force.
    """

    def __init__(self, world, game, has_meter=False):
        houses = {name: house_of(file, game.sources) for name, file in game.trader_files.items()}
        super().__init__(world, houses, game.sources, has_meter, SAMPLES)
        self.file_limits = {name: one["at_most"] for name, one in game.file.markets.items()}
        self.limits, self.counts, self.draws = dict(self.file_limits), Counter(), []
        self.energy, self.longest, self.is_strict = Counter(), 0.0, True
        self._over, self._heartbeat = Counter(), world.timetable.heartbeat
        self._reached, self._unsound_at = {}, {}
        self.on_sample, world.on_heard = self._judge, self._note_heard

    def switch_oven(self, name, power):
        self.houses[name].oven = power

    def move_car(self, name, is_here, tells=True):
        self.houses[name].plug_in("ev", math.inf if is_here else 0.0)
        if tells and self.world.is_running(self.world.sites[name]):
            said = {"energy": 20.0, "leaves": 1.0} if is_here else {"leaves": 0.0}
            with suppress(InputError):
                self.world.give(name, {"ev": said})

    def _note_heard(self, sender, receiver, sent):
        self._reached[sender, receiver] = max(sent, self._reached.get((sender, receiver), sent))

    def _tell_devices(self, name, setpoints):
        for variable, device in self.houses[name].devices.items():
            assert not 0 < setpoints.get(variable, 0) < device.least, f"{name} is told {setpoints}"
        super()._tell_devices(name, setpoints)

    def _judge(self, draws, totals):
        now, hours = self.world.now, self.world.timetable.heartbeat_hours / SAMPLES
        for name, house in self.houses.items():
            self.energy.update({(name, key): hours * one for key, one in house.powers.items()})
            if not house.meter.is_sound:
                self._unsound_at[name] = now
        for market, limit in self.limits.items():
            powers = {name: one[market] for name, one in draws.items() if market in one}
            total = totals.get(market, 0.0)
            self.counts["overloads"] += total > limit + 1e-4
            is_over = total > limit + 1e-4 and total > self._excused(market, powers) + 1e-4
            self.counts["judged overloads"] += is_over
            self._over[market] = self._over[market] + 1 if is_over else 0
            self.longest = max(self.longest, self._over[market] / SAMPLES)
            assert self.longest <= MOST_HEARTBEATS or not self.is_strict, (
                f"devices draw {total:.3f} of {market}'s {limit:.3f} at {now:.2f}: {powers}"
            )
        self.draws.append((now, totals))

    def _hears(self, name, sender):
        return self.world.now - self._reached.get((sender, name), -1e9) <= 1.5 * self._heartbeat

    def _is_metered(self, name):
        """A bad meter counts as none."""
        is_sound = self.world.now - self._unsound_at.get(name, -1e9) > SETTLING * self._heartbeat
        return is_sound and self._hears(name, METER)

    def _excused(self, market, powers):
        """The most that may be drawn without breaking the promise."""
        world, limit, hears = self.world, self.limits[market], self._hears
        running = [name for name in powers if world.is_running(world.sites[name])]
        loads = {name: self.houses[name].uncontrolled()[market] for name in powers}

        # Whoever cannot be told of a lower limit is a load that nobody controls.
        unreachable = [name for name in running if not world.are_linked(OPERATOR, name)]
        stubborn = unreachable if limit < self.file_limits[market] else []
        uncontrolled = sum(
            max(loads[name], powers[name] if name in stubborn else 0.0) for name in powers
        )
        unmetered = 0.0
        if not (self.has_meter and all(hears(name, OPERATOR) for name in running)):
            for name in powers:
                oven = loads[name] - self.houses[name].load[market]
                unread = 0.0 if name in running and self._is_metered(name) else oven
                if name in running and all(hears(other, name) for other in running):
                    unmetered += unread
                else:  # the others know what is set aside for it, and no more
                    unmetered += max(unread, loads[name] - self._set_aside(name, market) * limit)
        return max(limit, uncontrolled) + unmetered

    def _set_aside(self, name, market):
        """The part of a limit that is firmly a home's in this slot, by what it has published."""
        slot, plans = self.world.timetable.slot_at(self.world.now), self.world.plans
        for earlier in sorted((k for k in plans if k <= slot and name in plans[k]), reverse=True):
            plan, limit = plans[earlier][name], self.file_limits[market]
            return [*plan.ahead[market][slot - earlier :], plan.share[market]][0] / limit
        return 0.0
