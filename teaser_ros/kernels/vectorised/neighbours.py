"""Neighbour search among downsampled points, in voxels."""

from __future__ import annotations

import functools

import numpy as np
from scipy.spatial import cKDTree

from ...geometry import apply
from ..tree import Tree as Tree
from ..types import SPARE_INDICES, Doubles2, Floats2, Indices, Ints

_LEAF, _BLOCK = 8, 64  # points that share a box, on average, and that share a matrix product


class Index:
    """Over points that lie in different voxels, in the order of their ascending Morton `keys`."""

    def __init__(self, points: Floats2, keys: Ints) -> None:
        self._lifted, self._keys = np.ones((len(points), 5)), keys  # x, y, z, their squares' sum, and 1
        self._points = self._lifted[:, :3]
        self._points[:] = points
        self._lifted[:, 3] = np.einsum("ij,ij->i", self._points, self._points)

    @functools.cached_property
    def _tree(self) -> cKDTree:
        return cKDTree(self._points, balanced_tree=False, compact_nodes=False)

    @functools.cached_property
    def _leaves(self) -> tuple[Ints, Doubles2, Doubles2]:
        return _boxes(self._points, self._keys, _LEAF)

    def within(self, radius: float, start: int, stop: int) -> tuple[Ints, Indices]:
        """For a range of points, the others nearer than `radius`: the k-th has found[ends[k]:ends[k + 1]].

        `SPARE_INDICES` zeros follow the last list.
        """
        # Consecutive points lie together, so a product with the leaves near them beats the tree's walk.
        edges, lows, highs = _boxes(self._points[start:stop], self._keys[start:stop], _BLOCK)
        candidates, spans = self._near(lows - radius, highs + radius)
        own, table = self._points[start:stop], self._lifted.take(candidates, axis=0)
        # Its product with a row of the table is their squared distance, less the squared radius.
        queries = np.column_stack([-2 * own, np.ones(len(own)), self._lifted[start:stop, 3] - radius**2])
        counts, found, steps = [np.zeros(1, np.int64)], [], np.arange(2 * _BLOCK + 1)
        for first, last, low, high in zip(edges[:-1], edges[1:], spans[:-1], spans[1:], strict=True):
            others, width, size = candidates[low:high], high - low, last - first
            close = (queries[first:last] @ table[low:high].T < 0).ravel()
            close[others.searchsorted(start + first) :: width + 1][:size] = False  # each point itself
            hits, row_starts = close.nonzero()[0], width * steps[: size + 1]
            ends = hits.searchsorted(row_starts)
            counts.append(ends[1:] - ends[:-1])
            found.append(others.take(hits - row_starts[:-1].repeat(counts[-1])))
        return np.concatenate(counts).cumsum(), np.concatenate([*found, np.zeros(SPARE_INDICES, np.int32)])

    def _near(self, lows: Doubles2, highs: Doubles2) -> tuple[Indices, Ints]:
        """For each box in turn, the ascending points of the leaves that touch it, and the lists' ends."""
        edges, leaf_lows, leaf_highs = self._leaves
        low, high = lows.min(axis=1, initial=np.inf)[:, None], highs.max(axis=1, initial=-np.inf)[:, None]
        leaves = np.flatnonzero(((leaf_lows < high) & (leaf_highs > low)).all(axis=0))
        touching = (leaf_lows[:, None, leaves] < highs[..., None]) & (
            leaf_highs[:, None, leaves] > lows[..., None]
        )
        boxes, places = np.nonzero(touching.all(axis=0))
        firsts, lasts = edges[leaves[places]], edges[leaves[places] + 1]
        ends = np.concatenate([[0], (lasts - firsts).cumsum()])
        points = np.arange(ends[-1]) + (firsts - ends[:-1]).repeat(lasts - firsts)
        return points.astype(np.int32), ends[boxes.searchsorted(np.arange(lows.shape[1] + 1))]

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


def _boxes(points: Doubles2, keys: Ints, size: int) -> tuple[Ints, Doubles2, Doubles2]:
    """Runs of under twice `size` points, cut where keys differ most: their edges, and (3, K) corners."""
    steps = np.zeros((len(keys) + size - 1) // size * size, np.int64)
    steps[1 : len(keys)] = keys[1:] ^ keys[:-1]
    cuts = steps.reshape(-1, size).argmax(axis=1) + np.arange(0, len(keys), size)
    starts = np.union1d(cuts, np.arange(len(keys[:1])))
    lows, highs = (extreme.reduceat(points.T, starts, axis=1) for extreme in (np.minimum, np.maximum))
    return np.append(starts, len(keys)), np.ascontiguousarray(lows), np.ascontiguousarray(highs)
