"""Runs a user's algorithm so that each mistake in it is named, and none spoils the run's state."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from nashmesh.errors import NashmeshError
from nashmesh.first_order.algorithms.definition import Algorithm
from nashmesh.first_order.algorithms.iteration import Agent, Heard, Iterate, Iteration, Say, Step
from nashmesh.game.arrays import Array
from nashmesh.game.costs import UserCodeError, place_in_users_code


class _MistakeError(Exception):
    """Ends the sentence "the algorithm ..."."""


def supervised(algorithm: Algorithm, me: Agent, now: Iterate, before: Iterate) -> Iteration:
    """`algorithm.iterate`, on copies, with all that it yields and returns checked."""
    arrays: dict[str, Any] = {
        key: value.copy() for key, value in vars(me).items() if isinstance(value, np.ndarray)
    }
    if me.oracle.remainder:
        del arrays["b"]  # each gradient sets it anew
    me = replace(me, **arrays)
    try:
        iteration = algorithm.iterate(me, _iterate(now, now), _iterate(before, now))
        if not hasattr(iteration, "send"):
            raise _MistakeError("never yields: each iteration needs a `yield Say(x, duals)`")
        step = yield from _exchanges(iteration, now)
        if me.oracle.calls > algorithm.evaluations:
            raise _MistakeError(
                f"asks for {me.oracle.calls} gradients in one iteration, "
                f"but states evaluations={algorithm.evaluations}"
            )
        for key, value in me.memory.items():
            if not isinstance(key, str) or np.asarray(value).dtype.kind not in "fiu":
                raise _MistakeError(f"may keep only named numbers in me.memory; {key!r} is not")
            me.memory[key] = np.array(value, dtype=float)
        return step
    except NashmeshError:
        raise
    except _MistakeError as error:
        raise UserCodeError(f"{described(algorithm)} {error}") from error
    except (Exception, SystemExit) as error:
        what = f"raised {type(error).__name__}{place_in_users_code(error, _file(algorithm))}"
        raise UserCodeError(f"the algorithm {algorithm.name} {what}", f": {error}") from error


def described(algorithm: Algorithm) -> str:
    file = _file(algorithm)
    return f"the algorithm {algorithm.name}" + (f" of {file}" if file else "")


def _file(algorithm: Algorithm) -> str | None:
    function = getattr(algorithm.iterate, "func", algorithm.iterate)  # it may be a partial
    return function.__code__.co_filename if hasattr(function, "__code__") else None


def _exchanges(iteration: Iteration, now: Iterate) -> Iteration:
    heard: Heard | None = None
    said_x = False
    while True:
        try:
            say: object = next(iteration) if heard is None else iteration.send(heard)
        except StopIteration as done:
            step = done.value
            break
        if not isinstance(say, Say) or not isinstance(say.duals, tuple | list):
            raise _MistakeError("must yield Say(x, duals), with a tuple of arrays for duals")
        x = None if say.x is None else _array("x in Say", say.x, now.x)
        duals = tuple(_array("a dual in Say", dual, now.lam) for dual in say.duals)
        if x is None and not duals:
            raise _MistakeError("yields a Say with nothing in it")
        if not _finite(duals if x is None else (x, *duals)):
            raise _MistakeError("would send NaN or infinity: is its reach too long?")
        others, laplacians = yield Say(x, duals)
        heard, said_x = Heard(others.copy(), laplacians), said_x or x is not None
    if not said_x:
        raise _MistakeError("must send x in each iteration: `yield Say(x, duals)`")
    if not isinstance(step, Step):
        raise _MistakeError(f"must return a Step, not a {type(step).__name__}")
    after = _iterate(step.after, now)
    if any(np.isnan(part).any() for part in after):
        raise _MistakeError("returned NaN")
    return Step(after, None if step.trial is None else _iterate(step.trial, now))


def _iterate(value: object, like: Iterate) -> Iterate:
    if not isinstance(value, Iterate):
        raise _MistakeError(f"must put an Iterate in its Step, not a {type(value).__name__}")
    return Iterate(*map(_array, Iterate._fields, value, like))


def _array(what: str, value: object, like: Array) -> Array:
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "fiu":
        raise _MistakeError(f"gives a {type(value).__name__} for {what}, not an array of numbers")
    if value.shape != like.shape:
        raise _MistakeError(f"gives shape {value.shape} for {what}, not {like.shape}")
    return value.astype(np.float64)


def _finite(arrays: Iterable[Array]) -> bool:
    return all(np.isfinite(array).all() for array in arrays)
