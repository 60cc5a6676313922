"""From a user's map, as points, a file or an occupancy grid, to one that scans can be placed in."""

from __future__ import annotations

import math
import os
from typing import Any

import numpy as np

from ..arrays import Array
from ..budget import Budget
from ..clouds.downsample import downsample, usable_sample
from ..clouds.gravity import up_of_map
from ..clouds.maps import PreparedMap, Raster
from ..clouds.prepared import PreparedCloud, prepare
from ..errors import InputError
from ..geometry import inverse, transform_from
from ..io import read_cloud_file
from ..io.crs import IN_METRES, check_units
from ..io.nav2 import OccupancyGrid, is_map, read_map
from ..settings import Settings
from ..verdict.preconditions import cloud_fault, is_empty
from .motion import as_scan

# The voxel size, in metres, is this share of the square root of the map's area, within these limits.
_SIZE_SHARE, _SIZES, _SIZE_2D = 1 / 200, (0.08, 0.35), 0.08
_COARSER, _MOST_TRIES = 1.4, 8  # where the map is too sparse for that
_SUPPORTED_SHARE = 0.6  # of the voxels, which must have enough neighbours for a normal
_FLAT = 0.01  # metres of height


def load_map(source: Any, settings: Settings) -> tuple[Array, PreparedMap]:
    """The map's points and its prepared form. One that cannot be used raises `InputError`."""
    if isinstance(source, str | os.PathLike):
        source = read_map(source) if is_map(source) else _read_points(source, settings)
    grid = source if isinstance(source, OccupancyGrid) else None
    points = as_scan(grid.points() if grid else source, "map", settings)
    if is_empty(points):
        raise InputError(
            f"the map has too few {'occupied cells' if grid else 'usable points'} to localise in"
        )
    sample = usable_sample(points, 20_000)
    planar = settings.motion == "planar" or bool(np.ptp(sample[:, 2]) < _FLAT)
    size = settings.voxel_size or (
        max(_SIZE_2D, grid.resolution if grid else 0) if planar else _size_for(sample)
    )
    for _ in range(1 if settings.voxel_size else _MOST_TRIES):
        cloud = prepare(points, size, np.zeros(3), planar, settings.threads, Budget())
        if cloud.counts.supported >= _SUPPORTED_SHARE * cloud.counts.voxels:
            break
        size *= _COARSER
    if fault := cloud_fault(cloud):
        raise InputError(
            f"the map cannot be used at a voxel size of {cloud.voxel_size:.2g} m ({fault}); is it in metres?"
        )
    up = np.array([0.0, 0.0, 1.0]) if planar else up_of_map(cloud)
    return points, PreparedMap(cloud, up, known_cells(grid, cloud) if grid else None)


def _read_points(path: str | os.PathLike, settings: Settings) -> Array:
    cloud = read_cloud_file(path, max_points=settings.max_points, sample_mesh=True)
    check_units([("the scans", IN_METRES), (os.fspath(path), cloud.crs)])
    return cloud.points


def known_cells(grid: OccupancyGrid, cloud: PreparedCloud) -> Raster:
    """Where the grid is free or occupied, in the local coordinates of the cloud that was made from it."""
    to_grid = inverse(grid.T_map_grid) @ transform_from(cloud.voxel_size * np.eye(3), cloud.origin)
    return Raster(np.pad((grid.free | grid.occupied).T, 1), to_grid[:2] / grid.resolution + [0, 0, 0, 1])


def _size_for(sample: Array) -> float:
    """A room needs a finer grid than a town."""
    cell = 2.0
    area = cell**2 * len(downsample(sample, cell, True, Budget()).keys)
    return round(float(np.clip(_SIZE_SHARE * math.sqrt(area), *_SIZES)), 2)
