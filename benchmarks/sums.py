"""`newton`: its iterations, its time beside `spprg-edge`'s, and one large market."""

import os
from pathlib import Path
from statistics import median

import numpy as np

import nashmesh
from convergence import needed
from harness import HERE, MARKET, measured, scratch, table, timed

MORE = [Path(name) for name in os.environ.get("SUM_GAMES", "").split(os.pathsep) if name]
TESTED = HERE.parent / "tests" / "games"


def label(path: Path) -> str:
    return f"{path.parent.name}/{path.stem}"


def iterations() -> None:
    rows = []
    games = [MARKET, *(TESTED / "faults" / f"{name}.toml" for name in ("bus_angles", "near_tie"))]
    for path in [*games, *sorted(TESTED.glob("markets/*/game.toml")), *MORE]:
        game = nashmesh.load(path)
        solution = nashmesh.solve(game, algorithm="newton")
        most = max(status.messages for status in solution.statuses)
        distance = nashmesh.verify(game, solution).distance
        row = [label(path), len(game.names), solution.status, solution.iterations, most]
        rows.append([*row, f"{distance:.0e}"])
    header = ["game", "players", "status", "iterations", "most messages", "error, by `verify`"]
    table("`newton` with no settings", header, rows)


def race() -> None:
    """The target is 20 times. `spprg-edge` is also cut off where it first stays within 1e-6."""
    rows = []
    for path in MORE or [MARKET]:
        run = "run", path, "--exact", "--algorithm"
        count = needed(nashmesh.load(path), 1e-6, exact=True, tolerance=1e-4, most=100_000)
        stops = ("--tolerance", 1e-6), ("--tolerance", 0, "--max-iterations", count)
        theirs, around = [], []
        for stop in stops:  # the machine's speed drifts, so `newton` runs just before and after
            around.append(timed(*run, "newton", *stops[0])[0])
            theirs.append(timed(*run, "spprg-edge", *stop)[0])
            around.append(timed(*run, "newton", *stops[0])[0])
        ours = median(around)
        rows.append([label(path), f"{ours:.1f} s"])
        rows[-1] += [f"{seconds:.0f} s, {seconds / ours:.0f} times" for seconds in theirs]
    header = ["game", "`newton`", "`spprg-edge`", "the same, cut off"]
    table("Over Mosquitto, from command to 1e-6", header, rows)


def one_market(folder: Path, count: int) -> Path:
    rng, lines = np.random.default_rng(0), ['kind = "cournot"', "[markets.system]"]
    lines += [
        f"capacity = {20 * count}",
        f"slope = {1 / count}",
        "intercept = { mean = 90, std = 5 }",
    ]
    lines.append("[companies]")
    for k, (cost, size) in enumerate(rng.uniform([10, 1], [80, 100], (count, 2))):
        lines.append(f"s{k} = {{ unit_cost = {cost:.3f}, limits = {{ system = {size:.2f} }} }}")
    (path := folder / f"sellers{count}.toml").write_text("\n".join(lines))
    return path


def fleet() -> None:
    """The targets for 610 sellers are 20 s and 500 MB, and 60 s over a broker."""
    with scratch() as folder:
        rows = []
        for path in MORE or [one_market(folder, 610)]:
            seconds, megabytes = measured("simulate", path, "--algorithm", "newton")
            live, _ = measured("run", path, "--algorithm", "newton", "--workers", 2)
            rows.append([label(path), f"{seconds:.1f} s", f"{megabytes:.0f} MB", f"{live:.0f} s"])
    table("One large market", ["game", "`simulate`", "its memory", "`run --workers 2`"], rows)
