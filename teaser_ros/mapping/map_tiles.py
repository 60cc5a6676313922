"""A map that is a folder of tiles, thinned tile by tile so that its raw points are never held at once."""

from __future__ import annotations

import os
from collections.abc import Iterator

import numpy as np

from ..arrays import Array
from ..budget import Budget
from ..clouds.downsample import occupied_voxels, usable_sample
from ..errors import InputError
from ..io import list_tiles, read_tiles
from ..io.crs import IN_METRES, check_units

_SAMPLE, _LEAST_SAMPLE = 100_000, 50  # points of all tiles, and of each


def sample_tiles(folder: str | os.PathLike, max_points: int) -> Array:
    """Enough points from all over the map to choose its voxel size."""
    each = max(_SAMPLE // len(list_tiles(folder)), _LEAST_SAMPLE)
    return np.concatenate([usable_sample(points, each) for points in _tile_points(folder, max_points)])


def thin_tiles(
    folder: str | os.PathLike, max_points: int, middle: Array, size: float, planar: bool
) -> tuple[Array, Array, Array]:
    """The arguments of `Map.set_surfaces`. `max_points` limits each tile, and the voxels of them all."""
    corner = np.round(middle / size) * [1, 1, not planar]
    # Arrays that grow in place are given back to the system, which thousands of small ones are not.
    keys, points, held = np.empty(0, np.int64), np.empty((0, 3), np.float32), 0
    for tile in _tile_points(folder, max_points):
        own, sums, _, _ = occupied_voxels(tile, size, planar, Budget(), corner)
        start, held = held, held + len(own)
        if held > max_points:
            raise InputError(
                f"{os.fspath(folder)}: its tiles fill more than max_points = {max_points:,} voxels; "
                "raise that, or voxel_size"
            )
        keys.resize(held, refcheck=False)
        points.resize((held, 3), refcheck=False)
        keys[start:], points[start:] = own, sums[:, :3] / sums[:, 3:]
    order = keys.argsort(kind="stable")  # which merges sorted runs
    keys.sort(kind="stable")
    is_first = np.ones(held, bool)  # a voxel on a border keeps one tile's point
    is_first[1:] = keys[1:] != keys[:-1]
    keys = keys[is_first]
    order = order[is_first]  # one at a time, to keep the peak low
    return points.take(order, axis=0), keys, corner * size


def _tile_points(folder: str | os.PathLike, max_points: int) -> Iterator[Array]:
    for tile in read_tiles(folder, max_points=max_points):
        check_units([("the scans", IN_METRES), (os.fspath(folder), tile.crs)])
        yield tile.points
