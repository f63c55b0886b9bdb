"""`nashmesh run`"""

from pathlib import Path

import click

from nashmesh.cli.display import ProgressDisplay
from nashmesh.cli.launching import launching_options, play, prepared
from nashmesh.cli.options import Overrides, timeout_option
from nashmesh.cli.solving import finish
from nashmesh.runtime import loop


@click.command("run")
@launching_options
@timeout_option(None, "Give up after this long without progress (60).")
def command(
    path: Path, out: Path | None, as_json: bool, timeout: float | None, **flags: Overrides
) -> None:
    """Solve GAME with one process for each player, over a real broker.

    Without --broker it starts a private one on loopback: Mosquitto if that is installed, or else
    the embedded one.
    """
    with (
        prepared(path, out, timeout, None, **flags) as (game, launcher),
        ProgressDisplay() as progress,
    ):
        report = loop.run(play(launcher, timeout, lambda seen: progress.show(seen.overview())))
        solution = launcher.solution()
    finish(game, solution, report, out, as_json)
