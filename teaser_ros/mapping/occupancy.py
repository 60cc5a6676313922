"""Drawing a 2D occupancy map from scans at known poses."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..geometry import apply
from ..io import CloudFile
from ..io.nav2 import OccupancyGrid
from .building.ghosts import Ghosts
from .building.merge import Merger

_HIT_SHARE = 0.25  # of the rays that reach a cell, which must end there if it is to be occupied
_LONGEST_RAY = 2000  # cells; a stray return from further off must not fill the memory
_MOST_CELLS = 100_000_000
_MOST_RAYS = 2000  # of one scan that clear cells; all of them mark their ends
_BORDER = 2  # cells


def draw_grid(scans: Sequence[Array], poses: Sequence[Array], resolution: float = 0.05) -> OccupancyGrid:
    """From (N, 3) scans of finite points in their sensors' frames, each with its `T_map_sensor`."""
    drawing = GridDrawing(resolution)
    for scan, pose in zip(scans, poses, strict=True):
        drawing.add(apply(pose, scan), pose[:3, 3])
    return drawing.grid()


class GridDrawing:
    """Takes one scan at a time, in the map's frame, and grows to hold it."""

    def __init__(self, resolution: float, ghosts: Ghosts | None = None) -> None:
        """With `ghosts`, what later slices see through is cleared, however often it was seen before."""
        self._resolution, self._ghosts, self._ends = resolution, ghosts, Merger(resolution / 2)
        self._counts = np.zeros((2, 0, 0), np.int32)  # hits and passes, by row (y) and column (x)
        self._corner = np.zeros(2, np.int64)  # the cell (x, y) of the first of those
        self._bounds: Array | None = None  # the lowest and highest cell in use

    def add_slice(self, scan: CloudFile, heights: Sequence[float] | None) -> None:
        """Only the points between two heights above the scan's viewpoint, if those are given."""
        assert scan.viewpoint is not None
        above, (low, high) = scan.points[:, 2] - scan.viewpoint[2], heights or (-np.inf, np.inf)
        points = scan.points[(above >= low) & (above <= high)]
        self.add(points, scan.viewpoint)
        if self._ghosts:
            self._ghosts.add(scan.points, scan.viewpoint)
            self._ends.add(CloudFile(points))

    def add(self, points: Array, sensor: Array) -> None:
        rays = (points[:, :2] - sensor[:2]) / self._resolution
        lengths = np.linalg.norm(rays, axis=1)
        rays, lengths = rays[lengths < _LONGEST_RAY], lengths[lengths < _LONGEST_RAY]
        start = sensor[:2] / self._resolution
        self._hold(np.floor(np.vstack([start + rays, start])).astype(np.int64))
        start, strides = start - self._corner, np.array([1, self._counts.shape[2]])
        ended = (start + rays).astype(np.int64) @ strides
        rays, lengths = (values[:: len(rays) // _MOST_RAYS + 1] for values in (rays, lengths))
        counts = np.maximum(lengths - 1, 0).astype(np.int64)
        ray = np.repeat(np.arange(len(rays)), counts)
        along = np.arange(len(ray)) - np.repeat(np.cumsum(counts) - counts, counts)
        passed = (start + rays[ray] * (along / lengths[ray])[:, None]).astype(np.int64) @ strides
        hits, passes = self._counts.reshape(2, -1)
        # Each scan has one say on each cell, and a hit outranks a pass.
        before = passes[ended]
        passes[passed] += 1
        passes[ended] = before
        hits[ended] += 1

    def grid(self) -> OccupancyGrid:
        if self._bounds is None:
            raise InputError("there is no scan to draw a 2D map from")
        (left, bottom), (right, top) = self._bounds - self._corner
        hits, passes = self._counts[:, bottom : top + 1, left : right + 1]
        occupied = hits > _HIT_SHARE * (hits + passes)
        if self._ghosts:
            ends, stays = self._ends.cloud().points, np.zeros_like(occupied)
            cells = np.floor(ends[~self._ghosts.among(ends), :2] / self._resolution).astype(np.int64)
            stays.flat[np.ravel_multi_index((cells - self._bounds[0]).T[::-1], stays.shape, mode="clip")] = (
                True
            )
            occupied &= stays
        x, y = (self._bounds[0] * self._resolution).tolist()
        return OccupancyGrid(occupied, (passes > 0) & ~occupied, self._resolution, (x, y, 0.0))

    def _hold(self, cells: Array) -> None:
        low, high = cells.min(axis=0) - _BORDER, cells.max(axis=0) + _BORDER
        if self._bounds is None:
            self._corner = low
        else:
            low, high = np.minimum(low, self._bounds[0]), np.maximum(high, self._bounds[1])
        if np.prod(high - low + 1.0) > _MOST_CELLS:
            raise InputError(
                f"a 2D map with cells of {self._resolution:g} would have more than {_MOST_CELLS:,} of them; "
                "choose a coarser resolution"
            )
        self._bounds = np.array([low, high])
        lacking = np.array([self._corner - low, high + 1 - self._corner - self._counts.shape[:0:-1]])
        if (lacking > 0).any():
            before, after = np.where(lacking > 0, lacking + (high - low) // 8, 0)  # so that it seldom grows
            self._counts = np.pad(self._counts, [(0, 0), (before[1], after[1]), (before[0], after[0])])
            self._corner = self._corner - before
