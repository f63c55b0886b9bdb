"""Lets autograd differentiate code that is written in plain NumPy.

autograd wants its own copies of NumPy's functions to be called. `TracedArray` wraps one of its
arrays and uses NumPy's dispatch protocols to get there, so that neither library is patched.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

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


class TracedArray(NDArrayOperatorsMixin):
    def __init__(self, box: Any) -> None:
        self.box = box

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **keywords: Any) -> Any:
        if isinstance(keywords.get("out", [None])[0], TracedArray):
            del keywords["out"]  # `total += x` makes a new array
        return _call(getattr(ufunc, method), *args, **keywords)

    def __array_function__(self, function: Any, types: object, args: Any, keywords: Any) -> Any:
        home = autograd.numpy.linalg if function.__module__ == "numpy.linalg" else autograd.numpy
        return _call(getattr(home, function.__name__), *args, **keywords)

    def __array__(self, *args: object, **keywords: object) -> NoReturn:
        raise TypeError("a traced array cannot become a plain one")

    def __getattr__(self, name: str) -> Any:
        found = getattr(self.box, name)
        return partial(_call, found) if callable(found) else _wrapped(found)

    def __getitem__(self, index: Any) -> Any:
        return _wrapped(self.box[index])

    def __len__(self) -> int:
        return len(self.box)

    def __bool__(self) -> bool:
        return bool(self.box)


def _call(function: Callable[..., Any], /, *args: Any, **keywords: Any) -> Any:
    named = {key: _unwrapped(value) for key, value in keywords.items()}
    return _wrapped(function(*_unwrapped(args), **named))


def _wrapped(value: Any) -> Any:
    return TracedArray(value) if isbox(value) else value


def _unwrapped(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_unwrapped, value))
    return value.box if isinstance(value, TracedArray) else value
