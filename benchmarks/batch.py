"""`--batch` and `newton`'s own speed, beside Clarabel."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import nashmesh
from harness import HERE, measured, scratch, table, timed
from live import households
from markets import GARAGE, enlarged
from nashmesh.checking.potential import PotentialGame
from sums import one_market

sys.path.append(str(HERE.parent / "tests"))

SOLVE = """
import json, sys, time, nashmesh
game = nashmesh.load(sys.argv[1])
game.traders
start = time.process_time()
solution = nashmesh.solve(game, algorithm="newton", **json.loads(sys.argv[2]))
assert solution.converged
print(time.process_time() - start)
"""


def solving_seconds(game: Path, **options: bool) -> float:
    """CPU time of one solve with its results, in a new process and without loading."""
    command = [sys.executable, "-c", SOLVE, game, json.dumps(options)]
    return float(subprocess.check_output(command))


def clarabel_seconds(game: Path) -> float:
    whole = PotentialGame(nashmesh.load(game).traders)
    region, unit, start = whole.region, whole.unit, time.process_time()
    whole.solve_in(region, np.zeros(whole.size), unit)
    return time.process_time() - start


def side_by_side() -> None:
    """The targets are twice Clarabel's time for the garage, and five times for the sellers."""
    rows = []
    with scratch() as folder:
        cases = (
            ("1,000 cars, `--batch`", GARAGE / "game.toml", True),
            ("10,000 sellers, `--batch`", one_market(folder, 10_000), True),
            ("100 households", households(folder, 100, 96), False),
        )
        for label, game, batch in cases:
            before = solving_seconds(game, batch=batch)  # the machine's speed drifts
            central = clarabel_seconds(game)
            seconds = (before + solving_seconds(game, batch=batch)) / 2
            rows.append([label, f"{seconds:.1f} s", f"{seconds / central:.1f}"])
    header = ["game", "CPU time", "times Clarabel's"]
    table("Solving in one process", header, rows)


def crowd() -> None:
    """The targets are 10 minutes and 8 GB, loading included."""
    with scratch() as folder:
        game = enlarged(folder / "garage", 100)
        seconds, megabytes = measured("simulate", game, "--batch", "--out", folder / "out")
    row = [f"{seconds:.0f} s", f"{megabytes:.0f} MB"]
    table("100,000 cars in `simulate --batch`", ["time", "memory"], [row])


def cluster() -> None:
    """Ten copies of each car under ten times the limits must pay the prices of one."""
    from servers import nats_cluster

    right = json.loads((GARAGE / "game.expected.json").read_text())["markets"]
    with scratch() as folder, nats_cluster() as servers:
        brokers = "--broker", ",".join(one.url for one in servers)
        flags = "--workers", 4, "--batch", "--crashes", 1, "--timeout", 300, "--json"
        seconds, printed = timed("run", enlarged(folder / "garage", 10), *brokers, *flags)
    result = json.loads(printed)
    error = max(
        np.abs(np.subtract(result["markets"][name]["price"], one["price"])).max()
        for name, one in right.items()
    )
    row = [result["status"], result["iterations"], f"{seconds:.0f} s", f"{error:.0e}"]
    header = ["status", "iterations", "time", "error in prices"]
    table("10,000 cars over three NATS servers, with a worker killed", header, [row])
