"""`nashmesh serve`"""

import json
import sys
from collections import Counter
from collections.abc import Collection
from contextlib import ExitStack, suppress
from datetime import datetime
from functools import partial
from pathlib import Path
from time import time
from typing import Any

import click

from nashmesh.cli.launching import launching_options, play, prepared
from nashmesh.cli.live_options import term_options
from nashmesh.cli.options import Overrides, overridden, timeout_option
from nashmesh.config.game import Game
from nashmesh.deploy.serving import checked_timetable
from nashmesh.live.timetable import Term
from nashmesh.logs import printable
from nashmesh.records.live import Plan
from nashmesh.runtime import loop
from nashmesh.settings import Settings

_START_SECONDS = 2.0


@click.command("serve")
@launching_options
@term_options
@timeout_option(None, "Give up after this long without a first answer from the broker (3).")
def command(
    path: Path,
    out: Path | None,
    as_json: bool,
    timeout: float | None,
    term: Overrides,
    **flags: Overrides,
) -> None:
    """Plan period after period for all players of the market GAME, until stopped.

    Devices that get no input follow their plan, so this is also a simulator. It prints a line for
    each slot, or with --json each plan; --out keeps the plans in plans.jsonl.
    """
    term_of = partial(_term, overridden(Term(), term))
    with prepared(path, out, timeout, term_of, **flags) as (_, launcher), ExitStack() as stack:
        logs = [sys.stdout] * as_json
        if out:
            logs.append(stack.enter_context((out / "plans.jsonl").open("w", encoding="utf-8")))
        slots = _Slots(len(launcher.names))

        def note(player: str, plan: dict[str, Any]) -> None:
            for log in logs:
                print(json.dumps({"player": player, **plan}), file=log, flush=True)
            if not as_json:
                slots.add(player, Plan.model_validate(plan))

        launcher.on_plan = note
        with suppress(KeyboardInterrupt):  # the usual way to end
            if report := loop.run(play(launcher, timeout, lambda _: slots.show_begun(time()))):
                print(report.summary(), file=sys.stderr)
        slots.show_begun(float("inf"))


def _term(wish: Term, game: Game, settings: Settings) -> Term:
    """A slot whose planning begins while the players are starting is not counted."""
    files = game.files_for(settings, share=None, usually=True)
    timetable, now = checked_timetable(files, game.sources, wish), time()
    last = wish.slots and timetable.being_planned(now + _START_SECONDS) + wish.slots
    return wish.overridden(first=timetable.slot_at(now), last=last)


class _Slots:
    """Prints each slot once: when all its plans are final, or else when it has begun."""

    def __init__(self, players: int) -> None:
        self._players, self._shown = players, -1
        self._plans: dict[int, dict[str, Plan]] = {}

    def add(self, player: str, plan: Plan) -> None:
        if plan.slot > self._shown:
            plans = self._plans.setdefault(plan.slot, {})
            plans[player] = plan
            if sum(one.state != "pending" for one in plans.values()) == self._players:
                self._show_up_to(plan.slot)

    def show_begun(self, now: float) -> None:
        """The first slot has begun before any plan, so it gets until its end."""
        for slot, plans in sorted(self._plans.items()):
            plan = next(iter(plans.values()))
            if now >= (plan.until if self._shown < 0 else plan.begins):
                self._show_up_to(slot)

    def _show_up_to(self, last: int) -> None:
        for slot in sorted(slot for slot in self._plans if slot <= last):
            print(printable(_summary(self._plans.pop(slot).values(), self._players)), flush=True)
        self._shown = last


def _summary(plans: Collection[Plan], players: int) -> str:
    states = Counter[str](plan.state for plan in plans) + Counter(absent=players - len(plans))
    parts = [", ".join(f"{count} {state}" for state, count in sorted(states.items()))]
    for market in list(dict.fromkeys(name for plan in plans for name in plan.buys))[:4]:
        buyers = [plan for plan in plans if market in plan.buys]
        text = f"{market} {sum(plan.buys[market][0] for plan in buyers):.2f}"
        if market in buyers[0].allowance:
            text += f" of {sum(plan.allowance[market] for plan in buyers):.2f} allowed"
        if len({plan.prices[market][0] for plan in buyers}) == 1:
            text += f" at {buyers[0].prices[market][0]:.4g}"
        parts.append(text)
    if (shortfall := sum(plan.shortfall for plan in plans)) > 0:
        parts.append(f"short of {shortfall:.4g}")
    return f"from {datetime.fromtimestamp(next(iter(plans)).begins):%H:%M:%S}: {'; '.join(parts)}"
