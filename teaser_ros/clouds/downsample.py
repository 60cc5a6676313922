"""One point for each occupied voxel."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import kernels
from ..arrays import LARGEST_COORDINATE, Array
from ..budget import Budget
from ..kernels.threads import ranges

_POINTS_PER_CALL = 50_000  # or up to three times that in one call, which spares a scan the merge
_UNMERGED = 500_000  # voxels
_SPREADING = (
    (32, 0x1F00000000FFFF),
    (16, 0x1F0000FF0000FF),
    (8, 0x100F00F00F00F00F),
    (4, 0x10C30C30C30C30C3),
    (2, 0x1249249249249249),
)


class Voxels(NamedTuple):
    """In Morton order, so that near points are near in memory and every k-th is an even sample."""

    points: Array  # (N, 3) float32 centroids, in voxels from `origin`
    keys: Array  # ascending Morton codes
    rows: Array  # the caller's first row in each
    counts: Array  # of the caller's rows in each
    origin: Array  # in the caller's unit
    used: int  # of the caller's rows
    mean: Array  # of those, in voxels from `origin`


def evenly(count: int, most: int) -> Array:
    """Up to `most` evenly spaced indices below `count`."""
    return np.arange(min(count, most)) * count // max(min(count, most), 1)


def usable_sample(points: Array, most: int) -> Array:
    """About `most` evenly spaced rows in float64, without those that are not finite or exactly zero."""
    step = len(points) // most + 1
    while True:
        sample = points[::step].astype(np.float64)
        x, y, z = np.abs(sample.T)  # by columns, since reducing rows of three is slow
        sizes = np.maximum(np.maximum(x, y), z)
        usable = (sizes > 0) & (sizes < LARGEST_COORDINATE)
        sample = sample if usable.all() else sample.compress(usable, axis=0)
        if step == 1 or len(sample) >= most // 8:
            return sample
        step = max(step // 7, 1)


def count_distinct(points: Array) -> int:
    """Sorting one irrational mix of the coordinates is far quicker than sorting rows."""
    return len(np.unique(points.dot([1.0, np.e, np.pi])))


def occupied_voxels(
    points: Array, size: float, flat: bool, budget: Budget, corner: Array | None = None
) -> tuple[Array, Array, Array, Array]:
    """Their ascending Morton keys, sums of (x, y, z, 1) and first rows; and the corner that they count from.

    The grid is fixed in the cloud's frame, so the order of the rows and a stray one change nothing.
    """
    if corner is None:
        sample = usable_sample(points, 200)
        middle = np.sort(sample, axis=0)[len(sample) // 2] if len(sample) else np.zeros(3)
        with np.errstate(over="ignore"):
            corner = np.round(np.clip(middle / size, -1e15, 1e15) / 4096) * 4096 * [1, 1, not flat]
    parts: list[tuple[Array, Array, Array]] = []
    step = _POINTS_PER_CALL * (3 if len(points) <= 3 * _POINTS_PER_CALL else 1)
    for start, stop in ranges(len(points), step) or [(0, 0)]:
        budget.check("downsample")
        keys, sums, rows = kernels.rows.voxels(as_floats(points[start:stop]), corner, size, flat)
        keys = _morton(keys)
        order = keys.argsort()
        parts.append((keys[order], sums.take(order, axis=0), rows[order] + start))
        # Points in no spatial order meet each voxel in many parts, which would then outgrow the cloud.
        if sum(len(part[0]) for part in parts[1:]) > max(len(parts[0][0]), _UNMERGED):
            parts = [_merged(parts, budget)]
    keys, sums, rows = parts[0] if len(parts) == 1 else _merged(parts, budget)
    return keys, sums, rows, corner


def downsample(points: Array, size: float, flat: bool, budget: Budget) -> Voxels:
    keys, sums, rows, corner = occupied_voxels(points, size, flat, budget)
    centroids = sums[:, :3] / sums[:, 3:]
    centre = np.round(np.median(centroids[:: len(keys) // 200 + 1], axis=0)) if len(keys) else np.zeros(3)
    totals = np.ones(len(sums)) @ sums
    mean = totals[:3] / max(totals[3], 1) - centre
    local = (centroids - centre).astype(np.float32)
    return Voxels(local, keys, rows, sums[:, 3], (corner + centre) * size, int(totals[3]), mean)


def _merged(parts: list[tuple[Array, Array, Array]], budget: Budget) -> tuple[Array, Array, Array]:
    """Join sorted parts one range of keys at a time, so that no step outlasts the deadline."""
    sample = np.sort(np.concatenate([keys[::1000] for keys, _, _ in parts]))
    splits = np.unique(sample[:: max(_POINTS_PER_CALL // 2000, 1)])[1:]
    pieces = [[np.split(side, np.searchsorted(part[0], splits)) for side in part] for part in parts]
    joined = []
    for piece in range(len(splits) + 1):
        budget.check("downsample")
        keys, sums, rows = (np.concatenate([part[side][piece] for part in pieces]) for side in range(3))
        order = keys.argsort(kind="stable")
        firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        sums = np.add.reduceat(sums.take(order, axis=0), firsts) if len(keys) else sums
        joined.append((keys[order[firsts]], sums, rows[order[firsts]]))
    keys, sums, rows = (np.concatenate(side) for side in zip(*joined, strict=True))
    return keys, sums, rows


def precision_warnings(points: Array, size: float) -> tuple[str, ...]:
    """Far from the origin, float32 has steps like the voxel's, and no later conversion undoes that."""
    sample = usable_sample(points, 200)
    step = float(np.median(np.abs(sample).max(axis=1))) * 2.0**-24 if len(sample) else 0.0
    if step < 0.02 * size or (sample.astype(np.float32) != sample).any():
        return ()
    return (
        f"The coordinates have been float32, which rounds them by up to {step:.2g} this far from the origin; "
        "keep them in float64, or subtract an offset first.",
    )


def as_floats(points: Array) -> Array:
    """As the kernels take points: in float32 if they are, and else in float64."""
    kind = np.float32 if points.dtype == np.float32 else np.float64
    return points if points.dtype == kind and points.flags.carray else np.array(points, kind, order="C")


def _morton(keys: Array) -> Array:
    """Three 21-bit indices side by side, with their bits interleaved instead."""
    parts = (keys >> np.array([[42], [21], [0]])) & 0x1FFFFF
    for shift, mask in _SPREADING:
        parts |= parts << shift
        parts &= mask
    return parts[0] << 2 | parts[1] << 1 | parts[2]
