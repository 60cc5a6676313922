"""A scan as the engine takes it: thinned once, with its up direction and the free space that it saw."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import kernels
from ..arrays import Array, in_range
from ..budget import Budget
from ..clouds.downsample import evenly, occupied_voxels, usable_sample
from ..geometry import apply
from .free_space import DepthImage

MOST_POINTS = 30_000  # that are read of a scan which is only placed, and not mapped
_SAMPLES = 1500
_REACH_SHARE = 0.85
_PATCH_BITS = 2  # a patch is a cube of four voxels a side
_FLAT = 1e-4  # in a 2D scan, the spread of z over that of x and y

_VOXELS_PER_RANGE = {False: 35, True: 70}  # along the median range of a scan's surfaces, in 3D and in 2D
_FINEST_M = {False: 0.05, True: 0.1}
_SIZE_HYSTERESIS = 1.6  # neighbours keep one voxel size until the scene's scale has changed by this factor
_FAR_SIZE, _FAR_SHARE, _COARSEST = 0.6, 0.7, 1.0  # for tracking, a larger size is cut to this share
_VOXELS_PER_STEP, _FINEST_APART = 3.5, 0.3  # a long step raises the size, but only this far

# Three returns of a 2D scanner lie on one wall if their two gaps are this parallel and this even.
_STRAIGHT_COSINE, _EVEN_GAPS = math.cos(math.radians(15)), 1.7
_WIDEST_GAP = 8  # voxels


class Scan:
    """`cloud` is in the sensor's frame. Rows that are not finite, or exactly zero, are left out.

    `points` are a sample with at most one for each voxel, in spatial order and in voxels. The `weights` of a
    patch add up to 1, since neighbours fit or miss together. `origins` says where the sensor was for each
    row of the cloud, if that is not the frame's origin.
    """

    def __init__(
        self,
        cloud: Array,
        voxel_size: float,
        planar: bool,
        up: Array | None = None,
        origins: Array | None = None,
    ) -> None:
        self.cloud, self.voxel_size, self.planar, self.up, self._origins = (
            cloud,
            voxel_size,
            planar,
            up,
            origins,
        )
        self._parts: Sequence[tuple[Array, Scan]] = ()
        self.copies: list[Any] | None = None  # its fits on itself, once `place` has needed them
        stride = stride_for(len(cloud), MOST_POINTS)
        keys, _, firsts, _ = occupied_voxels(cloud[::stride], voxel_size, planar, Budget())
        chosen = evenly(len(firsts), _SAMPLES)
        self._voxel_rows = stride * firsts
        self.rows = self._voxel_rows[chosen]
        # Morton order keeps the voxels of one patch together.
        codes, patches = keys[chosen] >> 3 * _PATCH_BITS, np.zeros(len(chosen), np.int64)
        (codes[1:] != codes[:-1]).cumsum(out=patches[1:])
        self.weights = 1 / np.bincount(patches)[patches]
        self.points = self._in_voxels(cloud.take(self.rows, 0))
        ranges = np.sort(np.linalg.norm(self.points[:: len(chosen) // 200 + 1], axis=1))
        self.reach = max(float(ranges[int(_REACH_SHARE * len(ranges))]) if len(ranges) else 0.0, 1.0)

    @classmethod
    def merged(cls, parts: Sequence[tuple[Array, Scan]]) -> Scan:
        """Scans with their poses, as one. The first part's pose is the identity."""
        first, clouds = parts[0][1], [apply(pose, scan.dense) for pose, scan in parts]
        sensors = [apply(pose, scan.sensor) for pose, scan in parts]
        origins = np.repeat(sensors, [len(cloud) for cloud in clouds], axis=0)
        whole = cls(np.vstack(clouds), first.voxel_size, first.planar, first.up, origins)
        whole._parts = parts
        return whole

    @property
    def parts(self) -> Sequence[tuple[Array, Scan]]:
        """The single scans that it is made of, with their poses."""
        return self._parts or [(np.eye(4), self)]

    @classmethod
    def seen_from(
        cls, sensor: Array | None, cloud: Array, size: float, planar: bool, up: Array | None
    ) -> Scan:
        """For a sensor that may stand elsewhere than at the frame's origin."""
        return cls(cloud, size, planar, up, None if sensor is None else np.broadcast_to(sensor, cloud.shape))

    def at_size(self, voxel_size: float) -> Scan:
        if voxel_size == self.voxel_size:
            return self
        return Scan(self.cloud, voxel_size, self.planar, self.up, self._origins)

    def sample(self, most: int) -> Array:
        return self.points.take(evenly(len(self.points), most), 0)

    @property
    def sensor(self) -> Array:
        return np.zeros(3) if self._origins is None or not len(self._origins) else self._origins[0]

    @property
    def origins(self) -> Array:
        """Where the ray to each of `points` began, in voxels."""
        if self._origins is None:
            return np.zeros_like(self.points)
        return self._in_voxels(self._origins.take(self.rows, 0))

    @property
    def voxels(self) -> Array:
        """As `points`, but one for every voxel."""
        return self._in_voxels(self.cloud.take(self._voxel_rows, 0))

    @functools.cached_property
    def dense(self) -> Array:
        """What a map takes of it: a point for each half voxel, in the cloud's unit."""
        cloud = self.cloud
        if self.planar:
            cloud = cloud[in_range(cloud) & cloud.any(axis=1)] * [1, 1, 0]
            cloud = _with_walls_filled(cloud - self.sensor, self.voxel_size) + self.sensor
        return cloud.take(one_per_voxel(cloud, self.voxel_size / 2), 0).astype(np.float64)

    @functools.cached_property
    def depth_image(self) -> DepthImage:
        return DepthImage.of(self.dense, self.sensor, self.planar)

    @property
    def field_of_view(self) -> float:
        """The share of a full turn in which the sensor saw something."""
        return float(self.depth_image.ranges.any(axis=0).mean())

    @property
    def slack(self) -> Array:
        """The covariance by which a map's errors may move its pose: a voxel, here and at its reach."""
        return np.diag([self.voxel_size**2] * 3 + [self.reach**-2] * 3)

    @property
    def nbytes(self) -> int:
        return 3 * self.cloud.nbytes + 50 * len(self.points)

    def _in_voxels(self, points: Array) -> Array:
        return (points * (np.array([1, 1, not self.planar]) / self.voxel_size)).astype(np.float32)


def stride_for(count: int, most: int) -> int:
    """It is odd, or it would take the same few beams of a LiDAR."""
    return count // most | 1


def one_per_voxel(points: Array, size: float) -> Array:
    """The first usable row in each voxel, in ascending order."""
    sample = usable_sample(points, 200)
    if not len(sample):
        return np.zeros(0, np.int64)
    corner = np.round(np.median(sample, axis=0) / size)
    return np.sort(kernels.rows.voxels(np.ascontiguousarray(points), corner, size, False)[2])


def is_2d(points: Array) -> bool:
    """Whether the usable points all have one height."""
    sample = usable_sample(points, 3000)
    return bool(len(sample) and np.ptp(sample[:, 2]) <= _FLAT * min(np.ptp(sample, axis=0).max(), 100.0))


def voxel_size_for(cloud: Array, planar: bool, before: float | None = None) -> float:
    """It follows the scale of the scene and not the sensor's density, so that sensors can be mixed."""
    points, finest = usable_sample(cloud, 6000), _FINEST_M[planar]
    if not len(points):
        return before or finest
    crowded = max(float(np.median(np.linalg.norm(points, axis=1))), finest)  # points crowd near a sensor
    typical = float(np.median(np.linalg.norm(points[one_per_voxel(points, crowded / 10)], axis=1)))
    wanted = max(typical / _VOXELS_PER_RANGE[planar], finest)
    if before is not None and 1 / _SIZE_HYSTERESIS < wanted / before < _SIZE_HYSTERESIS:
        return before
    return float(f"{0.1 * 2 ** (round(2 * math.log2(wanted / 0.1)) / 2):.2g}")


def tracking_voxel_size(cloud: Array, planar: bool, step_m: float, before: float | None = None) -> float:
    """Finer outdoors, since coarse voxels make a path drift. In 3D it stays coarse enough for scans that
    are far apart to fill each other's voxels."""
    size = voxel_size_for(cloud, planar, before / _FAR_SHARE if before and before > _FAR_SIZE else before)
    size = min(round(_FAR_SHARE * size, 2), _COARSEST) if size > _FAR_SIZE else size
    least = 0.0 if planar else min(step_m / _VOXELS_PER_STEP, _FINEST_APART)
    if size >= least:
        return size
    return before if before and least <= before < 2 * least else round(1.2 * least, 2)


def _with_walls_filled(points: Array, voxel_size: float) -> Array:
    """A 2D scanner's returns lie too far apart on a distant wall for a normal, so join those in a line."""
    points = points[np.argsort(np.arctan2(points[:, 1], points[:, 0]))]
    gaps = np.diff(points, axis=0)
    lengths = np.linalg.norm(gaps, axis=1) + 1e-12
    straight = (gaps[1:] * gaps[:-1]).sum(axis=1) > _STRAIGHT_COSINE * lengths[1:] * lengths[:-1]
    straight &= np.abs(np.log(lengths[1:] / lengths[:-1])) < math.log(_EVEN_GAPS)
    in_line = np.append(straight, False) | np.append(False, straight) if len(straight) else False
    filled = np.flatnonzero(in_line & (lengths > voxel_size) & (lengths < _WIDEST_GAP * voxel_size))
    shares = np.arange(1, _WIDEST_GAP)[:, None, None] / _WIDEST_GAP
    return np.vstack([points, (points[filled] + shares * gaps[filled]).reshape(-1, 3)])
