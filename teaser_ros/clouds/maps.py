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
from ..arrays import Array, as_float64
from ..budget import Budget
from ..geometry import apply, transform_from
from ..geometry.frames import levelling
from ..geometry.priors import Prior
from .downsample import evenly, occupied_voxels
from .icp import Equations, Stage
from .prepared import PreparedCloud
from .top_view import SCAN_CELLS, TopView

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

    def sample_rows(self, most: int) -> Array:
        return evenly(len(self.points), most)

    def sample(self, most: int) -> Array:
        return self.points.take(self.sample_rows(most), 0)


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
    nearest: Array  # for each point, the map's nearest, or -1 if none is near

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
        x, y = (self.to_cells[:, :3].dot(points.T) + self.to_cells[:, 3:]).astype(np.int64)
        return self.values.take(np.ravel_multi_index((x, y), self.values.shape, mode="clip"))


class PreparedMap:
    """`up` is a unit vector in the map's frame. `known` marks the cells that a 2D map has seen."""

    def __init__(self, cloud: PreparedCloud, up: Array, known: Raster | None = None) -> None:
        self.cloud, self.up, self.planar, self.voxel_size = (
            cloud,
            np.array(up, float),
            cloud.planar,
            cloud.voxel_size,
        )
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

    def place(self, scan: ThinScan, guess: Array, stages: tuple[Stage, ...], motions: Array) -> Placement:
        """`align`, and then `measure`, whose search starts from the neighbours that ICP found."""
        neighbours = np.full(len(scan.points), -1)
        return self.measure(scan, self.align(scan, guess, stages, motions, neighbours), neighbours)

    def align(
        self,
        scan: ThinScan,
        guess: Array,
        stages: tuple[Stage, ...],
        motions: Array,
        neighbours: Array | None = None,
    ) -> Array:
        """Robust point-to-plane ICP. `motions` spans the allowed shifts and turns about the sensor.

        `neighbours` holds a guess of each point's nearest in the map, or -1, and is kept up to date.
        """
        pose, motions = np.array(guess, float, order="C"), as_float64(motions)
        neighbours = np.full(len(scan.points), -1) if neighbours is None else neighbours
        for stage in stages:
            sampled = scan.sample_rows(stage.samples)
            points, nearest = scan.points.take(sampled, 0), neighbours.take(sampled)
            for _ in range(stage.steps):
                self.cloud.tree.nearest(points, pose, stage.radius, nearest)
                rows = self._linearise(points, nearest, pose, stage)
                if len(rows) < 6:
                    return pose
                sensor = pose[:3, 3].copy()
                pose[:3, 3] = 0.0  # the step turns about the origin
                movement = kernels.surfaces.take_step(rows, motions, pose)
                pose[:3, 3] += sensor
                if movement < stage.tolerance / 2:
                    break
            neighbours[sampled] = nearest
        return pose

    def equations(
        self, scan: ThinScan, pose: Array, stage: Stage, neighbours: Array | None = None
    ) -> Equations:
        """ICP's equations at `pose`, with points and turns measured from the sensor.

        `neighbours` is the `Placement.nearest` of that pose, if it is known, which spares the search.
        """
        sampled = scan.sample_rows(stage.samples)
        points = scan.points.take(sampled, 0)
        if neighbours is None or stage.radius > _NEAR:
            nearest = np.full(len(points), -1)
            self.cloud.tree.nearest(points, pose, stage.radius, nearest)
        else:
            nearest = neighbours.take(sampled)
        rows = self._linearise(points, nearest, pose, stage)
        used = rows[:, 7].astype(np.int64)
        arms = points.take(used, 0).astype(np.float64).dot(pose[:3, :3].T)
        return Equations(arms, rows[:, :6], rows[:, 6], self.cloud.solid.take(nearest.take(used)))

    def _linearise(self, points: Array, nearest: Array, pose: Array, stage: Stage) -> Array:
        rows, cloud = np.empty((len(points), 8)), self.cloud
        count = kernels.maps.equations(
            points,
            cloud.local,
            cloud.surface,
            cloud.normals,
            nearest,
            pose,
            stage.radius,
            stage.kernel_width,
            rows,
        )
        return rows[:count]

    def nearest(self, scan: ThinScan, pose: Array) -> Array:
        """For each point of the scan, the map's nearest if it is close enough to lie on, or -1."""
        nearest = np.full(len(scan.points), -1)
        self.cloud.tree.nearest(scan.points, pose, _ON_RADIUS, nearest)
        return nearest

    def measure(self, scan: ThinScan, pose: Array, guesses: Array) -> Placement:
        """`guesses` are as the `neighbours` of `align`."""
        cloud, nearest = self.cloud, guesses.copy()
        cloud.tree.nearest(scan.points, pose, _NEAR, nearest)
        on, unexplained, count, squared_heights = kernels.maps.touch(
            scan.points,
            cloud.surface,
            cloud.normals,
            nearest,
            pose,
            self.up,
            _ON_HEIGHT,
            _ON_RADIUS,
            _LEVEL_COSINE,
        )
        rows = unexplained.nonzero()[0]
        moved = apply(pose, scan.points.take(rows, 0))
        covered = self._known.at(moved) if self._known else moved.dot(self.up) < self._ceiling.at(moved)
        if self.planar:  # a ray that passes through a wall of the map contradicts it, wherever it ends
            outside = np.flatnonzero(~covered)
            covered[outside] = self._crosses_wall(apply(pose, scan.origins[rows[outside]]), moved[outside])
        weights, rmse = scan.weights.take(rows), math.sqrt(squared_heights / count) if count else math.inf
        support, misses, beyond = map(
            float, (scan.weights.dot(on), weights.dot(covered), weights.dot(~covered))
        )
        return Placement(pose, on * scan.weights, unexplained, support, misses, beyond, rmse, nearest)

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
    keys, _, firsts, _ = occupied_voxels(points[::stride], voxel_size, planar, Budget())
    chosen = evenly(len(firsts), _SAMPLES)
    rows = stride * firsts[chosen]
    # Morton order keeps the voxels of one patch together.
    codes, patches = keys[chosen] >> 3 * round(math.log2(_PATCH)), np.zeros(len(chosen), np.int64)
    (codes[1:] != codes[:-1]).cumsum(out=patches[1:])
    scale = np.array([1, 1, not planar]) / voxel_size
    starts = np.zeros((len(rows), 3)) if origins is None else origins[rows] * scale
    local = (points.take(rows, axis=0) * scale).astype(np.float32)
    ranges = np.sort(np.linalg.norm(local[:: len(rows) // 200 + 1], axis=1))
    reach = float(ranges[int(_REACH_SHARE * len(ranges))]) if len(rows) else 0.0
    return ThinScan(local, 1 / np.bincount(patches)[patches], rows, starts, reach)
