"""Where a map knows that there is nothing: from its sensors' depth images, or from a level grid."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..geometry import apply

_ROWS, _COLUMNS_2D = 60, 180  # cells of 3° and 2°
_DENSE_RETURNS = 8  # a scan with this many in a cell gets cells of half the size
_RANGE_FACTOR = 1.03  # a ray must reach this much beyond a point to have passed through it
_ALMOST = 1 - 1e-5  # keeps the last angle inside the image

_COVERAGE_CELL, _COVERING_VOXELS = 5.0, 4
_HEADROOM = 3.0  # voxels above the highest point around, beyond which the map's sensor may not have looked
_MOST_CELLS = 2e7  # a stray far cluster must not fill the memory
_CHUNK = 1_000_000  # points


class DepthImage(NamedTuple):
    """The nearest return around each direction from `sensor`, by elevation and azimuth; 0 for none."""

    ranges: Array
    sensor: Array

    @classmethod
    def of(cls, points: Array, sensor: Array, planar: bool) -> DepthImage:
        from scipy import ndimage

        x, y, z = np.ascontiguousarray((points - sensor).T, np.float32)
        cells, distances = _ray_cells(x, y, z, *(shape := (1, _COLUMNS_2D) if planar else (_ROWS, 2 * _ROWS)))
        if not planar and len(cells) > _DENSE_RETURNS * np.count_nonzero(np.bincount(cells)):
            cells, distances = _ray_cells(x, y, z, *(shape := (2 * _ROWS, 4 * _ROWS)))
        nearest, order = np.full(shape, np.inf, np.float32), np.argsort(-distances)
        nearest.flat[cells[order]] = distances[order]
        around = ndimage.minimum_filter(nearest, 3, mode=("nearest", "wrap"))  # an edge is not free space
        return cls(np.where(nearest < np.inf, around, 0), sensor)


class Views:
    """Depth images with their poses, laid out so that all are asked at once."""

    def __init__(self, views: Sequence[tuple[Array, DepthImage]]) -> None:
        self._turns = np.array([pose[:3, :3].T for pose, _ in views], np.float32)
        self._sensors = np.array([apply(pose, image.sensor) for pose, image in views], np.float32)[:, :, None]
        self._shapes = np.transpose([image.ranges.shape for _, image in views])[:, :, None]
        self._firsts = np.cumsum([0] + [image.ranges.size for _, image in views[:-1]])[:, None]
        self._ranges = np.concatenate([image.ranges.ravel() for _, image in views])

    def saw_through(self, points: Array, margin: float) -> Array:
        rays = self._turns @ (points.T.astype(np.float32) - self._sensors)
        cells, distances = _ray_cells(*rays.swapaxes(0, 1), *self._shapes)
        return (self._ranges.take(cells + self._firsts) > _RANGE_FACTOR * distances + margin).any(axis=0)


def _ray_cells(x: Array, y: Array, z: Array, rows: Any, columns: Any) -> tuple[Array, Array]:
    """Each ray's cell in an image of this shape, and its length."""
    across = np.sqrt(x * x + y * y)
    cells = ((np.arctan2(y, x) * _ALMOST / math.tau + 0.5) * np.float32(columns)).astype(np.int64)
    if np.max(rows) == 1:
        return cells, across
    cells += columns * ((np.arctan2(z, across) * _ALMOST / math.pi + 0.5) * np.float32(rows)).astype(np.int64)
    return cells, np.sqrt(across * across + z * z)


class Raster(NamedTuple):
    """Values on a level grid, with a border of cells that stand for everything outside."""

    values: Array
    to_cells: Array  # (2, 4), from the points' coordinates

    def cells(self, points: Array) -> Array:
        x, y = (self.to_cells[:, :3].dot(points.T) + self.to_cells[:, 3:]).astype(np.int64)
        return np.ravel_multi_index((x, y), self.values.shape, mode="clip")

    def at(self, points: Array) -> Array:
        return self.values.take(self.cells(points))


def level_bounds(points: Array, level: Array) -> Array:
    """(2, 3): the lowest and highest coordinates of points after the rotation `level`."""
    parts = (level @ points[start : start + _CHUNK].T for start in range(0, len(points), _CHUNK))
    ends = [(part.min(axis=1), part.max(axis=1)) for part in parts]
    return np.array([np.min(ends, axis=(0, 1)), np.max(ends, axis=(0, 1))]) if ends else np.zeros((2, 3))


def coverage_of(points: Array, level: Array, bounds: Array, planar: bool) -> Raster:
    """For a map that is only a cloud, in voxels: the height below which it covers each cell.

    Cells with next to no points are not covered.
    """
    from scipy import ndimage

    low, high = bounds[:, :2]
    cell = max(_COVERAGE_CELL, math.sqrt(float(np.prod(high - low)) / _MOST_CELLS))
    highest = np.full(((high - low) / cell).astype(np.int64) + 9, -np.inf, np.float32)
    raster, counts = Raster(highest, np.column_stack([level[:2], 4 * cell - low]) / cell), np.zeros(())
    for part in np.split(points, range(_CHUNK, len(points), _CHUNK)):
        cells = raster.cells(part)
        np.maximum.at(highest.reshape(-1), cells, part @ level[2].astype(np.float32))
        counts = counts + np.bincount(cells, minlength=highest.size).reshape(highest.shape)
    covered = ndimage.maximum_filter(np.greater(counts, 0), 5) if planar else counts >= _COVERING_VOXELS
    return raster._replace(values=np.where(covered, ndimage.maximum_filter(highest, 9) + _HEADROOM, -np.inf))
