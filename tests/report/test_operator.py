"""What a site's operator sees: the limit, the cars and the bills, on a page and in a terminal."""

import csv

import pytest
from playwright.async_api import expect

import nashmesh
from browser import keep_picture
from market_games import game
from nashmesh.cli.display import show_community, show_result
from nashmesh.records.live import Live, MarketNow, MarketReading, SlotRecord
from nashmesh.records.status import MarketClock
from nashmesh.report.exports import page as page_of
from nashmesh.report.exports import write_csv
from nashmesh.report.overview import Overview, ResidualHistory
from nashmesh.report.wording import during
from support import GAMES, write

PHONE = {"width": 390, "height": 800}


def street(limit, **more):
    """From Tuesday at 22:00. The cars want 6 and 4 kWh in three hours, at 0.1, 0.2 and 0.3."""
    car = {"power": 11, "arrives": "23:00", "leaves": "02:00"}
    it = game(
        {
            "ada": {"ev": {**car, "energy": 6}},
            "ben": {"ev": {**car, "energy": 4, "arrives": "01:00", **more}},
        },
        {"grid": {"price": [0.5, 0.1, 0.2, 0.3], "at_most": limit}},
        periods=4,
        start="2027-01-12T22:00",
        timezone="Europe/Berlin",
        units={"power": "kW", "money": "€"},
    )
    return nashmesh.solve(it)


async def opened(page, tmp_path, overview):
    await page.goto(write(tmp_path / "r.html", page_of(overview)).as_uri())


def printed(capsys, show, overview):
    show(overview)
    return " ".join(capsys.readouterr().out.split())


async def test_the_limit_the_cars_and_the_bills_come_first(page, tmp_path, capsys):
    overview = Overview.of_solution(street(4))
    titles = ["The limit holds", "All 2 cars will be full", "The bills come to 2.00 €"]
    await opened(page, tmp_path, overview)
    await expect(page.locator("#findings h2")).to_have_text(titles)
    await expect(page.locator("#bills th")).to_have_text(["player", "buys (kWh)", "bill (€)"])
    await expect(page.locator("#bills td")).to_have_text(["ada", "6", "0.80", "ben", "4", "1.20"])
    await expect(page.locator("#markets")).to_contain_text("Tue 23:00 to Wed 00:00")
    await expect(page.locator("#tariff")).to_contain_text("€/kWh")
    tops = [(await page.locator(f"#{id}").bounding_box())["y"] for id in ("bills", "load", "facts")]
    assert tops == sorted(tops)
    shown = printed(capsys, show_result, overview)
    places = [shown.index(part) for part in (*titles, "ada Tue 23:00 to Wed 02:00 6 full", "resid")]
    assert places == sorted(places)
    assert "period" not in shown
    write_csv(overview, tmp_path)
    rows = csv.DictReader((tmp_path / "bills.csv").read_text("utf-8-sig").splitlines())
    assert [float(row["bill"]) for row in rows] == pytest.approx([0.8, 1.2], abs=1e-5)


def test_a_car_that_goes_short_is_named_first():
    summary = Overview.of_solution(street(3, shortfall_cost=1)).summary
    assert summary.findings[1].title == "1 of 2 cars will not be full"
    assert summary.findings[1].detail == "1 kWh will be missing, for ben."
    assert summary.cars.rows[0] == ["ben", "Wed 01:00 to Wed 02:00", "4", "1 short"]


def test_a_load_over_its_limit_is_never_called_fine():
    statuses = street(4).statuses
    lower = {"grid": statuses[0].markets["grid"].model_copy(update={"at_most": 3.0})}
    statuses = [one.model_copy(update={"markets": lower}) for one in statuses]
    assert Overview.of(statuses, ResidualHistory()).summary.findings[0].tone == "bad"


async def test_an_infeasible_run_shows_what_conflicts_and_no_results(page, tmp_path, capsys):
    write_csv(Overview.of_solution(street(4)), tmp_path)
    overview = Overview.of_solution(street(3.5))
    await opened(page, tmp_path, overview)
    await expect(page.locator("#trouble")).to_contain_text('"grid" from Wed 01:00 to 02:00')
    await expect(page.locator("#load .shade")).to_have_count(1)
    for hidden in ("#bills", "#cars", "#tariff", "#devices", "#findings", "#players .done"):
        await expect(page.locator(hidden)).to_be_hidden()
    shown = printed(capsys, show_result, overview)
    assert "Wed 01:00 to 02:00" in shown and "€" not in shown and "price" not in shown
    write_csv(overview, tmp_path)
    assert not {"bills", "prices", "schedule"} & {path.stem for path in tmp_path.glob("*.csv")}


@pytest.mark.parametrize(
    ("start", "periods", "words"),
    [
        (None, [3, 7, 8, 9], "periods 3, 7-9"),
        ("2027-01-12T12:00", range(12, 18), "Wed 00:00 to 06:00"),
        ("2027-10-31T00:00+02:00", range(4), "Sun 00:00 to 03:00"),
        ("2027-01-12T12:00", [200], "20 Jan 20:00 to 21:00"),
    ],
)
def test_periods_are_told_by_the_clock_where_there_is_one(start, periods, words):
    zone = "Europe/Berlin" if start and "+" in start else None
    assert during(MarketClock(hours=1, start=start, timezone=zone), periods) == words


def each_alone(measured=None, power=None, left_out=None, peak=None):
    """Both players of the street in live operation, with half the limit each."""
    reading = MarketReading(limit=4, total=3, price=0.1, measured=peak or measured)
    now = MarketNow(
        limit=8, dimmed=False, measured=measured, portion=0.5, excess=0, cut=0, power=power
    )
    statuses = []
    for one in street(4).statuses:
        slot = {"slot": 359569521, "begins": 0, "seconds": 1, "markets": {"grid": reading}}
        recent = [SlotRecord(state="alone", group=1, root=one.player, **slot)]
        live = Live(slot_seconds=900, recent=recent, markets={"grid": now}, left_out=left_out)
        state = "waiting" if left_out else "running"
        statuses.append(one.model_copy(update={"state": state, "ending": None, "live": live}))
    return Overview.of(statuses, ResidualHistory())


@pytest.mark.parametrize(
    ("meters", "title", "detail"),
    [
        ({}, "The plans keep the limit", "Nothing measures grid, whose limit is 8 kW."),
        ({"measured": 7.5}, "The limit holds", "grid draws 7.5 of 8 kW, as measured."),
        (
            {"measured": 7.5, "peak": 9},
            "The limit holds",
            "grid draws 7.5 of 8 kW, as measured. In the slot of 01:00 it reached 9 kW.",
        ),
        ({"power": 4.5}, "A limit is exceeded", "grid draws 9 of 8 kW, as measured."),
    ],
)
def test_live_the_limit_is_judged_by_what_is_measured(meters, title, detail):
    finding = each_alone(**meters).summary.findings[0]
    assert (finding.title, finding.detail) == (title, detail)


async def test_one_home_s_plan_is_not_shown_as_the_community_s(page, tmp_path, capsys):
    overview = each_alone(7.5, left_out="its link is too slow")
    await opened(page, tmp_path, overview)
    await expect(page.locator("#load-names span")).to_have_text(
        ["of ada only", "their part of the limit"]
    )
    await expect(page.locator("#verdict")).to_have_text("each plans alone")
    assert overview.community.slots[-1].markets["grid"].price is None
    await expect(page.locator("#past-names")).to_contain_text("highest measured")
    await expect(page.locator("#trouble")).to_contain_text("ben: its link is too slow")
    shown = printed(capsys, show_community, overview)
    assert "for ada only" in shown and "ben: its link is too slow" in shown
    assert "359569521" not in shown.replace(",", "") + await page.inner_text("body")


async def test_on_a_phone_no_text_is_tiny_and_no_column_is_cut_off(page, tmp_path):
    cournot = nashmesh.solve(nashmesh.load(GAMES["electricity_market"]), max_iterations=5)
    overviews = [*map(Overview.of_solution, (street(4), street(3.5), cournot)), each_alone(7.5)]
    for number, overview in enumerate(overviews):
        await page.set_viewport_size({"width": 1280, "height": 800})
        await opened(page, tmp_path, overview)
        await page.set_viewport_size(PHONE)  # so that it must draw again
        await page.wait_for_function("() => drawnWidth === 390")
        boxes = await page.evaluate(
            """() => [...document.querySelectorAll("svg text, td, th, h2")]
                .map((one) => one.getBoundingClientRect()).filter((box) => box.width)
                .map((box) => [box.left, box.right, box.height])"""
        )
        lefts, rights, heights = zip(*boxes, strict=True)
        assert (min(lefts) >= 0, max(rights) <= PHONE["width"], min(heights) >= 11) == (True,) * 3
        await keep_picture(page, f"phone{number}.png")
