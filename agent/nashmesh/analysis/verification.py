"""Is a result an equilibrium? Checked against the central solver, never against the agents."""

from dataclasses import dataclass, replace

import numpy as np

from nashmesh.analysis.central import CentralGame
from nashmesh.analysis.interior_point import Matrix, NoSolutionError, solve
from nashmesh.config.game import Game
from nashmesh.errors import InputError
from nashmesh.game.arrays import Array, ratio
from nashmesh.results import Result, Solution
from nashmesh.words import quoted

_LOOSEST, _TIGHTEST = 1e-2, 1e-6


@dataclass(frozen=True)
class Verification:
    problems: list[str]
    """Why the result is rejected. Empty if it is accepted."""
    limit: float
    distance: float
    """From the central solution: the largest error, over the largest entry."""
    multiplier_error: float
    residual: float
    """The paper's ‖x − proj(x − F(x))‖, in the game's units."""
    violation: float
    """Of the worst constraint, in its own units."""
    violated: str | None
    gains: dict[str, float]
    """How far each player could cut its expected cost by deviating alone."""
    x: dict[str, list[float]]
    """The central solution."""
    multipliers: dict[str, float]

    @property
    def accepted(self) -> bool:
        return not self.problems


def verify(game: Game, result: Solution | Result, *, limit: float | None = None) -> Verification:
    """`limit` is the relative error to accept: ten times the run's tolerance, within 1e-6 to 1%."""
    result = result.result if isinstance(result, Solution) else result
    limit = limit or min(max(10 * (result.tolerance or _LOOSEST), _TIGHTEST), _LOOSEST)
    central = CentralGame(game.players, exact=result.exact)
    if not (central.affine or result.exact) and any(one.samples for one in result.players.values()):
        limit = max(limit, _LOOSEST)  # the central solver has only samples too
    x = _decisions(central, result)
    inside = np.clip(x, central.region.lower, central.region.upper)  # where gradients are defined
    central, solution, multipliers = _reference(central, inside, limit)
    size = _size(central, solution)
    distance = _distance(central, x, solution)
    multiplier_error = _multiplier_error(central, solution, multipliers, result)
    violation, violated = _worst_violation(central, x)

    problems = []
    if distance > limit:
        problems.append(f"x is {distance:.2g} from the equilibrium; the limit is {limit:g}")
    else:
        problems += [
            f"{name}'s x is {error:.2g} from its equilibrium value"
            for name, at in central.at.items()
            if (error := np.abs(x - solution)[at].max() / max(*np.abs(solution[at]), 0.2 * size))
            > 3 * limit
        ]
    if multiplier_error > 3 * limit:
        problems.append(f"the multipliers are {multiplier_error:.2g} from the equilibrium's")
    return Verification(
        problems=problems,
        limit=limit,
        distance=distance,
        multiplier_error=multiplier_error,
        residual=central.residual(inside) + float(np.linalg.norm(x - inside)),
        violation=violation,
        violated=violated,
        gains={name: _gain(central, name, inside) for name in central.players},
        x={name: values.tolist() for name, values in central.split(solution).items()},
        multipliers=multipliers,
    )


def _reference(
    central: CentralGame, x: Array, limit: float
) -> tuple[CentralGame, Array, dict[str, float]]:
    """The first central solution that is within the limit of x; or else the first of all."""
    found, failures = [], []
    # There may be other equilibria; and code may be too steep at the usual start to set out from.
    for game in [central] if central.affine else [central, central.starting_at(x)]:
        for near in (None, x):
            try:
                found.append((game, *game.equilibrium(near)))
            except NoSolutionError as error:
                failures.append(error)
                break
            if _distance(game, x, found[-1][1]) <= limit:
                return found[-1]
    if not found:
        raise failures[0]
    return found[0]


def _decisions(central: CentralGame, result: Result) -> Array:
    for name in result.players.keys() - central.players.keys():
        raise InputError(f"the result has a player {quoted(name)}, which the game has not")
    for name, player in central.players.items():
        if name not in result.players:
            raise InputError(
                f"the result has nothing for {quoted(name)}: it must cover all players"
            )
        if (count := len(result.players[name].x)) != player.size:
            raise InputError(
                f"the result has {count} numbers for {quoted(name)}, not {player.size}"
            )
    return central.join({name: np.array(one.x) for name, one in result.players.items()})


def _size(central: CentralGame, solution: Array) -> float:
    """Of the solution; or, if that is the origin, of the game."""
    largest, unit = float(np.abs(solution).max()), float(central.unit.max())
    return largest if (np.abs(solution) > 1e-6 * central.unit).any() else unit


def _distance(central: CentralGame, x: Array, solution: Array) -> float:
    return float(np.abs(x - solution).max()) / _size(central, solution)


def _multiplier_error(
    central: CentralGame, x: Array, right: dict[str, float], result: Result
) -> float:
    copies = [(name, v) for one in result.players.values() for name, v in one.multipliers.items()]
    for name in {name for name, _ in copies} - right.keys():
        if any(value for key, value in copies if key == name):
            raise InputError(f"the result prices {quoted(name)}, which no player of the game uses")
    if not (copies := [(name, value) for name, value in copies if name in right]):
        return 0.0
    region, _ = central.region.scaled(central.unit)
    slack = region.bounds - region.rows @ (x / central.unit)
    inside = np.minimum(x - central.region.lower, central.region.upper - x) > 1e-7 * central.unit
    active = region.rows[np.flatnonzero(slack < 1e-7)].toarray()[:, inside]
    rows = abs(central.region.rows[: len(right)])
    push = np.abs(central.gradient(x)) + abs(central.jacobian(x)) @ np.abs(x)
    usual = ratio(rows @ (push * central.unit**2), rows.power(2) @ central.unit**2)
    if len(active) and (not active.size or np.linalg.matrix_rank(active, 1e-8) < len(active)):
        # Many sets of multipliers fit. These do if, with them, nobody wants to move.
        given = np.array([result.multipliers.get(name, 0.0) for name in right])
        pull = central.split(central.gradient(x) + given @ central.region.rows[: len(right)])
        metric = central.split(np.where(push > 0, push, 1.0) / central.unit)
        moved = {
            name: player.local.descent(metric[name])(x[central.at[name]], pull[name])
            for name, player in central.players.items()
        }
        unpriced = np.where(slack[: len(right)] > 1e-7, given, np.minimum(given, 0.0))
        wrong = ratio(np.abs(unpriced) * ~region.equal[: len(right)], usual)
        return float(max(np.abs((central.join(moved) - x) / central.unit).max(), wrong.max()))
    largest = max(map(abs, right.values()))
    scale = dict(zip(right, np.maximum(largest, 1e-3 * usual if largest else usual), strict=True))
    return max(abs(value - right[name]) / (scale[name] or 1.0) for name, value in copies)


def _worst_violation(central: CentralGame, x: Array) -> tuple[float, str | None]:
    region = central.region
    excess = region.rows @ x - region.bounds
    names = [*central.constraints]
    names += [
        f"a local row of {name}" for name, one in central.players.items() for _ in one.local.rows
    ]
    names += [f"a bound of {name}" for name, one in central.players.items() for _ in one.labels]
    amounts = np.concatenate(
        [
            np.where(region.equal, np.abs(excess), excess),
            np.maximum(region.lower - x, x - region.upper),
        ]
    )
    worst = int(amounts.argmax())
    return (float(amounts[worst]), names[worst]) if amounts[worst] > 0 else (0.0, None)


def _gain(central: CentralGame, name: str, x: Array) -> float:
    """Its best reply may use what the others leave, and never less than it uses now."""
    at, region = central.at[name], central.region
    own, rows = x[at], region.rows[:, at]
    used = np.flatnonzero(abs(rows).sum(axis=1))
    slack = np.maximum(region.bounds - region.rows @ x, 0.0) * ~region.equal
    reach = 100 * np.maximum(central.unit[at], np.abs(own))
    options = replace(
        region,
        lower=np.maximum(region.lower[at], own - reach),
        upper=np.minimum(region.upper[at], own + reach),
        rows=Matrix(rows[used]),
        bounds=(rows @ own + slack)[used],
        equal=region.equal[used],
    )

    def alone(choice: Array) -> Array:
        return np.concatenate([x[: at.start], choice, x[at.stop :]])

    def gradient(choice: Array) -> Array:
        return central.own_gradient(name, alone(choice))

    def hessian(choice: Array) -> Matrix:
        return Matrix(central.own_jacobian(name, alone(choice))[:, : len(own)])

    try:
        reply, _ = solve(gradient, hessian, options, own, central.unit[at], central.accuracy)
    except NoSolutionError:
        return float("nan")
    points, weights = np.polynomial.legendre.leggauss(2 if central.affine else 16)
    slopes = [gradient(own + (reply - own) * (t + 1) / 2) @ (own - reply) for t in points]
    return max(0.0, float(weights @ slopes) / 2)
