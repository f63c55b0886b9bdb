"""`nashmesh backtest`"""

from pathlib import Path
from time import monotonic

import click

from nashmesh.atomic import write_atomically
from nashmesh.cli import display, market_display
from nashmesh.cli.options import Overrides, bundle, json_option, log_option, overridden
from nashmesh.cli.solving import prepare_folder
from nashmesh.errors import InputError
from nashmesh.report.backtest import page
from nashmesh.report.exports import renew_report
from nashmesh.simulation.site.backtest import MAX_DAYS, BacktestOptions, backtest
from nashmesh.simulation.site.sessions import COLUMNS
from nashmesh.words import listed, quoted

_LOG_LINES = 100  # at most, where there is no terminal

_options = bundle(
    "options",
    days=click.option(
        "--days",
        type=click.FloatRange(0, MAX_DAYS, min_open=True),
        metavar="N",
        help="From the game's first period on (1).",
    ),
    forecast=click.option(
        "--forecast",
        type=click.Choice(["day-before", "perfect"]),
        help="What nodes expect of loads and sun (day-before).",
    ),
    outages=click.option(
        "--outages", is_flag=True, help="Each day one node is down and one cut off, for up to 3 h."
    ),
    seed=click.option("--seed", type=int, metavar="N", help="For the outages (0)."),
    workers=click.option(
        "--workers",
        type=click.IntRange(1, 256),
        metavar="N",
        help="Divide the days among processes (1).",
    ),
    plan_every=click.option(
        "--plan-every", type=click.IntRange(min=1), metavar="N", help="Plan only every N slots (1)."
    ),
)


@click.command("backtest")
@click.argument("path", metavar="GAME", type=click.Path(path_type=Path))
@_options
@click.option(
    "--sessions",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Cars' real stays, with the columns name, arrives, leaves and energy.",
)
@click.option(
    "--column",
    "columns",
    multiple=True,
    metavar="KEY=TITLE",
    help="That file's own title for a column, as in --column arrives=Created.",
)
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Keep backtest.json here, for `report`.",
)
@json_option
@log_option
def command(
    path: Path,
    options: Overrides,
    sessions: Path | None,
    columns: tuple[str, ...],
    out: Path | None,
    as_json: bool,
) -> None:
    """Would it have paid? Replay the series of the market GAME with the real nodes.

    The series are what really happened. The result is set beside cars that charge at once, and
    beside a central controller that serves them in the order of their arrival.
    """
    if columns and not sessions:
        raise InputError("--column is given, but no --sessions")
    options["columns"] = dict(map(_column, columns))
    chosen, began = overridden(BacktestOptions(), options), monotonic()
    prepare_folder(out)
    with display.ProgressDisplay() as progress:

        def show(done: int, total: int) -> None:
            if (
                not progress.is_on_screen
                and done * _LOG_LINES // total == (done - 1) * _LOG_LINES // total
            ):
                return
            left = (monotonic() - began) * (total - done) / done
            wait = f"{left / 60:.0f} min" if left > 120 else f"{left:.0f} s"
            progress.show_line(
                f"{done:,} of {total:,} slots ({done / total:.0%}); about {wait} left"
            )

        result = backtest(path, chosen, sessions, show)
    if out:
        write_atomically(out / "backtest.json", result.model_dump_json(indent=1).encode())
        renew_report(out, lambda: page(result))
    if as_json:
        print(result.model_dump_json())
    else:
        for part in market_display.backtest(result):
            display.console().print(part)


def _column(written: str) -> tuple[str, str]:
    key, _, title = (part.strip() for part in written.partition("="))
    if key not in COLUMNS or not title:
        raise InputError(
            f"--column: give KEY=TITLE, where KEY is one of {listed(list(COLUMNS))}, "
            f"not {quoted(written)}"
        )
    return key, title
