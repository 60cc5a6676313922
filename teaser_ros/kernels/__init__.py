"""The hot loops, and the one place that chooses between their two forms.

Each family is a module in `vectorised` (NumPy and SciPy) and one of the same name and functions in
`compiled` (Numba). Stages write `kernels.graph.connect(...)`, and the family is imported on first use.

Where nothing is compiled yet, NumPy answers until Numba can take over, which may be between any two calls.
So each form must take what the other gives. Functions that share a private table are called through one
reference to their family.
"""

from __future__ import annotations

import contextlib
import importlib
import logging
import os
import threading
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import TYPE_CHECKING

from ..errors import InputError
from . import compiling

if TYPE_CHECKING:
    from .vectorised import (
        boxes,
        clique,
        colours,
        evidence,
        features,
        fit,
        graph,
        maps,
        matching,
        misses,
        neighbours,
        poses,
        rows,
        shifts,
        surfaces,
        visibility,
        voting,
    )

__all__ = [
    "boxes",
    "clique",
    "colours",
    "evidence",
    "features",
    "fit",
    "graph",
    "maps",
    "misses",
    "matching",
    "neighbours",
    "poses",
    "rows",
    "shifts",
    "visibility",
    "surfaces",
    "voting",
]

_FOLDERS = {"numba": "compiled", "numpy": "vectorised"}
_LOG = logging.getLogger("teaser_ros")
_chosen: str | None = None
_forced = False  # by TEASER_BACKEND or `using`
_standing_in = False  # NumPy, for kernels that are not compiled yet
_loaded: set[str] = set()
_switching = threading.RLock()


def backend() -> str:
    """The one in use now: "numba" or "numpy". The variable TEASER_BACKEND forces either."""
    with _switching:
        if _chosen is None:
            wanted = os.environ.get("TEASER_BACKEND", "")
            _switch(_choose(wanted), forced=bool(wanted))
        assert _chosen is not None
        return _chosen


def _choose(wanted: str) -> str:
    if wanted not in ("", *_FOLDERS):
        raise InputError(f"TEASER_BACKEND must be numba or numpy, not {wanted!r}")
    if wanted == "numpy":
        return wanted
    try:
        importlib.import_module("numba")
    except Exception as error:  # a Numba built for another NumPy fails in more ways than ImportError
        if wanted:
            raise InputError(f"TEASER_BACKEND is numba, which does not import: {error}") from error
        _do_without(error)
        return "numpy"
    return "numba"


def _do_without(error: Exception) -> None:
    _LOG.warning(
        "Numba is not available (%s); using NumPy, which gives the same answers more slowly. "
        "docs/install.md says how to add it.",
        str(error).strip().partition("\n")[0],
    )


def ready(*families: str) -> None:
    """Load these families now, so that no deadline pays for it."""
    while not _loaded.issuperset(families):  # one of them may change the back end
        for family in families:
            __getattr__(family)


def compile_all() -> None:
    """Wait until every family is at its full speed."""
    if backend() == "numba" or _standing_in:
        _take_over(lambda: compiling.compile_here(__all__))
    ready(*__all__)


@contextlib.contextmanager
def using(name: str) -> Iterator[None]:
    """Switch the whole process to one back end for a while. For tests and benchmarks."""
    before, forced = (None if _standing_in else _chosen), _forced
    _switch(_choose(name), forced=True)
    try:
        yield
    finally:
        _switch(before, forced=forced)


def _switch(name: str | None, *, forced: bool = False, standing_in: bool = False) -> None:
    global _chosen, _forced, _standing_in
    with _switching:
        _chosen, _forced, _standing_in = name, forced, standing_in
        _loaded.clear()
        for family in __all__:
            globals().pop(family, None)


def _take_over(load: Callable[[], None]) -> None:
    """Change to Numba once `load` has succeeded, or else to NumPy for good."""
    try:
        load()
    except Exception as error:
        if _forced:
            raise
        _do_without(error)
        _switch("numpy")
    with _switching:
        if _standing_in:
            _switch("numba")


def _import(family: str) -> ModuleType:
    if backend() == "numba" and not _forced:
        try:
            return compiling.from_cache(family)
        except compiling.NotCompiled:
            _switch("numpy", standing_in=True)
            compiling.in_background(__all__, _take_over)
        except Exception as error:  # a Numba that has changed what the kernels rely on
            _do_without(error)
            _switch("numpy")
    return importlib.import_module(f".{_FOLDERS[backend()]}.{family}", __name__)


def __getattr__(family: str) -> ModuleType:
    if family not in __all__:
        raise AttributeError(family)
    with _switching:
        module = globals()[family] = _import(family)
        _loaded.add(family)
    return module


def _after_fork() -> None:
    """The thread that waits for the compiled kernels stays with the parent."""
    global _switching
    _switching = threading.RLock()
    if _standing_in:
        _switch(None)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
