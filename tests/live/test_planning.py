"""A community from slot to slot, in virtual time."""

import json
import sys

import numpy as np
import pytest

import nashmesh
from nashmesh.live.agreement.group_formation import Call
from nashmesh.live.agreement.planner import PublishedPlan
from nashmesh.live.io.reports import StatusReport
from nashmesh.live.model import inputs
from nashmesh.simulation.site.world import World

PRICE, LOAD, LIMIT = [0.3, 0.2, 0.1, 0.12, 0.25, 0.4], [1.0, 0.5, 0.4, 0.4, 0.8, 1.6], 9.0
FIRST = 6000  # period 0


def community(turn=0, stored=2.0, **more):
    """As `simulate` would be given the horizon that starts `turn` periods later."""

    def car(energy, arrives):
        return {
            "power": 7,
            "energy": energy,
            "arrives": arrives - turn,
            "leaves": 5 - turn,
            "delay_cost": 0.0005,
        }

    load = {"power": np.roll(LOAD, -turn)}
    players = {
        "ash": {
            "load": load,
            "battery": {"capacity": 6, "power": 2, "stored": stored, "wear": 0.01},
        },
        "birch": {"load": load, "ev": car(12, 2)},
        "cedar": {"load": load, "ev": car(5, 1)},
    }
    grid = {"price": np.roll(PRICE, -turn), "slope": 0.005, "at_most": LIMIT}
    return nashmesh.Game(kind="market", periods=6, markets={"grid": grid}, players=players | more)


def states(world, slot):
    return {name: (plan.state, plan.group) for name, plan in world.plans[slot].items()}


def assert_like_simulate(plans, game):
    right = nashmesh.solve(game)
    for name, plan in plans.items():
        np.testing.assert_allclose(plan.buys["grid"], right.buys[name]["grid"], atol=1e-6)
        np.testing.assert_allclose(
            plan.prices["grid"], right.result.markets["grid"].price, rtol=1e-6
        )
        assert plan.buys["grid"][0] <= plan.allowance["grid"]
    assert sum(plan.allowance["grid"] for plan in plans.values()) == pytest.approx(LIMIT)


def test_without_faults_each_plan_is_that_of_simulate_on_its_horizon():
    world = World.of(community(), FIRST)
    world.run_until(FIRST + 1)
    assert set(states(world, FIRST).values()) == {("agreed", 3)}
    assert_like_simulate(world.plans[FIRST], community())
    stored = world.plans[FIRST]["ash"].devices["battery"]["stored"][0]
    assert stored != 2.0
    assert_like_simulate(world.plans[FIRST + 1], community(turn=1, stored=stored))
    assert world.plans[FIRST + 1]["ash"].before.allowance == world.plans[FIRST]["ash"].allowance


def test_over_two_days_each_car_gets_its_energy_each_day_with_two_writes_a_slot():
    world = World.of(community(), FIRST)
    world.run_until(FIRST + 11, 0.01)
    done = [world.plans[FIRST + k] for k in range(12)]
    charged = np.array([plans["birch"].devices["ev"]["charge"][0] for plans in done])
    np.testing.assert_allclose(charged.reshape(2, 6).sum(axis=1), 12, rtol=1e-6)
    assert max(sum(one.buys["grid"][0] for one in plans.values()) for plans in done) <= LIMIT
    assert max(site.saves for site in world.sites.values()) <= 2 * 12


def test_the_rest_go_on_without_the_root_and_it_comes_back():
    world = World.of(community(), FIRST)
    world.run_until(FIRST - 1, 0.032)
    world.crash("ash")
    world.run_until(FIRST + 1)
    assert states(world, FIRST) == dict.fromkeys(["birch", "cedar"], ("alone", 1))
    assert states(world, FIRST + 1) == dict.fromkeys(["birch", "cedar"], ("agreed", 2))
    assert sum(one.allowance["grid"] for one in world.plans[FIRST + 1].values()) == pytest.approx(6)
    world.boot("ash")
    world.run_until(FIRST + 2)
    assert set(states(world, FIRST + 2).values()) == {("agreed", 3)}


def test_both_sides_of_a_partition_go_on():
    world = World.of(community(dogwood={"load": {"power": 1}}), FIRST)
    world.island = {"ash", "cedar"}
    world.run_until(FIRST)
    assert list(states(world, FIRST).values()) == [("agreed", 2)] * 4


def test_without_a_broker_each_plans_alone_and_says_what_it_lacks():
    world = World.of(community(), FIRST)
    world.offline = set(world.sites)
    world.run_until(FIRST, 0.01)
    birch = world.sites["birch"].node.plan(FIRST)
    assert (birch.state, birch.allowance["grid"]) == ("alone", pytest.approx(3))
    assert birch.shortfall == pytest.approx(12 - (3 * 3 - 0.4 - 0.4 - 0.8))
    assert max(birch.buys["grid"]) <= 3 + 1e-6


def test_a_pending_plan_can_be_followed_within_its_allowance():
    pending = []
    world = World.of(community(), FIRST + 2, on_plan=lambda _, plan: pending.append(plan))
    world.run_until(FIRST + 2)
    assert world.plans[FIRST + 2]["birch"].buys["grid"][0] > 3
    pending = [plan for plan in pending if plan.state == "pending"]
    assert len(pending) == 3
    assert all(plan.buys["grid"][0] <= plan.allowance["grid"] <= 3 for plan in pending)
    assert not any(plan.excess for plan in pending)


def test_loads_beyond_the_limit_still_get_a_plan_that_says_so():
    world = World.of(community(dogwood={"load": {"power": 10}}), FIRST)
    world.run_until(FIRST)
    plans = world.plans[FIRST]
    assert set(states(world, FIRST).values()) == {("agreed", 4)}
    assert sum(plan.allowance["grid"] for plan in plans.values()) <= LIMIT
    bought = sum(plan.buys["grid"][0] for plan in plans.values())
    assert sum(plan.excess["grid"] for plan in plans.values()) == pytest.approx(bought - LIMIT)
    assert plans["birch"].shortfall == pytest.approx(12)


def test_a_clock_that_is_far_off_is_noticed_and_one_a_little_off_is_not():
    world = World.of(community(), FIRST)
    world.sites["ash"].offset, world.sites["birch"].offset = 3.0, 0.9
    world.run_until(FIRST + 1)
    assert states(world, FIRST + 1) == {
        "ash": ("alone", 1),
        "birch": ("agreed", 2),
        "cedar": ("agreed", 2),
    }
    assert "ahead of the others" in world.sites["ash"].node.planner.problem
    assert world.sites["birch"].node.planner.problem is None


def test_files_from_two_splits_are_not_pooled():
    world = World.of(community(dogwood={"load": {"power": 1}}), FIRST)
    world.sites["ash"].build_home = World.of(community(), FIRST).sites["ash"].build_home
    world.run_until(FIRST)
    assert set(states(world, FIRST).values()) == {("alone", 1)}
    assert "split again" in world.sites["birch"].node.planner.problem


def test_a_car_that_arrives_is_in_the_next_plan_and_is_filled():
    world = World.of(community(), FIRST + 5)
    world.run_until(FIRST + 4, 0.5)
    world.give("cedar", {"ev": {"energy": 4.0, "leaves": 2.0}})
    world.run_until(FIRST + 8, 0.01)
    assert sum(world.plans[FIRST + 6]["cedar"].devices["ev"]["charge"][:2]) == pytest.approx(4)
    charged = [world.plans[FIRST + k]["cedar"].devices["ev"]["charge"][0] for k in (6, 7, 8)]
    assert (sum(charged[:2]), charged[2]) == (pytest.approx(4), 0)


def test_a_measured_battery_beats_the_plan_and_a_forecast_counts_from_the_next_slot():
    world = World.of(community(), FIRST + 1)
    world.run_until(FIRST, 0.5)
    world.give(
        "ash", {"battery": {"stored": 5.5}, "load": {"power": [6.0, 5.0, 4.0, 3.0, 2.0, 1.0]}}
    )
    world.run_until(FIRST + 2)
    plan = world.plans[FIRST + 2]["ash"]
    net = np.subtract(*(plan.devices["battery"][key] for key in ("charge", "discharge")))
    assert plan.devices["battery"]["stored"][0] - net[0] == pytest.approx(5.5)
    np.testing.assert_allclose(plan.buys["grid"] - net, [6, 5, 4, 3, 2, 1], atol=1e-6)


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b"\xff\x00junk", "must be JSON"),
        (b"[" * 60_000, "must be JSON"),
        (b'{"ev": 3}', "must be a table"),
        (b'{"ev": {"energy": 1}}' + b" " * 70_000, "the limit is 65,536"),
        (b'{"bettery": {"stored": 1}}', "no device named"),
        (b'{"ev": {"enrgy": 1}}', "unknown key"),
        (b'{"ev": {"energy": NaN}}', "must be a number"),
        (b'{"ev": {"energy": true}}', "must be a number"),
        (b'{"ev": {"energy": -1}}', "greater than or equal to 0"),
        (b'{"ev": {"energy": 1e9}}', "out of all proportion"),
        (b'{"ev": {"energy": 1' + b"0" * 400 + b"}}", "must be a number"),
        (b'{"load": {"power": 2}, "ev": {"leaves": "soon"}}', "must be a date and time"),
        (b'{"ev": {"leaves": -9}}', "in the past"),
        (b'{"ev": {"arrives": 4, "leaves": 2}}', "before it arrives"),
        (b'{"ev": {"energy": 1}, "time": 5}', "over a slot"),
        (b'{"load": {"power": [1, 2]}}', "there are 6 periods"),
        (b'{"load": {"power": {"series": "/etc/passwd", "column": "x"}}}', "must be a number"),
        (b'{"load": {"model": "os:system"}}', "cannot be set"),
        (b'{"load": {"markets": 1}}', "cannot be set"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_input_is_named_and_changes_nothing(payload, cause):
    world = World.of(community(), FIRST)
    home = world.sites["cedar"].build_home(world.sites["cedar"].disk)
    with pytest.raises(nashmesh.InputError, match=cause):
        home.take(inputs.whole(payload, False, world.now, world.timetable)[0], world.now)
    assert home.knowledge.known.news == {}


def test_observers_see_no_total_that_is_one_players_plan():
    world = World.of(community(), FIRST)
    world.run_until(FIRST)
    site = world.sites["ash"]
    alone = PublishedPlan(site.node.home.alone(), "ash", 0.0)
    for shares in (False, True):
        report = StatusReport(world.timetable, shares)
        report.add_plan(alone)
        fields = report.fields(site.node, [], world.clock(site))
        assert (fields["live"].recent[-1].markets["grid"].total is not None) == shares
        assert bool(fields["markets"]) == ("decisions" in fields) == shares


def test_reading_calls_for_months_leaves_nothing_behind():
    def read(slots):
        for slot in slots:
            call = {
                "slot": slot,
                "time": 0,
                "horizon": [1, 1, 1],
                "nonce": f"{slot:016x}",
                "portions": {},
            }
            Call.model_validate_json(json.dumps(call))

    read(range(10))
    before = sys.getallocatedblocks()
    read(range(10, 5000))
    assert sys.getallocatedblocks() - before < 500
