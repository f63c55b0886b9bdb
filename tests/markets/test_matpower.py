import numpy as np
import pytest
from pytest import approx
from scipy.optimize import linprog

import nashmesh
from nashmesh.config.matpower.case import game_text
from support import cli, write

CASE = """\
function mpc = two_buses
%{
mpc.baseMVA = 1;
%}
mpc.version = '2';  % it's the usual one
mpc.baseMVA = 100;
mpc.bus = [
    1 3 0  0 0 0;
    7, 1, 9.5e1, 0, ... the rest follows
       5, 0
];
mpc.gen = [1 0 0 Inf -Inf 1 100 1 200 0; 7 0 0 0 0 1 100 1 200 0];
mpc.branch = [1 7 0 0.1 0 60 0 0 0 0 1];
mpc.gencost = [
    2 0 0 3 0.1 10 4;
    2 0 0 2 30  1  0;
];
mpc.bus_name = { 'A; 100% }'; 'B' };
"""


def solved(path):
    solution = nashmesh.solve(nashmesh.load(write(path.with_suffix(".toml"), game_text(path))))
    assert solution.converged and solution.iterations <= 40
    return solution


def test_the_command_prints_a_game_with_the_case_s_prices(tmp_path):
    path = write(tmp_path / "case.m", CASE)
    assert cli("import", path).stdout == game_text(path)
    solution = solved(path)
    assert {bus: one["price"][0] for bus, one in solution.markets.items()} == approx(
        {"bus1": 22, "bus7": 30}
    )
    assert solution.result.cost == approx(0.1 * 60**2 + 10 * 60 + 4 + 30 * 40 + 1)


@pytest.mark.parametrize(
    ("limits", "warned"), [("-30 30", True), ("-360 360", False), ("0 0", False)]
)
def test_limits_on_angles_are_left_out_with_a_warning(tmp_path, caplog, limits, warned):
    game_text(write(tmp_path / "case.m", CASE.replace("0 0 0 0 1];", f"0 0 0 0 1 {limits}];")))
    assert (
        "angmax) of 1 branch(es) are left out; the first is on line 13" in caplog.text
    ) == warned


def random_case(buses, seed):
    """With parallel lines, phase shifters, taps, piecewise costs, and parts out of service."""
    rng = np.random.default_rng(seed)
    bus = np.zeros((buses + 1, 13))
    bus[:, :3] = np.column_stack(
        [np.arange(buses + 1), np.ones(buses + 1), rng.uniform(0, 40, buses + 1)]
    )
    bus[:, 4], bus[0, 1], bus[-1, 1] = rng.uniform(0, 1, buses + 1), 3, 4
    ends = [(k, rng.integers(max(k - 6, 0), k)) for k in range(1, buses + 1)]
    ends += [(k, k + rng.integers(1, 9)) for k in rng.integers(buses - 9, size=buses)] + ends[::7]
    branch = np.zeros((len(ends), 13))
    branch[:, :2], branch[:, 3] = ends, rng.uniform(0.01, 0.3, len(ends))
    for column, values in (
        (5, [0, 45, 90]),
        (8, [0, 0, 0.95]),
        (9, [0] * 8 + [-2, 3]),
        (10, [1] * 9 + [0]),
    ):
        branch[:, column] = rng.choice(values, len(ends))
    branch[:buses, 10] = 1
    gen = np.zeros((buses // 2 + 1, 10))
    gen[:, 0], gen[:, 7], gen[:, 8:] = (
        np.arange(0, buses + 1, 2),
        rng.random(len(gen)) > 0.1,
        (150, 2),
    )
    cost = np.tile([1.0, 0, 0, 3, 10, 0, 60, 0, 120, 0], (len(gen), 1))
    slopes = np.sort(rng.uniform(10, 60, (len(gen), 3)))
    cost[:, 5::2] = np.cumsum(slopes * [10, 50, 60], axis=1)
    return {"bus": bus, "gen": gen, "branch": branch, "gencost": cost}


def optimal_power_flow(bus, gen, branch, gencost):
    """In angles, as MATPOWER's manual states it. The variables are angles, outputs and costs."""
    on = (gen[:, 7] > 0) & (gen[:, 0] < len(bus) - 1)
    bus, gen, gencost = bus[:-1], gen[on], gencost[on]
    branch = branch[(branch[:, 10] > 0) & (branch[:, :2].max(axis=1) < len(bus))]
    n, g = len(bus), len(gen)
    ends = np.eye(n)[branch[:, 0].astype(int)] - np.eye(n)[branch[:, 1].astype(int)]
    b = 100 / (branch[:, 3] * np.where(branch[:, 8], branch[:, 8], 1))
    flows, shifted = (
        np.hstack([b[:, None] * ends, np.zeros((len(b), 2 * g))]),
        -b * np.radians(branch[:, 9]),
    )
    made = np.hstack([np.zeros((n, n)), np.eye(n)[:, gen[:, 0].astype(int)], np.zeros((n, g))])
    rated = branch[:, 5] > 0
    rows, sides = (
        [flows[rated], -flows[rated]],
        [(branch[:, 5] - shifted)[rated], (branch[:, 5] + shifted)[rated]],
    )
    for k in (4, 6):
        slope = (gencost[:, k + 3] - gencost[:, k + 1]) / (gencost[:, k + 2] - gencost[:, k])
        rows.append(np.hstack([np.zeros((g, n)), np.diag(slope), -np.eye(g)]))
        sides.append(slope * gencost[:, k] - gencost[:, k + 1])
    best = linprog(
        np.repeat([0, 1], [n + g, g]),
        np.vstack(rows),
        np.hstack(sides),
        made - ends.T @ flows,
        bus[:, 2] + bus[:, 4] + ends.T @ shifted,
        [(0, 0), *[(None, None)] * (n - 1), *gen[:, [9, 8]], *[(None, None)] * g],
    )
    return best.fun, best.eqlin.marginals


def case_text(tables):
    rows = {
        name: ";\n".join(" ".join(map(repr, row)) for row in table.tolist())
        for name, table in tables.items()
    }
    return "mpc.baseMVA = 100;\n" + "".join(
        f"mpc.{name} = [\n{text}\n];\n" for name, text in rows.items()
    )


def test_a_random_grid_has_the_cost_and_prices_of_its_optimal_power_flow(tmp_path):
    tables = random_case(60, 0)
    cost, prices = optimal_power_flow(**tables)
    solution = solved(write(tmp_path / "case.m", case_text(tables)))
    assert np.ptp(prices) > 1  # some lines are full
    assert solution.result.cost == approx(cost, rel=1e-7)
    assert [one["price"][0] for one in solution.markets.values()] == approx(prices, abs=1e-5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "mpc.bus_name",
            "mpc.bus(:, 3) = mpc.bus(:, 3) / 1e3;\nmpc.bus_name",
            'line 18: "mpc.bus(:, 3) = mpc.bus(:, 3) / 1e3;" is not a plain table',
        ),
        ("mpc.baseMVA = 100", "mpc.baseMVA = 10 * 10", "line 6: "),
        ("0 1];", "0 1] * 2;", "line 13: "),
        ("9.5e1", "190/2", 'line 9: "190/2" is not a plain number'),
        ("9.5e1", "NaN", "mpc.bus: Pd must be a finite number"),
        ("5, 0\n", "5\n", "line 10: this row of mpc.bus has 5 numbers"),
        ("[1 7 0", "[1 8 0", "line 13: mpc.branch: there is no bus 8"),
        ("    7, 1,", "    1, 1,", "each bus needs a whole number of its own"),
        ("3 0.1 10 4", "4 1 0.1 10 4", "line 15: mpc.gencost: the cost is of a degree above 2"),
        ("3 0.1 10 4", "5 0.1 10 4", "n is 5"),
        ("0.1 10 4", "-0.1 10 4", "gen1.generator.quadratic_cost: must not be negative"),
        ("mpc.gencost", "mpc.other", "it has no mpc.gencost"),
        ("'2'", "'1'", "only version 2"),
        ("function mpc", "function [baseMVA, bus]", "version 1"),
        ("    1 3 0  0 0 0;", "1 3 0 0 0 0;" * 5000, "5001 buses; the limit is"),
    ],
    ids=lambda value: value[:20],
)
def test_a_case_that_is_wrong_or_computes_its_tables_is_refused_with_the_line(
    tmp_path, old, new, message
):
    with pytest.raises(nashmesh.InputError) as caught:
        game_text(write(tmp_path / "case.m", CASE.replace(old, new)))
    assert message in str(caught.value)
