"""`nashmesh compare`"""

import json
import multiprocessing
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from dataclasses import asdict
from functools import partial
from pathlib import Path
from statistics import median_high

import click

from nashmesh.checking.central import CentralGame
from nashmesh.checking.choice import whole_game
from nashmesh.checking.comparison import BUDGETS, Trace, trace, uniform_steps
from nashmesh.cli import display
from nashmesh.cli.options import Overrides, json_option, log_option, overridden, solver_options
from nashmesh.cli.solving import prepare_folder
from nashmesh.config.algorithms import carried_algorithm, with_algorithm
from nashmesh.config.code import Code
from nashmesh.config.game import Game
from nashmesh.errors import InputError, import_extra
from nashmesh.first_order.algorithms import METHODS, named
from nashmesh.game.arrays import Array
from nashmesh.settings import Settings
from nashmesh.settings.solver import OwnAlgorithm

_MAX_ITERATIONS = 20_000


@click.command("compare")
@click.argument("path", metavar="GAME", type=click.Path(path_type=Path))
@solver_options
@click.option(
    "--seeds",
    type=click.IntRange(1, 1000),
    default=3,
    show_default=True,
    help="Runs of each algorithm.",
)
@click.option(
    "--uniform-steps",
    "uniform",
    is_flag=True,
    help="The paper's setting: the largest uniform steps.",
)
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    default=".",
    metavar="DIR",
    help="Where comparison.png and comparison.json go (here).",
)
@json_option
@log_option
def command(
    path: Path, solver: Overrides, seeds: int, uniform: bool, out: Path, as_json: bool
) -> None:
    """Run all algorithms that apply on GAME, for a table and the paper's figure.

    Each run stops when it has converged, or after --max-iterations (20000). --algorithm limits
    the comparison to one of ours, or adds one of your own.
    """
    game = Game.load(path)
    most = min(game.settings.max_iterations, _MAX_ITERATIONS)
    settings = overridden(game.settings.overridden(max_iterations=most), solver)
    names = _rivals(game, settings, alone=bool(solver["algorithm"]))
    prepare_folder(out)
    with redirect_stdout(sys.stderr):  # user code may print
        solution, _ = whole_game(game, exact=settings.exact).equilibrium()
        central = CentralGame(game.players, exact=settings.exact) if uniform else None
        laws = [player.cost.law for player in game.players]
        sampled = not settings.exact and any(law and law.noise for law in laws)
        jobs = [
            settings.overridden(
                algorithm=name,
                seed=(settings.seed + offset) % 2**63,
                steps=uniform_steps(central, name, solution) if central else None,
            )
            for name in names
            for offset in range(seeds if sampled else 1)
        ]
        traces = _run_all(path, jobs, solution)
    data = json.dumps({"format": 1, "runs": [asdict(one) for one in traces]})
    (out / "comparison.json").write_text(data, encoding="utf-8")
    if as_json:
        print(data)
    else:
        _show(traces, settings.tolerance or 1e-3)
    try:
        import_extra("matplotlib", "plot")
    except InputError as error:
        print(f"No figure: {error}", file=sys.stderr)
        return
    from nashmesh.report.figure import draw

    spread = f"median and range of {seeds} seeds" if seeds > 1 else "one seed"
    how = spread if sampled else "exact gradients"
    draw(
        traces,
        [named(name) for name in names],
        f"{path.stem}: {'uniform' if uniform else 'automatic'} steps, {how}",
        out / "comparison.png",
    )
    print(f"The figure is {out / 'comparison.png'}", file=sys.stderr)


def _rivals(game: Game, settings: Settings, *, alone: bool) -> list[str]:
    ours = [name for name in METHODS if name != "newton" or game.file.only_sums]
    if isinstance(settings.algorithm, OwnAlgorithm):
        return [*ours, settings.algorithm]
    return [settings.algorithm] if alone else ours


def _run_one(path: Path, solution: Array, settings: Settings) -> Trace:
    with redirect_stdout(sys.stderr):
        settings = with_algorithm(settings, Code(Path()))
        return trace(Game.load(path), settings, solution)


def _run_all(path: Path, jobs: Sequence[Settings], solution: Array) -> list[Trace]:
    traces: list[Trace] = []
    jobs = [one.overridden(algorithm=carried_algorithm(one, None)) for one in jobs]
    workers, deaf = min(len(jobs), os.cpu_count() or 1), (signal.SIGINT, signal.SIG_IGN)
    with (
        multiprocessing.Pool(workers, signal.signal, deaf) as pool,
        display.ProgressDisplay() as progress,
    ):
        progress.show_line(f"0 of {len(jobs)} runs done")
        for one in pool.imap(partial(_run_one, path, solution), jobs):
            traces.append(one)
            progress.show_line(f"{len(traces)} of {len(jobs)} runs done")
    return traces


def _show(traces: Sequence[Trace], target: float) -> None:
    rows = []
    for name in dict.fromkeys(one.algorithm for one in traces):
        runs = [one for one in traces if one.algorithm == name]
        failures = sorted({run.status for run in runs} - {"converged"})
        row = [name, f"not converged ({', '.join(failures)})" if failures else "converged"]
        for budget in BUDGETS:
            spent = [run.needed(budget, target) for run in runs]
            needed = median_high(float("inf") if one is None else one for one in spent)
            row.append(
                "-"
                if needed == float("inf")
                else f"{needed:.1e}"
                if needed >= 1e7
                else f"{needed:,}"
            )
        row += [
            f"{median_high(getattr(run, key)[-1] for run in runs):.1e}"
            for key in ("distance", "residual")
        ]
        rows.append(row)
    screen = display.console()
    screen.print(
        display.table(["algorithm", "status", *BUDGETS, "distance", "residual"], rows, left=2)
    )
    screen.print(
        f"\nMedians. The counts are those needed to stay within a distance of {target:g}; "
        "distance and residual are at the end.",
        soft_wrap=True,
    )
