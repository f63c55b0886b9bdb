"""`nashmesh report`"""

from pathlib import Path

import click

from nashmesh.errors import InputError
from nashmesh.report.exports import page, write_csv
from nashmesh.report.overview import Overview
from nashmesh.results import Solution


@click.command("report")
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@click.option(
    "--out", type=click.Path(path_type=Path), metavar="FILE", help="The default is DIR/report.html."
)
@click.option("--csv", "with_csv", is_flag=True, help="Also write CSV files beside the report.")
def command(folder: Path, out: Path | None, with_csv: bool) -> None:
    """Write one self-contained HTML page about a finished run.

    DIR is what `run`, `simulate` or `watch` wrote with --out, or an agent's state folder.
    """
    if not (folder / "result.json").is_file():
        raise InputError(f"{folder} holds no result.json: give the --out folder of a finished run")
    overview = Overview.of_solution(Solution.load(folder))
    out = out or folder / "report.html"
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_text(page(overview), encoding="utf-8", newline="\n")
    print(out, *(write_csv(overview, out.parent) if with_csv else ()), sep="\n")
