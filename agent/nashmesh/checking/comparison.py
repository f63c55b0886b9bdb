"""The paper's experiment: each algorithm's distance and residual against what it has spent."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import svds

from nashmesh.checking import tolerances
from nashmesh.checking.central import CentralGame
from nashmesh.checking.choice import whole_game
from nashmesh.config.game import Game
from nashmesh.first_order.algorithms import Algorithm, named
from nashmesh.game.arrays import Array
from nashmesh.settings import Settings, StepSizes
from nashmesh.simulation.lockstep import Lockstep

Budget = Literal["iterations", "messages", "samples"]
BUDGETS: tuple[Budget, ...] = ("iterations", "messages", "samples")


@dataclass(frozen=True)
class Trace:
    """One run, at each of its snapshots. Messages include those of the set-up."""

    algorithm: str
    seed: int
    status: str
    iterations: list[int]
    messages: list[int]
    samples: list[int]
    distance: list[float]
    """‖x − x*‖ / ‖x*‖"""
    residual: list[float]

    def spent(self, budget: Budget) -> list[int]:
        values: list[int] = getattr(self, budget)
        return values

    def needed(self, budget: Budget, distance: float) -> int | None:
        """What it had spent when it came within the distance and stayed there."""
        last_miss = max(
            (k for k, value in enumerate(self.distance) if value > distance), default=-1
        )
        return None if last_miss == len(self.distance) - 1 else self.spent(budget)[last_miss + 1]


def trace(game: Game, settings: Settings, solution: Array) -> Trace:
    whole = whole_game(game, exact=settings.exact)
    spent: dict[int, tuple[int, int]] = {0: (0, 0)}

    def record(lockstep: Lockstep) -> None:
        progress = lockstep.solvers[0].progress
        if progress and progress.iteration not in spent:
            samples = sum(one.progress.samples for one in lockstep.solvers if one.progress)
            spent[progress.iteration] = sum(lockstep.messages), samples

    run = Lockstep(game.traders if settings.by_sums else game.players, settings).run(record)
    path = whole.join({name: run.trajectory(name) for name in game.names})
    return Trace(
        algorithm=str(settings.algorithm),
        seed=settings.seed,
        status=run.status,
        iterations=run.history.iterations,
        messages=[spent[k][0] for k in run.history.iterations],
        samples=[spent[k][1] for k in run.history.iterations],
        distance=(
            np.linalg.norm(path - solution, axis=1) / (np.linalg.norm(solution) or 1.0)
        ).tolist(),
        residual=[whole.residual(x) for x in path],
    )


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
