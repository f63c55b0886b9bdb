"""`nashmesh verify`"""

import sys
from contextlib import redirect_stdout
from dataclasses import asdict
from pathlib import Path

import click
from pydantic_core import to_json

from nashmesh.checking.verification import Verification, verify
from nashmesh.cli import display
from nashmesh.cli.options import json_option
from nashmesh.config.game import Game
from nashmesh.results import Result, read_record

_MOST_PLAYERS = 30


@click.command("verify")
@click.argument("game_path", metavar="GAME", type=click.Path(path_type=Path))
@click.argument("result_path", metavar="RESULT", type=click.Path(path_type=Path))
@click.option(
    "--limit",
    type=click.FloatRange(0, 1, min_open=True),
    help="The relative error to accept (ten times the run's tolerance, within 1e-6 to 0.01).",
)
@json_option
def command(game_path: Path, result_path: Path, limit: float | None, as_json: bool) -> None:
    """Check RESULT, a result.json or its folder, against a central solver.

    It exits with 1 if the result is no equilibrium of GAME.
    """
    game = Game.load(game_path)
    result = read_record(
        Result, result_path / "result.json" if result_path.is_dir() else result_path
    )
    with redirect_stdout(sys.stderr):  # user code may print
        found = verify(game, result, limit=limit)
    if as_json:
        print(to_json({"accepted": found.accepted, **asdict(found)}, inf_nan_mode="null").decode())
    else:
        _show(found)
    sys.exit(0 if found.accepted else 1)


def _show(found: Verification) -> None:
    screen = display.console()
    shown = list(found.gains.items())
    if len(shown) > _MOST_PLAYERS:
        shown = sorted(shown, key=lambda pair: -pair[1])[:_MOST_PLAYERS]
        screen.print(f"The {_MOST_PLAYERS} largest gains of {len(found.gains):,}:")
    gains = ([name, "unknown" if gain != gain else f"{gain:.1e}"] for name, gain in shown)
    screen.print(display.table(["player", "gain from deviating alone"], gains), "")
    rows = [
        ["relative distance from the central solution", f"{found.distance:.1e}"],
        ["relative error of the multipliers", f"{found.multiplier_error:.1e}"],
        ["residual ‖x − proj(x − F(x))‖", f"{found.residual:.1e}"],
        [f"worst constraint violation ({found.violated or 'none'})", f"{found.violation:.1e}"],
    ]
    if found.above_bound is not None:
        rows.append(["cost above that without on/off rules", f"{found.above_bound:.4g}"])
    for house, missed in list(found.missed_bands.items())[:_MOST_PLAYERS]:
        rows.append([f"degree-hours outside the band of {house}", f"{missed:.4g}"])
    screen.print(display.table(["measure", "value"], rows), "")
    if found.accepted:
        claim = f"an equilibrium to within {found.limit:g}"
        if found.above_bound is not None:
            claim = f"it keeps every on/off rule, and for its patterns it is {claim}"
        screen.print(f"accepted: {claim}", style="bold green", soft_wrap=True)
    else:
        screen.print(
            display.text("rejected: " + "; ".join(found.problems[:5]), "bold red"), soft_wrap=True
        )
