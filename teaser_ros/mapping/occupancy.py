"""Drawing a 2D occupancy map from scans at known poses."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..geometry import apply
from ..io.nav2 import OccupancyGrid

_HIT_SHARE = 0.25  # of the rays that reach a cell, which must end there if it is to be occupied


def draw_grid(scans: Sequence[Array], poses: Sequence[Array], resolution: float = 0.05) -> OccupancyGrid:
    """From (N, 3) scans of finite points in their sensors' frames, each with its `T_map_sensor`."""
    ends = [apply(pose, scan)[:, :2] for scan, pose in zip(scans, poses, strict=True)]
    everything = np.vstack([*ends, *(pose[:2, 3] for pose in poses)])
    low = everything.min(axis=0) - 2 * resolution
    width, height = (np.ptp(everything, axis=0) / resolution).astype(np.int64) + 5
    hits, passes = np.zeros((2, height * width), np.int32)
    for points, pose in zip(ends, poses, strict=True):
        start, rays = (pose[:2, 3] - low) / resolution, (points - pose[:2, 3]) / resolution
        lengths = np.linalg.norm(rays, axis=1)
        counts = np.maximum(lengths - 1, 0).astype(np.int64)
        ray = np.repeat(np.arange(len(rays)), counts)
        along = np.arange(len(ray)) - np.repeat(np.cumsum(counts) - counts, counts)
        passed = (start + rays[ray] * (along / lengths[ray])[:, None]).astype(np.int64) @ [1, width]
        ended = (start + rays).astype(np.int64) @ [1, width]
        passes[np.setdiff1d(passed, ended)] += 1  # each scan has one say on each cell
        hits[ended] += 1
    occupied = hits > _HIT_SHARE * (hits + passes)
    free = (passes > 0) & ~occupied
    origin = float(low[0]), float(low[1]), 0.0
    return OccupancyGrid(occupied.reshape(height, width), free.reshape(height, width), resolution, origin)
