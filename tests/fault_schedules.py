"""The real protocol under seeded faults, in virtual time.

python tests/fault_schedules.py 10000        the first 10,000 schedules
python tests/fault_schedules.py 1 --first 7  schedule 7 alone
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import dataclasses
import functools
import multiprocessing
import random
from unittest import mock

import nashmesh
import sum_games
from nashmesh.examples import oligopoly
from nashmesh.protocol import ledger
from nashmesh.protocol.ledger import Stage
from nashmesh.settings import ALGORITHM_NAMES
from nashmesh.simulation.faults import Event, Faults
from nashmesh.simulation.lockstep import Lockstep
from nashmesh.simulation.virtual_network import VirtualNetwork
from random_games import random_game


def noisy_firm(x, others, xi, **params):
    return oligopoly.gradient(x, others, None, **params) * xi.mean() - (20 * xi > x).mean()


def game_number(number):
    """Quadratic games of one to five players, one written as code, and an infeasible one."""
    if number == 0:
        firms = {
            name: {
                "gradient": noisy_firm,
                "params": {"c": cost, "beta": 1.1},
                "depends_on": sorted({*"abc"} - {name}),
                "uncertainty": {"low": 0.9, "high": 1.1},
                "lower": [1],
                "upper": [100],
                "uses": {"total": [1]},
            }
            for name, cost in zip("abc", (10, 6, 2), strict=True)
        }
        return nashmesh.Game(kind="python", constraints={"total": {"at_most": 50}}, players=firms)
    if number == 1:
        short = {"Q": [[1]], "c": [1], "lower": [0], "upper": [1], "uses": {"need": [1]}}
        return nashmesh.Game(
            kind="quadratic",
            constraints={"need": {"equals": 5}},
            players=dict.fromkeys("abc", short),
        )
    return random_game(number, noise=0.05, players=1 + number % 5)


def newton_case(number):
    """Games of one to six players, half of which find their own tree; and two without an answer."""
    special = {1: sum_games.infeasible(4)[0], 2: sum_games.unbounded(4)}
    drawn = special.get(number) or sum_games.draw(number, players=1 + number % 6)
    game, _ = sum_games.as_game(drawn, number)
    settings = game.settings.overridden(algorithm="newton", max_iterations=60 if number < 5 else 8)
    players = [dataclasses.replace(one, place=None) if number % 2 else one for one in game.traders]
    return players, settings, Lockstep(players, settings).run()


@functools.cache
def case(number, algorithm):
    if algorithm == "newton":
        return newton_case(number)
    game = game_number(number)
    settings = game.settings.overridden(
        algorithm=algorithm,
        tolerance=0.5,
        exact=number > 6,
        max_iterations=80 if number in (1, 7, 8, 9) else 50,
    )
    return game.players, settings, Lockstep(game.players, settings).run()


def check(seed):
    """Raises AssertionError unless every agent ends by itself, with the fault-free bits."""
    rng = random.Random(seed)
    players, settings, clean = case(
        rng.randrange(10), rng.choice([*ALGORITHM_NAMES, "newton", "newton"])
    )
    names, rounds = [player.name for player in players], clean.result.rounds
    faults = Faults(
        loss=rng.choice([0.0, 0.02, 0.1, 0.3]),
        duplicate=rng.choice([0.0, 0.2]),
        delay=rng.choice([0.0, 0.02, 0.3]),
        fault_seed=seed,
    )
    events = []
    for _ in range(rng.randrange(7)):
        kind = rng.choice(["crash", "crash", "crash", "partition", "broker_restart"])
        when = rng.choice(
            [rng.randint(1, 15), rng.randint(1, rounds), rng.randint(1, rounds), rounds]
        )
        who = rng.sample(names, 1 if kind == "broker_restart" else rng.randint(1, len(names)))
        events.append(
            Event(kind=kind, round=when, players=who, seconds=rng.choice([0.01, 0.5, 4.0, 20.0]))
        )
    network = VirtualNetwork(players, settings, faults, events, timeout=200.0)
    seconds = rng.choice([ledger.CHECKPOINT_SECONDS, (0.1, 0.1)])  # so that short runs save too
    with mock.patch.object(ledger, "CHECKPOINT_SECONDS", seconds):
        solution = network.run(start_times=[rng.choice([0.0, 0.0, 0.1, 5.0]) for _ in names])
    assert all(
        host.node.gone and host.node.stage >= Stage.FINISHED for host in network.hosts.values()
    )
    assert solution.result == clean.result
    assert solution.history == clean.history


def failure(seed, check=check):
    try:
        check(seed)
    except Exception as error:
        return f"schedule {seed}: {type(error).__name__}: {error}"
    return None


def main(check, description):
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0)
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.count)
    with multiprocessing.Pool() as pool:
        lines = pool.imap(functools.partial(failure, check=check), seeds, 20)
        failures = [line for line in lines if line]
    print(*failures, f"{len(seeds) - len(failures)} passed, {len(failures)} failed", sep="\n")
    raise SystemExit(bool(failures))


if __name__ == "__main__":
    main(check, __doc__)
