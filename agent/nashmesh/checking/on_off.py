"""The on/off rules of a market game, checked centrally."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize, sparse

from nashmesh.checking import tolerances
from nashmesh.checking.polyhedron import Matrix
from nashmesh.checking.potential import PotentialGame
from nashmesh.game.accounts import MissedBand
from nashmesh.game.arrays import Array, Indices
from nashmesh.game.on_off_rules import LeastPower, LeastRun, OneDirection, OneStart
from nashmesh.game.trader import Trader
from nashmesh.on_off.patterns import accounts_of, pattern_of, potential, with_pattern, wrong_way
from nashmesh.records.result import PlayerResult, Result
from nashmesh.records.status import MissedBandRecord


def broken_rules_of(trader: Trader, result: PlayerResult, accuracy: float) -> Iterator[str]:
    """A sentence for each rule that is broken, and for each schedule that its x does not give."""
    accounts, x = accounts_of(trader), np.array(result.x)
    for rule in accounts.rules:
        device, broken = f"{trader.name}.{rule.device}", rule.broken(x, trader.upper, accuracy)
        if isinstance(rule, LeastPower):
            too_much = rule.energy + rule.min_power * accounts.hours
            if x[rule.variables].sum() * accounts.hours >= too_much * (1 - tolerances.OVERFILL):
                yield f"{device} gets a whole period at min_power more than its energy"
        if not broken.any():
            continue
        period = rule.periods[broken.argmax()]
        if isinstance(rule, LeastPower):
            yield f"{device} charges below its min_power in period {period}"
        elif isinstance(rule, OneStart):
            yield f"{device} does not run once and whole"
        elif isinstance(rule, LeastRun):
            if (wrong := rule.wrong_powers(x, trader.upper, accuracy)).any():
                yield f"{device} runs below its min_power, or both ways, in period {wrong.argmax()}"
            else:
                yield f"{device} stops before its min_run is over, in period {period}"
        else:
            ways = "imports and exports" if rule.is_meter else "charges and discharges"
            ways = ways if rule.cooling_ratio is None else "heats and cools"
            yield f"{device} {ways} at once in period {period}"
    for device, variables in accounts.devices(x).items():
        for name, values in variables.items():
            shown = result.devices.get(device, {}).get(name, values)
            noise = accuracy * np.abs(values).max(initial=0.0)
            if len(shown) != len(values) or not np.allclose(shown, values, 0.0, noise):
                yield f"{trader.name}.{device}.{name} is not what its x gives"
    if result.missed_bands is not None:  # earlier versions did not say
        said = {one.device: one for one in result.missed_bands}
        missed = {one.device: one for one in accounts.missed_bands(x)}
        for device in sorted(said.keys() | missed.keys()):
            if not np.allclose(_amounts(said.get(device)), _amounts(missed.get(device))):
                yield f"the result does not say by how much {trader.name}.{device} misses its band"


def _amounts(band: MissedBand | MissedBandRecord | None) -> tuple[float, float, float]:
    return (band.below, band.above, band.degree_hours) if band else (0.0, 0.0, 0.0)


def missed_bands_of(traders: Sequence[Trader], result: Result) -> dict[str, float]:
    """In degree-hours, by "PLAYER.DEVICE"."""
    return {
        f"{trader.name}.{one.device}": one.degree_hours
        for trader in traders
        for one in accounts_of(trader).missed_bands(np.array(result.players[trader.name].x))
    }


def with_patterns_of(traders: Sequence[Trader], result: Result) -> PotentialGame:
    """The convex game that is left once everybody keeps to the result's pattern."""
    fixed = []
    for trader in traders:
        own = result.players[trader.name]
        pattern = pattern_of(trader, np.array(own.x), own.directions)
        fixed.append(with_pattern(trader, pattern))
        fixed[-1].upper[wrong_way(trader, pattern)] = 0.0
    return PotentialGame(fixed)


def above_bound(relaxed: PotentialGame, x: Array) -> float:
    """How much more x costs than the equilibrium without any on/off rule."""

    def cost(point: Array) -> float:
        own = zip(relaxed.traders, relaxed.split(point).values(), strict=True)
        return sum(potential(*pair) for pair in own) + relaxed.shared_potential(point)

    return max(cost(x) - cost(relaxed.solved()[0]), 0.0)


def schedule_exists(traders: Sequence[Trader]) -> bool | None:
    """Whether any schedule keeps all rules and limits. None if HiGHS cannot tell in time."""
    whole = PotentialGame([_with_room_to_overfill(trader) for trader in traders])
    if whole.size > tolerances.LARGEST_INTEGER_PROGRAM:
        return None
    region, is_whole = whole.region, np.zeros(whole.size)
    # Each switch s is 0 or 1, and each row says: sign × x[variable] + factor × s ≤ bound.
    rows, switches = [np.zeros((5, 0))], 0
    among_switches: list[tuple[dict[int, float], float]] = []
    for trader in traders:
        first = whole.at[trader.name].start
        for rule in accounts_of(trader).rules:
            if isinstance(rule, OneStart):
                is_whole[first + rule.variables] = 1
                continue
            own = whole.size + switches + np.arange(len(rule.periods))
            if isinstance(rule, OneDirection):
                inward, outward = trader.upper[rule.inward], trader.upper[rule.outward]
                sides = (rule.inward, 1, -inward, 0 * inward), (rule.outward, 1, outward, outward)
            else:
                power = rule.least if isinstance(rule, LeastPower) else rule.runs.min_power
                at, least = rule.variables, np.full(len(rule.variables), power)
                sides = (at, 1, -trader.upper[at], 0 * least), (at, -1, least, 0 * least)
            if isinstance(rule, LeastRun):
                own = whole.size + switches + np.arange(len(rule.variables))
                among_switches += _rows_of_runs(rule, own.reshape(rule.powers.shape))
            rows += [
                np.array([first + at, own, np.full(len(at), sign), factor, bound])
                for at, sign, factor, bound in sides
            ]
            switches += len(own)
    variable, switch, sign, factor, bound = np.hstack(rows)
    places = np.tile(np.arange(len(bound)), 2), np.append(variable, switch).astype(int)
    links = Matrix((np.append(sign, factor), places), (len(bound), whole.size + switches))
    if among_switches:
        terms = [(k, *term) for k, (row, _) in enumerate(among_switches) for term in row.items()]
        row_of, column_of, values = zip(*terms, strict=True)
        more = Matrix((values, (row_of, column_of)), (len(among_switches), links.shape[1]))
        links = sparse.vstack([links, more], format="csr")
        bound = np.append(bound, [most for _, most in among_switches])
    limits = sparse.hstack([region.rows, Matrix((len(region.bounds), switches))])
    found = optimize.milp(
        np.zeros(whole.size + switches),
        integrality=np.append(is_whole, np.ones(switches)).astype(int),
        bounds=optimize.Bounds(
            np.append(region.lower, np.zeros(switches)), np.append(region.upper, np.ones(switches))
        ),
        constraints=optimize.LinearConstraint(
            sparse.vstack([limits, links], format="csr"),
            np.append(np.where(region.equal, region.bounds, -np.inf), bound - np.inf),
            np.append(region.bounds, bound),
        ),
        options={"time_limit": tolerances.INTEGER_SECONDS},
    )
    return {0: True, 2: False}.get(found.status)


def _rows_of_runs(rule: LeastRun, switches: Indices) -> Iterator[tuple[dict[int, float], float]]:
    """Each is a factor for some switches, and the most that their sum may be."""
    for sign, on in zip((1, -1), switches.tolist(), strict=False):
        for t, switch in enumerate(on):
            before, was_on = ({on[t - 1]: -1.0}, False) if t else ({}, rule.runs.under_way == sign)
            for later in on[t + 1 : t + rule.runs.length]:
                yield {switch: 1.0, later: -1.0} | before, float(was_on)
    for modes in switches.T.tolist():
        yield dict.fromkeys(modes, 1.0), 1.0


def _with_room_to_overfill(trader: Trader) -> Trader:
    accounts, row_upper = accounts_of(trader), trader.row_upper.copy()
    for rule in accounts.rules:
        if isinstance(rule, LeastPower):
            row_upper[rule.row] = rule.energy + rule.min_power * accounts.hours
    return replace(trader, row_upper=row_upper)
