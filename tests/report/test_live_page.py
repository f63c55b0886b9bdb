"""The live page is never greener than the site: real nodes in virtual time, and a real browser."""

import pytest
from playwright.async_api import expect

import nashmesh
from browser import keep_picture
from harness.street import JudgedStreet
from nashmesh.live.io.reports import StatusReport
from nashmesh.live.model.news import Announcement
from nashmesh.records.status import Status
from nashmesh.report.observer import StatusTable
from nashmesh.report.web import serving
from nashmesh.simulation.site.world import World

FIRST, SECONDS, BEAT = 6000, 120.0, 10.0
LOAD = {"load": {"power": 0.5}}
CAR = {"power": 7, "energy": 30, "arrives": 0, "leaves": 6}


class Watched:
    """Three homes under 12 kW, whose statuses reach an observer at each heartbeat."""

    def __init__(self, has_meter=True, price=0.2, **cars):
        players = dict.fromkeys(("ash", "birch", "cedar"), LOAD)
        players |= {
            name: LOAD | {"ev": CAR | keys} for name, keys in ({"birch": {}} | cars).items()
        }
        game = nashmesh.Game(
            kind="market",
            periods=8,
            units={"power": "kW", "money": "€"},
            markets={"grid": {"price": price, "at_most": 12}},
            players=players,
        )
        self.world = world = World.of(game, FIRST, SECONDS, BEAT)
        self.street, self.table = JudgedStreet(world, game, has_meter), StatusTable("default")
        self.street.is_strict = False
        self.reports = {
            name: StatusReport(world.timetable, True, list(file.neighbours))
            for name, file in game.trader_files.items()
        }
        world.on_new_plan = lambda name, plan: self.reports[name].add_plan(plan)

    def run_until(self, slot):
        while self.world.now < slot * SECONDS:
            self.world.run_until((self.world.now + BEAT) / SECONDS)
            for name, site in self.world.sites.items():
                if site.node and self.street.has_meter and self.street.draws:
                    limit = site.node.limits(self.world.now)["grid"].in_force
                    total, running = self.street.draws[-1][1]["grid"], int(self.world.now / SECONDS)
                    self.reports[name].add_reading("grid", total, running, limit)
                if site.node:
                    self.tell(name)
            self.table.overview()

    def tell(self, name, state=None):
        site, stamp = self.world.sites[name], {"instance": name, "time": self.world.now}
        status = self.reports[name].status(site.node, [], self.world.clock(site), state, **stamp)
        self.table.hear(Status.model_validate_json(status.model_dump_json()), retained=False)

    def end(self, name, how):
        if how == "stopped":
            self.tell(name, "stopped")
        else:
            self.table.hear(Status(player=name, state="offline", instance=name), retained=False)
        self.world.crash(name)

    def dim(self, limit):
        news = Announcement(values=[limit])
        self.world.announce("dim", lambda node, now: node.take_news("grid", "at_most", news, now))

    def served(self):
        return serving(lambda: self.table.overview().model_dump_json(), "127.0.0.1", 0)


@pytest.fixture(autouse=True)
def virtual_time(monkeypatch):
    monkeypatch.setattr("nashmesh.report.observer.monotonic", lambda: 0.0)


async def rows_of(page, table):
    """Each row by its titles."""
    titles, *rows = await page.locator(f"#{table} tr").evaluate_all(
        "(rows) => rows.map((row) => [...row.cells].map((cell) => cell.textContent))"
    )
    return [dict(zip(titles, row, strict=True)) for row in rows]


@pytest.mark.parametrize(("how", "why"), [("stopped", "was stopped"), ("crashed", "has crashed")])
async def test_a_home_that_has_gone_is_named_at_the_top_and_the_past_stays(page, how, why):
    site = Watched(cedar={"energy": 6})
    site.run_until(FIRST + 2.5)
    async with site.served() as url:
        await page.goto(url)
        await expect(page.locator("#verdict")).to_have_text("3 of 3 agreed")
        past = (await rows_of(page, "slots"))[-2:]
        await page.locator("#players button", has_text="birch").focus()
        site.end("cedar", how)
        site.run_until(FIRST + 5.5)
        await expect(page.locator("#verdict")).to_have_text("2 of 3 agreed")
        await keep_picture(page, f"live_{how}.png")

        assert "done" not in await page.locator("#verdict").get_attribute("class")
        top = page.locator("#findings > div").first
        await expect(top).to_contain_text(f"cedar {why}")
        await expect(top).to_contain_text("last heard at")
        await expect(page.locator("#trouble")).to_be_hidden()
        slots = await rows_of(page, "slots")
        assert slots[-2:] == past and past[0]["agreed"] == "3"
        assert {row["limit (kW)"] for row in slots} == {"12"}
        car, bill = (await rows_of(page, "cars"))[0], (await rows_of(page, "bills"))[-1]
        assert (car["car of"], car["will be"]) == ("cedar", "unknown")
        assert (bill["player"], bill["bill (€)"]) == ("cedar", "unknown")
        assert await page.evaluate("() => document.activeElement.textContent") == "birch"
        await page.goto("about:blank")


async def test_a_home_that_has_never_started_is_counted_and_named(page):
    site = Watched()
    site.world.run_until(site.world.now / SECONDS)
    site.world.crash("cedar")
    site.run_until(FIRST + 1.5)
    async with site.served() as url:
        await page.goto(url)
        await expect(page.locator("#verdict")).to_have_text("2 of 3 agreed")
        await expect(page.locator("#findings > div").first).to_contain_text("cedar has sent no")
        await keep_picture(page, "live_never_started.png")
        await page.goto("about:blank")


@pytest.mark.parametrize("seen", ["under a lowered limit", "by the meters of two homes"])
async def test_an_overload_is_shown_and_is_still_named_once_it_has_ended(page, seen):
    is_dimmed = seen == "under a lowered limit"
    site = Watched(has_meter=is_dimmed, birch={"energy": 0})
    site.street.houses["cedar"].has_meter = False
    site.run_until(FIRST + 0.1)
    site.dim(5 if is_dimmed else 12)
    site.street.switch_oven("ash", 6 if is_dimmed else 14)
    site.run_until(FIRST + 0.5)
    async with site.served() as url:
        await page.goto(url)
        await expect(page.locator("#findings h2").first).to_have_text("A limit is exceeded")
        site.street.switch_oven("ash", 0)
        site.run_until(FIRST + 1.1)
        site.dim(12)
        site.run_until(FIRST + 3.5)
        finding = page.locator("#findings > div").first
        await expect(finding).to_have_class("doubtful")
        reached = "reached 7.5 kW, against 5 kW." if is_dimmed else "reached 15 kW."
        await expect(finding).to_contain_text(reached)
        assert (await rows_of(page, "slots"))[-1]["limit (kW)"] == ("5" if is_dimmed else "12")
        await page.goto("about:blank")


async def test_the_page_shows_the_running_slot_this_stay_and_the_tariff(page):
    """The car cannot be filled, and leaves as the next slot begins. The plan has its next stay too."""
    site = Watched(birch={"power": 20, "leaves": 2})
    site.run_until(FIRST + 1.5)
    async with site.served() as url:
        await page.goto(url)
        await expect(page.locator("#verdict")).to_have_text("3 of 3 agreed")
        players = {row["player"]: row for row in await rows_of(page, "players")}
        assert players["birch"]["may draw now (kW)"] == "grid 11"
        assert {row["price (€/kWh)"] for row in await rows_of(page, "slots")} == {"0.2"}
        site.run_until(FIRST + 8.5)
        await expect(page.locator("#cars td").nth(2)).to_have_text("19.5")
        await expect(page.locator("#cars td").nth(3)).to_have_text("9 short")
        await page.goto("about:blank")
