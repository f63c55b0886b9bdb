"""What devices draw within a slot: three real homes under a limit of 9, in virtual time."""

import itertools

import numpy as np
import pytest

import nashmesh
from harness.street import CAR, DISCHARGE, JudgedStreet
from nashmesh.live.model.news import Announcement
from nashmesh.simulation.site.world import World
from support import long

FIRST, LIMIT, SECONDS, BEAT = 6000, 9.0, 120.0, 10.0
HUNGRY = {"power": 7, "energy": 28, "arrives": 0, "leaves": 4}
ABSENT = {"power": 7, "energy": 0, "arrives": 0, "leaves": 0}


def street(least=0.0, has_meter=False, load=0.5, price=0.2, **more):
    """In the first slot ash discharges its battery, and the two hungry cars borrow that."""
    battery = {"capacity": 12, "power": 3, "stored": 12, "end_value": 0}
    players = {
        "ash": {"load": {"power": load}, "battery": battery},
        "birch": {"load": {"power": 0.5}, "ev": HUNGRY | {"min_power": least}},
        "cedar": {"load": {"power": 0.5}, "ev": HUNGRY | {"min_power": least}},
    }
    for name, devices in more.items():
        players[name] = {"load": {"power": 0.5}} | devices
    grid = {"price": price, "slope": 0.01, "at_most": LIMIT}
    game = nashmesh.Game(kind="market", periods=4, markets={"grid": grid}, players=players)
    world = World.of(game, FIRST, SECONDS)
    return world, JudgedStreet(world, game, has_meter)


def drawn(site, since=0.0):
    return [totals["grid"] for time, totals in site.draws if time >= since]


def wait(world, heartbeats):
    world.run_until((world.now + heartbeats * BEAT) / SECONDS)


def overloaded_heartbeats(site, since):
    return sum(total > site.limits["grid"] + 1e-6 for total in drawn(site, since)) / 2


def record_setpoints(world, name, variable):
    told, tell = [], world.on_setpoints

    def note(to, setpoints):
        tell(to, setpoints)
        if to == name:
            told.append((world.now, setpoints[variable]))

    world.on_setpoints = note
    return told


@pytest.mark.parametrize("least", [0.0, long(4.1)])
def test_when_all_is_well_hungry_cars_use_the_limit_and_no_slot_change_interrupts_them(least):
    world, site = street(least)
    world.sites["ash"].offset, world.sites["cedar"].offset = 6.0, -5.0
    world.run_until(FIRST, 0.2)
    since, told = world.now, record_setpoints(world, "birch", CAR)
    world.run_until(FIRST + 3)
    assert max(drawn(site)) <= LIMIT + 1e-6
    assert np.mean(drawn(site, since)) > 0.95 * LIMIT
    assert min(power for _, power in told) > 3  # its share, which a moment of doubt would mean
    assert max(b - a for (a, _), (b, _) in itertools.pairwise(told)) < 1.01 * BEAT


@pytest.mark.parametrize("fault", ["dies", "freezes", "is cut off"])
def test_a_battery_is_lent_only_while_its_owner_is_heard(fault):
    world, site = street()
    world.run_until(FIRST, 0.3)
    assert world.setpoints["ash"][DISCHARGE] == pytest.approx(3)
    assert world.setpoints["birch"][CAR] + world.setpoints["cedar"][CAR] == pytest.approx(10.5)
    since = world.now
    if fault == "dies":
        world.crash("ash")
    elif fault == "freezes":
        world.sites["ash"].frozen_until = world.now + 1000
    else:
        world.offline.add("ash")
    wait(world, 7)
    assert overloaded_heartbeats(site, since) <= 1
    assert world.setpoints["birch"][CAR] == pytest.approx((LIMIT - 3 * 0.5) / 2)


def test_the_load_that_a_quiet_home_had_above_its_share_is_shed_by_the_others():
    world, site = street(load=5.0)
    world.run_until(FIRST, 0.3)
    since = world.now
    world.crash("ash")
    world.run_until(FIRST + 2)
    assert overloaded_heartbeats(site, since) <= 1.5
    assert drawn(site)[-1] == pytest.approx(LIMIT, abs=0.1)


def test_a_node_that_boots_with_an_old_time_keeps_within_its_share_until_that_is_mended():
    world, site = street()
    world.run_until(FIRST, 0.1)
    world.crash("birch")
    world.run_until(FIRST + 2, 0.1)
    world.sites["birch"].offset = -2 * SECONDS
    told = record_setpoints(world, "birch", CAR)
    world.boot("birch")
    world.run_until(FIRST + 4, 0.1)
    assert max(power for _, power in told) == pytest.approx(2.5)
    assert max(drawn(site, told[0][0])) <= LIMIT + 1e-6
    world.sites["birch"].offset = 0.0
    world.run_until(FIRST + 6)
    assert world.plans[FIRST + 6]["birch"].state == "agreed"


def test_a_clock_that_was_years_ahead_blocks_nothing_once_it_is_mended():
    world, _ = street()
    for site in world.sites.values():
        site.offset = 1e6 * SECONDS
    world.run_until(FIRST + 1)
    assert world.plans[FIRST + 1_000_001]["ash"].state == "agreed"
    for site in world.sites.values():
        site.offset = 0.0
    world.run_until(FIRST + 3)
    assert {plan.state for plan in world.plans[FIRST + 3].values()} == {"agreed"}


def test_a_home_cuts_its_own_car_for_its_oven_and_the_others_shed_the_rest():
    world, site = street()
    world.run_until(FIRST, 0.1)
    since, before = world.now, world.setpoints["birch"][CAR]
    site.switch_oven("birch", 2.0)
    wait(world, 2)
    assert world.setpoints["birch"][CAR] == pytest.approx(before - 2)
    assert world.setpoints["cedar"][CAR] == pytest.approx(10.5 - before)
    site.switch_oven("birch", 8.0)
    wait(world, 3)
    assert world.setpoints["birch"][CAR] == 0
    assert world.setpoints["cedar"][CAR] == pytest.approx(10.5 - 8, abs=0.07)
    assert overloaded_heartbeats(site, since) <= 3
    site.switch_oven("birch", 0.0)
    wait(world, 5.5)
    assert drawn(site)[-1] == pytest.approx(LIMIT)


def test_spare_allowance_is_shed_before_any_device():
    slow = {"ev": HUNGRY | {"power": 1, "energy": 4}}
    world, site = street(birch=slow, cedar=slow, ash={})
    world.run_until(FIRST, 0.1)
    told = record_setpoints(world, "birch", CAR)
    site.switch_oven("ash", 5.0)
    wait(world, 6)
    assert world.sites["ash"].node.fast_loop.reports["grid"].excess > 3
    assert [power for _, power in told] == pytest.approx([1.0] * len(told))


def test_the_least_urgent_device_is_cut_first_and_an_appliance_last():
    home = {
        "ev": HUNGRY | {"power": 2, "energy": 8},
        "battery": {"capacity": 50, "power": 1, "stored": 0, "end_value": 5},
        "appliance": {"profile": [1, 1, 1, 1], "earliest": 0, "latest": 4},
    }
    game = nashmesh.Game(
        kind="market", periods=4, markets={"grid": {"at_most": 4}}, players={"ash": home}
    )
    world = World.of(game, FIRST, SECONDS)
    world.run_until(FIRST, 0.1)
    variables = [("battery", "charge"), CAR, ("appliance", "power")]
    for oven, right in [(0.5, [0.5, 2, 1]), (2, [0, 1, 1]), (3.5, [0, 0, 0])]:
        for _ in range(2):
            devices = sum(world.setpoints["ash"][one] for one in variables)
            world.give("ash", {"meter": {"power": oven + devices}})
            wait(world, 1.1)
        assert [world.setpoints["ash"][one] for one in variables] == pytest.approx(right, abs=1e-6)


@pytest.mark.long
def test_an_oven_with_a_thermostat_makes_no_relay_chatter():
    world, site = street(least=4.1)
    world.run_until(FIRST, 0.1)
    told = record_setpoints(world, "birch", CAR)
    for turn in range(12):
        site.switch_oven("birch", 0.0 if turn % 2 else 3.5)
        wait(world, 4)
    assert sum(a > 0 and b == 0 for (_, a), (_, b) in itertools.pairwise(told)) <= 2


def test_a_meter_at_the_transformer_sees_an_oven_that_no_home_reports():
    world, site = street(has_meter=True)
    for house in site.houses.values():
        house.has_meter = False
    world.run_until(FIRST, 0.1)
    since = world.now
    site.switch_oven("ash", 4.0)
    wait(world, 8)
    assert 0 < overloaded_heartbeats(site, since) <= 2
    assert drawn(site)[-6:] == pytest.approx([LIMIT] * 6)


@pytest.mark.parametrize("has_meter", [False, True])
def test_cutting_a_car_that_was_not_drawing_does_not_pass_for_shedding(has_meter):
    world, site = street(has_meter=has_meter)
    for house in site.houses.values():
        house.has_meter = not has_meter
    world.run_until(FIRST, 0.1)
    first = min(["birch", "cedar"], key=lambda name: world.sites[name].node.fast_loop.rank)
    site.move_car(first, is_here=False, tells=False)
    site.switch_oven(first, world.setpoints[first][CAR] + 0.2)
    since = world.now
    wait(world, 10)
    assert 0 < overloaded_heartbeats(site, since) <= 5


def test_a_lowered_limit_is_kept_within_the_slot_even_if_one_home_cannot_hear_of_it():
    world, site = street()
    world.run_until(FIRST, 0.1)
    world.island = {"cedar"}
    world.announce(
        "limit", lambda node, now: node.take_news("grid", "at_most", Announcement(values=[5]), now)
    )
    site.limits["grid"], since = 5.0, world.now
    wait(world, 8)
    assert overloaded_heartbeats(site, since) <= 4
    assert world.setpoints["cedar"][CAR] == pytest.approx((LIMIT - 3 * 0.5) / 2)


def test_a_car_that_cannot_wait_starts_at_once_and_one_that_can_waits_for_its_plan():
    car = {"ev": ABSENT | {"min_power": 1.4}}
    world, site = street(least=1.4, birch=car, cedar=car, ash={})
    world.run_until(FIRST, 0.1)
    world.give("birch", {"ev": {"energy": 9.0, "leaves": 1.0}})
    world.give("cedar", {"ev": {"energy": 2.0, "leaves": 3.0}})
    wait(world, 0.5)
    assert (world.setpoints["birch"][CAR], world.setpoints["cedar"][CAR]) == (pytest.approx(7), 0)
    world.run_until(FIRST + 4)
    assert site.energy["birch", "ev"] == pytest.approx(9, abs=7 * BEAT / SECONDS)


def test_a_car_that_repeats_what_its_plan_knows_still_waits_for_the_cheap_hours():
    car = {"ev": {"power": 7, "energy": 13, "arrives": 0, "leaves": 4}}
    world, _ = street(price=[0.9, 0.9, 0.1, 0.1], birch=car, cedar={}, ash={})
    world.run_until(FIRST, 0.1)
    world.give("birch", {"ev": {"energy": 13.0}})
    wait(world, 2)
    assert world.setpoints["birch"][CAR] == pytest.approx(0, abs=1e-6)


def evenly_charging_car():
    """Its plans give it 1 kWh in each of three slots, of its home's share of 3 kW less 0.5."""
    car = {"ev": {"power": 7, "energy": 3, "arrives": 0, "leaves": 3, "delay_cost": 0}}
    game = nashmesh.Game(
        kind="market",
        periods=4,
        markets={"grid": {"price": 0.2, "slope": 0.01, "at_most": 3.0}},
        players={"birch": {"load": {"power": 0.5}} | car},
    )
    return World.of(game, FIRST, SECONDS)


@pytest.mark.parametrize(("needs", "power"), [(0.5, 1.0), (0.9, 2.5)])
def test_what_a_plan_gave_earlier_in_the_slot_does_not_fill_a_car_now(needs, power):
    world = evenly_charging_car()
    world.run_until(FIRST + 2, 0.5)
    world.give("birch", {"ev": {"energy": needs}})
    wait(world, 0.2)
    assert world.setpoints["birch"][CAR] == pytest.approx(power, abs=1e-4)


@pytest.mark.parametrize("when", [0.001, 0.5, 0.9])
def test_a_car_that_its_charger_finds_behind_gets_what_is_spare_however_little_it_lacks(when):
    world = evenly_charging_car()
    world.run_until(FIRST + 2, when)
    assert world.setpoints["birch"][CAR] == pytest.approx(1, abs=1e-4)
    site = world.sites["birch"]
    site.node.note_behind("ev", 1.01 * (1 - when), (FIRST + 3) * SECONDS, world.clock(site))
    wait(world, 1)
    assert world.setpoints["birch"][CAR] == pytest.approx(2.5)
    world.run_until(FIRST + 3, 0.01)
    assert world.setpoints["birch"][CAR] == 0
    assert world.plans[FIRST + 3]["birch"].shortfall == 0


@pytest.mark.parametrize("said", [{"leaves": 0.0}, {"energy": 0.0}])
def test_a_car_that_leaves_frees_its_power_at_once_and_comes_back_tomorrow(said):
    car = {"ev": {"power": 2, "energy": 6, "arrives": 0, "leaves": 3}}
    world, _ = street(birch=car, cedar={})
    world.run_until(FIRST, 0.01)
    assert world.setpoints["birch"][CAR] == pytest.approx(2)
    world.give("birch", {"ev": said})
    wait(world, 0.2)
    told = record_setpoints(world, "birch", CAR)
    assert world.setpoints["birch"][CAR] == 0
    world.run_until(FIRST + 3, 0.9)
    assert {power for _, power in told} == {0}
    assert world.plans[FIRST + 2]["birch"].shortfall == pytest.approx(0, abs=1e-6)
    world.run_until(FIRST + 6)
    planned = [world.plans[FIRST + k]["birch"].devices["ev"]["charge"][0] for k in (4, 5, 6)]
    assert planned == pytest.approx([2, 2, 2])


def test_energy_that_was_cut_from_a_car_is_planned_again():
    car = {"ev": {"power": 7, "energy": 8, "arrives": 0, "leaves": 4, "delay_cost": 0}}
    world, site = street(birch=car, cedar={}, ash={})
    told = record_setpoints(world, "birch", CAR)
    world.run_until(FIRST, 0.1)
    site.switch_oven("birch", 7.5)
    wait(world, 7)
    assert world.setpoints["birch"][CAR] == 0
    site.switch_oven("birch", 0.0)
    world.run_until(FIRST + 4, 0.001)
    energy = sum(power * (b - a) / SECONDS for (a, power), (b, _) in itertools.pairwise(told))
    assert energy == pytest.approx(8, abs=0.1)


def test_what_a_car_missed_in_one_stay_is_not_owed_in_the_next():
    car = {"ev": {"power": 2, "energy": 3, "arrives": 0, "leaves": 3}}
    world, _ = street(birch=car, cedar={}, ash={})
    for arrival in (FIRST, FIRST + 4):
        world.run_until(arrival, 0.1)
        world.sites["birch"].node.home.observations.note_deviation("ev", -2.0, 0.7 * BEAT)
    world.run_until(FIRST + 7)
    planned = [world.plans[FIRST + k]["birch"].devices["ev"]["charge"][0] for k in (4, 5, 6)]
    assert sum(planned) == pytest.approx(3, abs=1e-4)


def test_a_lasting_error_corrects_the_near_forecast_and_a_kettle_does_not():
    world, site = street(birch={}, cedar={}, ash={})
    world.run_until(FIRST - 1, 0.5)
    site.switch_oven("ash", 2.0)
    world.run_until(FIRST + 1, 0.5)
    site.switch_oven("birch", 2.0)
    wait(world, 2)
    site.switch_oven("birch", 0.0)
    world.run_until(FIRST + 2, 0.5)
    plans = world.plans[FIRST + 3]
    assert plans["ash"].buys["grid"] == pytest.approx([2.5, 1.5, 1, 0.75], abs=0.02)
    assert plans["birch"].buys["grid"] == pytest.approx([0.5] * 4)
    site.houses["ash"].has_meter = False
    world.run_until(FIRST + 5)
    assert world.plans[FIRST + 5]["ash"].buys["grid"] == pytest.approx([0.5] * 4)


def test_heartbeats_and_readings_write_nothing_and_say_nothing_of_a_home_that_is_within_its_share():
    world, _ = street(birch={}, cedar={}, ash={})
    world.run_until(FIRST, 0.2)
    saves = [site.saves for site in world.sites.values()]
    world.run_until(FIRST, 0.99)
    assert [site.saves for site in world.sites.values()] == saves
    report = world.sites["ash"].node.fast_loop.reports["grid"]
    assert report.model_dump(exclude_defaults=True) == {"portion": 1 / 3}
