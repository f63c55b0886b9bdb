"""A finished run as CSV files and as one HTML page."""

import base64
import csv
import hashlib
import re
from collections.abc import Iterable, Sequence
from importlib.resources import files
from pathlib import Path

from nashmesh.analysis.overview import Overview

Cell = str | float | None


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
        _write(folder / "decisions.csv", ["player", "variable", "x", "standard_error"], decisions),
        _write(
            folder / "constraints.csv",
            ["name", "sense", "bound", "use", "multiplier", "price"],
            shared,
        ),
        _write(
            folder / "history.csv",
            ["iteration", "residual", *(f"multiplier {name}" for name in series.multipliers)],
            zip(series.iterations, series.residual, *series.multipliers.values(), strict=True),
        ),
    ]


def _write(path: Path, header: Sequence[str], rows: Iterable[Sequence[Cell]]) -> Path:
    with path.open("w", encoding="utf-8-sig", newline="") as file:  # Excel needs the mark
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
    folder = files("nashmesh.analysis") / "page"
    html, style, script = (
        (folder / name).read_text(encoding="utf-8") for name in ("page.html", "page.css", "page.js")
    )
    data = "null" if overview is None else overview.model_dump_json().replace("<", "\\u003c")
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    parts = {"style": style, "script": script, "data": data, "digest": digest}
    return re.sub(r"\{\{(\w+)\}\}", lambda match: parts[match[1]], html)
