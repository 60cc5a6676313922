"""How every kernel is compiled: cached, free of the GIL, and announced."""

from __future__ import annotations

import logging
import os
import tempfile
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

# Numba's own type hints leave out options and settings that it documents.
_njit: Any = numba.njit
_config: Any = numba.config

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_ELEMENTS = {"Doubles": "f8", "Floats": "f4", "Ints": "i8", "Indices": "i4", "Bits": "u8", "Flags": "b1"}
_SHAPES = {"": "[::1]", "2": "[:, ::1]", "3": "[:, :, ::1]"}
_TYPES = {"int": "i8", "float": "f8", "bool": "b1"} | {
    name + digit: element + shape for name, element in _ELEMENTS.items() for digit, shape in _SHAPES.items()
}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on import, for the annotated types alone, so that nothing compiles on a live robot.

    The code is kept beside the source, or else in the user's cache folder.
    """
    kinds = [_TYPES[name] for argument, name in function.__annotations__.items() if argument != "return"]
    typed = [f"({', '.join(kinds)},)"]
    try:
        return _njit(typed, cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither place can be written, as for a service with no home
        folder = _private_folder()
    if folder is None:
        return _njit(typed, **_OPTIONS)(function)
    before, _config.CACHE_DIR = _config.CACHE_DIR, folder
    try:
        return _njit(typed, cache=True, **_OPTIONS)(function)
    finally:
        _config.CACHE_DIR = before


def helper(function: Callable[..., Any]) -> Any:
    """For a function that only kernels call. It needs no Python wrapper, which halves its compile time."""
    return _njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inner(function: Callable[..., Any]) -> Any:
    """For a helper that makes no arrays. It counts no references, which would cost more than its work."""
    return _njit(no_cpython_wrapper=True, _nrt=False, forceinline=True, **_OPTIONS)(function)


def _private_folder() -> str | None:
    """A temporary folder that only this user can write: cached code is executed, so no other will do."""
    try:
        folder = os.path.join(tempfile.gettempdir(), f"teaser_ros-cache-{os.getuid()}")
        os.makedirs(folder, mode=0o700, exist_ok=True)
        status = os.lstat(folder)
    except (OSError, AttributeError):
        return None
    return folder if status.st_uid == os.getuid() and status.st_mode & 0o777 == 0o700 else None


class _Announcer(event.Listener):
    """Says once why the first call is slow. Loading from the cache is no compile event."""

    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith(__package__):
            self.said = True
            logging.getLogger("teaser_ros").warning(
                "Compiling kernels for this machine; this takes up to a minute, once"
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
