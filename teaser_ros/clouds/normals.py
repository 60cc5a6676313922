"""Surface normals."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .. import kernels
from ..arrays import Array
from ..budget import Budget
from ..kernels.threads import ranges, spread

# Weights fall to zero here. Dense surfaces get a plane from about two voxels, and sparse rings still reach.
RADIUS = 3.2
POINTS_PER_CALL = 3000


class Planes(NamedTuple):
    normals: Array  # (N, 3), of either sign
    surface: Array  # (N, 3) each point moved along its normal into the middle of a noisy, thick surface
    # (N, 2): the mean height of the neighbours along the normal, which is negative on a ridge or a knob,
    # and their thickness, which is the deviation of those heights.
    shapes: Array
    neighbours: Array  # (N,)


def padded(vectors: Array) -> Array:
    """Rows of four, which a kernel loads in one step."""
    rows = np.zeros((len(vectors), 4), np.float32)
    rows[:, 0], rows[:, 1], rows[:, 2] = vectors.T
    return rows


def fit_planes(points: Array, tree: Any, planar: bool, threads: int, budget: Budget) -> Planes:
    rows = padded(points)
    out, counts = np.empty((len(points), 6), np.float32), np.empty(len(points), np.int64)

    def fit(part: tuple[int, int]) -> None:
        budget.check("normals")
        ends, found = tree.within(RADIUS, *part)
        kernels.surfaces.fit_planes(rows, part[0], ends, found, RADIUS, planar, out)
        counts[part[0] : part[1]] = np.diff(ends)

    spread(fit, ranges(len(points), POINTS_PER_CALL), threads)
    return Planes(
        np.ascontiguousarray(out[:, :3]), points + out[:, 5:] * out[:, :3], out[:, 3:5].copy(), counts
    )
