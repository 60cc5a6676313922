"""A scan that has no normals of its own, against the `nearest` points of a map, which are -1 for none."""

from __future__ import annotations

import numpy as np

from ...geometry import apply
from ..types import Doubles, Doubles2, Flags, Floats2, Ints


def equations(
    scan: Floats2,
    points: Floats2,
    surface: Floats2,
    normals: Floats2,
    nearest: Ints,
    pose: Doubles2,
    radius: float,
    kernel_width: float,
    out: Doubles2,
) -> int:
    """As `surfaces.plane_equations`, but along the map's normals, for a turn about the sensor, and only for
    the pairs within `radius` by the map's `points`, which are those that its tree holds. A point whose
    normal is zero gives no equation."""
    rows = np.flatnonzero(nearest >= 0)
    arms = scan[rows] @ pose[:3, :3].T
    offsets = points[nearest[rows]] - pose[:3, 3] - arms
    close = np.einsum("ij,ij->i", offsets, offsets) < radius**2
    close &= normals[nearest[rows]].any(axis=1)
    rows, arms = rows[close], arms.compress(close, axis=0)
    facing = normals[nearest[rows]]
    residuals = np.einsum("ij,ij->i", facing, surface[nearest[rows]] - pose[:3, 3] - arms)
    weights = 1 / (1 + (residuals / kernel_width) ** 2)
    out[: len(rows), :7] = weights[:, None] * np.column_stack([facing, np.cross(arms, facing), residuals])
    out[: len(rows), 7] = rows
    return len(rows)


def touch(
    scan: Floats2,
    surface: Floats2,
    normals: Floats2,
    nearest: Ints,
    pose: Doubles2,
    up: Doubles,
    most_height: float,
    radius: float,
    level_cosine: float,
) -> tuple[Flags, Flags, int, float]:
    """Which points lie on an upright surface, and which on none; the count of the first, and the sum of their
    squared heights. On an upright surface a point must be within `radius`; on a level one, its plane
    will do."""
    offsets, facing = apply(pose, scan) - surface.take(nearest, 0), normals.take(nearest, 0)
    heights = np.einsum("ij,ij->i", offsets, facing)
    in_plane = (nearest >= 0) & (np.abs(heights) < most_height)
    floor = in_plane & (np.abs(facing @ up) > level_cosine)
    on = in_plane & ~floor & (np.einsum("ij,ij->i", offsets, offsets) < radius**2)
    return on, ~(on | floor), int(np.count_nonzero(on)), float(heights[on] @ heights[on])
