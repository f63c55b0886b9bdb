"""Each algorithm against the paper's compact form, with its operators written out as matrices."""

import numpy as np
import pytest
from scipy.linalg import block_diag

import nashmesh
from nashmesh.checking.central import CentralGame
from nashmesh.simulation.lockstep import Lockstep
from random_games import random_game
from support import MARKET

ALPHA, NU, SIGMA = 0.031, 0.023, 0.027
WEIGHTS = {(0, 1): 1.0, (1, 2): 0.5, (2, 3): 2.0, (0, 2): 0.7}


class Small:
    """Four players with two variables each, a non-symmetric F, and two constraints."""

    def __init__(self):
        rng = np.random.default_rng(3)
        root, skew = rng.normal(size=(2, 8, 8))
        self.at = at = [slice(2 * i, 2 * i + 2) for i in range(4)]
        self.M = root @ root.T / 8 + (skew - skew.T) * (1 - np.kron(np.eye(4), np.ones((2, 2)))) / 2
        self.c, self.rows = rng.normal(size=8) - 4, rng.uniform(0.2, 1, (2, 8))
        self.A = block_diag(*(self.rows[:, part] for part in at))
        self.b = np.tile([0.6, 0.8], 4) / 4
        W = np.zeros((4, 4))
        for (i, j), weight in WEIGHTS.items():
            W[i, j] = W[j, i] = weight
        self.L = np.kron(np.diag(W.sum(axis=1)) - W, np.eye(2))
        self.game = nashmesh.Game(
            kind="quadratic",
            constraints={"k0": {"at_most": 0.6}, "k1": {"at_most": 0.8}},
            players={
                f"p{i}": {
                    "Q": self.M[at[i], at[i]],
                    "C": {f"p{j}": self.M[at[i], at[j]] for j in range(4) if j != i},
                    "c": self.c[at[i]],
                    "lower": [0, 0],
                    "upper": [0.5, 0.5],
                    "uses": {"k0": self.rows[0, at[i]], "k1": self.rows[1, at[i]]},
                }
                for i in range(4)
            },
            graph={"edges": [[f"p{i}", f"p{j}", w] for (i, j), w in WEIGHTS.items()]},
        )
        self.upper = np.full(8, 0.5)


def operators(game, coupling, consensus):
    """The cocoercive part 𝒞, the skew matrix, Φ, Ψ, and the projection on Ω × ℝ × ℝ₊."""
    (held, n), flows = game.A.shape, len(coupling)
    zeros = np.zeros
    skew = np.block(
        [
            [zeros((n, n + flows)), game.A.T],
            [zeros((flows, n + flows)), coupling],
            [-game.A, -coupling.T, zeros((held, held))],
        ]
    )
    linear = block_diag(game.M, zeros((flows, flows)), consensus)
    constant = np.concatenate([game.c, zeros(flows), game.b])
    Phi = np.diag(np.repeat([1 / ALPHA, 1 / NU, 1 / SIGMA], [n, flows, held]))
    lower = np.concatenate([zeros(n), np.full(flows, -np.inf), zeros(held)])
    upper = np.concatenate([game.upper, np.full(flows + held, np.inf)])
    Psi = Phi - np.triu(skew) + np.tril(skew)
    return (lambda w: linear @ w + constant), skew, Phi, Psi, lambda w: np.clip(w, lower, upper)


def resolvent(Psi, skew, project, target):
    """The w with target ∈ (Ψ + skew) w + N(w), by a fixed-point iteration that knows no structure."""
    matrix, w = Psi + skew, np.zeros(len(target))
    for _ in range(12):
        w = project(w - (matrix @ w - target) / np.diag(matrix))
    assert np.abs(w - project(w - (matrix @ w - target))).max() < 1e-11
    return w


def compact_iterates(game, algorithm, count):
    coupling, consensus = game.L, game.L
    if algorithm == "spprg-edge":  # here all pairs are linked, through their costs
        pairs = [np.eye(4)[i] - np.eye(4)[j] for i in range(4) for j in range(i)]
        coupling, consensus = np.kron(pairs, np.eye(2)), 0 * game.L
    C, skew, Phi, Psi, project = operators(game, coupling, consensus)
    step = np.linalg.inv(Phi)

    def A(w):
        return C(w) + skew @ w

    w = before = np.zeros(len(Phi))
    for _ in range(count):
        half = project(w - step @ A(w))
        after = {
            "sprg": lambda w, old, half: project(w - step @ A(2 * w - old)),
            "spprg": lambda w, old, half: resolvent(Psi, skew, project, Psi @ w - C(2 * w - old)),
            "spprg-edge": lambda w, old, half: resolvent(
                Psi, skew, project, Psi @ w - C(2 * w - old)
            ),
            "spfb": lambda w, old, half: resolvent(Psi, skew, project, Psi @ w - C(w)),
            "seg": lambda w, old, half: project(w - step @ A(half)),
            "sfbf": lambda w, old, half: project(half - step @ (A(half) - A(w))),
        }[algorithm](w, before, half)
        w, before = after, w
        x, z, lam = np.split(w, [8, 8 + len(coupling)])
        yield x, -coupling.T @ z if algorithm == "spprg-edge" else z, lam


@pytest.mark.parametrize("algorithm", ["sprg", "spprg", "spprg-edge", "spfb", "sfbf", "seg"])
def test_agents_follow_the_compact_form(algorithm):
    small, seen = Small(), {}
    steps = {"alpha": ALPHA, "nu": NU, "sigma": SIGMA}
    settings = small.game.settings.overridden(
        algorithm=algorithm, tolerance=0.0, max_iterations=60, steps=steps
    )

    def record(run):
        if (first := run.solvers[0].progress) and first.iteration:
            parts = zip(*(solver.progress.now for solver in run.solvers), strict=True)
            seen[first.iteration] = [np.concatenate(part) for part in parts]

    Lockstep(small.game.players, settings).run(record)
    for k, right in enumerate(compact_iterates(small, algorithm, 60), 1):
        np.testing.assert_allclose(seen[k], right, atol=1e-11, err_msg=f"iteration {k}")
    assert all(np.abs(part).max() > 1e-3 for part in seen[60])


def market_after(box, iterations, *, lam_sign=1, x_sign=1, z_sign=1):
    """The paper's two boxes on its own market. A sign of −1 is the printed one."""
    central = CentralGame(nashmesh.load(MARKET).players)
    M, c = central.jacobian(central.start).toarray(), central.gradient(0 * central.start)
    rows = central.region.rows.toarray()
    A, b = (
        block_diag(*(rows[:, at] for at in central.at.values())),
        np.tile(central.region.bounds, 20) / 20,
    )
    W = np.array(
        [[one.dual.get(name, 0) for name in central.players] for one in central.players.values()]
    )
    L, step = np.kron(np.diag(W.sum(axis=1)) - W, np.eye(7)), 0.04
    now = before = (np.zeros(32), np.zeros(140), np.zeros(140))
    for _ in range(iterations):
        (x, z, lam), (xr, zr, lamr) = now, (2 * v - old for v, old in zip(now, before, strict=True))
        price = lamr if box == 1 else lam
        x2 = np.clip(x - step * (M @ xr + c + x_sign * A.T @ price), 0, central.region.upper)
        z2 = z - z_sign * step * L @ price
        use, flow = (xr, zr) if box == 1 else (2 * x2 - x, 2 * z2 - z)
        lam2 = np.maximum(0, lam + step * (A @ use - b + lam_sign * (L @ flow - L @ lamr)))
        now, before = (x2, z2, lam2), now
    return now[2].max()


@pytest.mark.parametrize(("box", "misprint"), [(1, "lam_sign"), (2, "x_sign"), (2, "z_sign")])
def test_the_printed_signs_diverge(box, misprint):
    assert market_after(box, 2000) < 1.5  # the largest multiplier is 1.04
    sooner, later = (market_after(box, count, **{misprint: -1}) for count in (1000, 2000))
    assert later > 1.9 * sooner > 15


def chosen_steps(game, algorithm, iterations):
    run = Lockstep(
        game.players,
        game.settings.overridden(algorithm=algorithm, tolerance=0.0, max_iterations=iterations),
    )
    run.run()
    states = [solver.progress for solver in run.solvers]
    steps = [state.tuning.steps for state in states]
    P = block_diag(*(one.metric if one.metric.ndim == 2 else np.diag(one.metric) for one in steps))
    held = [(i, name) for i, state in enumerate(states) for name in state.layout.held]
    central = CentralGame(game.players)
    A, L = np.zeros((len(held), central.size)), np.zeros((len(held), len(held)))
    for row, (i, name) in enumerate(held):
        player = game.players[i]
        if name in player.constraints:
            A[row, central.at[player.name]] = player.constraints[name].row
        for other, edge in zip(player.neighbours, states[i].layout.edges, strict=True):
            if (far := (game.names.index(other), name)) in held:
                L[row, row] += edge.weight
                L[row, held.index(far)] -= edge.weight
    nu, sigma, gain = (
        np.concatenate([getattr(one, key) for one in steps]) for key in ("nu", "sigma", "gain")
    )
    return central.jacobian(central.start).toarray(), P, A, L, nu, sigma, gain


def norm_in(metric, matrix):
    """Of metric⁻¹ · matrix, in the metric's own norm. It fails unless the metric is positive."""
    scale = np.outer(*[np.diag(metric) ** -0.5] * 2)
    inverse_root = np.linalg.inv(np.linalg.cholesky(metric * scale))
    return np.linalg.norm(inverse_root @ (matrix * scale) @ inverse_root.T, 2)


@pytest.mark.parametrize("seed", range(30))
def test_the_steps_that_agents_choose_meet_the_theory(seed):
    game = random_game(seed, conditioning=1e3)
    for iterations in (1, 80):  # before and after the steps have adapted
        M, P, A, L, rho, sigma, _ = chosen_steps(game, "spprg-edge", iterations)
        Psi = np.block([[P, -A.T], [-A, np.diag(1 / sigma) - rho[:, None] * L]])  # flows eliminated
        assert norm_in(Psi, block_diag(M, 0 * L)) < 0.5

    M, P, A, L, nu, sigma, gain = chosen_steps(game, "sprg", 1)
    whole = np.block([[M, 0 * A.T, A.T], [0 * A, 0 * L, L], [-A, -L, gain[:, None] * L]])
    assert norm_in(block_diag(P, np.diag(1 / nu), np.diag(1 / sigma)), whole) < 2**0.5 - 1

    M, P, A, L, nu, sigma, gain = chosen_steps(game, "spprg", 1)
    Psi = np.block([[P, -A.T], [-A, np.diag(1 / sigma) - L @ (nu[:, None] * L)]])
    assert norm_in(Psi, block_diag(M, gain[:, None] * L)) < 2**0.5 - 1
