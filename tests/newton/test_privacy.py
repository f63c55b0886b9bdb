"""A curious neighbour who follows the protocol, and reads everything that is sent to it."""

import os
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import curious_players
import nashmesh
from nashmesh.newton import program
from nashmesh.newton.sums.masks import Keys
from nashmesh.protocol import frames
from nashmesh.protocol.frames import Kind
from nashmesh.simulation.faults import Event, Faults
from nashmesh.simulation.lockstep import Lockstep
from nashmesh.simulation.virtual_network import VirtualNetwork
from nashmesh.storage import checkpoints
from nashmesh.storage.state_folder import StateFolder
from support import listening, long, simulated

UNIT_COST, QUADRATIC_COST, SLOPE, INTERCEPT = 1.234567, 0.076543, 0.7, 3.0


def market(rivals=4):
    others = {f"r{k}": {"unit_cost": 1 + k / 10, "limits": {"town": 2}} for k in range(rivals)}
    victim = {"unit_cost": UNIT_COST, "quadratic_cost": QUADRATIC_COST, "limits": {"town": 2}}
    town = {"slope": SLOPE, "intercept": INTERCEPT}
    return nashmesh.Game(
        kind="cournot", markets={"town": town}, companies=others | {"victim": victim}
    )


def overheard(game, algorithm, seed=0, events=()):
    """For each (sender, receiver), the payloads in order."""
    settings = game.settings.overridden(algorithm=algorithm)
    network = VirtualNetwork(game.members(settings), settings, Faults(fault_seed=seed), events)
    heard, send = {}, network.send

    def listen(host, to, data):
        if (frame := frames.decode(data)).kind == Kind.DATA:
            stream = heard.setdefault((host.player.name, to), {})
            assert stream.setdefault(frame.number, frame.body[4:]) == frame.body[4:]
        send(host, to, data)

    network.send = listen
    solution = network.run()
    return {edge: [one[k] for k in sorted(one)] for edge, one in heard.items()}, solution


def test_a_rival_recovers_the_costs_from_spprg_edge():
    """Each step is the reflected gradient times a constant, so a regression finds all three."""
    heard, solution = overheard(market(), "spprg-edge")

    def path(sender, receiver):
        return np.array(
            [np.frombuffer(p)[-1] for p in heard[sender, receiver][-solution.iterations :]]
        )

    x = path("victim", "r0")
    total = x + path("r0", "victim") + sum(path(f"r{k}", "r0") for k in (1, 2, 3))
    ahead, total_ahead = (2 * one[1:8] - one[:7] for one in (x, total))
    known = SLOPE * (total_ahead + ahead) - INTERCEPT
    fit = np.linalg.lstsq(np.column_stack([np.ones(7), 2 * ahead, np.diff(x)[1:8]]), -known)[0]
    np.testing.assert_allclose(fit[:2], [UNIT_COST, QUADRATIC_COST], rtol=1e-6)


def addends(heard, sender):
    """What it sent to its parent after the hello, the census and the keys."""
    (payloads,) = [one for (name, _), one in heard.items() if name == sender]
    return np.frombuffer(b"".join(payloads[-25:]), np.uint8)


def looks_uniform(data):
    return stats.chisquare(np.bincount(data, minlength=256)).pvalue > 1e-4


@pytest.fixture
def decrypted(monkeypatch):
    """Links as the players at their ends see them."""
    monkeypatch.setattr(program, "encrypted", lambda rounds, *_: rounds)


@pytest.mark.usefixtures("decrypted")
def test_under_newton_its_parent_gets_addends_that_look_uniform(monkeypatch):
    heard, masked = overheard(market(), "newton")
    again, _ = overheard(market(), "newton", seed=1)
    assert looks_uniform(addends(heard, "victim"))
    assert looks_uniform(addends(heard, "victim") ^ addends(again, "victim"))

    monkeypatch.setattr(Keys, "stream", lambda *call: np.zeros(call[-1], np.uint64))
    heard, plain = overheard(market(), "newton")
    assert not looks_uniform(addends(heard, "victim"))
    assert plain == masked


@pytest.mark.usefixtures("decrypted")
@pytest.mark.parametrize("curious", ["r0", "r1", "r2", "r3"])
def test_no_single_player_can_take_the_masks_off(monkeypatch, curious):
    """Without the streams that it knows, the victim's addends still look uniform."""
    game, stream = market(), Keys.stream
    settings = game.settings.overridden(algorithm="newton")
    epoch = VirtualNetwork(game.traders, settings, Faults()).hosts[curious].epoch
    known = Keys(epoch.to_bytes(32)).public

    def unknown_only(keys, partner, *more):
        return stream(keys, partner, *more) * np.uint64(known not in (keys.public, partner))

    monkeypatch.setattr(Keys, "stream", unknown_only)
    assert looks_uniform(addends(overheard(game, "newton")[0], "victim"))


def test_the_broker_reads_nothing_that_comes_down_the_tree(monkeypatch):
    def downwards():
        heard, solution = overheard(market(), "newton")
        return np.frombuffer(b"".join(heard["r0", "r1"][1:]), np.uint8), solution

    data, solution = downwards()
    assert looks_uniform(data)
    monkeypatch.setattr(program, "encrypted", lambda rounds, *_: rounds)
    data, same = downwards()
    assert not looks_uniform(data)
    assert same == solution


@pytest.mark.parametrize(("firms", "seed"), [(3, 0), long(4, 0)])
def test_a_leaf_fits_its_rivals_costs_only_without_secret_paths(firms, seed):
    assert curious_players.firms_recovered(firms, seed, off=["paths"], starts=3) == firms - 1
    assert curious_players.firms_recovered(firms, seed, starts=3) == 0


def test_a_leaf_confirms_a_guess_of_costs_only_if_its_rivals_derive_their_secrets():
    truths = curious_players.GUESSES[:3]
    assert curious_players.guesses_recovered(False, truths) == (3, 3)
    assert curious_players.guesses_recovered(True, truths)[1] == 0


@pytest.mark.parametrize(("protection", "has_loads"), [("paths", True), ("rounding", False)])
def test_a_leaf_reads_when_cars_leave_only_without_the_protection(protection, has_loads):
    def share(**options):
        found = curious_players.departures_in_streets(6, 8, has_loads=has_loads, **options)
        return np.divide(*found)

    assert share(off=[protection]) > 0.8
    assert share() < share(decoy=True) + 0.15


def test_the_root_reads_when_cars_come_and_go_as_the_docs_warn():
    found, there_are = curious_players.stays_recovered_by_root(6, 1)
    assert found >= 0.75 * there_are


def test_a_players_secret_changes_its_path_and_not_the_answer():
    game = market()
    settings = game.settings.overridden(algorithm="newton")
    one, other = (
        Lockstep([replace(trader, secret=secret) for trader in game.traders], settings).run()
        for secret in (b"one", b"other")
    )
    assert abs(one.trajectory("victim")[0] / other.trajectory("victim")[0] - 1) > 1e-3
    assert one.x["victim"] == pytest.approx(other.x["victim"], rel=1e-6)


def test_no_stream_masks_two_values_even_across_crashes(monkeypatch):
    uses, stream = [], Keys.stream
    monkeypatch.setattr(
        Keys, "stream", lambda *call: (uses.append((*call[1:5], call[0].public)), stream(*call))[1]
    )
    overheard(market(), "newton")
    assert len(uses) == len(set(uses)) > 100
    # `overheard` checks that whatever is sent again is the same.
    crashes = [Event(kind="crash", round=k, players=["victim", "r0"], seconds=1.0) for k in (6, 40)]
    assert overheard(market(), "newton", events=crashes)[1].converged


def secrets_in(folder, algorithm="newton", **changes):
    """An agent's private key, and the secret of its path."""
    game = market()
    settings = game.settings.overridden(algorithm=algorithm, **changes)
    with StateFolder(folder, game.traders[0], settings, "run") as state:
        return state.secret, state.with_secret(game.traders[0]).secret


def test_secrets_are_new_for_each_run_and_outlast_a_restart(tmp_path):
    one = secrets_in(tmp_path / "one")
    assert secrets_in(tmp_path / "one") == one
    assert len({*one, *secrets_in(tmp_path / "other"), *secrets_in(tmp_path / "one", seed=1)}) == 6


@pytest.mark.parametrize(("algorithm", "is_kept"), [("newton", False), ("sprg", True)])
def test_keys_that_have_masked_a_derived_path_never_mask_a_random_one(
    monkeypatch, tmp_path, algorithm, is_kept
):
    """The agent of an earlier release was killed before its first checkpoint."""
    with monkeypatch.context() as earlier:
        earlier.setattr(checkpoints, "FORMAT", 3)
        before = secrets_in(tmp_path, algorithm)
    assert (secrets_in(tmp_path, algorithm) == before) == is_kept
    assert secrets_in(tmp_path, algorithm) == secrets_in(tmp_path, algorithm)


async def test_agents_without_a_password_use_every_protection_and_leak_no_secret(
    agents, broker, tmp_path
):
    agents.split(broker.url, "--algorithm", "newton", "--share")
    async with listening(broker.url) as (_, heard):
        await agents.start()
        await agents.codes()
    whole = nashmesh.load(agents.game)
    settings, folders = whole.settings.overridden(algorithm="newton"), {}
    for trader in whole.traders:
        with StateFolder(agents.state(trader.name), trader, settings, "default") as state:
            folders[trader.name] = state

    # The bits are those of the secrets in the state folders, and not those that anybody can derive.
    traders = [folders[one.name].with_secret(one) for one in whole.traders]
    await agents.finish_like(Lockstep(traders, settings).run().result)
    derived = simulated(agents.game, "--algorithm", "newton")
    assert agents.result() != derived
    for name, own in agents.result().players.items():
        assert own.x == pytest.approx(derived.players[name].x, rel=1e-6, abs=1e-6)

    def payloads(sender, receiver):
        sent = [frames.decode(data) for at, data in heard if at.endswith(f"/{sender}/{receiver}")]
        return list({one.number: one.body[4:] for one in sent if one.kind == Kind.DATA}.values())

    leaf = next(one for one in traders if one.neighbours == (one.place.parent,))
    keys, parent = Keys(folders[leaf.name].secret), leaf.place.parent
    cipher = keys.link_cipher(Keys(folders[parent].secret).public)
    addends = [cipher.decrypt(one, [keys.public]) for one in payloads(leaf.name, parent)[-25:]]
    assert looks_uniform(np.frombuffer(b"".join(addends), np.uint8))
    assert looks_uniform(np.frombuffer(b"".join(payloads(parent, leaf.name)[-25:]), np.uint8))

    secrets = [folders[leaf.name].secret, folders[leaf.name]._salt, leaf.secret]
    own = agents.state(leaf.name) / "checkpoint.bin"
    files = [path for path in tmp_path.rglob("*") if path.is_file() and path != own]
    seen = b"".join([*(data for _, data in heard), *(path.read_bytes() for path in files)])
    assert keys.public in seen
    assert not any(form in seen for one in secrets for form in (one, one.hex().encode()))
    assert os.name != "posix" or own.stat().st_mode & 0o077 == 0
