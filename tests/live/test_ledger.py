"""The ledger against the simulated meters, and the bills that come of it."""

import csv
import json
import shutil

import pytest

from harness.billed_home import CARDS, BilledHome
from nashmesh.live.ledger.registers import Register
from nashmesh.records.ledger import LedgerEntry, LedgerHeader, RegisterState
from nashmesh.report.bills import Bills
from nashmesh.storage.ledger_files import LedgerFiles
from support import cli, long, write

FAULTS = [BilledHome.kill, BilledHome.cut_power, BilledHome.fill_disk]
HEADER = LedgerHeader(format=1, player="ash")


def rows(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def totals(folder, month=None):
    return Bills.read([folder], month).homes[0].totals


def entry(name, slot=0, **more):
    times = {"begins": 900 * slot, "seconds": 900, "hours": 0.25, "until": 900 * (slot + 1)}
    return LedgerEntry(id=name, **times | more)


@pytest.fixture(scope="module")
def healthy(tmp_path_factory):
    """The clocks go forward on its first night, and a month ends on its fifth."""
    folder = tmp_path_factory.mktemp("state")
    home = BilledHome(folder, "2027-03-27T00:00", has_registers=False)
    home.run(6)
    return folder, home


@pytest.mark.parametrize("month", ["2027-03", "2027-04"])
def test_bills_have_the_energy_and_the_cost_that_the_meters_saw_in_a_month(
    healthy, month, tmp_path
):
    folder, home = healthy
    truth = home.truth[month]
    cli("bills", folder, "--out", tmp_path, "--month", month)
    (bill,) = rows(tmp_path / "homes.csv")
    assert float(bill["energy"]) == pytest.approx(truth["energy"], abs=0.05)
    assert float(bill["cost"]) == pytest.approx(truth["cost"], abs=0.02)
    assert float(bill["hours"]) == pytest.approx(119 if month == "2027-03" else 25, abs=0.4)
    for name in ("cards.csv", "sessions.csv"):
        found = rows(tmp_path / name)
        assert sum(float(one["energy"]) for one in found) == pytest.approx(
            truth["charged"], abs=1e-3
        )
        assert sum(float(one["cost"]) for one in found) == pytest.approx(
            truth["charging cost"], abs=1e-3
        )
    assert truth["charged"] > 5
    assert home.world.alerts == []


def test_names_of_cards_stay_text_and_a_copy_of_a_ledger_counts_once(healthy, tmp_path):
    folder, home = healthy
    shutil.copytree(folder, tmp_path / "copies" / "ash")
    shown = cli("bills", folder, tmp_path / "copies", "--out", tmp_path).stdout
    assert "not legally calibrated" in " ".join(shown.split())
    assert {one["card"] for one in rows(tmp_path / "cards.csv")} == {f"'{CARDS[0]}", *CARDS[1:]}
    page = (tmp_path / "bills.html").read_text()
    assert "&lt;b&gt;007" in page
    assert "<b>" not in page
    (bill,) = rows(tmp_path / "homes.csv")
    assert float(bill["energy"]) == pytest.approx(home.total("energy"), abs=0.05)


def test_a_node_knows_this_months_charging_after_a_restart(healthy):
    _, home = healthy
    home.world.crash("ash", 1)
    home.world.run_until(home.world.now / 3600 + 0.01)
    charged, truth = home.site.node.ledger.charged["ev"], home.truth["2027-04"]
    assert (charged.energy, charged.cost) == pytest.approx(
        (truth["charged"], truth["charging cost"])
    )


@pytest.mark.parametrize(
    ("days", "seed", "faults"),
    [
        (5, 0, FAULTS),
        (3, 1, [BilledHome.set_clock, BilledHome.kill]),
        *(long(31, seed, [*FAULTS, BilledHome.set_clock]) for seed in (2, 3)),
    ],
)
def test_the_ledger_equals_the_meters_whatever_fails(tmp_path, days, seed, faults):
    home = BilledHome(tmp_path, "2027-10-29T00:00", seed=seed)
    home.run(days, faults)
    found, meter = totals(tmp_path), home.house.meter
    last_beat = 0.1  # kWh, of the slot that has just begun
    assert found.imported == pytest.approx(meter.imported, abs=last_beat)
    assert found.exported == pytest.approx(meter.exported, abs=last_beat)
    charged = {name: part.energy for name, (_, part) in found.sessions.items()}
    assert charged == pytest.approx({one.session: one.energy for one in home.sessions}, abs=1e-5)
    # A wrong clock books 0.8 h at other prices, which are up to 0.3 away from the true ones.
    misbooked = 0.8 / 24 * 0.3 * meter.imported * (BilledHome.set_clock in faults)
    assert abs(found.cost - home.total("cost")) <= 0.02 * home.total("cost") + misbooked
    assert found.estimated_hours > 0


def test_without_registers_the_time_of_a_stop_is_estimated_and_marked(tmp_path):
    home = BilledHome(tmp_path, "2027-10-29T00:00", has_registers=False)
    home.run(3, [BilledHome.kill, BilledHome.cut_power])
    found = totals(tmp_path)
    assert found.hours == pytest.approx(72, abs=0.4)
    assert 2 < found.estimated_hours < 20
    unseen = 3 * 2.0  # the ovens
    assert found.imported - found.exported == pytest.approx(home.total("energy"), abs=unseen)
    assert found.cars["ev"].energy == pytest.approx(home.total("charged"))


def test_a_backtest_replays_the_sessions_of_a_bill_and_of_another_export(healthy, tmp_path):
    folder, home = healthy
    cli("bills", folder, "--out", tmp_path)
    game = write(
        tmp_path / "site.toml",
        'kind = "market"\nperiods = 4\nstart = 2027-03-27T00:00:00\ntimezone = "Europe/Berlin"\n'
        "[markets.grid]\nprice = 0.2\nat_most = 12\n[players.ash]\n"
        'ev = { charger = "box", power = 7, energy = 0, arrives = 0, leaves = 0 }',
    )
    replay = "backtest", game, "--days", 0.99, "--json", "--sessions"
    ours = json.loads(cli(*replay, tmp_path / "sessions.csv").stdout)
    assert ours["wanted"] == pytest.approx(home.sessions[0].energy, abs=1e-3)
    other = write(
        tmp_path / "other.csv",
        "Point;Created;Finished;kWh\nbox;2027-03-27 01:00;2027-03-27 04:00;7,5",
    )
    titles = "name=Point", "arrives=Created", "leaves=Finished", "energy=kWh"
    columns = [f"--column={one}" for one in titles]
    assert json.loads(cli(*replay, other, *columns, "--days", 0.25).stdout)["wanted"] == 7.5
    assert "KEY=TITLE" in cli(*replay, other, "--column", "start=Created", code=2).stderr


def test_a_write_that_failed_half_way_counts_once_when_it_is_tried_again(tmp_path, monkeypatch):
    files, entries = LedgerFiles(tmp_path), [entry(str(k), k, imported=2.0**k) for k in range(3)]
    files.append(HEADER, entries[:1])

    def full(file):
        file.flush()
        file.truncate(file.tell() - 20)
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr("nashmesh.atomic.sync_file", full)
        files.append(HEADER, entries[1:])
    files.append(HEADER, entries[1:])
    assert totals(tmp_path).imported == 7


def test_a_guess_that_a_wrong_clock_made_gives_way_to_the_slot_itself(tmp_path):
    stop = [entry("a", 0, imported=1, is_guess=True, until=300), entry("b", 0, imported=2)]
    wrong = [entry("c", 1, imported=4, is_guess=True), entry("d", 1, imported=8)]
    counted = {"imported": RegisterState(reading=50, time=0, booked=16)}
    made_up_for = [entry("e", 2, imported=16, is_guess=True, registers=counted), entry("f", 2)]
    LedgerFiles(tmp_path).append(HEADER, stop + wrong + made_up_for)
    assert totals(tmp_path).imported == 11 + 16


def test_a_peak_fee_is_due_once_in_a_month_on_its_highest_slot(tmp_path):
    slots = {0: 1.0, 1: 2.0, 96 * 31: 0.5}
    entries = [entry(str(k), k, imported=energy, peak_fee=10) for k, energy in slots.items()]
    LedgerFiles(tmp_path).append(HEADER, entries)
    assert totals(tmp_path).cost == 10 * (8 + 2)


@pytest.mark.parametrize(
    ("readings", "corrections"),
    [
        ([101, 0, 0, 103], [1, None, None, 2]),  # a sensor that reads 0 while it is away
        ([101, 101_000, 102], [1, None, 1]),  # one reading in Wh
        ([101, 5, 6, 8], [1, None, None, 2]),  # a new meter
    ],
)
def test_a_register_that_falls_or_leaps_adds_no_energy(readings, corrections):
    register = Register(RegisterState(reading=100, time=0))
    found = [register.correction(one, k, rate=0.01, slack=5) for k, one in enumerate(readings)]
    assert found == corrections


def test_folders_months_and_formats_that_cannot_be_billed_are_named(healthy, tmp_path):
    out = "--out", tmp_path / "out"
    assert "holds no ledger" in cli("bills", tmp_path, *out, code=2).stderr
    assert (
        "no entries for 2026-01"
        in cli("bills", healthy[0], *out, "--month", "2026-01", code=2).stderr
    )
    (tmp_path / "ledger").mkdir()
    write(tmp_path / "ledger" / "000001.jsonl", '{"format":2}\n')
    assert "newer nashmesh" in cli("bills", tmp_path, *out, code=2).stderr
    assert not (tmp_path / "out").exists()
