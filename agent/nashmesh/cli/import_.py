"""`nashmesh import`"""

import sys
from pathlib import Path

import click

from nashmesh.config.matpower.case import game_text


@click.command("import")
@click.argument("path", metavar="CASE.m", type=click.Path(path_type=Path))
def command(path: Path) -> None:
    """Print a MATPOWER case as a market game.

    Each bus is a market, and each generator a player. The equilibrium is the case's DC optimal
    power flow. The file is read as data, and none of it is run.
    """
    sys.stdout.buffer.write(game_text(path).encode(errors="replace"))
