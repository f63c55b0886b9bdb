"""Counts false verdicts on seeded random games, whose truth is known without nashmesh.

    python tests/false_verdicts.py 10000
    python tests/false_verdicts.py 10000 --newton
    python tests/false_verdicts.py 1000 --convex
    python tests/false_verdicts.py 1000 --batch
    python tests/false_verdicts.py 1000 --asynchronous

Each is built round an equilibrium. Half have costs that read each other, flat directions and
uneven noise. Half meet only in sums, and are degenerate. All are in mixed units, and some are
infeasible by a hair or have no equilibrium. Half of those that go to `newton` have rounding dust,
huge limits that nothing reaches, or exactly tight ones. The truth is that of the game without dust.
With every 25th goes a game with kinks, balls and curved constraints; --convex draws only those.
"""

import argparse
import logging
import multiprocessing
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

import convex_games
import nashmesh
import sum_games
from nashmesh.checking.polyhedron import NoSolutionError
from nashmesh.settings import ALGORITHM_NAMES
from random_games import in_other_units, random_units

TOLERANCE, NEWTON_TOLERANCE, ITERATIONS = 1e-3, 1e-6, 400
ASYNCHRONOUS = {"awake": 0.6, "max_delay": 3, "link_failure": 0.1, "max_iterations": 1500}


class Case(NamedTuple):
    game: nashmesh.Game
    algorithm: str
    feasible: bool
    solvable: bool
    """It is monotone, and has an equilibrium."""
    is_right: Callable[[dict], bool]
    """Whether these decisions are within ten tolerances of an equilibrium."""
    wrong: dict | None = None
    """Decisions that are far from one, in a single variable."""
    has_kink: bool = False
    """A cost has |x| written into it, which no algorithm is sure to solve."""


def coupled(seed):
    rng = np.random.default_rng([seed, 4])
    sizes = rng.integers(1, 3, rng.integers(2, 4))
    owner = np.repeat(np.arange(len(sizes)), sizes)
    size, at = len(owner), {f"p{k}": owner == k for k in range(len(sizes))}
    basis, _ = np.linalg.qr(rng.normal(size=(size, size)))
    curvatures = 10 ** rng.uniform(-0.5, 0, size)
    curvatures[0] = 10 ** rng.uniform(-5, 0) if rng.random() < 0.4 else 1.0
    turn = rng.normal(size=(size, size)) * (owner[:, None] < owner) * rng.choice([0, 0.3])
    weight = 10 ** rng.uniform(-rng.choice([0, 1, 3]), 0, size)  # the root of its share of the cost
    M = (basis * curvatures @ basis.T + turn - turn.T) * np.outer(weight, weight)

    x = rng.uniform(0.3, 1, size)
    below, above = rng.choice([0, 0.3, 1, np.inf], (2, size), p=[0.1, 0.3, 0.3, 0.3])
    push = rng.uniform(0.1, 1, size) * weight**2 * ((above == 0) * 1.0 - (below == 0))
    rows, constraints, feasible = {}, {}, True
    if rng.random() < 0.7:
        row = rows["cap"] = rng.uniform(0.5, 1.5, size) * weight
        constraints["cap"] = {"at_most": row @ x}
        push += rng.uniform(0.1, 1) * weight.min() * row
        if rng.random() < 0.5:
            margin = 10 ** rng.uniform(-6, -1) * rng.choice([-1, 1])
            rows["need"], constraints["need"] = row, {"at_least": row @ x * (1 - margin)}
            feasible = margin > 0
    noise = 10 ** rng.uniform(-4, -0.5, size) * (rng.random(size) < rng.choice([0, 0.6, 1]))
    players = {
        name: {
            "Q": M[np.ix_(own, own)],
            "C": {other: M[np.ix_(own, at[other])] for other in at if other != name},
            "c": {"mean": -(M @ x + push)[own], "std": (noise * weight**2)[own]},
            "lower": (x - below)[own],
            "upper": (x + above)[own],
            "uses": {key: row[own] for key, row in rows.items()},
        }
        for name, own in at.items()
    }
    tables = {"kind": "quadratic", "players": players, "constraints": constraints}
    units = random_units(tables, seed)
    game = nashmesh.Game(**in_other_units(tables, *units))

    def is_right(found):
        plain = np.concatenate([found[name] / units[0][name] for name in at])
        return feasible and np.abs(plain - x).max() <= 10 * TOLERANCE

    wrong = x + 0.25 * (np.arange(size) == rng.integers(size))
    wrong = {name: wrong[own] * units[0][name] for name, own in at.items()}
    algorithm = rng.choice(ALGORITHM_NAMES) if rng.random() < 0.25 else ALGORITHM_NAMES[0]
    return Case(game, str(algorithm), feasible, feasible, is_right, wrong)


def summed(seed, only_newton=False):
    rng = np.random.default_rng([seed, 5])
    while sum_games.draw(seed := int(rng.integers(2**32))).owner[-1] > 2:
        pass  # until there are at most three players, to be quick
    spoil = rng.choice(["no", "infeasible", "unbounded"], p=[0.7, 0.2, 0.1])
    if spoil == "infeasible":
        drawn, _ = sum_games.infeasible(seed)
    else:
        drawn = (sum_games.unbounded if spoil == "unbounded" else sum_games.draw)(seed)
    algorithm = ALGORITHM_NAMES[0] if rng.random() < 0.4 and not only_newton else "newton"
    tolerance, written = TOLERANCE, drawn
    if algorithm == "newton":
        tolerance = NEWTON_TOLERANCE
        if rng.random() < 0.5:
            written = sum_games.made_awkward(drawn, seed, limits=spoil != "unbounded")
    game, back = sum_games.as_game(written, seed, spread=3.0)
    least = drawn.cost(drawn.x)

    def is_right(found):
        x = back(argparse.Namespace(x=found))
        slack = 10 * tolerance * max(1.0, np.abs(drawn.x).max())
        near = drawn.violation(x) <= slack and abs(drawn.cost(x) - least) <= slack * (
            1 + abs(least)
        )
        return spoil == "no" and near

    return Case(game, algorithm, spoil != "infeasible", spoil == "no", is_right)


def convex(seed):
    drawn, rng = convex_games.draw(seed), np.random.default_rng([seed, 7])

    def is_right(found):
        return drawn.feasible and drawn.error(found) <= 10 * TOLERANCE

    wrong = {name: x.copy() for name, x in drawn.x.items()}
    wrong["p0"][0] += 0.25 * drawn.units["p0"][0]
    algorithm = rng.choice(ALGORITHM_NAMES) if rng.random() < 0.25 else ALGORITHM_NAMES[0]
    truths = drawn.feasible, drawn.feasible, is_right
    return Case(drawn.game, str(algorithm), *truths, wrong, drawn.has_kink)


def with_decisions(solution, x):
    players = {
        name: one.model_copy(update={"x": x[name].tolist()})
        for name, one in solution.result.players.items()
    }
    return solution.result.model_copy(update={"players": players})


def accepted(game, result):
    try:
        return nashmesh.verify(game, result).accepted
    except (nashmesh.InputError, NoSolutionError):  # no verdict is no false one
        return False


def verdicts(seed, only=None):
    """Each verdict that nashmesh gives on a seed's games, and whether it is true."""
    if only == "newton":
        return verdicts_on(summed(seed, True), seed, check=False, verify=False)
    if only == "convex":
        return verdicts_on(convex(seed), seed, check=True, verify=True)
    case = (summed if seed % 2 else coupled)(seed // 2)
    if only == "batch":
        return batch_verdicts(case, seed)
    if only == "asynchronous":
        return verdicts_on(first_order(case), seed, check=False, verify=False, **ASYNCHRONOUS)
    dear = seed % 2 == 0 and seed % 10  # to verify, where costs read others
    given = verdicts_on(case, seed, check=True, verify=not dear)
    return given if seed % 25 else given + verdicts(seed // 25, only="convex")


def first_order(case):
    return case._replace(algorithm=case.algorithm.replace("newton", ALGORITHM_NAMES[0]))


def batch_verdicts(case, seed):
    """With samples a batch draws other numbers, so only exact runs can be set side by side."""
    case = first_order(case)
    options = {"algorithm": case.algorithm, "exact": True, "max_iterations": ITERATIONS}
    agents, batch = (nashmesh.solve(case.game, batch=one, **options) for one in (False, True))
    same = (f"the same ({agents.status})", agents.status == batch.status)
    return [same, *verdicts_on(case, seed, check=False, verify=False, batch=True)]


def verdicts_on(case, seed, check, verify, **more):
    options = {"tolerance": TOLERANCE, "max_iterations": ITERATIONS, "seed": seed} | more
    try:
        solution = nashmesh.solve(case.game, algorithm=case.algorithm, **options)
    except nashmesh.InputError as error:  # every player has a point of its own, and a convex cost
        if case.has_kink and "l1" in str(error) and "prox" in str(error):
            return [("refused for a kink", True)]
        return [(f"refused ({error})", False)]
    truths = {
        "converged": case.is_right(solution.x),
        "infeasible": not case.feasible,
        "unbounded": case.feasible and not case.solvable,
        "diverged": not case.solvable,
    }
    solver = "newton" if case.algorithm == "newton" else "first-order"
    given = [(f"{solution.status} ({solver})", bool(truths.get(solution.status, True)))]
    if check and nashmesh.check(case.game).guaranteed:
        given.append(("guaranteed", bool(case.solvable and not case.has_kink)))
    if verify and solution.converged:
        if accepted(case.game, solution.result):
            given.append(("accepted", bool(truths["converged"])))
        if case.wrong and accepted(case.game, with_decisions(solution, case.wrong)):
            given.append(("accepted", False))
    return given


def count(seeds, mapping=map, only=None):
    """How often each verdict was given, and a line for each false one."""
    given, false = Counter(), []
    judge = partial(verdicts, only=only)
    for seed, found in zip(seeds, mapping(judge, seeds), strict=True):
        given.update(verdict for verdict, _ in found)
        false += [f"game {seed}: falsely {verdict}" for verdict, true in found if not true]
    return given, false


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("count", type=int)
    parser.add_argument("--processes", type=int)
    parser.add_argument("--first", type=int, default=0)
    for name, meaning in {
        "newton": "only games for newton, and its verdicts",
        "convex": "only games beyond polyhedra",
        "batch": "first-order runs with all agents at once",
        "asynchronous": "first-order runs with sleeping agents, delays and missing edges",
    }.items():
        parser.add_argument(
            f"--{name}", dest="only", action="store_const", const=name, help=meaning
        )
    arguments = parser.parse_args()
    with multiprocessing.Pool(arguments.processes, logging.disable, [logging.WARNING]) as pool:
        seeds = range(arguments.first, arguments.first + arguments.count)
        given, false = count(seeds, pool.imap, arguments.only)
    print(*(f"{number:>7} {verdict}" for verdict, number in sorted(given.items())), sep="\n")
    print(*false, f"{arguments.count} games, {len(false)} false verdicts", sep="\n")
    raise SystemExit(bool(false))
