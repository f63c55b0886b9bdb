"""`nashmesh run`"""

from pathlib import Path
from typing import Any

import click

from nashmesh.api import labelled
from nashmesh.cli.display import ProgressDisplay
from nashmesh.cli.launching import launching_options, play, prepared
from nashmesh.cli.options import start_option, timeout_option
from nashmesh.cli.solving import BatchAdvice, finish
from nashmesh.report.observer import Observer
from nashmesh.runtime import loop


@click.command("run")
@launching_options
@start_option
@timeout_option(None, "Give up after this long without progress (60).")
def command(
    path: Path, out: Path | None, as_json: bool, timeout: float | None, **flags: Any
) -> None:
    """Solve GAME with one process for each player, over a real broker.

    Without --broker it starts a private one on loopback: Mosquitto if that is installed, or else
    the embedded one.
    """
    with (
        prepared(path, out, timeout, None, **flags) as (game, launcher),
        ProgressDisplay() as progress,
    ):
        advice = BatchAdvice(len(game.names), launcher.plan.by_sums and not flags["batch"])

        def show(observer: Observer) -> None:
            advice.give_if_due()
            progress.show(observer.overview())

        report = loop.run(play(launcher, timeout, show))
        solution = labelled(launcher.solution(), game, flags["local"]["share"])
    finish(game, solution, report, out, as_json)
