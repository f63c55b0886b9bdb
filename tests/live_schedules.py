"""The promise under seeded loss, delay, crashes, freezes, partitions and wrong clocks.

python tests/live_schedules.py 10000        the first 10,000 schedules
python tests/live_schedules.py 1 --first 7  schedule 7 alone

The planner, the link and the agreement are the real ones. So are the homes in every 50th
schedule; in the others they wish for random amounts, and add those up in place of solving.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import random
import struct
from functools import partial
from types import SimpleNamespace

import nashmesh
from fault_schedules import main
from live_world import World
from nashmesh.live.pooling import allowance, share
from nashmesh.newton.sums.tree import Tree
from nashmesh.protocol.rounds import Round

SLOTS, SECONDS, FIRST = 4, 10.0, 1000


class Wishes:
    """A program that adds up the group's wishes."""

    def __init__(self, name, group, wishes):
        self.name, self.wishes, self.progress = name, wishes, None
        self.neighbours = [*group.children, *filter(None, [group.parent])]
        below = len(group.children)
        self.tree = Tree(below if group.parent else None, tuple(range(below)))

    def hello(self, neighbour):
        return b"hello"

    def greet(self, neighbour, hello):
        pass

    def run(self, nonce):
        links, tree = range(len(self.neighbours)), self.tree
        yield Round.exchange(links, [b"hello"] * len(links), list)
        below = [struct.unpack("2d", one) for one in (yield from tree.gather(list))]
        total = struct.pack("2d", *map(sum, zip(self.wishes, *below, strict=True)))
        if tree.parent is not None:
            yield from tree.report(total)
            total = yield from tree.hear(bytes)
        yield from tree.tell([total] * len(tree.children))
        self.progress = SimpleNamespace(
            iteration=1, ending="converged", total=struct.unpack("2d", total)
        )


class WishfulHome:
    fit, knowledge = True, SimpleNamespace(known=None)

    def __init__(self, file, limits, rng, known):
        self.name, self.horizon, self._limits, self._rng = file.name, (SECONDS, 1, 1.0), limits, rng
        self.portions = {name: market.portion for name, market in file.markets.items()}
        self._shares = {name: share(self.portions[name], limits[name]) for name in self.portions}

    def prepare(self, slot, plans):
        self._slot, self._wish = slot, self._rng.uniform(-3, 8)

    def program(self, group, secret):
        return Wishes(
            self.name, group, [self._wish * (name in self.portions) for name in self._limits]
        )

    def alone(self):
        return self._draft("alone", self._shares)

    def proposal(self, program, group):
        totals = dict(zip(self._limits, program.progress.total, strict=True))
        new = {
            name: allowance(
                self._wish, portion, self._limits[name], totals[name], group.portions[name]
            )
            for name, portion in self.portions.items()
        }
        lesser = {name: min(new[name], self._shares[name]) for name in new}
        return self._draft("pending", lesser), self._draft("agreed", new)

    def _draft(self, state, allowed):
        return SimpleNamespace(
            plan=SimpleNamespace(slot=self._slot, state=state, allowance=allowed)
        )


def community(rng):
    limits = {"grid": rng.uniform(4, 12), "feeder": rng.uniform(2, 6)}
    players = {
        f"p{k}": {
            "markets": ["grid", "feeder"] if k == 0 or rng.random() < 0.5 else ["grid"],
            "share": rng.choice([1, 1, 3]),
            "load": {"power": rng.uniform(0, 2)},
            "ev": {"power": 7, "energy": rng.uniform(0, 9), "arrives": 0, "leaves": 2},
        }
        for k in range(rng.randint(2, 6))
    }
    markets = {
        name: {"price": [0.1, 0.3], "slope": 0.01, "at_most": at} for name, at in limits.items()
    }
    return nashmesh.Game(kind="market", periods=2, markets=markets, players=players), limits


def check(seed):
    """Raises AssertionError if allowances ever exceed a limit. Returns how many plans were agreed."""
    rng = random.Random(seed)
    game, limits = community(rng)
    files = game.trader_files

    def keeps_the_promise(name, plan):
        for market, limit in limits.items():
            users = {
                key: one.markets[market].portion
                for key, one in files.items()
                if market in one.markets
            }
            shown = world.plans[plan.slot]
            total = sum(
                shown[k].allowance[market] if k in shown else users[k] * limit for k in users
            )
            assert total <= limit * (1 + 1e-15 * len(users)), (
                f"{market} in slot {plan.slot}: {total} > {limit}"
            )

    options = {"loss": rng.choice([0, 0.02, 0.2]), "delay": rng.choice([0, 0.1, 3])}
    world = World.of(game, FIRST, SECONDS, seed=seed, on_plan=keeps_the_promise, **options)
    names = list(world.sites)
    for site in world.sites.values():
        site.offset = rng.choice([0, 0, 0.5, 3, 25]) * rng.uniform(-1, 1) * (seed % 3 == 0)
        if seed % 50:
            site.build_home = partial(WishfulHome, files[site.name], limits, rng)

    def part(some, seconds):
        world.island = set(some)
        world.at(seconds, world.island.clear)

    def unplug(some, seconds):
        world.offline |= set(some)
        for name in some:
            world.at(seconds, partial(world.offline.discard, name))
            world.at(seconds, partial(world.reconnect, name))

    def crash(some, seconds):
        for name in some:
            world.crash(name, seconds)

    def freeze(some, seconds):
        for name in some:
            world.sites[name].frozen_until = world.now + seconds

    def set_clock(some, seconds):
        world.sites[some[0]].offset += rng.choice([-seconds, seconds])

    for _ in range(rng.randrange(8)):
        fault = rng.choice([part, part, unplug, crash, crash, freeze, set_clock])
        some, seconds = (
            rng.sample(names, rng.randint(1, len(names) - 1)),
            rng.choice([0.01, 0.5, 4, 12]),
        )
        # Most of a slot's messages pass in its first tenth of a second.
        when = SECONDS * rng.randrange(SLOTS) + rng.choice(
            [rng.uniform(0.1, 0.2), rng.uniform(0, SECONDS)]
        )
        world.at(when, partial(fault, some, seconds))
    world.run_until(FIRST + SLOTS - 1)
    return sum(plan.state == "agreed" for plans in world.plans.values() for plan in plans.values())


if __name__ == "__main__":
    main(check, __doc__)
