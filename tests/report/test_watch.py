"""The observer, its page, the report and the exports."""

import csv
import json
import re
import urllib.error
import urllib.request
from pathlib import Path

import aiohttp
import pytest
from playwright.async_api import expect

from browser import keep_picture
from market_games import solved
from nashmesh.cli.display import show_community
from nashmesh.mqtt.topics import Topics
from nashmesh.records.live import Live, MarketReading, SlotRecord
from nashmesh.records.status import MarketClock, Status
from nashmesh.report.exports import page as page_of
from nashmesh.report.observer import StatusTable
from nashmesh.report.overview import Overview, ResidualHistory
from nashmesh.report.web import serving
from support import SMALL_MARKET, cli, listening, read_result, simulated, until, write

HOSTILE = (
    SMALL_MARKET.replace("companies.a]", 'companies."</script><script>alert(1)</script>"]')
    .replace("companies.b]", 'companies."=1+1"]')
    .replace("companies.c]", 'companies."[bold]{{script}}"]')
    .replace("north", '"<img src=x onerror=alert(2)>"')
    .replace("south", '"@SUM(1);=2"')
)
SCRIPT = "</script><script>alert(1)</script>"


async def serve(agents):
    await agents.spawn("watch", "--broker", agents.url, "--web", "--port", 0, log="web")
    await until(lambda: "the page is at" in agents.log("web"))
    return re.search(r"http://127\.0\.0\.1:\d+/", agents.log("web"))[0]


@pytest.mark.slow
async def test_the_page_joins_a_live_run_and_shows_an_agent_die_and_come_back(agents, broker, page):
    agents.split(broker.url, "--share", "--tolerance", 0, "--max-iterations", 10**7, game=HOSTILE)
    await agents.start()
    await agents.advance()
    await page.goto(await serve(agents))
    await expect(page.locator("#graph .node.running")).to_have_count(4)
    await expect(page.locator("#shared tr").nth(1)).to_contain_text("<img src=x onerror=alert(2)>")
    await expect(page.locator("#shared tr").nth(1)).to_contain_text("≤ 0.9")
    await expect(page.locator("#prices polyline")).to_have_count(2)

    await agents.kill(SCRIPT)
    await expect(page.locator("#graph .node.offline title")).to_have_text(f"{SCRIPT}: offline")
    await expect(page.locator("#players")).to_contain_text(f"waiting for {SCRIPT}")
    await keep_picture(page, "killed.png")
    await agents.start(SCRIPT)
    await expect(page.locator("#graph .node.running")).to_have_count(4)
    await expect(page.locator("#trouble")).to_be_hidden()


async def test_the_page_is_for_localhost_only(agents, broker):
    agents.split(broker.url)
    url = await serve(agents) + "overview.json"
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    assert json.load(direct.open(url))["players"] == []
    with pytest.raises(urllib.error.HTTPError, match="403"):
        direct.open(urllib.request.Request(url, headers={"Host": "elsewhere.test"}))


@pytest.mark.parametrize(
    ("name", "code"),
    [("elsewhere.test", 403), ("hub.test", 200), ("localhost:8080", 200), ("192.0.2.1", 200)],
)
async def test_a_page_on_all_interfaces_still_checks_the_name(monkeypatch, name, code):
    site = aiohttp.web.TCPSite  # which this test keeps to loopback
    monkeypatch.setattr(aiohttp.web, "TCPSite", lambda app, _, port: site(app, "127.0.0.1", port))
    async with serving(str, "0.0.0.0", 0, ["Hub.test"]) as url, aiohttp.ClientSession() as http:
        answer = await http.get(url.replace("0.0.0.0", "127.0.0.1"), headers={"Host": name})
        assert answer.status == code


async def test_names_stay_text_in_the_table_the_report_and_the_csv(tmp_path, page):
    table = cli("simulate", write(tmp_path / "game.toml", HOSTILE), "--out", tmp_path).stdout
    assert "[bold]{{script}}" in table
    cli("report", tmp_path, "--csv", "--out", tmp_path / "sent" / "run.html")
    await page.goto((tmp_path / "sent" / "run.html").as_uri())
    await expect(page.locator("#verdict")).to_have_text("converged")
    names = await page.locator("#players td:first-child").all_text_contents()
    assert names == [SCRIPT, "=1+1", "[bold]{{script}}", "d"]
    await expect(page.locator("#residual polyline")).to_have_count(1)

    with (tmp_path / "sent" / "decisions.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.reader(file))
    assert rows[3][:3] == [
        "'=1+1",
        "'@SUM(1);'=2",
        repr(read_result(tmp_path).players["=1+1"].x[1]),
    ]


async def test_a_report_of_a_failed_run_does_not_say_converged(tmp_path, page):
    cli(
        "simulate",
        write(tmp_path / "g.toml", SMALL_MARKET),
        "--out",
        tmp_path,
        "--max-iterations",
        1,
        code=1,
    )
    await page.goto(Path(cli("report", tmp_path).stdout.strip()).as_uri())
    await expect(page.locator("#verdict")).to_have_text("not converged: reached max_iterations")


@pytest.mark.slow
async def test_killing_the_observer_changes_nothing_and_a_later_one_gets_the_result(
    agents, broker, tmp_path
):
    flags = "--tolerance", 0, "--max-iterations", 3000
    agents.split(broker.url, "--share", *flags)
    observer = await agents.spawn("watch", "--broker", broker.url, log="watch")
    await agents.start()
    await agents.advance()
    observer.kill()
    assert await observer.wait() == -9
    reference = simulated(agents.game, *flags, code=1)
    await agents.finish_like(reference)
    table = cli("watch", "--broker", broker.url, "--out", tmp_path / "seen", code=1).stdout
    assert "NOT converged" in table
    assert read_result(tmp_path / "seen") == reference
    cli("report", tmp_path / "seen")
    assert (
        "no agent has appeared"
        in cli("watch", "--broker", broker.url, "--live", "--timeout", 1, code=3).stderr
    )


async def test_the_observer_passes_on_why_a_run_failed(agents, broker):
    agents.split(broker.url)
    await agents.start("a", flags=["--seed", 3, "--log-format", "json"])
    await agents.start("b")
    await agents.codes("a", "b")
    assert "disagree on seed" in cli("watch", "--broker", broker.url, code=2).stderr
    assert [json.loads(line)["level"] for line in agents.log("a").splitlines()] == ["info", "error"]


def status(player, state="done", **more):
    return Status(
        player=player, state=state, players=2, algorithm="sprg", ending="converged", **more
    )


def test_what_an_earlier_run_left_behind_does_not_complete_this_one():
    board = StatusTable("r")
    board.hear(status("a", session=1, time=1), retained=True)
    board.hear(status("b", session=2, time=2), retained=False)
    assert board.overview().ending is None
    board.hear(status("a", session=2, time=3), retained=False)
    assert board.overview().ending == "converged"


def test_the_late_will_of_a_replaced_process_is_ignored():
    board = StatusTable("r")
    board.hear(status("a", "running", instance="new"), retained=False)
    board.hear(Status(player="a", state="offline", instance="old"), retained=False)
    assert board.overview().players[0].state == "running"
    board.hear(Status(player="a", state="offline", instance="new"), retained=False)
    assert board.overview().players[0].state == "offline"


HOSTILE_HOMES = f"""kind = "market"
periods = 3
markets."<img src=x onerror=alert(2)>" = {{ price = [3, 1, 2], slope = 0.1, at_most = 4 }}
players."{SCRIPT}"."<b>car" = {{ type = "ev", power = 3, energy = 4, arrives = 0, leaves = 3 }}
players.quiet = {{ share_decisions = false, load.power = 1 }}
players.store.battery = {{ capacity = 2, power = 1 }}
"""


async def test_the_page_plots_a_market_and_the_chosen_player_s_devices(agents, broker, page):
    agents.split(broker.url, "--share", game=HOSTILE_HOMES)
    await page.goto(await serve(agents))
    await agents.start()
    await expect(page.locator("#verdict")).to_have_text("converged")
    await expect(page.locator("#markets tr").nth(1)).to_contain_text("<img src=x onerror=alert(2)>")
    await expect(page.locator("#devices b")).to_have_text(["buys", "<b>car"])
    load, limit = [await line.bounding_box() for line in await page.locator("#load polyline").all()]
    assert load["y"] == pytest.approx(limit["y"], abs=2)  # the limit binds in the cheapest period
    await page.select_option("#player", "quiet")
    await expect(page.locator("#devices")).to_contain_text("does not share")
    await page.click("#players button:text('store')")
    await expect(page.locator("#devices figcaption")).to_have_text(
        ["buys<img src=x onerror=alert(2)>", "batterychargedischarge", "batterystored"]
    )
    await keep_picture(page, "market.png")


async def test_a_report_on_a_thousand_cars_leads_to_any_of_them(tmp_path, page):
    car = {"ev": {"power": 2, "energy": 3, "arrives": 0, "leaves": 3}}
    (one,) = solved({"car": car}, {"grid": {"price": [3, 1, 2]}}, periods=3).statuses
    statuses = [
        one.model_copy(
            update={"player": f"car{k}", "players": 1000, "neighbours": [f"car{k // 3}"][:k]}
        )
        for k in range(1000)
    ]
    await page.goto(
        write(tmp_path / "r.html", page_of(Overview.of(statuses, ResidualHistory()))).as_uri()
    )
    await expect(page.locator("#markets tr").nth(1)).to_contain_text("0 to 2,000")
    await expect(page.locator("#graph .node")).to_have_count(1000)
    await expect(page.locator("#players tr").last).to_have_text("and 500 more")
    await page.select_option("#player", "car999")
    await expect(page.locator("#devices b")).to_have_text(["buys", "ev"])


def serving_status(name, root, group, total, slots=(7, 8), state="running"):
    reading = MarketReading(limit=2.0 * group, total=total, price=total and 0.25)
    recent = [
        SlotRecord(
            slot=k,
            begins=900.0 * k,
            state="agreed" if group > 1 else "alone",
            group=group,
            root=root,
            seconds=1.5,
            markets={"grid": reading},
        )
        for k in slots
    ]
    return Status(
        player=name,
        state=state,
        live=Live(slot_seconds=900, recent=recent),
        clock=MarketClock(hours=0.25, timezone="Europe/Berlin"),
    )


PARTED = [
    *(serving_status(name, "a", 3, 5.0) for name in "ab"),
    serving_status(SCRIPT, "a", 3, 5.0, slots=(7, 8, 9)),
    *(serving_status(name, "d", 2, 1.5) for name in "de"),
    serving_status("f", "f", 1, None),
    serving_status("g", "g", 1, None, slots=(6,), state="offline"),
]


def test_a_live_community_s_groups_count_once_each(capsys):
    overview = Overview.of(PARTED, ResidualHistory())
    assert overview.headline == "plan for 03:00: 3 agreed, 2 agreed, 1 alone"
    assert overview.community.slots[-1].markets == {
        "grid": MarketReading(limit=10, total=6.5, price=0.25)
    }
    show_community(overview)
    shown = " ".join(capsys.readouterr().out.split())
    assert "agreed d and e alone f no plan seen g" in shown and "6.5 10 0.25" in shown


async def test_watch_follows_a_live_community_until_all_have_stopped(agents, broker):
    agents.split(broker.url)
    watch = await agents.spawn("watch", "--broker", broker.url, "--run-id", "served", log="watch")
    async with listening(broker.url, ["nothing"]) as (connection, _):

        def tell(state):
            for one in (serving_status(name, "a", 2, 3.0, state=state) for name in "ab"):
                connection.publish(
                    [(Topics("served").status(one.player), one.model_dump_json().encode())],
                    retain=True,
                )

        tell("running")
        await until(
            lambda: "03:00: 2 agreed; 2 running; grid: planned 3 of 4" in agents.log("watch")
        )
        assert watch.returncode is None
        tell("stopped")
        assert await watch.wait() == 0


async def test_the_page_shows_a_live_community_s_groups_and_slots(tmp_path, page):
    await page.goto(
        write(tmp_path / "r.html", page_of(Overview.of(PARTED, ResidualHistory()))).as_uri()
    )
    await expect(page.locator("#verdict")).to_have_text("3 of 7 agreed")
    await expect(page.locator("#groups td:last-child")).to_have_text(
        [f"{SCRIPT}, a, b", "d, e", "f", "g"]
    )
    await expect(page.locator("#slots tr").nth(1).locator(".number")).to_have_text(
        ["3 + 2", "–", "1", "6.5", "10", "0.25"]
    )
    await expect(page.locator("#past polyline")).to_have_count(2)
    await expect(page.locator("#players")).to_contain_text("not shared")
    await keep_picture(page, "community.png")
