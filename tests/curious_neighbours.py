"""What a member of a live site works out from the heartbeats that it hears anyway.

    python tests/curious_neighbours.py

Without `protected`, a home's rank is the urgency of its device, as in version 0.2.0.
"""

import logging
from collections import Counter, defaultdict
from contextlib import nullcontext
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

import nashmesh
from harness.street import JudgedStreet
from nashmesh.live.control import fast_loop
from nashmesh.live.control.heartbeats import Heartbeat
from nashmesh.simulation.site.world import World

FIRST, SECONDS, PERIODS, HOMES = 6000, 120.0, 8, 6
KINDS = "ev", "heat_pump", "battery", "appliance"


class Overheard(NamedTuple):
    beat: Heartbeat
    running: str | None
    """The kind of device that the sender has, if its plan has that device on."""


def urgency(controls, powers):
    return int(min((one.urgency for one in controls if powers[one.variable] > 0), default=0))


def device(kind, rng):
    if kind == "ev":
        least, energy = float(rng.choice([1.38, 4.14])), float(rng.uniform(3, 9))
        return {"power": 7.4, "min_power": least, "energy": energy, "arrives": 0, "leaves": PERIODS}
    if kind == "heat_pump":
        house = {"inertia": 8, "loss": 0.3, "outside": 0, "low": 20, "high": 22}
        return house | {"power": 3, "cop": 3, "temperature": float(rng.uniform(19.5, 20.5))}
    if kind == "battery":
        return {"capacity": 10, "power": float(rng.uniform(1, 3)), "stored": 0, "end_value": 0.5}
    return {"profile": [float(rng.uniform(1, 2))] * PERIODS, "earliest": 0, "latest": PERIODS}


def overheard(seed, protected, slots=3):
    """The heartbeats of a street in which one home's oven is on for half of each slot."""
    rng = np.random.default_rng(seed)
    kinds = {f"h{k}": KINDS[(k + seed) % len(KINDS)] for k in range(HOMES)}
    players = {name: {kind: device(kind, rng)} for name, kind in kinds.items()} | {"oven": {}}
    players = {name: one | {"load": {"power": 0.5}} for name, one in players.items()}
    grid = {"price": 0.2, "slope": 0.002, "at_most": 3.0 * len(players)}
    tables = {"periods": PERIODS, "hours": 0.25, "markets": {"grid": grid}, "players": players}
    game = nashmesh.Game(kind="market", **tables)
    world = World.of(game, FIRST, SECONDS, seed=seed)
    street, heard, publish = JudgedStreet(world, game), [], fast_loop.FastLoop._publish

    def watched(loop, *more):
        publish(loop, *more)
        if (beat := loop.new_heartbeat) and loop._name in kinds:
            is_on = any(one.planned > 1e-3 for one in loop.controls)
            heard.append(Overheard(beat, kinds[loop._name] if is_on else None))

    ranks = nullcontext() if protected else patch.object(fast_loop, "rank_of", urgency)
    with ranks, patch.object(fast_loop.FastLoop, "_publish", watched):
        for slot in range(FIRST, FIRST + slots):
            world.run_until(slot, 0.2)
            street.switch_oven("oven", float(rng.uniform(4, 9)))
            world.run_until(slot, 0.7)
            street.switch_oven("oven", 0.0)
    return heard


def while_shedding(heard):
    return [one for one in heard if one.beat.markets["grid"].offers]


def rank(beat):
    return int(beat.rank)


def rank_and_offers(beat):
    report = beat.markets["grid"]
    return rank(beat), *(power > 1e-3 for power in (*report.offers[1:], report.wants))


def guesses(streets, clue, truth=lambda one: one.running):
    """How many guesses are right, and how many there are.

    For each value of the clue, the guess is what was most often true in the other streets.
    """
    right = 0
    for street in streets:
        seen = defaultdict(Counter)
        for one in (one for other in streets if other is not street for one in other):
            seen[clue(one.beat)][truth(one)] += 1
        best = {key: counts.most_common(1)[0][0] for key, counts in seen.items()}
        right += sum(best.get(clue(one.beat)) == truth(one) for one in street)
    return right, sum(map(len, streets))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for protection in (False, True):
        streets = [while_shedding(overheard(seed, protection)) for seed in range(8)]
        for clue in (rank, rank_and_offers):
            kind, count = guesses(streets, clue)
            car, _ = guesses(streets, clue, lambda one: one.running == "ev")
            print(
                f"protection {'on' if protection else 'off'}, from {clue.__name__}: of {count} "
                f"heartbeats, {kind} show which device runs, and {car} whether it is a car"
            )
