"""Keypoints and their fast point feature histograms (FPFH)."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .. import kernels
from ..arrays import Array
from ..budget import Budget
from ..kernels.threads import ranges, spread
from ..kernels.types import BINS, FLAT_BINS
from .normals import POINTS_PER_CALL, padded

_RADIUS = 5.0
_PLANAR_RADIUS = 15.0  # a line has far fewer points in a ball than a surface has
_OWN_SHARE = 3.0  # of a point's own histogram, against the mean of its neighbours'
_KEPT = 0.75
_LEAST_NEIGHBOURS = 5
MANY_VOXELS = 150_000  # beyond which memory matters more than a little time


class Features(NamedTuple):
    points: Array  # (K, 3)
    normals: Array
    descriptors: Array  # (K, D) float32; near in Euclidean distance means alike
    rows: Array  # in the caller's cloud, or among the caller's keypoints


def describe(
    points: Array,
    normals: Array,
    rows: Array,
    tree: Any,
    signed: bool,
    planar: bool,
    threads: int,
    budget: Budget,
) -> Features:
    """With `signed`, the normals' signs count, which tells a ridge from a valley.

    The flattest points are left out: they match anything, and a LiDAR's ground rings match themselves.
    """
    blended, sizes = _histograms(points, normals, tree, signed, planar, threads, budget)
    kept = np.flatnonzero(sizes >= _LEAST_NEIGHBOURS)
    if len(kept):
        flatness = np.add.reduce([blended[:, column] for column in FLAT_BINS])[kept]
        kept = kept[flatness <= np.partition(flatness, int(_KEPT * len(kept)))[int(_KEPT * len(kept))]]
    return Features(*(part.take(kept, axis=0) for part in (points, normals, blended, rows)))


def _histograms(
    points: Array, normals: Array, tree: Any, signed: bool, planar: bool, threads: int, budget: Budget
) -> tuple[Array, Array]:
    """Each point's descriptor, and how many neighbours it has."""
    simple, blended = (np.empty((len(points), BINS), np.float32) for _ in range(2))
    oriented = padded(points), padded(normals)

    kept_lists: dict[int, tuple[Array, Array]] = {}

    def neighbours(part: tuple[int, int]) -> tuple[Array, Array]:
        budget.check("features")
        return kept_lists.pop(part[0], None) or tree.within(_PLANAR_RADIUS if planar else _RADIUS, *part)

    def count(part: tuple[int, int]) -> None:
        ends, found = neighbours(part)
        kernels.features.histograms(oriented[0], oriented[1], part[0], ends, found, signed, simple)
        if part[0] < MANY_VOXELS:  # the lists of the rest are found again, since they take so much memory
            kept_lists[part[0]] = ends, found

    def blend(part: tuple[int, int]) -> Array:
        ends, found = neighbours(part)
        kernels.features.blend(simple, part[0], ends, found, _OWN_SHARE, blended)
        return np.diff(ends)

    spread(count, parts := ranges(len(points), POINTS_PER_CALL), threads)
    return blended, np.concatenate(spread(blend, parts, threads))
