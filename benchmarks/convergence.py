"""Iterations to a given error, and seconds from command to answer."""

import json
import os
from pathlib import Path
from statistics import median

import nashmesh
from harness import HERE, MARKET, table, timed
from nashmesh.checking.central import CentralGame
from nashmesh.experiments.traces import trace

EXAMPLES = Path(nashmesh.__file__).parent / "examples"
GAMES = [MARKET, HERE.parent / "tests" / "games" / "electricity_market_mw.toml"]
GAMES += [
    EXAMPLES / f"{name}.toml"
    for name in ("river_basin", "ev_charging", "dispatch", "rotation", "oligopoly")
]
GAMES += [Path(name) for name in os.environ.get("MORE_GAMES", "").split(os.pathsep) if name]


def needed(game: nashmesh.Game, error: float, most: int = 20_000, **options: object) -> float:
    solution, _ = CentralGame(game.players).equilibrium()
    settings = game.settings.overridden(max_iterations=most, **options)
    return trace(game, settings, solution).needed("iterations", error) or float("inf")


def shown(count: float) -> str:
    return f"{count:,}" if count < float("inf") else "over 20,000"


def iterations() -> None:
    names, rows = ("spprg-edge", "sprg", "spprg"), []
    for path in GAMES:
        game = nashmesh.load(path)
        rows.append(
            [
                path.stem,
                *(
                    shown(needed(game, 1e-6, algorithm=a, exact=True, tolerance=1e-4))
                    for a in names
                ),
            ]
        )
    table("Iterations to a relative error of 1e-6, with exact gradients", ["game", *names], rows)

    game, rows = nashmesh.load(MARKET), []
    for name in names:
        counts = [needed(game, 1e-3, algorithm=name, seed=seed) for seed in range(1, 6)]
        rows.append([name, shown(median(counts)), f"{shown(min(counts))} to {shown(max(counts))}"])
    table(
        "Iterations to 1e-3 on the market with samples, seeds 1 to 5",
        ["algorithm", "median", "range"],
        rows,
    )


def answer() -> None:
    rows = []
    for name in ("spprg-edge", "spprg", "sprg"):
        runs = [
            timed("run", MARKET, "--algorithm", name, "--json")
            for _ in range(3 if name == "spprg-edge" else 1)
        ]
        result = json.loads(runs[0][1])
        rows.append(
            [
                name,
                result["status"],
                f"{result['iterations']:,}",
                f"{median(run[0] for run in runs):.1f} s",
            ]
        )
    table(
        "`nashmesh run` on the market, start-up included",
        ["algorithm", "status", "iterations", "time"],
        rows,
    )
