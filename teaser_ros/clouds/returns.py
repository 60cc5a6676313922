"""What the raw points of a scan say about their sensor: missed rays, rain, and a single scan plane."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from .downsample import Voxels, usable_sample

_SAMPLE = 600
_SAME_RANGE = 1e-3  # as a share of the range, which allows for coordinates rounded to a centimetre
_LEAST_MISSES = 6  # in the sample
_PILE_UP = 5.0  # how many times as many points lie at the limit as just inside it
_INSIDE_BANDS = 10
_MOST_MISSES = 0.95  # with more, the cloud is a ball or a ring, not a scan
_FAINT, _NEAR_SHARE = 0.15, 0.3  # of the median opacity of this nearest share of the surfaces
_SPREAD = 0.2  # of the range: misses point many ways, unlike a wall that happens to be the furthest thing


def range_of_misses(points: Array, viewpoint: Array | None) -> tuple[float, float] | None:
    """The band of ranges at which a driver has put the rays that hit nothing, if it has."""
    sensor = np.zeros(3) if viewpoint is None else viewpoint
    rays = usable_sample(points, _SAMPLE) - sensor
    ranges = np.linalg.norm(rays, axis=1)
    if len(ranges) < _LEAST_MISSES:
        return None
    limit = np.partition(ranges, -_LEAST_MISSES // 2)[-_LEAST_MISSES // 2]  # a stray point may lie further
    band = _SAME_RANGE * limit
    at_limit = np.abs(ranges - limit) <= band
    count = np.count_nonzero(at_limit)
    inside = np.count_nonzero((ranges < limit - band) & (ranges > limit - (1 + _INSIDE_BANDS) * band))
    if not max(_LEAST_MISSES, _PILE_UP * inside / _INSIDE_BANDS) <= count <= _MOST_MISSES * len(ranges):
        return None
    spread, height = rays[at_limit].std(axis=0), rays[at_limit, 2].mean()
    is_ground_ring = height < -band and spread[2] < band
    if is_ground_ring or np.linalg.norm(spread) < _SPREAD * limit:
        return None
    return float(limit - band), float(limit + band)


def without_misses(points: Array, viewpoint: Array | None) -> Array:
    """The same rows, with the missed rays as NaN."""
    if (missed := range_of_misses(points, viewpoint)) is None:
        return points
    with np.errstate(over="ignore", invalid="ignore"):
        ranges = np.linalg.norm(points - (np.zeros(3) if viewpoint is None else viewpoint), axis=1)
    return np.where(((ranges >= missed[0]) & (ranges <= missed[1]))[:, None], np.nan, points)


def is_airborne(voxels: Voxels, smooth: Array, sensor: Array) -> Array:
    """Which voxels hold rain, snow or dust: they stop few of the rays through them, and are not `smooth`.

    The rays through a voxel thin out with its squared range, so on surfaces the product is about constant.
    In a cloud that has been thinned it is not, so the nearer surfaces set what is usual.
    """
    x, y, z = np.array(voxels.points.T, order="C") - sensor.astype(np.float32)[:, None]
    squares, surfaces = x * x + y * y + z * z, smooth.nonzero()[0]
    opacity, surfaces = voxels.counts * squares, surfaces[:: len(surfaces) // _SAMPLE + 1]
    usual = np.sort(opacity[surfaces[squares[surfaces].argsort()[: int(_NEAR_SHARE * len(surfaces))]]])
    return (opacity < (_FAINT * usual[len(usual) // 2] if len(usual) else 0.0)) & ~smooth


def is_flat(points: Array) -> bool:
    """Whether z is 0 throughout, as in a 2D laser's scan."""
    if points[:: len(points) // 8 + 1, 2].any() and np.isfinite(points[:: len(points) // 8 + 1, 2]).all():
        return False
    heights = points[np.isfinite(points).all(axis=1), 2]
    return len(heights) > 0 and not heights.any()
