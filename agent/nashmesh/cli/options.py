"""Options that several commands share. A flag beats the environment, which beats the file."""

import codecs
import functools
import json
import math
import sys
from collections.abc import Callable
from io import TextIOWrapper
from pathlib import Path
from typing import Any, TypeVar, get_args

import click
from pydantic import ValidationError

from nashmesh import logs
from nashmesh.config.algorithms import load_algorithm
from nashmesh.config.code import Code
from nashmesh.errors import InputError
from nashmesh.settings import AlgorithmName, Table
from nashmesh.settings.solver import Topology, checked_algorithm

Command = Callable[..., Any]
Decorator = Callable[[Command], Command]
Overrides = dict[str, Any]
T = TypeVar("T", bound=Table)


class Seconds(click.FloatRange):
    name = "seconds"

    def __init__(self) -> None:
        super().__init__(min=0, min_open=True)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        seconds = super().convert(value, param, ctx)
        if math.isnan(seconds):
            self.fail("nan is not a time", param, ctx)
        return seconds


class _AlgorithmType(click.types.StringParamType):
    name = "algorithm"
    envvar_list_splitter = ","  # and not a space, which a path may have

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        """A file that a flag names is relative to the working folder."""
        try:
            checked = checked_algorithm(value)
        except ValueError as error:
            self.fail(str(error), param, ctx)
        return load_algorithm(checked, Code(Path())) if ":" in checked else checked


def option(flag: str, *names: str, **settings: Any) -> Decorator:
    """An option that its NASHMESH_ environment variable sets too."""
    variable = "NASHMESH_" + flag.partition("/")[0].lstrip("-").replace("-", "_").upper()
    return click.option(flag, *names, envvar=variable, **settings)


def bundle(argument: str, **options: Decorator) -> Decorator:
    """Several options, handed to the command as one dictionary named `argument`."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def bundled(*args: Any, **values: Any) -> Any:
            together = {name: values.pop(name) for name in options}
            return command(*args, **values, **{argument: together})

        decorated: Command = bundled
        for add in reversed(options.values()):
            decorated = add(decorated)
        return decorated

    return decorate


def overridden(table: T, overrides: Overrides) -> T:
    """A file's table with the flags on top."""
    try:
        return table.overridden(**overrides)
    except ValidationError as error:
        problem = error.errors()[0]
        cause = problem["msg"].removeprefix("Value error, ")
        if not problem["loc"]:
            raise InputError(cause) from error
        flag = str(problem["loc"][0]).replace("_", "-")
        raise InputError(f"--{flag}: {cause[:1].lower()}{cause[1:]}") from error


_ALGORITHMS = f"{', '.join(get_args(AlgorithmName))}, or your own as FILE.py:NAME"
_SOLVER_KEYS = dict(  # noqa: C408, since keywords read as in `bundle`
    tolerance=option(
        "--tolerance", type=float, help="Relative error to stop at (0.001); 0 never stops early."
    ),
    max_iterations=option("--max-iterations", type=int, help="Give up after this many (100000)."),
    seed=option("--seed", type=int, help="Seed of the samples (0)."),
    exact=option("--exact/--sampled", default=None, help="Use expected values and draw nothing."),
    samples=option("--samples", type=int, help="Draw this many in every iteration."),
    topology=option(
        "--topology",
        type=click.Choice(get_args(Topology)),
        help="A graph in place of the game's own.",
    ),
    awake=option("--awake", type=float, help="The chance that an agent updates in a round (1)."),
    max_delay=option("--max-delay", type=int, help="Agents hear values this many rounds old (0)."),
    link_failure=option(
        "--link-failure", type=float, help="The chance that an edge is missing in a round (0)."
    ),
)
solver_options = bundle(
    "solver",
    algorithm=option(
        "--algorithm", type=_AlgorithmType(), metavar="NAME", help=f"{_ALGORITHMS} (spprg-edge)."
    ),
    **_SOLVER_KEYS,
)
compared_solver_options = bundle(
    "solver",
    algorithm=option(
        "--algorithm", type=_AlgorithmType(), multiple=True, metavar="NAME", help=f"{_ALGORITHMS}."
    ),
    **_SOLVER_KEYS,
)

start_option = option(
    "--start",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Begin from the decisions and multipliers of this earlier result.",
)


def _as_json_escapes(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return json.dumps(error.object[error.start : error.end])[1:-1], error.end


def _prepare_for_json(_context: click.Context, _option: click.Parameter, wanted: bool) -> bool:
    """JSON is UTF-8. Where the output is not, letters beyond ASCII are written as escapes."""
    stream = sys.stdout
    if wanted and isinstance(stream, TextIOWrapper):
        codecs.register_error("json", _as_json_escapes)
        is_utf8 = codecs.lookup(stream.encoding).name == "utf-8"
        stream.reconfigure(encoding="utf-8" if is_utf8 else "ascii", errors="json")
    return wanted


json_option = click.option(
    "--json",
    "as_json",
    is_flag=True,
    callback=_prepare_for_json,
    help="Print only the result, as JSON, on standard output.",
)

log_option = option(
    "--log-format",
    type=click.Choice(["text", "json"]),
    default="text",
    expose_value=False,
    callback=lambda _context, _option, style: logs.configure(style),
    help="How to write logs on standard error.",
)


def share_option(help: str) -> Decorator:
    return option("--share/--no-share", default=None, help=help)


def timeout_option(default: float | None, help: str) -> Decorator:
    return option("--timeout", type=Seconds(), default=default, show_default=True, help=help)
