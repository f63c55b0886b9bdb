"""Data files in the layouts of real sources, as samples, as series and as tables of players."""

from datetime import datetime, timedelta
from pathlib import Path

import openpyxl
import pytest
from pytest import approx

import nashmesh
from market_games import game, load_of
from support import write

EXPORTS = Path(__file__).parent / "exports"
BERLIN = {"timezone": "Europe/Berlin"}


@pytest.mark.parametrize(
    ("file", "column", "where", "mean", "warning"),
    [
        ("caiso.csv", "MW", {"LMP_TYPE": "LMP"}, 60, ""),
        ("pjm.csv", "mw", {"zone": "AE"}, 1000.125, ""),
        ("home_assistant.csv", "state", {"entity_id": "sensor.house_power"}, 500, ""),
        ("unlabelled_sum.csv", "load", None, 20, "left out a footer of 1 line(s), from line 5"),
        ("german_sum.csv", "Last", None, 20, '"Gesamtergebnis 60,0"'),
        (
            "entsoe_short_day.csv",
            "Day-ahead Price [EUR/MWh]",
            None,
            25,
            "skipped 1 gap(s); the first is on line 4",
        ),
        ("green_button.csv", "COST", None, 0.2, ""),
        ("workbook.xlsx", "load", None, 2, ""),
    ],
)
def test_samples_have_the_right_mean(caplog, file, column, where, mean, warning):
    assert load_of(EXPORTS, {"csv": file, "column": column, "where": where}) == [approx(mean)]
    assert warning in caplog.text and bool(warning) == bool(caplog.text)


@pytest.mark.parametrize(
    ("file", "column", "message"),
    [
        (
            "caiso.csv",
            "MW",
            '"LMP_TYPE" tells the rows apart ("LMP", "MCC", "MCE", "MCL" and "MGHG")',
        ),
        ("pjm.csv", "mw", 'where = { zone = "AE" }'),
        ("home_assistant.csv", "state", '"entity_id" tells the rows apart'),
    ],
)
def test_mixed_rows_are_a_warning_for_samples_and_an_error_for_a_series(
    caplog, file, column, message
):
    load_of(EXPORTS, {"csv": file, "column": column})
    assert message in caplog.text
    with pytest.raises(nashmesh.InputError) as caught:
        load_of(EXPORTS, {"series": file, "column": column})
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("file", "column", "where", "start", "zone", "values"),
    [
        (
            "caiso.csv",
            "MW",
            {"LMP_TYPE": "LMP"},
            "2024-02-01T03:00",
            "America/Los_Angeles",
            [60, 70],
        ),
        (
            "pjm.csv",
            "mw",
            {"zone": "ae"},
            "2024-01-01T01:00",
            "America/New_York",
            [1000.125, 1001.125],
        ),
        (
            "entsoe_short_day.csv",
            "Day-ahead Price [EUR/MWh]",
            None,
            "2023-03-25T23:00",
            "Europe/London",
            [40.1, 39.9, -5],
        ),
        ("green_button.csv", "USAGE", None, "2024-06-07T01:00", "America/Los_Angeles", [1, 1.5]),
    ],
)
def test_an_export_lines_up_by_its_times(file, column, where, start, zone, values):
    series = {"series": file, "column": column, "where": where}
    assert load_of(EXPORTS, series, periods=len(values), start=start, timezone=zone) == values


@pytest.fixture
def read(tmp_path):
    def read(text, periods, keys=None, **top):
        write(tmp_path / "a.csv", text.replace("|", "\n"))
        return load_of(
            tmp_path, {"series": "a.csv", "column": "x", **(keys or {})}, periods=periods, **top
        )

    return read


@pytest.mark.parametrize(
    "footer",
    [
        ",60",
        "合計,60",
        "Total,61",
        "Moyenne,20|Max,30",
        "Source: a meter, read by hand, in 2026",
        "|2026 figures are provisional",
    ],
)
@pytest.mark.parametrize("keys", [("00:00", "01:00", "02:00"), (1, 2, 3)])
def test_a_footer_is_left_out_whatever_it_says(read, caplog, keys, footer):
    text = "t,x|{},10|{},20|{},30|".format(*keys) + footer
    assert read(text, 3) == [10, 20, 30]
    assert "left out a footer" in caplog.text
    with pytest.raises(nashmesh.InputError, match=r"has 3 row\(s\), but there are 4 periods"):
        read(text, 4)


@pytest.mark.parametrize(
    "text", ["t,x|1,1|2,2|3,3|4,6", "x|1|2|3|6", "t,x|00:00,1|01:00,2|02:00,3|03:00,6"]
)
def test_a_last_row_that_happens_to_be_the_sum_is_data(read, text):
    assert read(text, 4) == [1, 2, 3, 6]


@pytest.mark.parametrize(
    "cell", ["$1,234.50", "1234.5 €", "EUR 1234.50", "£1234.5", "1.234,50 kr", "1'234.5 CHF"]
)
def test_currency_is_read(read, cell):
    assert read(f't,x|1,"{cell}"|2,-$3|3,($4)|4,5-', 4) == [1234.5, -3, -4, -5]


@pytest.mark.parametrize(
    "gap", ["", "-", "n/e", "N/A", "#N/A", "unavailable", "unknown", "NaN", "null", "–"]
)
def test_a_gap_in_a_series_is_named_held_or_interpolated(read, gap):
    text = f"x|1|{gap}|{gap}|7"
    assert read(text, 1) == [1]
    assert read(text, 4, {"gaps": "hold"}) == [1, 1, 1, 7]
    assert read(text, 4, {"gaps": "interpolate", "scale": 2, "offset": 1}) == [3, 7, 11, 15]
    with pytest.raises(
        nashmesh.InputError, match=r'me.load.power: .*a.csv: line 3: the column "x"'
    ):
        read(text, 4)


@pytest.mark.parametrize(
    "style",
    [
        *(
            "%Y-%m-%d %H:%M",
            "%Y-%m-%dT%H:%M:%S+01:00",
            "%Y-%m-%d %H:%M:%S.000 CET",
            "%Y/%m/%d %H:%M",
        ),
        *(
            "%d.%m.%Y %H:%M",
            "%d/%m/%Y %H:%M",
            "%m/%d/%y %I:%M %p",
            "%d %b %Y %H:%M",
            '"%B %d, %Y %H:%M"',
        ),
        *("%d.%m.%Y,%H:%M", "%Y-%m-%d,%H:%M-%H:59", "%Y-%m-%d,%H"),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_times_may_be_written_in_many_ways(read, style, order):
    header = "date,hour,x|" if ",%H" in style else "time,x|"
    rows = [f"{datetime(2027, 2, 1, 21) + timedelta(hours=k):{style}},{k}" for k in range(6)]
    assert read(header + "|".join(rows[::order]), 3, start="2027-02-01T23:00", **BERLIN) == [
        2,
        3,
        4,
    ]


@pytest.mark.parametrize(
    ("text", "top", "values"),
    [
        ("t,x|00:00,1|00:30,3|01:00,5|01:30,9", {}, [2, 7]),
        ("t,x|00:00,1|01:00,3", {"hours": 0.5}, [1, 1, 3, 3]),
        ("t,x|06:00,5|22:00,1", {"hours": 4}, [1, 3, 5, 5, 5, 3, 1]),
        ("t,x|@00:00,4|@00:45,8|@00:50,2|@02:30,0", {}, [4, 2]),
        ("t,x|@00:00,1|@01:00,2|@02:00,3|@03:00,4|@03:30,6|@04:00,7|@04:30,9", {}, [1, 2, 3, 5, 8]),
        ("Interval end,x|@00:30,1|@01:00,3|@01:30,5|@02:00,9", {}, [2, 7]),
        ("end,start,x|@01:00,@00:00,1|@02:00,@01:00,2", {}, [1, 2]),
        ("date,Hour Ending,x|2027-01-05,1,7|2027-01-05,2,8", {}, [7, 8]),
        ("date,Hour Ending,x|2027-01-05,01:00,7|2027-01-05,02:00,8", {}, [7, 8]),
        ("time_utc,x|2027-01-04 22:00,1|2027-01-04 23:00,2", BERLIN, [2]),
        ("timestamp,x|1799100000,1|1799103600,2", BERLIN, [2]),
        ("t,x|1/5/2027 12:00 AM,1|1/5/2027 1:00 AM,2", {}, [1, 2]),
        ("t,x|05/01/2027 00:00,1|05/01/2027 01:00,2", {}, [1, 2]),
        ("date,x|46391.958333,9|46392,1|46392.041667,2", {}, [1, 2]),
        ("Zeit von - bis,x|00:00 - 01:00,1|01:00 - 02:00,2|02:00 - 03:00,3", {}, [1, 2]),
    ],
)
def test_finer_rows_are_averaged_and_coarser_ones_held(read, text, top, values):
    assert read(
        text.replace("@", "2027-01-05 "), len(values), start="2027-01-05T00:00", **top
    ) == approx(values)


@pytest.mark.parametrize(
    ("day", "hours"),
    [("2027-03-28", [0, 1, *range(3, 24)]), ("2027-10-31", [0, 1, 2, *range(2, 24)])],
)
@pytest.mark.parametrize("order", [1, -1])
def test_days_of_23_and_25_hours_come_out_right(read, day, hours, order):
    count, top = len(hours), {"start": f"{day}T00:00", **BERLIN}
    by_clock = [
        f"{day} {hour:02}:{m},{k},{'ab'[k > 2]}"
        for k, hour in enumerate(hours)
        for m in ("00", "30")
    ]
    assert read("t,x,season|" + "|".join(by_clock[::order]), count, **top) == list(range(count))
    numbered = [f"{day},{k + 1},{k}" for k in range(count)]
    assert read("date,hour,x|" + "|".join(numbered[::order]), count, **top) == list(range(count))
    daily = "t,x|" + "|".join(f"{hour}:00,{hour}" for hour in range(24))
    assert read(daily, count, **top) == hours


def test_a_column_that_tells_summer_from_winter_time_is_no_mixture(read):
    text = "t,x,zone|@01:00,1,CEST|@02:00,2,CEST|@02:00,3,CET|@03:00,4,CET".replace(
        "@", "2027-10-31 "
    )
    assert read(text, 4, start="2027-10-31T01:00", **BERLIN) == [1, 2, 3, 4]


def test_a_few_rows_of_another_series_are_a_mixture(read):
    rows = [f"2027-01-05 {hour}:00,1,N" for hour in range(24)]
    rows.insert(10, "2027-01-05 9:00,99,S")
    with pytest.raises(nashmesh.InputError, match='"zone" tells the rows apart'):
        read("t,x,zone|" + "|".join(rows), 24)


def test_missing_rows_are_gaps(read):
    text = "t,x|" + "|".join(f"2027-01-05 0{hour}:00,{hour}" for hour in (0, 1, 2, 5, 6))
    assert read(text, 7, {"gaps": "interpolate"}, start="2027-01-05") == approx(list(range(7)))
    with pytest.raises(nashmesh.InputError, match="rows are missing next to line 4"):
        read(text, 7, start="2027-01-05")


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (
            "t,x|@01:00,1|@02:00,1",
            {},
            "runs from 2027-01-05 01:00 to 2027-01-05 03:00, the periods from 2027-01-05 00:00 to",
        ),
        ("t,x|@00:00,1|@01:00,1|@01:00,2", {}, "lines 3 and 4 have the same time"),
        (
            "t,x|@00:00,1|noon,1|@02:00,2|@03:00,2",
            {},
            'line 3: the column "t" holds "noon", not a time',
        ),
        ("t,x|05/02/2027 00:00,1|05/02/2027 01:00,1", {}, 'say dates = "day-first"'),
        ("t,x|@00:00Z,1|@01:00Z,1", {}, "needs a `timezone`"),
        ("t,x|@00:00,1|@01:00,1", {"where": {"t": "N"}}, 'no row has "N" in the column "t"'),
        ("t,x|@00:00,1|@01:00,1", {"sheet": "A"}, "only an xlsx file has sheets"),
        ("t,x,id|@00:07,1,a|@05:00,1,a|@00:09,2,b|@04:00,2,b", {}, '"id" tells the rows apart'),
    ],
)
def test_times_that_do_not_fit_are_named(read, text, keys, message):
    with pytest.raises(nashmesh.InputError) as caught:
        read(text.replace("@", "2027-01-05 "), 2, keys, start="2027-01-05")
    assert message in str(caught.value)


def test_keys_settle_which_times_are_meant(read):
    text = "made,due,x|2020-01-01,05/01/2027 00:00,1|2020-01-01,05/01/2027 01:00,2"
    keys = {"time": "due", "dates": "day-first", "timezone": "UTC"}
    assert read(text, 2, keys, start="2027-01-05T01:00", **BERLIN) == [1, 2]


def test_rows_of_another_length_than_the_periods_get_a_warning(read, caplog):
    assert read("t,x|00:00,1|00:15,2|00:30,3", 2) == [1, 2]
    assert "15 minutes apart" in caplog.text


def test_times_that_cannot_be_read_get_a_warning(read, caplog):
    assert read("time,x|Mon 1h,1|Mon 2h,2", 2, start="2027-01-05") == [1, 2]
    assert 'the column "time" does not say when each row is' in caplog.text


def test_names_in_a_code_page_get_a_warning(tmp_path, caplog):
    (tmp_path / "who.csv").write_bytes("name,load.power\nMüller,1\n".encode("cp1252"))
    assert game({}, folder=tmp_path, player_table="who.csv").names == ["Müller"]
    assert "names are read as cp1252" in caplog.text


def test_a_workbook_s_sheet_is_found_or_asked_for(tmp_path):
    book = openpyxl.Workbook()
    for name, scale in (("May", 1), ("June", 10)):
        sheet = book.create_sheet(name)
        for row in (
            ["Export"],
            [],
            ["time", "x", name],
            *([datetime(2027, 1, 5, k), 1.234 * scale * k, k] for k in range(3)),
        ):
            sheet.append(row)
    book.save(tmp_path / "a.xlsx")

    def read(**keys):
        return load_of(tmp_path, {"series": "a.xlsx", **keys}, periods=2, start="2027-01-05T01:00")

    assert read(column="June") == [1, 2]
    assert read(column="x", sheet="may") == [1.234, 2.468]
    for keys, message in (
        ({}, '"May" and "June" have a column'),
        ({"sheet": "July"}, "no sheet named"),
    ):
        with pytest.raises(nashmesh.InputError, match=message):
            read(column="x", **keys)
    (tmp_path / "a.xlsx").write_bytes((tmp_path / "a.xlsx").read_bytes()[:900])
    with pytest.raises(nashmesh.InputError, match="not a readable xlsx file"):
        read(column="x")


def test_the_summary_has_what_was_read():
    it = game(
        {"me": {"load": {"power": {"csv": "pjm.csv", "column": "mw", "where": {"zone": "BC"}}}}},
        folder=EXPORTS,
    )
    figures = {"rows": 3, "gaps": 0, "least": 2999.25, "mean": 3000.25, "most": 3001.25}
    assert it.sources.summary() == [{"source": 'pjm.csv (zone = BC), column "mw"', **figures}]


def players(tmp_path, text, table="who.csv", others=None):
    write(tmp_path / "who.csv", text.replace("|", "\n"))
    it = game(others or {}, {"a": {}, "b": {}}, folder=tmp_path, player_table=table, periods=2)
    return {name: one.model_dump(exclude_defaults=True) for name, one in it.file.players.items()}


def test_a_row_is_a_player_and_an_empty_cell_leaves_a_key_out(tmp_path, caplog):
    text = (
        "Our street|Name;Markets;Load.Power;solar.power;street;site"
        "|007;a b;1,5;-;High St;N|bo;;[1, 2];2;;N|cy;{ b = 0.5 };;3;;N|di;;;4;;S|Summe;;1,5;9"
    )
    assert players(tmp_path, text, {"file": "who.csv", "where": {"site": "N"}}) == {
        "007": {"markets": {"a": 1, "b": 1}, "load": {"power": 1.5}},
        "bo": {"load": {"power": [1, 2]}, "solar": {"power": 2}},
        "cy": {"markets": {"b": 0.5}, "solar": {"power": 3}},
    }
    assert 'left out "street"' in caplog.text and "footer" in caplog.text


@pytest.mark.parametrize("footer", ["Итого,9", ",9", "Prices as of May"])
def test_a_footer_is_no_player(tmp_path, footer):
    assert list(players(tmp_path, f"name,load.power|p,2|q,3|r,4|{footer}")) == ["p", "q", "r"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "name,load.power|p,1|q,much",
            "who.csv, line 3: q.load.power: must be a number, not 'much'",
        ),
        ("name,load.powr|p,1", 'line 2: p.load: unknown key "powr" (did you mean "power"?)'),
        ("name,load.power|p,1|p,2", 'lines 2 and 3 both have the name "p"'),
        ("name,load.power|p,1|,2|q,2|r,2", 'line 3: the column "name" is empty'),
        ("name,load.power|me,1", 'line 2: "me" is in [players] too'),
        ("name,load.power|p,[1", 'line 2: the column "load.power" holds "[1"'),
        ("name,load.power,load.power.mean|p,1,2", "a row has both"),
        ("name,markets,load.power|p,c,1", 'line 2: p.markets: no market named "c"'),
        ("name,power|p,1", "no column of a device"),
        ("who,load.power|p,1", 'no column named "name"'),
    ],
)
def test_what_is_wrong_in_a_table_of_players_is_named(tmp_path, text, message):
    with pytest.raises(nashmesh.InputError) as caught:
        players(tmp_path, text, others={"me": {"load": {"power": 1}}})
    assert message in str(caught.value)
