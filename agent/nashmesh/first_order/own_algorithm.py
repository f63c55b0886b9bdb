"""Runs a user's algorithm so that each mistake in it is named, and none spoils the run's state."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from nashmesh.errors import NashmeshError
from nashmesh.first_order.algorithms.definition import Algorithm
from nashmesh.first_order.algorithms.iteration import Agent, Iterate, Iteration, Say, Send, Step
from nashmesh.first_order.sending import LARGEST_MESSAGE, Named, can_be_sent
from nashmesh.game.arrays import Array
from nashmesh.game.costs import InfiniteError, UserCodeError, place_in_users_code
from nashmesh.words import quoted, suggestion


class _MistakeError(Exception):
    """Its message completes the sentence "the algorithm ..."."""


class _NotFiniteError(_MistakeError):
    """An infinity or NaN, which may be a mistake or a run that diverges very fast."""


def supervised(algorithm: Algorithm, me: Agent, now: Iterate, before: Iterate) -> Iteration:
    """Run `algorithm.iterate` on copies, and check all that it yields and returns."""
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
        step = yield from _exchanges(iteration, me, now)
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
        kind = InfiniteError if isinstance(error, _NotFiniteError) else UserCodeError
        raise kind(f"{described(algorithm)} {error}") from error
    except (Exception, SystemExit) as error:
        what = f"raised {type(error).__name__}{place_in_users_code(error, _file(algorithm))}"
        raise UserCodeError(f"the algorithm {algorithm.name} {what}", f": {error}") from error


def described(algorithm: Algorithm) -> str:
    file = _file(algorithm)
    return f"the algorithm {algorithm.name}" + (f" of {file}" if file else "")


def _file(algorithm: Algorithm) -> str | None:
    function = getattr(algorithm.iterate, "func", algorithm.iterate)  # it may be a partial
    return function.__code__.co_filename if hasattr(function, "__code__") else None


def _exchanges(iteration: Iteration, me: Agent, now: Iterate) -> Iteration:
    heard: object = None
    said_x = False
    while True:
        try:
            say: object = next(iteration) if heard is None else iteration.send(heard)
        except StopIteration as done:
            step = done.value
            break
        if isinstance(say, Send):
            heard, said_x = (yield Send(_addressed(say.arrays, me))), True
            continue
        if not isinstance(say, Say) or not isinstance(say.duals, tuple | list):
            raise _MistakeError(
                "must yield Say(x, duals), with a tuple of arrays for duals; or Send({...})"
            )
        x = None if say.x is None else _array("x in Say", say.x, now.x)
        duals = tuple(_array("a dual in Say", dual, now.lam) for dual in say.duals)
        if x is None and not duals:
            raise _MistakeError("yields a Say with nothing in it")
        if not _finite(duals if x is None else (x, *duals)):
            raise _NotFiniteError("would send NaN or infinity: is its reach too long?")
        reply = yield Say(x, duals)
        heard, said_x = reply._replace(others=reply.others.copy()), said_x or x is not None
    if not said_x:
        raise _MistakeError("must send x in each iteration: `yield Say(x, duals)`")
    if not isinstance(step, Step):
        raise _MistakeError(f"must return a Step, not a {type(step).__name__}")
    after = _iterate(step.after, now)
    if any(np.isnan(part).any() for part in after):
        raise _NotFiniteError("returned NaN")
    return Step(after, None if step.trial is None else _iterate(step.trial, now))


def _addressed(arrays: object, me: Agent) -> dict[str, Named]:
    """What a `Send` has for each neighbour."""
    if not isinstance(arrays, Mapping):
        raise _MistakeError(
            f"must Send a dictionary of named arrays, not a {type(arrays).__name__}"
        )
    if not all(isinstance(one, Mapping) for one in arrays.values()):
        return dict.fromkeys(me.neighbours, _message(arrays))
    for name in arrays.keys() - me.neighbours.keys():
        raise _MistakeError(
            f"sends to {quoted(str(name))}, who is not among me.neighbours"
            f"{suggestion(str(name), me.neighbours)}"
        )
    return {name: _message(one) for name, one in arrays.items()}


def _message(arrays: Mapping[Any, Any]) -> Named:
    for name, value in arrays.items():
        if not isinstance(name, str):
            raise _MistakeError(f"must name the arrays in a Send with text, not {name!r:.40}")
        is_array = isinstance(value, np.ndarray | np.generic | int | float)
        if not (is_array and can_be_sent(np.asarray(value))):
            kind = f"an array of {value.dtype}" if isinstance(value, np.ndarray) else None
            raise _MistakeError(
                f"can Send only arrays of real numbers, and {quoted(name)} is "
                f"{kind or f'a {type(value).__name__}'}"
            )
    message = {name: np.array(value) for name, value in arrays.items()}
    if not _finite(message.values()):
        raise _NotFiniteError("would send NaN or infinity: is its reach too long?")
    if (
        size := sum(one.nbytes + 6 * len(name) + 64 for name, one in message.items())
    ) > LARGEST_MESSAGE:
        raise _MistakeError(f"sends {size:,} bytes at once; the limit is {LARGEST_MESSAGE:,}")
    return message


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
