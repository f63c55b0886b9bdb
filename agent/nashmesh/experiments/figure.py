"""The paper's figure. It needs the `plot` extra."""

from collections.abc import Sequence
from itertools import cycle
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nashmesh.errors import InputError, import_extra
from nashmesh.experiments.comparison import COLUMNS
from nashmesh.experiments.traces import BUDGETS, Budget, Trace
from nashmesh.first_order.algorithms import METHODS, Method

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MEASURES = {"distance": "error  ‖x − x*‖ / ‖x*‖", "residual": "residual  ‖x − proj(x − F(x))‖"}
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
_SPARE_COLOURS = ("#332288", "#999933", "#44AA99", "#AA4499", "#661100", "#888888")
_VALUES_SHOWN = 1e-16, 1e8  # a diverging run would squeeze all others into a line
_MOST_LINES = 60


def plot(table: "pandas.DataFrame", path: str | Path | None = None, *, title: str = "") -> "Figure":
    """Draw a table of `compare`, or some of its rows, and save the figure if there is a `path`.

    Lines are medians over the seeds, and bands their range.
    """
    import_extra("matplotlib", "plot")
    from matplotlib import pyplot

    traces, lines = _traces(table), table.attrs.get("lines", {})
    methods = [
        Method(name=name, colour=lines[name][0], dashes=lines[name][1])
        if name in lines
        else METHODS.get(name) or Method(name=name)
        for name in dict.fromkeys(one.algorithm for one in traces)
    ]
    figure = _drawn(traces, methods, title, pyplot.figure)
    if path is not None:
        figure.savefig(path, dpi=110)
    return figure


def draw(traces: Sequence[Trace], methods: Sequence[Method], title: str, path: Path) -> None:
    from matplotlib.figure import Figure

    _drawn(traces, methods, title, Figure).savefig(path, dpi=110)


def _traces(table: "pandas.DataFrame") -> list[Trace]:
    """The varied keys are the columns between `seed` and `iteration`."""
    names = list(getattr(table, "columns", ()))
    for missing in [one for one in ("algorithm", "seed", *COLUMNS) if one not in names]:
        raise InputError(f"plot takes a table of compare, and this has no column {missing}")
    if table.empty:
        raise InputError("the table has no rows")
    varied = names[names.index("seed") + 1 : names.index("iteration")]
    return [
        Trace(
            algorithm=str(key[0]),
            seed=int(rows["seed"].iloc[0]),
            status="",
            varied=dict(zip(varied, key[2:], strict=True)),  # type: ignore[arg-type]
            **{field: rows[column].tolist() for column, field in COLUMNS.items()},
        )
        for key, rows in table.groupby(["algorithm", "seed", *varied], sort=False, dropna=False)
    ]


def _drawn(traces: Sequence[Trace], methods: Sequence[Method], title: str, new: Any) -> "Figure":
    styles = _styles(traces, methods)
    budgets = [name for name in BUDGETS if any(_shown(one, name, traces) for one in traces)]
    budgets = budgets or ["iterations"]
    columns = max(1, min(8, 42 * len(budgets) // (max(map(len, styles)) + 6)))
    height = 6.4 + 0.22 * -(-len(styles) // columns)
    figure: Figure = new(figsize=(4.2 * len(budgets), height), layout="constrained")
    grid = figure.subplots(2, len(budgets), sharex="col", sharey="row", squeeze=False)
    for row, (measure, label) in zip(grid, _MEASURES.items(), strict=True):
        row[0].set_ylabel(label)
        for axes, budget in zip(row, budgets, strict=True):
            axes.set(xscale="log", yscale="log")
            axes.grid(alpha=0.25)
            axes.spines[["top", "right"]].set_visible(False)
            for name, style in styles.items():
                runs = [one for one in traces if one.name == name and _shown(one, budget, traces)]
                if runs:
                    _plot(axes, runs, budget, measure, style)
    for axes, budget in zip(grid[1], budgets, strict=True):
        axes.set_xlabel(budget)
    handles, names = grid[0][0].get_legend_handles_labels()
    legend = figure.legend(handles, names, loc="outside lower center", ncols=columns, frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    figure.suptitle(title, parse_math=False)
    return figure


def _shown(run: Trace, budget: Budget, traces: Sequence[Trace]) -> bool:
    """newton draws a mean of up to 10¹⁸ samples at once, which would stretch the others' axis."""
    if budget == "samples" and run.algorithm == "newton":
        return bool(run.samples[-1]) and all(one.algorithm == "newton" for one in traces)
    return bool(run.spent(budget)[-1])


def _styles(traces: Sequence[Trace], methods: Sequence[Method]) -> dict[str, dict[str, Any]]:
    """A colour for each algorithm, and dashes for each variant; or for one algorithm, colours."""
    from matplotlib import colormaps
    from matplotlib.colors import is_color_like

    runs = {one.name: one for one in traces}
    if len(runs) > _MOST_LINES:
        raise InputError(f"a figure takes {_MOST_LINES} lines, and these runs make {len(runs):,}")
    spare, styles = cycle(_SPARE_COLOURS), {}
    for method in {one.name: one for one in methods}.values():
        if method.colour is not None and not is_color_like(method.colour):
            raise InputError(f"the algorithm {method.name} has no valid colour: {method.colour!r}")
        names = [name for name, one in runs.items() if one.algorithm == method.name]
        colour = method.colour or next(spare)
        for place, name in enumerate(names):
            styles[name] = {"label": name, "color": colour, "linestyle": method.dashes}
            if len(names) == len(runs) > 1:
                shade = colormaps["viridis"](0.9 * place / (len(names) - 1))
                styles[name] |= {"color": shade, "linestyle": "-"}  # type: ignore[dict-item]
            elif len(names) > 1:
                styles[name]["linestyle"] = _DASHES[place % len(_DASHES)]  # type: ignore[assignment]
    return styles


def _plot(
    axes: "Axes", runs: Sequence[Trace], budget: Budget, measure: str, style: dict[str, Any]
) -> None:
    """A line ends where half of its runs have ended."""
    by_length = sorted(runs, key=lambda run: run.spent(budget)[-1])
    spent = np.array([one for one in by_length[len(runs) // 2].spent(budget) if one], float)
    curves = np.array(
        [
            np.interp(
                spent,
                np.array(run.spent(budget), float),
                np.clip(np.nan_to_num(getattr(run, measure), nan=np.inf), *_VALUES_SHOWN),
                right=np.nan,
            )
            for run in runs
        ]
    )
    low, middle, high = np.nanmin(curves, 0), np.nanmedian(curves, 0), np.nanmax(curves, 0)
    (line,) = axes.plot(spent, middle, linewidth=1.6, **style)
    if spent[0] == spent[-1]:  # as for newton, which draws all its samples at once
        line.set_marker("o")
    axes.fill_between(spent, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
