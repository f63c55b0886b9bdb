"""A player's file gives a trader for any later horizon, as live operation needs."""

from dataclasses import replace

import pytest
from pytest import approx

import nashmesh
from market_games import game
from nashmesh.game.trader import Place
from nashmesh.simulation.lockstep import Lockstep
from support import write

CAR = {"ev": {"power": 2, "energy": 3, "arrives": 1, "leaves": 4}}


def planned(devices, first, changes=None, price=(0.5, 1, 2, 3), **top):
    """Its buys, and its shortfalls."""
    whole = game({"me": devices}, {"grid": {"price": price}}, periods=4, **top)
    file = whole.trader_files["me"]
    trader = file.trader_for(file.window(whole.sources, first, lenient=True), changes)
    solution = Lockstep([replace(trader, place=Place(None))], whole.settings).run()
    assert solution.converged
    return approx(solution.buys["me"]["grid"], abs=1e-5), approx(
        trader.accounts.shortfall(solution.x["me"]), abs=1e-5
    )


@pytest.mark.parametrize(
    ("first", "changes", "buys", "missing"),
    [
        (400, {}, [0, 2, 1, 0], 0),
        (401, {}, [2, 1, 0, 0], 0),
        (402, {"charged": 2}, [1, 0, 0, 0], 0),  # the next stay can wait until after the horizon
        (403, {"charged": 3}, [0, 0, 1, 0], 0),  # now only 2 of its 3 can
        (403, {}, [2, 0, 1, 0], 1),
        (402, {"repeats": False, "arrives": 402, "leaves": 405, "energy": 5}, [2, 1, 2, 0], 0),
    ],
)
def test_a_car_s_stay_repeats_and_it_gets_what_there_is(first, changes, buys, missing):
    assert planned(CAR, first, {"ev": changes}) == (buys, {"ev": missing})


def test_a_load_beyond_the_meter_s_limit_is_a_shortfall_and_no_error():
    devices = {"load": {"power": [1, 5, 1, 1]}, "meter": {"max_import": 2}}
    assert planned(devices, 1) == ([5, 1, 1, 1], {"meter": 3})


def test_rows_repeat_and_times_follow_the_clock_until_their_last_day_repeats(tmp_path):
    write(tmp_path / "rows.csv", "load\n" + "".join(f"{10 * k + 7}\n" for k in range(5)))
    write(
        tmp_path / "times.csv",
        "time,load\n" + "".join(f"2027-01-0{1 + k // 4} {k % 4 * 6:02}:00,{k}\n" for k in range(8)),
    )
    for name, buys in (("rows.csv", [17, 27, 37, 47]), ("times.csv", [6, 7, 4, 5])):
        load = {"load": {"power": {"series": name, "column": "load"}}}
        assert planned(load, 6, folder=tmp_path, hours=6, start="2027-01-01T00:00")[0] == buys


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ev": {"energy": -1}}, "ev.energy: must be greater than or equal to 0"),
        ({"car": {}}, 'no device named "car"'),
    ],
)
def test_a_change_is_checked_as_the_file_is(changes, message):
    with pytest.raises(nashmesh.InputError, match=message):
        planned(CAR, 1, changes)


def test_the_portions_of_a_limit_follow_the_shares_of_its_users():
    load = {"load": {"power": 1}}
    players = {"a": {"share": 3, "markets": ["grid", "feeder"], **load}, "b": load}
    files = game(players, {"grid": {}, "feeder": {}}).trader_files
    portions = {
        name: {m: one.portion for m, one in file.markets.items()} for name, file in files.items()
    }
    assert portions == {"a": {"grid": 0.75, "feeder": 1}, "b": {"grid": 0.25}}


@pytest.mark.parametrize(("first", "charged"), [(400, 0), (401, 1.5), (402, 1.5), (403, 0)])
def test_a_car_remembers_its_charge_until_it_leaves(first, charged):
    whole = game({"me": CAR}, periods=4)
    file = whole.trader_files["me"]
    window = file.window(whole.sources, first, lenient=True)
    car = file.player.equipment(window, (), {"ev": {"charged": 0.5}})["ev"]
    assert car.following(window, {"charge": 1.0}) == {"charged": charged}
