"""A map that scans are placed in. A file, the last few scans and a loop's submap are all this."""

from __future__ import annotations

import functools
import math
from collections import deque
from collections.abc import Iterable
from typing import Any

import numpy as np

from .. import kernels
from ..arrays import Array, sparse_zeros
from ..budget import Budget
from ..clouds.downsample import evenly, occupied_voxels
from ..clouds.icp import allowed_motions
from ..clouds.normals import POINTS_PER_CALL, RADIUS, padded
from ..geometry import apply, transform_from
from ..geometry.frames import levelling
from .free_space import Raster, Views, coverage_of, level_bounds
from .scan import Scan

Z_UP = np.array([0.0, 0.0, 1.0])
_LEAST_NEIGHBOURS = 2  # a point with fewer has no normal
_SOLID_NEIGHBOURS = {False: 22, True: 4}  # of a filled patch, in 3D and in 2D
_SOLID_SHARE = 0.7  # of what is usual in the map, which will do where the map is sparse all over
_USUAL_SAMPLE = 100
_VIEWS = 7  # depth images that are asked for free space
_FREE_MARGIN = 1.5  # voxels by which a ray must pass beyond a point


class Surfaces:
    """One point for each voxel, in voxels and in the order of their Morton `keys`.

    A normal is fitted when a scan first comes near its point, so work follows the scans and not the map.
    """

    def __init__(self, points: Array, keys: Array, planar: bool) -> None:
        self.points, self.planar, self.tree = points, planar, kernels.neighbours.Tree(points, keys)
        # `smoothed` points have less noise across the surface. A lone point's normal is zero.
        self.normals, self.smoothed = (sparse_zeros(points.shape, np.float32) for _ in range(2))
        self.neighbours, self._fitted = np.zeros(len(points), np.int16), np.zeros(len(points) + 1, bool)
        self._fitted[-1] = True  # the row of "no neighbour"

    def nearest(self, queries: Array, pose: Array, radius: float, found: Array) -> None:
        """As `Tree.nearest`, after which the points that were found have their normals."""
        self.tree.nearest(queries, pose, radius, found)
        self.fit(found)

    def fit(self, rows: Array) -> None:
        """Two threads may fit the same rows, with the same outcome."""
        if (done := self._fitted.take(rows)).all():
            return
        wanted = np.unique(rows[~done])
        for start in range(0, len(wanted), POINTS_PER_CALL):
            own = wanted[start : start + POINTS_PER_CALL]
            ends, found = self.tree.around(RADIUS, own)
            # The kernel fits a range of points, so these go first, and their neighbours follow.
            near = padded(self.points.take(np.concatenate([own, found]), 0))
            planes, lists = (
                np.empty((len(own), 6), np.float32),
                np.arange(len(own), len(near), dtype=np.int32),
            )
            kernels.surfaces.fit_planes(near, 0, ends, lists, RADIUS, self.planar, planes)
            counts = self.neighbours[own] = np.diff(ends)
            normals = self.normals[own] = planes[:, :3] * (counts >= _LEAST_NEIGHBOURS)[:, None]
            self.smoothed[own] = near[: len(own), :3] + planes[:, 5:] * normals
        self._fitted[wanted] = True

    def sample(self, most: int) -> tuple[Array, Array, Array]:
        """Evenly spread points that have normals, those normals, and the points' counts of neighbours."""
        self.fit(rows := evenly(len(self.points), most))
        rows = rows[self.neighbours[rows] >= _LEAST_NEIGHBOURS]
        return self.smoothed[rows], self.normals[rows], self.neighbours[rows]

    def is_solid(self, rows: Array) -> Array:
        """Whether each normal comes from a filled patch, rather than from a LiDAR's lone rings."""
        return self.neighbours.take(rows) >= self._solid_count

    @functools.cached_property
    def _solid_count(self) -> float:
        counts = np.sort(self.sample(_USUAL_SAMPLE)[2])
        usual = float(counts[3 * len(counts) // 4]) if len(counts) else 0.0
        return max(min(_SOLID_NEIGHBOURS[self.planar], _SOLID_SHARE * usual), _LEAST_NEIGHBOURS)


class Map:
    """It starts empty, and takes either `set_surfaces` or any number of `add`. `up` is a unit vector.

    With `memory`, what none of the last so many scans has seen is forgotten.
    """

    def __init__(self, voxel_size: float, planar: bool, up: Array = Z_UP, memory: int | None = None) -> None:
        self.voxel_size, self.planar, self.memory = voxel_size, planar, memory
        self.up = np.array(up, float)  # contiguous, as the kernels take it
        self.motions = np.ascontiguousarray(allowed_motions("planar" if planar else "free", Z_UP))
        self.origin = np.zeros(3)  # of the surfaces, in the map's frame
        self.free_cells: Raster | None = None  # of an occupancy grid, by position in the map's frame
        self.scans: deque[tuple[Array, Scan]] = deque(maxlen=memory)
        self.added = self._merged = 0  # how many scans, and how many of them are in the surfaces
        self.derived: dict[
            Any, Any
        ] = {}  # what the searches make of the surfaces, and keep until they change
        self._keys, self._sums, self._seen = np.zeros(0, np.int64), np.zeros((0, 4)), np.zeros(0, np.int64)
        self._surfaces = Surfaces(np.zeros((0, 3), np.float32), self._keys, planar)

    @classmethod
    def of(cls, parts: Iterable[tuple[Array, Scan]], voxel_size: float, planar: bool, up: Array) -> Map:
        site = cls(voxel_size, planar, up)
        for pose, scan in parts:
            site.add(scan, pose)
        return site

    def set_surfaces(self, points: Array, keys: Array, origin: Array) -> None:
        """`points` are as in `Surfaces`, from `origin`."""
        self._surfaces, self.origin, self.derived = Surfaces(points, keys, self.planar), origin, {}

    def add(self, scan: Scan, T_map_scan: Array) -> None:
        """The work is done when the map is next used."""
        if not self.added:
            self.origin = (
                np.round(T_map_scan[:3, 3] / self.voxel_size) * self.voxel_size * [1, 1, not self.planar]
            )
        self.scans.append((T_map_scan, scan))
        self.added, self.derived = self.added + 1, {}

    @property
    def surfaces(self) -> Surfaces:
        if self._merged < self.added:
            self._merge()
        return self._surfaces

    @property
    def level(self) -> Array:
        """The rotation after which z points up."""
        return levelling(-self.up)

    @property
    def bounds(self) -> Array:
        """(2, 3): the corners of the levelled surfaces."""
        points = self.surfaces.points
        return self.keep("bounds", lambda: level_bounds(points, self.level))

    @property
    def nbytes(self) -> int:
        return 150 * len(self.surfaces.points)

    def keep(self, name: Any, make: Any) -> Any:
        if name not in self.derived:  # two threads may both do this, with the same outcome
            self.derived[name] = make()
        return self.derived[name]

    def to_local(self, pose: Array) -> Array:
        """From `T_map_scan` to the pose among the surfaces, in voxels."""
        return transform_from(pose[:3, :3], (pose[:3, 3] - self.origin) / self.voxel_size)

    def from_local(self, pose: Array) -> Array:
        return transform_from(pose[:3, :3], self.origin + self.voxel_size * pose[:3, 3])

    @property
    def knows_free_space(self) -> bool:
        """A bare cloud does not: it only covers an area."""
        return bool(self.scans) or self.free_cells is not None

    def is_empty_at(self, local: Array) -> Array:
        """Whether the map would have a surface at each of these positions, if there had been one."""
        if not self.knows_free_space:
            points = self.surfaces.points
            coverage = self.keep(
                "coverage", lambda: coverage_of(points, self.level, self.bounds, self.planar)
            )
            return local.dot(self.up) < coverage.at(local)
        if self.free_cells is not None:
            return self.free_cells.at(self.origin + self.voxel_size * local)
        return self.keep("views", self._views).saw_through(
            self.voxel_size * local, _FREE_MARGIN * self.voxel_size
        )

    def _views(self) -> Views:
        shift, some = transform_from(np.eye(3), -self.origin), -math.ceil(len(self.scans) / _VIEWS)
        return Views([(shift @ pose, scan.depth_image) for pose, scan in list(self.scans)[::some]])

    def _merge(self) -> None:
        waiting = list(self.scans)[self._merged - self.added :]
        points = np.vstack([apply(pose, scan.dense) for pose, scan in waiting])
        corner = np.round(self.origin / self.voxel_size)
        keys, sums, _, _ = occupied_voxels(points, self.voxel_size, self.planar, Budget(), corner)
        self._merged, places = self.added, np.searchsorted(self._keys, keys)
        known = np.append(self._keys, -1)[places] == keys
        self._sums[places[known]] += sums[known]
        self._seen[places[known]] = self.added
        every_key = np.concatenate([self._keys, keys[~known]])
        seen = np.concatenate([self._seen, np.full(len(every_key) - len(self._keys), self.added)])
        order = every_key.argsort(kind="stable")  # which merges two sorted runs
        if self.memory:
            order = order[seen[order] > self.added - self.memory]
        self._keys, self._seen = every_key[order], seen[order]
        self._sums = np.concatenate([self._sums, sums[~known]]).take(order, 0)
        centroids = (self._sums[:, :3] / self._sums[:, 3:]).astype(np.float32)
        self.set_surfaces(centroids, self._keys, self.origin)
