"""`nashmesh bills`"""

from datetime import datetime
from pathlib import Path

import click

from nashmesh.cli import display, market_display
from nashmesh.report.bills import Bills


@click.command("bills")
@click.argument(
    "states", metavar="STATE...", nargs=-1, required=True, type=click.Path(path_type=Path)
)
@click.option(
    "--out",
    required=True,
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="For bills.html, homes.csv, cards.csv and sessions.csv.",
)
@click.option(
    "--month",
    type=click.DateTime(["%Y-%m"]),
    metavar="YYYY-MM",
    help="By the game's clock. The default is all time.",
)
def command(states: tuple[Path, ...], out: Path, month: datetime | None) -> None:
    """Write the bills of homes, cards and charging sessions, from the nodes' ledgers.

    Each STATE is a node's state folder, a copy of one, or a folder of such. The nodes may be
    running. These are not legally calibrated readings.
    """
    bills = Bills.read(states, (month.year, month.month) if month else None)
    paths = bills.write(out)
    for part in market_display.statements(
        bills.occasion, list(bills.findings()), bills.homes_table()
    ):
        display.console().print(part)
    print(*paths, sep="\n")
