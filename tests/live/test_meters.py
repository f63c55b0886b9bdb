"""Meters, cars, clocks and inputs that misbehave, among three real nodes in virtual time."""

import json
import math

import pytest

import nashmesh
from harness.street import CAR, JudgedStreet
from nashmesh.live.io.reports import StatusReport
from nashmesh.live.io.routing import TopicRouter
from nashmesh.mqtt.topics import Topics
from nashmesh.simulation.site.house import SimulatedMeter
from nashmesh.simulation.site.world import World

FIRST, SECONDS, BEAT, HOURS = 6000, 240.0, 10.0, 1 / 24
"""A slot stands for an hour, and `HOURS` is a heartbeat."""
LOAD = {"load": {"power": 0.5}}
PHASES = ["L1", "L2", "L3"]


def car(energy, leaves=4, power=7, **more):
    return LOAD | {"ev": {"power": power, "energy": energy, "arrives": 0, "leaves": leaves, **more}}


def street(limit=9.0, price=0.2, markets=("grid",), **players):
    tables = {name: {"price": price, "slope": 0.001, "at_most": limit} for name in markets}
    players = dict.fromkeys(["ash", "birch", "cedar"], LOAD) | players
    game = nashmesh.Game(kind="market", periods=8, markets=tables, players=players)
    world = World.of(game, FIRST, SECONDS, BEAT)
    site = JudgedStreet(world, game)
    site.is_strict = False
    return world, site


def wait(world, heartbeats):
    world.run_until((world.now + heartbeats * BEAT) / SECONDS)


def over(site, market="grid"):
    """In heartbeats."""
    return sum(totals[market] > site.limits[market] + 1e-4 for _, totals in site.draws) / 2


def status(world, name):
    site = world.sites[name]
    return StatusReport(world.timetable, True).fields(site.node, [], world.clock(site))["live"]


def warnings(world, name):
    return " ".join(status(world, name).warnings)


def bake(world, site, name, heartbeats=18):
    site.switch_oven(name, 4.0)
    wait(world, heartbeats)
    site.switch_oven(name, 0.0)


def phases(by_market, **wiring):
    even = LOAD | {"markets": dict.fromkeys(PHASES, 1 / 3)}
    birch = even | {"ev": car(28, markets=["L1"], **wiring)["ev"]}
    world, site = street(6.0, markets=PHASES, ash=even, birch=birch, cedar=even)
    site.houses["birch"].oven_markets = {"L1": 1.0}
    site.houses["birch"].meter.by_market = by_market
    world.run_until(FIRST, 0.1)
    assert world.setpoints["birch"][CAR] == pytest.approx(5.5)
    return world, site


@pytest.mark.parametrize("by_market", [True, False])
def test_an_oven_on_the_phase_of_a_car_is_made_up_for_on_that_phase(by_market):
    world, site = phases(by_market)
    bake(world, site, "birch")
    assert over(site, "L1") <= 2
    assert world.setpoints["birch"][CAR] == pytest.approx(1.5, abs=1e-3)
    shown = [status(world, "birch").markets[name].power for name in PHASES]
    assert shown == (
        pytest.approx([5.5 + 1 / 6, 1 / 6, 1 / 6], abs=1e-3) if by_market else [None] * 3
    )


def test_a_single_phase_car_on_three_markets_gets_a_warning():
    birch = car(4, phases=1) | {"markets": dict.fromkeys(PHASES, 1 / 3)}
    world, _ = street(6.0, markets=PHASES, birch=birch)
    assert "one phase" in " ".join(
        world.sites["birch"].build_home(world.sites["birch"].disk).check(FIRST)
    )
    world, _ = phases(True, phases=1)
    assert world.sites["birch"].node.home.check(FIRST) == []


@pytest.mark.parametrize("fault", [("is_frozen", True), ("scale", -1.0), ("scale", 1000.0)])
def test_a_bad_meter_is_named_and_its_home_goes_on_by_its_forecast(fault):
    """The car is planned for the second and the third hour."""
    world, site = street(price=[0.9, 0.1, 0.1, *[0.9] * 5], birch=car(14))
    world.run_until(FIRST, 0.5)
    setattr(site.houses["birch"].meter, *fault)
    world.run_until(FIRST + 1, 0.5)
    assert "meter" in warnings(world, "birch")
    assert warnings(world, "ash") == ""
    world.run_until(FIRST + 3)
    assert site.energy["birch", "ev"] == pytest.approx(14, abs=0.6)
    assert over(site) == 0


@pytest.mark.parametrize("fault", [("is_frozen", True), ("scale", -1.0), ("scale", 1000.0)])
def test_a_home_with_a_bad_meter_lends_no_spare(fault):
    """The meter hides an oven. Taking that home's allowance for spare would overload the site."""
    world, site = street(12.0, [0.1, *[0.9] * 7], birch=car(7, leaves=1), cedar=car(0, power=11))
    world.run_until(FIRST - 1, 0.9)
    setattr(site.houses["birch"].meter, *fault)
    world.run_until(FIRST + 1, 0.1)
    site.switch_oven("birch", 3.0)
    world.give("cedar", {"ev": {"energy": 30.0, "leaves": 3.0, "mode": "now"}})
    wait(world, 8)
    assert world.setpoints["cedar"][CAR] == pytest.approx(7, abs=0.1)
    assert over(site) == 0


def test_a_steady_home_is_not_distrusted_and_a_mended_meter_is_trusted_again():
    world, site = street(birch=car(28))
    world.run_until(FIRST + 2, 0.5)
    assert [warnings(world, name) for name in world.sites] == [""] * 3
    site.houses["birch"].meter.scale = -1.0
    wait(world, 6)
    assert "meter" in warnings(world, "birch")
    site.houses["birch"].meter.scale = 1.0
    world.run_until(FIRST + 3, 0.9)
    assert warnings(world, "birch") == ""


@pytest.mark.parametrize("by_market", [False, True])
def test_a_steady_home_with_a_battery_lends_nothing_for_a_reading_with_the_wrong_sign(by_market):
    """It draws 2 + 2 - 3 kW. A reading of -1 kW would also fit a load of 0, so nobody warns."""
    battery = {"capacity": 400, "power": 3, "stored": 200, "end_value": 0}
    birch = car(16, leaves=8, power=2) | {"load": {"power": 2}, "battery": battery}
    world, site = street(birch=birch, cedar=car(80, leaves=8, power=11))
    world.run_until(FIRST + 1, 0.2)
    site.houses["birch"].meter = SimulatedMeter(by_market=by_market, scale=-1.0)
    site.switch_oven("cedar", 2.0)
    world.run_until(FIRST + 1, 0.9)
    assert warnings(world, "birch") == ""
    assert over(site) <= 2
    assert site.draws[-1][1]["grid"] == pytest.approx(9, abs=0.1)


def test_a_meter_that_lags_by_three_heartbeats_costs_the_cars_nothing():
    """They need all the time that they have, and the site has room for an oven beside them."""
    tight = car(18, leaves=2, power=9, min_power=4.14)
    world, site = street(30.0, birch=tight, cedar=tight)
    for house in site.houses.values():
        house.meter.lag = 3
    world.run_until(FIRST, 0.3)
    bake(world, site, "birch")
    world.run_until(FIRST + 2, 0.1)
    assert [site.energy[name, "ev"] for name in ("birch", "cedar")] == pytest.approx(
        [18] * 2, abs=0.3
    )
    assert [warnings(world, name) for name in world.sites] == [""] * 3


def test_a_late_reading_of_a_car_that_has_stopped_is_not_taken_for_an_oven():
    """Over two stays the cars take turns, and the limit binds."""
    tight = car(18, leaves=3, power=9, min_power=4.14)
    world, site = street(16.0, [0.1, 0.3, 0.2, *[0.9] * 5], birch=tight, cedar=tight)
    for house in site.houses.values():
        house.meter.lag = 3
    world.run_until(FIRST + 11, 0.1)
    assert list(site.energy.values()) == pytest.approx([36, 36], abs=0.1)


def test_a_car_that_takes_less_than_its_plan_in_the_cheap_hour_gets_the_rest_later():
    world, site = street(price=[0.1, 0.2, 0.3, *[0.9] * 5], birch=car(6, leaves=5), cedar=car(3))
    site.houses["birch"].devices[CAR].most = 2.0
    world.run_until(FIRST + 5)
    assert site.energy["birch", "ev"] == pytest.approx(6, abs=0.1)


def test_what_a_tapering_car_does_not_take_is_made_up_and_its_power_goes_to_others():
    world, site = street(price=[0.1, 0.2, *[0.9] * 6], birch=car(6), cedar=car(16))
    site.houses["birch"].devices[CAR].most = 2.0
    world.run_until(FIRST + 4)
    assert site.energy["birch", "ev"] >= 6 - 7 * HOURS  # less than a heartbeat's worth is let go
    assert site.energy["cedar", "ev"] >= 16 - 7 * HOURS
    assert over(site) == 0


def test_a_car_that_does_not_resume_is_reported_short_and_others_get_its_power():
    world, site = street(birch=car(21), cedar=car(28))
    world.run_until(FIRST, 0.2)
    site.houses["birch"].devices[CAR].most = 0.0
    world.run_until(FIRST + 2, 0.5)
    assert world.plans[FIRST + 3]["birch"].shortfall > 21 - site.energy["birch", "ev"] - 2
    assert world.setpoints["cedar"][CAR] > 6.5
    site.houses["birch"].devices[CAR].most = math.inf
    wait(world, 10)
    assert over(site) == 0


@pytest.mark.parametrize(
    ("fee", "stored", "surprise", "net"),
    [(0.3, 20, 1.0, 0), (0.3, 20, -1.5, 0), (0.3, 20, 4.0, 1.4), (0.3, 40, -1.5, -1.1), (0, 20, 1.0, -1.6)],
)  # fmt: skip
def test_where_imports_cost_a_fee_a_battery_makes_up_for_a_wrong_forecast(
    fee, stored, surprise, net
):
    """With the fee it is planned to cover 0.4 of the load, and without it to sell all its 3 kW."""
    battery = {"capacity": 40, "power": 3, "stored": stored, "end_value": 0.25 if fee else 0}
    home = LOAD | {
        "solar": {"power": [0.1] * 7 + [2]},
        "battery": battery,
        "meter": {"import_fee": fee},
    }
    world, site = street(price=[0.2, *[0.19] * 7], birch=home)
    world.run_until(FIRST, 0.02)
    site.switch_oven("birch", surprise)
    wait(world, 4)
    assert site.draws[-1][1]["grid"] - 1 == pytest.approx(net, abs=0.05)
    assert warnings(world, "birch") == ""


def test_a_stay_outlasts_a_clock_that_jumps_past_its_end_and_back():
    world, site = street(birch=car(0, leaves=0, power=3))
    world.run_until(FIRST - 1, 0.5)
    world.give("birch", {"ev": {"energy": 12.0, "leaves": 6.0}})
    world.run_until(FIRST + 1, 0.5)
    world.sites["birch"].offset = 30 * SECONDS
    world.run_until(FIRST + 2, 0.5)
    assert "clock" in warnings(world, "birch")
    world.sites["birch"].offset = 0.0
    world.run_until(FIRST + 3, 0.5)
    said = status(world, "birch")
    assert "clock" in " ".join(said.warnings) and "broker" not in (said.left_out or "")
    world.run_until(FIRST + 7, 0.1)
    assert site.energy["birch", "ev"] == pytest.approx(12, abs=0.5)


def test_of_a_flood_of_inputs_only_the_latest_counts(monkeypatch):
    world, _ = street(birch=car(4))
    world.run_until(FIRST, 0.1)
    site, topics, taken = world.sites["birch"], Topics("r"), []
    node, take = site.node, site.node.home.take
    monkeypatch.setattr(node.home, "take", lambda *given: taken.append(given) or take(*given))
    file = site.build_home.args[0]
    router = TopicRouter(file, node, world.timetable, StatusReport(world.timetable, False), print)
    for k in range(1, 5001):  # in one heartbeat
        wait(world, 1 / 5000)
        payload = json.dumps({"ev": {"leaves": 2} if k == 2500 else {"energy": k / 1000}}).encode()
        router.hear(topics, topics.of("input", "birch"), payload, False, bool, world.clock(site))
    wait(world, 1)
    router.advance(world.clock(site))
    assert len(taken) <= 40
    car_news = node.home.knowledge.known.news["ev"]
    assert (car_news["energy"], car_news["leaves"]) == (5.0, FIRST + 4)
