"""A finished run as CSV files and as one HTML page."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from nashmesh.atomic import write_atomically
from nashmesh.config.names import shown_name
from nashmesh.pages import assembled
from nashmesh.records.backtest import Backtest
from nashmesh.report.overview import Overview
from nashmesh.results import Solution

Cell = str | float | None


def keep(solution: Solution, overview: Overview, folder: Path) -> None:
    solution.save(folder)
    write_csv(overview, folder)
    renew_report(folder, lambda: page(overview_in(folder)))


def renew_report(folder: Path, html: Callable[[], str]) -> None:
    """The report of an earlier run in the folder must not pass for that of the new one."""
    if (report := folder / "report.html").is_file() and b"<h1>nashmesh" in report.read_bytes():
        write_atomically(report, html().encode())


def overview_in(folder: Path) -> Overview:
    """Of the run that is saved there. An agent or an observer does not know the game's name."""
    overview = Overview.of_solution(Solution.load(folder))
    return overview.model_copy(
        update={"game": overview.game or f"folder {shown_name(folder.resolve())}"}
    )


def write_csv(overview: Overview, folder: Path) -> list[Path]:
    series = overview.series
    decisions = [
        (player.name, label, x, own.x_error[k] if own.x_error else None)
        for player in overview.players
        if (own := player.decisions)
        for k, (label, x) in enumerate(zip(own.labels, own.x, strict=True))
    ]
    shared = [(r.name, r.sense, r.bound, r.use, r.multiplier, r.price) for r in overview.shared]
    return [
        *(_write_market_files(overview, folder) if overview.markets else ()),
        write_rows(
            folder / "decisions.csv", ["player", "variable", "x", "standard_error"], decisions
        ),
        write_rows(
            folder / "constraints.csv",
            ["name", "sense", "bound", "use", "multiplier", "price"],
            shared,
        ),
        write_rows(
            folder / "history.csv",
            ["iteration", "residual", *(f"multiplier {name}" for name in series.multipliers)],
            zip(series.iterations, series.residual, *series.multipliers.values(), strict=True),
        ),
    ]


def write_backtest_csv(result: Backtest, folder: Path) -> list[Path]:
    every, keys = result.controllers, ("bill", "missing", "coldest", "peak", "longest_overload")
    figures = [(name, *(getattr(one, key) for key in keys)) for name, one in every.items()]
    homes = every["nashmesh"].bills
    bills = [(home, *(one.bills.get(home) for one in every.values())) for home in homes]
    return [
        write_rows(folder / "controllers.csv", ["controller", *keys], figures),
        write_rows(folder / "controllers_bills.csv", ["player", *every], bills),
    ]


def _write_market_files(overview: Overview, folder: Path) -> Iterator[Path]:
    """A run without an answer writes no such files, and deletes those of an earlier run."""
    if overview.has_no_answer:
        for name in ("schedule.csv", "prices.csv", "bills.csv"):
            (folder / name).unlink(missing_ok=True)
        return
    yield from _write_periods(overview, folder)
    keys = "bill", "pays", "cost", "shortfall"
    bills = [
        (player.name, *(getattr(own, key) for key in keys))
        for player in overview.players
        if (own := player.decisions)
    ]
    yield write_rows(folder / "bills.csv", ["player", *keys], bills)


def _write_periods(overview: Overview, folder: Path) -> Iterator[Path]:
    """A row for each period. A variable of another length is only in result.json."""
    periods = overview.periods
    prices: dict[str, Sequence[Cell]] = {}
    for name, market in overview.markets.items():
        prices[f"{name}.price"] = market.price
        prices[f"{name}.total"] = market.total or [None] * periods
    schedule = {
        f"{player.name}.{part}.{name}": values[:periods]
        for player in overview.players
        if (own := player.decisions)
        for part, variables in (("buys", own.buys), *own.devices.items())
        for name, values in variables.items()
        if len(values) in (periods, periods + 1)  # a state has a value at both ends
    }
    clock: dict[str, Sequence[Cell]] = {"period": range(periods)}
    clock |= {"time": overview.times} if overview.times else {}
    for file, columns in (("schedule.csv", schedule), ("prices.csv", prices)):
        rows = zip(*clock.values(), *columns.values(), strict=False)
        yield write_rows(folder / file, [*clock, *columns], rows)


def write_rows(
    path: Path, header: Sequence[str], rows: Iterable[Sequence[Cell]], encoding: str = "utf-8-sig"
) -> Path:
    """By default with a byte-order mark, which Excel needs."""
    with path.open("w", encoding=encoding, newline="") as file:
        writer = csv.writer(file)
        for row in [header, *rows]:
            writer.writerow(map(_as_text, row))
    return path


def _as_text(cell: Cell) -> Cell:
    """A leading apostrophe stops a spreadsheet from running a name as a formula.

    Where a spreadsheet splits on semicolons, one inside a name would start a new cell.
    """
    if not isinstance(cell, str):
        return cell
    return re.sub(r"(^|[;\t])(?=[\s\"]*[=+\-@])", r"\1'", cell)


def page(overview: Overview | None = None) -> str:
    """The page with a run built in; or, without one, the page that polls for it."""
    data = "null" if overview is None else overview.model_dump_json()
    return assembled("page.html", "graph.js", "markets.js", "community.js", "page.js", data=data)
