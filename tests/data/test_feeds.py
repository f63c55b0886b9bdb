"""What services send: JSON, XML, and tables without a header or on their side.

The layouts are written from memory of those services. All values are made up.
"""

import json
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pandas as pd
import pytest
from pytest import approx

import nashmesh
from market_games import game, load_of
from nashmesh.config.player_file import load_player
from nashmesh.config.split import write_player
from support import write

BERLIN = "Europe/Berlin"
HOURS = [datetime(2027, 1, 15, tzinfo=ZoneInfo(BERLIN)) + timedelta(hours=k) for k in range(48)]
RIGHT = [22, 23, 24, 25]
"""The value of each hour is its number, and the game begins at 22:00."""


@pytest.fixture
def read(tmp_path):
    (tmp_path / "own").mkdir()

    def read(content, periods=4, start="2027-01-15T22:00", hours=1.0, zone=BERLIN, **keys):
        """Also checks that the player's own copy, as `split` writes it, gives the same."""
        write(tmp_path / "feed", content if isinstance(content, str) else json.dumps(content))
        load = {"load": {"power": {"series": "feed", **keys}}}
        clock = {"periods": periods, "start": start, "timezone": zone, "hours": hours}
        it = game({"me": load}, folder=tmp_path, **clock)
        (file,) = it.files_for(it.settings, share=None, usually=True)
        write_player(file, it.sources, copy := tmp_path / "own" / "me.toml")
        values = it.traders[0].stakes["grid"].offset.tolist()
        assert load_player(copy)[0].stakes["grid"].offset.tolist() == values
        return values

    return read


def refusal(read, content, **keys):
    with pytest.raises(nashmesh.InputError) as caught:
        read(content, **keys)
    return str(caught.value)


def records(first=0, stop=48, time="start", value="x", shift=0):
    return [{time: HOURS[k].isoformat(), value: k + shift} for k in range(first, stop)]


def by_time(style, shift=0):
    return {style(at): k + shift for k, at in enumerate(HOURS)}


def local(at):
    return f"{at:%F %T}"


def millis(at):
    return 1000 * int(at.timestamp())


SENSOR = {
    "today": list(range(24)),
    "tomorrow": list(range(24, 48)),
    "raw_today": records(0, 24),
    "raw_tomorrow": records(24),
}
DAYS = {"2027-01-15": range(24), "2027-01-16": range(24, 48)}
TREES = {
    "a sensor": ({"state": "1", "attributes": SENSOR}, {}),
    "all sensors": (
        [{"entity_id": "a", "attributes": SENSOR}, {"entity_id": "b", "attributes": {"raw_today": records(shift=9)}}],
        {"where": {"entity_id": "a"}},
    ),
    "tomorrow first": ({"tomorrow": records(24), "today": records(0, 24), "later": []}, {}),
    "both days once more": ({"today": records(0, 24), "tomorrow": records(24), "all": records()}, {}),
    "a price of now": ({"current": records(3, 4)[0], "today": records(0, 24), "tomorrow": records(24)}, {}),
    "a list for each area": (
        [{"area": area, "prices": records(shift=shift)} for area, shift in (("BE", 9), ("NL", 0))],
        {"where": {"area": "NL"}},
    ),
    "a list by its last key": ({"a": {"b": records(shift=9), "c": records()}}, {"sheet": "c"}),
    "a list by its whole way": ({"a": [{"b": records(shift=9), "c": records()}]}, {"sheet": "a.0.c"}),
    "dates as keys": (
        {day: [{"hour": k % 24, "x": k} for k in hours] for day, hours in DAYS.items()},
        {},
    ),
    "dates beside their hours": (
        {"days": [{"date": day, "x": {f"{k % 24:02}:00": k for k in hours}} for day, hours in DAYS.items()]},
        {},
    ),
    "times as keys": ({"result": {"x": by_time(local), "y": by_time(local, 9)}}, {}),
    "times as keys, unnamed": (by_time(datetime.isoformat), {"column": None}),
    "pairs": ({"meta": {"v": 1}, "x": [[millis(at), k] for k, at in enumerate(HOURS)]}, {}),
    "pairs, unnamed": ([[local(at), k] for k, at in enumerate(HOURS)], {"column": None}),
    "rows under titles": ({"values": [["t", "y", "x"], *([local(at), 0, k] for k, at in enumerate(HOURS))]}, {}),
    "times further out": (
        {"unix_seconds": [millis(at) // 1000 for at in HOURS], "types": [{"name": name, "x": [k + shift for k in range(48)]} for name, shift in (("wind", 9), ("sun", 0))]},
        {"where": {"name": "sun"}},
    ),
    "a start and a step": ({"start": HOURS[0].isoformat(), "step": "PT1H", "x": list(range(48))}, {}),
    "an index": ({"index": list(map(millis, HOURS)), "x": list(range(48))}, {}),
    "an index of keys": ({"x": by_time(lambda at: str(millis(at)))}, {}),
    "a history": ([records(time="last_changed")], {}),
}  # fmt: skip


@pytest.mark.parametrize("name", TREES)
@pytest.mark.parametrize("sort_keys", [False, True])
def test_a_series_is_found_in_any_shape_of_json(read, caplog, name, sort_keys):
    tree, keys = TREES[name]
    assert read(json.dumps(tree, sort_keys=sort_keys), **{"column": "x"} | keys) == RIGHT
    assert not caplog.text


@pytest.mark.parametrize("orient", ["columns", "index", "split", "records", "table"])
@pytest.mark.parametrize("indexed", [False, True])
def test_what_pandas_writes_is_read(read, caplog, orient, indexed):
    frame = pd.DataFrame({"time": HOURS, "y": 0.5, "x": range(48)})
    frame = frame.set_index("time") if indexed and orient != "records" else frame
    text = frame.to_json(orient=orient, date_format="iso")
    assert read(json.dumps(json.loads(text), sort_keys=True), column="x") == RIGHT
    assert not caplog.text


@pytest.mark.parametrize(
    ("tree", "column", "message"),
    [
        ({"buy": records(), "sell": records(shift=9)}, "x", 'as in sheet = "buy"'),
        ({"a": [{"x": 1}] * 4, "b": [{"x": 2}] * 4}, "x", 'as in sheet = "a"'),
        ({"a": records(0, 24), "b": records(24, time="end")}, "x", 'as in sheet = "a"'),
        ([{"id": k, "area": "NB"[k], "p": records(shift=k)} for k in (0, 1)], "x", 'where = { area = "N" }'),
        ([{"t": local(at), "buy": {"NL": 1}, "sell": {"NL": 2}} for at in HOURS], "NL", '"buy.NL" and "sell.NL" both end in "NL"'),
        ([{"t": local(at), "areas": {"NO1": 1}} for at in HOURS], "NO2", 'did you mean "NO1"'),
        ({"x": by_time(local), "y": by_time(local)}, None, 'there are numbers in "x" and "y"'),
        ({"today": records(0, 23), "tomorrow": records(24)}, "x", "rows are missing"),
        ({"today": records(0, 24), "tomorrow": []}, "x", "runs from 2027-01-15 00:00 to 2027-01-16 00:00"),
        ({"error": True, "reason": "try later"}, "x", "holds no list"),
    ],
)  # fmt: skip
def test_json_that_leaves_a_doubt_is_refused(read, tree, column, message):
    assert message in refusal(read, tree, column=column)


def test_tomorrow_s_values_never_get_today_s_times(read, caplog):
    read(SENSOR, column="tomorrow")
    assert "no column says when each row is" in caplog.text


def weather(column, offset, as_csv, first="2027-10-30T00:00"):
    """The value of each row is its hour in UTC, counted from `first`."""
    begins = datetime.fromisoformat(first) + timedelta(seconds=offset)
    times = [f"{begins + timedelta(hours=k):%FT%R}" for k in range(72)]
    facts = {"latitude": 52.5, "longitude": 13.4, "utc_offset_seconds": offset, "timezone": BERLIN}
    if not as_csv:
        return facts | {"hourly": {"time": times, column: list(range(72))}}
    rows = [facts, facts.values(), [], ["time", column], *zip(times, range(72), strict=True)]
    return "\n".join(",".join(map(str, row)) for row in rows)


@pytest.mark.parametrize(
    ("column", "keys", "late"),
    [
        ("temperature_2m", {}, 0),
        ("direct_normal_irradiance (W/m²)", {}, 1),
        ("shortwave_radiation_instant", {}, 0),
        ("shortwave_radiation", {"stamps": "start"}, 0),
    ],
)
@pytest.mark.parametrize("offset", [7200, 0, -12600])
@pytest.mark.parametrize("as_csv", [False, True])
def test_weather_keeps_its_stated_offset_and_sums_up_the_hour_before(
    read, caplog, column, keys, late, offset, as_csv
):
    values = read(weather(column, offset, as_csv), 6, "2027-10-31T00:00", column=column, **keys)
    assert (values, caplog.text) == ([k + late for k in range(22, 28)], "")


def test_radiation_begins_at_its_time_in_other_files_and_in_daily_sums(read, caplog):
    assert read(records(time="t", value="radiation"), column="radiation") == RIGHT
    assert 'say stamps = "end"' in caplog.text
    daily = {"latitude": 1, "daily": {"time": list(DAYS), "radiation_sum": [1, 2]}}
    assert read(daily, column="radiation_sum") == [1, 1, 2, 2]


def test_a_zone_that_is_named_anywhere_counts_unless_a_key_or_the_game_says_otherwise(read):
    tree = {"result": {"x": by_time(local)}, "message": {"info": {"timezone": BERLIN}}}
    assert read(tree, column="x", zone="Europe/London") == [23, 24, 25, 26]
    assert read(tree, column="x", zone="Europe/London", timezone="UTC") == RIGHT
    assert read(tree, column="x", zone=None) == RIGHT


def curve(start, hours, points, minutes=60, kind="A03"):
    begins = datetime.fromisoformat(start).astimezone(UTC)
    ends = begins + timedelta(hours=hours)
    rows = (f"<Point><position>{k}</position><x>{x}</x></Point>" for k, x in points.items())
    return (
        f"<TimeSeries><mRID>{start}{minutes}</mRID><curveType>{kind}</curveType><Period><timeInterval>"
        f"<start>{begins:%FT%RZ}</start><end>{ends:%FT%RZ}</end></timeInterval>"
        f"<resolution>PT{minutes}M</resolution>{''.join(rows)}</Period></TimeSeries>"
    )


def document(*curves):
    whole = "<start>2020-01-01T00:00Z</start><end>2030-01-01T00:00Z</end>"
    return f'<?xml version="1.0"?>\n<D xmlns="urn:x"><period.timeInterval>{whole}</period.timeInterval>{"".join(curves)}</D>'


FIRST, SECOND = "2027-01-15T00:00+01:00", "2027-01-16T00:00+01:00"


def test_curves_are_joined_and_a_point_that_is_left_out_repeats_the_last(read, caplog):
    today, tomorrow = curve(FIRST, 24, {1: 5, 23: 7}), curve(SECOND, 24, {1: 1, 3: 3, 5: 9}, 15)
    assert read(document(tomorrow, today), column="x") == [7, 7, 2, 9]
    assert read(document(curve(FIRST, 48, {1: 5})), column="x") == [5] * 4
    assert read(document(today, today, tomorrow, tomorrow), column="x") == [7, 7, 2, 9]
    long_day = curve("2027-10-31T00:00+02:00", 25, {1: 1, 4: 2, 25: 3})
    assert read(document(long_day), 25, "2027-10-31", column="x") == [1] * 3 + [2] * 21 + [3]
    assert not caplog.text


def test_two_curves_for_one_day_are_told_apart_by_what_stands_beside_them(read):
    text = document(curve(FIRST, 48, {1: 5}), curve(FIRST, 48, {1: 6}, 15))
    assert 'where = { resolution = "PT60M" }' in refusal(read, text, column="x")
    assert read(text, column="x", where={"resolution": "PT15M"}) == [6] * 4


def test_xml_may_have_its_values_in_attributes(read):
    rows = (f'<at from="{at.isoformat()}"><x unit="kW">{k}</x></at>' for k, at in enumerate(HOURS))
    assert read(f"<feed>{''.join(rows)}</feed>", column="x") == RIGHT


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (document(curve(FIRST, 48, {1: 5, 30: 6}, kind="A01")), 'the column "x" is empty'),
        (document(curve(FIRST, 24, {1: 5, 25: 6})), "do not fit its start, end and resolution"),
        (document(curve(FIRST, 10**7, {1: 5})), "more than the limit of 2,000,000 rows"),
        (document(curve(FIRST, 48, {1: 5}))[:-3], "not a readable XML file"),
        ('<!DOCTYPE d [<!ENTITY e "5">]><d><x>&e;</x><x>&e;</x></d>', "<!DOCTYPE>"),
    ],
    ids=["gaps", "too many points", "too long", "cut off", "entities"],
)
def test_xml_that_is_wrong_is_refused(read, text, message):
    assert message in refusal(read, text, column="x")


@pytest.mark.parametrize(
    ("above", "row", "column"),
    [
        ("", "{at:%F %T%z},{k}", None),
        ("", "{at:%d.%m.%Y;%H:%M};{k},0", None),
        ("", "{at:%F %R}\t{k},0", None),
        ("", "{unix},{k}", None),
        ("", "{at:%F %R},9,{k}", "C"),
        ("Load forecast\n", "{at:%F %R},{k},ok", None),
        (",0\n", "{at:%F %R},{k}", None),
        ("when,load\n,kW\n", "{at:%F %R},{k}", None),
        ("date,hour,load\n", "{at:%F,%H},{k}", None),
        ("t,x\nthe time,the mean load\nof each row,as metered\n,kW\n", "{at:%F %R},{k}", "x"),
        ("t,x\nserial number,2100417\n,kW\n", "{at:%F %R},{k}", "x"),
        ("t,x\nTS,kW\n,Avg\n", "{at:%F %R},{k}", "x"),
    ],
)
def test_a_header_may_be_missing_or_have_rows_of_words_below_it(read, caplog, above, row, column):
    rows = [row.format(at=at, k=k, unix=millis(at) // 1000) for k, at in enumerate(HOURS)]
    assert read(above + "\n".join(rows), 3, "2027-01-15", column=column) == [0, 1, 2]
    assert not caplog.text


@pytest.mark.parametrize("text", ["5\n6\n7", "load\n5\n6\n7", "5.0\n6.0\n7.0"])
def test_a_single_column_needs_no_name_and_loses_no_row(read, text):
    assert read(text, 3, None) == [5, 6, 7]


def test_a_file_with_several_columns_of_numbers_needs_the_key(read):
    text = "\n".join(f"{local(at)},1,2" for at in HOURS)
    assert 'the key "column" is missing; there are numbers in "B" and "C"' in refusal(read, text)


def on_its_side(titles, date="15/01/2027"):
    rows = [
        f"Market;Issued :14/01/2027 - 13:20;;{date};Prices;;\n",
        ";".join(["", *titles, ""]),
        *(";".join([name, *(f" {k + shift},00" for k in range(len(titles))), ""]) for name, shift in (("y", 9), ("x", 0), ("Total", 9))),
    ]  # fmt: skip
    return "\n".join(rows)


@pytest.mark.parametrize(
    ("titles", "day", "hours"),
    [
        ([str(k + 1) for k in range(23)], "2027-03-28", 1),
        ([str(k + 1) for k in range(25)], "2027-10-31", 1),
        ([f"H{k // 4 + 1}Q{k % 4 + 1}" for k in range(96)], "2027-02-01", 0.25),
        ([f"H{k // 4 + 1}Q{k % 4 + 1}" for k in range(100)], "2027-10-31", 0.25),
        ([f"{k:02}:00" for k in range(24)], "2027-01-15", 1),
        (list(map(local, HOURS)), "2027-01-15", 1),
    ],
)
def test_a_series_may_run_along_a_row(read, caplog, titles, day, hours):
    text = on_its_side(titles, f"{datetime.fromisoformat(day):%d/%m/%Y}")
    assert read(text, len(titles), day, hours, column="x") == list(range(len(titles)))
    assert not caplog.text


def test_the_date_above_a_row_says_which_day_it_is_for(read):
    titles = [str(k + 1) for k in range(24)]
    assert "runs from 2027-01-15 00:00" in refusal(read, on_its_side(titles), column="x")
    assert read(on_its_side(titles, date=""), column="x") == [22, 23, 0, 1]
    assert "no line above has their times" in refusal(read, on_its_side(titles[:9]), column="x")
    assert 'did you mean "Total"' in refusal(read, on_its_side(titles), column="Totals")


@pytest.mark.parametrize("lost", [(3, 5), (1, 3), (7, 9), (2, 3, 5, 6), (2, 4, 6), (2, 5, 8)])
def test_equal_holes_are_gaps(read, lost):
    text = "t,x\n" + "\n".join(f"{local(HOURS[k])},{k}" for k in range(11) if k not in lost)
    clock = {"periods": 11, "start": "2027-01-15", "column": "x"}
    assert read(text, gaps="interpolate", **clock) == approx(list(range(11)))
    assert "rows are missing" in refusal(read, text, **clock)


def test_a_night_that_is_left_out_may_count_as_zero(read):
    days = {
        "15 07:40": 0,
        "15 08:00": 1,
        "15 09:00": 5,
        "15 10:00": 6,
        "15 11:00": 4,
        "15 11:30": 1,
    }
    days |= {"16 07:40": 0, "16 08:00": 2, "16 09:00": 7, "16 10:00": 8, "16 11:00": 4}
    keys = {"column": "x", "stamps": "end", "values": "energy", "gaps": "zero"}
    tree = {"x": {f"2027-01-{at}": energy for at, energy in days.items()}}
    assert read(tree, 24, "2027-01-15T09:00", **keys) == approx([6, 4, 1, *[0] * 19, 2, 7])


def test_one_unreadable_hour_does_not_make_the_others_count_by_position(read):
    text = "hour,x\n" + "\n".join(f"{'n/a' if k == 5 else k},{k}" for k in range(24))
    assert 'line 7: the column "hour" holds "n/a", not a time' in refusal(read, text, column="x")


def test_a_few_longer_rows_at_the_end_get_a_warning(read, caplog):
    text = "t,x\n" + "\n".join(f"{local(HOURS[k])},{k}" for k in [*range(22), 22, 24, 26, 28])
    assert read(text, column="x") == [22, 22, 24, 24]
    assert "from line 24 on, 4 row(s) are taken to last longer" in caplog.text


def test_three_digits_after_a_comma_are_decimals_only_if_the_file_shows_it(read):
    clock = {"periods": 2, "start": None, "column": "x"}
    assert '"10,234" may have decimals or thousands' in refusal(
        read, "n;x\n1;10,234\n2;987", **clock
    )
    assert read("n;x\n1;10,234\n2;987", decimal=".", **clock) == [10234, 987]
    assert read("n;x\n1;10,234\n2;0,987", **clock) == [10.234, 0.987]
    assert read("n;x\n1,5;10,234\n2;987", **clock) == [10.234, 987]


def batteries(tmp_path, lines):
    write(tmp_path / "who.csv", "\n".join(lines))
    players = game({}, folder=tmp_path, player_table="who.csv").file.players
    return {name: one.devices["battery"] for name, one in players.items()}


@pytest.mark.parametrize(
    ("unit", "below", "cell"),
    [
        *(("", [], cell) for cell in ("92.5%", "92,5 %", "0,925")),
        *((" (%)", [], cell) for cell in ("92,5", "92,5%", "0,925")),
        ("", ["who;the size;the power;each way", ";kWh;kW;%"], "92,5"),
    ],
)
def test_an_efficiency_may_be_in_percent(tmp_path, unit, below, cell):
    lines = [
        f"name;battery.capacity;battery.power;battery.efficiency{unit}",
        *below,
        f"a;9;3;{cell}",
    ]
    assert batteries(tmp_path, lines) == {"a": {"capacity": 9, "power": 3, "efficiency": 0.925}}


@pytest.mark.parametrize(
    ("unit", "cell", "message"),
    [("", "50%", "must be a number, not '50%'"), (" (%)", "5", "is in %")],
)
def test_an_energy_in_percent_is_refused(tmp_path, unit, cell, message):
    with pytest.raises(nashmesh.InputError, match=message):
        batteries(
            tmp_path, [f"name;battery.capacity;battery.power;battery.stored{unit}", f"a;9;3;{cell}"]
        )


def test_a_player_whose_row_has_only_words_is_kept(tmp_path):
    write(tmp_path / "day.csv", "x\n7")
    write(tmp_path / "who.csv", "name,load.power.series,solar.power\n,,kW\na,day.csv,\nb,,2")
    assert game({}, folder=tmp_path, player_table="who.csv").names == ["a", "b"]
    assert load_of(tmp_path, {"series": "day.csv"}) == [7]
