"""What the theory needs of a game, and so which algorithms are sure to solve it."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np
from scipy import sparse

from nashmesh.checking import tolerances
from nashmesh.checking.central import CentralGame
from nashmesh.checking.choice import whole_game
from nashmesh.checking.curved import CurvedGame
from nashmesh.checking.function_check import kinks_among, require_convex_functions
from nashmesh.checking.gradient_check import require_matching_gradients
from nashmesh.checking.on_off import schedule_exists
from nashmesh.checking.polyhedron import Matrix, NoSolutionError, Polyhedron
from nashmesh.checking.potential import PotentialGame
from nashmesh.checking.rules import Rule
from nashmesh.config.game import Game
from nashmesh.errors import InputError
from nashmesh.first_order.algorithms import METHODS, methods
from nashmesh.game.arrays import Array
from nashmesh.game.on_off_rules import comes_from_a_key
from nashmesh.game.rivalry import first_order_takes
from nashmesh.on_off.patterns import accounts_of
from nashmesh.settings import Settings

_LARGEST = 6000  # variables; the eigenvalues are dense
_SAMPLE_POINTS, _SAMPLES, _KINK_POINTS = 20, 2**14, 7


@dataclass(frozen=True)
class Properties:
    """For a `python` game, all but `feasible` is only what was seen at sampled points."""

    feasible: bool
    not_convex: list[str]
    """The players whose cost is not convex in their own decision."""
    monotone: bool
    strongly_monotone: bool
    """If so, there is at most one equilibrium."""
    cocoercive: bool
    symmetric: bool
    proven: bool
    bounded: bool = True
    """False if the players could gain without limit, so that there is no equilibrium."""
    only_sums: bool = False
    conflict: dict[str, list[int]] = field(default_factory=dict)
    """Of an infeasible market game: the markets whose limits cannot be kept, with the periods."""
    on_off: bool = False
    """Whether its keys ask for on/off rules. All else here is about the game without them."""
    schedule_exists: bool | None = None
    """With those rules. None if that is not known."""
    kinks: list[str] = field(default_factory=list)
    """A sentence for each cost or shared function whose gradient jumps."""
    one_sided: list[str] = field(default_factory=list)
    """The constraints that bind only some of those who move them."""
    curved: list[str] = field(default_factory=list)
    """The shared constraints with functions, for which the steps are a safeguard and no proof."""
    asynchronous: bool = False
    """Whether the settings ask for asynchrony, under which nothing is proved."""
    promises: dict[str, str | None] = field(
        default_factory=lambda: {name: one.guarantee for name, one in METHODS.items()}, repr=False
    )
    """The class of games that each algorithm is sure to solve."""

    @property
    def convex(self) -> bool:
        return not self.not_convex

    @property
    def guaranteed(self) -> list[str]:
        """The algorithms that converge with exact gradients and the steps that agents choose."""
        if not (self.feasible and self.bounded and self.monotone and self.convex):
            return []
        if self.schedule_exists is False or self.kinks or self.one_sided:
            return []
        classes = {
            "monotone": True,
            "strongly_monotone": self.strongly_monotone,
            "cocoercive": self.cocoercive and not self.curved,
            "symmetric": self.symmetric and not self.curved,
            "sums": self.only_sums,
        }
        return [name for name, promise in self.promises.items() if classes.get(promise or "")]


def check(game: Game, settings: Settings | None = None) -> Properties:
    whole = whole_game(game, samples=_SAMPLES)
    found = _of_potential(whole) if isinstance(whole, PotentialGame) else _of_jacobian(whole)
    settings = settings or game.settings
    promises: dict[str, str | None] = {one.name: one.guarantee for one in methods(settings)}
    if game.file.kind not in ("cournot", "market"):
        del promises["spprg-tracking"]  # it has no totals to track
    if isinstance(whole, PotentialGame) and game.file.kind == "market":
        found = _with_market_facts(found, whole)
        if not first_order_takes(whole.traders):
            promises = {"newton": promises["newton"]}
    if settings.is_asynchronous:
        return replace(found, promises={}, asynchronous=True)
    return replace(found, promises=promises)


def _with_market_facts(found: Properties, whole: PotentialGame) -> Properties:
    rules = (rule for trader in whole.traders for rule in accounts_of(trader).rules)
    found = replace(found, on_off=any(map(comes_from_a_key, rules)))
    if not found.feasible:
        return replace(found, conflict=whole.conflict())
    return replace(found, schedule_exists=schedule_exists(whole.traders)) if found.on_off else found


def require_right_gradients(central: CentralGame) -> None:
    require_matching_gradients(central.players.values(), map(central.split, _points(central)))


def kinks_of(central: CentralGame) -> list[str]:
    """The segment between opposite corners crosses every kink that lies along the axes."""
    corners = [_point_at(central, np.full(central.size, share)) for share in (0.03, 0.98)]
    return kinks_among(central, [*corners, *islice(_scattered(central), _KINK_POINTS - 1)])


def not_convex_at(central: CentralGame, x: Array) -> list[str]:
    """The players whose cost curves downwards at x, in a direction in which they can move."""
    names = []
    for name, player in central.players.items():
        free = np.flatnonzero(player.local.lower < player.local.upper)
        own, again = (central.own_jacobian(name, x, k)[np.ix_(free, free)] for k in (1.0, 2.0))
        if len(free):
            M, precision = _balanced(central, own, again)
            if np.linalg.eigvalsh(M + M.T)[0] < -2 * precision:
                names.append(name)
    return names


def _of_potential(whole: PotentialGame) -> Properties:
    return Properties(
        feasible=whole.feasible,
        not_convex=[],
        monotone=True,
        strongly_monotone=whole.strictly_convex,
        cocoercive=True,
        symmetric=True,
        proven=True,
        bounded=not (whole.feasible and whole.is_unbounded),
        only_sums=True,
    )


def _of_jacobian(central: CentralGame) -> Properties:
    if central.size > _LARGEST:
        raise InputError(
            f"the file is valid, but only games of up to {_LARGEST} variables are analysed"
        )
    require_right_gradients(central)
    rules = central.rules if isinstance(central, CurvedGame) else []
    if isinstance(central, CurvedGame):
        require_convex_functions(central)
    kinks = kinks_of(central)
    not_convex: set[str] = set()
    monotone = strong = cocoercive = symmetric = True
    for x in list(_points(central))[bool(kinks) :]:  # the start often lies on a kink
        M = central.jacobian(x).toarray()
        again = central.jacobian(x, stretch=2.0).toarray() if central.sampled else M
        M, precision = _balanced(central, M, again)
        S = (M + M.T) / 2
        values, vectors = np.linalg.eigh(S)
        monotone &= bool(values[0] >= -precision)
        strong &= bool(values[0] > precision)
        symmetric &= bool(np.abs(M - S).max() <= precision)
        # A monotone M is cocoercive exactly if it vanishes wherever its symmetric part does.
        flat = vectors[:, values <= precision]
        cocoercive &= bool(np.abs(M @ flat).max(initial=0.0) <= precision**0.5)
        not_convex |= {
            name for name, at in central.at.items() if np.linalg.eigvalsh(S[at, at])[0] < -precision
        }
    return Properties(
        feasible=central.feasible,
        not_convex=sorted(not_convex),
        monotone=monotone,
        strongly_monotone=strong,
        cocoercive=monotone and cocoercive,
        symmetric=symmetric,
        proven=central.affine and not any(one.has_functions for one in central.players.values()),
        kinks=kinks,
        one_sided=[
            rule.name for rule in rules if rule.is_one_sided or _is_own_affair(central, rule)
        ],
        curved=[rule.name for rule in rules if rule.shared and rule.curves],
        bounded=not (central.feasible and monotone)
        or bool(kinks)
        or (strong and central.affine)
        or _bounded(central),
    )


def _is_own_affair(central: CentralGame, rule: Rule) -> bool:
    """A function that lists all its players in `binds` need be convex only for each alone."""
    return rule.joint and central.constraints[rule.name].binds is not None and len(rule.parts) > 1


def _bounded(central: CentralGame) -> bool:
    """A monotone affine game has an equilibrium if the limits can balance the gradient anywhere."""
    region = central.region
    if np.isfinite(region.upper - region.lower).all():
        return True
    if isinstance(central, CurvedGame) and np.isfinite(central.widths).all():
        return True
    if isinstance(central, CurvedGame) or not central.affine:
        try:
            central.equilibrium()
        except NoSolutionError:
            return False
        return True
    M, c = central.jacobian(central.start), central.gradient(0 * central.start)
    down, up = np.isfinite(region.lower), np.isfinite(region.upper)
    balance = sparse.hstack([M, region.rows.T], format="csr")
    sides = sparse.vstack([-balance[~up], balance[~down]])
    own = sparse.hstack([region.rows, Matrix((len(region.bounds),) * 2)])
    joint = Polyhedron(
        np.concatenate([region.lower, np.where(region.equal, -np.inf, 0.0)]),
        np.concatenate([region.upper, np.full(len(region.equal), np.inf)]),
        Matrix(sparse.vstack([own, sides])),
        np.concatenate([region.bounds, c[~up], -c[~down]]),
        np.concatenate([region.equal, np.zeros(sides.shape[0], dtype=bool)]),
    )
    prices = central.price_sizes(central.start + central.unit, np.zeros(len(region.equal)))
    return not joint.is_empty(np.concatenate([central.unit, prices]))


def _balanced(central: CentralGame, M: Array, again: Array) -> tuple[Array, float]:
    """diag(s) M diag(s), which has M's properties and no units; and how precisely it is known.

    `again` is M as longer differences show it.
    """
    weights = _balancing(M)
    if central.affine:
        return M / weights, tolerances.FLAT_CURVATURE
    gap = float(np.linalg.norm((again - M) / weights, 2))
    return M / weights, max(tolerances.DIFFERENCED_CURVATURE, tolerances.SAMPLING_MARGIN * gap)


def _balancing(M: Array) -> Array:
    """Ruiz's equilibration: symmetric divisors that leave entries of at most about 1."""
    sizes, scale = np.abs(np.diag(M)), np.ones(len(M))
    for _ in range(30):
        scale = scale * np.sqrt(np.where(sizes > 0, sizes, 1.0))
        balanced = np.abs(M) / np.outer(scale, scale)
        sizes = np.maximum(balanced.max(axis=0), balanced.max(axis=1))
        if ((sizes == 0) | (np.abs(sizes - 1) < 0.1)).all():
            break
    return np.outer(scale, scale)


def _points(central: CentralGame) -> Iterator[Array]:
    yield central.start
    yield from islice(_scattered(central), 0 if central.affine else _SAMPLE_POINTS)


def _scattered(central: CentralGame) -> Iterator[Array]:
    rng = np.random.default_rng(0)
    while True:
        yield _point_at(central, rng.uniform(0.02, 0.98, central.size))


def _point_at(central: CentralGame, shares: Array) -> Array:
    """The point of the local sets that is nearest to these shares of each variable's range."""
    region = central.region
    lower = np.where(np.isfinite(region.lower), region.lower, central.start - 2 * central.unit)
    upper = np.where(np.isfinite(region.upper), region.upper, central.start + 2 * central.unit)
    parts = central.split(lower + shares * (upper - lower))
    return central.join(
        {name: one.local.project(parts[name]) for name, one in central.players.items()}
    )
