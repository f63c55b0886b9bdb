"""`nashmesh announce`, and the roster that `split` keeps."""

import asyncio
import json
import time
from datetime import UTC, datetime

import pytest

from nashmesh.config.player_file import load_player, open_player
from nashmesh.deploy.members import read_roster
from nashmesh.deploy.site_folder import SiteFolder
from nashmesh.mqtt.local_broker import find_mosquitto, free_port
from servers import Server, split
from support import cli, listening, need, until, write


def game(folder, *names):
    homes = "".join(f"players.{name}.load = {{ power = 1 }}\n" for name in names)
    return write(folder / "game.toml", f'kind = "market"\nmarkets.grid.at_most = 9\n{homes}')


def test_each_split_into_a_folder_continues_its_members_also_after_the_first_version(tmp_path):
    site = tmp_path / "site"
    split(game(tmp_path, "a", "b", "c"), site, "--serve")
    assert open_player(site / "a.toml")[0].members is None  # so that 0.1.0 can read it
    (site / "members.json").unlink()
    for _ in range(2):
        split(game(tmp_path, "a", "b", "d", "e"), site, "--serve")
    roster = read_roster(site)
    assert roster.history("grid", "a") == [1 / 3, 1 / 4]
    assert (roster.history("grid", "d"), roster.former) == ([0, 1 / 4], ["c"])
    assert open_player(site / "d.toml")[0].members == roster


async def test_tomorrows_prices_are_joined_to_todays(tmp_path, broker):
    hour = time.time() // 3600 * 3600

    def announce(first, values):
        times = (datetime.fromtimestamp(hour + 3600 * (first + k), UTC) for k in range(len(values)))
        rows = "".join(f"{t:%d.%m.%Y %H:%M};{v},0\n" for t, v in zip(times, values, strict=True))
        flags = "--price", write(tmp_path / "p.csv", "Zeit;Preis\n" + rows), "--column", "Preis"
        more = "--timezone", "UTC", "--scale", 0.5, "--broker", broker.url
        return asyncio.to_thread(cli, "announce", "grid", *flags, *more)

    async with listening(broker.url, ["nashmesh/default/market/grid/price"]) as (_, heard):
        await announce(-2, [2, 4, 6, 8, 10])
        await announce(3, [12, 14])
        await until(lambda: len(heard) == 2)
    joined = json.loads(heard[1][1])
    assert (joined["seconds"], joined["values"][-4:]) == (3600, [4, 5, 6, 7])
    ends = datetime.fromisoformat(joined["from"]).timestamp() + 3600 * len(joined["values"])
    assert ends == hour + 5 * 3600


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--price", "0,3"], "neither a number nor a file"),
        (["--at-most", "-5"], "must not be negative"),
        (["--price", "old.csv", "--column", "p", "--timezone", "UTC"], "which is past"),
        (["--price", "old.csv", "--column", "p"], "no zone"),
        (["--members", "."], "no files of a market game"),
    ],
)
def test_what_cannot_be_announced_is_named(tmp_path, flags, message):
    write(tmp_path / "old.csv", "time,p\n2020-01-01 00:00,1\n2020-01-01 01:00,2\n")
    assert message in cli("announce", *flags, code=2, cwd=tmp_path).stderr


def test_only_the_operator_announces_and_a_former_member_keeps_its_login(tmp_path):
    need(find_mosquitto(), "Mosquitto")
    site, port, homes_port = tmp_path / "site", free_port(), free_port()
    flags = "--serve", "--secure", "--broker", f"mqtts://127.0.0.1:{port}"
    split(game(tmp_path, "a", "b"), site, *flags)
    split(game(tmp_path, "a", "c"), site, *flags)
    assert "\nb:" in (site / "broker" / "passwords").read_text()
    config = (site / "broker" / "mosquitto.conf").read_text()
    config = config.replace(f"listener {port + 1} ", f"listener {homes_port} ")
    home = site / "homes" / "a"
    login = ["--broker", f"mqtts://127.0.0.1:{homes_port}", "--username", "@home-a"]
    login += ["--password-file", home / "password", "--ca-file", home / "ca.pem"]
    with Server(find_mosquitto(), config, port):
        assert "at_most 4" in cli("announce", "--site", site, "--at-most", 4).stdout
        assert "did not take" in cli("announce", "grid", "--price", 0, *login, code=3).stderr


def rows(*values):
    hour = time.time() // 3600 * 3600
    times = (datetime.fromtimestamp(hour + 3600 * k, UTC) for k in range(len(values)))
    return hour, "time,w\n" + "".join(f"{t},{v}\n" for t, v in zip(times, values, strict=True))


async def test_prices_and_a_homes_forecast_come_from_standard_input(tmp_path, broker):
    site, (hour, table) = tmp_path / "site", rows(1500, 2500)
    split(game(tmp_path, "a", "b"), site, "--serve", "--broker", broker.url)
    timed = json.dumps({"from": hour, "seconds": 3600, "values": [1500, 2500]})

    def announce(text, *flags, code=0):
        more = "--site", site, "--column", "w"
        return asyncio.to_thread(cli, "announce", *flags, *more, input=text, code=code)

    forecast = "--home", "a", "--input", "load.power", "-"
    async with listening(broker.url, ["+/+/input/#", "+/+/market/#"]) as (_, heard):
        assert "other units" in (await announce(table, *forecast, code=2)).stderr
        await announce(table, *forecast, "--scale", 0.001)
        await announce(timed, "--price", "-", "--scale", 0.001)
        await until(lambda: len(heard) == 2)
    begins = datetime.fromtimestamp(hour, UTC).isoformat()
    assert {topic: json.loads(payload) for topic, payload in heard} == {
        f"nashmesh/default/{topic}": {"from": begins, "seconds": 3600, "values": [1.5, 2.5]}
        for topic in ("input/a/load/power", "market/grid/price")
    }


def test_an_error_in_standard_input_names_no_temporary_file():
    done = cli("announce", "--price", "-", "--column", "eur", input=rows(1, 2)[1], code=2)
    assert '--price: standard input: no column named "eur"' in done.stderr


@pytest.mark.long
async def test_with_secure_a_forecast_needs_that_homes_login(tmp_path):
    need(find_mosquitto(), "Mosquitto")
    site, port, homes_port = tmp_path / "site", free_port(), free_port()
    flags = "--serve", "--secure", "--broker", f"mqtts://127.0.0.1:{port}"
    split(game(tmp_path, "a", "b"), site, *flags)
    assert SiteFolder(site).home_login("a").url == f"mqtts://127.0.0.1:{port + 1}"
    config = (site / "broker" / "mosquitto.conf").read_text()
    config = config.replace(f"listener {port + 1} ", f"listener {homes_port} ")
    flags = ["announce", "--site", site, "--broker", f"mqtts://127.0.0.1:{homes_port}"]
    flags += ["--home", "a", "--column", "w", "--input", "load.power"]
    flags += [write(tmp_path / "load.csv", rows(2, 3)[1])]
    of_b = "--username", "@home-b", "--password-file", site / "homes" / "b" / "password"
    with Server(find_mosquitto(), config, port):
        async with listening(load_player(site / "a.toml")[2], ["+/+/input/a/#"]) as (_, heard):
            refused = await asyncio.to_thread(cli, *flags, *of_b, code=3)
            assert ("did not take" in refused.stderr, heard) == (True, [])
            await asyncio.to_thread(cli, *flags)
            await until(lambda: heard, 10)
    assert json.loads(heard[0][1])["values"] == [2, 3]
