"""A voxel size chosen from the data."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .. import kernels
from ..arrays import LARGEST_COORDINATE, Array
from ..budget import Budget
from ..kernels.bitsets import sizes
from .downsample import as_floats, usable_sample
from .returns import range_of_misses

_SAMPLE, _FEW = 200_000, 500  # points from which voxels are counted, and from which the extent is taken
# First guesses: a cloud's width in radii, and the power by which its voxels grow as their size shrinks.
_SPAN, _SLOPE, _SLOPE_2D, _FINE_SLOPE_SHARE = 3.6, 1.6, 1.0, 0.8
_SAME_POINT = 1e-6  # of the radius
_CLOSE_ENOUGH = 0.15  # in the logarithm of the count, from where one more step is good to a few percent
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
    step, few = len(cloud) // _SAMPLE + 1, usable_sample(cloud, _FEW)
    ranges = np.sqrt(np.einsum("ij,ij->i", few, few))
    shell = _surroundings(cloud, ranges)
    few = few[(ranges > shell[0]) & (ranges < shell[1])]
    if not len(few):
        return None
    sample, radius = as_floats(cloud[::step]), _radius(few)
    if len(few) < _FEW // 4:  # so many rows are unusable that the step may have missed the rest
        sample = as_floats(usable_sample(cloud, _SAMPLE))

    def count_voxels(size: float, flat: bool = planar) -> float:
        """By linear counting: from how many bits of a sketch no voxel has set."""
        budget.check("voxel_size")
        sketch = kernels.rows.voxel_sketch(sample, shell, size, flat)
        return -64 * len(sketch) * math.log1p(-int(sizes(sketch[None])[0]) / (64 * len(sketch)))

    # Repeated points, as in a mesh's corners or a scan sent twice, add no detail.
    distinct = count_voxels(_SAME_POINT * (radius or 1.0), False)
    if distinct < _LEAST_POINTS:
        return None
    voxels = _VOXELS * max(len(cloud) / 1e5, 1) ** 0.3 / (10 if planar else 1)
    most = distinct / (_POINTS_PER_VOXEL_2D if planar else _POINTS_PER_VOXEL)
    voxels, slope = min(voxels, most), _SLOPE_2D if planar else _SLOPE
    guess = _SPAN * (radius or 1.0) / (voxels if planar else math.sqrt(voxels))
    wanted = finest = _size_for(voxels, count_voxels, guess, slope)
    if most > voxels:
        slope *= _FINE_SLOPE_SHARE
        finest = _size_for(most, count_voxels, wanted * (voxels / most) ** (1 / slope), slope) / math.sqrt(
            step
        )
    return SizeRange(wanted, finest, radius, len(cloud))


def _surroundings(cloud: Array, ranges: Array) -> Array:
    """The least and most range without missed rays, and without a robot's own body, whose many points would
    ask for a fine grid."""
    missed = range_of_misses(cloud, None)
    far = LARGEST_COORDINATE if missed is None else missed[0]
    ranges = np.sort(ranges[ranges < far])
    near = _BODY_RANGE * ranges[int(0.9 * len(ranges))] if len(ranges) else 0.0
    return np.array([near if np.count_nonzero(ranges < near) > _BODY_SHARE * len(ranges) else 0.0, far])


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
    return _radius(usable_sample(cloud, _FEW)) > _MAP_RADIUS * _radius(usable_sample(scan, _FEW)) > 0


def _radius(sample: Array) -> float:
    """The distance from the median that holds three quarters of the points."""
    if not len(sample):
        return 0.0
    offsets = sample - np.sort(sample, axis=0)[len(sample) // 2]
    return math.sqrt(np.sort(np.einsum("ij,ij->i", offsets, offsets))[3 * len(sample) // 4])


def _size_for(voxels: float, count_voxels: Callable[[float], float], size: float, slope: float) -> float:
    """The size at which the cloud fills about this many voxels, by secant steps in the logarithms."""
    before = None
    for _ in range(8):
        excess = math.log(max(count_voxels(size), 1) / voxels)
        if before is not None:
            slope = min(max((before[1] - excess) / math.log(size / before[0]), 0.4), 3.0)
        before = size, excess
        size *= math.exp(min(max(excess / slope, -1.0), 1.0))
        if abs(excess) < _CLOSE_ENOUGH:
            break
    return size
