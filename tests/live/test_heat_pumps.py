"""Live heat pumps, judged by what they draw and by the temperature of the simulated house."""

from itertools import groupby

import pytest

import nashmesh
from harness.street import JudgedStreet
from nashmesh.simulation.site.backtest import BacktestOptions, backtest
from nashmesh.simulation.site.house import House
from nashmesh.simulation.site.world import World
from support import long, write

FIRST, HEARTBEAT = 6000, 30
PUMP = {"power": 2.5, "cop": 3, "inertia": 3, "loss": 0.15, "low": 20, "high": 21.5}
WINTER = PUMP | {"outside": 5, "temperature": 20.4, "min_power": 1, "min_run": 1}
SUMMER = WINTER | {"outside": 33, "temperature": 21.2, "cooling_power": 2, "cooling_cop": 2.5}


class Street:
    """Quarter-hours whose prices go up and down, so that short runs would be cheapest."""

    def __init__(self, pump, limit=9):
        players = {"ash": {"heat_pump": pump}, "elm": {"load": {"power": 1}}}
        grid = {"price": [0.1, 0.4] * 6, "at_most": limit}
        game = nashmesh.Game(
            kind="market", periods=12, hours=0.25, markets={"grid": grid}, players=players
        )
        self.world = World.of(game, FIRST, seconds=900, heartbeat=HEARTBEAT)
        self.street = JudgedStreet(self.world, game)
        self.house, self.samples, judge = self.street.houses["ash"], [], self.street.on_sample

        def sample(draws, totals):
            judge(draws, totals)
            temperature = self.house.states["heat_pump"]["temperature"]
            self.samples.append((self.world.now, self.house.powers["heat_pump"], temperature))

        self.street.on_sample = sample

    def runs(self):
        """When each began, and for how many minutes it ran. The last may not be over."""
        groups = [list(some) for on, some in groupby(self.samples, lambda one: one[1] > 0) if on]
        return [(some[0][0], len(some) * HEARTBEAT / 120) for some in groups]

    def run_until_it_has_run(self, minutes):
        while not (self.runs() and self.runs()[-1][1] >= minutes and self.samples[-1][1]):
            self.world.run_until(self.world.now / 900 + 0.02)
            assert self.world.now < 900 * (FIRST + 12)

    def temperatures(self):
        return [temperature for time, _, temperature in self.samples if time > 900 * FIRST]


@pytest.mark.parametrize("pump", [WINTER, long(SUMMER)], ids=["heating", "cooling"])
def test_each_run_lasts_its_min_run_across_slots_and_the_band_is_kept(pump):
    street = Street(pump)
    street.world.run_until(FIRST + 12)
    lengths = [minutes for _, minutes in street.runs()]
    assert len(lengths) >= 2 and min(lengths[:-1]) >= 59.5
    assert min(power for _, power, _ in street.samples if power) >= 1
    assert 19.95 < min(street.temperatures()) <= max(street.temperatures()) < 21.55


@pytest.mark.parametrize(
    ("minutes", "down"), [(57, 120), long(12, 20), long(42, 120), long(12, 20 * 60)]
)
def test_a_run_that_a_restart_resumes_lasts_its_min_run(minutes, down):
    street = Street(WINTER)
    street.run_until_it_has_run(minutes)
    crash = street.world.now
    street.world.crash("ash", down)
    street.world.run_until(crash / 900 + down / 900 + 6)
    after = [length for begins, length in street.runs() if begins + 60 * length > crash + 100]
    assert after[0] >= 59.5


@pytest.mark.long
def test_the_limit_cuts_a_run_short_and_the_next_run_is_whole():
    street = Street(WINTER, limit=4)
    street.run_until_it_has_run(20)
    street.street.switch_oven("elm", 2.7)
    street.world.run_until(street.world.now / 900 + 0.5)
    assert street.runs()[-1][1] < 23 and street.samples[-1][1] == 0
    street.street.switch_oven("elm", 0)
    count = len(street.runs())
    street.world.run_until(street.world.now / 900 + 8)
    assert street.runs()[count][1] >= 59.5
    assert street.street.longest <= 5


@pytest.mark.long
def test_a_house_is_cooled_live_and_never_heated_at_the_same_time():
    street = Street(SUMMER | {"min_power": 0, "min_run": 0})
    street.world.run_until(FIRST + 12)
    assert 20 <= min(street.temperatures()) <= max(street.temperatures()) < 21.5
    assert street.street.energy["ash", "heat_pump"] == pytest.approx(3 * 0.15 * 12 / 2.5, rel=0.2)
    plans = [plans["ash"].devices["heat_pump"] for plans in street.world.plans.values()]
    assert max(max(plan["power"]) for plan in plans) < 1e-5


@pytest.mark.parametrize("pump", [WINTER, SUMMER], ids=["heating", "cooling"])
def test_left_to_its_thermostat_a_pump_keeps_its_least_power_and_run(pump):
    game = nashmesh.Game(kind="market", markets={"grid": {}}, players={"ash": {"heat_pump": pump}})
    file = game.trader_files["ash"]
    house = House(file, file.window(game.sources))
    model, state, powers = house.models["heat_pump"], house.states["heat_pump"], []
    for _ in range(600):
        powers.append(model.run(state, model.unmanaged(state, 0.0), 1 / 60))
        assert 20 <= state["temperature"] <= 21.5
    lengths = [len(list(some)) for on, some in groupby(powers, bool) if on]
    assert len(lengths) >= 2 and min(lengths[:-1]) >= 60 and min(filter(None, powers)) >= 1


def test_a_backtest_knows_stays_between_periods_and_pumps_that_cool_in_runs(tmp_path):
    """The car needs all of its 35 minutes at 6 kW, in periods of which it has only one whole."""
    pump = ", ".join(f"{key} = {value}" for key, value in SUMMER.items())
    text = f"""\
kind = "market"
periods = 4
hours = 0.25
start = 2027-07-01T12:00:00
markets.grid = {{ price = 0.2, at_most = 9 }}
players.ash.ev = {{ power = 6, energy = 3.5, arrives = "12:05", leaves = "12:40" }}
players.elm.heat_pump = {{ {pump} }}
"""
    result = backtest(write(tmp_path / "site.toml", text), BacktestOptions(days=1 / 24))
    for name in ("nashmesh", "uncontrolled"):
        assert result.controllers[name].missing == pytest.approx(0, abs=0.05), name
        assert result.controllers[name].bills["ash"] == pytest.approx(0.7, abs=0.01), name
        assert result.controllers[name].peak >= 7, name  # the pump cools while the car charges
