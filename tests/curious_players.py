"""Four attacks on `newton` by one player who follows the protocol, and knows all of its code.

    python tests/curious_players.py

Each uses only what that player hears. `off` names the protections that are switched off: "paths"
for the secret paths, and "rounding" for the root's rounding of what it tells.
"""

import logging
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from scipy.optimize import least_squares, linear_sum_assignment

import nashmesh
from nashmesh.newton import program, rules, tolerances
from nashmesh.newton.secret_path import SecretPath
from nashmesh.newton.sum_channel import SumChannel
from nashmesh.newton.sums.sweeps import Addends, Answer, Sums
from nashmesh.simulation.lockstep import Lockstep
from nashmesh.storage.state_folder import StateFolder


class Sweep(NamedTuple):
    own: Addends
    totals: Addends | None
    """Only the root sees them."""
    answer: Answer


def sweeps_of(game, name, off=(), prepare=lambda trader, settings: trader, **options):
    """What one player sees: the last sweep of the scaling, and then three for each iteration."""
    settings = game.settings.overridden(algorithm="newton", **options)
    traders = [prepare(one, settings) for one in game.members(settings)]
    run, seen, sweep = Lockstep(traders, settings), [], Sums.sweep
    (solver,) = [one for one in run.solvers if one.name == name]

    def watched(sums, own, decide, *more):
        totals = []
        answer = yield from sweep(sums, own, lambda got: totals.append(got) or decide(got), *more)
        if sums is solver._channel.sums:
            seen.append(Sweep(own, totals[0] if totals else None, answer))
        return answer

    def channel(*parts):
        plain = {"paths": ("secret_path", SecretPath()), "rounding": ("starts", None)}
        return SumChannel(*parts)._replace(**dict(plain[one] for one in off))

    with patch.object(Sums, "sweep", watched), patch.object(program, "SumChannel", channel):
        run.run()
    first = next(k for k, one in enumerate(seen) if one.own.pairs is not None)
    return seen[first - 1], seen[first:], solver.progress.agreement.layout.tree


# A leaf fits its rivals' costs to what it hears.

SLOPE, INTERCEPT, ITERATIONS = 0.5, 100.0, 5
LOWEST, HIGHEST = np.array([5, 0, 2.0]), np.array([60, 1.0, 40])
"""What it assumes of a unit cost, a quadratic cost and a capacity."""


def firms(count, seed):
    truth = np.random.default_rng(seed).uniform([10, 0.02, 5], [50, 0.8, 30], (count, 3)).round(3)
    companies = {
        f"c{k:02}": {"unit_cost": unit, "quadratic_cost": square, "limits": {"town": most}}
        for k, (unit, square, most) in enumerate(truth)
    }
    town = {"slope": SLOPE, "intercept": INTERCEPT}
    return nashmesh.Game(kind="cournot", markets={"town": town}, companies=companies), truth.T


class Iteration(NamedTuple):
    mu: float
    price_changes: np.ndarray
    step: np.ndarray
    """The weight of each of the four directions."""
    rivals: np.ndarray
    """Their gap, volume, response to the price, and move in each direction."""


def iterations_heard(scaling, sweeps):
    """It takes its own addends off the totals, and those of the market's total, which it knows."""
    heard, mu, total, price, residuals_left = [], 0.0, 0.0, 0.0, 1.0
    first_gap, (size, _, typical_price) = sweeps[0].answer.numbers[0], scaling.answer.rows[:, 0]
    diagonal = tolerances.FIRST_RESPONSE * size / typical_price
    for k in range(ITERATIONS):
        first, second, third = sweeps[3 * k : 3 * k + 3]
        gap, told = first.answer.numbers[:2]
        mu = min(max(mu or told, told / 2), 2 * told)
        affine_step, gap_share, second_order = second.answer.numbers[:3]
        kept = rules.residuals_kept(second_order, gap / first_gap, residuals_left)
        choice, length = third.answer.numbers
        mixture = rules.candidates(affine_step, gap_share**3, kept)[int(choice)]
        changes = np.append(first.answer.rows[0], second.answer.rows)
        own_response = first.own.pairs[0] * diagonal  # it was sent over the last diagonal
        volume, diagonal = first.answer.rows[1:, 0]

        shares = np.array([1, 0, 0, 1])
        total_moves = (changes - shares * (SLOPE * total - price)) / SLOPE
        rough = [gap - first.own.numbers[0], volume - abs(total) - first.own.rows[1, 0]]
        rough.append(diagonal - 1 / SLOPE - own_response)
        own_moves = np.append(first.own.rows[2], second.own.rows) - own_response * changes
        moves = total_moves + shares * total - own_moves
        heard.append(Iteration(mu, changes, length * mixture, np.append(rough, moves)))
        total, price = total + length * mixture @ total_moves, price + length * mixture @ changes
        mu *= 1 - length * (1 - mixture[2])
        residuals_left *= 1 - length * (1 + mixture[3])
    return heard


def replay(unknowns, cost_scale, heard):
    """What firms with these costs would have added, if their paths were not secret."""
    unit, square, most = unknowns
    c, H, x, price, added = unit - INTERCEPT, 2 * square + SLOPE, most / 2, 0, []
    low = high = tolerances.FIRST_COMPLEMENTARITY * cost_scale / x
    for mu, changes, step, _ in heard:
        room, residual = most - x, H * x + c + price - low + high
        K, directions = 1 / (H + low / x + high / room), []
        added += [x * low + room * high, x, K]
        for number, share in enumerate([1, 0, 0, 1]):
            if number == 0:
                below, above = -x * low, -room * high
            elif number == 1:
                dx, dlow, dhigh = directions[0]
                below, above = -dx * dlow, dx * dhigh
            else:
                below = above = mu * (number == 2)
            dx = K * (below / x - above / room - share * residual - changes[number])
            directions.append([dx, (below - low * dx) / x, (above + high * dx) / room])
            added.append(dx + share * x)
        x, low, high = np.array([x, low, high]) + np.tensordot(step, directions, 1)
        price = price + step @ changes
    return np.array(added)


def fit_costs(cost_scale, heard, rivals, starts):
    """Least squares from random starts, on more and more iterations."""
    rng, observed = np.random.default_rng(0), np.concatenate([one.rivals for one in heard])
    usable = np.arange(len(observed)) % 7 >= 3  # the root rounds three of each seven

    def guess(count):
        return rng.uniform(LOWEST, HIGHEST, (count, 3)).T

    def fit(start, rows, whitening):
        def residuals(flat):
            added = replay(flat.reshape(-1, rivals), cost_scale, heard)
            return whitening @ (added[rows].sum(axis=1) - observed[rows])

        def jacobian(flat):
            steps = 1e-30j * np.eye(3)[:, :, None]
            moved = np.hstack([flat.reshape(-1, rivals) + step for step in steps])
            return whitening @ replay(moved, cost_scale, heard)[rows].imag * 1e30

        bounds = np.repeat(LOWEST, rivals), np.repeat(HIGHEST, rivals)
        accuracy = {"xtol": 1e-13, "ftol": 1e-10, "gtol": 1e-14, "max_nfev": 60}
        return least_squares(
            residuals, start, jacobian, bounds, x_scale=bounds[1] - bounds[0], **accuracy
        )

    samples, stages = replay(guess(400), cost_scale, heard), []
    for count in range(2, ITERATIONS + 1):
        rows = usable & (np.arange(len(observed)) < 7 * count) & samples.any(axis=1)
        size = np.median(np.abs(samples[rows]), axis=1) + 1e-3 * np.abs(observed[rows])
        basis, values, _ = np.linalg.svd(np.clip(samples[rows] / size[:, None], -1e3, 1e3), False)
        stages.append((rows, (basis / np.maximum(values, 1e-4 * values[0])).T / size))
    best = None
    for _ in range(starts):
        flat = guess(rivals).ravel()
        for stage in stages:
            flat = (found := fit(flat, *stage)).x
        best = found if best is None or found.cost < best.cost else best
        if best.cost < 1e-12:
            break
    return best.x.reshape(-1, rivals)


def firms_recovered(count, seed, off=(), starts=8):
    """How many rivals' three numbers a leaf finds, all within 1%."""
    game, truth = firms(count, seed)
    scaling, sweeps, tree = sweeps_of(game, game.names[-1], off)
    assert tree.parent is not None and not tree.children
    heard = iterations_heard(scaling, sweeps)
    with np.errstate(all="ignore"):
        found = fit_costs(scaling.answer.numbers[2], heard, count - 1, starts)
    errors = np.abs(found[:, None, :] / truth[:, :-1, None] - 1).max(axis=0)
    return int((errors[linear_sum_assignment(errors)] < 0.01).sum())


# A leaf replays the run with each guess of its rivals' costs, and compares what it hears.

GUESSES = [(cost, 60 - cost) for cost in range(10, 30, 2)]
"""Two rivals' unit costs. All have the same sum, so the price at the end tells none apart."""


def three_firms(costs):
    companies = {
        f"c{k}": {"unit_cost": cost, "quadratic_cost": 0.5, "limits": {"town": 80}}
        for k, cost in enumerate([*costs, 30])
    }
    town = {"slope": SLOPE, "intercept": INTERCEPT}
    return nashmesh.Game(kind="cournot", markets={"town": town}, companies=companies)


def as_an_agent(trader, settings):
    with (
        tempfile.TemporaryDirectory() as path,
        StateFolder(Path(path), trader, settings, "") as own,
    ):
        return own.with_secret(trader)


def guesses_recovered(are_agents, truths=GUESSES):
    """In how many runs the nearest replay is that of the true costs, and in how many it is exact.

    Rivals who are no agents derive their paths from their data, as under `simulate` and `run`.
    """

    def heard(costs, are_agents=False):
        def prepare(trader, settings):
            return as_an_agent(trader, settings) if are_agents and trader.name != "c2" else trader

        _, sweeps, _ = sweeps_of(three_firms(costs), "c2", (), prepare, max_iterations=3)
        return np.concatenate([one.answer.rows[0] for one in sweeps[:9:3]])

    replays, nearest, exact = np.array([heard(one) for one in GUESSES]), 0, 0
    for truth in truths:
        errors = np.abs(replays - heard(truth, are_agents)).max(axis=1)
        nearest += GUESSES[errors.argmin()] == truth
        exact += errors.min() < 1e-9
    return int(nearest), int(exact)


# A leaf, and the root, read when the neighbours' cars come and go.

PERIODS, HOURS, MIDNIGHT = 96, 0.25, 48


def street(count, seed, has_loads=True):
    rng, players = np.random.default_rng(seed), {}
    for k in range(count):
        arrives, leaves = int(rng.integers(14, 42)), int(rng.integers(66, 90))
        power = float(rng.choice([3.7, 7.4, 11, 22]))
        energy = rng.uniform(5, 0.8 * min(60, power * (leaves - arrives) * HOURS))
        players[f"h{k:02}"] = {
            "load": {"power": rng.uniform(0.1, 2, PERIODS).round(2) * has_loads},
            "ev": {"power": power, "energy": energy, "arrives": arrives, "leaves": leaves},
        }
    price = 0.25 + 0.1 * np.sin(np.arange(PERIODS) / 9)
    grid = {"price": price.round(3), "slope": 0.002 / count, "at_most": 4.0 * count}
    tables = {"periods": PERIODS, "hours": HOURS, "markets": {"grid": grid}, "players": players}
    cars = {name: player["ev"] for name, player in players.items()}
    return nashmesh.Game(kind="market", **tables), cars


def departures_recovered(count, seed, off=(), decoy=False, has_loads=True):
    """Of the periods in which a rival's car leaves: how many a leaf names, and how many there are.

    It names as many periods as there are, by the largest steps in one series. Each series that it
    hears in the scaling and the first iteration is tried, and the luckiest counts. With `decoy` it
    is scored against another street's cars, which shows how many it names by chance.
    """
    game, cars = street(count, seed, has_loads)
    name = game.names[-1]
    scaling, (first, second, *_), _ = sweeps_of(game, name, off, max_iterations=1)
    plugged_in = scaling.answer.rows[0] - first.answer.rows[1]  # the loads cancel
    cars = street(count, seed + 1000)[1] if decoy else cars
    own = cars.pop(name)["leaves"]
    truth, hits = {car["leaves"] for car in cars.values()} - {own}, 0
    for series in (plugged_in, *scaling.answer.rows, *first.answer.rows, *second.answer.rows):
        steps = np.abs(np.diff(series, prepend=series[0]))
        steps[:MIDNIGHT] = steps[own] = 0
        named = {int(k) for k in np.argsort(-steps)[: len(truth)] if steps[k] > 0}
        hits = max(hits, len(named & truth))
    return hits, len(truth)


def stays_recovered_by_root(count, seed):
    """The same for arrivals and departures, from the first Schur complement.

    Each car adds a matrix of rank one over its stay. So the rank of the evening's rows by the
    morning's columns counts cars, and it falls by one where a car leaves.
    """
    game, cars = street(count, seed)
    _, (first, *_), tree = sweeps_of(game, "h00", max_iterations=1)
    assert tree.parent is None
    schur = np.zeros((PERIODS, PERIODS))
    schur[np.triu_indices(PERIODS)] = first.totals.pairs - first.own.pairs
    block, middle = schur[: MIDNIGHT + 6, MIDNIGHT + 6 :], MIDNIGHT + 6
    block = block / np.abs(block).max()

    def changes(parts):
        ranks = [np.linalg.matrix_rank(part, 1e-9) if part.size else 0 for part in parts]
        return set(np.flatnonzero(np.diff(ranks)).tolist())

    # A row that is not in the span of the earlier ones is where a car arrives.
    arrivals = changes([block[:k] for k in range(middle + 1)])
    departures = {PERIODS - k for k in changes([block[:, block.shape[1] - k :] for k in range(43)])}
    del cars["h00"]
    truth = {car[key] for car in cars.values() for key in ("arrives", "leaves")}
    return len((arrivals | departures) & truth), len(truth)


def departures_in_streets(count, seeds, **options):
    return np.sum([departures_recovered(count, seed, **options) for seed in range(seeds)], axis=0)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for players in (3, 4):
        off, on = (
            sum(firms_recovered(players, seed, off, starts=3) for seed in range(5))
            for off in (["paths"], [])
        )
        print(f"{players} firms, costs: {off} → {on} of {5 * (players - 1)}")
    for are_agents in (False, True):
        nearest, exact = guesses_recovered(are_agents, 5 * GUESSES)
        print(f"agents {are_agents}, of 50 runs: {nearest} guessed, {exact} confirmed")
    for protection, has_loads in (("paths", True), ("rounding", False)):
        found = partial(departures_in_streets, 6, 10, has_loads=has_loads)
        print(
            f"departures, with {protection} off → on: {found(off=[protection])} → {found()}, "
            f"and {found(decoy=True)} by chance"
        )
    print("the root:", np.sum([stays_recovered_by_root(6, seed) for seed in range(10)], axis=0))
