"""What a drive's scans clearly see through: the trails of people, and cars that have gone.

Each view votes on the map's points around it. A point is seen through only if the rays on all sides of it end
beyond it, which no wall or floor allows. Near views count more, since thin posts hide between the rays of far
ones, and later views outweigh earlier ones.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Array

_ROW = math.radians(0.5)
_WIDEST_GAP = 10  # rows between two rays that enclose a point
_COLUMNS, _CONTINUOUS = (360, 180, 120, 90), 0.75  # the finest at which this share of returns has a neighbour
_VIEW_VOXELS, _VIEW_SCANS = 2.0, 10  # a scan is a view after this much travel, or this many scans
_RADIUS_VOXELS, _NEAR_VOXELS = 60.0, 25.0  # within which a view votes, and has a whole vote
_MARGIN_VOXELS, _MARGIN_M, _RANGE_FACTOR = 0.5, 0.15, 1.01  # by which rays must pass beyond a point
_MEMORY, _LEAST_VOTES = 0.9, 1.2
_MAJORITY_2D = 2.5  # a laser sees a railing or a chair's leg only now and then
_THINNED_CELLS = 13, 5  # a scan that fills few columns was thinned, so each return stands for this many
_LONGEST = 6e4  # that float16 holds


class _RangeImage(NamedTuple):
    sensor: Array
    first_row: int
    ranges: Array  # in voxels: the nearest return in each cell, by elevation and azimuth


class Ghosts:
    """Give it a drive's scans in order, in a map's frame with z up."""

    def __init__(self, voxel_size: float) -> None:
        self._size, self._waited = voxel_size, 0
        self._views: list[_RangeImage] = []

    def add(self, points: Array, sensor: Array) -> None:
        self._waited += 1
        moved = not self._views or math.dist(sensor, self._views[-1].sensor) > _VIEW_VOXELS * self._size
        if len(points) and (moved or self._waited >= _VIEW_SCANS):
            self._waited, (rows, turns, lengths) = 0, _rays((points - sensor) / self._size)
            first, order = int(rows.min()), np.argsort(-lengths)
            for columns in _COLUMNS:
                ranges = np.full((rows.max() - first + 1, columns), np.inf, np.float16)
                cells = (rows - first) * columns + (turns * columns).astype(np.int64) % columns
                ranges.flat[cells[order]] = np.minimum(lengths[order], _LONGEST)
                seen = np.add.reduceat(np.isfinite(ranges), np.arange(0, len(ranges), 4)) > 0
                if np.count_nonzero(seen & np.roll(seen, 1, axis=1)) > _CONTINUOUS * np.count_nonzero(seen):
                    break
            self._views.append(_RangeImage(sensor, first, ranges))

    def among(self, points: Array) -> Array:
        """For each of a map's points, whether it has gone."""
        if not len(points):
            return np.zeros(0, bool)
        corner = points.min(axis=0)
        voxels = ((points - corner) / self._size).astype(np.float32)
        halves = (2 * voxels).astype(np.int64)
        strip, sides = int(2 * _RADIUS_VOXELS), halves.max(axis=0) + 1
        # One point is asked for each half voxel. They are sorted by strips of x, and then by y.
        keys = ((halves[:, 0] // strip * sides[1] + halves[:, 1]) * strip + halves[:, 0] % strip) * sides[2]
        keys, firsts, owners = np.unique(keys + halves[:, 2], return_index=True, return_inverse=True)
        voxels, lines = voxels[firsts], keys // (strip * sides[2])
        through, hit = np.zeros((2, len(firsts)), np.float32)
        for view in self._views:
            sensor = ((view.sensor - corner) / self._size).astype(np.float32)
            across = np.clip(2 * sensor[1] + [-strip, strip], 0, sides[1])
            ends = np.searchsorted(lines, (2 * sensor[0] // strip + np.c_[-1:2]) * sides[1] + across)
            near = np.concatenate([np.arange(*each) for each in ends])
            rays = voxels.take(near, 0) - sensor
            within = np.einsum("ij,ij->i", rays, rays) < _RADIUS_VOXELS**2
            near, (rows, turns, lengths) = near[within], _rays(rays.compress(within, 0))
            image = _enclosing(view.ranges)
            cells = rows - view.first_row + 1, (turns * image.shape[1]).astype(np.int64)
            beyond = image.take(np.ravel_multi_index(cells, image.shape, mode=("clip", "wrap"))) - lengths
            margin = max(_MARGIN_VOXELS, _MARGIN_M / self._size) + (_RANGE_FACTOR - 1) * lengths
            votes = (beyond > -margin).nonzero()[0]
            near, passes = near[votes], beyond[votes] > margin[votes]
            weights = np.minimum(_NEAR_VOXELS / np.maximum(lengths[votes], 1), 1) ** 2
            kept = _MEMORY**weights
            through[near], hit[near] = (
                kept * through[near] + weights * passes,
                kept * hit[near] + weights * ~passes,
            )
        majority = _MAJORITY_2D if sides[2] == 1 else 1.0
        return (through > np.maximum(majority * hit, _LEAST_VOTES))[owners]


def _rays(rays: Array) -> tuple[Array, Array, Array]:
    """Each one's row of elevation, its azimuth as a share of a turn, and its length."""
    x, y, z = np.ascontiguousarray(rays.T, np.float32)
    across = np.sqrt(x * x + y * y)
    rows = np.rint(np.arctan2(z, across) / _ROW).astype(np.int64)
    return rows, np.arctan2(y, x) / math.tau + 0.5, np.sqrt(across * across + z * z)


def _enclosing(ranges: Array) -> Array:
    """For each cell, the shortest of the rays that enclose it, or minus infinity if it is not enclosed.

    A row is added at each end.
    """
    from scipy import ndimage

    image = np.pad(ranges.astype(np.float32), [(1, 1), (0, 0)], constant_values=np.inf)
    if len(ranges) > 1:  # a 2D scanner has nothing above or below
        rows, last = np.arange(len(image))[:, None], len(image) - 1
        below = np.maximum.accumulate(np.where(image < np.inf, rows, 0))[:-2]
        above = np.minimum.accumulate(np.where(image < np.inf, rows, last)[::-1])[::-1][2:]
        shortest = np.minimum(*(np.take_along_axis(image, each, 0) for each in (below, above)))
        enclosed = (below > 0) & (above < last) & (above - below <= _WIDEST_GAP)
        if image.shape[1] < _COLUMNS[0]:
            image[1:-1] = ndimage.minimum_filter(image[1:-1], _THINNED_CELLS, mode=("nearest", "wrap"))
        image[1:-1] = np.where(enclosed, np.minimum(image[1:-1], shortest), np.inf)
    image[image == np.inf] = -np.inf
    return np.minimum(image, np.minimum(np.roll(image, 1, axis=1), np.roll(image, -1, axis=1)))
