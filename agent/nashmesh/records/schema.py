"""Explicit schemas for stored state, so that no name in the code is part of a format.

A schema turns a value into plain data for MessagePack, and checks such data on the way back.
Reading raises ValueError, TypeError or KeyError.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from nashmesh.lazy import Lazy


class Schema(Protocol):
    def write(self, value: Any) -> Any: ...

    def read(self, data: Any) -> Any: ...


def _expect(kind: type, data: Any) -> Any:
    if not isinstance(data, kind):
        raise TypeError(f"not {kind.__name__}")
    return data


class _Plain(NamedTuple):
    kind: type

    def write(self, value: Any) -> Any:
        return self.kind(value)

    def read(self, data: Any) -> Any:
        return _expect(self.kind, data)


class _Float:
    def write(self, value: float) -> float:
        return float(value)

    def read(self, data: Any) -> float:
        return float(data) if isinstance(data, int) else float(_expect(float, data))


class _Integer:
    """Text, if it is too large for MessagePack, as a count of samples can be."""

    def write(self, value: int) -> int | str:
        return int(value) if -(2**63) <= value < 2**64 else str(value)

    def read(self, data: Any) -> int:
        return int(data) if isinstance(data, str) else int(_expect(int, data))


class _Array:
    def write(self, value: Any) -> dict[str, object]:
        kind = "<f8" if value.dtype.kind == "f" else "<i8"
        return {"type": kind, "shape": value.shape, "data": value.astype(kind).tobytes()}

    def read(self, data: Any) -> Any:
        native = {"<f8": np.float64, "<i8": np.int64}[data["type"]]
        return np.frombuffer(data["data"], data["type"]).reshape(data["shape"]).astype(native)


FLAG, TEXT, BYTES = _Plain(bool), _Plain(str), _Plain(bytes)
FLOAT: Schema = _Float()
INTEGER: Schema = _Integer()
ARRAY: Schema = _Array()


class Maybe(NamedTuple):
    of: Schema

    def write(self, value: Any) -> Any:
        return None if value is None else self.of.write(value)

    def read(self, data: Any) -> Any:
        return None if data is None else self.of.read(data)


class Many(NamedTuple):
    """A tuple."""

    of: Schema

    def write(self, value: Any) -> Any:
        return tuple(map(self.of.write, value))

    def read(self, data: Any) -> Any:
        return tuple(map(self.of.read, _expect(tuple, data)))


class ByName(NamedTuple):
    """A dictionary with text for keys."""

    of: Schema

    def write(self, value: Any) -> Any:
        return {key: self.of.write(one) for key, one in value.items()}

    def read(self, data: Any) -> Any:
        return {key: self.of.read(one) for key, one in _expect(dict, data).items()}


class Fields:
    """A record. Each keyword is a stored key: give (attribute, schema) if the two differ."""

    def __init__(self, build: Callable[..., Any], /, **keys: Schema | tuple[str, Schema]) -> None:
        self.build = build
        self._keys: dict[str, Any] = {
            key: one if type(one) is tuple else (key, one) for key, one in keys.items()
        }

    def write(self, value: Any) -> dict[str, Any]:
        return {key: one.write(getattr(value, name)) for key, (name, one) in self._keys.items()}

    def read(self, data: Any) -> Any:
        return self.build(**{name: one.read(data[key]) for key, (name, one) in self._keys.items()})


class OneOf(NamedTuple):
    """One of several records, which the key `tag` tells apart."""

    tag: str
    choices: Lazy[Fields]

    def write(self, value: Any) -> Any:
        name = next(name for name, one in self.choices.loaded().items() if one.build is type(value))
        return {self.tag: name, **self.choices[name].write(value)}

    def read(self, data: Any) -> Any:
        return self.choices[data[self.tag]].read(data)
