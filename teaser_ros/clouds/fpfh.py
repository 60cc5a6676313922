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
    simple, blended = np.empty((2, len(points), BINS), np.float32)
    oriented = padded(points), padded(normals)

    def count(part: tuple[int, int]) -> tuple[int, Array, Array]:
        budget.check("features")
        ends, found = tree.within(_PLANAR_RADIUS if planar else _RADIUS, *part)
        kernels.features.histograms(*oriented, part[0], ends, found, signed, simple)
        return part[0], ends, found

    def blend(lists: tuple[int, Array, Array]) -> Array:
        budget.check("features")
        kernels.features.blend(simple, *lists, _OWN_SHARE, blended)
        return np.diff(lists[1])

    sizes = spread(blend, spread(count, ranges(len(points), POINTS_PER_CALL), threads), threads)
    kept = np.flatnonzero(np.concatenate(sizes) >= _LEAST_NEIGHBOURS)
    if len(kept):
        flatness = np.add.reduce([blended[:, column] for column in FLAT_BINS])[kept]
        kept = kept[flatness <= np.partition(flatness, int(_KEPT * len(kept)))[int(_KEPT * len(kept))]]
    return Features(*(part.take(kept, axis=0) for part in (points, normals, blended, rows)))
