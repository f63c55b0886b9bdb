"""A table of things that are imported when they are asked for, since an agent needs only one."""

import importlib
import sys
from collections.abc import Iterator, Mapping
from typing import TypeVar

T = TypeVar("T")


class Lazy(Mapping[str, T]):
    def __init__(self, places: Mapping[str, str]) -> None:
        """Each place is "module:name", within nashmesh."""
        self._places = {key: f"nashmesh.{place}".split(":") for key, place in places.items()}

    def __getitem__(self, key: str) -> T:
        module, name = self._places[key]
        found: T = getattr(importlib.import_module(module), name)
        return found

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)

    def loaded(self) -> dict[str, T]:
        return {
            key: self[key] for key, (module, _) in self._places.items() if module in sys.modules
        }
