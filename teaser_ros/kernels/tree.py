"""A search tree that outlives a change of back end."""

from __future__ import annotations

from typing import Any

from .. import kernels
from .types import Doubles2, Floats2, Indices, Ints


class Tree:
    """The `neighbours.Index` of the back end in use, which `vectorised.neighbours` documents."""

    def __init__(self, points: Floats2, keys: Ints) -> None:
        self._given = points, keys
        self._index = kernels.neighbours.Index(points, keys)

    def __reduce__(self) -> tuple[Any, ...]:
        return Tree, self._given

    def within(self, radius: float, start: int, stop: int) -> tuple[Ints, Indices]:
        return self._current().within(radius, start, stop)

    def around(self, radius: float, rows: Ints) -> tuple[Ints, Indices]:
        return self._current().around(radius, rows)

    def nearest(self, queries: Floats2, pose: Doubles2, radius: float, found: Ints) -> None:
        self._current().nearest(queries, pose, radius, found)

    def _current(self) -> Any:
        if not isinstance(self._index, kind := kernels.neighbours.Index):
            self._index = kind(*self._given)
        return self._index
