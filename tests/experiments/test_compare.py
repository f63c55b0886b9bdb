"""Sweeps: their table, their figure and their mistakes."""

import csv
import json
import os
import subprocess
import sys
from dataclasses import replace

import networkx
import numpy as np
import pytest

import nashmesh
from nashmesh.examples import algorithm
from support import EXAMPLES, GAMES, MARKET, SMALL_MARKET, cli, expected, write

MEASURED = ["error", "residual", "disagreement", "violation", "samples", "messages", "bytes"]


@pytest.fixture
def small(tmp_path):
    return write(tmp_path / "small.toml", SMALL_MARKET)


def last_rows(table, *keys):
    return table.groupby(list(keys), sort=False).tail(1)


def test_every_combination_is_run_and_ends_with_its_last_iteration(small):
    table = nashmesh.compare(
        nashmesh.load(small),
        algorithm=["sprg", algorithm.algorithm],
        seed=range(3),
        topology=["ring", "star"],
        tolerance=0,
        max_iterations=50,
        every=20,
    )
    assert list(table) == ["algorithm", "seed", "topology", "iteration", *MEASURED, "status"]
    assert table.iteration.tolist() == [0, 20, 40, 50] * 12
    last = last_rows(table, "algorithm", "seed", "topology")
    assert set(last.algorithm) == {"sprg", "optimistic"} and last.error.nunique() == 12


@pytest.mark.parametrize("batch", [True, False])
def test_the_measures_are_those_of_the_definitions(batch):
    """Two players want 3 each and share 2, so x* = (1, 1) and F(x) = x − 3."""
    wants = {"Q": 1, "c": -3, "uses": {"cap": 1}}
    game = nashmesh.Game(
        kind="quadratic", players={"a": wants, "b": wants | {"Q": 2, "c": -4}}, constraints={"cap": {"at_most": 2}}
    )  # fmt: skip
    options = {"algorithm": "sprg", "max_iterations": 9}
    row = nashmesh.compare(game, every=1, batch=batch, **options).iloc[-1]
    players = nashmesh.solve(game, **options).result.players.values()
    x, lam = np.array([[one.x[0], one.multipliers["cap"]] for one in players]).T
    target = x - ([1, 2] * x - [3, 4])
    projected = target - max(0, target.sum() - 2) / 2
    assert x.sum() > 2 and lam[0] != lam[1]
    assert row[MEASURED].tolist() == pytest.approx(
        [
            np.linalg.norm(x - 1) / 2**0.5,
            np.linalg.norm(x - projected),
            abs(lam[0] - lam[1]) / 2**0.5,
            x.sum() - 2,
            0,
            9 * 2,
            9 * 2 * 2 * 8,  # z and λ, of eight bytes each
        ]
    )


def test_the_error_is_that_from_the_published_answer():
    game, options = nashmesh.load(MARKET), {"max_iterations": 20, "seed": 4}
    right, found = expected("electricity_market")["x"], nashmesh.solve(game, **options).x
    best, x = (np.concatenate([one[name] for name in right]) for one in (right, found))
    row = nashmesh.compare(game, batch=False, **options).iloc[-1]
    assert row.error == pytest.approx(np.linalg.norm(x - best) / np.linalg.norm(best), rel=1e-5)


@pytest.mark.slow
def test_games_with_curved_constraints_and_kinks_are_measured_too():
    row = nashmesh.compare(nashmesh.load(EXAMPLES / "robots.toml"), exact=True, every=500).iloc[-1]
    assert row.status == "converged"
    assert max(row.error, row.residual, row.violation) < 1e-4


def test_a_sweep_can_start_from_an_earlier_solution(small):
    game = nashmesh.load(small)
    table = nashmesh.compare(game, start=nashmesh.solve(game, exact=True), max_iterations=1)
    assert table.error[0] < 1e-6


def test_a_constant_batch_is_counted(small):
    table = nashmesh.compare(nashmesh.load(small), samples=[1, 7], max_iterations=10)
    last = last_rows(table, "samples_per_iteration")
    assert last.samples.tolist() == [4 * 10, 4 * 10 * 7]


@pytest.mark.parametrize(
    ("topology", "edges"),
    [
        ("ring", 6),
        ("path", 5),
        ("star", 5),
        ("complete", 15),
        ("grid", 7),
        (networkx.wheel_graph(6), 10),
    ],
)
def test_messages_follow_the_topology(topology, edges):
    game = nashmesh.load(GAMES["dispatch"])
    table = nashmesh.compare(game, algorithm="sprg", topology=topology, max_iterations=1)
    assert table.messages.tolist() == [0, 2 * edges]


def test_graphs_and_tables_are_varied_under_readable_labels():
    table = nashmesh.compare(
        nashmesh.load(GAMES["dispatch"]),
        topology=[networkx.path_graph(6), "ring"],
        steps=[{"alpha": 0.1}, {}],
        max_iterations=1,
    )
    assert set(table.topology) == {"graph 1", "ring"}
    assert set(table.steps) == {"alpha=0.1", "default"}


def test_workers_change_nothing(small):
    game = nashmesh.load(small)
    options = {"algorithm": ["sprg", "newton"], "seed": range(3), "max_iterations": 30}
    assert nashmesh.compare(game, workers=2, **options).equals(nashmesh.compare(game, **options))


@pytest.mark.skipif(os.cpu_count() < 2, reason="needs two cores")
def test_a_worker_that_dies_or_fails_ends_the_sweep_with_a_reason():
    def dies(me, now, before):
        os._exit(1)

    def fails(me, now, before):
        raise ValueError("a slip")

    for iterate, said in ((dies, "was killed"), (fails, "raised ValueError.*a slip")):
        mine = replace(algorithm.algorithm, iterate=iterate, stackable=False)
        with pytest.raises(nashmesh.NashmeshError, match=said):
            nashmesh.compare(nashmesh.load(GAMES["rotation"]), algorithm=mine, seed=[0, 1], workers=2)  # fmt: skip


def explodes(me, now, before):
    step = yield from algorithm.iterate(me, now, before)
    x = step.after.x * (np.nan if me.iteration == 7 else 1)
    return nashmesh.Step(step.after._replace(x=x))


@pytest.mark.parametrize("stackable", [False, True])
def test_a_diverging_run_does_not_end_the_sweep(stackable):
    wild = replace(algorithm.algorithm, iterate=explodes, name="wild", stackable=stackable)
    game = nashmesh.Game(kind="quadratic", players={"a": {"Q": 1, "c": -1, "lower": -np.inf}})
    table = nashmesh.compare(game, algorithm=[wild, "sprg"], steps=[{}, {"alpha": 1e9}])
    last = last_rows(table, "algorithm", "steps")
    assert last.status.tolist() == ["diverged", "diverged", "converged", "diverged"]
    assert last.iteration.iloc[0] == 7
    assert len(nashmesh.plot(table).axes[0].lines) == 4


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"topolgy": ["ring"]}, 'unknown key "topolgy" .did you mean "topology"'),
        ({"algorithm": ["sprg", "sprgg"]}, 'did you mean "sprg"'),
        ({"algorithm": ["sprg", "spprg-tracking"]}, "spprg-tracking does not apply"),
        ({"algorithm": [algorithm.algorithm] * 2}, "two of the algorithms are named optimistic"),
        ({"seed": range(10**30)}, "seed has more than 20,000 values"),
        ({"seed": range(1000), "awake": np.linspace(0.1, 1, 1000)}, "1,000,000 runs"),
        ({"seed": range(100), "every": 1}, "10,000,200 rows.*raise every"),
        ({"seed": []}, "seed: the list of values is empty"),
        ({"seed": [1, 1]}, "stands twice"),
        ({"awake": [1, 2]}, "awake: must be"),
        ({"every": 0}, "every must be"),
        ({"workers": 0}, "workers must be"),
        ({"broker": True}, "takes no broker"),
        ({"topology": [networkx.path_graph(3)]}, "3 nodes, not 2"),
        ({"topology": [networkx.empty_graph(2)]}, "connected|no edge|empty"),
    ],
)
def test_a_mistake_is_named_before_any_run(monkeypatch, options, said):
    monkeypatch.setattr("nashmesh.experiments.comparison.traces_of", pytest.fail)
    with pytest.raises(nashmesh.InputError, match=said):
        nashmesh.compare(nashmesh.load(GAMES["rotation"]), **options)


def test_the_figure_has_a_line_for_each_variant_and_no_samples_of_newton(small, tmp_path):
    table = nashmesh.compare(
        nashmesh.load(small),
        algorithm=["sprg", "newton"],
        seed=range(2),
        topology=["ring", "star"],
        max_iterations=40,
    )
    figure = nashmesh.plot(table, tmp_path / "figure.svg")
    iterations, _, samples = figure.axes[:3]
    assert [line.get_label() for line in iterations.lines] == [
        f"{name}, topology={graph}" for name in ("sprg", "newton") for graph in ("ring", "star")
    ]
    middle = table.query("algorithm == 'sprg' and topology == 'ring' and iteration == 40").error
    assert iterations.lines[0].get_ydata()[-1] == pytest.approx(middle.mean())
    assert len(samples.lines) == 2 and samples.get_xlim()[1] < 1e7
    assert (tmp_path / "figure.svg").exists()
    with pytest.raises(nashmesh.InputError, match="no column error"):
        nashmesh.plot(table.drop(columns="error"))


def test_the_command_varies_and_writes_the_same_table(small, tmp_path):
    flags = "--algorithm", "sprg", "--algorithm", "seg", "--seeds", 2, "--max-iterations", 20
    varied = "--vary", "topology=ring,star", "--vary", "steps.alpha=0.1,.2"
    shown = cli("compare", small, *flags, *varied, "--out", tmp_path).stdout
    assert "seg, topology=star, steps.alpha=0.2" in shown
    with (tmp_path / "runs.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    table = nashmesh.compare(
        nashmesh.load(small),
        algorithm=["sprg", "seg"],
        seed=range(2),
        topology=["ring", "star"],
        max_iterations=20,
        **{"steps.alpha": [0.1, 0.2]},
    )
    assert list(rows[0]) == list(table)
    assert [float(row["error"]) for row in rows] == pytest.approx(table.error.tolist())
    assert len(json.loads((tmp_path / "comparison.json").read_text())["runs"]) == 16
    assert "KEY=A,B" in cli("compare", small, "--vary", "topology", code=2).stderr


def test_neither_an_agent_nor_the_command_imports_pandas():
    code = "import sys, nashmesh.cli.agent, nashmesh.cli.compare; sys.exit('pandas' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
