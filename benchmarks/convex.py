"""Games beyond polyhedra, and warm starts."""

import json
import time
import tomllib

import numpy as np

import nashmesh
from harness import HERE, MARKET, table

FOLDER = HERE.parent / "tests" / "games" / "convex"
NAMES = "weights", "sparse", "emissions", "sensors", "power_control", "cable", "zero_sum"
NOT_FOR_THE_PAPERS = "power_control", "zero_sum"


def games() -> None:
    """The targets: an error of 1e-4 within 5,000 iterations, and for zero_sum within 60,000."""
    rows = []
    for name in NAMES:
        game, options = nashmesh.load(FOLDER / f"{name}.toml"), {"exact": True, "tolerance": 1e-6}
        right = json.loads((FOLDER / f"{name}.expected.json").read_text())["x"]
        start = time.process_time()
        solution = nashmesh.solve(game, **options)
        seconds = time.process_time() - start
        error = max(np.abs(solution.x[player] - x).max() for player, x in right.items())
        row = [f"`{name}`", f"{error:.0e}", f"{seconds:.1f} s", _iterations(solution)]
        for algorithm in ("sprg", "spprg"):
            skipped = name in NOT_FOR_THE_PAPERS
            row.append(
                "" if skipped else _iterations(nashmesh.solve(game, algorithm=algorithm, **options))
            )
        rows.append(row)
    header = ["game", "error", "CPU time", "spprg-edge", "sprg", "spprg"]
    table("Iterations until converged, with --exact --tolerance 1e-6", header, rows)


def _iterations(solution: nashmesh.Solution) -> str:
    return f"{solution.iterations:,}" if solution.converged else solution.status


def warm() -> None:
    """The target is half the iterations."""
    tables = tomllib.loads(MARKET.read_text())
    before = nashmesh.Game(**tables)
    for place, market in enumerate(tables["markets"].values()):
        market["capacity"] *= 1 + 0.01 * (-1) ** place
        market["intercept"]["mean"] *= 1.01
    after, rows = nashmesh.Game(**tables), []
    for name in ("spprg-edge", "sprg", "spprg"):
        options, row = {"algorithm": name, "exact": True}, [name]
        for start in (None, nashmesh.solve(before, batch=True, **options)):
            run = nashmesh.compare(after, start=start, progress=False, **options)
            row.append(f"{run[run.error > 1e-3].iteration.max():,}")
        rows.append(row)
    title = "Iterations to an error of 1e-3, after capacities and demands changed by 1%"
    table(title, ["algorithm", "cold", "warm"], rows)
