"""A voxel size chosen from the data."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .. import kernels
from ..arrays import Array
from ..budget import Budget
from .downsample import count_distinct, usable_sample
from .returns import missed_rays

_SAMPLE = 200_000
_VOXELS = 7000  # that a scan of 100,000 points should fill; larger clouds get a few more
_LEAST_POINTS = 30
_POINTS_PER_VOXEL, _POINTS_PER_VOXEL_2D = 2.2, 1.5  # with fewer, the grid is finer than the sensor
_STEPS_PER_DECADE = 10
_MAP_RADIUS, _MAP_POINTS = 1.8, 20  # times a scan's, that a map has
_MAP_DETAIL = 0.2  # of the size at which the map would meet another map
# A body is this near the origin, as a share of the range that holds most points, and has this share of them.
_BODY_RANGE, _BODY_SHARE = 0.125, 0.25


class SizeRange(NamedTuple):
    wanted: float  # fine enough to show the cloud's shapes
    finest: float  # below this, the grid is finer than the sensor
    radius: float
    points: int


def size_range(cloud: Array, planar: bool, budget: Budget) -> SizeRange | None:
    """What one cloud asks of the voxel size, or None if it has too few points to say."""
    sample = _surroundings(usable_sample(cloud, _SAMPLE))
    # Repeated points, as in a mesh's corners or a scan sent twice, add no detail.
    distinct = count_distinct(sample)
    if distinct < _LEAST_POINTS:
        return None
    sample = sample - np.median(sample[:: len(sample) // 200 + 1], axis=0)
    voxels = _VOXELS * max(len(cloud) / 1e5, 1) ** 0.3 / (10 if planar else 1)
    most = distinct / (_POINTS_PER_VOXEL_2D if planar else _POINTS_PER_VOXEL)
    wanted = _size_for(sample, min(voxels, most), planar, budget)
    thinned = math.sqrt(1 / (len(cloud) // _SAMPLE + 1))
    finest = wanted if most <= voxels else thinned * _size_for(sample, most, planar, budget)
    return SizeRange(wanted, finest, _radius(sample), len(cloud))


def _surroundings(sample: Array) -> Array:
    """Without missed rays, and without a robot's own body, whose many points would ask for a fine grid."""
    missed = missed_rays(sample, None)
    sample = sample if missed is None else sample[~missed]
    ranges = np.linalg.norm(sample[:: len(sample) // 500 + 1], axis=1)
    near = _BODY_RANGE * np.quantile(ranges, 0.9) if len(ranges) else 0.0
    if np.count_nonzero(ranges < near) <= _BODY_SHARE * len(ranges):
        return sample
    return sample[np.linalg.norm(sample, axis=1) >= near]


def common_size(ranges: list[SizeRange | None]) -> float:
    """Fine enough to show the shapes in the smallest cloud, but no finer than the sparsest one allows.

    A scan in a map needs no descriptors, so it may be sparse, and the map sets the size.
    The size is rounded to a ladder of sizes, so that similar clouds get the same one.
    """
    known = sorted(filter(None, ranges), key=lambda each: each.radius) or [SizeRange(1.0, 0.0, 0.0, 0)]
    small, large = known[0], known[-1]
    size = max(min(each.wanted for each in known), *(each.finest for each in known))
    if large.radius > _MAP_RADIUS * small.radius and large.points > _MAP_POINTS * small.points:
        size = min(size, max(large.finest, _MAP_DETAIL * large.wanted))
    return float(f"{10 ** (round(_STEPS_PER_DECADE * math.log10(size)) / _STEPS_PER_DECADE):.2g}")


def is_map_for(cloud: Array, scan: Array) -> bool:
    """Whether `cloud` reaches much further than `scan` does."""
    return _radius(usable_sample(cloud, 500)) > _MAP_RADIUS * _radius(usable_sample(scan, 500)) > 0


def _radius(sample: Array) -> float:
    """The distance from the median that holds three quarters of the points."""
    sample = sample[:: len(sample) // 500 + 1]
    distances = np.sort(np.linalg.norm(sample - np.median(sample, axis=0), axis=1)) if len(sample) else [0.0]
    return float(distances[3 * len(distances) // 4])


def _size_for(sample: Array, voxels: float, planar: bool, budget: Budget) -> float:
    """The size at which the sample fills about this many voxels, by secant steps in the logarithms."""
    radius = float(np.quantile(np.abs(sample[:: len(sample) // 500 + 1]).max(axis=1), 0.75)) or 1.0
    size, slope, before = 4 * radius / (voxels if planar else math.sqrt(voxels)), 1.0 if planar else 1.7, None
    for _ in range(8):
        budget.check("voxel_size")
        excess = math.log(max(len(kernels.rows.voxels(sample, np.zeros(3), size, planar)[0]), 1) / voxels)
        if before is not None:
            slope = min(max((before[1] - excess) / math.log(size / before[0]), 0.4), 3.0)
        before = size, excess
        size *= math.exp(min(max(excess / slope, -1.0), 1.0))
        if abs(excess) < 0.1:
            break
    return size
