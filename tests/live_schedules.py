"""Both promises under seeded loss, delay, crashes, freezes, partitions, wrong clocks, dimming and
changes of members: that of the allowances, and that of what devices draw.

python tests/live_schedules.py 10000        the first 10,000 schedules
python tests/live_schedules.py 1 --first 7  schedule 7 alone

The planner, the link, the two-phase commit, the shares and the fast loop are the real ones. So are
the homes in every 200th schedule; in the others they wish for random amounts, and add those up in
place of solving.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import random
from collections import Counter
from functools import partial

import nashmesh
from fault_schedules import main
from live_stand_ins import StandInHome
from live_street import House, Street
from live_world import World
from nashmesh.config.kinds.market_tables import Clock
from nashmesh.config.members import Membership, Roster
from nashmesh.live.agreement.membership import Shares
from nashmesh.live.model.home import Home
from nashmesh.live.model.news import Announcement
from nashmesh.live.timetable import Term, Timetable

SLOTS, SECONDS, FIRST = 4, 10.0, 1000
TIMETABLE = Timetable.of(Clock.model_construct(periods=2), Term(slot_seconds=SECONDS))


class Schedule:
    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        self.is_real = seed % 200 == 0
        count = rng.randint(2, 5)
        self.limits = {"grid": count * rng.uniform(2, 4), "feeder": count * rng.uniform(1.5, 3)}
        self.houses, self.roster, self.installed = {}, None, {}
        members = {f"p{k}": self.new_member(f"p{k}", k == 0) for k in range(count)}
        self.roster = Roster(changes=[members])
        faults = {"loss": rng.choice([0, 0, 0.02, 0.2]), "delay": rng.choice([0, 0, 0.1, 3])}
        homes = {name: self.home_of(name) for name in members}
        self.world = World(TIMETABLE, homes, FIRST, seed, on_plan=self.check_allowances, **faults)
        self.street = Street(self.world, self.houses, self.limits, has_meter=rng.random() < 0.3)
        for site in self.world.sites.values():
            site.offset = rng.choice([0, 0, 0.5, 3, 25]) * rng.uniform(-1, 1) * (seed % 3 == 0)
            site.has_home_broker = rng.random() < 0.4

    def new_member(self, name, is_on_feeder=False):
        rng = self.rng
        markets = ["grid", "feeder"] if is_on_feeder or rng.random() < 0.4 else ["grid"]
        self.houses[name] = House(
            markets,
            load=rng.uniform(0, 1.2),
            least=rng.choice([0, 1.4, 4.1]),
            has_battery=rng.random() < 0.4,
            has_meter=rng.random() < 0.8,
        )
        return Membership(share=rng.choice([1.0, 1.0, 3.0]), markets=markets)

    def home_of(self, name):
        """From the file that a split would now write."""
        roster, house = self.roster, self.houses[name]
        portions = {market: roster.history(market, name)[-1] for market in house.markets}
        self.installed[name] = portions, roster if roster.version > 1 else None
        if not self.is_real:
            given = name, house, self.limits, *self.installed[name], TIMETABLE, self.rng
            return partial(StandInHome, *given)
        players = {
            key: self.houses[key].table() | {"share": one.share}
            for key, one in roster.members.items()
        }
        markets = {
            market: {"price": [0.1, 0.3], "slope": 0.01, "at_most": limit}
            for market, limit in self.limits.items()
        }
        game = nashmesh.Game(kind="market", periods=2, markets=markets, players=players)
        file = game.trader_files[name].model_copy(update={"members": self.installed[name][1]})
        return partial(Home, file, game.sources, game.settings, TIMETABLE)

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

    def check_allowances(self, _name, plan):
        shown = self.world.plans[plan.slot]
        for market, limit in self.limits.items():
            total = sum(
                shown[name].allowance[market]
                if name in shown
                else self.portions(name, plan.slot)[market] * limit
                for name in self.world.sites
                if market in self.houses[name].markets
            )
            assert total <= limit * (1 + 1e-14), (
                f"allowances of {market} in slot {plan.slot}: {total} > {limit}"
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
        self.world.offline |= set(some)
        for name in some:
            self.world.at(seconds, partial(self.world.offline.discard, name))
            self.world.at(seconds, partial(self.world.reconnect, name))

    def crash(self, some, seconds):
        for name in some:
            self.world.crash(name, seconds)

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

    def dim(self, _some, seconds):
        market = self.rng.choice(list(self.limits))
        self.announce_limit(market, self.limits[market] * self.rng.uniform(0.3, 0.9))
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
        members, rng, newcomer = self.roster.members, self.rng, f"p{len(self.houses)}"
        if joins := rng.random() < 0.6:
            members[newcomer] = self.new_member(newcomer)
        if some[0] in members and some[0] != "p0" and rng.random() < 0.5:
            del members[some[0]]
        if some[-1] in members and rng.random() < 0.5:
            members[some[-1]] = members[some[-1]].model_copy(update={"share": rng.uniform(0.5, 4)})
        roster = self.roster = self.roster.with_members(members)
        if joins:
            self.world.install(newcomer, self.home_of(newcomer))
        announce = partial(
            self.world.announce, "members", lambda node, now: node.take_roster(roster, now)
        )
        self.world.at(seconds % 4, announce)

    def run(self):
        rng, names = self.rng, list(self.world.sites)
        faults = [self.partition, self.unplug, self.crash, self.freeze, self.set_clock]
        faults += [self.partition, self.crash, self.cut_power, self.bake, self.bake, self.drive]
        faults += [self.dim, self.dim_unheard, self.change_members]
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
