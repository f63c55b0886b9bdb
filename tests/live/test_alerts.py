"""Each alert begins and ends once for its cause, among real nodes in virtual time."""

import pytest

import nashmesh
from harness.street import JudgedStreet
from nashmesh.live.alerts import Cause
from nashmesh.live.io.reports import StatusReport
from nashmesh.live.model.news import Announcement
from nashmesh.simulation.site.world import World
from support import long

FIRST, SECONDS, BEAT = 6000, 240.0, 20.0
"""A slot stands for an hour."""
LOAD = {"load": {"power": 0.5}}
PUMP = {"power": 3, "cop": 3, "inertia": 4, "loss": 0.2, "outside": 0, "low": 20, "high": 22}


def site(has_meter=False, energy=0):
    birch = LOAD | {
        "ev": {"power": 7, "min_power": 1.4, "energy": energy, "arrives": 1, "leaves": 5},
        "heat_pump": PUMP | {"temperature": 21},
    }
    game = nashmesh.Game(
        kind="market",
        periods=6,
        units={"power": "kW"},
        markets={"grid": {"price": [0.3, 0.2, 0.1, 0.2, 0.3, 0.4], "at_most": 10}},
        players={"ash": LOAD, "birch": birch},
    )
    world = World.of(game, FIRST, SECONDS, BEAT)
    street = JudgedStreet(world, game, has_meter)
    street.is_strict = False
    for house in street.houses.values():
        house.meter.jitter = 0.01
    world.run_until(FIRST + 1, 0.5)
    return world, street


def wait(world, slots):
    world.run_until(world.now / SECONDS + slots)


def short(world, _):
    world.give("birch", {"ev": {"energy": 60.0, "leaves": 5.0}})
    yield "ev will be "
    world.give("birch", {"ev": {"leaves": 0.0}})


def paused(world, _):
    world.give("birch", {"ev": {"energy": 5.0, "leaves": 5.0, "mode": "off"}})
    yield "ev will be 5 kWh short"
    world.give("birch", {"ev": {"mode": "plan", "leaves": 4.0}})


def cold(world, _):
    world.give("birch", {"heat_pump": {"temperature": 10.0}})
    yield "below its band"
    world.give("birch", {"heat_pump": {"temperature": 21.0}})


def overload(_, street):
    street.switch_oven("ash", 11.0)
    yield "above its limit"
    street.switch_oven("ash", 0.0)


def silent_meter(_, street):
    street.houses["birch"].has_meter = False
    yield "meter is silent"
    street.houses["birch"].has_meter = True


def meter_in_watts(_, street):
    street.houses["birch"].meter.scale = 1000.0
    yield "W for kW"
    street.houses["birch"].meter.scale = 1.0


def prices(world, _):
    def announce(series):
        world.announce("price", lambda node, now: node.take_news("grid", "price", series, now))

    announce(Announcement(begins=world.now, seconds=SECONDS, values=[0.2]))
    yield "ran out"
    announce(Announcement(values=[0.2]))


def full_disk(world, _):
    world.sites["birch"].disk_is_full = True
    yield "disk"
    world.sites["birch"].disk_is_full = False


def events(world, kind):
    return [one for one in world.alerts if (one.player, one.kind) == ("birch", kind)]


@pytest.mark.parametrize(
    ("cause", "kind", "has_meter"),
    [
        (short, "short", False),
        (paused, "short", False),
        (cold, "cold", False),
        (overload, "overload", False),
        (overload, "overload", True),
        (silent_meter, "meter", False),
        (meter_in_watts, "meter", False),
        (prices, "prices", False),
        (full_disk, "disk", False),
    ],
)
def test_an_alert_begins_and_ends_once_also_if_its_node_restarts(cause, kind, has_meter):
    world, street = site(has_meter)
    steps = cause(world, street)
    words = next(steps)
    wait(world, 4)
    assert [(one.state, words in one.message) for one in events(world, kind)] == [("begins", True)]
    if kind != "disk":
        world.crash("birch", BEAT)
        wait(world, 0.5)
    next(steps, None)
    wait(world, 6)
    begins, ends = events(world, kind)
    assert (ends.state, ends.since, ends.message) == ("ends", begins.since, begins.message)


def test_a_cause_that_comes_and_goes_makes_one_alert_and_a_brief_one_none():
    world, _ = site()
    causes = []
    world.sites["birch"].node.alerts.sources.append(lambda: causes)
    for lasts, gone in [(0.5, 3), (2, 1), (2, 1), (0.5, 4)]:
        assert len(events(world, "charger")) == (world.now > (FIRST + 6) * SECONDS)
        causes.append(Cause("charger", "ev", "it is silent"))
        wait(world, lasts)
        causes.clear()
        wait(world, gone)
    assert [one.state for one in events(world, "charger")] == ["begins", "ends"]


@pytest.mark.parametrize("shares", [True, False])
def test_a_status_tells_of_a_short_car_only_if_its_player_shares_decisions(shares):
    world, street = site()
    next(short(world, street))
    wait(world, 2)
    birch = world.sites["birch"]
    live = StatusReport(world.timetable, shares).fields(birch.node, [], world.clock(birch))["live"]
    assert [one.kind for one in live.alerts] == ["short"] * shares


@pytest.mark.parametrize("hours", [24, long(24 * 31)])
def test_a_healthy_site_raises_none(hours):
    world, street = site(has_meter=True, energy=14)
    for hour in range(hours):
        street.switch_oven("ash", 3.0 * (hour % 5 == 0))
        wait(world, 1)
    assert street.energy["birch", "ev"] > (14 - 7 * BEAT / SECONDS) * (hours // 6 - 1)
    assert world.alerts == []


def test_a_load_above_its_share_is_no_overload_while_the_other_home_is_down():
    world, street = site()
    world.crash("ash")
    wait(world, 7)
    street.switch_oven("birch", 6.0)  # its share is 5, and the street draws under 10
    wait(world, 4)
    assert events(world, "overload") == []


def test_a_car_that_turns_out_to_be_away_is_not_short():
    world, street = site()
    next(short(world, street))
    while not world.sites["birch"].node.latest_plan.shortfall:
        wait(world, 0.02)
    world.give("birch", {"ev": {"leaves": 0.0}})
    wait(world, 3)
    assert world.alerts == []
