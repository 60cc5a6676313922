"""Where a map knows that there is nothing: from its sensors' depth images, or from a level grid."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array

_ROWS, _COLUMNS_2D = 60, 180  # cells of 3° and 2°
_DENSE_RETURNS = 8  # a scan with this many in a cell gets cells of half the size
_RANGE_FACTOR = 1.03  # a ray must reach this much beyond a point to have passed through it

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

        cells, distances, shape = _ray_cells(points - sensor, 1 if planar else _ROWS)
        if not planar and len(cells) > _DENSE_RETURNS * np.count_nonzero(np.bincount(cells)):
            cells, distances, shape = _ray_cells(points - sensor, 2 * _ROWS)
        nearest, order = np.full(shape, np.inf, np.float32), np.argsort(-distances)
        nearest.flat[cells[order]] = distances[order]
        around = ndimage.minimum_filter(nearest, 3, mode=("nearest", "wrap"))  # an edge is not free space
        return cls(np.where(nearest < np.inf, around, 0), sensor)

    def saw_through(self, points: Array, margin: float) -> Array:
        cells, distances, _ = _ray_cells(points - self.sensor, len(self.ranges))
        return self.ranges.take(cells) > _RANGE_FACTOR * distances + margin


def _ray_cells(rays: Array, rows: int) -> tuple[Array, Array, tuple[int, int]]:
    """Each ray's cell and length in an image with this many rows of elevation, and the image's shape."""
    columns = _COLUMNS_2D if rows == 1 else 2 * rows
    x, y, z = np.ascontiguousarray(rays.T, np.float32)
    across = np.sqrt(x * x + y * y)
    cells = ((np.arctan2(y, x) / math.tau + 0.5) * columns).astype(np.int64) % columns
    if rows > 1:
        elevations = ((np.arctan2(z, across) / math.pi + 0.5) * rows).astype(np.int64)
        cells += columns * np.minimum(elevations, rows - 1)
    return cells, np.sqrt(across * across + z * z), (rows, columns)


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
