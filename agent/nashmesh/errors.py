"""The errors that users see: one line that names the cause, and an exit code."""

import importlib
from collections.abc import Iterable
from types import ModuleType
from typing import Self, TypeVar


class NashmeshError(Exception):
    """Base of every error that nashmesh raises on purpose."""

    exit_code = 2

    def __init__(self, message: str, private: str = "") -> None:
        """`private` ends the message locally, but is never told to neighbours or observers."""
        super().__init__(message + private)
        self.public, self.private = message, private

    def __reduce__(self) -> tuple[object, ...]:
        return _rebuilt, (type(self), self.public, self.private)

    def about(self, player: str) -> Self:
        """The same error, with the player's name in front."""
        if self.public.startswith(f"{player}: "):
            return self
        return _rebuilt(type(self), f"{player}: {self.public}", self.private)


E = TypeVar("E", bound=NashmeshError)


def _rebuilt(kind: type[E], message: str, private: str) -> E:
    """An error of that kind, whatever its own constructor takes."""
    error = kind.__new__(kind)
    NashmeshError.__init__(error, message, private)
    return error


class InputError(NashmeshError):
    """A file, an option or a user's function is wrong, or two players' files disagree."""


class MismatchError(InputError):
    """Two players' files or flags do not describe the same run."""


class RelayedError(InputError):
    """Another player has ended the run. This is the public part of its reason."""

    def about(self, player: str) -> Self:
        return self


class StateError(NashmeshError):
    """An agent's saved state is lost, damaged, in use, unwritable or from another run."""


class UnreachableError(NashmeshError):
    """The broker or a neighbour stayed out of reach."""

    exit_code = 3


class RefusedError(UnreachableError):
    """The broker turned us away, or we did not trust it. Trying again will not help."""


def best_account(errors: Iterable[NashmeshError]) -> NashmeshError:
    """Of several players' errors, the cause rather than its effects, and at first hand."""
    return min(errors, key=lambda error: (error.exit_code, isinstance(error, RelayedError)))


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional library, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs {module.partition('.')[0]}, which the '{extra}' extra installs: "
            f'in your clone of nashmesh, run  pip install ".[{extra}]"'
        ) from error
