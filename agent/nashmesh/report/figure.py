"""The comparison as a figure. It needs the `plot` extra."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like
from matplotlib.figure import Figure

from nashmesh.checking.comparison import BUDGETS, Budget, Trace
from nashmesh.errors import InputError
from nashmesh.first_order.algorithms import Method

_MEASURES = {"distance": "distance  ‖x − x*‖ / ‖x*‖", "residual": "residual  ‖x − proj(x − F(x))‖"}


def draw(traces: Sequence[Trace], methods: Sequence[Method], title: str, path: Path) -> None:
    """Lines are medians over the seeds, and bands their range."""
    for method in methods:
        if method.colour is not None and not is_color_like(method.colour):
            raise InputError(f"the algorithm {method.name} has no valid colour: {method.colour!r}")
    budgets = [name for name in BUDGETS if any(trace.spent(name)[-1] for trace in traces)]
    figure = Figure(figsize=(4.2 * len(budgets), 6.6), layout="constrained")
    grid = figure.subplots(2, len(budgets), sharex="col", sharey="row", squeeze=False)
    for row, (measure, label) in zip(grid, _MEASURES.items(), strict=True):
        row[0].set_ylabel(label)
        for axes, budget in zip(row, budgets, strict=True):
            axes.set(xscale="log", yscale="log")
            axes.grid(alpha=0.25)
            axes.spines[["top", "right"]].set_visible(False)
            for method in methods:
                runs = [one for one in traces if one.algorithm == method.name]
                _plot(axes, method, runs, budget, measure)
    for axes, budget in zip(grid[1], budgets, strict=True):
        axes.set_xlabel(budget)
    figure.legend(
        *grid[0][0].get_legend_handles_labels(), loc="outside lower center", ncols=8, frameon=False
    )
    figure.suptitle(title, parse_math=False)
    figure.savefig(path, dpi=110)


def _plot(axes: Axes, method: Method, runs: Sequence[Trace], budget: Budget, measure: str) -> None:
    spent = np.array(
        min((run.spent(budget)[1:] for run in runs), key=lambda values: values[-1]), float
    )
    curves = [
        np.interp(spent, np.array(run.spent(budget), float), getattr(run, measure)) for run in runs
    ]
    low, middle, high = np.maximum(np.percentile(curves, [0, 50, 100], axis=0), 1e-16)
    (line,) = axes.plot(
        spent, middle, method.dashes, color=method.colour, linewidth=1.6, label=method.name
    )
    if spent[0] == spent[-1]:  # as for newton, which draws all its samples at once
        line.set_marker("o")
    axes.fill_between(spent, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
