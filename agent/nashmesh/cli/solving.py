"""What `run` and `simulate` have in common: their options, and how they end."""

import logging
import math
import os
import sys
from pathlib import Path
from time import monotonic

import click

from nashmesh.cli import display
from nashmesh.cli.options import Command, bundle, json_option, log_option, option, solver_options
from nashmesh.config.game import Game
from nashmesh.errors import InputError
from nashmesh.report.exports import keep
from nashmesh.report.overview import Overview
from nashmesh.report.profits import expected_profits
from nashmesh.results import Solution, warm_starts
from nashmesh.simulation.faults import FaultReport

log = logging.getLogger(__name__)

_SEVERAL_PLAYERS, _CROWD, _SLOW_SECONDS = 20, 500, 10.0

_fault_options = bundle(
    "fault_flags",
    loss=option("--loss", type=float, metavar="P", help="Inject: lose this share of messages."),
    duplicate=option("--duplicate", type=float, metavar="P", help="Inject: send this share twice."),
    delay=option(
        "--delay", type=float, metavar="SECONDS", help="Inject: hold each for up to this."
    ),
    partitions=option("--partitions", type=int, metavar="N", help="Inject: cut the network."),
    crashes=option("--crashes", type=int, metavar="N", help="Inject: kill an agent."),
    broker_restarts=option(
        "--broker-restarts", type=int, metavar="N", help="Inject: kill the broker."
    ),
    outage=option(
        "--outage", type=float, metavar="SECONDS", help="How long each of those lasts (1)."
    ),
    fault_window=option(
        "--fault-window",
        type=int,
        metavar="ROUNDS",
        help="They begin within this many rounds (80).",
    ),
    fault_seed=option("--fault-seed", type=int, help="Seed of the faults (0)."),
)


def solving_options(command: Command) -> Command:
    out = option(
        "--out",
        type=click.Path(path_type=Path),
        metavar="DIR",
        help="Keep the result and history here.",
    )
    game = click.argument("path", metavar="GAME", type=click.Path(path_type=Path))
    batch = option(
        "--batch",
        is_flag=True,
        help="Solve a process's players as one problem, far faster. In `run`, only with newton.",
    )
    return game(solver_options(batch(out(json_option(log_option(_fault_options(command)))))))


class BatchAdvice:
    """Suggests --batch once: at the start for a crowd, or when a smaller run has become slow."""

    def __init__(self, players: int, applies: bool) -> None:
        self._due = math.inf
        if applies and players >= _SEVERAL_PLAYERS:
            self._due = monotonic() + (0.0 if players >= _CROWD else _SLOW_SECONDS)

    def give_if_due(self) -> None:
        if monotonic() >= self._due:
            self._due = math.inf
            log.info("this is far faster with --batch, if one machine may hold all players' data")


def load_game(path: Path, start: Path | None, batch: bool = True) -> Game:
    game = Game.load(path, batch=batch)
    return game if start is None else game.starting_from(warm_starts(start))


def prepare_folder(out: Path | None) -> None:
    """Before the run, so that its result is not lost for want of a place."""
    if out is None:
        return
    if out.exists() and not out.is_dir():
        raise InputError(f"--out: {out} is a file, not a folder")
    out.mkdir(parents=True, exist_ok=True)
    if not os.access(out, os.W_OK):
        raise InputError(f"--out: {out} is not writable")


def finish(
    game: Game, solution: Solution, faults: FaultReport | None, out: Path | None, as_json: bool
) -> None:
    overview = Overview.of_solution(solution)
    if as_json:
        print(solution.result.model_dump_json())
    else:
        display.show_result(overview, expected_profits(game, solution.result))
    sys.stdout.flush()
    if faults:
        print(faults.summary(), file=sys.stderr)
    if out:
        keep(solution, overview, out)
        (out / "faults.json").unlink(missing_ok=True)
        if faults:
            (out / "faults.json").write_text(faults.model_dump_json(indent=1), encoding="utf-8")
    sys.exit(solution.result.exit_code)
