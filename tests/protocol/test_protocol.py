"""The protocol's refusals and limits, in virtual time."""

import random
import struct
import zlib
from dataclasses import replace

import pytest

import nashmesh
from nashmesh.methods import solver_for
from nashmesh.protocol import frames, ledger, node
from nashmesh.protocol.frames import Kind
from nashmesh.protocol.link import WINDOW
from nashmesh.simulation.faults import Event, Faults
from nashmesh.simulation.lockstep import Lockstep
from nashmesh.simulation.virtual_network import VirtualNetwork, clean_seconds
from support import SMALL_MARKET, write


@pytest.fixture
def game(tmp_path):
    return nashmesh.load(write(tmp_path / "game.toml", SMALL_MARKET))


def network_of(game, iterations=100, players=None, events=(), **faults):
    settings = game.settings.overridden(tolerance=0.0, max_iterations=iterations)
    return VirtualNetwork(players or game.players, settings, Faults(**faults), events, timeout=30.0)


def clean(game, network):
    return Lockstep(game.players, network.settings).run().result


def failures(network):
    assert all(host.node is None or host.node.gone for host in network.hosts.values())
    return {name: host.node.failure for name, host in network.hosts.items() if host.node}


def test_without_faults_nothing_is_sent_twice(game):
    network = network_of(game)
    result = network.run().result
    assert network.report(0.0).counters.keys() == {"asked"}
    assert network.solved_at == pytest.approx(clean_seconds(result.rounds), abs=0.03)


def test_junk_is_dropped_and_counted_in_bounded_memory(game):
    network, rng, waiting = network_of(game), random.Random(0), []
    a, b = network.hosts["a"], network.hosts["b"]

    def pester():
        link = a.node.links[a.link_to["b"]]

        def data(number, payload=b"x" * 80, sender=b.epoch, receiver=a.epoch):
            entry = zlib.crc32(payload, link._have_sum).to_bytes(4, "little") + payload
            return frames.encode(Kind.DATA, sender, receiver, number, 0, entry)

        size = len(link._outbox[-1]) - 4
        junk = [
            b"",
            rng.randbytes(200),
            b"\0" * (frames.MAX_FRAME + 1),
            data(0),
            data(link.have, receiver=5),
        ]
        junk += [
            data(link.have, sender=5),
            frames.encode(Kind.ANSWER, b.epoch, a.epoch, 0, 0, b"\x91"),
        ]
        junk += [data(link.have + WINDOW + k) for k in range(500)]
        junk += [
            data(link.have, rng.choice([b"short", struct.pack("<d", float("nan")) * (size // 8)]))
        ]
        for frame in junk:
            a.node.receive(a.link_to["b"], frame, network.now)
        waiting.append(len(link.inbox) + len(link._early))

    for moment in range(10):
        network.at(0.1517 + 0.04 * moment, pester)
    assert network.run().result == clean(game, network)
    causes = {"malformed", "oversized", "stale", "foreign", "far_future", "non_finite"}
    assert {f"dropped_{cause}" for cause in causes} <= a.node.counters.keys()
    assert max(waiting) <= 3


def test_a_recording_of_an_earlier_run_changes_nothing(game, monkeypatch):
    first, recording = network_of(game, iterations=20, fault_seed=1), []
    send = first.send
    monkeypatch.setattr(first, "send", lambda *call: (recording.append(call), send(*call)))
    first.run()

    network = network_of(game, fault_seed=2)

    def replay():
        for host, to, frame in recording:
            network.send(network.hosts[host.player.name], to, frame)

    for moment in (0.0, 1.2):  # before the neighbours are there, and during the run
        network.at(moment, replay)
    assert network.run(start_times=[0, 1, 1, 1]).result == clean(game, network)


def test_memory_for_replay_is_bounded_even_when_a_disk_stalls(game, monkeypatch):
    monkeypatch.setattr(ledger, "REPLAY_BYTES", 20_000)
    monkeypatch.setattr("nashmesh.simulation.virtual_network.DISK_SECONDS", 5.0)
    network, held = network_of(game, iterations=1500), []

    def measure():
        held.append(
            max(
                sum(map(len, link._outbox)) for h in network.hosts.values() for link in h.node.links
            )
        )

    for second in range(1, 30):
        network.at(second, measure)
    assert network.run().result == clean(game, network)
    assert 5_000 < max(held) < 41_000


def test_a_neighbour_that_stays_away_is_named_by_all_and_the_run_resumes_later(game):
    network = network_of(game, events=[Event(kind="crash", round=60, players=["a"], seconds=100.0)])
    seen = {}

    def start_again():
        seen.update(failures(network))
        for name in "bcd":
            network.crash(network.hosts[name], 0.0)

    network.at(99, start_again)
    assert network.run().result == clean(game, network)
    assert {error.exit_code for error in seen.values()} == {3}
    assert "a went offline" in str(seen["b"])
    assert "held up by a" in str(seen["c"])


def test_an_agent_that_nobody_hears_blames_the_broker_and_not_itself(game, monkeypatch):
    network = network_of(game)
    send = network.send

    def lose_those_of_a(host, *more):
        if host.player.name != "a" or network.now < 0.3:
            send(host, *more)

    monkeypatch.setattr(network, "send", lose_those_of_a)
    network.play()
    assert str(failures(network)["a"]).endswith("the broker is losing our messages")


def test_an_agent_that_has_timed_out_does_not_end_the_run_for_others(game):
    leaving = node.Node(solver_for(game.players[0], game.settings), 1, None, now=0.0, timeout=9.0)
    leaving.advance(0.0)
    leaving.tick(10.0)
    assert leaving.failure.exit_code == 3
    leaving.outgoing.clear()
    call = frames.Note(0, 0, 0, 0, 0.0, [], []).encode()
    leaving.receive(0, frames.encode(Kind.ASK, 2, 0, 0, 0, call), 10.0)
    assert leaving.outgoing == []


def test_nobody_is_blamed_for_having_started_late(game):
    network = network_of(game, events=[Event(kind="crash", round=60, players=["d"], seconds=9.0)])
    reasons = []
    for moment in range(5, 12):
        network.at(
            moment, lambda: reasons.append(network.hosts["b"].node.describe_wait(network.now))
        )
    network.run(start_times=[0, 0, 4, 0])
    assert not any("held up by" in reason for reason in reasons)
    assert reasons[-1].endswith("d went offline")


def test_an_agent_that_lost_its_state_is_refused(game):
    network = network_of(game, events=[Event(kind="crash", round=60, players=["a"], seconds=2.0)])

    def wipe():
        network.hosts["a"].disk, network.hosts["a"].epoch = None, 7

    network.at(1.5, wipe)
    network.play()
    errors = failures(network)
    assert "state folder was lost" in str(errors["a"])
    assert "a came back with another state" in str(errors["b"])


def test_an_agent_with_an_outdated_checkpoint_is_told_so(game):
    network = network_of(
        game, 3000, events=[Event(kind="crash", round=2000, players=["a"], seconds=2.0)]
    )
    old, a = [], network.hosts["a"]
    network.at(1, lambda: old.append(a.disk))
    network.at(11, lambda: setattr(a, "disk", old[0]))
    network.play()
    assert "older than this player's last checkpoint" in str(failures(network)["a"])


def test_an_agent_that_recomputes_differently_ends_the_run(game):
    network = network_of(game, events=[Event(kind="crash", round=80, players=["a"], seconds=2.0)])
    a = network.hosts["a"]
    changed = replace(a.player, cost=replace(a.player.cost, Q=a.player.cost.Q * 1.01))
    network.at(1.5, lambda: setattr(a, "player", changed))
    network.play()
    assert all("a's messages do not follow" in str(error) for error in failures(network).values())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda a: {"dual": {**a.dual, "b": 2.0}},
            "a and b disagree on their edge's weight: a has 2.0, b has 1.0",
        ),
        (
            lambda a: {"offers": {}},
            "b's cost depends on a, but a's file does not list b in the rivals in market north",
        ),
        (
            lambda a: {"constraints": {"north": replace(a.constraints["north"], bound=5.0)}},
            "a and b disagree on constraint north: a has at_most 5.0, b has at_most 0.9",
        ),
    ],
)
def test_files_that_disagree_end_every_agent_with_the_cause(game, change, message):
    a, *rest = game.players
    network = network_of(game, players=[replace(a, **change(a)), *rest], loss=0.1)
    network.play()
    assert [(str(error), error.exit_code) for error in failures(network).values()] == [
        (message, 2)
    ] * 4


def test_a_dual_graph_that_is_not_connected_is_found_without_a_game_file(game):
    pairs = {"a": "b", "b": "a", "c": "d", "d": "c"}
    players = [replace(player, dual={pairs[player.name]: 1.0}) for player in game.players]
    with pytest.raises(nashmesh.InputError, match="dual graph is not connected"):
        Lockstep(players, game.settings.overridden(algorithm="sprg")).run()


def test_another_protocol_version_is_named(game):
    lonely = node.Node(solver_for(game.players[0], game.settings), 1, None, now=0.0, timeout=9.0)
    future = b"nm\2" + bytes(40)
    lonely.receive(0, future + zlib.crc32(future).to_bytes(4, "little"), 0.0)
    assert str(lonely.failure) == "the protocols differ: a speaks version 1, b version 2"
