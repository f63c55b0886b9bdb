"""Short algorithms of the kinds that the field publishes, each with an answer from elsewhere."""

import numpy as np
import pytest

import nashmesh
from nashmesh import Algorithm, Say, Send, Step
from nashmesh.examples import event_triggered, zeroth_order
from nashmesh.simulation.faults import Faults
from nashmesh.simulation.lockstep import Lockstep
from nashmesh.simulation.virtual_network import VirtualNetwork
from support import EXAMPLES, GAMES, cli, errors, expected, read_result, simulated

NAMES = ["a", "b", "c", "d"]
M = 2 * np.eye(4) + 0.3 * (1 - np.eye(4))
C = -np.array([1.0, 2.0, 3.0, 4.0])
ANSWER = np.linalg.solve(M, -C)


def rivals(std=0.0):
    """Everybody's cost reads everybody, and the graph is a ring."""
    players = {
        name: {
            "Q": M[k, k],
            "C": {other: [[M[k, j]]] for j, other in enumerate(NAMES) if j != k},
            "c": {"mean": C[k], "std": std},
        }
        for k, name in enumerate(NAMES)
    }
    return nashmesh.Game(kind="quadratic", players=players, solver={"topology": "ring"})


def own(iterate, **more):
    return Algorithm(iterate, name="mine", splitting="plain", reach=0.4, **more)


def found(solution):
    return np.concatenate([solution.x[name] for name in NAMES])


def estimating(me, now, before):
    """Estimates of all decisions, which travel in one direction that changes each iteration."""
    place = NAMES.index(me.name)
    estimate = me.memory.get("estimate", np.zeros((2, 2))).ravel()
    estimate[place] = now.x[0]
    receiver = NAMES[(place + (-1) ** (me.iteration // 5)) % 4]
    inbox = yield Send({receiver: {"estimate": estimate.reshape(2, 2)}})
    (message,) = inbox.values()
    me.memory["estimate"] = estimate = (message["estimate"] + estimate.reshape(2, 2)) / 2
    others = estimate.ravel()[[NAMES.index(name) for name in me.reads]]
    return Step(now._replace(x=me.descend(now.x, me.oracle.gradient(now.x, others))))


def test_estimates_of_rivals_on_a_directed_switching_graph():
    solution = nashmesh.solve(rivals(), algorithm=own(estimating))
    assert solution.converged and found(solution) == pytest.approx(ANSWER, abs=1e-5)
    table = nashmesh.compare(rivals(), algorithm=own(estimating), max_iterations=10)
    assert table.iloc[-1][["messages", "bytes"]].tolist() == [40, 40 * 4 * 8]


def test_an_algorithm_that_stands_still_on_wrong_estimates_is_not_converged():
    def deaf(me, now, before):
        yield Send({})
        return Step(now._replace(x=me.descend(now.x, me.oracle.gradient(now.x, np.zeros(3)))))

    assert nashmesh.solve(rivals(), algorithm=own(deaf), max_iterations=600).status == "max_iterations"  # fmt: skip


def test_event_triggered_messages_are_fewer():
    game = nashmesh.load(GAMES["dispatch"])
    table = nashmesh.compare(game, algorithm=["sprg", event_triggered.algorithm], every=10_000)
    always, sometimes = table.groupby("algorithm", sort=False).tail(1).itertuples()
    assert sometimes.status == "converged" and sometimes.error < 1e-6
    assert sometimes.messages < always.messages / 2


def test_quantised_messages_count_their_own_bytes():
    def signs(me, now, before):
        inbox = yield Send({"sign": np.sign(now.x).astype(np.int8)})
        assert all(one["sign"].dtype == np.int8 for one in inbox.values())
        return Step(now)

    row = nashmesh.compare(rivals(), algorithm=own(signs), max_iterations=5).iloc[-1]
    assert (row.messages, row.bytes) == (5 * 8, 5 * 8)


def private(me, now, before):
    """Noise that fades hides each message, and an agent moves only when it wins a toss."""
    others, _ = yield Say(now.x + me.rng.laplace(size=1) * 0.9**me.iteration, ())
    assert me.neighbours == dict.fromkeys("bd" if me.name in "ac" else "ac", 1.0)
    trial = now._replace(x=me.descend(now.x, me.oracle.gradient(now.x, others)))
    return Step(trial if me.rng.random() < 0.5 else now, trial)


def test_noise_and_random_coordinates_survive_restarts():
    game = rivals()
    settings = game.settings.overridden(algorithm=own(private))
    solution = Lockstep(game.players, settings).run()
    assert solution.converged and found(solution) == pytest.approx(ANSWER, abs=1e-5)
    faults = Faults(crashes=5, fault_window=150)
    assert VirtualNetwork(game.players, settings, faults).run().result == solution.result
    assert nashmesh.solve(game, algorithm=own(private), seed=1).result != solution.result


def test_variance_reduction_uses_one_sample_at_two_points():
    anchors = {}

    def reduced(me, now, before):
        others, _ = yield Say(now.x, ())
        if me.iteration == 0:
            batch = me.oracle.sample(1_000_000)
            anchors[me.name] = now.x, others, me.oracle.gradient(now.x, others, batch)
        x, theirs, gradient = anchors[me.name]
        one = me.oracle.sample(1)
        change = me.oracle.gradient(now.x, others, one) - me.oracle.gradient(x, theirs, one)
        return Step(now._replace(x=me.descend(now.x, gradient + change)))

    options = {"tolerance": 0, "max_iterations": 100}
    solution = nashmesh.solve(rivals(std=1), algorithm=own(reduced, evaluations=3), **options)
    assert found(solution) == pytest.approx(ANSWER, abs=3e-3)
    assert solution.result.players["a"].samples == 1_000_100
    plain = nashmesh.solve(rivals(std=1), algorithm="spfb", samples=1, **options)
    assert np.abs(found(plain) - ANSWER).max() > 3e-2


def test_payoff_feedback_solves_a_game_written_as_costs():
    def cost(x, others, xi, place):
        rest = sum(M[place, NAMES.index(name)] * one[0] for name, one in others.items())
        return x[0] ** 2 + x[0] * (rest + C[place])

    solution = nashmesh.solve(with_costs(cost), algorithm=zeroth_order.algorithm)
    assert solution.converged and found(solution) == pytest.approx(ANSWER, abs=1e-5)


def with_costs(cost):
    players = {
        name: {"lower": [-10], "cost": cost, "params": {"place": k}, "depends_on": NAMES[:k] + NAMES[k + 1 :]}
        for k, name in enumerate(NAMES)
    }  # fmt: skip
    return nashmesh.Game(kind="python", players=players)


def test_a_game_that_changes_with_time_is_followed():
    def cost(x, others, xi, place, iteration):
        rest = sum(M[place, NAMES.index(name)] * one[0] for name, one in others.items())
        return x[0] ** 2 + x[0] * (rest + C[place] * (1 if iteration < 60 else 3))

    game, options = with_costs(cost), {"tolerance": 0, "max_iterations": 120}
    solution = nashmesh.solve(game, **options)
    assert found(solution) == pytest.approx(3 * ANSWER, abs=1e-4)
    assert nashmesh.verify(game, solution, limit=1e-3).accepted
    table = nashmesh.compare(game, every=30, **options).set_index("iteration")
    assert table.error[30] < 1e-2 and table.error[60] == pytest.approx(2 / 3, abs=1e-3)
    network = VirtualNetwork(game.players, game.settings.overridden(**options), Faults(loss=0.2))
    assert network.run().result == solution.result


@pytest.mark.parametrize(
    ("message", "said"),
    [
        ({"x": "text"}, 'can Send only arrays of real numbers, and "x" is a str'),
        ({"x": np.array([object()])}, "an array of object"),
        ([1.0], "must Send a dictionary"),
        ({"zed": {"x": 1.0}}, '"zed", who is not among me.neighbours'),
        ({"x": np.zeros(10**6)}, "the limit is 2,097,152"),
    ],
)
def test_a_message_that_is_not_arrays_is_named(message, said):
    def wrong(me, now, before):
        yield Send(message)

    with pytest.raises(nashmesh.InputError, match=said):
        nashmesh.compare(rivals(), algorithm=own(wrong))


@pytest.mark.parametrize("name", ["event_triggered", "zeroth_order"])
@pytest.mark.slow
def test_the_examples_are_short_and_run_over_a_broker(tmp_path, name):
    text = cli("example", name).stdout
    assert text == (EXAMPLES / f"{name}.py").read_text(encoding="utf-8")
    assert len(text.splitlines()) < 40
    (tmp_path / "mine.py").write_text(text, encoding="utf-8")
    flags = GAMES["river_basin"], "--algorithm", f"{tmp_path / 'mine.py'}:algorithm"
    cli("run", *flags, "--crashes", 1, "--outage", 0.2, "--fault-window", 150, "--out", tmp_path)
    assert read_result(tmp_path) == simulated(*flags)
    assert max(errors(read_result(tmp_path), expected("river_basin"))) < 1e-4
