"""Each device against an answer worked out by hand."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import nashmesh
from market_games import alone, game, solved


def near(values):
    return approx(values, abs=1e-6)


def test_a_battery_buys_low_and_sells_high_and_ends_where_it_began():
    battery = {"capacity": 4, "power": 10, "efficiency": 0.8, "wear": 0.1}
    solution = alone({"battery": battery}, [1, 5], hours=0.5)
    # 2 more fit in: that takes 2 / 0.8 = 2.5 in half an hour, and gives back 1.6.
    schedule = solution.devices["me"]["battery"]
    assert schedule == {"charge": near([5, 0]), "discharge": near([0, 3.2]), "stored": near([4, 2])}
    me = solution.result.players["me"]
    assert (me.cost, me.pays) == near((0.1 * (2.5 + 1.6), 2.5 - 5 * 1.6))


@pytest.mark.parametrize(
    ("energy", "charge"), [(5, [0, 1, 4, 0, 0]), (12, [0, 4, 4, 4, 0]), (0, [0] * 5)]
)
def test_a_car_charges_in_the_cheapest_periods_of_its_stay(energy, charge):
    car = {"power": 4, "energy": energy, "arrives": 1, "leaves": 4}
    assert alone({"ev": car}, [0, 2, 1, 3, 0]).buys["me"]["grid"] == near(charge)


def test_a_car_s_stay_may_be_given_by_the_clock_and_begin_and_end_within_periods():
    car = {"power": 1, "energy": 2, "arrives": "23:30", "leaves": "2027-01-06T02:45"}
    solution = alone({"ev": car}, [0, 0, 4, 5, 0], start="2027-01-05T22:00")
    assert solution.buys["me"]["grid"] == near([0, 0.5, 0.75, 0, 0.75])


def test_solar_is_curtailed_when_the_price_is_negative():
    assert alone({"solar": {"power": [3, 2]}}, [1, -1]).devices["me"]["solar"]["output"] == near(
        [3, 0]
    )


def test_a_generator_makes_its_marginal_cost_the_price():
    plant = {"min": 1, "max": 8, "unit_cost": 2, "quadratic_cost": 0.5, "fixed_cost": 3}
    solution = alone({"generator": plant}, [0, 6, 20], hours=2)
    assert solution.devices["me"]["generator"]["output"] == near([1, 4, 8])
    assert solution.result.cost == near(2 * (3 * 3 + 2 * 13 + 0.5 * 81))


@pytest.mark.parametrize(("before", "output"), [({}, [6, 8, 10]), ({"output": 1}, [3, 5, 7])])
def test_a_ramp_is_for_an_hour(before, output):
    plant = {"max": 10, "unit_cost": 1, "ramp": 4, **before}
    solution = alone({"generator": plant}, [0, 0, 9], hours=0.5)
    assert solution.devices["me"]["generator"]["output"] == near(output)


@pytest.mark.parametrize(
    ("limits", "output", "cost"),
    [
        ({}, [2, 4, 8], 10 + 12 + 24),
        ({"min": 0, "max": 9}, [0, 4, 9], 8 + 12 + 27),
        ({"min": 5, "max": 6}, [5, 5, 6], 15 + 15 + 18),
    ],
)
def test_a_curve_goes_on_beyond_its_ends(limits, output, cost):
    solution = alone({"generator": {"curve": [[2, 10], [4, 12], [8, 24]], **limits}}, [0, 2, 4])
    assert solution.devices["me"]["generator"]["output"] == near(output)
    assert solution.result.cost == near(cost)


def test_a_meter_sees_the_net_power_wherever_it_is_listed():
    devices = {
        "meter": {"import_fee": 0.5, "max_export": 2},
        "load": {"power": [1, 3, 2]},
        "solar": {"power": [9, 1, 0]},
    }
    solution = alone(devices, [1, -0.2, 1])
    assert solution.buys["me"]["grid"] == near([-2, 2, 2])  # the fee outweighs the negative price
    assert solution.result.cost == near(0.5 * 4)
    assert set(solution.devices["me"]) == {"solar"}


def test_max_import_spreads_a_charge():
    devices = {
        "ev": {"power": 9, "energy": 5, "arrives": 0, "leaves": 2},
        "meter": {"max_import": 3},
    }
    assert alone(devices, [1, 2]).buys["me"]["grid"] == near([3, 2])


def test_a_car_may_need_all_that_its_meter_lets_through():
    car = {"power": 9, "energy": 0.6, "arrives": 0, "leaves": 3}
    devices = {"ev": car, "load": {"power": 0.1}, "meter": {"max_import": 0.3}}
    assert alone(devices, [1, 2, 3]).buys["me"]["grid"] == near([0.3] * 3)


def test_power_counts_in_each_market_by_its_weight_and_a_device_may_have_its_own():
    me = {
        "markets": {"L1": 0.25, "L2": 0.75},
        "load": {"power": 4},
        "oven": {"type": "load", "power": 2, "markets": ["L1"]},
    }
    solution = solved({"me": me}, {"L1": {"price": 1}, "L2": {"price": 10}})
    assert solution.buys["me"] == {"L1": near([3]), "L2": near([3])}
    assert solution.result.players["me"].pays == near(33)


def test_a_full_line_in_a_ring_drives_prices_apart():
    """Two thirds of the cheap power take the direct line, so it can make 60 of the 90."""
    lines = [
        {"from": "a", "to": "b", "reactance": 1},
        {"from": "b", "to": "c", "reactance": 1},
        {"from": "a", "to": "c", "reactance": 1, "limit": 40},
    ]
    players = {
        "cheap": {"markets": ["a"], "generator": {"max": 100, "unit_cost": 10}},
        "dear": {
            "markets": ["c"],
            "generator": {"max": 100, "unit_cost": 30},
            "load": {"power": 90},
        },
        "grid": {"network": {"lines": lines}},
    }
    solution = solved(players, {bus: {"equals": 0} for bus in "abc"})
    assert [solution.markets[bus]["price"][0] for bus in "abc"] == near([10, 20, 30])
    assert solution.devices["grid"]["network"] == {
        "a-b": near([20]),
        "b-c": near([20]),
        "a-c": near([40]),
    }


def own(function, price=(1, 3), **keys):
    return alone({"mine": {"model": function, **keys}}, list(price))


def test_a_device_of_one_s_own_agrees_with_cvxpy_s_own_answer():
    def tank(periods, hours, wanted, weight):
        flow = cp.Variable((2, periods), bounds=[-1, 2], name="flow")
        level = cp.Variable(name="level", nonneg=True)
        power = cp.sum(flow, axis=0) + 0.5
        cost = (
            7 + cp.quad_form(flow[0], np.array([[2, 1], [1, 2]])) + cp.sum_squares(flow[1] - wanted)
        )
        cost += weight * cp.norm1(flow[0]) + cp.square(level - 3) + cp.max(flow[1])
        return nashmesh.Device(power=power, cost=cost, constraints=[cp.sum(flow) >= level])

    device = tank(2, 1, np.array([1.0, 2.0]), 0.1)
    problem = cp.Problem(cp.Minimize(device.cost + device.power @ [1, 3]), device.constraints)
    problem.solve(cp.CLARABEL)
    solution = own(tank, wanted=[1, 2], weight=0.1)
    assert solution.result.cost == approx(device.cost.value, abs=1e-5)
    assert solution.devices["me"]["mine"] == {
        one.name(): approx(np.ravel(one.value), abs=1e-5) for one in problem.variables()
    }


def test_a_device_of_one_s_own_needs_no_variables():
    solution = own(lambda periods, hours: nashmesh.Device(power=2, cost=5))
    assert (solution.buys["me"]["grid"], solution.result.cost) == (near([2, 2]), near(5))


def with_variable(make, **attributes):
    return lambda periods, hours: make(cp.Variable(periods, name="v", **attributes))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (with_variable(lambda v: nashmesh.Device(power=v), boolean=True), "integer variables"),
        (with_variable(lambda v: nashmesh.Device(power=v, cost=cp.norm(v))), "needs a cone"),
        (with_variable(lambda v: nashmesh.Device(power=v, cost=cp.sum(cp.exp(v)))), "needs a cone"),
        (with_variable(lambda v: nashmesh.Device(power=v, cost=-cp.sum_squares(v))), "not convex"),
        (with_variable(lambda v: nashmesh.Device(power=cp.abs(v))), "power must be linear"),
        (with_variable(lambda v: nashmesh.Device(power=cp.hstack([v, v]))), "a power for each"),
        (with_variable(lambda v: nashmesh.Device(power=v, cost=v)), "one cost"),
        (
            with_variable(lambda v: nashmesh.Device(power=v, constraints=v >= 0)),
            "a list of constraints",
        ),
        (
            with_variable(lambda v: nashmesh.Device(power=v, constraints=[v >= 1, v <= 0])),
            "contradict",
        ),
        (with_variable(lambda v: nashmesh.Device(power=v + np.nan)), "NaN"),
        (with_variable(lambda v: nashmesh.Device(power=v + cp.Variable(name="v"))), 'the name "v"'),
        (with_variable(lambda v: v), "must return a nashmesh.Device"),
        (with_variable(lambda v: 1 / 0), "raised ZeroDivisionError at "),
        (lambda periods, hours, size: None, "missing a required argument: 'size'"),
    ],
)
def test_a_device_that_cannot_be_used_is_named(function, message):
    with pytest.raises(nashmesh.InputError, match="me: mine: ") as caught:
        own(function)
    assert message in str(caught.value)


def test_a_device_of_one_s_own_is_behind_the_meter_only_if_it_is_listed_before(caplog):
    pump = {"pump": {"model": lambda periods, hours: nashmesh.Device(power=2)}}
    meter = {"meter": {"import_fee": 1}}
    assert (alone(pump | meter, [0]).result.cost, caplog.text) == (near(2), "")
    assert alone(meter | pump, [0]).result.cost == 0
    assert "me: its meter does not count pump" in caplog.text


CAR = {"power": 2, "energy": 4, "arrives": 0, "leaves": 3}


@pytest.mark.parametrize(
    ("devices", "message"),
    [
        (
            {"ev": CAR | {"energy": 7}},
            "me.ev: its energy of 7 cannot be charged in its stay: 3 period(s) at full power give 6",
        ),
        (
            {"ev": CAR | {"leaves": 4}},
            "me.ev: arrives (0) and leaves (4) must lie between 0 and periods (3)",
        ),
        ({"ev": CAR | {"arrives": 2, "leaves": 1}}, "me.ev: it leaves (1) before it arrives (2)"),
        ({"ev": CAR | {"arrives": 0.5}}, "me.ev.arrives: must be a whole number"),
        ({"ev": CAR | {"arrives": "18:00"}}, "times need `start`"),
        (
            {"ev": CAR | {"power": [1, -2, 1]}},
            "me.ev.power: must not be negative, but is -2 in period 1",
        ),
        ({"ev": CAR | {"power": [1, 2]}}, "me.ev.power: has 2 number(s), but there are 3 periods"),
        ({"ev": CAR | {"power": "2"}}, "me.ev.power: must be a number, not '2'"),
        ({"ev": CAR | {"power": float("nan")}}, "me.ev.power: must be a number"),
        (
            {"ev": CAR | {"power": {"mean": 1, "std": 1}}},
            "me.ev.power: give a number, a list, or { series",
        ),
        (
            {"battery": {"capacty": 1, "power": 1}},
            'me.battery: unknown key "capacty" (did you mean "capacity"?)',
        ),
        ({"battery": {"capacity": 1, "power": 1, "stored": 2}}, "stored is 2, above its capacity"),
        (
            {"battery": {"capacity": 1, "power": 1, "efficiency": 95}},
            "me.battery.efficiency: must be less than or equal to 1",
        ),
        ({"batery": {}}, 'me.batery: no device of the type "batery" (did you mean "battery"?)'),
        ({"generator": {"max": 1}}, 'me.generator: the key "unit_cost" is missing'),
        (
            {"generator": {"min": [0, 0, 2], "max": 1, "unit_cost": 1}},
            "min is above max in period 2",
        ),
        ({"generator": {"curve": [[0, 0], [1, 5], [2, 6]]}}, "me.generator.curve: is not convex"),
        ({"load": {"power": {"mean": 1, "std": -1}}}, "me.load.power: std is negative"),
        ({"load": 3}, "load must be a table"),
        (
            {"load": {"power": [1, 5, 1]}, "meter": {"max_import": 2}},
            "me: meter: max_import is exceeded by 3 in period 1",
        ),
        (
            {"load": {"power": 1}, "market": "grid"},
            'unknown key "market" (did you mean "markets"?)',
        ),
        (
            {"load": {"power": 1}, "markets": ["gird"]},
            'me.markets: no market named "gird" (did you mean "grid"?)',
        ),
        ({"load": {"power": 1, "markets": ["gird"]}}, 'me.load: no market named "gird"'),
        ({"pump": {"model": "nowhere.py:pump"}}, "me.pump.model: "),
        (
            {"ev": CAR, "meter": {"max_import": 1}},
            "me: no schedule keeps all the limits of its ev and meter",
        ),
        (
            {"generator": {"min": [0, 0, 8], "max": [1, 9, 9], "unit_cost": 1, "ramp": 3}},
            "all the limits of its generator",
        ),
        ({"a\nb": {"type": "solar", "power": 1}}, "a name must not have control characters"),
        ({"meter": {}}, "has a meter and nothing behind it"),
        ({}, "has no devices"),
    ],
)
def test_bad_input_names_the_player_the_device_and_the_key(devices, message):
    with pytest.raises(nashmesh.InputError) as caught:
        _ = game({"me": devices}, periods=3).traders
    assert message in str(caught.value)


def test_a_battery_without_losses_never_charges_and_discharges_at_once():
    schedule = alone({"battery": {"capacity": 4, "power": 10}}, [1, 5]).devices["me"]["battery"]
    assert schedule == {"charge": near([2, 0]), "discharge": near([0, 2]), "stored": near([4, 2])}
