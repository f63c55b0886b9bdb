"""What commands show in a terminal: live progress, and results."""

import logging
from collections import Counter
from collections.abc import Mapping
from time import monotonic
from typing import Self

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from nashmesh import logs
from nashmesh.cli import market_display
from nashmesh.cli.tables import number as number
from nashmesh.cli.tables import table as table
from nashmesh.cli.tables import text as text
from nashmesh.records.result import natural
from nashmesh.records.status import Decisions
from nashmesh.report.community import SERVING
from nashmesh.report.overview import Overview, PlayerRow

log = logging.getLogger(__name__)

_COLOURS = {
    "running": "blue",
    "waiting": "yellow",
    "done": "green",
    "offline": "red",
    "failed": "red",
}
_SIGNS = {"at_most": "≤", "at_least": "≥", "equals": "=", None: ""}
_LOG_SECONDS = 2.0
_MOST_DOTS, _MOST_ENTRIES, _MOST_LIVE_ROWS = 400, 12, 12


def console(stderr: bool = False) -> Console:
    screen = Console(stderr=stderr, highlight=False, markup=False, emoji=False)
    if not screen.is_terminal:
        screen.width = 200
    return screen


def shared_table(overview: Overview, most: int | None = None) -> Table:
    rows = overview.shared[:most]
    if overview.is_market:
        header = ["market", "sales", "capacity", "price", "capacity price"]
        return table(
            header, ([r.name, *map(number, (r.use, r.bound, r.price, r.multiplier))] for r in rows)
        )
    return table(
        ["constraint", "use", "bound", "multiplier"],
        (
            [r.name, number(r.use), f"{_SIGNS[r.sense]} {number(r.bound)}", number(r.multiplier)]
            for r in rows
        ),
    )


def _entries(own: Decisions | None) -> str:
    if own is None:
        return "not shared"
    named = own.prices or own.labels != [str(k + 1) for k in range(len(own.labels))]
    labels = [f"{label} " if named else "" for label in own.labels]
    parts = [label + number(x) for label, x in zip(labels, own.x, strict=False)]
    return ", ".join(parts[:_MOST_ENTRIES]) + (", ..." if len(parts) > _MOST_ENTRIES else "")


def _players_table(overview: Overview, profits: Mapping[str, float] | None) -> Table:
    def money(player: PlayerRow) -> float | None:
        if profits is not None:
            return profits[player.name]
        if (own := player.decisions) and own.prices:
            return sum(price * x for price, x in zip(own.prices.values(), own.x, strict=False))
        return None

    players = sorted(overview.players, key=lambda player: natural(player.name))
    if not overview.is_market:
        return table(
            ["player", "x"], ([one.name, _entries(one.decisions)] for one in players), left=2
        )
    header = ["company", "by market", "sales", "expected profit" if profits else "expected revenue"]
    rows = []
    for player in players:
        sales = sum(player.decisions.x) if player.decisions else None
        rows.append([player.name, _entries(player.decisions), number(sales), number(money(player))])
    return table(header, rows, left=2)


def show_result(overview: Overview, profits: Mapping[str, float] | None = None) -> None:
    screen = console()
    if overview.markets:
        screen.print(Group(*market_display.result(overview, screen.width)))
    elif not overview.has_no_answer:
        if overview.shared:
            screen.print(shared_table(overview), "")
        screen.print(_players_table(overview, profits), "")
    errors = [e for one in overview.players if one.decisions for e in one.decisions.x_error or ()]
    if errors and not overview.has_no_answer:
        screen.print(
            f"sampling leaves a standard error of at most {max(errors):.1g} in any decision"
        )
    style = "bold green" if overview.ending == "converged" else "bold red"
    screen.print(text(overview.headline, style), soft_wrap=True)
    for line in filter(None, [overview.conflict, *overview.remarks]):
        screen.print(text(line), soft_wrap=True)


def show_community(overview: Overview) -> None:
    screen = console()
    screen.print(Group(*market_display.community(overview, screen.width)))


class ProgressDisplay:
    """A live panel on a terminal, and a log line now and then anywhere else."""

    def __init__(self) -> None:
        screen = console(stderr=True)
        self._live = None
        if screen.is_terminal and not logs.json_wanted():
            self._live = Live(
                console=screen, auto_refresh=False, transient=True, redirect_stdout=False
            )
        self._logged = monotonic()

    @property
    def is_on_screen(self) -> bool:
        return self._live is not None

    def __enter__(self) -> Self:
        if self._live:
            self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._live.stop()

    def show_line(self, line: str, panel: RenderableType | None = None) -> None:
        if self._live:
            self._live.update(panel or text(line), refresh=True)
        elif monotonic() >= self._logged + _LOG_SECONDS:
            self._logged = monotonic()
            log.info("%s", line)

    def show(self, overview: Overview) -> None:
        states = Counter(player.state for player in overview.players)
        census = ", ".join(f"{count} {state}" for state, count in sorted(states.items()))
        line = f"{overview.headline}; {census}" if states else "waiting for agents"
        stuck = sorted(
            (
                p
                for p in overview.players
                if p.reason and not (overview.community and p.state in SERVING)
            ),
            key=lambda p: (p.state != "failed", p.iteration),
        )
        trouble = [overview.broker_problem] if overview.broker_problem else []
        trouble += [f"{player.name}: {player.reason}" for player in stuck[:1]]
        if not self._live:
            self.show_line("; ".join([line, *market_display.loads(overview), *trouble]))
            return
        dots = [
            ("○" if p.state == "offline" else "●", _COLOURS.get(p.state, "dim"))
            for p in overview.players
        ]
        parts: list[RenderableType] = [text(line, "bold"), Text.assemble(*dots[:_MOST_DOTS])]
        parts += [text(one, "yellow") for one in trouble]
        if overview.shared and overview.iteration:
            parts += ["", shared_table(overview, _MOST_LIVE_ROWS)]
        if overview.community:
            parts += ["", *market_display.community(overview, self._live.console.width)]
        elif overview.markets and overview.iteration:
            parts += ["", *market_display.live(overview, self._live.console.width)]
        self.show_line(line, Group(*parts))
