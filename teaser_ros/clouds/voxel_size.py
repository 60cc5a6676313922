"""A voxel size chosen from the data."""

from __future__ import annotations

import math

import numpy as np

from .. import kernels
from ..arrays import Array
from ..budget import Budget
from .downsample import usable_sample

_SAMPLE = 200_000
_VOXELS = 7000  # that a scan of 100,000 points should fill; larger clouds get a few more
_POINTS_PER_VOXEL = 2.2  # with fewer, the grid is finer than the sensor
_STEPS_PER_DECADE = 10


def choose_size(clouds: list[Array], planar: bool, budget: Budget) -> float:
    """Fine enough to show the shapes in the smallest cloud, but no finer than the sparsest one allows.

    It is rounded to a ladder of sizes, so that similar clouds get the same one.
    """
    wishes, limits = [], []
    for cloud in clouds:
        sample = usable_sample(cloud, _SAMPLE)
        # Repeated points, as in a mesh's corners or a scan sent twice, add no detail.
        distinct = len(np.unique(sample.dot([1.0, math.e, math.pi])))
        if distinct < 30:
            continue
        sample = sample - np.median(sample[:: len(sample) // 200 + 1], axis=0)
        wanted = _VOXELS * max(len(cloud) / 1e5, 1) ** 0.3 / (10 if planar else 1)
        most = distinct / (1.5 if planar else _POINTS_PER_VOXEL)
        wishes.append(_size_for(sample, min(wanted, most), planar, budget))
        thinned = math.sqrt(1 / (len(cloud) // _SAMPLE + 1))
        limits.append(wishes[-1] if most <= wanted else thinned * _size_for(sample, most, planar, budget))
    size = max(min(wishes, default=1.0), max(limits, default=0.0))
    return float(f"{10 ** (round(_STEPS_PER_DECADE * math.log10(size)) / _STEPS_PER_DECADE):.2g}")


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
