"""`nashmesh serve`"""

import asyncio
import json
import sys
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from time import time
from typing import Any

import click

from nashmesh.cli.launching import launching_options, play, prepared
from nashmesh.cli.live_options import chance_options, term_options
from nashmesh.cli.options import Overrides, overridden, timeout_option
from nashmesh.cli.plan_summary import drawn_in, summary
from nashmesh.config.game import Game
from nashmesh.config.kinds.market_tables import Clock
from nashmesh.deploy.serving import checked_timetable
from nashmesh.launch.launcher import Launcher
from nashmesh.live.timetable import Term
from nashmesh.logs import printable
from nashmesh.mqtt.broker import Broker
from nashmesh.records.live import Plan
from nashmesh.runtime import loop
from nashmesh.settings import Settings
from nashmesh.simulation.faults import FaultReport
from nashmesh.simulation.site.rehearsal import Chances, Rehearsal

_START_SECONDS = 2.0


@click.command("serve")
@launching_options
@term_options
@chance_options(usual=None)
@timeout_option(None, "Give up after this long without a first answer from the broker (3).")
def command(
    path: Path,
    out: Path | None,
    as_json: bool,
    timeout: float | None,
    term: Overrides,
    chances: Overrides,
    **flags: Overrides,
) -> None:
    """Plan period after period for all players of the market GAME, until stopped.

    It simulates the homes' devices, and with --arrivals or --ovens their meters too. It prints each
    slot's plans and what was drawn, or with --json each plan; --out keeps them in plans.jsonl.
    """
    term_of = partial(_term, overridden(Term(), term))
    with (
        prepared(path, out, timeout, term_of, start=None, **flags) as (game, launcher),
        ExitStack() as stack,
    ):
        logs = [sys.stdout] * as_json
        if out:
            logs.append(stack.enter_context((out / "plans.jsonl").open("w", encoding="utf-8")))
        where = launcher.plan.broker
        given = {name: chance for name, chance in chances.items() if chance is not None}
        broker = Broker.from_settings(where).shared()
        rehearsal = Rehearsal(broker, where.run_id, None, Chances(**given) if given else None)
        assert isinstance(game.file, Clock)  # or it could not be served
        slots = _Slots(len(launcher.names), game.file, rehearsal)

        def note(player: str, plan: dict[str, Any]) -> None:
            for log in logs:
                print(json.dumps({"player": player, **plan}), file=log, flush=True)
            if not as_json:
                slots.add(player, Plan.model_validate(plan))

        launcher.on_plan = note
        with suppress(KeyboardInterrupt):  # the usual way to end
            if report := loop.run(_rehearse(launcher, timeout, rehearsal, slots)):
                print(report.summary(), file=sys.stderr)
        slots.show_begun(float("inf"))


async def _rehearse(
    launcher: Launcher, timeout: float | None, rehearsal: Rehearsal, slots: "_Slots"
) -> FaultReport | None:
    homes = asyncio.create_task(rehearsal.run())
    try:
        return await play(launcher, timeout, lambda _: slots.show_begun(time()))
    finally:
        homes.cancel()
        await asyncio.gather(homes, return_exceptions=True)


def _term(wish: Term, game: Game, settings: Settings) -> Term:
    """A slot whose planning begins while the players are starting is not counted."""
    files = game.files_for(settings, share=None, usually=True)
    timetable, now = checked_timetable(files, game.sources, wish), time()
    last = wish.slots and timetable.being_planned(now + _START_SECONDS) + wish.slots
    return wish.overridden(first=timetable.slot_at(now), last=last)


class _Slots:
    """Prints each slot once: when all its plans are final, or else when it has begun.

    What devices drew in a slot follows when that has ended.
    """

    def __init__(self, players: int, clock: Clock, rehearsal: Rehearsal) -> None:
        self._players, self._clock, self._rehearsal, self._shown = players, clock, rehearsal, -1
        self._plans: dict[int, dict[str, Plan]] = {}
        self._running: list[Plan] = []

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
        while self._running and min(now, time()) >= self._running[0].until:
            plan = self._running.pop(0)
            if peaks := self._rehearsal.peaks(plan.slot):
                print(printable(drawn_in(plan, peaks, self._clock)), flush=True)

    def _show_up_to(self, last: int) -> None:
        for slot in sorted(slot for slot in self._plans if slot <= last):
            plans = list(self._plans.pop(slot).values())
            print(printable(summary(plans, self._players, self._clock)), flush=True)
            self._running.append(plans[0])
        self._shown = last
