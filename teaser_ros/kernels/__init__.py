"""The hot loops, and the one place that chooses between their two forms.

Each family is a module in `vectorised` (NumPy and SciPy) and one of the same name and functions in
`compiled` (Numba). Stages write `kernels.graph.connect(...)`, and the family is imported on first use.
"""

from __future__ import annotations

import contextlib
import importlib
import logging
import os
from collections.abc import Iterator
from types import ModuleType
from typing import TYPE_CHECKING

from ..errors import InputError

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
_chosen: str | None = None
_loaded: set[str] = set()


def backend() -> str:
    """ "numba" where it imports, else "numpy". The variable TEASER_BACKEND forces either."""
    global _chosen
    if _chosen is None:
        _chosen = _choose(os.environ.get("TEASER_BACKEND", ""))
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
        logging.getLogger("teaser_ros").warning(
            "Numba is not available (%s); using NumPy, which gives the same answers more slowly. "
            "docs/install.md says how to add it.",
            error,
        )
        return "numpy"
    return "numba"


def ready(*families: str) -> None:
    """Load or compile these families now, so that no deadline pays for it."""
    if not _loaded.issuperset(families):
        for family in families:
            __getattr__(family)


@contextlib.contextmanager
def using(name: str) -> Iterator[None]:
    """Switch the whole process to one back end for a while. For tests and benchmarks."""
    before = _chosen
    _switch(_choose(name))
    try:
        yield
    finally:
        _switch(before)


def _switch(name: str | None) -> None:
    global _chosen
    _chosen = name
    _loaded.clear()
    for family in __all__:
        globals().pop(family, None)


def __getattr__(family: str) -> ModuleType:
    if family not in __all__:
        raise AttributeError(family)
    module = globals()[family] = importlib.import_module(f".{_FOLDERS[backend()]}.{family}", __name__)
    _loaded.add(family)
    return module
