"""A failure costs only the home that failed: twelve quarter-hours of a street, in virtual time."""

import pytest

import nashmesh
from harness.street import CAR, DISCHARGE, JudgedStreet
from nashmesh.live.control.heartbeats import Heartbeat
from nashmesh.live.model.news import Announcement
from nashmesh.simulation.site.world import World

FIRST, SECONDS, BEAT, PERIODS, LIMIT = 6000, 120.0, 10.0, 12, 12.0
LOAD = {"load": {"power": 0.5}}
NAMES = ["ash", "birch", "cedar", "elm"]
PUMP = {"power": 3, "cop": 3, "inertia": 8, "loss": 0.3, "outside": 0, "low": 20, "high": 22}


def car(energy=33, leaves=PERIODS, **more):
    """Its least power is above its home's share of 3."""
    keys = {"power": 11, "min_power": 4.14, "energy": energy, "arrives": 0, "leaves": leaves}
    return LOAD | {"ev": keys | more}


def street(price=0.2, limit=LIMIT, **players):
    grid = {"price": price, "at_most": limit}
    players = dict.fromkeys(NAMES, LOAD) | players
    game = nashmesh.Game(
        kind="market", periods=PERIODS, hours=0.25, markets={"grid": grid}, players=players
    )
    world = World.of(game, FIRST, SECONDS)
    for site in world.sites.values():
        site.has_home_broker = True
    return world, JudgedStreet(world, game)


def wait(world, heartbeats):
    world.run_until((world.now + heartbeats * BEAT) / SECONDS)


def drawn(site, since):
    return [totals["grid"] for time, totals in site.draws if time >= since]


def test_a_car_keeps_its_power_when_a_neighbour_that_supplies_nothing_dies():
    battery = {"capacity": 40, "power": 1, "stored": 40, "end_value": 0}
    world, site = street(birch=car(), cedar=LOAD | {"battery": battery})
    world.run_until(FIRST, 0.1)
    assert (world.setpoints["birch"][CAR], world.setpoints["cedar"][DISCHARGE]) == pytest.approx(
        (11, 1)
    )
    since = world.now
    world.crash("ash")
    world.run_until(FIRST + 3)
    assert drawn(site, since) == pytest.approx([LIMIT] * len(drawn(site, since)), abs=1e-4)


@pytest.mark.parametrize("fault", ["the others die", "it is cut off"])
def test_a_car_follows_its_last_agreed_plan_for_hours_without_the_others(fault):
    world, site = street(birch=car())
    world.run_until(FIRST, 0.01)
    if fault == "it is cut off":
        world.offline.add("birch")
    for name in ("ash", "cedar", "elm") if fault == "the others die" else ():
        world.crash(name)
    world.run_until(FIRST + PERIODS)
    assert site.energy["birch", "ev"] == pytest.approx(10 * 3, abs=0.2)
    assert max(drawn(site, 0)) <= LIMIT + 1e-6
    world.run_until(FIRST + PERIODS, 0.5)
    assert world.setpoints["birch"][CAR] == 0  # the shares apply again


def street_with_a_borrower_cut_off():
    world, site = street(birch=car(), ash=car(0, 0, min_power=0))
    world.run_until(FIRST, 0.5)
    world.offline.add("birch")
    return world, site


def assert_the_loan_holds(world, site):
    assert world.setpoints["birch"][CAR] == pytest.approx(10)
    assert max(drawn(site, 0)) <= LIMIT + 1e-6


def lender_with_an_urgent_car(world):
    """Birch is cut off with nearly all of the limit, and ash would now like its share."""
    world.give("ash", {"ev": {"energy": 30.0, "leaves": 12.0, "mode": "now"}})


@pytest.mark.parametrize(
    "trouble", ["restarts", "loses its folder", "has a wrong clock", "boots with a wrong clock"]
)
def test_a_lender_does_not_take_back_what_a_home_that_is_cut_off_still_uses(trouble):
    world, site = street_with_a_borrower_cut_off()
    world.run_until(FIRST + 2, 0.5)
    if trouble != "has a wrong clock":
        world.crash("ash", 5)
    if trouble == "loses its folder":
        world.lose_folder("ash")
    if "clock" in trouble:
        world.sites["ash"].offset = 100 * SECONDS
    wait(world, 1)
    lender_with_an_urgent_car(world)
    world.run_until(FIRST + 8)
    assert_the_loan_holds(world, site)


def test_a_lender_that_lost_its_folder_knows_its_debts_after_another_restart():
    world, site = street_with_a_borrower_cut_off()
    world.crash("ash", 5)
    world.lose_folder("ash")
    wait(world, 1)
    lender_with_an_urgent_car(world)  # which it saves, before it has any plan
    wait(world, 1)
    world.crash("ash", 5)
    world.run_until(FIRST + 6)
    assert_the_loan_holds(world, site)


def test_a_plan_that_is_sent_again_does_not_replace_a_later_one_on_the_broker():
    world, _ = street(birch=car())
    world.run_until(FIRST, 0.5)
    sent = []
    world.on_plan = lambda name, plan: sent.append((name, plan.slot))
    world.sites["ash"].offset = -SECONDS
    world.reconnect("ash")
    wait(world, 1)
    assert sent == [("ash", FIRST)]
    assert world.retained_plans["ash"].slot == FIRST + 1


def test_a_loan_outlasts_a_limit_under_which_nothing_may_be_drawn():
    def announce(limit):
        news = Announcement(values=[limit])
        world.announce("at_most", lambda node, now: node.take_news("grid", "at_most", news, now))

    world, site = street_with_a_borrower_cut_off()
    announce(0.0)
    world.run_until(FIRST + 2, 0.5)
    announce(LIMIT)
    lender_with_an_urgent_car(world)
    world.run_until(FIRST + 6)
    assert_the_loan_holds(world, site)


def test_a_node_that_has_lost_its_folder_has_all_back_once_everybody_plans_together():
    world, _ = street(birch=car())
    world.run_until(FIRST, 0.5)
    world.crash("birch", 5)
    world.lose_folder("birch")
    world.run_until(FIRST + 2, 0.5)
    assert world.setpoints["birch"][CAR] == pytest.approx(10)


def test_a_new_node_has_its_share_though_a_neighbour_has_never_started():
    world, _ = street(birch=car(min_power=0))
    world.run_until(FIRST - 1, 0.02)
    world.crash("ash")
    world.crash("birch", 1)
    world.lose_folder("birch")
    world.run_until(FIRST + 1, 0.5)
    assert world.setpoints["birch"][CAR] == pytest.approx(9 - 1.5)


def test_a_car_that_is_told_now_borrows_what_is_spare_and_off_pauses_it():
    dear_at_first = [0.9] * 6 + [0.1] * 6
    world, site = street(dear_at_first, birch=car(12))
    world.run_until(FIRST, 0.1)
    assert world.setpoints["birch"][CAR] == 0
    world.give("birch", {"ev": {"mode": "now"}})
    wait(world, 1)
    assert world.setpoints["birch"][CAR] == pytest.approx(10, abs=0.2)
    site.switch_oven("ash", 2.0)
    wait(world, 3)
    assert world.setpoints["birch"][CAR] == pytest.approx(8, abs=0.2)
    site.switch_oven("ash", 0.0)
    world.run_until(FIRST + 2, 0.5)
    assert world.plans[FIRST + 2]["birch"].devices["ev"]["charge"][0] > 9
    world.give("birch", {"ev": {"mode": "off"}})
    wait(world, 0.2)
    had = site.energy["birch", "ev"]
    world.run_until(FIRST + PERIODS + 5)
    assert site.energy["birch", "ev"] == pytest.approx(had, abs=0.15)
    world.run_until(FIRST + 2 * PERIODS)  # the next stay goes by its plan again
    assert site.energy["birch", "ev"] == pytest.approx(had + 12, abs=0.3)


def test_two_cars_that_are_told_now_do_not_both_take_the_same_spare():
    world, site = street([0.9] * 6 + [0.1] * 6, birch=car(6), cedar=car(6))
    world.run_until(FIRST, 0.1)
    for name in ("birch", "cedar"):
        world.give(name, {"ev": {"mode": "now"}})
    wait(world, 3)
    assert max(drawn(site, 0)) <= LIMIT + 1e-6
    assert max(world.setpoints[name][CAR] for name in ("birch", "cedar")) > 7


def test_a_mode_that_does_not_exist_is_refused():
    world, _ = street(birch=car())
    world.run_until(FIRST, 0.1)
    with pytest.raises(nashmesh.InputError, match="now"):
        world.give("birch", {"ev": {"mode": "fast"}})


@pytest.mark.parametrize(("keys", "is_early"), [({}, True), ({"delay_cost": 0}, False)])
def test_a_car_does_not_put_charging_off_for_next_to_nothing(keys, is_early):
    world, site = street([0.2] * 10 + [0.1995] * 2, birch=car(5, **keys))
    world.run_until(FIRST + 4)
    assert site.energy["birch", "ev"] == pytest.approx(5 * is_early, abs=0.15)


def test_energy_that_was_missed_while_a_node_was_down_is_made_up():
    world, site = street(birch=car(15))
    world.run_until(FIRST + 1, 0.1)
    world.crash("birch", 3 * SECONDS)
    world.run_until(FIRST + PERIODS)
    assert 15 - 0.1 <= site.energy["birch", "ev"] < 15 + 2.5


def test_a_house_that_cooled_while_its_node_was_down_is_warmed_again():
    world, site = street(limit=20, ash=LOAD | {"heat_pump": PUMP | {"temperature": 20.5}})
    world.run_until(FIRST + 1, 0.1)
    world.crash("ash", 6 * SECONDS)
    world.run_until(FIRST + 7)
    assert site.houses["ash"].states["heat_pump"]["temperature"] < 19.7
    world.run_until(FIRST + 20)
    assert site.houses["ash"].states["heat_pump"]["temperature"] > 20.2


def test_a_cold_house_comes_before_a_car_that_cannot_be_filled():
    world, _ = street(birch=car(), ash=LOAD | {"heat_pump": PUMP | {"temperature": 18}})
    world.run_until(FIRST + 2, 0.5)
    assert world.setpoints["ash"]["heat_pump", "power"] == pytest.approx(3)
    assert world.setpoints["birch"][CAR] == pytest.approx(7)


def test_a_heartbeat_of_the_last_release_is_understood():
    written = """{"instance": "1f", "time": 7.0, "steady": 2.0, "slot": 3, "holds": ["ab"], "rank": 1.5,
        "markets": {"grid": {"portion": 0.25, "excess": 1.0, "offers": [0, 2, 0]}}}"""
    report = Heartbeat.model_validate_json(written).markets["grid"]
    assert (report.excess, report.offers, report.spare, report.wants) == (1, (0, 2, 0), 0, 0)


def test_a_car_leaves_the_end_of_its_stay_free_and_so_outlasts_a_late_cut():
    """The last three quarter-hours are 15% cheaper, and an oven then takes all the room."""
    world, site = street([0.2] * 9 + [0.17] * 3, birch=car(6))
    world.run_until(FIRST + 9)
    site.switch_oven("ash", 9.0)
    world.run_until(FIRST + PERIODS)
    assert site.energy["birch", "ev"] == pytest.approx(6, abs=0.15)
