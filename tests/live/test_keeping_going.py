"""One member's trouble does not stop the rest, and a node outlasts bad files and readings."""

import json
import shutil
from functools import partial

import pytest

import nashmesh
from nashmesh.config.player_file import open_player
from nashmesh.live.agreement.group_formation import Call, GroupFormation, Presence
from nashmesh.live.io.folder import LiveFolder
from nashmesh.live.model.home import Home
from nashmesh.live.model.inputs import StaleError
from nashmesh.live.timetable import Term, Timetable
from nashmesh.simulation.site.world import World
from support import ROOT, long, write

FIRST, STORED = 6000, ROOT / "tests" / "stored" / "live"
NAMES = ["ash", "birch", "cedar"]


def community(**more):
    home = {"load": {"power": 1}, "battery": {"capacity": 7, "power": 2, "wear": 0.01}}
    grid = {"price": [0.3, 0.2, 0.1, 0.4], "slope": 0.01, "at_most": 9}
    players = dict.fromkeys(NAMES, home) | more.pop("players", {})
    return nashmesh.Game(kind="market", periods=4, markets={"grid": grid}, players=players, **more)


def agreed(world, slot):
    return sorted(name for name, plan in world.plans[slot].items() if plan.state == "agreed")


def slow_link(world, name):
    world.sites[name].lag = 0.2
    return partial(setattr, world.sites[name], "lag", 0.0)


def full_disk(world, name):
    world.sites[name].disk_is_full = True
    return partial(setattr, world.sites[name], "disk_is_full", False)


def twin(world, name):
    world.install(name, world.sites[name].build_home, machine="twin")
    return partial(world.crash, "twin")


@pytest.mark.parametrize("name", [long("ash"), "cedar"])
@pytest.mark.parametrize(
    ("trouble", "reason"),
    [(slow_link, "link is too slow"), (full_disk, "disk is full"), (twin, "another agent named")],
)
def test_the_rest_agree_without_a_member_that_spoils_the_group_and_it_comes_back(
    name, trouble, reason
):
    world = World.of(community(), FIRST)
    world.run_until(FIRST - 1, 0.5)
    mend = trouble(world, name)
    world.run_until(FIRST + 3, 0.5)
    others = [one for one in NAMES if one != name]
    assert [agreed(world, FIRST + k) for k in (2, 3, 4)] == [others] * 3
    assert reason in world.sites[name].node.planner.problem
    assert world.sites[name].node.plan(FIRST + 3).state == "alone"
    mend()
    world.run_until(FIRST + 7)
    assert agreed(world, FIRST + 7) == NAMES


@pytest.mark.long
def test_a_member_whose_link_stays_slow_is_tried_again_ever_less_often():
    world = World.of(community(players={name: {"load": {"power": 1}} for name in NAMES}), FIRST)
    world.sites["cedar"].lag = 0.6
    world.run_until(FIRST + 27)
    assert [k for k in range(28) if not agreed(world, FIRST + k)] == [0, 9, 26]


def test_a_call_of_the_first_version_joins_no_group_and_both_versions_are_named():
    world = World.of(community(), FIRST)
    world.run_until(FIRST, 0.02)
    old = {"format": 1, "nonce": "1", "portions": {"grid": 0.1}, "horizon": [10, 4, 1]}
    call = Call.model_validate_json(json.dumps(old | {"slot": FIRST + 1, "time": world.now}))
    for site in world.sites.values():
        site.node.planner.hear_call("alder", call, world.now)
    world.run_until(FIRST + 1)
    assert agreed(world, FIRST + 1) == NAMES
    sentence = world.sites["ash"].node.planner.other_versions
    assert nashmesh.__version__ in sentence
    assert "0.1.0 of alder" in sentence


def test_a_root_without_devices_leads_the_tree_and_the_rest_go_on_without_it():
    world = World.of(community(players={"owner": {}}, solver={"root": "owner"}), FIRST)
    world.run_until(FIRST - 1, 0.9)
    assert agreed(world, FIRST) == [*NAMES, "owner"]
    world.crash("owner")
    world.run_until(FIRST + 1)
    assert agreed(world, FIRST + 1) == NAMES


@pytest.mark.parametrize(("percent", "right"), [(100, 7), (100.4, 7), (-0.5, 0)])
def test_a_reading_just_outside_its_range_is_clamped(percent, right):
    world = World.of(community(), FIRST)
    world.run_until(FIRST - 1, 0.5)
    world.give("ash", {"battery": {"stored": percent * 0.07}})
    assert world.sites["ash"].node.home.knowledge.known.news == {"battery": {"stored": right}}
    with pytest.raises(nashmesh.InputError, match="above its capacity"):
        world.give("ash", {"battery": {"stored": 7.7}})


@pytest.mark.parametrize(
    "values",
    [
        {"load": {"power": -2500.0}},
        {"load": {"power": [1.0, 1.0, 400.0, 1.0]}},
        {"meter": {"power": 2500.0}},
        {"battery": {"power": 2000.0}},
    ],
)
def test_a_power_in_watts_is_refused_with_a_word_about_units(values):
    world = World.of(community(), FIRST)
    world.run_until(FIRST - 1, 0.5)
    with pytest.raises(nashmesh.InputError, match="other units"):
        world.give("ash", values)


def test_a_retained_reading_serves_until_a_fresh_one_comes():
    world = World.of(community(), FIRST)
    world.run_until(FIRST - 1, 0.5)
    news = world.sites["ash"].node.home.knowledge
    world.give("ash", {"battery": {"stored": 6.3}}, retained=True)
    assert news.known.news == {"battery": {"stored": 6.3}}
    world.give("ash", {"battery": {"stored": 2.0}})
    with pytest.raises(StaleError):
        world.give("ash", {"battery": {"stored": 6.3}}, retained=True)
    assert news.known.news == {"battery": {"stored": 2.0}}


def test_a_journal_of_the_first_version_opens_whole_and_its_inputs_are_planned_with(tmp_path):
    shutil.copy(STORED / "live.json", tmp_path)
    written = json.loads((STORED / "live.json").read_text())
    with LiveFolder(tmp_path, "ash", "default") as folder:
        journal = folder.journal
    assert journal.known.model_dump() == written["known"]
    assert [plan.model_dump(exclude_unset=True) for plan in journal.plans] == written["plans"]
    last = written["settled"]
    assert {last - 1, last} <= set(journal.voted)

    file, sources, settings, _ = open_player(STORED / "ash.toml")
    table = Timetable.of(file, Term(slot_seconds=journal.slot_seconds))
    world = World(table, {"ash": partial(Home, file, sources, settings, table)}, last + 1)
    world.sites["ash"].disk = journal
    world.run_until(last, 0.9)
    assert world.plans[last]["ash"] == journal.plans[-1]
    had = written["known"]["values"]["ev"]["charged"] + journal.plans[-1].devices["ev"]["charge"][0]
    car = world.sites["ash"].node.home.knowledge.known.values["ev"]
    assert (car["energy"], car["charged"]) == (30, pytest.approx(had, abs=0.2))


def test_a_journal_of_the_second_version_opens_whole_and_its_stay_goes_on(tmp_path):
    shutil.copy(STORED / "format-2.json", tmp_path / "live.json")
    written = json.loads((STORED / "format-2.json").read_text())
    with LiveFolder(tmp_path, "birch", "default") as folder:
        journal = folder.journal
    assert (journal.known.model_dump(), journal.voted) == (written["known"], written["voted"])
    assert [plan.model_dump(exclude_unset=True) for plan in journal.plans] == written["plans"]

    file, sources, settings, _ = open_player(STORED / "birch.toml")
    table, last = Timetable.of(file, Term(slot_seconds=6)), written["voted"][-1]
    world = World(table, {"birch": partial(Home, file, sources, settings, table)}, last + 1)
    world.sites["birch"].disk = journal
    for slot in (last, last + 1):  # its group is not heard, so its share of 3 applies
        world.run_until(slot, 0.5)
        assert world.setpoints["birch"]["ev", "charge"] == pytest.approx(2.5)


@pytest.mark.parametrize("content", ["", '{"format": 1, "player": "ash"', "\0" * 100, "[]"])
def test_a_damaged_journal_is_set_aside(tmp_path, content):
    write(tmp_path / "live.json", content)
    with LiveFolder(tmp_path, "ash", "default") as folder:
        assert folder.journal is None
        assert "set aside" in folder.warning
    assert (tmp_path / "live.json.damaged").read_text() == content


def dated_game(folder):
    rows = "".join(f"2030-01-01T{hour:02}:00,{hour / 100}\n" for hour in range(24))
    write(folder / "prices.csv", "time,price\n" + rows)
    text = """\
kind = "market"
periods = 4
start = "2030-01-01T00:00"
markets.grid = { price = { series = "prices.csv", column = "price" }, at_most = 9 }
players.ash.load = { power = 1 }
"""
    return nashmesh.load(write(folder / "game.toml", text))


def test_a_node_waits_for_a_series_to_begin_and_says_when_it_has_run_out(tmp_path):
    start = 1_893_456_000 // 3600
    world = World.of(dated_game(tmp_path), start - 2, seconds=3600, heartbeat=1200)
    world.run_until(start - 1)
    home = world.sites["ash"].node.home
    assert home.check(start - 1) == []
    assert (world.plans, home.trouble.partition(":")[0]) == ({}, "waiting for its data")
    world.run_until(start + 23)
    assert world.plans[start]["ash"].prices["grid"] == [0, 0.01, 0.02, 0.03]
    assert (home.trouble, home.warnings) == (None, [])
    world.run_until(start + 24)
    assert home.warnings == ["the prices of grid have run out; their last day is repeated"]


def test_a_group_waits_for_the_last_caller_and_counts_a_restarted_one_once():
    def call(nonce):
        return Call(nonce=nonce, portions={"grid": 1 / 3}, slot=FIRST, time=0, horizon=(10, 4, 1))

    formation = GroupFormation("ash", Presence(nonce="a", portions={"grid": 1 / 3}))
    for nonce in ("before", "before", "after"):
        formation.hear("birch", call(nonce))
        formation.close(wait=True)
        assert (formation.lacks_callers, formation.members) == (True, None)
    formation.hear("cedar", call("c"))
    formation.close(wait=True)
    assert [one.nonce for one in formation.members.values()] == ["a", "after", "c"]
