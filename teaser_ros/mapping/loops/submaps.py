"""Submaps: a keyframe merged with its neighbours, and the free space that their sensors saw.

Everything here is in sensor frames, which are the clouds' own frames moved to their viewpoints.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...budget import Budget
from ...clouds.downsample import evenly
from ...clouds.prepared import PreparedCloud, prepare
from ...geometry import apply, inverse
from ...geometry.frames import levelling
from .keyframe import Keyframe, one_per_voxel
from .path import Path

_VOXELS_PER_RANGE, _VOXELS_PER_RANGE_2D = 35, 70  # along the median range of a scan's surfaces
_FINEST_M, _FINEST_2D_M = 0.05, 0.1
_SIZE_HYSTERESIS = 1.6  # neighbours keep one voxel size until the scene's scale has changed by this factor

_MOST_MEMBERS = 7
_LONGEST_M = 13.0  # of travel, from a submap's keyframe to its furthest member
_MOST_BEND_RAD = math.radians(3.5)  # a member whose turn is less sure than this would blur the submap
_MOST_SKIPPED = 100  # keyframes that are looked through for those members
_NEW_VIEW_M, _NEW_VIEW_COSINE = 0.9, math.cos(math.radians(25))  # a member has moved or turned this much
ENOUGH_POINTS = 30_000  # dense scans need fewer members

# Three returns of a 2D scanner lie on one wall if their two gaps are this parallel and this even.
_STRAIGHT_COSINE, _EVEN_GAPS = math.cos(math.radians(15)), 1.7
_WIDEST_GAP = 8  # voxels

_UPRIGHT_SINE = 0.7  # a surface is upright if its normal rises less than this
_UPRIGHT_SAMPLES = 1500
_RAY_ROWS, _RAY_COLUMNS_2D = 60, 180  # cells of 3° and 2°
_DENSE_RETURNS = 8  # a scan with this many in a cell gets cells of half the size
_RANGE_FACTOR = 1.03  # a ray must reach this much beyond a point to have passed through it

_CLUSTER_COSINE = math.cos(math.radians(12))
_MOUNTING_COSINE = math.cos(math.radians(50))  # most sensors have their z axis this near the vertical
_SIDEWAYS_WEIGHT = 0.25
_WALL_SINE, _WALL_WEIGHT = 0.1, 0.5


@dataclass(frozen=True, eq=False)
class View:
    """One scan: its points at half a voxel, and the nearest return around each direction."""

    points: Array
    ranges: Array  # by elevation and azimuth; 0 where the sensor saw nothing

    @classmethod
    def of(cls, keyframe: Keyframe, voxel_size: float) -> View:
        from scipy import ndimage

        points = (keyframe.points - keyframe.sensor_position) * [1, 1, not keyframe.planar]
        if keyframe.planar:
            points = _with_walls_filled(points, voxel_size)
        cells, distances, shape = _ray_cells(points, 1 if keyframe.planar else _RAY_ROWS)
        if not keyframe.planar and len(cells) > _DENSE_RETURNS * np.count_nonzero(np.bincount(cells)):
            cells, distances, shape = _ray_cells(points, 2 * _RAY_ROWS)
        nearest, order = np.full(shape, np.inf, np.float32), np.argsort(-distances)
        nearest.flat[cells[order]] = distances[order]
        around = ndimage.minimum_filter(nearest, 3, mode=("nearest", "wrap"))  # an edge is not free space
        return cls(points[one_per_voxel(points, voxel_size / 2)], np.where(nearest < np.inf, around, 0))

    @property
    def nbytes(self) -> int:
        return self.points.nbytes + self.ranges.nbytes

    def saw_through(self, points: Array, margin: float) -> Array:
        cells, distances, _ = _ray_cells(points, len(self.ranges))
        return self.ranges.take(cells) > _RANGE_FACTOR * distances + margin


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


def _ray_cells(points: Array, rows: int) -> tuple[Array, Array, tuple[int, int]]:
    """Each point's cell and range in an image with this many rows of elevation, and the image's shape."""
    columns = _RAY_COLUMNS_2D if rows == 1 else 2 * rows
    x, y, z = points.T
    across = np.sqrt(x * x + y * y)
    cells = ((np.arctan2(y, x) / math.tau + 0.5) * columns).astype(np.int64) % columns
    if rows > 1:
        cells += columns * np.minimum(
            ((np.arctan2(z, across) / math.pi + 0.5) * rows).astype(np.int64), rows - 1
        )
    return cells, np.sqrt(across * across + z * z), (rows, columns)


@dataclass(frozen=True, eq=False)
class Submap:
    cloud: PreparedCloud
    views: list[tuple[Array, View]]  # each with its T_submap_view
    level: Array  # the rotation after which z points up
    upright: Array  # (N,) the cloud's points on walls, poles and the like, which tell places apart

    @classmethod
    def of(cls, views: list[tuple[Array, View]], voxel_size: float, up: Array | None) -> Submap:
        """With no `up`, it is guessed from the surfaces."""
        planar = len(views[0][1].ranges) == 1
        points = np.vstack([apply(pose, view.points) for pose, view in views])
        cloud = prepare(points, voxel_size, np.zeros(3), planar, 1, Budget())
        return cls(cloud, views, np.eye(3), np.zeros(0)).levelled(guess_up(cloud) if up is None else up)

    def levelled(self, up: Array) -> Submap:
        upright = np.flatnonzero(np.abs(self.cloud.normals @ up) < _UPRIGHT_SINE)
        return Submap(self.cloud, self.views, levelling(-up), upright)

    @property
    def nbytes(self) -> int:
        return self.cloud.nbytes + sum(view.nbytes for _, view in self.views)

    @property
    def sample(self) -> Array:
        return self.upright[evenly(len(self.upright), _UPRIGHT_SAMPLES)]

    @property
    def field_of_view(self) -> float:
        """The share of a full turn in which its keyframe's sensor saw something."""
        return float(self.views[0][1].ranges.any(axis=0).mean())

    @property
    def rectilinearity(self) -> float:
        """From 0 where upright surfaces face every way, to 1 where all are parallel or at right angles."""
        x, y = self.level[:2] @ self.cloud.normals[self.upright].T
        return float(np.abs(np.exp(4j * np.arctan2(y, x)).mean()))

    @property
    def ceiling(self) -> float:
        """The share of the surfaces that face down, or up if those are fewer."""
        rises = self.cloud.normals @ self.level[2]
        return float(min((rises > _CLUSTER_COSINE).mean(), (rises < -_CLUSTER_COSINE).mean()))

    def outline(self, cell: float) -> Array:
        """The upright surfaces from above: (N, 2) level positions, one in each occupied cell."""
        flat = self.cloud.points[self.upright] @ self.level.T * [1, 1, 0]
        return flat[one_per_voxel(flat, cell), :2] if len(flat) else flat[:, :2]

    def saw_through(self, points: Array, margin: float) -> Array:
        """For each point, whether it lies where one of the sensors saw free space."""
        seen = [view.saw_through(apply(inverse(pose), points), margin) for pose, view in self.views]
        return np.logical_or.reduce(seen)


def choose_members(path: Path, index: int, first: int, last: int) -> list[int]:
    """The keyframes between `first` and `last` that make the submap of `index`, the nearest first."""
    poses, travel, segments = path.poses, path.travel, path.segments
    members = [index]
    for side in (range(index - 1, first - 1, -1), range(index + 1, last + 1)):
        chosen = [index]
        for other in side[:_MOST_SKIPPED]:
            far = abs(travel[other] - travel[index]) > _LONGEST_M
            if far or segments[other] != segments[index] or len(chosen) == _MOST_MEMBERS:
                break
            if path.drift(index, other, np.zeros(3))[1] > _MOST_BEND_RAD**2:
                break
            motion = inverse(poses[chosen[-1]]) @ poses[other]
            turned = (np.trace(motion[:3, :3]) - 1) / 2 < _NEW_VIEW_COSINE
            if turned or np.linalg.norm(motion[:3, 3]) > _NEW_VIEW_M:
                chosen.append(other)
        members += chosen[1:]
    return sorted(members, key=lambda member: abs(travel[member] - travel[index]))[:_MOST_MEMBERS]


def voxel_size_for(keyframe: Keyframe, before: float | None) -> float:
    """It follows the scale of the scene and not the sensor's density, so that sensors can be mixed."""
    points = keyframe.points - keyframe.sensor_position
    crowded = max(float(np.median(np.linalg.norm(points, axis=1))), _FINEST_M)  # points crowd near a sensor
    typical = float(np.median(np.linalg.norm(points[one_per_voxel(points, crowded / 10)], axis=1)))
    if keyframe.planar:
        wanted = max(typical / _VOXELS_PER_RANGE_2D, _FINEST_2D_M)
    else:
        wanted = max(typical / _VOXELS_PER_RANGE, _FINEST_M)
    if before is not None and 1 / _SIZE_HYSTERESIS < wanted / before < _SIZE_HYSTERESIS:
        return before
    return float(f"{0.1 * 2 ** (round(2 * math.log2(wanted / 0.1)) / 2):.2g}")


def known_up(keyframe: Keyframe) -> Array | None:
    """From gravity, or else from the odometry. A 2D scanner is only ever upright or upside down."""
    if keyframe.gravity is not None:
        up = -keyframe.gravity
    elif keyframe.T_odom_sensor is not None:
        up = keyframe.T_odom_sensor[2, :3]
    else:
        return None
    return np.array([0.0, 0.0, math.copysign(1, up[2])]) if keyframe.planar else up


def guess_up(cloud: PreparedCloud) -> Array:
    """The direction along the ground's normals and across the walls', preferring one near the z axis."""
    if cloud.planar or len(cloud.normals) < 10:
        return np.array([0.0, 0.0, 1.0])
    normals = cloud.sample(1200)[1].astype(np.float64)
    some = normals[evenly(len(normals), 200)]
    # The edge where two walls meet is vertical, which helps when no ground is seen.
    edges = np.cross(some, np.roll(some, len(some) // 3, axis=0))
    lengths = np.linalg.norm(edges, axis=1, keepdims=True)
    trials = np.vstack([[0.0, 0.0, 1.0], some, (edges / np.maximum(lengths, 0.5))[lengths[:, 0] > 0.5]])
    trials *= np.copysign(1, trials[:, 2:])
    cosines = np.abs(trials @ normals.T)
    support = (cosines > _CLUSTER_COSINE).sum(axis=1) + _WALL_WEIGHT * (cosines < _WALL_SINE).sum(axis=1)
    up = trials[np.argmax(support * np.where(trials[:, 2] > _MOUNTING_COSINE, 1, _SIDEWAYS_WEIGHT))]
    for _ in range(3):  # turn it along the ground's normals and across those of the walls
        cosines = normals @ up
        ground, walls = normals[np.abs(cosines) > _CLUSTER_COSINE], normals[np.abs(cosines) < 0.2]
        held = 0.02 * len(walls) * np.outer(up, up)  # where walls all face one way, and leave it free
        best = np.linalg.eigh(ground.T @ ground - walls.T @ walls + held)[1][:, -1]
        up = best * math.copysign(1, best @ up)
    return up


def may_be_upside_down(submap: Submap) -> bool:
    """Whether more of the level surfaces lie above the sensor than below it. A 2D scan cannot tell."""
    rises = submap.cloud.normals @ submap.level[2]
    return submap.cloud.planar or bool((rises < -_CLUSTER_COSINE).sum() > (rises > _CLUSTER_COSINE).sum())
