"""Times of day, weekly schedules, states of charge and timed forecasts as inputs.

Energies are those that the simulated devices draw.
"""

import json
import shutil
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

import nashmesh
from harness.street import JudgedStreet
from nashmesh.integrations.cars import expected_stays, time_of_leaving
from nashmesh.live.io.folder import LiveFolder
from nashmesh.live.io.journal import Journal
from nashmesh.live.model.inputs import StaleError
from nashmesh.simulation.site.world import World
from support import ROOT

BERLIN = ZoneInfo("Europe/Berlin")
CAR = {"power": 6, "energy": 12, "arrives": "18:00", "leaves": "07:00", "capacity": 50}


def at(day, hour, minute=0):
    """In March 2027. The 26th is a Friday, and the clocks go forward early on the 28th."""
    return datetime(2027, 3, day, hour, minute, tzinfo=BERLIN).timestamp()


class Site:
    """One home in real time, with slots of an hour, each planned 20 minutes before it begins."""

    def __init__(self, begins, seconds=None, start="2027-03-01T16:00", grid=None, **devices):
        home = {"load": {"power": 1}, "ev": CAR} | devices
        self.game = nashmesh.Game(
            kind="market",
            periods=16,
            timezone="Europe/Berlin",
            markets={"grid": grid or {"price": 0.2, "at_most": 20}},
            players={"ash": home},
            **{"start": start} if start else {},
        )
        slot, heartbeat = int(begins // 3600), (seconds or 3600) / 30
        self.world = World.of(self.game, slot, seconds, heartbeat)
        self.street, self.heard = JudgedStreet(self.world, self.game), []
        self.run_until(begins)
        self.node.input_listeners.append(self.heard.append)

    @property
    def node(self):
        return self.world.sites["ash"].node

    @property
    def charged(self):
        return self.street.energy["ash", "ev"]

    def run_until(self, time):
        self.world.run_until(time / 3600)

    def give(self, device="ev", retained=False, **keys):
        values = json.loads(json.dumps({device: keys}), parse_int=float)
        self.world.give("ash", values, retained)

    def stay(self):
        knowledge, world = self.node.home.knowledge, self.world
        return expected_stays(knowledge, world.timetable, knowledge.known.latest, world.now)["ev"]

    def restart(self):
        self.world.run_until(self.world.now / 3600 + 0.01)
        machine = self.world.sites["ash"]
        machine.disk = Journal.model_validate_json(machine.disk.model_dump_json())
        self.world.crash("ash")
        self.world.boot("ash")

    def planned_load(self, slot):
        plan = self.world.plans[slot]["ash"]
        return [a - b for a, b in zip(plan.buys["grid"], plan.devices["ev"]["charge"], strict=True)]


@pytest.mark.parametrize("start", ["2027-03-01T16:00", None])
def test_a_time_of_day_is_the_next_one_on_the_local_clock_also_when_it_changes(start):
    site = Site(at(27, 20, 10), start=start, ev=CAR | {"arrives": 0, "leaves": 4})
    site.give(leaves="06:00")
    assert site.stay().leaves == at(28, 6) == at(27, 20) + 9 * 3600
    for written in ("06:00", site.heard[0]["ev"]["leaves"]):
        assert time_of_leaving(written, site.world.timetable, site.world.now) == at(28, 6)
    site.give(arrives="23:00", leaves="22:00")
    assert site.stay()[1:] == (at(27, 23), at(28, 22))


def test_in_a_trial_a_time_of_day_is_on_the_games_clock():
    site = Site(3600 * (1600 + 2.5), seconds=10)  # its slot 1600 begins at 16:00
    site.give(leaves="01:00")
    assert site.stay().leaves == 10 * 1609


def test_a_time_of_day_holds_for_one_stay_and_an_appliance_takes_it_too():
    washer = {"type": "appliance", "profile": [2], "earliest": "02:00", "latest": "05:00"}
    site = Site(at(22, 19, 10), washer=washer)
    site.give(leaves="23:00")
    site.give("washer", earliest="21:00", latest="22:00")
    site.run_until(at(22, 21, 30))
    assert site.world.setpoints["ash"]["washer", "power"] == pytest.approx(2)
    site.run_until(at(23, 8))
    assert site.stay() == (12, at(23, 18), at(24, 7))


def test_a_weekly_schedule_holds_from_the_next_stay_on_and_survives_a_restart():
    site = Site(at(22, 17))
    weekly = {"days": "daily", "arrives": "18:00", "leaves": "07:00", "energy": 12}
    assert site.node.home.knowledge.weekly("ev") == weekly
    site.run_until(at(22, 18, 30))
    weekly = {"days": ["wed"], "arrives": "20:00", "leaves": "23:00", "energy": 5}
    site.give(**weekly)
    assert site.heard == [{"ev": {"days": ["wed"]}}]  # a charger's session must not change
    assert site.stay().leaves == at(23, 7)
    site.run_until(at(23, 12))
    assert site.charged == pytest.approx(12, abs=0.3)
    site.restart()
    assert site.node.home.knowledge.weekly("ev") == weekly
    site.run_until(at(24, 19, 59))
    assert site.charged == pytest.approx(12, abs=0.3)
    assert site.stay() == (5, at(24, 20), at(24, 23))
    site.run_until(at(25, 1))
    assert site.charged == pytest.approx(17, abs=0.5)
    site.give(days="mon, thu")
    assert site.stay() == (5, at(25, 20), at(25, 23))
    site.give(days={"withdrawn": True})
    assert site.node.home.knowledge.weekly("ev")["arrives"] == "18:00"


def series(begins, values, seconds=3600):
    return {"from": begins, "seconds": seconds, "values": values}


@pytest.mark.parametrize(
    ("device", "keys", "message"),
    [
        ("ev", {"leaves": "25:00"}, 'ev.leaves must be .* a time of day such as "07:00"'),
        ("ev", {"leaves": "7 Uhr"}, "not '7 Uhr'"),
        ("ev", {"arrives": "2027-02-30T10:00"}, "ev.arrives: must be a date"),
        ("ev", {"days": ["mon", "funday"], "energy": 3}, 'must be "daily", or a list'),
        ("ev", {"days": None}, 'must be "daily", or a list'),
        ("ev", {"days": "daily", "leaves": 4}, "with days, ev.leaves must be a time of day"),
        ("ev", {"days": "daily", "energy": -1}, "greater than or equal to 0"),
        ("ev", {"days": "daily", "energy": "a lot"}, "ev.energy must be a number"),
        ("ev", {"days": "daily", "mode": "soon"}, "mode"),
        ("load", {"days": "daily"}, "cannot be set"),
        ("ev", {"soc": 130}, "soc.*100"),
        ("ev", {"soc": "full"}, "ev.soc must be a number"),
        ("ev", {"soc": [50]}, "soc"),
        ("ev", {"target": 0.8}, "in percent, so write 80"),
        ("van", {"soc": 50}, "soc needs capacity"),
        ("ev", {"energy": series(at(22, 20), [1])}, "energy"),
        ("ev", {"leaves": series(at(22, 20), [1])}, "ev.leaves takes no series"),
        ("ev", {"power": series(at(22, 20), [1] * 90 + [-1])}, "must not be negative"),
        ("load", {"power": series(at(22, 20), [2500])}, "other units"),
        ("load", {"power": series(at(20, 20), [1])}, "load.power: its last value is in the past"),
        ("load", {"power": {"from": at(22, 20), "values": [1]}}, '"seconds"'),
        ("load", {"pwer": series(at(22, 20), [1])}, "unknown key"),
    ],
)
def test_a_wrong_value_gets_a_plain_message_and_changes_nothing(device, keys, message):
    van = {"type": "ev", "power": 3, "energy": 0, "arrives": 0, "leaves": 1}
    site = Site(at(22, 19, 10), van=van)
    before = site.node.journal()
    with pytest.raises(nashmesh.InputError, match=message):
        site.give(device, **keys)
    assert (site.node.journal(), site.heard) == (before, [])


def test_a_state_of_charge_at_each_heartbeat_brings_the_car_to_its_target():
    site = Site(at(22, 17), ev=CAR | {"target": 80})
    site.run_until(at(22, 18))
    for minute in range(0, 360, 2):
        site.run_until(at(22, 18) + 60 * minute)
        site.give(soc=30 + int(2 * site.charged))
    assert site.heard[0] == {"ev": {"soc": 30, "energy": 25}}
    assert site.heard[-1] == {"ev": {"soc": 80, "energy": 0}}
    assert len(site.heard) <= 51 + 7  # each new percent, and once in a slot
    assert site.charged == pytest.approx(25, abs=0.5)
    assert site.world.sites["ash"].saves <= 5 * 8


def test_a_new_target_counts_from_what_the_car_has_had_since_its_state_of_charge():
    site = Site(at(22, 17), ev=CAR | {"target": 80})
    site.run_until(at(22, 18, 10))
    site.give(soc=40)
    before = site.charged
    site.run_until(at(22, 19, 50))
    site.give(target=90)
    assert site.heard[-1]["ev"]["energy"] == pytest.approx(25 - site.charged + before, abs=0.3)
    site.run_until(at(23, 1))
    assert site.charged - before == pytest.approx(25, abs=0.4)


def test_a_state_of_charge_from_the_road_does_not_bring_the_car_back():
    site = Site(at(22, 18, 10))
    site.give(leaves=0)
    site.run_until(at(22, 18, 15))
    before = site.charged
    for hour in (18, 19, 20):
        site.run_until(at(22, hour, 20))
        site.give(soc=70 - hour)
    site.run_until(at(22, 23))
    assert site.charged == before


@pytest.mark.parametrize("minute", [10, 50])
def test_an_energy_within_a_slot_counts_from_that_moment(minute):
    site = Site(at(22, 17), ev=CAR | {"energy": 30})
    site.run_until(at(22, 18, minute))
    before = site.charged
    site.give(energy=10)
    site.run_until(at(23, 0))
    assert site.charged - before == pytest.approx(10, abs=0.3)


@pytest.mark.parametrize("resumes", [at(22, 18, 30), at(22, 18, 55), at(22, 20, 10)])
def test_what_a_car_misses_in_a_pause_is_made_up_for(resumes):
    site = Site(at(22, 17))
    site.run_until(at(22, 18, 10))
    site.give(mode="off")
    site.run_until(resumes)
    site.give(mode="plan")
    site.run_until(at(23, 1))
    assert site.charged == pytest.approx(12, abs=0.3)


def test_timed_forecasts_lie_over_each_other_and_the_files_and_survive_a_restart():
    site, slot = Site(at(22, 9, 10)), int(at(22, 10) // 3600)
    site.give("load", power=series("2027-03-22T10:30", [2, 3, 5, 4, 4, 4, 4], seconds=1800))
    site.give("load", power=series("2027-03-22T12:00+01:00", [7]))
    site.restart()
    site.run_until(at(22, 11))
    assert site.planned_load(slot)[:6] == pytest.approx([1.5, 4, 7, 4, 1, 1], abs=1e-6)
    assert site.node.home.knowledge.devices(slot + 1, {})[1]["load"].fixed_load() == 4
    site.give("load", power=2)
    assert site.node.home.knowledge.lasting.forecasts == {}


def test_a_retained_series_is_taken_unless_a_fresh_one_has_come():
    site = Site(at(22, 9, 10), meter={}, ev=CAR | {"leaves": "23:00"})
    site.give("meter", retained=True, max_import=series(at(22, 18), [2.5]))
    with pytest.raises(StaleError):
        site.give("meter", retained=True, max_import=series(at(22, 18), [9]))
    site.run_until(at(22, 10))
    charge = site.world.plans[int(at(22, 10) // 3600)]["ash"].devices["ev"]["charge"]
    assert charge[8:10] == pytest.approx([1.5, 6], abs=1e-4)


def test_a_weekly_schedule_that_the_file_no_longer_allows_is_forgotten():
    site = Site(at(22, 9, 10))
    site.give(days=["wed"], energy=5)
    site.restart()
    changed = Site(at(22, 9, 10), ev=CAR | {"arrives": 0, "leaves": 4})
    changed.world.crash("ash")
    changed.world.sites["ash"].disk = site.world.sites["ash"].disk
    changed.world.boot("ash")
    changed.run_until(at(22, 11))
    assert changed.node.home.trouble is None
    assert changed.node.home.knowledge.weekly("ev")["days"] is None


def test_a_journal_of_the_third_format_opens_whole(tmp_path):
    stored = ROOT / "tests" / "stored" / "live" / "format-3.json"
    shutil.copy(stored, tmp_path / "live.json")
    written = json.loads(stored.read_text())
    with LiveFolder(tmp_path, "ash", "default") as folder:
        journal = json.loads(folder.journal.model_dump_json(exclude_unset=True))
    assert (written["format"], written["known"]["values"]["ev"]["energy"]) == (3, 9)
    assert journal == written | {"format": 4}


def drawn(site, time):
    """By the home's devices, without its load of 1."""
    return next(totals["grid"] for when, totals in site.street.draws if when >= time) - 1


@pytest.mark.parametrize("by_input", [False, True])
def test_in_a_part_of_a_slot_a_car_is_told_what_it_draws_while_it_is_there(by_input):
    stay = {"arrives": "18:20", "leaves": "20:50", "energy": 14}
    site = Site(at(22, 17), ev=CAR | {"min_power": 3} | ({} if by_input else stay))
    if by_input:
        site.give(**stay)
    assert site.stay() == (14, at(22, 18, 20), at(22, 20, 50))
    site.run_until(at(22, 22))
    times = [(18, 17), (18, 21), (19, 30), (20, 47), (20, 51)]
    assert [drawn(site, at(22, *time)) for time in times] == pytest.approx(
        [0, 6, 6, 4.8, 0], abs=0.3
    )
    assert site.charged == pytest.approx(14, abs=0.2)


def test_a_plan_counts_on_no_more_in_a_part_of_a_slot_than_the_limit_lets_the_car_draw():
    stay = {"arrives": "18:00", "leaves": "20:30", "energy": 9, "min_power": 2, "delay_cost": 0}
    price = [0.2] * 12 + [0.01] + [0.2] * 3  # on that day, the hour from 20:00 is cheap
    site = Site(at(22, 17), ev=CAR | stay, grid={"price": price, "at_most": 5})
    site.run_until(at(22, 22))
    assert drawn(site, at(22, 20, 10)) == pytest.approx(4, abs=1e-3)
    assert (site.charged, site.street.counts["overloads"]) == (pytest.approx(9, abs=0.15), 0)
