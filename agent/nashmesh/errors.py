"""The errors that users see: one line that names the cause, and an exit code."""

import importlib
from types import ModuleType


class NashmeshError(Exception):
    """Base of every error that nashmesh raises on purpose."""

    exit_code = 2


class InputError(NashmeshError):
    """A file, an option or a user's function is wrong, or two players' files disagree."""


class StateError(NashmeshError):
    """An agent's saved state is lost, damaged, in use, unwritable or from another run."""


class UnreachableError(NashmeshError):
    """The broker or a neighbour stayed out of reach."""

    exit_code = 3


class RefusedError(UnreachableError):
    """The broker turned us away, or we did not trust it. Trying again will not help."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional library, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs {module.partition('.')[0]}, which the '{extra}' extra installs: "
            f'in your clone of nashmesh, run  pip install ".[{extra}]"'
        ) from error
