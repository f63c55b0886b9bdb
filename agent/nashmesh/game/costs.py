"""The two forms of a player's gradient: affine, or a function that the user wrote."""

import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nashmesh.errors import InputError
from nashmesh.game.arrays import Array, is_diagonal
from nashmesh.game.uncertainty import Uncertain


@dataclass(frozen=True)
class AffineCost:
    """The gradient Qx + C·others + c. Q is symmetric; `others` is laid out as `Player.reads`."""

    Q: Array
    C: Array
    c: Uncertain

    @property
    def convex(self) -> bool:
        if is_diagonal(self.Q):
            return bool((np.diag(self.Q) >= 0).all())
        scale = np.sqrt(np.abs(np.diag(self.Q)))
        if self.Q[scale == 0].any():
            return False
        scale = np.where(scale > 0, scale, 1.0)
        return bool(np.linalg.eigvalsh(self.Q / np.outer(scale, scale))[0] > -1e-9)


class UserCodeError(InputError):
    """A user's gradient raised an exception or returned something that is no gradient."""


class InfiniteError(UserCodeError):
    """A user's gradient overflowed or returned infinity, which a shorter step may avoid."""


@dataclass(frozen=True)
class CodeCost:
    """A gradient `function(x, others, xi, **params)` that returns the mean over a batch."""

    function: Callable[..., Any]
    source: str
    """How errors name the function, such as "costs.py:gradient"."""
    params: Mapping[str, Any] = field(default_factory=dict)
    uncertainty: Uncertain | None = None
    lipschitz: float | None = None
    start: Array | None = None
    digest: str = ""
    """A hash of the code, which tells a finished run's state from one of other code."""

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
