"""From a user's map, as points, files or an occupancy grid, to one that scans can be placed in."""

from __future__ import annotations

import functools
import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Array
from ..budget import Budget
from ..clouds.downsample import downsample, usable_sample
from ..clouds.gravity import up_of_map
from ..errors import InputError
from ..geometry import apply, inverse
from ..io import read_cloud_file
from ..io.crs import IN_METRES, check_units
from ..io.nav2 import OccupancyGrid, is_map, read_map
from ..scan_matching.free_space import Raster
from ..scan_matching.map import Map
from ..scan_matching.motion import as_scan
from ..scan_matching.scan import is_2d
from ..settings import Settings
from ..verdict.preconditions import is_empty
from .map_tiles import sample_tiles, thin_tiles

# The voxel size, in metres, is this share of the square root of the map's area, within these limits.
_SIZE_SHARE, _SIZES, _SIZE_2D = 1 / 200, (0.08, 0.35), 0.08
_COARSER, _MOST_TRIES = 1.4, 8  # where the map is too sparse for that
# This share of the voxels must have this many neighbours, in 3D and in 2D, to give a normal.
_SUPPORTED_SHARE, _SUPPORTING_NEIGHBOURS = 0.6, {False: 7, True: 2}
_SAMPLE, _LEAST_VOXELS = 2000, 30
_MOST_TILE_POINTS = 1_000_000  # that are kept beside the surfaces, to show the map and to find its floors


def load_map(source: Any, settings: Settings) -> tuple[Array, Map]:
    """The map's points and its prepared form. One that cannot be used raises `InputError`."""
    is_path = isinstance(source, str | os.PathLike)
    folder = source if is_path and os.path.isdir(source) else None
    if folder:
        source = sample_tiles(folder, settings.max_points)
    elif is_path:
        source = read_map(source) if is_map(source) else _read_points(source, settings)
    grid = source if isinstance(source, OccupancyGrid) else None
    points = as_scan(grid.points() if grid else source, "map", settings)
    if is_empty(points):
        raise InputError(
            f"the map has too few {'occupied cells' if grid else 'usable points'} to localise in"
        )
    planar = settings.motion == "planar" or is_2d(points)
    size = settings.voxel_size or (
        max(_SIZE_2D, grid.resolution if grid else 0) if planar else _size_for(points)
    )
    thin = (
        functools.partial(thin_tiles, folder, settings.max_points, np.median(points, axis=0))
        if folder
        else functools.partial(_thin, _outline(grid) if grid else points)
    )
    site = _sized_map(thin, size, planar, 1 if settings.voxel_size else _MOST_TRIES)
    if folder:
        voxels = site.surfaces.points
        points = site.origin + site.voxel_size * voxels[:: len(voxels) // _MOST_TILE_POINTS + 1].astype(float)
    if grid:
        to_cells = inverse(grid.T_map_grid)[:2] / grid.resolution + [0, 0, 0, 1]
        site.free_cells = Raster(np.pad((grid.free | grid.occupied).T, 1), to_cells)
    return points, site


def _thin(points: Array, size: float, planar: bool) -> tuple[Array, Array, Array]:
    voxels = downsample(points, size, planar, Budget())
    return voxels.points, voxels.keys, voxels.origin


def _sized_map(
    thin: Callable[[float, bool], tuple[Array, Array, Array]], size: float, planar: bool, tries: int
) -> Map:
    """At the finest voxel size, from `size` on, at which most voxels have normals."""
    for _ in range(tries):
        site = Map(size, planar)
        site.set_surfaces(*thin(size, planar))
        supported = np.count_nonzero(site.surfaces.sample(_SAMPLE)[2] >= _SUPPORTING_NEIGHBOURS[planar])
        if supported >= _SUPPORTED_SHARE * min(len(site.surfaces.points), _SAMPLE):
            break
        size *= _COARSER
    if supported < _LEAST_VOXELS:
        raise InputError(
            f"the map cannot be used at a voxel size of {site.voxel_size:.2g} m; is it in metres?"
        )
    site.up = site.up if planar else up_of_map(site.surfaces)
    return site


def _read_points(path: str | os.PathLike, settings: Settings) -> Array:
    cloud = read_cloud_file(path, max_points=settings.max_points, sample_mesh=True)
    check_units([("the scans", IN_METRES), (os.fspath(path), cloud.crs)])
    return cloud.points


def _outline(grid: OccupancyGrid) -> Array:
    """The occupied cells that a laser can hit. Those inside a filled wall would hide its surface."""
    from scipy import ndimage

    rows, columns = np.nonzero(grid.occupied & ~ndimage.binary_erosion(grid.occupied))
    return apply(grid.T_map_grid, np.column_stack([columns + 0.5, rows + 0.5, 0 * rows]) * grid.resolution)


def _size_for(points: Array) -> float:
    """A room needs a finer grid than a town."""
    cell = 2.0
    area = cell**2 * len(downsample(usable_sample(points, 20_000), cell, True, Budget()).keys)
    return round(float(np.clip(_SIZE_SHARE * math.sqrt(area), *_SIZES)), 2)
