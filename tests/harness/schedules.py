"""Both promises under seeded loss, delay, crashes, freezes, partitions, wrong clocks, bad meters,
dimming and changes of members: that of the allowances, and that of what devices draw.

    cd tests
    python -m harness.schedules 10000        the first 10,000 schedules
    python -m harness.schedules 1 --first 7  schedule 7 alone

Every node is the real one, with its real home and solver. In nine of ten schedules the homes are
solved as a batch, as with `serve --batch`, which is quicker.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import math
import random
from collections import Counter
from functools import partial

import nashmesh
from fault_schedules import main
from harness.street import JudgedStreet, house_of
from nashmesh.config.members import Membership, Roster
from nashmesh.live.agreement.batch import HomeBatch
from nashmesh.live.agreement.membership import Shares
from nashmesh.live.model.home import Home
from nashmesh.live.model.news import Announcement
from nashmesh.live.timetable import Term, Timetable
from nashmesh.simulation.site.house import SimulatedMeter
from nashmesh.simulation.site.world import World

SLOTS, PERIODS, SECONDS, FIRST = 4, 3, 10.0, 1002
JITTER = 1e-7


class Schedule:
    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        count = rng.randint(2, 4)
        self.limits = {"grid": count * rng.uniform(2, 4), "feeder": count * rng.uniform(1.5, 3)}
        self.prices = [rng.choice([0.1, 0.2, 0.3]) for _ in range(PERIODS)]
        self.players, self.installed = {}, {}
        self.least_powers = [0, 1.4, 4.1] if seed % 8 == 1 else [0]  # their search takes long
        self.has_fees = seed % 4 == 1  # batteries then follow their meters
        self.batch = HomeBatch("all") if seed % 10 else None
        members = {f"p{k}": self.new_member(f"p{k}", k == 0) for k in range(count)}
        self.roster = Roster(changes=[members])
        game = self.game()
        self.timetable = Timetable.of(game.file, Term(slot_seconds=SECONDS))
        faults = {"loss": rng.choice([0, 0, 0.02, 0.2]), "delay": rng.choice([0, 0, 0.1, 3])}
        homes = {name: self.home_of(name, game) for name in members}
        self.world = World(
            self.timetable, homes, FIRST, seed, on_plan=self.check_allowances, **faults
        )
        self.street = JudgedStreet(self.world, game, has_meter=rng.random() < 0.3)
        self.houses = self.street.houses
        for name, site in self.world.sites.items():
            site.offset = rng.choice([0, 0, 0.5, 3, 25]) * rng.uniform(-1, 1) * (seed % 3 == 0)
            site.has_home_broker = rng.random() < 0.4
            self.houses[name].has_meter = rng.random() < 0.8
            self.houses[name].meter = SimulatedMeter(by_market=rng.random() < 0.2, jitter=JITTER)

    def new_member(self, name, is_on_feeder=False):
        """Most cars want more than there is, so that most plans are at the limit."""
        rng = self.rng
        markets = ["grid", "feeder"] if is_on_feeder or rng.random() < 0.4 else ["grid"]
        car = {"power": 7, "min_power": rng.choice(self.least_powers), "arrives": 0}
        car |= {"leaves": PERIODS, "energy": rng.choice([0, 7, 21, 21])}
        table = {"markets": markets, "load": {"power": rng.uniform(0, 1.2)}, "ev": car}
        if rng.random() < 0.4:
            table["battery"] = {"capacity": 40, "power": 3, "end_value": rng.choice([0, 0, 0.25])}
            table |= {"meter": {"import_fee": 0.1}} if self.has_fees else {}
        self.players[name] = table
        return Membership(share=rng.choice([1.0, 1.0, 3.0]), markets=markets)

    def game(self):
        members = self.roster.members
        players = {name: self.players[name] | {"share": members[name].share} for name in members}
        markets = {
            market: {"price": self.prices, "slope": 0.01, "at_most": limit}
            for market, limit in self.limits.items()
        }
        return nashmesh.Game(kind="market", periods=PERIODS, markets=markets, players=players)

    def home_of(self, name, game):
        """From the file that a split would now write."""
        roster = self.roster if self.roster.version > 1 else None
        file = game.trader_files[name].model_copy(update={"members": roster})
        self.installed[name] = {key: one.portion for key, one in file.markets.items()}, roster
        return partial(Home, file, game.sources, game.settings, self.timetable, batch=self.batch)

    def portions(self, name, slot):
        """What a player would plan with, if it were started now."""
        site, (in_file, roster) = self.world.sites[name], self.installed[name]
        shares = Shares(name, in_file, site.disk.members)
        if roster and not shares.state.roster:
            shares.adopt(roster, slot, slot + 1)
        held = [
            shares.portions(slot),
            *([site.node.home.shares.portions(slot)] if site.node else []),
        ]
        return {market: max(one[market] for one in held) for market in in_file}

    def allowed(self, name, market, slot):
        """Its allowance and its firm one, by its plan for the slot; or else by its last before."""
        shown = {k: plans[name] for k, plans in self.world.plans.items() if name in plans}
        if slot in shown:
            return shown[slot].allowance[market], shown[slot].ahead[market][0]
        portion, loan = self.portions(name, slot)[market], 0.0
        if last := max((k for k in shown if k < slot), default=None):
            loan = [*shown[last].loans[market][slot - last :], 0.0][0]
        most = max(portion + loan, 0.0) * self.limits[market] if portion else 0.0
        return most, most

    def check_allowances(self, _name, plan):
        """Those of the plan's slot; and the firm ones, in that slot and in those ahead."""
        if abs(plan.slot - self.timetable.slot_at(self.world.now)) > 1:
            return  # it is for a time that only a wrong clock shows
        for market, limit in self.limits.items():
            names = [one for one in self.world.sites if market in self.houses[one].markets]
            for slot in range(plan.slot, plan.slot + PERIODS):
                totals = map(
                    sum, zip(*(self.allowed(one, market, slot) for one in names), strict=True)
                )
                assert (total := max(totals)) <= limit * (1 + 1e-12), (
                    f"allowances of {market} in slot {slot}: {total} > {limit}"
                )

    # What may happen, each to some players and for some seconds

    def partition(self, some, seconds):
        def heal():
            self.world.island.clear()
            for name in self.world.sites:
                self.world.reconnect(name)

        freed, self.world.island = self.world.island - set(some), set(some)
        for name in sorted(freed):
            self.world.reconnect(name)
        self.world.at(seconds, heal)

    def unplug(self, some, seconds):
        for name in some:
            self.world.cut_off(name, seconds)

    def crash(self, some, seconds):
        for name in some:
            self.world.crash(name, seconds)

    def lose_folder(self, some, seconds):
        """Once the members have changed, it would also lose its share until it hears them."""
        if self.roster.version == 1:
            self.world.crash(some[0], seconds)
            self.world.lose_folder(some[0])

    def hurry(self, some, _seconds):
        for name in some:
            if self.world.is_running(self.world.sites[name]):
                self.world.give(name, {"ev": {"energy": 20.0, "leaves": 2.0, "mode": "now"}})

    def freeze(self, some, seconds):
        for name in some:
            self.world.sites[name].frozen_until = self.world.now + seconds

    def set_clock(self, some, seconds):
        self.world.sites[some[0]].offset += self.rng.choice([-seconds, seconds])

    def cut_power(self, some, seconds):
        """It boots with the time at which it lost power, and later its clock is mended."""
        site = self.world.sites[some[0]]
        self.world.crash(site.name, seconds)
        site.offset -= seconds
        self.world.at(2 * seconds + 4, partial(setattr, site, "offset", 0.0))

    def bake(self, some, seconds):
        self.street.switch_oven(some[0], self.rng.uniform(1, 6))
        self.world.at(seconds + 6, partial(self.street.switch_oven, some[0], 0.0))

    def drive(self, some, seconds):
        """A car leaves and comes back, and may fail to say so."""
        move = partial(self.street.move_car, some[0], tells=self.rng.random() < 0.7)
        move(is_here=False)
        self.world.at(seconds, partial(move, is_here=True))

    def spoil_meter(self, some, seconds):
        house = self.houses[some[0]]
        faults = [("is_frozen", True), ("scale", -1.0), ("scale", 1000.0), ("lag", 3)]
        setattr(house.meter, *self.rng.choice(faults))
        mended = SimulatedMeter(by_market=house.meter.by_market, jitter=JITTER)
        self.world.at(seconds + 6, partial(setattr, house, "meter", mended))

    def taper(self, some, seconds):
        car = self.houses[some[0]].devices["ev", "charge"]
        car.most = self.rng.choice([0.0, 1.0, 2.5])
        self.world.at(seconds + 6, partial(setattr, car, "most", math.inf))

    def dim(self, _some, seconds):
        market = self.rng.choice(list(self.limits))
        part = self.rng.uniform(0.3, 0.9)
        self.announce_limit(market, self.limits[market] * part if part > 0.4 else 0.0)
        self.world.at(seconds + 6, partial(self.announce_limit, market, self.limits[market]))

    def dim_unheard(self, some, seconds):
        self.partition(some[:1], seconds + 4)
        self.dim(some, seconds)

    def announce_limit(self, market, limit):
        def message(node, now):
            if market in self.houses[node.home.name].markets:
                node.take_news(market, "at_most", Announcement(values=[limit]), now)

        self.street.limits[market] = limit
        self.world.announce(("at_most", market), message)

    def change_members(self, some, seconds):
        members, rng, newcomer = self.roster.members, self.rng, f"p{len(self.players)}"
        if joins := rng.random() < 0.6:
            members[newcomer] = self.new_member(newcomer)
        if some[0] in members and some[0] != "p0" and rng.random() < 0.5:
            del members[some[0]]
        if some[-1] in members and rng.random() < 0.5:
            members[some[-1]] = members[some[-1]].model_copy(update={"share": rng.uniform(0.5, 4)})
        roster = self.roster = self.roster.with_members(members)
        if joins:
            game = self.game()
            self.houses[newcomer] = house_of(game.trader_files[newcomer], game.sources)
            self.houses[newcomer].meter.jitter = JITTER
            self.world.install(newcomer, self.home_of(newcomer, game))
        announce = partial(
            self.world.announce, "members", lambda node, now: node.take_roster(roster, now)
        )
        self.world.at(seconds % 4, announce)

    def run(self):
        rng, names = self.rng, list(self.world.sites)
        faults = [self.partition, self.unplug, self.crash, self.freeze, self.set_clock]
        faults += [self.partition, self.crash, self.cut_power, self.bake, self.bake, self.drive]
        faults += [self.dim, self.dim_unheard, self.change_members, self.spoil_meter, self.taper]
        faults += [self.lose_folder, self.hurry]
        for _ in range(rng.randrange(9)):
            some = rng.sample(names, rng.randint(1, len(names) - 1))
            # Most of a slot's planning passes in its first tenth of a second.
            moment = rng.choice([rng.uniform(0.1, 0.2), rng.uniform(0, SECONDS)])
            action = partial(rng.choice(faults), some, rng.choice([0.01, 0.5, 4, 12]))
            self.world.at(SECONDS * rng.randrange(SLOTS) + moment, action)
        self.world.run_until(FIRST + SLOTS)


def check(seed):
    """Raises AssertionError if a promise is broken. Returns counts of what happened."""
    schedule = Schedule(seed)
    schedule.run()
    plans = [plan for plans in schedule.world.plans.values() for plan in plans.values()]
    return schedule.street.counts + Counter(agreed=sum(plan.state == "agreed" for plan in plans))


if __name__ == "__main__":
    main(check, __doc__)
