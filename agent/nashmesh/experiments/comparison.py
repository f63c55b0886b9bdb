"""All runs of a sweep, on one core or several, and their table."""

import math
import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING, Any

from nashmesh.config.game import Game
from nashmesh.errors import InputError, NashmeshError, import_extra
from nashmesh.experiments.measures import Yardstick
from nashmesh.experiments.sweep import Case, cases_of
from nashmesh.experiments.traces import Tell, Trace, members_of, traces_of
from nashmesh.first_order.algorithms import named
from nashmesh.results import Result, Solution, warm_starts
from nashmesh.settings.solver import OwnAlgorithm

if TYPE_CHECKING:
    import pandas

COLUMNS = {
    "iteration": "iterations",
    "error": "distance",
    "residual": "residual",
    "disagreement": "disagreement",
    "violation": "violation",
    "samples": "samples",
    "messages": "messages",
    "bytes": "bytes",
}
"""Each column of the table that changes within a run, and the field of `Trace` that has it."""
_SHOWN_EVERY = 0.2  # seconds


def compare(
    game: Game,
    *,
    every: int | None = None,
    workers: int = 1,
    start: Solution | Result | str | Path | None = None,
    progress: bool = True,
    **options: Any,
) -> "pandas.DataFrame":
    """Solve the game for all combinations of the options that are lists or ranges.

    The options are those of `solve`. The table has a row for each run and recorded iteration:
    `every` so many, or by default at steps that grow by 3%. `workers` is the number of
    processes, and -1 takes all cores. With `batch=False`, samples are those that `solve` draws.
    """
    import_extra("pandas", "experiments")
    import pandas

    if options.keys() & {"broker", "timeout"}:
        raise InputError("compare runs in memory, so it takes no broker and no timeout")
    game = game if start is None else game.starting_from(warm_starts(start))
    cases = cases_of(game, options, every)
    with _ProgressLine(progress) as line:
        traces = run_all(cases, every, workers, line.show)
    table = pandas.DataFrame(columns_of(traces))
    methods = (named(case.settings.algorithm) for case in cases)
    table.attrs["lines"] = {one.name: [one.colour, one.dashes] for one in methods}
    return table


def columns_of(traces: Sequence[Trace]) -> dict[str, list[Any]]:
    def repeated(value_of: Callable[[Trace], Any]) -> list[Any]:
        return [value for one in traces for value in [value_of(one)] * len(one.iterations)]

    columns = {"algorithm": repeated(lambda one: one.algorithm)}
    columns["seed"] = repeated(lambda one: one.seed)
    for key in traces[0].varied:
        name = "samples_per_iteration" if key == "samples" else key
        columns[name] = repeated(lambda one, key=key: one.varied[key])  # type: ignore[misc]
    for name, field in COLUMNS.items():
        columns[name] = [value for one in traces for value in getattr(one, field)]
    return columns | {"status": repeated(lambda one: one.status)}


@dataclass(frozen=True)
class _Job:
    case: Case
    yardstick: Yardstick
    every: int | None
    is_random: bool

    def run(self, tell: Tell = lambda _: None) -> list[Trace]:
        if self.is_random:
            return traces_of(self.case, self.yardstick, self.every, tell)
        seeds = self.case.seeds
        (only,) = traces_of(replace(self.case, seeds=seeds[:1]), self.yardstick, self.every, tell)
        return [replace(only, seed=seed) for seed in seeds]


def run_all(
    cases: Sequence[Case], every: int | None, workers: int, show: Callable[[str], None]
) -> list[Trace]:
    if not (isinstance(workers, int) and (workers > 0 or workers == -1)):
        raise InputError(f"workers must be a whole number from 1, or -1, not {workers!r:.40}")
    cores = os.cpu_count() or 1
    workers = cores if workers == -1 else min(workers, cores)
    jobs, traces = _jobs(cases, every, workers), list[Trace]()
    runs, shown = sum(len(job.case.seeds) for job in jobs), monotonic()

    def tell(iteration: int) -> None:
        nonlocal shown
        if monotonic() >= shown + _SHOWN_EVERY:
            shown = monotonic()
            show(f"{len(traces):,} of {runs:,} runs done; iteration {iteration:,}")

    show(f"0 of {runs:,} runs done")
    # A game holds users' functions, which only a forked process is sure to have.
    apart = workers > 1 and len(jobs) > 1 and sys.platform == "linux"
    for some in _in_processes(jobs, workers) if apart else (job.run(tell) for job in jobs):
        traces += some
        show(f"{len(traces):,} of {runs:,} runs done")
    return traces


def _jobs(cases: Sequence[Case], every: int | None, workers: int) -> list[_Job]:
    """Building all players here shows any mistake in the sweep before a run starts."""
    stackable = [members_of(case)[1] for case in cases]
    yardsticks: dict[bool, Yardstick] = {}
    jobs = []
    for case, together in zip(cases, stackable, strict=True):
        exact, count = case.settings.exact, len(case.seeds)
        if exact not in yardsticks:
            yardsticks[exact] = Yardstick(case.game, exact=exact)
        random = is_random(case) or isinstance(case.settings.algorithm, OwnAlgorithm)
        # Seeds that iterate together are divided only if a worker would otherwise be idle.
        parts = math.ceil(workers / len(cases)) if together else count
        width = math.ceil(count / parts) if random else count
        for first in range(0, count, width):
            some = replace(case, seeds=case.seeds[first : first + width])
            jobs.append(_Job(some, yardsticks[exact], every, random))
    return jobs


def is_random(case: Case) -> bool:
    """Whether the seed matters, apart from what a user's algorithm draws itself."""
    settings, members = case.settings, members_of(case)[0]
    laws = (one.c if settings.by_sums else one.cost.law for one in members)  # type: ignore[union-attr]
    return settings.is_asynchronous or (not settings.exact and any(a and a.noise for a in laws))


_inherited: Sequence[_Job] = ()


def _in_processes(jobs: Sequence[_Job], workers: int) -> Iterator[list[Trace]]:
    """The processes end with this generator, also after an interrupt or an error."""
    others = set(multiprocessing.active_children())
    with multiprocessing.get_context("fork").Pool(
        min(workers, len(jobs)), _inherit, (jobs,)
    ) as pool:
        ours = set(multiprocessing.active_children()) - others
        results = pool.imap(_run_inherited, range(len(jobs)))
        while all(one.is_alive() for one in ours):
            try:
                yield results.next(timeout=0.5)
            except multiprocessing.TimeoutError:
                continue
            except StopIteration:
                return
        raise NashmeshError("a process of the sweep was killed, perhaps for lack of memory")


def _inherit(jobs: Sequence[_Job]) -> None:
    global _inherited
    _inherited = jobs
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _run_inherited(number: int) -> list[Trace]:
    return _inherited[number].run()


class _ProgressLine:
    """Rewrites one line in a terminal or a notebook, and prints one now and then elsewhere."""

    def __init__(self, wanted: bool) -> None:
        self._wanted, self._logged, self._width = wanted, monotonic(), 0
        self._in_place = wanted and (sys.stderr.isatty() or "ipykernel" in sys.modules)

    def __enter__(self) -> "_ProgressLine":
        return self

    def __exit__(self, *_: object) -> None:
        if self._in_place:
            print(f"\r{'':{self._width}}\r", end="", file=sys.stderr, flush=True)

    def show(self, line: str) -> None:
        if self._in_place:
            self._width = max(self._width, len(line))
            print(f"\r{line:{self._width}}", end="", file=sys.stderr, flush=True)
        elif self._wanted and monotonic() >= self._logged + 5:
            self._logged = monotonic()
            print(line, file=sys.stderr, flush=True)
