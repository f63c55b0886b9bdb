"""The brokers that sites have: limited, filtered, frozen or dead. The bits stay the same."""

import asyncio
import json
import random
import re
from contextlib import asynccontextmanager

import numpy as np
import pytest

import nashmesh
from nashmesh.errors import RefusedError, UnreachableError
from nashmesh.methods import solver_for
from nashmesh.mqtt import connecting, packets, transport
from nashmesh.mqtt.broker import Broker
from nashmesh.mqtt.client import Session
from nashmesh.mqtt.local_broker import free_port
from nashmesh.mqtt.transport import Connection
from nashmesh.records.status import Status
from nashmesh.report.observer import Observer
from nashmesh.runtime.pace import status_seconds
from nashmesh.runtime.preflight import Preflight
from nashmesh.runtime.service import Service
from nashmesh.settings import BrokerSettings
from servers import mosquitto, nats, playing, result_of
from support import SMALL_MARKET, cli, listening, until, write

SHORT = {"tolerance": 0.0, "max_iterations": 30}
LONGER = {"tolerance": 0.0, "max_iterations": 150}
DOTTED = SMALL_MARKET.replace("companies.a]", 'companies."acme.com"]')


@pytest.fixture
def game(tmp_path):
    return nashmesh.load(write(tmp_path / "game.toml", SMALL_MARKET))


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(transport, "BEAT_SECONDS", 0.1)
    monkeypatch.setattr(transport, "_FIRST_TRY_SECONDS", 0.5)
    monkeypatch.setattr(connecting, "LEAVE_SECONDS", 0.5)


def broker_at(**where):
    return Broker.from_settings(BrokerSettings(**where))


@asynccontextmanager
async def maintained(connection):
    await connection.reach(30)
    task = asyncio.create_task(connection.maintain(60))
    try:
        yield connection
    finally:
        task.cancel()
        await asyncio.wait([task])


@asynccontextmanager
async def observing(where, live_only=False):
    observer = Observer(broker_at(**where).shared(), where.get("run_id"), live_only=live_only)
    async with maintained(observer.connection):
        yield observer


async def seen_by(observer):
    await until(lambda: observer.overview().ending, 30)
    return observer.board.solution().result


async def solves_and_is_seen(game, where, **options):
    where = {"run_id": "r", **where}
    async with observing(where) as observer:
        solution = await nashmesh.solve_async(game, broker=BrokerSettings(**where), **options)
        assert solution.result == nashmesh.solve(game, **options).result
        assert (await seen_by(observer)).iterations == solution.iterations


async def under_way(services):
    await until(lambda: all(one.node.rounds > 40 for one in services.values()))


# Packet limits


def wide_game(size, constraints):
    """Two players who read all of each other's variables, and share constraints with long names."""
    rng = random.Random(0)
    names = [rng.randbytes(45).hex() for _ in range(constraints)]
    players = {
        name: {
            "Q": np.eye(size),
            "C": {other: 0.1 * np.eye(size)},
            "c": -np.arange(1.0, size + 1),
            "uses": {key: np.eye(size)[k % size] for k, key in enumerate(names)},
        }
        for name, other in ("ab", "ba")
    }
    limits = {name: {"at_most": 1.0} for name in names}
    return nashmesh.Game(
        kind="quadratic", share_decisions=True, constraints=limits, players=players
    )


async def test_a_restarted_agent_is_sent_what_it_lacks_within_a_packet_limit(client, tmp_path):
    game = wide_game(96, 1)
    with mosquitto("max_packet_size 16000") as server:
        where = {"url": server.url}
        async with playing(game, tmp_path, where, names="a", **LONGER) as (services, a):
            async with playing(game, tmp_path, where, names="b", **LONGER) as (others, _):
                await until((tmp_path / "1" / "checkpoint.bin").exists)
                await until(lambda: others["b"].node.links[0].durable)
                others["b"]._folder.save = lambda _: None  # as if killed, before it saves again
                others["b"].node.ledger.saved = lambda *_: None
                await until(lambda: others["b"].node.rounds > 120)
            async with playing(game, tmp_path, where, names="b", **LONGER) as (_, b):
                assert await result_of(a + b) == nashmesh.solve(game, **LONGER).result
        assert services["a"].node.counters["resent"] * 96 * 8 > 3 * 16_000
        assert "oversize" not in server.log


@pytest.fixture
def one_more_status(monkeypatch):
    """As when a status falls due while an agent is leaving."""
    until_gone = Service._until_gone

    async def late(service, linger):
        await until_gone(service, linger)
        service._status.publish()

    monkeypatch.setattr(Service, "_until_gone", late)


async def test_large_hellos_and_statuses_get_through_a_packet_limit(
    client, tmp_path, one_more_status
):
    game, options = wide_game(3, 400), {"tolerance": 0.0, "max_iterations": 3}
    reference, settings = nashmesh.solve(game, **options), game.settings.overridden(**options)
    assert len(reference.statuses[0].model_dump_json()) > 5 * 16_000
    with mosquitto("max_packet_size 16000") as server:
        where = {"url": server.url, "run_id": "r"}
        async with (
            observing(where) as early,
            playing(game, tmp_path, where, names="a", **options) as (_, a),
        ):
            check = Preflight(solver_for(game.players[1], settings), broker_at(**where), "r")
            assert [one.text async for one in check.findings(10)][
                -1
            ] == "answers, and its settings agree"
            async with playing(game, tmp_path, where, names="b", **options) as (_, b):
                assert await result_of(a + b) == reference.result
            assert await seen_by(early) == reference.result
        async with observing(where) as late:
            assert await seen_by(late) == reference.result
        assert "oversize" not in server.log


async def test_newtons_large_sums_get_through_a_packet_limit(client):
    rng = np.random.default_rng(0)
    limits = {f"line{k}": {"at_most": 1.0} for k in range(70)}
    players = {
        name: {"Q": np.eye(3), "c": [-3, -2, -1], "uses": {key: rng.random(3) for key in limits}}
        for name in "abcd"
    }
    game = nashmesh.Game(kind="quadratic", constraints=limits, players=players)
    with mosquitto("max_packet_size 16000") as server:
        async with listening(server.url, ["nashmesh/+/edge/#"]) as (_, heard):
            await solves_and_is_seen(game, {"url": server.url}, algorithm="newton")
        assert sum(len(payload) > 12_000 for _, payload in heard) > 20


def test_statuses_stay_a_trickle_however_many_play():
    assert status_seconds(20, 1000, uptime=9.0) == 0.5
    assert 1000 / status_seconds(1000, 1000, uptime=9.0) <= 100
    assert 30 * 300_000 / status_seconds(30, 300_000, uptime=9.0) <= 1.001e6
    assert status_seconds(None, 1000, uptime=20.0) == 4


# Dots


@pytest.mark.parametrize("where", [{}, {"run_id": "v1.2"}, {"topic_prefix": "site.7/x"}])
async def test_dots_work_on_a_broker_that_refuses_them(client, tmp_path, where):
    game = nashmesh.load(write(tmp_path / "game.toml", SMALL_MARKET if where else DOTTED))
    with nats() as server:
        await solves_and_is_seen(game, {"url": server.url, **where}, **SHORT)


async def test_dots_work_on_a_broker_that_turns_them_into_slashes(client, broker, tmp_path):
    async def relay(reader, writer, change):
        data = b""
        while more := await reader.read(2**16):
            data += more
            while (body := packets.extent(data)) and body[1] <= len(data):
                packet, data, start = data[: body[1]], data[body[1] :], body[0] + 2
                end = start + int.from_bytes(packet[body[0] : start])
                if change and packet[0] & 0xF0 == packets.PUBLISH:  # as RabbitMQ does
                    packet = packet[:start] + packet[start:end].replace(b".", b"/") + packet[end:]
                writer.write(packet)
        writer.close()

    async def serve(reader, writer):
        back, onward = await asyncio.open_connection("127.0.0.1", broker.port)
        relays = relay(reader, onward, False), relay(back, writer, True)
        await asyncio.gather(*relays, return_exceptions=True)

    game = nashmesh.load(write(tmp_path / "game.toml", DOTTED))
    async with await asyncio.start_server(serve, "127.0.0.1", port := free_port()):
        await solves_and_is_seen(game, {"url": f"mqtt://127.0.0.1:{port}"}, **SHORT)


async def test_dots_stay_dots_for_an_access_list_that_spells_them_so(client, tmp_path):
    game = nashmesh.load(write(tmp_path / "game.toml", DOTTED))
    rules = [f"topic nashmesh/+/status/{name}" for name in game.names]
    rules += [f"topic nashmesh/+/edge/{a}/{b}" for a in game.names for b in game.names]
    with mosquitto(f"acl_file {write(tmp_path / 'acl', chr(10).join(rules))}") as server:
        await solves_and_is_seen(game, {"url": server.url}, **SHORT)


async def test_the_test_for_dots_leaves_a_reader_of_statuses_only_json(client, broker, tmp_path):
    game = nashmesh.load(write(tmp_path / "game.toml", DOTTED))
    async with listening(broker.url, ["nashmesh/+/status/+"]) as (_, heard):
        await solves_and_is_seen(game, {"url": broker.url}, **SHORT)
    others = [one for _, payload in heard if "state" not in (one := json.loads(payload))]
    assert {tuple(one) for one in others} == {("dot_test",)}


# What a broker allows


async def test_a_broker_that_retains_nothing_will_do(client, game):
    with mosquitto("retain_available false") as server:
        await solves_and_is_seen(game, {"url": server.url}, **SHORT)


async def test_a_client_without_a_will_stops_retaining_where_that_ends_the_connection(client):
    heard = []
    session = Session("planner", ["plan"], lambda _, payload, __: heard.append(payload))
    with mosquitto("retain_available false") as server:
        connection = Connection(
            broker_at(url=server.url), session, lambda: connection.publish([("plan", b"1")], True)
        )
        async with maintained(connection):
            await until(lambda: heard, 30)
            assert connection.problem is None


async def test_a_refused_client_id_is_named_and_another_can_be_given(client, game):
    with mosquitto("clientid_prefixes site-") as server:
        with pytest.raises(RefusedError, match=r"client id 'nm\w+' \(see --client-id\)") as refusal:
            await nashmesh.solve_async(game, broker=server.url)
        assert "wrong" not in str(refusal.value)
        await solves_and_is_seen(game, {"url": server.url, "client_id": "site-7"}, **SHORT)


async def test_an_agent_uses_its_client_id_as_given_and_no_status_tells_one(game, tmp_path):
    with mosquitto() as server:
        where = {"url": server.url}
        async with (
            listening(server.url, ["nashmesh/+/status/#"]) as (_, heard),
            playing(game, tmp_path, where | {"client_id": "meter 1"}, names="a", **SHORT) as (_, a),
            playing(game, tmp_path, where, names="bcd", **SHORT) as (_, others),
        ):
            await result_of(a + others)
        ids = re.findall(r" as (meter 1|nm\w+) ", server.log)
    assert (len(ids), ids.count("meter 1")) == (4, 1)
    assert len(heard) > 4
    assert not any(one[2:].encode() in payload for one in ids for _, payload in heard)


async def test_a_prefix_keeps_a_run_within_the_topics_allowed(client, game, tmp_path):
    with mosquitto(f"acl_file {write(tmp_path / 'acl', 'topic site/7/#')}") as server:
        with pytest.raises(RefusedError, match="--topic-prefix"):
            await nashmesh.solve_async(game, broker=server.url, timeout=1.5)
        await solves_and_is_seen(game, {"url": server.url, "topic_prefix": "site/7/"}, **SHORT)


async def test_websocket_carries_a_run_and_the_wrong_scheme_is_named(client, impatient):
    port = free_port()
    listener = f"listener {port} 127.0.0.1\nprotocol websockets\nsocket_domain ipv4"
    with mosquitto(listener=listener) as server:
        game, url = wide_game(3, 200), f"ws://127.0.0.1:{port}/mqtt"
        await solves_and_is_seen(game, {"url": url}, tolerance=0.0, max_iterations=3)
        with pytest.raises(UnreachableError, match="does not speak WebSocket"):
            await nashmesh.solve_async(game, broker=f"ws://127.0.0.1:{server.port}", timeout=0.5)


# When the broker is at fault


async def complaints(tasks):
    return {str(error) for error in await asyncio.gather(*tasks, return_exceptions=True)}


@pytest.mark.parametrize("setting", ["max_packet_size 256", "use_username_as_clientid true"])
async def test_a_broker_that_keeps_dropping_us_is_blamed_and_left_in_peace(
    client, game, tmp_path, setting
):
    with mosquitto(listener=setting) as server:
        where = {"url": server.url, "username": "shared"}
        async with playing(game, tmp_path, where, names="ab", timeout=4.0) as (_, tasks):
            for complaint in await complaints(tasks):
                assert f"the broker at {server.url} keeps dropping the connection" in complaint
        assert server.log.count("New client connected") <= 2 * 10


async def test_a_hang_up_in_place_of_a_subscription_is_noticed(monkeypatch):
    async def accept_and_drop(reader, writer):
        await reader.read(1000)
        writer.write(b"\x20\x02\0\0")  # CONNACK
        await reader.read(1000)
        writer.close()

    monkeypatch.setenv("NASHMESH_CLIENT", "aiomqtt")
    async with await asyncio.start_server(accept_and_drop, "127.0.0.1", 0) as server:
        where = broker_at(url=f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}")
        client = await connecting.connect(where, Session("id", ["a"], lambda *_: None))
        assert await asyncio.wait_for(client.lost(), 30) is None
        await client.close()


@pytest.mark.parametrize("from_the_start", [False, True])
async def test_a_frozen_broker_is_blamed(client, game, tmp_path, from_the_start):
    with mosquitto() as server:
        if from_the_start:
            server.freeze()
        where, endless = {"url": server.url}, {"tolerance": 0.0}
        async with playing(game, tmp_path, where, timeout=1.5, **endless) as (services, tasks):
            if not from_the_start:
                await under_way(services)
                server.freeze()
            words = ": no answer" if from_the_start else " has stopped answering"
            for complaint in await complaints(tasks):
                assert f"the broker at {server.url}{words}" in complaint


@pytest.mark.parametrize("fault", ["freeze", "kill"])
async def test_agents_move_on_from_addresses_that_fail(client, game, tmp_path, impatient, fault):
    with mosquitto() as frozen, mosquitto() as first, mosquitto() as second:
        frozen.freeze()
        urls = [f"mqtt://127.0.0.1:{free_port()}, {frozen.url}", first.url, second.url]
        async with playing(game, tmp_path, {"url": urls}, **LONGER) as (services, tasks):
            await under_way(services)
            getattr(first, fault)()
            assert await result_of(tasks) == nashmesh.solve(game, **LONGER).result
        assert second.log.count("New client connected") >= 4


def test_every_address_that_failed_is_named(tmp_path):
    a, b, c = (f"mqtt://127.0.0.1:{free_port()}" for _ in range(3))
    flags = "--broker", a, "--broker", f"{b},{c}", "--timeout", 0.3
    complaint = cli("run", write(tmp_path / "g.toml", SMALL_MARKET), *flags, code=3).stderr
    assert re.findall(r"(mqtt://\S+): connection refused", complaint) == [a, b, c]


@pytest.mark.parametrize(
    "url",
    [
        "mqtt://hub/$(echo hi)//hub",
        "ws://hub/a b",
        "ws://hub/?token=1",
        "mqtt://a,,mqtt://b",
        "mqtt://hub\n/",
    ],
)
def test_a_url_holds_an_address_and_nothing_else(url):
    with pytest.raises(nashmesh.InputError, match="is no broker URL"):
        broker_at(url=url)


def test_a_websocket_url_has_the_usual_port_and_path():
    broker = broker_at(url="wss://hub, ws://[::1]:9001/ws")
    assert [one.url for one in (broker, *broker.fallbacks)] == [
        "wss://hub:443/mqtt",
        "ws://[::1]:9001/ws",
    ]


@pytest.mark.parametrize("prefix", ["a/#", "+", "$SYS", "a\nuser b", "é" * 101])
def test_a_prefix_is_a_plain_topic(prefix):
    with pytest.raises(ValueError, match="topic_prefix"):
        BrokerSettings(topic_prefix=prefix)


# Observers


async def test_an_observer_gets_what_was_retained_while_it_was_away_but_no_older_run(
    client, broker
):
    def done(run, player):
        status = Status(
            player=player, state="done", players=1, algorithm="sprg", ending="converged"
        )
        return [(f"nashmesh/{run}/status/{player}", status.model_dump_json().encode())]

    async with listening(broker.url) as (agent, heard):
        agent.publish(done("old", "x"), retain=True)
        await until(lambda: heard)
    async with observing({"url": broker.url}, live_only=True) as observer:
        reopen, back = observer.connection.open, asyncio.Event()

        async def late(*arguments):
            await back.wait()
            return await reopen(*arguments)

        observer.connection.open = late
        await asyncio.sleep(0.1)
        broker.kill()
        broker.start()
        async with listening(broker.url) as (agent, heard):
            agent.publish(done("old", "x") + done("new", "a"), retain=True)
            await until(lambda: len(heard) == 2)
        back.set()
        assert list((await seen_by(observer)).players) == ["a"]
        assert list(observer._boards) == ["new"]


def test_watch_says_when_it_finds_nothing_retained(broker):
    flags = "--broker", broker.url, "--timeout", 2.6, "--log-format", "json"
    lines = [json.loads(line) for line in cli("watch", *flags, code=3).stderr.splitlines()]
    said = [line["level"] for line in lines if "found no retained status" in line["message"]]
    assert said == ["info", "error"]
