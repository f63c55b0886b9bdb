"""What the rest of nashmesh knows of a cost, and its two forms: affine, and the user's code."""

import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from nashmesh.errors import InputError
from nashmesh.game.arrays import Array, is_convex
from nashmesh.game.uncertainty import Uncertain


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

    @property
    def slopes(self) -> tuple[Array, Array] | None:
        """(Q, C), if the gradient is Qx + C·others + ξ. Without them it is probed and guarded."""
        return None

    @property
    def convex(self) -> bool:
        """False only if it is known not to be convex in the player's own decision."""
        return True


@dataclass(frozen=True)
class AffineCost(Cost):
    """The gradient Qx + C·others + c. Q is symmetric; `others` is laid out as `Player.reads`."""

    kind = "quadratic"

    Q: Array
    C: Array
    c: Uncertain

    @property
    def law(self) -> Uncertain:
        return self.c

    def gradient(self, x: Array, others: Mapping[str, Array], xi: Array | None) -> Array:
        constant: Array = self.c.mean if xi is None else xi.mean(axis=0)
        read: Array = np.hstack([x[:0], *others.values()])
        return self.Q @ x + self.C @ read + constant

    def facts(self) -> dict[str, object]:
        return {"Q": self.Q, "C": self.C, "c": self.c.facts()}

    @property
    def slopes(self) -> tuple[Array, Array]:
        return self.Q, self.C

    @property
    def convex(self) -> bool:
        return is_convex(self.Q)


class UserCodeError(InputError):
    """A user's gradient raised an exception or returned something that is no gradient."""


class InfiniteError(UserCodeError):
    """A user's gradient overflowed or returned infinity, which a shorter step may avoid."""


@dataclass(frozen=True)
class CodeCost(Cost):
    """A gradient `function(x, others, xi, **params)` that returns the mean over a batch."""

    kind = "python"

    function: Callable[..., Any]
    source: str
    """How errors name the function, such as "costs.py:gradient"."""
    params: Mapping[str, Any] = field(default_factory=dict)
    uncertainty: Uncertain | None = None
    lipschitz: float | None = None
    start: Array | None = None
    digest: str = ""

    @property
    def law(self) -> Uncertain | None:
        return self.uncertainty

    def facts(self) -> dict[str, object]:
        return {
            "params": self.params,
            "uncertainty": self.uncertainty and self.uncertainty.facts(),
            "lipschitz": self.lipschitz,
            "start": self.start,
        }

    def gradient(self, x: Array, others: Mapping[str, Array], xi: Array | None) -> Array:
        """Call the user's function on copies of its arguments, and check what it returns."""
        copies = {name: values.copy() for name, values in others.items()}
        try:
            with np.errstate(all="ignore"):
                value = self.function(
                    x.copy(), copies, None if xi is None else xi.copy(), **self.params
                )
        except (Exception, SystemExit) as error:
            kind = InfiniteError if isinstance(error, OverflowError) else UserCodeError
            raise kind(
                f"{self.source} raised {type(error).__name__}{self._place(error)}", f": {error}"
            ) from error
        return self._checked(value, x)

    def _checked(self, value: object, x: Array) -> Array:
        try:
            gradient = np.atleast_1d(np.asarray(value))
        except ValueError:
            gradient = np.array([None])
        if gradient.dtype.kind not in "fiu":
            raise UserCodeError(
                f"{self.source} did not return real numbers", f", but {value!r:.60}"
            )
        if gradient.shape != x.shape:
            raise UserCodeError(
                f"{self.source} returned shape {gradient.shape}, not {x.shape}: "
                "it must return the batch's mean gradient, one number for each variable"
            )
        if not np.isfinite(gradient).all():
            where = np.array2string(x, threshold=8, precision=6, separator=", ")
            if np.isnan(gradient).any():
                raise UserCodeError(f"{self.source} returned NaN", f" at x = {where}")
            raise InfiniteError(f"{self.source} returned infinity", f" at x = {where}")
        return gradient.astype(np.float64)

    def _place(self, error: BaseException) -> str:
        """The innermost line of the user's own file that the exception passed through."""
        frames = traceback.extract_tb(error.__traceback__)[1:]
        own = [frame for frame in frames if frame.filename == frames[0].filename]
        return f" at {own[-1].filename}, line {own[-1].lineno}" if own else ""
