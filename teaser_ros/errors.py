"""The errors that the package raises on purpose."""

from __future__ import annotations

import importlib
from types import ModuleType


class InputError(ValueError):
    """Malformed input. The message names the cause, on one line."""


class MissingExtraError(InputError, ImportError):
    """The input needs an optional package that is not installed."""


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional package, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs the package {module.partition('.')[0]}: "
            f'run pip install ".[{extra}]" in the teaser_ros folder'
        ) from error
