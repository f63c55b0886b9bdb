"""A device that the user writes in cvxpy, compiled to the same matrices as the others."""

import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nashmesh.devices.base import DeviceModel
from nashmesh.devices.flows import DRAWN
from nashmesh.devices.horizon import Horizon
from nashmesh.devices.program import ProgramBuilder
from nashmesh.errors import InputError, import_extra
from nashmesh.game.costs import place_in_users_code
from nashmesh.game.linear import Linear
from nashmesh.game.sparse import Sparse

_ONLY_QUADRATIC = "a device must be a linear or quadratic program"
NEXT = "next_"
"""A live plan shows the next value of each key in `state` as a variable with this prefix."""


@dataclass(frozen=True)
class Device:
    """What a `model` function returns, in cvxpy. Variables that have a name appear in the result.

    `power` is what it draws in each period, and `cost` is for the whole horizon. `state` gives, for
    keys of the function, their values one period later; live operation carries those forward.
    """

    power: Any
    cost: Any = 0.0
    constraints: Iterable[Any] = ()
    state: Mapping[str, Any] = field(default_factory=dict)


class Own(DeviceModel):
    function: Callable[..., Any]
    source: str
    """How errors name the function."""
    digest: str
    keys: dict[str, Any]

    def add_to(self, program: ProgramBuilder) -> None:
        cp = import_extra("cvxpy", "model")
        device = self._call(program)
        try:
            power = cp.Constant(np.zeros(program.periods)) + device.power
            problem = cp.Problem(cp.Minimize(device.cost), list(device.constraints))
        except (ValueError, TypeError, AttributeError) as error:
            raise InputError(
                f"{self.source} must give a power for each of the {program.periods} periods, "
                f"one cost, and a list of constraints: {error}"
            ) from error
        if power.shape != (program.periods,) or not power.is_affine():
            raise InputError(f"{self.source}: power must be linear, with an entry for each period")
        named = _named([*power.variables(), *problem.variables()])
        state = self._state(cp, device)
        if program.horizon.lenient:
            named |= state
        drawn, *shown = _compile(cp, problem, [power, *named.values()], program)
        program.draw(drawn)
        for name, values in zip(named, shown, strict=True):
            program.show(name, values)

    def following(self, horizon: Horizon, done: Mapping[str, float]) -> dict[str, float]:
        return {key: done[NEXT + key] for key in self.keys if NEXT + key in done}

    def own_keys(self) -> Mapping[str, Any]:
        return self.keys

    def live_warning(self, usual: Mapping[str, float], shown: Collection[str]) -> str | None:
        if any(variable.startswith(NEXT) for variable in shown):
            return None
        return "has no `state`, so each slot starts from its file's values"

    def takes_setpoint(self, variable: str) -> bool:
        return variable != DRAWN and not variable.startswith(NEXT)

    def _state(self, cp: Any, device: Device) -> dict[str, Any]:
        if not isinstance(device.state, Mapping):
            raise InputError(f"{self.source}: state must be a dict of keys and their next values")
        state = {}
        for key, value in device.state.items():
            if key not in self.keys:
                raise InputError(f'{self.source}: state has "{key}", which is no key of the device')
            if isinstance(value, int | float):
                value = cp.Constant(value)
            if not (isinstance(value, cp.Expression) and value.size == 1 and value.is_affine()):
                raise InputError(f'{self.source}: state["{key}"] must be one linear expression')
            state[NEXT + key] = value
        return state

    def _call(self, program: ProgramBuilder) -> Device:
        arguments = program.periods, program.hours
        try:
            inspect.signature(self.function).bind(*arguments, **self.keys)
        except TypeError as error:
            raise InputError(f"the keys do not fit {self.source}: {error}") from error
        try:
            device = self.function(*arguments, **self.keys)
        except (Exception, SystemExit) as error:
            where = place_in_users_code(error)
            raise InputError(
                f"{self.source} raised {type(error).__name__}{where}: {error}"
            ) from error
        if not isinstance(device, Device):
            raise InputError(f"{self.source} must return a nashmesh.Device, not {device!r:.40}")
        return device


def _named(variables: Iterable[Any]) -> dict[str, Any]:
    named: dict[str, Any] = {}
    for variable in variables:
        if variable.attributes["integer"] or variable.attributes["boolean"]:
            raise InputError(f"it has integer variables, but {_ONLY_QUADRATIC}")
        name = variable.name()
        if name != f"var{variable.id}" and named.setdefault(name, variable) is not variable:
            raise InputError(f'two of its variables have the name "{name}"')
    return named


def _compile(cp: Any, problem: Any, wanted: list[Any], program: ProgramBuilder) -> list[Linear]:
    """Add the problem to the program, and return the wanted expressions in its terms.

    cvxpy replaces variables as it likes. So each expression is set equal to a marker, and read
    back from that marker's rows.
    """
    markers = [cp.Variable(one.size) for one in wanted]
    ties = [cp.vec(one, order="C") == marker for one, marker in zip(wanted, markers, strict=True)]
    data, constant = _standard_form(cp, cp.Problem(problem.objective, problem.constraints + ties))
    A, zero = _sparse(data["A"]), data["dims"].zero
    firsts = data["param_prob"].var_id_to_col
    columns = [firsts[marker.id] + np.arange(marker.size) for marker in markers]
    own = np.setdiff1d(np.arange(A.shape[1]), np.concatenate(columns))
    marked = [A.part(columns=some).T.tidied() for some in columns]
    rules = np.setdiff1d(np.arange(A.shape[0]), np.concatenate([one.columns for one in marked]))

    # The rules are Ax ≤ b, with = in the first rows. Those on one variable become its bounds.
    A, b = A.part(columns=own), np.asarray(data["b"], float)
    sides = np.array([np.where(np.arange(len(b)) < zero, b, -np.inf), b])
    alone = (np.bincount(A.rows, minlength=len(b))[A.rows] == 1) & np.isin(A.rows, rules)
    ends = np.sort(sides[:, A.rows[alone]] / A.values[alone], axis=0)
    lower, upper = np.full(len(own), -np.inf), np.full(len(own), np.inf)
    np.maximum.at(lower, A.columns[alone], ends[0])
    np.minimum.at(upper, A.columns[alone], ends[1])
    if (lower - upper > 1e-12 * np.abs(upper)).any():
        raise InputError("its constraints contradict each other")
    x = program.helper("x", np.minimum(lower, upper), upper, len(own))
    rows = Linear(Sparse.assembled((len(b), x.A.shape[1]), (0, x.A.shape[1] - len(own), A)), -b)

    rules = np.setdiff1d(rules, A.rows[alone])
    program.require(rows[rules], np.where(rules < zero, 0.0, -np.inf), 0.0)
    program.pay(x * np.asarray(data["c"], float)[own])
    program.pay(Linear.constant(np.array([constant])))
    if "P" in data:
        program.pay_squares(_sparse(data["P"]).part(own, own), x)
    return [rows[one.columns] * (-1 / one.values) for one in marked]


def _standard_form(cp: Any, problem: Any) -> tuple[dict[str, Any], float]:
    if not problem.is_dcp():
        raise InputError("its cost or a constraint is not convex, by the rules of cvxpy (DCP)")
    if any(parameter.value is None for parameter in problem.parameters()):
        raise InputError("it has a cvxpy Parameter without a value")
    try:
        data, _, steps = problem.get_problem_data(cp.CLARABEL, ignore_dpp=True)
    except (cp.SolverError, ValueError) as error:
        raise InputError(f"cvxpy cannot compile it ({error}); {_ONLY_QUADRATIC}") from error
    numbers = [data["A"].data, data["c"], *([data["P"].data] if "P" in data else [])]
    if np.isnan(data["b"]).any() or not np.isfinite(np.hstack(numbers)).all():
        raise InputError("it has NaN or infinity among its numbers")
    if data["dims"].zero + data["dims"].nonneg < len(data["b"]):
        raise InputError(
            f"it needs a cone, as norms, logarithms and quadratic constraints do; {_ONLY_QUADRATIC}"
        )
    return data, float(steps[-1][cp.settings.OFFSET])


def _sparse(matrix: Any) -> Sparse:
    entries = matrix.tocoo()
    rows, columns = entries.row.astype(np.intp), entries.col.astype(np.intp)
    return Sparse(entries.shape, rows, columns, entries.data.astype(float)).tidied()
