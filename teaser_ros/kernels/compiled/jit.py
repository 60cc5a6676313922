"""How every kernel is compiled: cached, free of the GIL, and announced."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from ..compiling import NotCompiled, cache_folders, this_thread

# Numba's own type hints leave out options that it documents.
_njit: Any = numba.njit
_config: Any = numba.config

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_ELEMENTS = {"Doubles": "f8", "Floats": "f4", "Ints": "i8", "Indices": "i4", "Bits": "u8", "Flags": "b1"}
_SHAPES = {"": "[::1]", "2": "[:, ::1]", "3": "[:, :, ::1]"}
_TYPES = {"int": "i8", "float": "f8", "bool": "b1"} | {
    name + digit: element + shape for name, element in _ELEMENTS.items() for digit, shape in _SHAPES.items()
}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on import, for the annotated types alone, so that nothing compiles on a live robot."""
    kinds = [_TYPES[name] for argument, name in function.__annotations__.items() if argument != "return"]
    dispatcher = _cached(function)
    dispatcher.compile(f"({', '.join(kinds)},)")
    dispatcher.disable_compile()
    return dispatcher


def _cached(function: Callable[..., Any]) -> Any:
    """Our cache rests on Numba's private names. Without them its own serves, by the sources' hash."""
    try:
        from .cache import KernelCache

        dispatcher = _njit(**_OPTIONS)(function)
        del dispatcher._cache
        dispatcher._cache = KernelCache(function)
        return dispatcher
    except (ImportError, AttributeError, TypeError):
        before, _config.CACHE_DIR = _config.CACHE_DIR, _folder_of_these_sources()
        try:
            return _njit(cache=bool(_config.CACHE_DIR), **_OPTIONS)(function)
        finally:
            _config.CACHE_DIR = before


@functools.cache
def _folder_of_these_sources() -> str:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    name = hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()[:16]
    for folder in cache_folders():
        with contextlib.suppress(OSError):
            (folder / name).mkdir(parents=True, exist_ok=True)
            return str(folder / name)
    return ""


def helper(function: Callable[..., Any]) -> Any:
    """For a function that only kernels call. It needs no Python wrapper, which halves its compile time."""
    return _njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inner(function: Callable[..., Any]) -> Any:
    """For a helper that makes no arrays. It counts no references, which would cost more than its work."""
    return _njit(no_cpython_wrapper=True, _nrt=False, forceinline=True, **_OPTIONS)(function)


class _Announcer(event.Listener):
    """Says once why a call is slow, or stops it if it must not wait. Loading is no compile event."""

    said = False

    def on_start(self, started: Any) -> None:
        if not started.data["dispatcher"].py_func.__module__.startswith(__package__):
            return
        if getattr(this_thread, "cache_only", False):
            raise NotCompiled
        if not self.said:
            self.said = True
            logging.getLogger("teaser_ros").warning(
                "Compiling kernels for this machine; this takes up to a minute, once"
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
