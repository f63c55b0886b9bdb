"""`watch` hands a site's alerts, and its absent homes, to a command and a webhook."""

import asyncio
import json
import shlex
import sys
from contextlib import asynccontextmanager

import pytest
from aiohttp import web

from nashmesh.records.alerts import Alert
from nashmesh.records.live import Live
from nashmesh.records.status import Status
from nashmesh.report import notifying
from nashmesh.report.alerts import SiteAlerts
from nashmesh.web import listening as serving
from support import cli, listening, until

ODD = "$(touch x); b"
GAME = f"""\
kind = "market"
periods = 4
[markets.grid]
price = 0.2
at_most = 9
[players.ada]
ev = {{ power = 7, energy = 0, arrives = 0, leaves = 0 }}
[players."{ODD}"]
load = {{ power = 1 }}
"""
KEEP = "import sys; open(sys.argv[1], 'a').write(sys.stdin.read())"


def alert(player="ada", kind="meter"):
    return Alert(player=player, kind=kind, message="it is silent", since=1, time=1)


@asynccontextmanager
async def webhook(answer):
    """`answer` is given the number of the request, and returns a status."""
    bodies = []

    async def take(request):
        bodies.append(await request.json())
        return web.Response(status=await answer(len(bodies)))

    async with serving([web.post("/", take)], "127.0.0.1", 0) as url:
        yield url, bodies


async def test_a_command_hears_each_alert_once_while_a_webhook_hangs(agents, broker, tmp_path):
    flags, kept = ["--serve", "--slot-seconds", 1], tmp_path / "alerts.jsonl"
    kept.touch()

    def events():
        found = map(json.loads, kept.read_text().splitlines())
        return [(one["player"], one["kind"], one["state"]) for one in found]

    await agents.split(broker.url, game=GAME).start(flags=flags)
    async with (
        webhook(lambda _: asyncio.Event().wait()) as (url, bodies),
        listening(broker.url) as (connection, heard),
    ):
        await until(
            lambda: sum(b'"agreed"' in one for topic, one in heard if "/plan/" in topic) > 2
        )
        command = shlex.join([sys.executable, "-c", KEEP, str(kept)])
        told = "--alert-command", command, "--alert-webhook", url
        await agents.spawn("watch", "--broker", broker.url, *told, log="watch")
        await until(lambda: "agreed" in agents.log("watch"))
        await agents.kill(ODD)
        await until(events)
        await agents.start(ODD, flags=flags)
        await until(lambda: len(events()) == 2)
        connection.publish([("nashmesh/default/input/ada", b'{"ev": {"energy": 90, "leaves": 4}}')])
        await until(lambda: len(events()) == 4)
    assert events() == [
        *((ODD, "absent", state) for state in ("begins", "ends")),
        *(("ada", "short", state) for state in ("begins", "ends")),
    ]
    assert bodies[0]["text"].startswith(f"{ODD} has crashed")


async def test_a_webhook_that_fails_is_tried_again_and_then_passed_over(monkeypatch):
    async def answer(number):
        return 200 if number > 4 else 500

    monkeypatch.setattr(notifying, "_PAUSES", (0, 0, 0))
    async with webhook(answer) as (url, bodies):
        notifier = notifying.Notifier.by_webhook(url)
        for name in ("ada", "ben", "cy"):
            notifier.tell(alert(name))
        running = asyncio.create_task(notifier.run())
        await until(lambda: len(bodies) == 6)
        running.cancel()
    assert [one["player"] for one in bodies] == ["ada"] * 3 + ["ben"] * 2 + ["cy"]


def test_an_alert_of_all_homes_comes_once_and_that_of_a_silent_home_stands():
    def status(name, *kinds, state="running"):
        alerts = [alert(name, kind) for kind in kinds]
        return Status(player=name, state=state, live=Live(slot_seconds=900, alerts=alerts))

    site = SiteAlerts()

    def changes(*statuses):
        return [(one.kind, one.state) for one in site.changes(statuses, None, None, 0)]

    both = status("ada", "overload", "meter"), status("ben", "overload")
    assert changes(*both) == [("overload", "begins"), ("meter", "begins")]
    assert changes(status("ada", state="offline"), status("ben")) == [("overload", "ends")]
    assert changes(status("ada", "meter"), status("ben")) == []
    assert changes(status("ada"), status("ben")) == [("meter", "ends")]


@pytest.mark.parametrize(
    ("flag", "value"),
    [
        ("--alert-command", "no-such-program"),
        ("--alert-command", "'"),
        ("--alert-webhook", "file:///a"),
    ],
)
def test_a_command_or_webhook_that_cannot_work_is_refused_at_once(broker, flag, value):
    assert flag in cli("watch", "--broker", broker.url, flag, value, code=2).stderr
