"""On/off rules: what they cost in time, and how good the schedules are."""

import sys
import time
from dataclasses import replace

import numpy as np

import live
import nashmesh
from harness import HERE, table
from nashmesh.simulation.lockstep import Lockstep

sys.path.append(str(HERE.parent / "tests"))

_HIGHS_SECONDS = 60


def street(homes: int) -> dict:
    """At 96 periods from noon. Most have a car, and some a dishwasher, a heat pump or a battery."""
    rng, clock = np.random.default_rng(0), 12 + np.arange(96) / 4

    def bump(peak: float, width: float) -> np.ndarray:
        return np.exp(-((((clock - peak + 12) % 24 - 12) / width) ** 2))

    players = {}
    for k in range(homes):
        load = (0.25 + 0.5 * bump(7.5, 1.5) + bump(19, 2)) * rng.uniform(0.5, 1.5, 96)
        home = {"load": {"power": load.round(3).tolist()}, "meter": {"import_fee": 0.12}}
        if k % 5 < 4:
            power, least = [(11, 4.14), (7.36, 1.38), (3.68, 1.38)][k % 3]
            home["ev"] = {"power": power, "min_power": least, "energy": int(rng.integers(8, 25))}
            home["ev"] |= {
                "arrives": int(rng.integers(18, 36)),
                "leaves": int(rng.integers(72, 82)),
            }
        if k % 3 == 0:
            home["appliance"] = {"profile": [2, 0.2, 0.2, 1.8], "earliest": 32, "latest": 72}
        if k % 2:
            home["solar"] = {"power": (4 * bump(12.5, 2.5)).round(3).tolist()}
        if k % 4 == 1:
            home["battery"] = {"capacity": 10, "power": 4, "efficiency": 0.95, "stored": 5}
        if k % 4 == 2:
            home["heat_pump"] = {"power": 3, "cop": 3, "inertia": 8, "loss": 0.15, "outside": 2}
            home["heat_pump"] |= {"temperature": 20.5, "low": 20, "high": 22}
        players[f"home{k}"] = home
    hourly = (0.07 + 0.06 * bump(8, 2) + 0.1 * bump(18.5, 3) - 0.03 * bump(3, 2))[::4]
    grid = {"price": np.repeat(hourly, 4).round(4).tolist(), "at_most": 2.1 * homes}
    tables = {"kind": "market", "periods": 96, "hours": 0.25, "markets": {"grid": grid}}
    return tables | {"players": players}


def _timed(function, *arguments):
    start = time.process_time()
    return function(*arguments), time.process_time() - start


def streets(sizes: tuple[int, ...] = (5, 20, 100)) -> None:
    """The target is four times the CPU time without the rules, and 1% above the optimum."""
    from random_sites import judge, optimum

    rows = []
    for homes in sizes:
        game = nashmesh.Game(**(site := street(homes)))
        relaxed = [replace(one, accounts=replace(one.accounts, rules=())) for one in game.traders]
        _, without = _timed(Lockstep(relaxed, game.settings).run)
        solution, seconds = _timed(nashmesh.solve, game)
        try:
            best, highs = _timed(optimum, site, _HIGHS_SECONDS)
            central = [f"{highs:.1f} s", f"{best:.2f}"]
        except TimeoutError:
            central = [f"{_HIGHS_SECONDS} s", "none found"]
        row = [homes, solution.result.on_off.trials, f"{without:.1f} s", f"{seconds:.1f} s"]
        rows.append([*row, f"{judge(site, solution.result):.2f}", *central])
    header = ["homes", "trials", "without rules", "with them", "cost", "HiGHS", "its cost"]
    table("Streets at 96 periods", header, rows)


def small_sites(count: int = 200) -> None:
    """The target is to miss under 1% of the schedules, and to be within 10% of the optimum."""
    from random_sites import judge, optimum, random_site, tightest_site

    rows = []
    for name, draw in (("tight", random_site), ("within 5% of the least", tightest_site)):
        excess, missed, wrong = [], 0, 0
        for seed in range(10_000, 10_000 + count):
            best = optimum(site := draw(seed))
            result = nashmesh.solve(nashmesh.Game(**site), batch=True).result
            if result.status != "converged":
                missed += best is not None
                wrong += best is not None and result.status == "infeasible"
            elif (cost := judge(site, result)) is None:
                wrong += 1
            else:
                excess.append((cost - best) / max(abs(best), 0.5))
        above = [f"{one:.1%}" for one in np.quantile(excess, [0.5, 0.95, 1])]
        rows.append([name, len(excess) + missed, missed, wrong, *above])
    header = ["limit", "have a schedule", "none found", "wrong", "median", "95%", "worst"]
    table(f"{count} random sites of 1 to 6 homes, and their cost above the optimum", header, rows)


def hundred() -> None:
    live.hundred(min_power=4.14)
