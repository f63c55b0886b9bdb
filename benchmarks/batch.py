"""`--batch` and `newton`'s own speed, beside Clarabel and version 0.1.0."""

import json
import os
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

RELEASE = "c43b51e"
SOLVE = """
import json, sys, time, nashmesh
game = nashmesh.load(sys.argv[1])
game.traders
start = time.process_time()
solution = nashmesh.solve(game, algorithm="newton", **json.loads(sys.argv[2]))
assert solution.converged
print(time.process_time() - start)
"""


def solving_seconds(game: Path, source: Path, **options: bool) -> float:
    """CPU time of one solve with its results, in a new process and without loading."""
    command = [sys.executable, "-c", SOLVE, game, json.dumps(options)]
    return float(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(source)}))


def clarabel_seconds(game: Path) -> float:
    whole = PotentialGame(nashmesh.load(game).traders)
    region, unit, start = whole.region, whole.unit, time.process_time()
    whole.solve_in(region, np.zeros(whole.size), unit)
    return time.process_time() - start


def side_by_side() -> None:
    """The targets: the garage 20 times as fast as the release and within twice Clarabel's time,
    the sellers within five times Clarabel's, and the households in half the release's time.
    """
    ours, rows = HERE.parent / "agent", []
    with scratch() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "agent"], cwd=HERE.parent)
        subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
        subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
        cases = (
            ("1,000 cars, `--batch`", GARAGE / "game.toml", True, True),
            ("10,000 sellers, `--batch`", one_market(folder, 10_000), True, False),
            ("100 households", households(folder, 100, 96), False, True),
        )
        for label, game, batch, with_release in cases:
            before = solving_seconds(game, ours, batch=batch)  # the machine's speed drifts
            release = solving_seconds(game, folder / "agent") if with_release else None
            central = clarabel_seconds(game)
            seconds = (before + solving_seconds(game, ours, batch=batch)) / 2
            faster = f"{release / seconds:.1f}" if release else ""
            rows.append([label, f"{seconds:.1f} s", f"{seconds / central:.1f}", faster])
    header = ["game", "CPU time", "times Clarabel's", "times as fast as 0.1.0"]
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
