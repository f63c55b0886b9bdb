import numpy as np
import pytest

import nashmesh
from nashmesh.data.keys import RowSelection
from nashmesh.data.spreadsheets import Spreadsheet
from support import write

CLEAN = "hour,Größe\n1,1234.5\n2,-0.25\n3,7\n"


def read_column(path, column, decimal=None):
    return Spreadsheet(path).column(column, RowSelection(decimal=decimal)).samples()


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(name)
            for name in (
                "utf-8",
                "utf-8-sig",
                "utf-16",
                "utf-16-le",
                "cp1252",
                "cp850",
                "mac_roman",
            )
        ),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r\r\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\nhour;Größe\n1;1.234,5\n2;-0,25\n3;7\n",
        'hour,Größe\n1,"1,234.5"\n2,−0.25\n3,7\n',
        "hour;Größe\n1;1 234,5\n2;-2,5E-1\n3;7\n",
        "Größe\n1234,5\n-0,25\n7\n",
        "Load export, 2026\n\n" + CLEAN,
        "Größe\n" + CLEAN,
        " hour , GRÖSSE \n\n1, 1234.5 \n,\n2,-0.25,\n3,7\n\n\n",
    ],
    ids=repr,
)
def test_untidy_files_give_the_same_numbers(tmp_path, content):
    (tmp_path / "data.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    assert read_column(tmp_path / "data.csv", "Größe").tolist() == [1234.5, -0.25, 7]


@pytest.mark.parametrize(
    ("content", "column", "message"),
    [
        ("t;load\n1;1.234\n2;987\n", "load", 'line 2: "1.234" may have decimals or thousands'),
        ('t,load\n1,"1,234"\n', "load", 'line 2: "1,234" may have decimals or thousands'),
        ("t,load\n1,\n2,\n", "load", 'line 2: the column "load" is empty'),
        ("t,load\n1,n/a\n", "load", 'line 2: the column "load" holds "n/a", not a number'),
        ("t,load\n1,nan\n", "load", "not a number"),
        ("t,load\n1,1e999\n", "load", "not a number"),
        ("t;load\n1;1,5\n2;2.5\n", "load", 'line 3: the column "load" holds "2.5"'),
        ("t,load\n1,1,5\n2,2,5\n", "load", "line 2 has more cells than the header"),
        ("t,load\n1,5\nTotal,5\n2,6\n", "load", 'line 3 is a "Total" row'),
        ("t,load\n1,5\nt,load\n2,6\n", "load", "line 3 repeats the header"),
        ("t,load\n", "load", "has no rows"),
        ("", "load", "empty"),
        ("load,load\n1,2\n", "load", 'has the column "load" twice'),
        ("t,load\n1,5\n", "laod", 'no column named "laod" (did you mean "load"?)'),
        ("t,1,2\n3,10,20\n4,30,40\n5,50,60\n", "3", 'no column named "3"'),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(tmp_path, content, column, message):
    with pytest.raises(nashmesh.InputError) as caught:
        read_column(write(tmp_path / "data.csv", content), column)
    assert message in str(caught.value)


def test_the_decimal_key_settles_an_ambiguous_file(tmp_path):
    path = write(tmp_path / "data.csv", "t;load\n1;1.234\n")
    assert (read_column(path, "load", ".")[0], read_column(path, "load", ",")[0]) == (1.234, 1234)


def test_values_from_one_file_share_their_row(tmp_path):
    write(tmp_path / "data.csv", "a,b\n1,10\n2,20\n6,60\n")
    law = {"csv": "data.csv", "column": ["a", "b"], "scale": [10, 1], "offset": [0, 5]}
    game = nashmesh.Game(
        folder=tmp_path, kind="quadratic", players={"p": {"Q": np.eye(2), "c": law}}
    )
    samples = game.players[0].cost.c.draw(np.random.default_rng(0), 100)
    assert set(map(tuple, samples.round(9).tolist())) == {(10, 15), (20, 25), (60, 65)}
    np.testing.assert_allclose(nashmesh.solve(game).x["p"], [-30, -35], rtol=1e-2)
