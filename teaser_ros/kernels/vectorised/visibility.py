"""Depth maps on the six faces of a cube around a viewpoint, in voxels. Infinite depth means nothing seen."""

from __future__ import annotations

import numpy as np

from ...geometry import apply
from ..types import (
    APART,
    EXPECTED_DEPTH,
    FACING_COSINE,
    MISSING,
    OCCLUSION_DEPTH,
    RANGE_FACTOR,
    RANGE_MARGIN,
    Doubles,
    Doubles2,
    Doubles3,
    Floats2,
    Floats3,
    Ints,
    Ints2,
)


def _cells(rays: Doubles2, side: int) -> tuple[Ints, Doubles]:
    x, y, z = np.ascontiguousarray(rays.T)
    on_x = (np.abs(x) >= np.abs(y)) & (np.abs(x) >= np.abs(z))
    on_z = ~on_x & (np.abs(z) > np.abs(y))
    major = np.where(on_x, x, np.where(on_z, z, y))
    per_major = 0.4999 * side / np.maximum(np.abs(major), 1e-6)
    u = (np.where(on_x, y, x) * per_major + side / 2).astype(np.int64)
    v = (np.where(on_z, y, z) * per_major + side / 2).astype(np.int64)
    face = 1 - on_x + on_z + 3 * (major < 0)
    return (face * side + u) * side + v, np.sqrt(x * x + y * y + z * z)


def project(points: Floats2, viewpoint: Doubles, depths: Floats3, hidden: Doubles) -> None:
    """Lower `depths` to the nearest point in each cell, and write how far behind that each point is."""
    cells, distances = _cells(points - viewpoint, depths.shape[1])
    np.minimum.at(depths.reshape(-1), cells, distances.astype(np.float32))
    hidden[:] = distances - depths.reshape(-1)[cells]


def free_space_violations(
    viewpoint: Doubles, depths: Floats3, points: Floats2, pose: Doubles2
) -> tuple[int, int]:
    """How many moved points lie well in front of what was seen, and how many are not well behind it."""
    cells, distances = _cells(apply(pose, points) - viewpoint, depths.shape[1])
    margins = depths.reshape(-1)[cells] - RANGE_FACTOR * distances - RANGE_MARGIN
    margins = margins[margins < np.inf]
    return int((margins > 0).sum()), int((margins > -OCCLUSION_DEPTH).sum())


def violations_of_each(viewpoint: Doubles, depths: Floats3, points: Floats2, poses: Doubles3) -> Ints2:
    """`free_space_violations` for each of many poses."""
    rays = poses[:, :3, :3] @ points.T + (poses[:, :3, 3] - viewpoint)[..., None]
    cells, distances = _cells(rays.transpose(1, 0, 2).reshape(3, -1).T, depths.shape[1])
    margins = (depths.reshape(-1)[cells] - RANGE_FACTOR * distances - RANGE_MARGIN).reshape(-1, len(points))
    seen = margins < np.inf
    return np.column_stack([(seen & (margins > least)).sum(axis=1) for least in (0, -OCCLUSION_DEPTH)])


def mark_missing(
    viewpoint: Doubles, depths: Floats3, points: Floats2, normals: Floats2, pose: Doubles2, states: Ints
) -> int:
    """Mark and count the moved points that are `APART` from the sensor's cloud, though it should see them."""
    rays = apply(pose, points) - viewpoint
    cells, distances = _cells(rays, depths.shape[1])
    margins = depths.reshape(-1)[cells] - RANGE_FACTOR * distances - RANGE_MARGIN
    facing = np.einsum("ij,ij->i", rays @ pose[:3, :3], normals) < -FACING_COSINE * distances
    expected = facing & (margins > -EXPECTED_DEPTH) & (margins < np.inf)
    missing = expected & (states == APART)
    states[missing] = MISSING
    return int(missing.sum())
