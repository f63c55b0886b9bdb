"""The runs that lists of settings ask for. All are checked before any of them starts."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import islice, product
from typing import Any

import numpy as np

from nashmesh.api import prepared
from nashmesh.config.game import Game
from nashmesh.config.topology import is_graph
from nashmesh.errors import InputError
from nashmesh.first_order.algorithms import named
from nashmesh.first_order.judging import SNAPSHOT_SPACING
from nashmesh.settings import Settings

Label = str | float | bool
"""A varied value, as the table shows it."""

MOST_RUNS = 20_000
MOST_ROWS = 3_000_000


@dataclass(frozen=True)
class Case:
    """One combination of the varied settings, with all of its seeds."""

    game: Game
    settings: Settings
    seeds: Sequence[int]
    varied: Mapping[str, Label]
    """Without `algorithm` and `seed`."""
    batch: bool


def cases_of(game: Game, options: Mapping[str, Any], every: int | None) -> list[Case]:
    """A key such as `steps.alpha` stands for one entry of a table."""
    if every is not None and not (isinstance(every, int | np.integer) and every > 0):
        raise InputError(f"every must be a whole number from 1, not {every!r:.40}")
    varied = {key: _values(key, one) for key, one in options.items() if _is_varied(one)}
    if (runs := math.prod(map(len, varied.values()))) > MOST_RUNS:
        raise InputError(f"the sweep has {runs:,} runs, and the limit is {MOST_RUNS:,}")
    fixed = {key: one for key, one in options.items() if key not in varied}
    given_seeds = varied.pop("seed", [fixed.pop("seed", None)])
    seeds = [prepared(game, {"seed": seed})[1].seed for seed in given_seeds]
    cases = []
    for places in product(*(range(len(values)) for values in varied.values())):
        chosen = dict(zip(varied, places, strict=True))
        keys = fixed | {key: varied[key][at] for key, at in chosen.items()}
        on_graph, settings, _ = prepared(game, _with_tables(game, keys))
        labels = {key: _label(varied[key], at) for key, at in chosen.items() if key != "algorithm"}
        on_graph = on_graph.on_graph(settings.topology)
        cases.append(Case(on_graph, settings, seeds, labels, keys.get("batch") is not False))
    _require_distinct_names(cases)
    _require_room(cases, every)
    return cases


def _is_varied(value: object) -> bool:
    return isinstance(value, list | tuple | range) or (
        isinstance(value, np.ndarray) and value.ndim > 0
    )


def _values(key: str, given: Any) -> list[Any]:
    values = [
        one.item() if isinstance(one, np.generic) else one for one in islice(given, MOST_RUNS + 1)
    ]
    if not values:
        raise InputError(f"{key}: the list of values is empty")
    if len(values) > MOST_RUNS:
        raise InputError(f"{key} has more than {MOST_RUNS:,} values, the limit on a sweep's runs")
    if key != "algorithm" and len({_label(values, at) for at in range(len(values))}) < len(values):
        raise InputError(f"{key}: a value stands twice in the list")
    return values


def _with_tables(game: Game, keys: Mapping[str, Any]) -> dict[str, Any]:
    options = {key: value for key, value in keys.items() if "." not in key}
    for key in keys.keys() - options.keys():
        table, _, entry = key.partition(".")
        others = options.get(table)
        if not isinstance(others, Mapping):
            others = game.settings.model_dump().get(table)
        options[table] = {**(others if isinstance(others, Mapping) else {}), entry: keys[key]}
    return options


def _label(values: Sequence[Any], at: int) -> Label:
    value = values[at]
    if isinstance(value, str | int | float):
        return value
    if isinstance(value, Mapping):
        return " ".join(f"{key}={one}" for key, one in value.items()) or "default"
    if is_graph(value):
        return str(getattr(value, "name", "") or f"graph {at + 1}")
    return "default" if value is None else str(value)


def _require_distinct_names(cases: Sequence[Case]) -> None:
    seen = set()
    for case in cases:
        name = named(case.settings.algorithm).name
        if (key := (name, *case.varied.values())) in seen:
            raise InputError(f"two of the algorithms are named {name}: give each its own name")
        seen.add(key)


def _require_room(cases: Sequence[Case], every: int | None) -> None:
    def rows_of(iterations: int) -> int:
        if every:
            return iterations // every + 2
        return min(iterations, math.ceil(math.log(iterations, SNAPSHOT_SPACING))) + 2

    rows = sum(len(case.seeds) * rows_of(case.settings.max_iterations) for case in cases)
    if rows > MOST_ROWS:
        raise InputError(
            f"the table could have {rows:,} rows, and memory is allowed for {MOST_ROWS:,}: "
            "raise every, lower max_iterations, or make fewer runs"
        )
