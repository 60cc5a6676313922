"""A map that scans are placed in: ICP against its surfaces, and how well a placed scan lies on them.

A sparse scan has no usable normals, so only the map's are used. Lengths are in the map's voxels, and poses
are local `T_map_scan`.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from .. import kernels
from ..arrays import Array
from ..budget import Budget
from ..geometry import apply, rotation_from_vector, transform_from
from ..geometry.frames import levelling
from ..geometry.priors import Prior
from .downsample import downsample, evenly
from .icp import Equations, Stage
from .prepared import PreparedCloud
from .top_view import SCAN_CELLS, TopView

_DAMPING = 1e-4
MOST_POINTS = 30_000  # that are read of a scan
_SAMPLES = 1500
_REACH_SHARE = 0.85
_PATCH = 4.0
_NEAR, _ON_RADIUS, _ON_HEIGHT = 3.0, 1.6, 0.9
_LEVEL_COSINE = 0.8  # between the vertical and the normal of a floor or a ceiling
_COVERAGE_CELL, _COVERING_VOXELS = 5.0, 4
_HEADROOM = 3.0  # above the highest point around, beyond which the map's sensor may not have looked
_FINEST_CELL, _COARSEST_CELL, _LEAST_REACH_SHARE = 2.0, 5.7, 0.3
_SHORT_OF_END = 6.0  # a ray is tested for crossing a wall until this far from its end


class ThinScan(NamedTuple):
    """One of a scan's own points for each voxel, in spatial order, in voxels from the sensor."""

    points: Array  # (N, 3) float32
    weights: Array  # those of one patch add up to 1, since neighbours fit or miss together
    rows: Array  # in the caller's scan
    origins: Array  # (N, 3) where the sensor was for each, which differs where scans were merged
    reach: float  # the distance from the sensor within which most of the points lie

    def sample(self, most: int) -> Array:
        return (
            self.points if len(self.points) <= most else self.points.take(evenly(len(self.points), most), 0)
        )


class Placement(NamedTuple):
    """A pose of a scan, and what each of its points meets there. Floors and ceilings fit anywhere, so points
    on them count neither way, and nor do points beyond the map's edge."""

    pose: Array
    on: Array  # for each point, its weight if it lies on an upright surface of the map
    unexplained: Array  # for each point, whether it lies on no surface at all
    support: float  # the sum of `on`: a count of patches, as are the next two
    misses: float  # where the map covers the position, and has no surface there
    beyond: float  # where the map does not cover the position
    rmse: float

    @property
    def fit(self) -> float:
        return self.support / max(self.support + self.misses, 1e-9)

    @property
    def overlap(self) -> float:
        return self.fit * self.coverage

    @property
    def coverage(self) -> float:
        return (self.support + self.misses) / max(self.support + self.misses + self.beyond, 1e-9)


class Raster(NamedTuple):
    """Values on a level grid, with a border of cells that stand for everything outside."""

    values: Array
    to_cells: Array  # (2, 4), from local coordinates

    def at(self, points: Array) -> Array:
        x, y = (self.to_cells[:, :3] @ points.T + self.to_cells[:, 3:]).astype(np.int64)
        return self.values[np.clip(x, 0, len(self.values) - 1), np.clip(y, 0, self.values.shape[1] - 1)]


class PreparedMap:
    """`up` is a unit vector in the map's frame. `known` marks the cells that a 2D map has seen."""

    def __init__(self, cloud: PreparedCloud, up: Array, known: Raster | None = None) -> None:
        self.cloud, self.up, self.planar, self.voxel_size = cloud, up, cloud.planar, cloud.voxel_size
        self.level = levelling(-up)
        self._known = known
        self._squared_units = np.kron(
            [[self.voxel_size**2, self.voxel_size], [self.voxel_size, 1]], np.ones((3, 3))
        )
        self._views: dict[float, TopView] = {}

    def to_local(self, T_map_scan: Array) -> Array:
        return transform_from(T_map_scan[:3, :3], (T_map_scan[:3, 3] - self.cloud.origin) / self.voxel_size)

    def from_local(self, pose: Array) -> Array:
        return transform_from(pose[:3, :3], self.cloud.origin + self.voxel_size * pose[:3, 3])

    def prior_to_local(self, prior: Prior) -> Prior:
        return Prior(self.to_local(prior.T_target_source), prior.covariance / self._squared_units)

    def prior_from_local(self, prior: Prior) -> Prior:
        return Prior(self.from_local(prior.T_target_source), prior.covariance * self._squared_units)

    def top_view(self, scan: ThinScan) -> TopView:
        """The view whose cells suit the scan's reach. Sizes come from a ladder, so that few are ever made."""
        wanted = max(scan.reach / SCAN_CELLS, _FINEST_CELL)
        if not self.planar:  # cells higher than a wall show nothing upright, so a long reach is cut short
            wanted = min(wanted, max(_COARSEST_CELL, wanted * _LEAST_REACH_SHARE))
        cell = 2 ** (round(2 * math.log2(wanted)) / 2)
        if cell not in self._views:
            self._views[cell] = TopView(self.cloud.local @ self.level.T, cell, self.planar)
        return self._views[cell]

    def align(self, scan: ThinScan, guess: Array, stages: tuple[Stage, ...], motions: Array) -> Array:
        """Robust point-to-plane ICP. `motions` spans the allowed shifts and turns about the sensor."""
        pose, cloud = guess, self.cloud
        for stage in stages:
            points = scan.sample(stage.samples)
            nearest, rows = np.full(len(points), -1), np.empty((len(points), 8))
            for _ in range(stage.steps):
                cloud.tree.nearest(points, pose, stage.radius, nearest)
                count = kernels.maps.equations(
                    points, cloud.surface, cloud.normals, nearest, pose, stage.kernel_width, rows
                )
                if count < 6:
                    return pose
                normal = rows[:count].T.dot(rows[:count])
                hessian, gradient = motions.T.dot(normal[:6, :6]).dot(motions), normal[6, :6].dot(motions)
                hessian.flat[:: len(hessian) + 1] += _DAMPING * (hessian.diagonal() + count)
                solution = np.linalg.solve(hessian, gradient)
                step = motions.dot(solution)
                pose = transform_from(
                    rotation_from_vector(step[3:]).dot(pose[:3, :3]), pose[:3, 3] + step[:3]
                )
                if abs(solution.dot(gradient)) < count * (stage.tolerance / 2) ** 2:
                    break
        return pose

    def equations(self, scan: ThinScan, pose: Array, stage: Stage) -> Equations:
        """ICP's equations at `pose`, with points and turns measured from the sensor."""
        points, cloud = scan.sample(stage.samples), self.cloud
        nearest, rows = np.full(len(points), -1), np.empty((len(points), 8))
        cloud.tree.nearest(points, pose, stage.radius, nearest)
        rows = rows[
            : kernels.maps.equations(
                points, cloud.surface, cloud.normals, nearest, pose, stage.kernel_width, rows
            )
        ]
        used = rows[:, 7].astype(np.int64)
        return Equations(points[used] @ pose[:3, :3].T, rows[:, :6], rows[:, 6], cloud.solid[nearest[used]])

    def nearest(self, scan: ThinScan, pose: Array, radius: float = _ON_RADIUS) -> Array:
        """For each point of the scan, the map's nearest within `radius`, or -1."""
        nearest = np.full(len(scan.points), -1)
        self.cloud.tree.nearest(scan.points, pose, radius, nearest)
        return nearest

    def measure(self, scan: ThinScan, pose: Array) -> Placement:
        nearest, moved = self.nearest(scan, pose, _NEAR), apply(pose, scan.points)
        offsets, normals = moved - self.cloud.surface.take(nearest, 0), self.cloud.normals.take(nearest, 0)
        heights = np.einsum("ij,ij->i", offsets, normals)
        in_plane = (nearest >= 0) & (np.abs(heights) < _ON_HEIGHT)
        floor = in_plane & (np.abs(normals @ self.up) > _LEVEL_COSINE)
        on = in_plane & ~floor & (np.einsum("ij,ij->i", offsets, offsets) < _ON_RADIUS**2)
        covered = self._known.at(moved) if self._known else moved @ self.up < self._ceiling.at(moved)
        if self.planar:  # a ray that passes through a wall of the map contradicts it, wherever it ends
            rows = np.flatnonzero(~(on | covered))
            covered[rows] = self._crosses_wall(apply(pose, scan.origins[rows]), moved[rows])
        off, beyond = ~(on | floor) & covered, ~(on | floor | covered)
        rmse = math.sqrt(float(heights[on] @ heights[on]) / on.sum()) if on.any() else math.inf
        support, misses, outside = (float(scan.weights @ kind) for kind in (on, off, beyond))
        return Placement(pose, on * scan.weights, ~(on | floor), support, misses, outside, rmse)

    def _crosses_wall(self, starts: Array, ends: Array) -> Array:
        lengths = np.linalg.norm(ends - starts, axis=1)
        counts = np.clip(2 * (0.9 * lengths - _SHORT_OF_END), 0, 400).astype(np.int64)
        ray = np.repeat(np.arange(len(ends)), counts)
        along = (np.arange(len(ray)) - np.repeat(np.cumsum(counts) - counts, counts)) / 2
        samples = starts[ray] + ((ends - starts) / np.maximum(lengths, 1e-9)[:, None])[ray] * along[:, None]
        return np.bincount(ray, self._walls.at(samples), len(ends)) > 0

    @functools.cached_property
    def _walls(self) -> Raster:
        cells, raster = self._raster(self.cloud.surface[self.cloud.solid], 1.0, False)
        raster.values[cells] = True
        return raster

    @functools.cached_property
    def _ceiling(self) -> Raster:
        """The height below which the map covers each cell. Cells with next to no points are not covered."""
        from scipy import ndimage

        cells, raster = self._raster(self.cloud.local, _COVERAGE_CELL, np.float32(-np.inf))
        np.maximum.at(raster.values, cells, self.cloud.local @ self.up.astype(np.float32))
        counts = np.zeros(raster.values.shape, np.int32)
        np.add.at(counts, cells, 1)
        covered = ndimage.maximum_filter(counts > 0, 5) if self.planar else counts >= _COVERING_VOXELS
        highest = ndimage.maximum_filter(raster.values, 9) + _HEADROOM
        return raster._replace(values=np.where(covered, highest, -np.inf))

    def _raster(self, points: Array, cell: float, fill: object) -> tuple[tuple[Array, Array], Raster]:
        """An empty raster over the bulk of the map, and the cells of `points` in it."""
        flat = self.cloud.local @ self.level[:2].T
        low, high = flat.min(axis=0), flat.max(axis=0)
        cell = max(
            cell, math.sqrt(float(np.prod(high - low)) / 2e8)
        )  # a stray far cluster must not fill memory
        to_cells = np.column_stack([self.level[:2], 4 * cell - low]) / cell
        x, y = (to_cells[:, :3] @ points.T + to_cells[:, 3:]).astype(np.int64)
        return (x, y), Raster(np.full(((high - low) / cell).astype(np.int64) + 9, fill), to_cells)


def stride_for(count: int, most: int) -> int:
    """It is odd, or it would take the same few beams of a LiDAR."""
    return count // most | 1


def thin_scan(points: Array, voxel_size: float, planar: bool, origins: Array | None = None) -> ThinScan:
    """`points` are in the caller's unit. Those that are not finite, or exactly zero, are left out."""
    stride = stride_for(len(points), MOST_POINTS)
    voxels = downsample(points[::stride], voxel_size, planar, Budget())
    chosen = evenly(len(voxels.rows), _SAMPLES)
    rows = stride * voxels.rows[chosen]
    # Morton order keeps the voxels of one patch together.
    patches = np.cumsum(np.diff(voxels.keys[chosen] >> 3 * round(math.log2(_PATCH)), prepend=-1) != 0)
    scale = np.array([1, 1, not planar]) / voxel_size
    starts = np.zeros((len(rows), 3)) if origins is None else origins[rows] * scale
    local = (points.take(rows, axis=0) * scale).astype(np.float32)
    ranges = np.sort(np.linalg.norm(local[:: len(rows) // 200 + 1], axis=1))
    reach = float(ranges[int(_REACH_SHARE * len(ranges))]) if len(rows) else 0.0
    return ThinScan(local, 1 / np.bincount(patches)[patches], rows, starts, reach)
