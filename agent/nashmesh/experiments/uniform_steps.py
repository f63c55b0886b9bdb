"""The paper's step sizes, which need the whole game."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import svds

from nashmesh.checking import tolerances
from nashmesh.checking.central import CentralGame
from nashmesh.checking.choice import whole_game
from nashmesh.experiments.sweep import Case
from nashmesh.first_order.algorithms import Algorithm, named
from nashmesh.game.arrays import Array
from nashmesh.settings import StepSizes


def with_uniform_steps(cases: Sequence[Case]) -> list[Case]:
    solution, _ = whole_game(cases[0].game, exact=cases[0].settings.exact).equilibrium()
    changed = []
    for case in cases:
        central = CentralGame(case.game.players, exact=case.settings.exact)
        steps = uniform_steps(central, case.settings.algorithm, solution)
        changed.append(replace(case, settings=case.settings.overridden(steps=steps)))
    return changed


def uniform_steps(central: CentralGame, name: str, at: Array) -> StepSizes:
    """The paper's setting: the largest safe steps that are the same for all, in raw units."""
    algorithm = named(name)
    if not isinstance(algorithm, Algorithm) or algorithm.on_edges:
        return StepSizes()
    players, M = list(central.players.values()), central.jacobian(at)
    shared = central.region.rows[: len(central.constraints)]
    A = sparse.block_diag([shared[:, part] for part in central.at.values()], format="csr")
    W = np.array([[one.dual.get(other.name, 0.0) for other in players] for one in players])
    degree = float(W.sum(axis=1).max())
    if algorithm.splitting == "plain":
        L = sparse.kron(np.diag(W.sum(axis=1)) - W, sparse.eye_array(shared.shape[0] or 1))
        blocks = [[M, None, A.T], [None, None, L], [-A, -L, L]]
        step = algorithm.reach / _norm(sparse.block_array(blocks) if A.shape[0] else M)  # type: ignore[arg-type]
        return StepSizes(alpha=step, nu=step, sigma=step)
    reach = 1.98 if name == "spfb" else algorithm.reach
    tau = max(2 * degree, _inverse_cocoercivity(M.toarray())) / reach
    return StepSizes(
        alpha=1 / float(abs(A).sum(axis=0).max(initial=0.0) + tau),
        nu=1 / (2 * degree + tau),
        sigma=1 / float(abs(A).sum(axis=1).max(initial=0.0) + 2 * degree + tau),
    )


def _norm(matrix: sparse.csr_array) -> float:
    if matrix.shape[0] <= 1000:
        return float(np.linalg.norm(matrix.toarray(), 2)) or 1.0
    return float(svds(matrix, k=1, v0=np.ones(matrix.shape[0]), return_singular_vectors=False)[0])


def _inverse_cocoercivity(M: Array) -> float:
    """1/β; or, for a game that is not cocoercive, the Lipschitz constant."""
    values, vectors = np.linalg.eigh((M + M.T) / 2)
    curved, lipschitz = (
        values > tolerances.FLAT_CURVATURE * np.abs(M).max(),
        float(np.linalg.norm(M, 2)),
    )
    if (
        not curved.any()
        or np.abs(M @ vectors[:, ~curved]).max(initial=0.0) > tolerances.FLAT_SLOPE * lipschitz
    ):
        return lipschitz or 1.0
    return float(np.linalg.norm(M @ vectors[:, curved] / np.sqrt(values[curved]), 2) ** 2)
