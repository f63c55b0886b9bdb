"""`nashmesh report`"""

import logging
from functools import partial
from pathlib import Path

import click

from nashmesh.errors import InputError
from nashmesh.records.backtest import Backtest
from nashmesh.report import backtest
from nashmesh.report.exports import overview_in, page, write_backtest_csv, write_csv
from nashmesh.results import read_record

log = logging.getLogger(__name__)


@click.command("report")
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@click.option(
    "--out", type=click.Path(path_type=Path), metavar="FILE", help="The default is DIR/report.html."
)
@click.option("--csv", "with_csv", is_flag=True, help="Also write CSV files beside the report.")
def command(folder: Path, out: Path | None, with_csv: bool) -> None:
    """Write one self-contained HTML page about a finished run.

    DIR is the --out of `run`, `simulate`, `watch` or `backtest`, or an agent's state folder.
    """
    found = [path for path in (folder / "result.json", folder / "backtest.json") if path.is_file()]
    if not found:
        raise InputError(f"{folder} holds no result.json: give the --out folder of a finished run")
    latest, out = max(found, key=lambda path: path.stat().st_mtime), out or folder / "report.html"
    if latest.name == "backtest.json":
        result = read_record(Backtest, latest)
        html, write_tables = backtest.page(result), partial(write_backtest_csv, result)
    else:
        overview = overview_in(folder)
        html, write_tables = page(overview), partial(write_csv, overview)
        for caution in overview.cautions:
            log.warning("%s", caution)
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_text(html, encoding="utf-8", newline="\n")
    print(out, *(write_tables(out.parent) if with_csv else ()), sep="\n")
