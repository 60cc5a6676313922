"""Arithmetic on neighbour lists, with one column for each pair.

Points and normals come as rows of four, as `clouds.normals.padded` makes them.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from ..types import Floats, Floats2, Indices, Ints

_PAIRS = 40_000  # few enough for the processor's cache, yet threads seldom wait for the interpreter's lock


class Lists:
    """The lists of some consecutive points, `rows`."""

    def __init__(self, first: int, ends: Ints, found: Indices) -> None:
        self.rows, self.counts = slice(first, first + len(ends) - 1), np.diff(ends)
        self._others = found[ends[0] : ends[-1]].astype(np.intp)
        self._filled = np.flatnonzero(self.counts)
        self._starts = ends[self._filled] - ends[0]

    def repeated(self, values: Floats2) -> Floats2:
        """From one column for each point to one for each pair."""
        return np.repeat(values, self.counts, axis=-1)

    def far_ends(self, values: Floats2) -> Floats2:
        return np.ascontiguousarray(values.take(self._others, axis=0).T[:3])

    def offsets(self, points: Floats2) -> Floats2:
        offsets = self.far_ends(points)
        offsets -= self.repeated(points[self.rows, :3].T)
        return offsets

    def summed(self, values: Floats2) -> Floats2:
        """Over each point's pairs, along the last axis."""
        sums = np.zeros((*values.shape[:-1], len(self.counts)))
        if len(self._filled):
            sums[..., self._filled] = np.add.reduceat(values, self._starts, axis=-1)
        return sums


def pieces(start: int, ends: Ints, found: Indices) -> Iterator[Lists]:
    cuts = {0, len(ends) - 1, *np.searchsorted(ends, np.arange(0, ends[-1], _PAIRS)).tolist()}
    for first, last in itertools.pairwise(sorted(cuts)):
        yield Lists(start + first, ends[first : last + 1], found)


def dots(first: Floats2, second: Floats2) -> Floats:
    return np.einsum("ij,ij->j", first, second)
