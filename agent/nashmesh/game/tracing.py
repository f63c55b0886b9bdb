"""Lets autograd differentiate code that is written in plain NumPy.

autograd wants its own copies of NumPy's functions to be called. `TracedArray` wraps one of its
arrays and uses NumPy's dispatch protocols to get there, so that neither library is patched.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import autograd
import autograd.numpy
import numpy as np
from autograd.tracer import isbox
from numpy.lib.mixins import NDArrayOperatorsMixin

from nashmesh.game.arrays import Array


def value_and_gradient(cost: Callable[[Any], Any], x: Array) -> tuple[Any, Any]:
    """Raises an exception of any kind if the code cannot be followed."""

    def on_box(box: Any) -> Any:
        value = cost(TracedArray(box))
        if not isinstance(value, TracedArray):
            raise TypeError("the cost does not follow from the traced array")
        return value.box

    value, gradient = autograd.value_and_grad(on_box)(x)
    return value, gradient


def values_and_rows(
    function: Callable[[Any], Any], x: Array, weights: Array
) -> tuple[Array, Array]:
    """A function's values, and `weights` times its Jacobian. It raises as the above does."""

    def on_box(box: Any) -> Any:
        values = _unwrapped(function(_Collectable(box)))
        return autograd.numpy.array(values) if isinstance(values, list | tuple) else values

    with warnings.catch_warnings():
        warnings.simplefilter("error")  # autograd only warns if the values do not follow from x
        pull, values = autograd.make_vjp(on_box)(x)
    rows = [pull(row.reshape(np.shape(values))) for row in weights]
    return np.ravel(values), np.array(rows, dtype=float)


class TracedArray(NDArrayOperatorsMixin):
    def __init__(self, box: Any) -> None:
        self.box = box

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **keywords: Any) -> Any:
        if isinstance(keywords.get("out", [None])[0], TracedArray):
            del keywords["out"]  # `total += x` makes a new array
        return self._call(getattr(ufunc, method), *args, **keywords)

    def __array_function__(self, function: Any, types: object, args: Any, keywords: Any) -> Any:
        home = autograd.numpy.linalg if function.__module__ == "numpy.linalg" else autograd.numpy
        return self._call(getattr(home, function.__name__), *args, **keywords)

    def __array__(self, *args: object, **keywords: object) -> Any:
        raise TypeError("a traced array cannot become a plain one")

    def __getattr__(self, name: str) -> Any:
        found = getattr(self.box, name)
        return partial(self._call, found) if callable(found) else self._wrapped(found)

    def __getitem__(self, index: Any) -> Any:
        return self._wrapped(self.box[index])

    def __len__(self) -> int:
        return len(self.box)

    def __bool__(self) -> bool:
        return bool(self.box)

    def _call(self, function: Callable[..., Any], /, *args: Any, **keywords: Any) -> Any:
        named = {key: _unwrapped(value) for key, value in keywords.items()}
        return self._wrapped(function(*_unwrapped(args), **named))

    def _wrapped(self, value: Any) -> Any:
        return type(self)(value) if isbox(value) else value


class _Collectable(TracedArray):
    """It may also go into `np.array([...])`, which is how several values are often returned."""

    def __array__(self, *args: object, **keywords: object) -> Any:
        entries = np.empty(self.box.shape, dtype=object)
        for index in np.ndindex(entries.shape):
            entries[index] = self[index] if index else self
        return entries


def _unwrapped(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_unwrapped, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return autograd.numpy.array(_unwrapped(value.tolist()))
    return value.box if isinstance(value, TracedArray) else value
