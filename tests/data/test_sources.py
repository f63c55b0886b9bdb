"""The layouts of meters, suppliers and exchanges, across both changes of the clocks.

The layouts are written from memory of those sources. All values are made up.
"""

import json
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from pytest import approx

import nashmesh
from market_games import load_of
from support import write

BERLIN, LONDON, CHICAGO = "Europe/Berlin", "Europe/London", "America/Chicago"
CHANGES = {BERLIN: ("2027-03-28", "2027-10-31"), CHICAGO: ("2027-03-14", "2027-11-07")}
CHANGES[LONDON] = CHANGES["Europe/Dublin"] = CHANGES[BERLIN]

# The zone, a row's minutes, the header, a row, and the keys. A row lasts from a to b by the clock,
# and from u in UTC; it is the nth of its day, and has the value v.
LAYOUTS = {
    "Nord Pool": (
        *(BERLIN, 15, "Delivery Start (CET);Delivery End (CET);x"),
        *("{a:%d.%m.%Y %H:%M:%S};{b:%d.%m.%Y %H:%M:%S};{v},00", {}),
    ),
    "Nord Pool's archive": (
        *(BERLIN, 60, "Elspot Prices in EUR/MWh\n;Hours;x"),
        *("{a:%d-%m-%Y};{a:%H}\xa0-\xa0{next_hour:02};{v},00", {}),
    ),
    "SMARD": (BERLIN, 15, "Datum;Anfang;Ende;x", "{a:%d.%m.%Y;%H:%M};{b:%H:%M};{v},00", {}),
    "SMARD in English": (
        *(BERLIN, 60, "Start date;End date;x"),
        *("{a:%b %d, %Y %I:%M %p};{b:%b %d, %Y %I:%M %p};{v}.00", {}),
    ),
    "ENTSO-E": (
        *(BERLIN, 15, '"MTU (CET/CEST)","Area","x"'),
        *('"{a:%d/%m/%Y %H:%M:%S (%Z)} - {b:%d/%m/%Y %H:%M:%S (%Z)}","BZN|DE-LU","{v}"', {}),
    ),
    "Octopus Agile": (LONDON, 30, "valid_to,valid_from,x", "{b:%FT%T%z},{u:%FT%TZ},{v}", {}),
    "Elexon": (LONDON, 30, "Settlement Date,Settlement Period,x", "{a:%d/%m/%Y},{n},{v}", {}),
    "Linky": (
        *(BERLIN, 30, "Identifiant PRM;Date de debut;Unite\n123;01/01/2027;W\nHorodate;x"),
        *("{b:%FT%T%z};{v}", {"stamps": "end"}),
    ),
    "Green Button": (
        *(CHICAGO, 60, "Name,A HOME\nAccount Number,12\n\nTYPE,DATE,START TIME,END TIME,x,NOTES"),
        *("Electric usage,{a:%F,%H:%M,%H}:59,{v},", {}),
    ),
    "ERCOT": (
        *(CHICAGO, 60, "DeliveryDate,HourEnding,x,DSTFlag"),
        *("{a:%m/%d/%Y},{hour_ending:02}:00,{v},{flag}", {}),
    ),
    "NYISO": (CHICAGO, 60, "Time Stamp,Time Zone,x", "{a:%m/%d/%Y %T,%Z},{v}", {}),
    "Home Assistant": (BERLIN, 5, "entity_id,x,last_changed", "sensor.p,{v},{u:%FT%T}.000Z", {}),
    "SMA": (
        *(BERLIN, 5, "sep=;\nVersion CSV1|Tool SE\n\n;SN: 21\n;x\ndd.MM.yyyy HH:mm:ss;kW"),
        *("{a:%d.%m.%Y %T};{v},000", {}),
    ),
    "P1": (BERLIN, 15, "timestamp,x", "{a:%y%m%d%H%M%S}{season},{v}", {}),
    "ESB": (
        *("Europe/Dublin", 30, "MPRN,Meter Serial Number,x,Read Type,Read Date and End Time"),
        *("100,3,{v},Active Import Interval (kW),{b:%d-%m-%Y %H:%M}", {}),
    ),
    "OMIE": (BERLIN, 60, "Year;Month;Day;Hora;x", "{a:%Y;%m;%d};{n};{v}", {}),
    "Eloverblik": (BERLIN, 60, "Id;Fra_dato;Til_dato;x", "57;{a:%d-%m-%Y %T};{b:%F %T};{v}", {}),
}


def value(row):
    """Different for each row, and not rising as a counter does."""
    return 300 * row % 1009


def rows_of(style, zone, day, minutes):
    """From the day before the change until the day after it."""
    zone, step = ZoneInfo(zone), timedelta(minutes=minutes)
    first = (datetime.fromisoformat(day) - timedelta(days=1)).replace(tzinfo=zone).astimezone(UTC)
    for k in range(71 * 60 // minutes):
        u = first + k * step
        a, b = u.astimezone(zone), (u + step).astimezone(zone)
        n = (u - a.replace(hour=0, minute=0, fold=0)) // step + 1
        hours = {"next_hour": (a.hour + 1) % 24, "hour_ending": a.hour + 1}
        marks = {"flag": "Y" if a.fold else "N", "season": "S" if a.dst() else "W"}
        yield style.format(a=a, b=b, u=u, n=n, v=value(k), **hours, **marks)


@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize("autumn", [False, True])
@pytest.mark.parametrize("order", [1, -1])
def test_each_row_reaches_its_period_and_a_lost_one_is_named(tmp_path, caplog, name, autumn, order):
    zone, minutes, header, style, keys = LAYOUTS[name]
    day, per_hour = CHANGES[zone][autumn], 60 // minutes
    rows = list(rows_of(style, zone, day, minutes))

    def read(rows):
        write(tmp_path / "a.csv", "\n".join([header, *rows[::order]]))
        clock = {"start": f"{day}T00:00", "timezone": zone, "hours": minutes / 60}
        series = {"series": "a.csv", "column": "x", **keys}
        return load_of(tmp_path, series, periods=30 * per_hour, **clock)

    assert read(rows) == approx([value(k) for k in range(24 * per_hour, 54 * per_hour)])
    assert not caplog.text
    del rows[36 * per_hour]
    with pytest.raises(nashmesh.InputError, match="rows are missing"):
        read(rows)


def july(style):
    return [style.format(datetime(2027, 7, 1) + timedelta(minutes=30 * k)) for k in range(48)]


SOLAREDGE = {"unit": "Wh", "values": [{"date": at, "x": 1} for at in july("{:%F %T}")]}
OPEN_METEO = {"timezone": "GMT", "hourly": {"time": july("{:%FT%H:%M}"), "x": [1] * 48}}
UNIT, ZONE = {"values": "energy"}, {"timezone": "UTC"}


@pytest.mark.parametrize(
    ("lines", "key"),
    [
        (["x,Read Type,End Time", *july("1,Active Import Interval (kWh),{:%F %R}")], UNIT),
        (["Unit,kWh", "time,x", *july("{:%F %R},1")], UNIT),
        ([json.dumps({"energy": SOLAREDGE})], UNIT),
        ([json.dumps(OPEN_METEO)], ZONE),
        (["# time in UTC; local_time in Europe/Berlin", "time,x", *july("{:%F %R},1")], ZONE),
        (["time,zone,x", *july("{:%F %R},UTC,1")], ZONE),
        (["Time (EST),x", *july("{:%F %R},1")], ZONE),
    ],
)
def test_a_unit_or_zone_outside_the_header_gets_a_warning_until_a_key_settles_it(
    tmp_path, caplog, lines, key
):
    write(tmp_path / "a.csv", "\n".join(lines))
    series, clock = {"series": "a.csv", "column": "x"}, {"start": "2027-07-01T12:00"}
    load_of(tmp_path, series | key, timezone=BERLIN, **clock)
    assert not caplog.text
    load_of(tmp_path, series, timezone=BERLIN, **clock)
    assert '{} = "{}"'.format(*next(iter(key.items()))) in caplog.text


def test_a_file_that_keeps_winter_time_gets_a_warning_until_its_zone_is_given(tmp_path, caplog):
    write(tmp_path / "a.csv", "\n".join(["t,x", *(f"2027-03-28 {k}:00,{k}" for k in range(24))]))
    series, clock = {"series": "a.csv", "column": "x"}, {"start": "2027-03-28T12:00"}
    assert load_of(tmp_path, series | {"timezone": "Etc/GMT-1"}, timezone=BERLIN, **clock) == [11]
    assert not caplog.text
    load_of(tmp_path, series, timezone=BERLIN, **clock)
    assert "left out line 4, whose time the clocks skip" in caplog.text


@pytest.mark.parametrize(("lost", "start", "power"), [(3, "02:00", 1), (14, "12:15", 4)])
@pytest.mark.parametrize(("hours_before", "quarters"), [(0, 40), (48, 12)])
def test_a_lost_row_is_a_gap_on_both_sides_of_a_change_of_resolution(
    tmp_path, lost, start, power, hours_before, quarters
):
    noon = datetime(2027, 1, 15, 12)
    times = [noon + timedelta(hours=k) for k in range(-12 - hours_before, 0)]
    times += [noon + timedelta(minutes=15 * k) for k in range(quarters)]
    del times[hours_before + lost]
    write(tmp_path / "a.csv", "\n".join(["t,x", *(f"{at},1" for at in times)]))
    series = {"series": "a.csv", "column": "x", "values": "energy"}
    clock = {"start": f"2027-01-15T{start}", "hours": 0.25}
    assert load_of(tmp_path, series, **clock) == [power]
    with pytest.raises(nashmesh.InputError, match="rows are missing"):
        load_of(tmp_path, series, periods=5, **clock)


def test_a_row_of_dashes_for_units_hides_no_times(tmp_path, caplog):
    write(tmp_path / "a.csv", "t,x\n,-\n2027-01-15 11:00,1\n2027-01-15 12:00,2")
    series = {"series": "a.csv", "column": "x"}
    assert (load_of(tmp_path, series, start="2027-01-15T12:00"), caplog.text) == ([2], "")
