"""A run may begin from an earlier result."""

import numpy as np
import pytest

import nashmesh
from nashmesh.config.documents import read_document
from support import GAMES, MARKET, ROOT, SMALL_MARKET, cli, long, read_result, simulated, write

TIGHT = {"exact": True, "tolerance": 1e-6}


def changed_market(key):
    tables = read_document(MARKET)
    for market in tables["markets"].values():
        if key == "intercept":
            market["intercept"]["mean"] *= 1.01
        else:
            market[key] *= 1.01
    return nashmesh.Game(**tables)


def iterations_to(error, solution, right):
    path = np.hstack([solution.trajectory(name) for name in right])
    best = np.hstack(list(right.values()))
    missed = np.linalg.norm(path - best, axis=1) > error * np.linalg.norm(best)
    return solution.history.iterations[np.flatnonzero(missed).max(initial=-1) + 1]


@pytest.mark.parametrize(
    ("algorithm", "key"),
    [("spprg-edge", "intercept"), ("spprg-edge", "capacity"), ("spprg-edge", "slope"), long("spprg", "capacity")],
)  # fmt: skip
def test_after_a_change_of_one_percent_it_needs_at_most_half_the_iterations(algorithm, key):
    options = {"algorithm": algorithm, "exact": True, "max_iterations": 4000}
    earlier, game = nashmesh.solve(nashmesh.load(MARKET), **options), changed_market(key)
    right = nashmesh.solve(game, algorithm="newton", **TIGHT).x
    cold = iterations_to(1e-3, nashmesh.solve(game, **options), right)
    warm = iterations_to(1e-3, nashmesh.solve(game, start=earlier, **options), right)
    assert warm <= cold / 2


@pytest.mark.parametrize("algorithm", ["spprg-edge", "sprg"])
@pytest.mark.parametrize(
    "path", [GAMES["river_basin"], ROOT / "tests/games/convex/power_control.toml"]
)
def test_from_its_own_answer_a_run_stops_at_once(path, algorithm):
    game = nashmesh.load(path)
    earlier = nashmesh.solve(game, algorithm=algorithm, **TIGHT)
    again = nashmesh.solve(game, algorithm=algorithm, start=earlier, **TIGHT)
    assert again.converged and again.iterations <= 25 < earlier.iterations / 3


def test_players_and_variables_are_matched_by_name_and_the_answer_stays_right(tmp_path):
    earlier = nashmesh.solve(nashmesh.load(write(tmp_path / "a.toml", SMALL_MARKET)), **TIGHT)
    other = SMALL_MARKET.replace("companies.d", "companies.e").replace(
        "companies.c]", "companies.f]"
    )
    other = other.replace("north = 1.2468, south = 1.1357", "south = 1.1357, north = 1.2468")
    game = nashmesh.load(write(tmp_path / "b.toml", other))
    warm = nashmesh.solve(game, start=earlier, **TIGHT)
    assert warm.trajectory("b")[0] == pytest.approx(earlier.x["b"][::-1])
    assert warm.converged and nashmesh.verify(game, warm).accepted


def test_a_result_of_newton_or_one_without_its_other_files_will_do(tmp_path):
    game = nashmesh.load(MARKET)
    earlier = nashmesh.solve(game, algorithm="newton", exact=True, tolerance=1e-9)
    earlier.save(tmp_path)
    (tmp_path / "history.json").unlink()
    for start in (earlier, earlier.result, tmp_path, tmp_path / "result.json"):
        warm = nashmesh.solve(game, start=start, exact=True)
        assert warm.converged and warm.iterations < nashmesh.solve(game, exact=True).iterations / 2


@pytest.mark.slow
async def test_simulate_run_split_and_agent_all_begin_alike(agents, broker, tmp_path):
    game = write(tmp_path / "small.toml", SMALL_MARKET)
    flags = "--algorithm", "spprg", "--exact"
    cli("simulate", game, *flags, "--max-iterations", 200, "--out", tmp_path / "earlier", code=1)
    start = "--start", tmp_path / "earlier"
    reference = simulated(game, *flags, *start)
    assert reference.iterations < simulated(game, *flags).iterations
    cli("run", game, *flags, *start, "--crashes", 1, "--outage", 0.1, "--out", tmp_path / "run")
    assert read_result(tmp_path / "run") == reference
    agents.split(broker.url, *flags, *start)
    written = agents.file("a").read_text()
    agents.split(broker.url, *flags)
    agents.file("a").write_text(written)
    await agents.start("a")
    await agents.start("b", "c", "d", flags=start)
    await agents.finish_like(reference)


def test_a_start_that_does_not_fit_is_refused(tmp_path):
    game = nashmesh.load(write(tmp_path / "small.toml", SMALL_MARKET))
    earlier = nashmesh.solve(game, max_iterations=3)
    with pytest.raises(nashmesh.InputError, match="none of this game's players"):
        nashmesh.solve(nashmesh.load(MARKET), start=earlier)
    with pytest.raises(nashmesh.InputError, match=r"newton chooses its own start.*spprg-edge"):
        nashmesh.solve(game, algorithm="newton", start=earlier)
    assert "result.json" in cli("simulate", MARKET, "--start", tmp_path, code=2).stderr
