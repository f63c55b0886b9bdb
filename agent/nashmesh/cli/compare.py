"""`nashmesh compare`"""

import json
import math
import sys
import tomllib
from collections.abc import Sequence
from contextlib import redirect_stdout
from pathlib import Path
from statistics import median_high
from typing import Any

import click

from nashmesh.cli import display
from nashmesh.cli.options import (
    Overrides,
    compared_solver_options,
    json_option,
    log_option,
    option,
    overridden,
    start_option,
)
from nashmesh.cli.solving import load_game, prepare_folder
from nashmesh.config.algorithms import with_algorithm
from nashmesh.config.code import Code
from nashmesh.errors import InputError, import_extra
from nashmesh.experiments import choices
from nashmesh.experiments.comparison import columns_of, run_all
from nashmesh.experiments.figure import draw
from nashmesh.experiments.sweep import Case, cases_of
from nashmesh.experiments.traces import BUDGETS, Trace
from nashmesh.experiments.uniform_steps import with_uniform_steps
from nashmesh.first_order.algorithms import named
from nashmesh.report.exports import write_rows
from nashmesh.settings import StepSizes

_MAX_ITERATIONS = 20_000


@click.command("compare")
@click.argument("path", metavar="GAME", type=click.Path(path_type=Path))
@compared_solver_options
@click.option("--seeds", type=click.IntRange(1, 1000), help="Runs of each algorithm (3).")
@click.option(
    "--vary",
    multiple=True,
    metavar="KEY=A,B",
    help="Run with each of these values of a setting, such as topology=ring,star.",
)
@click.option("--every", type=click.IntRange(1), help="Record every so many iterations.")
@option("--workers", type=click.IntRange(1), help="Processes (one for each core).")
@click.option(
    "--uniform-steps",
    "uniform",
    is_flag=True,
    help="The paper's setting: the largest uniform steps.",
)
@start_option
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    default=".",
    metavar="DIR",
    help="Where runs.csv, comparison.json and comparison.png go (here).",
)
@json_option
@log_option
def command(
    path: Path,
    solver: Overrides,
    seeds: int | None,
    vary: Sequence[str],
    every: int | None,
    workers: int | None,
    uniform: bool,
    start: Path | None,
    out: Path,
    as_json: bool,
) -> None:
    """Run several algorithms on GAME, for a table and the paper's figure.

    Each run stops when it has converged, or after --max-iterations (20000). Without --algorithm,
    all of ours that apply are run. Give it once for each that you want; your own alone join ours.
    """
    game, varied = load_game(path, start), _varied(vary)
    given = [*solver.pop("algorithm"), *varied.pop("algorithm", ())]
    most = min(game.settings.max_iterations, _MAX_ITERATIONS)
    settings = overridden(
        game.settings.overridden(max_iterations=most, algorithm="spprg-edge"), solver
    )
    prepare_folder(out)
    with redirect_stdout(sys.stderr), display.ProgressDisplay() as progress:  # user code may print
        loaded = [
            with_algorithm(overridden(game.settings, {"algorithm": one}), Code(Path())).algorithm
            for one in given
        ]
        algorithms = choices.algorithms(game, settings, loaded, varied, warm=bool(start))
        options = settings.model_dump() | {
            "algorithm": algorithms,
            "seed": [(settings.seed + offset) % 2**63 for offset in range(seeds or 3)],
        }
        cases = choices.with_useful_seeds(cases_of(game, options | varied, every), bool(seeds))
        cases = with_uniform_steps(cases) if uniform else cases
        traces = run_all(cases, every, workers or -1, progress.show_line)
    data = json.dumps({"format": 1, "runs": [_as_json(one) for one in traces]})
    (out / "comparison.json").write_text(data, encoding="utf-8")
    columns = columns_of(traces)
    write_rows(out / "runs.csv", list(columns), zip(*columns.values(), strict=True), "utf-8")
    if as_json:
        print(data)
    else:
        _show(traces, settings.tolerance or 1e-3)
    given_steps = any(case.settings.steps != StepSizes() for case in cases)
    steps = "uniform" if uniform else "given" if given_steps else "automatic"
    _draw(traces, cases, f"{path.stem}: {steps} steps", out)


def _varied(flags: Sequence[str]) -> dict[str, list[Any]]:
    varied: dict[str, list[Any]] = {}
    for flag in flags:
        key, _, values = flag.partition("=")
        if not (key.strip() and values.strip()):
            raise InputError(f"--vary takes KEY=A,B, such as topology=ring,star; not {flag!r:.40}")
        key = key.strip().replace("-", "_")
        varied.setdefault(key, []).extend(_value(one.strip()) for one in values.split(","))
    return varied


def _value(text: str) -> Any:
    """A number or a flag as a game file has it, and else text."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        try:
            return float(text)
        except ValueError:
            return text


def _as_json(trace: Trace) -> dict[str, Any]:
    """With null for a measure that could not be worked out."""
    return {
        key: [one if math.isfinite(one) else None for one in value]
        if isinstance(value, list)
        else value
        for key, value in vars(trace).items()
    }


def _draw(traces: Sequence[Trace], cases: Sequence[Case], title: str, out: Path) -> None:
    seeds, sampled = max(len(case.seeds) for case in cases), any(t.samples[-1] for t in traces)
    spread = f"median and range of {seeds} seeds" if seeds > 1 else "one seed"
    how = spread if sampled or seeds > 1 else "exact gradients"
    methods = [named(case.settings.algorithm) for case in cases]
    try:
        import_extra("matplotlib", "plot")
        draw(traces, methods, f"{title}, {how}", out / "comparison.png")
    except InputError as error:
        print(f"No figure: {error}", file=sys.stderr)
    else:
        print(f"The figure is {out / 'comparison.png'}", file=sys.stderr)


def _show(traces: Sequence[Trace], target: float) -> None:
    groups: dict[str, list[Trace]] = {}
    for one in traces:
        groups.setdefault(one.name, []).append(one)
    rows = []
    for name, runs in groups.items():
        failures = sorted({run.status for run in runs} - {"converged"})
        row = [name, f"not converged ({', '.join(failures)})" if failures else "converged"]
        for budget in BUDGETS:
            spent = [run.needed(budget, target) for run in runs]
            row.append(_count(median_high(math.inf if one is None else one for one in spent)))
        row += [
            f"{median_high(getattr(run, key)[-1] for run in runs):.1e}"
            for key in ("distance", "residual")
        ]
        rows.append(row)
    screen = display.console()
    screen.print(
        display.table(["algorithm", "status", *BUDGETS, "error", "residual"], rows, left=2)
    )
    screen.print(
        f"\nMedians. The counts are those needed to stay within an error of {target:g}; "
        "error and residual are at the end.",
        soft_wrap=True,
    )


def _count(needed: float) -> str:
    if needed == math.inf:
        return "-"
    return f"{needed:.1e}" if needed >= 1e7 else f"{needed:,}"
