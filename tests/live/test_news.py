"""Announced prices, limits and members, in virtual time."""

import json
from datetime import UTC, datetime
from functools import partial

import pytest

import nashmesh
from nashmesh.config.members import Membership, Roster
from nashmesh.live.io.reports import StatusReport
from nashmesh.live.io.routing import TopicRouter
from nashmesh.live.model.home import Home
from nashmesh.mqtt.topics import Topics
from nashmesh.simulation.site.world import World

FIRST, SECONDS = 180_000_000, 10.0
PRICE = [0.3, 0.2, 0.1, 0.4]
TOPICS = Topics("r")


def community(names=("ash", "birch", "cedar"), price=PRICE, shares=None):
    players = {name: {"load": {"power": 1}, "share": (shares or {}).get(name, 1)} for name in names}
    markets = {"grid": {"price": price, "at_most": 12}}
    return nashmesh.Game(kind="market", periods=4, markets=markets, players=players)


def publish(world, game, topic, payload, retained=False):
    """Through each node's real router."""
    payload = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
    file = next(iter(game.trader_files.values()))

    def message(node, now):
        report = StatusReport(world.timetable, shares_decisions=False)
        router = TopicRouter(file, node, world.timetable, report, lambda _: None)
        router.hear(TOPICS, TOPICS.root + topic, payload, retained, lambda _: False, now)

    world.announce(topic, message)


def series(slot, values, seconds=SECONDS):
    begins = datetime.fromtimestamp(slot * SECONDS, UTC).isoformat()
    return {"from": begins, "seconds": seconds, "values": values}


def prices(world, slot):
    return {tuple(plan.prices["grid"]) for plan in world.plans[slot].values()}


def shares(world, slot):
    return {name: round(plan.share["grid"], 9) for name, plan in world.plans[slot].items()}


def test_announced_prices_are_in_every_next_plan_outlast_a_restart_and_run_out():
    world = World.of(game := community(), FIRST)
    world.run_until(FIRST - 1, 0.5)
    publish(world, game, "market/grid/price", series(FIRST + 1, [1, 3, 5], seconds=5))
    publish(world, game, "market/grid/price", series(FIRST + 3, [7]))
    world.run_until(FIRST - 1, 0.9)
    world.retained.clear()
    world.crash("birch", 0.1)
    world.run_until(FIRST + 4)
    assert prices(world, FIRST + 1) == {(2, (5 + 0.1) / 2, 7, 0.3)}
    assert {plan.group for plan in world.plans[FIRST + 1].values()} == {3}
    assert prices(world, FIRST + 4) == {tuple(PRICE)}
    assert "ran out" in world.sites["ash"].node.home.warnings[0]


def test_a_bare_number_holds_until_the_next_and_a_limit_is_never_raised():
    world = World.of(game := community(), FIRST)
    for slot, (price, limit) in enumerate([(0.9, 6), (-0.1, 50), [{"withdrawn": True}] * 2], FIRST):
        world.run_until(slot - 1, 0.5)
        publish(world, game, "market/grid/price", price)
        publish(world, game, "market/grid/at_most", limit)
    world.run_until(FIRST + 3)
    assert [prices(world, FIRST + k) for k in (1, 2, 3)] == [
        {(0.9,) * 4},
        {(-0.1,) * 4},
        {(0.4, 0.3, 0.2, 0.1)},
    ]
    assert [shares(world, FIRST + k)["ash"] for k in (1, 2, 3)] == [2, 4, 4]


def test_junk_and_huge_and_stale_news_change_nothing_and_are_counted():
    world = World.of(game := community(names=["ash"]), FIRST)
    world.run_until(FIRST - 1, 0.5)
    junk = [b"", b"null", b"NaN", b"true", b"1e999", b"\xff\x00", b"[1]", b"[" * 60_000, b"-1e9"]
    junk += [b"1" + b" " * 70_000, series(FIRST, []), series(FIRST, ["1"]), series(FIRST, [1], 0)]
    junk += [series(FIRST, [1] * 3001), series(FIRST + 10**7, [1]), {"from": "soon"}]
    junk += [series(FIRST, [1]) | {"from": "soon"}, series(FIRST, [1]) | {"from": None}]
    refused = [(f"market/grid/{key}", one) for key in ("price", "at_most", "power") for one in junk]
    refused += [("members", one) for one in junk]
    refused += [("market/grid/slope", 1), ("market/gas/price", 1), ("market/grid/power", 9000)]
    other_site = Roster(changes=[{name: Membership(markets=["grid"]) for name in ("ash", "elm")}])
    refused.append(("members", other_site.model_dump()))
    for topic, payload in refused:
        publish(world, game, topic, payload)
    publish(world, game, "market/grid/price", series(FIRST - 9, [1, 2]))
    publish(world, game, "market/grid/power", 20, retained=True)
    world.run_until(FIRST + 1)
    node = world.sites["ash"].node
    assert node.planner.counters == {"news_refused": len(refused), "news_stale": 2}
    assert (node.home.news.announced, node.home.shares.state.roster) == ({}, None)
    assert (prices(world, FIRST + 1), shares(world, FIRST + 1)) == (
        {(0.2, 0.1, 0.4, 0.3)},
        {"ash": 12},
    )


def test_a_home_with_other_prices_is_left_out_and_says_so():
    world = World.of(community(), FIRST)
    world.sites["ash"].build_home = World.of(community(price=0.9), FIRST).sites["ash"].build_home
    world.run_until(FIRST)
    groups = {name: plan.group for name, plan in world.plans[FIRST].items()}
    assert groups == {"ash": 1, "birch": 2, "cedar": 2}
    assert "differ from those of birch and cedar" in world.sites["ash"].node.planner.problem
    assert world.sites["birch"].node.planner.problem is None


def roster_of(*games):
    tables = [
        {
            name: Membership(share=one.share, markets=["grid"])
            for name, one in game.file.players.items()
        }
        for game in games
    ]
    roster = Roster(changes=tables[:1])
    for members in tables[1:]:
        roster = roster.with_members(members)
    return roster


def test_a_home_joins_while_another_is_off_and_gets_only_what_is_given_up():
    before, after = community(), community(names=["ash", "birch", "cedar", "elm"])
    roster, world = roster_of(before, after), World.of(before, FIRST)
    world.run_until(FIRST, 0.5)
    world.crash("cedar")
    file = after.trader_files["elm"].model_copy(update={"members": roster})
    world.install("elm", partial(Home, file, after.sources, after.settings, world.timetable))
    world.run_until(FIRST + 2, 0.5)
    assert shares(world, FIRST + 3) == {"ash": 4, "birch": 4, "elm": 0}
    assert "waits for ash, birch and cedar" in world.sites["elm"].node.planner.problem
    publish(world, before, "members", roster.model_dump())
    world.run_until(FIRST + 4)
    assert shares(world, FIRST + 4) == {"ash": 3, "birch": 3, "elm": 2}
    assert {plan.group for plan in world.plans[FIRST + 4].values()} == {3}
    world.boot("cedar")
    world.run_until(FIRST + 7)
    assert shares(world, FIRST + 7) == {"ash": 3, "birch": 3, "cedar": 3, "elm": 3}


def test_a_removed_home_that_is_off_keeps_its_share_until_the_operator_says_that_it_is_gone():
    before, after = community(), community(names=["ash", "birch"], shares={"ash": 3})
    roster, world = roster_of(before, after), World.of(before, FIRST)
    world.run_until(FIRST - 1, 0.5)
    world.crash("cedar")
    publish(world, before, "members", roster.model_dump())
    world.run_until(FIRST + 2, 0.5)
    assert shares(world, FIRST + 2) == {"ash": 5, "birch": 3}
    publish(world, before, "members", roster.model_dump() | {"gone": ["cedar"]})
    publish(world, before, "members", roster_of(before).model_dump())
    world.run_until(FIRST + 7)  # what it may have lent for the next three slots must run out
    assert [shares(world, FIRST + k)["ash"] for k in (6, 7)] == [5, 9]
    assert world.sites["ash"].node.planner.counters["news_stale"] == 1


def test_the_members_of_another_site_are_forgotten_with_its_file():
    before, after = community(), community(shares={"ash": 4})
    world = World.of(before, FIRST)
    world.run_until(FIRST - 1, 0.5)
    publish(world, before, "members", roster_of(before, after).model_dump())
    world.run_until(FIRST + 2, 0.5)
    assert shares(world, FIRST + 2) == {"ash": 8, "birch": 2, "cedar": 2}
    world.retained.clear()
    elsewhere = World.of(community(shares={"birch": 2, "cedar": 5}), FIRST)
    for name, site in world.sites.items():
        site.build_home = elsewhere.sites[name].build_home
        world.crash(name, 0.1)
    world.run_until(FIRST + 4)
    assert shares(world, FIRST + 4) == {"ash": 1.5, "birch": 3, "cedar": 7.5}


def test_a_home_that_cannot_save_its_lower_share_does_not_say_that_it_has():
    before, after = community(), community(shares={"ash": 2})
    world = World.of(before, FIRST)
    world.run_until(FIRST - 1, 0.5)
    world.sites["cedar"].disk_is_full = True
    publish(world, before, "members", roster_of(before, after).model_dump())
    world.run_until(FIRST + 3)
    assert shares(world, FIRST + 3) == {"ash": pytest.approx(5), "birch": 3}
