"""`nashmesh simulate`"""

import gc
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from time import monotonic

import click

from nashmesh.api import labelled, solve_here
from nashmesh.cli.display import ProgressDisplay
from nashmesh.cli.options import Overrides, overridden, start_option
from nashmesh.cli.solving import BatchAdvice, finish, load_game, prepare_folder, solving_options
from nashmesh.settings.solver import OwnAlgorithm
from nashmesh.simulation.faults import Faults
from nashmesh.simulation.virtual_network import VirtualNetwork, clean_seconds
from nashmesh.solver.base import SolverProgress


@click.command("simulate")
@solving_options
@start_option
def command(
    path: Path,
    solver: Overrides,
    fault_flags: Overrides,
    batch: bool,
    out: Path | None,
    as_json: bool,
    start: Path | None,
) -> None:
    """Solve GAME in one process, with the same numbers as `run`."""
    gc.set_threshold(100_000)  # or it would walk through thousands of players again and again
    game = load_game(path, start, batch)
    settings, faults = overridden(game.settings, solver), overridden(Faults(), fault_flags)
    prepare_folder(out)
    with redirect_stdout(sys.stderr), ProgressDisplay() as progress:  # user code may print
        stackable = game.file.kind != "python" and not settings.is_asynchronous
        applies = stackable and not (batch or isinstance(settings.algorithm, OwnAlgorithm))
        advice, report = (
            BatchAdvice(len(game.names), applies and (settings.by_sums or not faults.any)),
            None,
        )
        advice.give_if_due()
        show = _progress_callback(progress, advice)
        if faults.any:
            network = VirtualNetwork(
                game.nodes(settings, batch),
                settings,
                faults,
                on_round=lambda one: show(one.progress),
            )
            solution = network.run()
            report = network.report(clean_seconds(solution.result.rounds))
        else:
            solution = solve_here(game, settings, batch, show)
    finish(game, labelled(solution, game), report, out, as_json)


def _progress_callback(
    progress: ProgressDisplay, advice: BatchAdvice
) -> Callable[[SolverProgress | None], None]:
    shown = monotonic()

    def show(state: SolverProgress | None) -> None:
        nonlocal shown
        if monotonic() < shown + 0.2:
            return
        advice.give_if_due()
        shown = monotonic()
        if state is None or state.residual is None:
            progress.show_line("setting up")
        else:
            progress.show_line(f"iteration {state.iteration:,}, residual {state.residual:.1e}")

    return show
