"""The residents' page of a real node, in a real browser of a phone's width."""

import base64
import json
import re
import time
from datetime import datetime, timedelta

import aiohttp
import pytest
from playwright.async_api import expect

from browser import keep_picture
from harness.charging import documents
from nashmesh.mqtt.local_broker import free_port
from support import cli, listening, until, write

SECONDS, CAR = 3, "<b>ev"


def game():
    """Its clock shows 18:00 just now, and energy is cheap only from 08:00 to 16:00."""
    period = int(time.time() // SECONDS) % 96
    start = datetime(2027, 1, 5, 18) - timedelta(minutes=15 * period)
    prices = [0.1 if 56 <= (k - period) % 96 < 88 else 0.4 for k in range(96)]
    return f"""\
kind = "market"
periods = 96
hours = 0.25
start = {start.isoformat()}
units = {{ power = "kW", money = "€" }}
[markets.grid]
price = {prices}
at_most = 9
[players.ada]
"{CAR}" = {{ type = "ev", power = 7, energy = 40, arrives = "17:00", leaves = "16:00", days = "daily" }}
"""


def login_with(password):
    return {"Authorization": "Basic " + base64.b64encode(f"any:{password}".encode()).decode()}


class Node:
    def __init__(self, agents, broker, *flags):
        self.agents, address = agents.split(broker.url, game=game()), f"127.0.0.1:{free_port()}"
        self.url = f"http://{address}/"
        self._flags = ["--serve", "--slot-seconds", SECONDS, "--page", address, *flags]

    async def start(self):
        await self.agents.start(flags=self._flags)
        await until(lambda: "residents' page is at" in self.agents.log("ada"))


async def test_each_control_changes_what_the_car_does_and_survives_a_kill(agents, broker, page):
    node = Node(agents, broker)
    await node.start()
    await page.set_viewport_size({"width": 390, "height": 844})
    async with listening(broker.url) as (connection, heard):

        def power():
            return next((float(one) for topic, one in heard[::-1] if "/setpoint/" in topic), None)

        def planned():
            plans = documents(heard, "plan")
            return sum(plans[-1]["devices"][CAR]["charge"]) / 4 if plans else None

        async def save(button, within=page):
            await within.get_by_role("button", name=button).click()
            await expect(within.locator(".answer").first).to_have_text("Saved.")

        async def restart():
            await page.goto("about:blank")
            await agents.kill("ada")
            heard.clear()
            await node.start()
            await page.goto(node.url)

        await page.goto(node.url)
        await expect(page.locator(".outlook")).to_have_text(re.compile(r"Full by \w+ 13:4\d"))
        await expect(page.locator("section")).to_contain_text("cost about 4.00 €")
        await expect(page.locator("section h2")).to_have_text(CAR)
        assert power() == 0
        await keep_picture(page, "resident.png")

        await save("Charge now")
        await until(lambda: power() == 7, 3 * SECONDS)
        await restart()
        await until(lambda: power() == 7)
        await expect(page.get_by_role("button", pressed=True)).to_have_text("Charge now")
        await expect(page.locator(".month")).to_have_text(re.compile(r"About [1-9]"))
        await keep_picture(page, "resident_now.png")

        await save("Pause")
        await until(lambda: power() == 0)
        await restart()
        await expect(page.locator(".outlook")).to_have_text("Paused")
        await until(lambda: documents(heard, "plan") and power() is not None)
        assert power() == 0
        await until(lambda: planned() == 0)  # or a plan that was made for "now" would resume
        begins = documents(heard, "plan")[-1]["from"]
        await until(lambda: time.time() > begins)

        await save("By plan")
        stay, weekly = (page.get_by_role("form", name=one) for one in ("This stay", "Every week"))
        await stay.get_by_label("Still needs").fill("5,5")
        await stay.get_by_label("Leaves at").fill("12:00")
        await save("Save", stay)
        await page.locator("summary").click()
        await weekly.get_by_label("Arrives at").fill("13:00")
        await weekly.get_by_label("Leaves at").fill("15:00")
        await weekly.get_by_label("Needs").fill("3")
        await weekly.get_by_label("Sun").uncheck()
        await save("Save", weekly)
        await restart()
        await until(lambda: planned() == pytest.approx(5.5, abs=0.1))
        await expect(page.locator("section")).to_contain_text(
            re.compile(r"needs 5.[45] kWh by \w+ 12:00")
        )
        await page.locator("summary").click()
        await expect(weekly.get_by_label("Arrives at")).to_have_value("13:00")
        await expect(weekly.get_by_role("checkbox", checked=True)).to_have_count(6)
        connection.publish(
            [("nashmesh/default/input/ada", json.dumps({CAR: {"leaves": 0}}).encode())]
        )
        await expect(page.locator("section")).to_contain_text(
            re.compile(r"gets 3 kWh by \w+ 15:00")
        )
        await until(lambda: planned() == pytest.approx(3, abs=0.01))
        await save("Charge now")  # it has come early
        await until(lambda: power() == 7, 3 * SECONDS)

        await stay.get_by_label("Still needs").fill("lots")
        await stay.get_by_role("button").click()
        await expect(stay.locator(".answer")).to_have_text(
            "Give the energy as a number, such as 20."
        )
        await weekly.get_by_label("Needs").fill("99999999")
        await weekly.get_by_role("button").click()
        await expect(weekly.locator(".answer")).to_contain_text("out of all proportion")
        assert await page.evaluate("document.documentElement.scrollWidth") <= 390
        await keep_picture(page, "resident_wrong.png")
        await page.goto("about:blank")


async def test_a_request_without_the_password_or_from_another_site_changes_nothing(
    agents, broker, tmp_path
):
    node = Node(agents, broker, "--page-password-file", write(tmp_path / "password", "sésame\n"))
    await node.start()
    login, pause = login_with("sésame"), {CAR: {"mode": "off"}}
    async with aiohttp.ClientSession(node.url) as client:

        async def post(auth=login, body=pause, headers=()):
            async with client.post("/input", json=body, headers=auth | dict(headers)) as response:
                return response.status

        async def mode():
            async with client.get("/home.json", headers=login) as response:
                return (await response.json())["cars"][0]["mode"]

        assert await post(auth={}) == await post(auth=login_with("other")) == 401
        for headers in (
            {"Origin": "http://other.example"},
            {"Origin": "null"},
            {"Origin": "http://127.0.0.1:1"},
            {"Sec-Fetch-Site": "same-site"},
            {"Content-Type": "text/plain"},
            {"Host": "other.example", "Origin": "http://other.example"},
        ):
            assert await post(headers=headers) == 403
        for refused in ({CAR: {"mode": "off", "power": 1}}, {"meter": {"power": 1}}, [], {CAR: 1}):
            assert await post(body=refused) == 400
        assert await post(body={CAR: {"mode": "off", "leaves": "soon"}}) == 400
        async with client.get("/home.json") as response:
            assert response.status == 401
        async with client.get("/", headers=login) as response:
            assert response.headers["X-Frame-Options"] == "DENY"
        assert await mode() == "plan"
        assert await post(headers={"Origin": node.url.rstrip("/")}) == 200
        assert await mode() == "off"


@pytest.mark.parametrize(
    ("address", "words"), [("0.0.0.0:8081", "needs a password"), ("8081", "HOST:PORT")]
)
def test_a_page_that_cannot_be_served_safely_stops_the_node(agents, broker, address, words):
    agents.split(broker.url, game=game())
    flags = "--serve", "--state", agents.state("ada"), "--page", address
    assert words in cli("agent", agents.file("ada"), *flags, code=2).stderr
