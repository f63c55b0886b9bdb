"""What the rest of nashmesh knows of a cost, and its two forms: affine, and the user's code."""

import inspect
import math
import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from nashmesh.errors import InputError
from nashmesh.game import derivatives
from nashmesh.game.arrays import Array, is_convex
from nashmesh.game.uncertainty import Uncertain

ITERATION = ContextVar("iteration", default=0)
"""What a user's cost gets if it has a parameter named `iteration`. Each agent has its own."""


class Cost(ABC):
    """A player's cost, known by its gradient. A new form needs only the abstract parts."""

    kind: ClassVar[str]
    """Neighbours must have the same."""
    lipschitz: float | None = None
    start: Array | None = None
    digest: str = ""
    """A hash of its code, which tells a finished run's state from one of other code."""

    @property
    @abstractmethod
    def law(self) -> Uncertain | None:
        """Of ξ."""

    @abstractmethod
    def gradient(self, x: Array, others: Mapping[str, Array], xi: Array | None) -> Array:
        """The mean over a batch, with a row of `xi` for each sample."""

    @abstractmethod
    def facts(self) -> dict[str, object]:
        """The data that define it. Stored runs hold a hash of these, so the keys never change."""

    def value(self, x: Array, others: Mapping[str, Array], xi: Array | None) -> float:
        """The mean cost over a batch. Only an algorithm with payoff feedback asks for it."""
        raise UserCodeError("the algorithm asks for its cost, but its file gives only a gradient")

    @property
    def changes_with_time(self) -> bool:
        return False

    @property
    def slopes(self) -> tuple[Array, Array] | None:
        """(Q, C), if the gradient is Qx + C·others + ξ. Without them it is probed and guarded."""
        return None

    @property
    def source(self) -> str:
        """What errors call it."""
        return "its cost"

    @property
    def convex(self) -> bool:
        """False only if it is known not to be convex in the player's own decision."""
        return True


@dataclass(frozen=True)
class AffineCost(Cost):
    """The gradient Qx + C·others + c. Q is symmetric; `others` joins those that are in the cost."""

    kind = "quadratic"

    Q: Array
    C: Array
    c: Uncertain
    start: Array | None = None

    @property
    def law(self) -> Uncertain:
        return self.c

    def gradient(self, x: Array, others: Mapping[str, Array], xi: Array | None) -> Array:
        constant: Array = self.c.mean if xi is None else xi.mean(axis=0)
        read: Array = np.hstack([x[:0], *others.values()])
        return self.Q @ x + self.C @ read + constant

    def value(self, x: Array, others: Mapping[str, Array], xi: Array | None) -> float:
        return float(x @ self.gradient(x / 2, others, xi))

    def facts(self) -> dict[str, object]:
        start = {} if self.start is None else {"start": self.start}
        return {"Q": self.Q, "C": self.C, "c": self.c.facts(), **start}

    @property
    def slopes(self) -> tuple[Array, Array]:
        return self.Q, self.C

    @property
    def convex(self) -> bool:
        return is_convex(self.Q)


class UserCodeError(InputError):
    """A user's function raised an exception, or returned something that it must not."""


class InfiniteError(UserCodeError):
    """A user's function overflowed or returned infinity, which a shorter step may avoid."""


def place_in_users_code(error: BaseException, file: str | None = None) -> str:
    """The innermost line of a user's file that it passed through; by default the first called."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    own = [frame for frame in frames if frame.filename == (file or frames[0].filename)]
    return f" at {own[-1].filename}, line {own[-1].lineno}" if own else ""


@dataclass(frozen=True)
class UserCode:
    """A user's function, whose exceptions and wrong answers become errors that name it."""

    function: Callable[..., Any]
    source: str
    """How errors name it, such as "costs.py:gradient"."""
    params: Mapping[str, Any] = field(default_factory=dict)

    def call(self, *arguments: Any, **more: Any) -> Any:
        try:
            with np.errstate(all="ignore"):
                return self.function(*arguments, **self.params, **more)
        except (Exception, SystemExit) as error:
            kind = InfiniteError if isinstance(error, OverflowError) else UserCodeError
            raise kind(
                f"{self.source} raised {type(error).__name__}{place_in_users_code(error)}",
                f": {error}",
            ) from error

    def real(self, value: object) -> Array:
        """What it returned, as an array with at least one dimension."""
        try:
            numbers = np.atleast_1d(np.asarray(value))
        except ValueError:
            numbers = np.array([None])
        if numbers.dtype.kind not in "fiu":
            raise UserCodeError(
                f"{self.source} did not return real numbers", f", but {value!r:.60}"
            )
        return numbers.astype(np.float64)

    def wrong_shape(self, numbers: Array, wanted: str) -> UserCodeError:
        return UserCodeError(
            f"{self.source} returned shape {numbers.shape}: it must return {wanted}"
        )

    def finite(self, numbers: Array, x: Array, what: str = "returned") -> Array:
        if np.isfinite(numbers).all():
            return numbers
        where = np.array2string(x, threshold=8, precision=6, separator=", ")
        if np.isnan(numbers).any():
            raise UserCodeError(f"{self.source} {what} NaN", f" at x = {where}")
        raise InfiniteError(f"{self.source} {what} infinity", f" at x = {where}")


def asks_for_iteration(function: Callable[..., Any]) -> bool:
    try:
        return "iteration" in list(inspect.signature(function).parameters)[3:]
    except (TypeError, ValueError):  # a compiled function may have no signature
        return False


@dataclass(frozen=True)
class UserFunction(UserCode):
    """`function(x, others, xi, **params)`, called on copies and with its answer checked."""

    depends_on: tuple[str, ...] | None = None
    """The others whom it is given, if the player also reads some for its constraints alone."""

    def __call__(self, x: Any, others: Mapping[str, Array], xi: Array | None) -> Any:
        names = others if self.depends_on is None else self.depends_on
        copies = {name: others[name].copy() for name in names}
        time = {"iteration": ITERATION.get()} if self.asks_for_iteration else {}
        return self.call(x, copies, None if xi is None else xi.copy(), **time)

    @cached_property
    def asks_for_iteration(self) -> bool:
        return asks_for_iteration(self.function) and "iteration" not in self.params

    def gradient(self, x: Array, others: Mapping[str, Array], xi: Array | None) -> Array:
        """If the function is a gradient."""
        wanted = "the batch's mean gradient, one number for each variable"
        return self.finite(self._numbers(self(x.copy(), others, xi), x.shape, wanted), x)

    def value(self, x: Array, others: Mapping[str, Array], xi: Array | None) -> float:
        """If the function is a cost."""
        value = self._numbers(self(x.copy(), others, xi), (1,), "the batch's mean cost, one number")
        return float(self.finite(value, x)[0])

    def _numbers(self, value: object, shape: tuple[int, ...], wanted: str) -> Array:
        if (numbers := self.real(value)).shape != shape:
            raise UserCodeError(
                f"{self.source} returned shape {numbers.shape}, not {shape}: "
                f"it must return {wanted}"
            )
        return numbers


@dataclass(frozen=True)
class Differentiated:
    """A user's cost, which is called only within the bounds."""

    cost: UserFunction
    lower: Array
    upper: Array

    def gradient(self, x: Array, others: Mapping[str, Array], xi: Array | None) -> Array:
        def where_defined(point: Array) -> float:
            try:
                return self.cost.value(point, others, xi)
            except UserCodeError:
                return math.nan

        lower, upper = np.minimum(self.lower, x), np.maximum(self.upper, x)
        x = derivatives.inside(x, lower, upper)
        value = self.cost.value(x, others, xi)
        gradient = derivatives.traced(lambda point: self.cost(point, others, xi), x, value)
        if gradient is None:
            gradient = derivatives.extrapolated(where_defined, x, value, lower, upper)
        return self.cost.finite(np.where(lower < upper, gradient, 0.0), x, "has a slope of")


@dataclass(frozen=True)
class CodeCost(Cost):
    """The user's gradient, the user's cost, or both. Given both, a run uses the gradient."""

    kind = "python"

    written: UserFunction | None
    derived: Differentiated | None = None
    params: Mapping[str, Any] = field(default_factory=dict)
    uncertainty: Uncertain | None = None
    lipschitz: float | None = None
    start: Array | None = None
    digest: str = ""
    weight: float = 1.0
    """What the user's cost is multiplied by."""

    @property
    def law(self) -> Uncertain | None:
        return self.uncertainty

    @property
    def source(self) -> str:
        if self.written:
            return self.written.source
        assert self.derived is not None
        return self.derived.cost.source

    def facts(self) -> dict[str, object]:
        return {
            "params": self.params,
            "uncertainty": self.uncertainty and self.uncertainty.facts(),
            "lipschitz": self.lipschitz,
            "start": self.start,
            **({} if self.weight == 1 else {"weight": self.weight}),
        }

    def gradient(self, x: Array, others: Mapping[str, Array], xi: Array | None) -> Array:
        form = self.written or self.derived
        assert form is not None
        return self.weight * form.gradient(x, others, xi)

    def value(self, x: Array, others: Mapping[str, Array], xi: Array | None) -> float:
        if self.derived is None:
            return super().value(x, others, xi)
        return self.weight * self.derived.cost.value(x, others, xi)

    @property
    def changes_with_time(self) -> bool:
        functions = self.written, self.derived and self.derived.cost
        return any(one.asks_for_iteration for one in functions if one)
