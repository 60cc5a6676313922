"""Neighbour search among downsampled points, in voxels."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from ...geometry import apply
from ..tree import Tree as Tree
from ..types import SPARE_INDICES, Doubles2, Floats2, Indices, Ints


class Index:
    """Over points that lie in different voxels, in the order of their ascending Morton `keys`."""

    def __init__(self, points: Floats2, keys: Ints) -> None:
        self._tree = cKDTree(points, balanced_tree=False)

    def within(self, radius: float, start: int, stop: int) -> tuple[Ints, Indices]:
        """For a range of points, the others nearer than `radius`: the k-th has found[ends[k]:ends[k + 1]].

        `SPARE_INDICES` zeros follow the last list.
        """
        return self.around(radius, np.arange(start, stop))

    def around(self, radius: float, rows: Ints) -> tuple[Ints, Indices]:
        """The same for any ascending rows."""
        part = cKDTree(self._tree.data[rows], balanced_tree=False)
        pairs = part.sparse_distance_matrix(self._tree, radius, output_type="ndarray")
        codes = (pairs["i"] << 32 | pairs["j"])[(rows[pairs["i"]] != pairs["j"]) & (pairs["v"] < radius)]
        codes.sort()
        found = np.zeros(len(codes) + SPARE_INDICES, np.int32)
        found[: len(codes)] = codes
        return np.searchsorted(codes, np.arange(len(rows) + 1) << 32), found

    def nearest(self, queries: Floats2, pose: Doubles2, radius: float, found: Ints) -> None:
        """Write each moved query's nearest point within `radius`, or -1, over the guesses in `found`."""
        distances, nearest = self._tree.query(apply(pose, queries), distance_upper_bound=radius)
        found[:] = np.where(distances < radius, nearest, -1)
