"""Series in the layouts that meters, exchanges and suppliers export. All values are made up."""

import json
import tomllib
from datetime import UTC, datetime, time, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import openpyxl
import pytest
from pytest import approx

import nashmesh
from market_games import game, load_of
from nashmesh.config.data_summary import describe_data
from nashmesh.config.player_file import load_player
from nashmesh.config.split import write_player
from nashmesh.data import files
from support import write

SERIES = Path(__file__).parent / "series"
GAMES = sorted(path.stem for path in SERIES.glob("*.toml"))
BERLIN = ZoneInfo("Europe/Berlin")
MIDNIGHT = datetime(2027, 1, 15)


@pytest.mark.parametrize("name", GAMES)
def test_an_export_gives_the_values_in_its_first_line_also_after_a_split(name, caplog, tmp_path):
    path = SERIES / f"{name}.toml"
    right = json.loads(path.read_text().split("\n")[0].removeprefix("# home buys "))
    it = nashmesh.load(path)
    assert it.traders[0].stakes["grid"].offset == approx(right)
    write_player(
        it.files_for(it.settings, share=None, usually=True)[0], it.sources, tmp_path / "home.toml"
    )
    assert load_player(tmp_path / "home.toml")[0].stakes["grid"].offset == approx(right)
    assert not caplog.text


@pytest.mark.parametrize(
    ("name", "key", "named"),
    [
        ("octopus_kwh", "values", 'values = "energy"'),
        ("fluvius", "values", 'values = "energy"'),
        ("homewizard_cumulative", "values", 'values = "counter"'),
        ("enedis", "stamps", 'stamps = "end"'),
        ("edistribuzione_wide", "layout", 'layout = "days"'),
    ],
)
def test_a_file_that_needs_a_key_gets_a_warning_that_names_it(name, key, named, caplog):
    document = tomllib.loads((SERIES / f"{name}.toml").read_text())
    series = document["players"]["home"]["load"]["power"]
    del series[key]
    series.setdefault("column", "00:00-00:15")
    nashmesh.Game(folder=SERIES, **document)
    assert [named in record.message for record in caplog.records] == [True]


def test_the_message_on_mixed_rows_leads_to_a_whole_series():
    with pytest.raises(nashmesh.InputError, match=r'Register = \["Offtake Day", "Offtake Night"\]'):
        load_of(SERIES, {"series": "fluvius.csv", "column": "Volume"})


@pytest.fixture
def read(tmp_path):
    def read(lines, periods=3, start="2027-01-15T12:00", hours=1.0, zone="Europe/Berlin", **keys):
        write(tmp_path / "a.csv", "\n".join(lines))
        series = {"series": "a.csv", "column": "x", **keys}
        return load_of(tmp_path, series, periods=periods, start=start, timezone=zone, hours=hours)

    return read


def hourly(header, style, first=MIDNIGHT, shift=0):
    """Two days, in which x is the hour by Berlin's clock. The times are `shift` hours off."""
    rows = ((first + timedelta(hours=k + shift), k % 24) for k in range(48))
    return [
        header,
        *(f"{style(at) if callable(style) else at.strftime(style)},{x}" for at, x in rows),
    ]


def unix(at):
    return int(at.replace(tzinfo=BERLIN).timestamp())


ISO = "%Y-%m-%d %H:%M"


@pytest.mark.parametrize(
    ("header", "style", "shift"),
    [
        *((f"{title},x", ISO, -1) for title in ("HourUTC", "Time (converted to UTC)", "TIMEGMT")),
        ("Time (UTC+03:00),x", ISO, 2),
        ("Delivery Start (EET),x", ISO, 1),
        ("Time Bucket (America/New_York),x", ISO, -6),
        *((f"{title},x", ISO, 1) for title in ("valid_to", "Datum bis", "Read Date and End Time")),
        ("Time to read,x", ISO, 0),
        ("time,x", "%Y%m%d:%H%M", -1),
        ("MESS_DATUM,x", "%Y%m%d%H", 0),
        ("t,x", "%Y%m%dT%H%M%SZ", -1),
        ("t,x", "%d.%m.%Y %H.%M", 0),
        ("t,x", "%d/%m/%Y %Hh%M", 0),
        ("t,x", "%d.%m.%Y - %H:%M Uhr", 0),
        ("t,x", "%a %d %B %Y %I %p", 0),
        ("t,x", "%Y-%m-%d %H:%M:%S -0800", -9),
        ("t,x", lambda at: f"{at:%Y-%m-%d %H:%M}-{at.hour + 1:02}:00", 0),
        ("startsAt,x", "%Y-%m-%dT%H:%M:%S.%f+01:00", 0),
        ("unix_seconds,x", unix, 0),
        ("_time,x", lambda at: unix(at) * 10**9, 0),
        ("Month,Day,Hour,x", "%m,%d,%H", 0),
        ("Year,Month,Day,Hour,Minute,x", "%Y,%m,%d,%H,%M", 0),
        ("Jahr,Monat,Tag,Uhrzeit,x", "%Y,%b,%d,%H:%M", 0),
        ("Data,Ora,x", lambda at: f"{at:%Y%m%d},{at.hour + 1}", 0),
        ("SettlementDate,SettlementPeriod,x", lambda at: f"{at:%d/%m/%Y},{at.hour + 1}", 0),
        ("Datum,Zeit bis,x", lambda at: f"{at:%d.%m.%Y},{(at.hour + 1) % 24:02}:00", 0),
    ],
)
def test_noon_is_found_however_times_are_written(read, caplog, header, style, shift):
    assert read(hourly(header, style, shift=shift), 13) == [*range(12, 24), 0]
    assert not caplog.text


def test_a_year_without_its_number_begins_again(read):
    lines = hourly("Month,Day,Hour,x", "%m,%d,%H", datetime(2026, 12, 31))
    assert read([lines[0], *lines[25:], *lines[1:25]], 3, "2031-12-31T23:00") == [23, 0, 1]


def test_a_key_decides_over_the_header(read, caplog):
    assert read(hourly("End (UTC),x", ISO), stamps="start", timezone="CET") == [12, 13, 14]
    assert read(hourly("made,n,x", lambda at: f"2020-01-01,{unix(at)}"), time="n") == [12, 13, 14]
    assert read(["n,x", *(f"{k},{k}" for k in range(6, 20))], time="n", stamps="start")[0] == 12
    assert not caplog.text


def test_numbered_hours_that_may_count_from_zero_or_one_get_a_warning(read, caplog):
    lines = ["date,hour,x", *(f"2027-01-15,{k},{k}" for k in range(10, 18))]
    assert (read(lines, stamps="start"), caplog.text) == ([12, 13, 14], "")
    assert read(lines) == [13, 14, 15]
    assert 'stamps = "start" if they count from 0' in caplog.text


@pytest.mark.parametrize("header", ["x", "n,x", "hour,x"])
def test_with_a_start_a_series_by_position_gets_one_warning(tmp_path, caplog, header):
    rows = (",".join(str(k) for _ in header.split(",")) for k in range(48))
    write(tmp_path / "a.csv", "\n".join([header, *rows]))
    load = {"load": {"power": {"series": "a.csv", "column": "x"}}}
    game({"a": load, "b": load}, folder=tmp_path, periods=2)
    assert not caplog.text
    game({"a": load, "b": load}, folder=tmp_path, periods=2, start="2027-01-15T12:00")
    assert caplog.text.count("the first row counts as `start`") == 1


def quarters(day, ends=False):
    """Local times of a day's quarter-hours, and of an hour around it."""
    first = datetime.fromisoformat(day).replace(tzinfo=BERLIN).astimezone(UTC)
    return [(first + timedelta(minutes=15 * (k + ends))).astimezone(BERLIN) for k in range(104)]


@pytest.mark.parametrize("day", ["2027-03-28", "2027-10-31"])
@pytest.mark.parametrize("order", ["in time", "reversed", "by the clock", "twice"])
@pytest.mark.parametrize("side", ["start", "end"])
def test_every_quarter_hour_is_found_when_the_clocks_change(read, day, order, side):
    rows = [f"{at:{ISO}},{k}" for k, at in enumerate(quarters(day, side == "end"))]
    rows = {
        "in time": rows,
        "reversed": rows[::-1],
        "by the clock": sorted(rows, key=lambda row: row[:16]),
        "twice": rows + rows[40:60],
    }[order]
    assert read(["t,x", *rows], 100, f"{day}T00:00", 0.25, stamps=side) == list(range(100))


@pytest.mark.parametrize(
    ("day", "ends"), [("2027-03-14", [1, 2, 4, 5]), ("2027-11-07", [1, 2, 2, 3])]
)
def test_an_hour_may_end_by_the_old_time_when_the_clocks_change(read, day, ends):
    lines = ["Date,Hour Ending,x", *(f"{day},{end:02}:00,{k}" for k, end in enumerate(ends))]
    assert read(lines, 4, f"{day}T00:00", zone="America/Chicago") == [0, 1, 2, 3]


def test_energy_is_divided_by_each_row_s_own_length(read):
    times = ["10:00", "11:00", "12:00", "13:00", "13:15", "13:30", "13:45"]
    lines = ["t,x", *(f"2027-01-15 {at},1" for at in times)]
    assert read(lines, 2, values="energy") == approx([1, 4])
    assert read(["x", "1", "2"], 2, None, 0.5, None, values="energy") == [2, 4]


@pytest.mark.parametrize("keys", [{"scale": 4}, {"scale": 0.004}, {"values": "power"}])
def test_energy_that_is_scaled_or_meant_as_it_is_gets_no_warning(read, caplog, keys):
    lines = ["t,x (Wh)", *(f"{at:{ISO}},1" for at in quarters("2027-01-15"))]
    assert read(lines, 1, column="x (Wh)", **keys) == [keys.get("scale", 1)]
    assert not caplog.text


@pytest.mark.parametrize(
    ("title", "warned"),
    [
        *((title, True) for title in ("Consumo_kWh", "KWH 15", "energyKWh", "Import/Export (Wh)")),
        *((title, False) for title in ("EUR/MWh", "price_eur_kwh", "p per kWh", "Power (kW)")),
    ],
)
def test_a_price_per_kwh_is_not_taken_for_energy(read, caplog, title, warned):
    read([f"t,{title}", *(f"{at:{ISO}},1" for at in quarters("2027-01-15"))], column=title)
    assert ('values = "energy"' in caplog.text) == warned


def test_a_counter_bridges_missing_readings_and_is_never_read_across_a_reset(read):
    readings = {"12:00": 100, "12:20": 101, "13:00": "", "13:20": 107, "14:00": 109, "15:00": 1}
    lines = ["t,x", *(f"2027-01-15 {at},{value}" for at, value in readings.items())]
    assert read(lines, 2, values="counter") == approx([5, 4])
    with pytest.raises(nashmesh.InputError, match=r"falls or ends after line 6.*gaps"):
        read(lines, 3, values="counter")
    assert read(lines, 3, values="counter", gaps="hold") == approx([5, 4, 3])


@pytest.mark.parametrize(
    ("titles", "keys"),
    [
        ([f"{k:02}:00" for k in range(24)], {}),
        ([f"{(k + 1) % 24}:00" for k in range(24)], {"stamps": "end"}),
        ([f"H{k + 1}" for k in range(24)], {}),
        ([f"{k:02}-{k + 1:02}" for k in range(24)], {}),
    ],
)
def test_a_row_for_each_day_is_read_along_its_columns(read, caplog, titles, keys):
    lines = ["Load curve", ",".join(["Date", "kind", *titles, "Total"])]
    for day in (15, 16):
        for kind, sign in (("in", 1), ("out", -1)):
            lines.append(f"{day}.01.2027,{kind}," + ",".join(str(sign * k) for k in range(25)))
    assert read(lines, 13, layout="days", where={"kind": "in"}, **keys) == [*range(12, 24), 0]
    assert not caplog.text


RECORDS = [{"at": f"2027-01-15T{k}:00:00+01:00", "price": {"x": k}} for k in range(10, 16)]
COLUMNS = {"time": [one["at"] for one in RECORDS], "price.x": list(range(10, 16))}


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(RECORDS, indent=1),
        json.dumps({"data": {"homes": [{"today": RECORDS}]}}),
        json.dumps({"units": {"x": "W"}, "hourly": COLUMNS}),
        "\n".join(map(json.dumps, RECORDS)),
    ],
)
def test_json_holds_records_or_columns(read, text):
    assert read([text], column="price.x") == [12, 13, 14]


def test_json_with_two_tables_asks_which_and_broken_json_is_named(read):
    text = json.dumps({"today": RECORDS, "tomorrow": RECORDS[:2]})
    assert read([text], column="price.x", sheet="today") == [12, 13, 14]
    with pytest.raises(nashmesh.InputError, match='as in sheet = "today"'):
        read([text], column="price.x")
    with pytest.raises(nashmesh.InputError, match="not a readable JSON file"):
        read([text[:-9]], column="price.x")


def test_a_row_of_units_may_name_the_zone(read):
    lines = hourly("t,x", ISO, shift=-1)
    assert read([lines[0], "UTC,kW", *lines[1:]], time="t") == [12, 13, 14]


def test_a_workbook_s_24_00_is_the_end_of_the_day(tmp_path, caplog):
    book = openpyxl.Workbook()
    book.active.append(["time", "x"])
    for k in range(24):
        book.active.append([time(k + 1) if k < 23 else 1, k])
        book.active.cell(k + 2, 1).number_format = "hh:mm"
    book.save(tmp_path / "a.xlsx")
    series, top = {"series": "a.xlsx", "column": "x"}, {"periods": 3, "start": "2027-01-15T22:00"}
    assert (load_of(tmp_path, series | {"stamps": "end"}, **top), caplog.text) == ([22, 23, 0], "")
    load_of(tmp_path, series, **top)
    assert 'stamps = "end"' in caplog.text


def test_samples_from_a_file_with_times_get_a_warning_in_a_game_over_time(tmp_path, caplog):
    write(tmp_path / "a.csv", "\n".join(hourly("t,x", ISO)))
    assert load_of(tmp_path, {"csv": "a.csv", "column": "x"}, periods=2) == [11.5, 11.5]
    assert "write `series`" in caplog.text


def test_check_shows_the_times_the_unit_and_where_the_first_period_is_from():
    summary = nashmesh.load(SERIES / "fluvius.toml").sources.summary()
    assert [line.strip() for line in describe_data(summary)][1:] == [
        'times from "From (date), From (time)", in Europe/Brussels, at the start of each row',
        "unit kWh, as energy in each row; period 0 gets 0.8 from lines 10 to 16",
    ]


def test_a_slow_file_shows_progress(read, caplog, monkeypatch):
    monkeypatch.setattr(files, "_REPORT_SECONDS", -1)
    with caplog.at_level("INFO"):
        read(hourly("t,x", ISO))
    assert "reading a.csv: 49 rows so far" in caplog.text


@pytest.mark.parametrize(
    ("arrives", "leaves", "keys"),
    [
        ("15.01.2027 18:00", "16.01.2027 07:00", {}),
        ("1/15/27 6:00 PM", "1/16/27 7:00 AM", {}),
        ("15 Jan 2027 17:00 UTC", "2027-01-16T07:00:00+01:00", {}),
        ("2027-01-15 12:00", "2027-01-16 01:00", {"timezone": "America/New_York"}),
        ("6:00 PM", "7h00", {}),
        (unix(datetime(2027, 1, 15, 18)), "46403,2916667", {}),
        (6, 19, {}),
    ],
)
def test_a_table_of_players_takes_the_times_that_a_series_does(tmp_path, arrives, leaves, keys):
    header = "name;ev.power (kW);ev.energy;ev.arrives;ev.leaves"
    write(tmp_path / "cars.csv", f"{header}\n;kW;kWh;;\na;1,0;13;{arrives};{leaves}")
    top = {"periods": 24, "start": "2027-01-15T12:00", "timezone": "Europe/Berlin"}
    it = game({}, folder=tmp_path, player_table={"file": "cars.csv", **keys}, **top)
    charge = nashmesh.solve(it).devices["a"]["ev"]["charge"]
    assert charge == approx([0] * 6 + [1] * 13 + [0] * 5, abs=1e-6)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("ev = { power = 1, energy = 1, arrives = 18:00 }", 'in quotes, as "18:00"'),
        ("ev = { power = 1, energy = 1, arrives = 7:00 }", 'in quotes, as "7:00"'),
        ("load = { power = 1 }\n[solver]\nseed = 1.5", "must be a whole number, not 1.5"),
        ('load = { power = { series = "a.csv" } }', 'the key "column" is missing'),
    ],
)
def test_a_slip_in_a_game_file_is_put_in_plain_words(tmp_path, line, message):
    write(tmp_path / "a.csv", "x,y\n1,2")
    path = write(tmp_path / "g.toml", f'kind = "market"\n[markets.grid]\n[players.a]\n{line}')
    with pytest.raises(nashmesh.InputError, match=message):
        nashmesh.load(path)
