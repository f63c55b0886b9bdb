"""Heat pumps, reserves, fees, bills and stays on the clock, against answers worked out by hand."""

from datetime import datetime
from zoneinfo import ZoneInfo

import cvxpy as cp
import pytest
from pytest import approx

import nashmesh
from market_games import alone, game, solved
from support import write

PUMP = {"power": 2, "cop": 2, "inertia": 4, "loss": 0, "outside": 0, "low": 20, "high": 22}
"""At full power it warms the house by one degree an hour."""
BATTERY = {"capacity": 10, "power": 2}
NIGHT = {"power": 11, "energy": 30, "arrives": "18:00", "leaves": "07:00"}
BERLIN = {"timezone": "Europe/Berlin"}


def near(values):
    return approx(values, abs=1e-5)


def test_a_cold_house_warms_up_as_fast_as_it_can_whatever_the_price():
    pump = alone({"heat_pump": PUMP | {"temperature": 17.5}}, [9, 9, 9, 1]).devices["me"][
        "heat_pump"
    ]
    assert pump == {"power": near([2, 2, 1, 0]), "temperature": near([18.5, 19.5, 20, 20])}


def test_a_cold_house_takes_what_the_others_leave_and_pays_no_penalty():
    players = {
        "cold": {"heat_pump": PUMP | {"temperature": 15}},
        "car": {"ev": {"power": 2, "energy": 2, "arrives": 0, "leaves": 1}},
    }
    solution = solved(players, {"grid": {"price": 1, "at_most": 3}}, periods=2)
    cold = solution.result.players["cold"]
    assert (cold.buys["grid"], cold.bill, cold.cost) == (near([1, 2]), near(3), near(0))


def test_in_a_warm_house_the_pump_is_off_even_at_a_negative_price():
    pump = PUMP | {"temperature": 28, "loss": 0.4}
    schedule = alone({"heat_pump": pump}, [-1, -1, -1]).devices["me"]["heat_pump"]
    assert schedule["temperature"] == near([25.2, 22.68, 20.412 + 1])


@pytest.mark.parametrize(
    ("keys", "stored"),
    [
        ({"stored": 6, "reserve": 3, "end_value": 0}, [4, 3, 3]),
        ({"stored": 0, "reserve": 3}, [2, 3, 3]),  # it starts below, and is charged back
        ({"stored": 6, "end_value": 2.5}, [4, 6, 8]),
        ({"stored": 4, "reserve": [0, 6, 0], "power": [2, 2, 0], "end_value": 0}, [4, 6, 6]),
    ],
)
def test_a_battery_keeps_its_reserve_and_values_its_end(keys, stored):
    assert alone({"battery": BATTERY | keys}, [3, 2, 1]).devices["me"]["battery"]["stored"] == near(
        stored
    )


def test_a_negative_fee_is_earned_on_imports_only():
    devices = {"load": {"power": 1}, "solar": {"power": 3}, "meter": {"import_fee": [-0.5, -4]}}
    me = alone(devices, [1, 1]).result.players["me"]
    assert (me.buys["grid"], me.bill) == (near([-2, 1]), near(-2 + 1 - 4))


def test_a_bill_has_the_slope_and_the_fees_but_not_the_worth_of_the_limit():
    car = {"power": 9, "energy": 5, "arrives": 0, "leaves": 2}
    players = {"me": {"ev": car, "meter": {"import_fee": 0.5, "peak_fee": 0.1, "peak": 1}}}
    grid = {"price": [1, 9], "slope": 0.1, "at_most": 3}
    me = solved(players, {"grid": grid}, periods=2).result.players["me"]
    assert me.bill == near(3 * 1.3 + 2 * 9.2 + 5 * 0.5 + 2 * 0.1)
    assert me.pays > 3 * 9


def test_a_shortfall_is_reported_by_device_and_in_all():
    car = {"power": 2, "energy": 7, "arrives": 0, "leaves": 2, "shortfall_cost": 5}
    result = alone({"ev": car}, [1, 6]).result
    assert (result.shortfall, result.players["me"].shortfalls) == (near(5), {"ev": near(5)})
    assert alone({"load": {"power": 1}}, [1]).result.shortfall is None


def stays(car, start, periods=24, begins=None):
    """Those in the horizon. With `begins`, of a live plan from that local time."""
    whole = game({"me": {"ev": car}}, periods=periods, start=start, **BERLIN)
    file = whole.trader_files["me"]
    window = file.window(whole.sources)
    if begins:
        unix = datetime.fromisoformat(begins).replace(tzinfo=ZoneInfo("Europe/Berlin")).timestamp()
        window = file.window(whole.sources, round((unix - window.begins) / 3600), unix, True)
    return [(one.arrives, one.leaves) for one in file.trader_for(window).accounts.stays]


@pytest.mark.parametrize(
    ("keys", "start", "periods", "expected"),
    [
        ({}, "2027-01-12T00:00", 48, [(18, 31)]),
        ({}, "2027-03-27T12:00", 24, [(6, 18)]),  # the clocks go forward
        ({}, "2027-10-30T12:00", 24, [(6, 20)]),
        ({"leaves": "18:00"}, "2027-01-12T12:00", 48, [(6, 30)]),
        ({"arrives": 22}, "2027-01-12T00:00", 48, [(22, 31)]),
        ({"days": "daily"}, "2027-03-26T12:00", 72, [(6, 19), (30, 42), (53, 66)]),
        ({"days": "daily"}, "2027-01-12T06:00", 24, [(-12, 1), (12, 25)]),
        ({"days": ["mon", "Wed"]}, "2027-01-11T12:00", 96, [(6, 19), (54, 67)]),
    ],
)
def test_a_stay_follows_the_local_clock(keys, start, periods, expected):
    assert stays(NIGHT | keys, start, periods) == expected


def test_live_a_stay_is_daily_and_on_the_summer_s_clock_whatever_the_horizon():
    assert stays(NIGHT, "2027-01-12T12:00", 48, "2027-07-02T12:00") == [(6, 19), (30, 43)]
    assert stays(NIGHT, "2027-01-12T12:00", 24, "2027-07-03T05:00") == [(-11, 2), (13, 26)]


def following(devices, first, done, **top):
    whole = game({"me": devices}, periods=4, **top)
    file = whole.trader_files["me"]
    window = file.window(whole.sources, first, lenient=True)
    return file.player.equipment(window)[next(iter(devices))].following(window, done)


@pytest.mark.parametrize(("first", "drawn", "peak"), [(0, 2, 3), (0, 5, 5), (1, 5, 0)])
def test_a_peak_follows_what_has_happened_until_the_month_ends(first, drawn, peak):
    devices = {"meter": {"peak_fee": 1, "peak": 3}, "load": {"power": 1}}
    top = {"start": "2027-01-31T22:00", **BERLIN}
    assert following(devices, first, {"import": drawn}, **top) == {"peak": peak}


def tank(periods, hours, level, state="level"):
    filled = cp.Variable(periods, bounds=[1, 1])
    return nashmesh.Device(power=filled, state={state: level + filled[0]})


def test_a_device_of_one_s_own_carries_its_state_in_live_plans_only():
    devices = {"tank": {"model": tank, "level": 5}}
    whole = game({"me": devices}, periods=4)
    file = whole.trader_files["me"]
    trader = file.trader_for(file.window(whole.sources, lenient=True))
    done = {name: one[0] for name, one in trader.accounts.devices(trader.lower)["tank"].items()}
    assert following(devices, 0, done) == {"level": near(6)}
    assert alone(devices, [1]).devices["me"] == {}


def test_a_table_of_players_takes_the_new_keys(tmp_path):
    write(
        tmp_path / "homes.csv",
        "name,appliance.profile,appliance.earliest,appliance.latest,appliance.days\n"
        'a,"[2, 1]",13:00,16:00,mon tue\nb,3,12:00,14:00,daily\n',
    )
    top = {"periods": 4, "start": "2027-01-11T12:00", "units": {"power": "kW"}}
    solution = solved(
        {}, {"grid": {"price": [4, 3, 2, 1]}}, player_table="homes.csv", folder=tmp_path, **top
    )
    assert solution.markets["grid"]["total"] == near([0, 3, 2, 1])
    assert solution.result.units == {"power": "kW"}


def test_a_limit_that_binds_nobody_gets_a_warning(caplog):
    game({"me": {"load": {"power": 1}}}, {"grid": {}, "north": {"at_most": 3}, "south": {}})
    assert [one.getMessage()[:34] for one in caplog.records] == [
        'nobody buys in the market "north",'
    ]


WASH = {"profile": [2, 1], "earliest": 0, "latest": 3}
WARM = PUMP | {"temperature": 21}


@pytest.mark.parametrize(
    ("devices", "message"),
    [
        ({"ev": NIGHT | {"min_power": 12}}, "me.ev: min_power (12) is above power (11)"),
        ({"ev": NIGHT | {"min_power": -1}}, "me.ev.min_power: must be greater than or equal to 0"),
        ({"ev": NIGHT | {"days": ["mo"]}}, 'me.ev.days: must be "daily", or a list such as'),
        ({"ev": NIGHT | {"days": []}}, "me.ev.days: must be"),
        ({"ev": NIGHT | {"days": "daily", "leaves": 20}}, "me.ev: days needs a stay that repeats"),
        ({"ev": NIGHT | {"arrives": 18, "leaves": 7}}, 'times of day write "18:00" and "07:00"'),
        ({"ev": NIGHT | {"arrives": "11:00"}}, "start the game just before the stay"),
        ({"ev": NIGHT | {"arrives": 1e20}}, "me.ev.arrives: must be a period's number"),
        ({"appliance": WASH | {"latest": 1}}, "me.appliance: its profile takes 2 period(s)"),
        ({"appliance": WASH | {"earliest": 4}}, "me.appliance: latest (3) is before earliest (4)"),
        ({"appliance": WASH | {"profile": []}}, "me.appliance.profile: must not be empty"),
        ({"appliance": WASH | {"profile": [0]}}, "me.appliance: its profile has no power"),
        ({"appliance": WASH | {"profile": [1, -1]}}, "me.appliance.profile[1]: must be greater"),
        ({"heat_pump": PUMP}, 'me.heat_pump: the key "temperature" is missing'),
        ({"heat_pump": WARM | {"low": 23}}, "me.heat_pump: low is above high"),
        ({"heat_pump": WARM | {"cop": 0}}, "me.heat_pump: cop must be above 0"),
        ({"heat_pump": WARM | {"inertia": 0}}, "me.heat_pump.inertia: must be greater than 0"),
        ({"heat_pump": WARM | {"loss": 150}}, "me.heat_pump: loss × hours (150) is above inertia"),
        ({"battery": BATTERY | {"reserve": 20}}, "me.battery: reserve is above capacity"),
        ({"load": {"power": 1}, "meter": {"peak_fee": -1}}, "me.meter.peak_fee: must be greater"),
        ({"tank": {"model": tank, "level": 1, "state": "lvl"}}, 'state has "lvl", which is no key'),
        ({"pv": {}}, '(did you mean "solar"?)'),
        ({"car2": {}}, '(did you mean "ev"?)'),
    ],
)
def test_a_bad_key_names_the_player_the_device_and_the_cause(devices, message):
    with pytest.raises(nashmesh.InputError) as caught:
        _ = game({"me": devices}, periods=24, start="2027-01-12T12:00").traders
    assert message in str(caught.value)
