"""How far a result's multipliers are from ones that go with an equilibrium."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy import sparse

from nashmesh.checking import tolerances
from nashmesh.checking.convex import minimise
from nashmesh.checking.polyhedron import Matrix, NoSolutionError, Polyhedron
from nashmesh.checking.potential import PotentialGame
from nashmesh.checking.whole_game import WholeGame
from nashmesh.errors import InputError
from nashmesh.game.arrays import Array, Indices, ratio
from nashmesh.game.sparse import summed_by
from nashmesh.records.result import Result
from nashmesh.words import quoted


def multiplier_error(
    whole: WholeGame, x: Array, right: Array, result: Result, limit: float
) -> float:
    """The largest relative error of the result's multipliers.

    `right` are multipliers at the equilibrium x. They need not be unique, so if the result misses
    them, it is compared with the nearest others that fit x.
    """
    rows, claims = _claims(whole, result)
    if not len(rows):
        return 0.0
    floors = tolerances.MULTIPLIER_FLOOR * whole.price_sizes(x, right)

    def error(fitting: Array) -> float:
        return float(
            (np.abs(claims - fitting[rows]) / np.maximum(abs(fitting), floors)[rows]).max()
        )

    if error(right) <= limit:
        return error(right)
    counts = np.bincount(rows, minlength=len(right))
    claimed = np.bincount(rows, claims, len(right)) / np.maximum(counts, 1)
    weights = (counts > 0) / np.maximum(np.abs(claimed), floors) ** 2
    try:
        return min(error(right), error(_nearest(whole, x, right, claimed, weights)))
    except NoSolutionError:
        return error(right)


def claims_by_row(whole: WholeGame, result: Result) -> Array:
    """The mean of the result's copies of each multiplier; NaN where it has none."""
    rows, claims = _claims(whole, result)
    size = len(whole.rows)
    return ratio(summed_by(rows, claims, size), summed_by(rows, np.ones(len(rows)), size), np.nan)


def relative_error(whole: WholeGame, x: Array, right: Array, result: Result) -> float:
    """The largest error of any of the result's copies, from these very multipliers."""
    rows, claims = _claims(whole, result)
    floors = tolerances.MULTIPLIER_FLOOR * whole.price_sizes(x, right)
    errors = np.abs(claims - right[rows]) / np.maximum(abs(right), floors)[rows]
    return float(errors.max(initial=0.0))


def _claims(whole: WholeGame, result: Result) -> tuple[Indices, Array]:
    """Every copy of a multiplier that the result holds, and the row of each."""
    places: dict[str, list[int]] = {}
    for at, row in enumerate(whole.rows):
        if row.shared:
            places.setdefault(row.name, []).append(at)
    claims = list(_in_prices(whole, result, places)) if isinstance(whole, PotentialGame) else []
    for player in result.players.values():
        for name, value in player.multipliers.items():
            if name in places and len(places[name]) == 1:
                claims.append((places[name][0], value))
            elif value and name not in places and not result.markets:
                raise InputError(
                    f"the result prices {quoted(name)}, which no player of the game uses"
                )
    rows, values = zip(*claims, strict=True) if claims else ((), ())
    return np.array(rows, dtype=int), np.array(values)


def _in_prices(
    whole: PotentialGame, result: Result, places: Mapping[str, Sequence[int]]
) -> Iterator[tuple[int, float]]:
    """The multipliers that a market game's prices imply."""
    accounts = {name: t.accounts for t in whole.traders if t.accounts for name in t.stakes}
    for name, market in (result.markets or {}).items():
        if (own := accounts.get(name)) is None or market.total is None or market.price is None:
            continue
        if not len(market.price) == len(market.total) == whole.totals[name].size:
            raise InputError(f"the result's prices in {quoted(name)} are for other periods")
        implied = own.hours * (market.price - own.price(name, np.array(market.total), np.zeros(1)))
        sides = Counter(whole.rows[at].period for at in places.get(name, ()))
        for at in places.get(name, ()):
            row = whole.rows[at]
            value = row.sign * float(implied[row.period or 0])
            yield at, max(value, 0.0) if sides[row.period] > 1 else value


def _nearest(whole: WholeGame, x: Array, right: Array, claimed: Array, weights: Array) -> Array:
    """The multipliers nearest to those claimed with which x meets the KKT conditions."""
    region, sizes = whole.region, whole.sizes(x, right)
    gradient, forces = whole.gradient(x), whole.forces(x, right)
    forces = np.where(forces > 0, forces, (abs(region.rows).T @ whole.price_sizes(x, right)))
    active = tolerances.ACTIVE_SLACK * sizes
    idle = region.bounds - region.rows @ x > abs(region.rows) @ active
    can_fall, can_rise = x - region.lower > active, region.upper - x > active
    columns, leeway = Matrix(region.rows.T), tolerances.STATIONARITY * forces
    fitting = Polyhedron(
        np.where(region.equal, -np.inf, 0.0),
        np.where(idle & ~region.equal, 0.0, np.inf),
        Matrix(sparse.vstack([columns[can_fall], -columns[can_rise]], format="csr")),
        np.concatenate([(leeway - gradient)[can_fall], (leeway + gradient)[can_rise]]),
        np.zeros(can_fall.sum() + can_rise.sum(), dtype=bool),
    )
    unit = np.maximum(np.abs(claimed), whole.price_sizes(x, right))
    move, _ = minimise(
        Matrix(sparse.diags_array(weights)), 0 * right, fitting.around(claimed), unit
    )
    return claimed + move
