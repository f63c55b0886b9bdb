"""Is a result an equilibrium? Checked against the central solver, never against the agents."""

from contextvars import copy_context
from dataclasses import dataclass, field

import numpy as np

from nashmesh.checking import on_off, tolerances
from nashmesh.checking.central import CentralGame
from nashmesh.checking.choice import whole_game
from nashmesh.checking.curved import CurvedGame
from nashmesh.checking.function_check import kinks_among, require_convex_functions
from nashmesh.checking.multipliers import claims_by_row, multiplier_error, relative_error
from nashmesh.checking.polyhedron import NOT_FOUND, NoSolutionError
from nashmesh.checking.potential import PotentialGame
from nashmesh.checking.properties import kinks_of, not_convex_at, require_right_gradients
from nashmesh.checking.whole_game import WholeGame
from nashmesh.config.game import Game
from nashmesh.errors import InputError
from nashmesh.game.arrays import Array
from nashmesh.game.costs import ITERATION
from nashmesh.game.on_off_rules import NEGLIGIBLE
from nashmesh.results import Result, Solution
from nashmesh.words import listed, quoted


@dataclass(frozen=True)
class Verification:
    problems: list[str]
    """Why the result is rejected. Empty if it is accepted."""
    limit: float
    distance: float
    """From the central solution: the largest error of any variable, on its own scale."""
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
    above_bound: float | None = None
    """After a search for on/off patterns: how much more it costs than without those rules.

    Everything else here is then about the game in which all keep to the result's patterns.
    """
    missed_bands: dict[str, float] = field(default_factory=dict)
    """The degree-hours by which houses are outside their bands, by "PLAYER.DEVICE"."""

    @property
    def accepted(self) -> bool:
        return not self.problems


def verify(game: Game, result: Solution | Result, *, limit: float | None = None) -> Verification:
    """`limit` is the relative error to accept: ten times the run's tolerance, within 1e-6 to 1%."""
    result = result.result if isinstance(result, Solution) else result
    return copy_context().run(_verification, game, result, limit)


def _verification(game: Game, result: Result, limit: float | None) -> Verification:
    ITERATION.set(max(0, result.iterations - 1))  # for a cost that changes with time
    limit = limit or _default_limit(result.tolerance)
    whole = whole_game(game, exact=result.exact)
    x = _decisions(game, whole, result)
    broken, above, missed_bands = list[str](), None, {}
    if isinstance(whole, PotentialGame) and game.file.kind == "market":
        missed_bands = on_off.missed_bands_of(whole.traders, result)
        whole, broken, above = _under_rules(whole, x, result, limit)
    inside = np.clip(x, whole.region.lower, whole.region.upper)  # where gradients are defined
    if isinstance(whole, CentralGame):
        _require_sound_costs(whole, inside)
        if whole.sampled and any(one.samples for one in result.players.values()):
            limit = max(limit, tolerances.LOOSEST_LIMIT)
    price_limit = tolerances.MULTIPLIER_LIMIT_FACTOR * limit
    try:
        if isinstance(whole, CurvedGame):
            solution, multipliers, scales, price_error = _curved_reference(whole, inside, result)
        else:
            solution, multipliers, scales = _reference(whole, inside, limit)
            price_error = multiplier_error(whole, solution, multipliers, result, price_limit)
    except NoSolutionError as error:
        if isinstance(whole, CentralGame) and (kinks := kinks_of(whole)):
            raise InputError(f"the central solver found no equilibrium here. {kinks[0]}") from error
        raise
    errors = whole.split(np.abs(x - solution) / scales)
    distances = {name: float(own.max(initial=0.0)) for name, own in errors.items()}
    violation, violated = _worst_violation(whole, x)

    problems = broken + [
        f"{name}'s x is {distance:.2g} from the equilibrium; the limit is {limit:g}"
        for name, distance in sorted(distances.items(), key=lambda pair: -pair[1])
        if distance > limit
    ]
    if price_error > price_limit:
        problems.append(f"the multipliers are {price_error:.2g} from the equilibrium's")
    return Verification(
        problems=problems,
        limit=limit,
        distance=max(distances.values()),
        multiplier_error=price_error,
        residual=whole.residual(inside) + float(np.linalg.norm(x - inside)),
        violation=violation,
        violated=violated,
        gains={
            name: gain / game.file.weight_of(name) for name, gain in whole.gains(inside).items()
        },
        x={name: values.tolist() for name, values in whole.split(solution).items()},
        multipliers=whole.by_name(multipliers),
        above_bound=above,
        missed_bands=missed_bands,
    )


def _under_rules(
    relaxed: PotentialGame, x: Array, result: Result, limit: float
) -> tuple[PotentialGame, list[str], float | None]:
    """The game to check a market's result in, the rules it breaks, and how far above the bound."""
    accuracy = NEGLIGIBLE if result.algorithm == "newton" else limit
    broken = [
        problem
        for trader in relaxed.traders
        for problem in on_off.broken_rules_of(trader, result.players[trader.name], accuracy)
    ]
    if broken or not result.on_off:
        return relaxed, broken, None
    fixed = on_off.with_patterns_of(relaxed.traders, result)
    if not fixed.feasible:
        return relaxed, ["no schedule with its on/off patterns keeps the limits"], None
    above, rounding = (
        on_off.above_bound(relaxed, x),
        limit * np.abs(relaxed.gradient(x)) @ relaxed.unit,
    )
    if above > (result.on_off.above_bound or 0.0) + rounding:
        broken.append(f"it is {above:.4g} above the bound, which is more than it says")
    return fixed, broken, above


def _default_limit(tolerance: float | None) -> float:
    wanted = tolerances.LIMIT_PER_TOLERANCE * (tolerance or tolerances.LOOSEST_LIMIT)
    return min(max(wanted, tolerances.TIGHTEST_LIMIT), tolerances.LOOSEST_LIMIT)


def _require_sound_costs(central: CentralGame, x: Array) -> None:
    require_right_gradients(central)
    if isinstance(central, CurvedGame):
        require_convex_functions(central)
    if names := not_convex_at(central, x):
        raise InputError(
            f"the cost of {listed(names)} is not convex in its own decision at this result, "
            "so a point where the gradient vanishes need not be an equilibrium"
        )


def _reference(whole: WholeGame, x: Array, limit: float) -> tuple[Array, Array, Array]:
    """An equilibrium within the limit of x if there is one, or else any; and the scales of x."""
    if isinstance(whole, CentralGame) and kinks_of(whole):
        return _between_kinks(whole, x, limit)
    try:
        found = whole.solved()
    except NoSolutionError:
        if not whole.feasible:
            raise
        scales = whole.scales(x, np.zeros(len(whole.rows)))
        if near := whole.solved_near(x, tolerances.SEARCH_RADIUS * limit * scales):
            return *near, scales
        if not isinstance(whole, CentralGame) or whole.affine:
            raise
        found = whole.starting_at(x).solved()  # code may be too steep at the usual start
    scales = whole.scales(*found)
    if (np.abs(x - found[0]) <= limit * scales).all():
        return *found, scales
    own = whole.scales(x, found[1])
    if not (near := whole.solved_near(x, tolerances.SEARCH_RADIUS * limit * own)):
        return *found, scales
    nearer = whole.solved_near(x, min(limit / 2, tolerances.TIGHTEST_LIMIT) * own)
    return *(nearer or near), own


def _between_kinks(whole: CentralGame, x: Array, limit: float) -> tuple[Array, Array, Array]:
    """The central solver needs smooth costs, so it looks only near x, if no kink is there."""
    scales = whole.scales(x, np.zeros(len(whole.rows)))
    radius = tolerances.SEARCH_RADIUS * limit * scales
    box = whole.region.within(x, radius)
    if kinks_among(whole, [box.lower, box.upper]) or not (near := whole.solved_near(x, radius)):
        raise NoSolutionError(NOT_FOUND)
    return *near, scales


def _curved_reference(
    whole: CurvedGame, x: Array, result: Result
) -> tuple[Array, Array, Array, float]:
    """The equilibrium nearest to the result, its multipliers, the scales of x, and their error."""
    found = whole.solved_from(x, claims_by_row(whole, result))
    near = whole.around(found)
    return *found, near.scales(*found), relative_error(near, *found, result)


def _decisions(game: Game, whole: WholeGame, result: Result) -> Array:
    for name in result.players.keys() - whole.at.keys():
        raise InputError(f"the result has a player {quoted(name)}, which the game has not")
    sizes = {name: at.stop - at.start for name, at in whole.at.items()}
    if result.algorithm != "newton" and game.file.kind == "market":  # x ends with what it buys
        sizes = {player.name: player.size for player in game.players}
    for name, size in sizes.items():
        if name not in result.players:
            raise InputError(
                f"the result has nothing for {quoted(name)}: it must cover all players"
            )
        if (count := len(result.players[name].x)) != size:
            raise InputError(f"the result has {count} numbers for {quoted(name)}, not {size}")
    return whole.join({name: np.array(one.x) for name, one in result.players.items()})


def _worst_violation(whole: WholeGame, x: Array) -> tuple[float, str | None]:
    region = whole.region
    excess, more = region.rows @ x - region.bounds, dict[str, float]()
    if isinstance(whole, CurvedGame):
        inside = np.clip(x, region.lower, region.upper)
        excess, more = whole.conditions.excess(inside), whole.violations(inside)
    names = [str(row) for row in whole.rows]
    names += [f"a bound of {name}" for name, own in whole.split(x).items() for _ in own]
    names += more
    amounts = np.concatenate(
        [
            np.where(region.equal, np.abs(excess), excess),
            np.maximum(region.lower - x, x - region.upper),
            list(more.values()),
        ]
    )
    worst = float(amounts.max(initial=0.0))
    return worst, names[amounts.argmax()] if worst else None
