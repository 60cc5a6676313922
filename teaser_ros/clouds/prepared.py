"""A cloud that has been described once, for any number of registrations."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .. import kernels
from ..arrays import Array
from ..budget import Budget
from ..kernels.types import GRID_REACH
from .downsample import Voxels, downsample, evenly, precision_warnings, usable_sample
from .fpfh import Features, describe
from .normals import fit_planes
from .returns import is_flat, without_misses
from .visibility import DepthCubeMap, build_depth_map, find_viewpoint, orient_normals

_LEAST_POINTS = 30  # from which a viewpoint can be found
_LEAST_NEIGHBOURS = 2  # a point with fewer is dropped
_SUPPORTING_NEIGHBOURS = 7  # for a normal in 3D
_FEW_VOXELS = 100
_SOLID_NEIGHBOURS, _SOLID_NEIGHBOURS_2D = 22, 4  # of a filled patch
_SOLID_SHARE = 0.7  # of what is usual in the cloud, which will do where the cloud is sparse all over
_GRAZING_COSINE = 0.06
_FLAT_WARNING = "A cloud has z = 0 throughout; if it is a 2D scan, set motion = planar."


class VoxelCounts(NamedTuple):
    used: int  # of the caller's rows
    distinct: int  # different points among those; counted only in a cloud of few voxels
    voxels: int
    kept: int  # voxels that are not alone
    supported: int  # voxels with enough neighbours for a normal


@dataclass(frozen=True, eq=False, repr=False)
class PreparedCloud:
    """Made by `prepare_cloud`. Only `voxel_size`, `points` and `nbytes` are public."""

    voxel_size: float
    planar: bool
    origin: Array  # local coordinates are voxels from here
    local: Array  # (N, 3) float32
    surface: Array  # the same points, with less noise across the surface
    normals: Array  # turned to the viewpoint
    solid: Array  # whether each normal comes from a filled patch, rather than from a LiDAR's lone rings
    rows: Array
    keys: Array  # of the voxels, as in `downsample.Voxels`
    tree: Any
    depth_map: DepthCubeMap | None  # only if one sensor saw it all from a known viewpoint
    counts: VoxelCounts
    dropped: int
    warnings: tuple[str, ...]
    own_features: Features | None = None  # the caller's
    derived: dict[str, Any] = field(default_factory=dict)  # what later stages make of it once, and keep
    _described: dict[bool, Features] = field(default_factory=dict)
    _samples: dict[int, tuple[Array, Array, Array]] = field(default_factory=dict)

    @property
    def points(self) -> Array:
        """The downsampled points, in the cloud's own frame."""
        return self.origin + self.voxel_size * self.local.astype(np.float64)

    @property
    def nbytes(self) -> int:
        """What it can come to hold, including the descriptors that it makes only when they are needed."""
        depth_map = self.depth_map.depths.nbytes if self.depth_map else 0
        own = sum(part.nbytes for part in self.own_features) if self.own_features else 240 * len(self.local)
        return 90 * len(self.local) + 40 * min(len(self.local), 5000) + depth_map + own

    def features(self, signed: bool, threads: int, budget: Budget) -> Features:
        if self.own_features is not None:
            return self.own_features
        if signed not in self._described:  # two threads may both do this, with the same outcome
            parts = self.local, self.normals, self.rows, self.tree
            self._described[signed] = describe(*parts, signed, self.planar, threads, budget)
        return self._described[signed]

    def sample(self, most: int) -> tuple[Array, Array, Array]:
        """Evenly spread points, their normals, and whether those are solid."""
        if most not in self._samples:
            chosen = evenly(len(self.local), most)
            self._samples[most] = (
                self.surface.take(chosen, 0),
                self.normals.take(chosen, 0),
                self.solid[chosen],
            )
        return self._samples[most]

    def __repr__(self) -> str:
        return f"PreparedCloud({len(self.local):,} points, voxel_size={self.voxel_size:g})"


def prepare(
    points: Array, size: float, viewpoint: Array | None, planar: bool, threads: int, budget: Budget
) -> PreparedCloud:
    """Drop missed rays, downsample, fit normals, drop lone points, and turn the normals to the viewpoint."""
    voxels = downsample(without_misses(points, viewpoint), size, planar, budget)
    budget.check("normals")
    tree = kernels.neighbours.Tree(voxels.points, voxels.keys)
    planes = fit_planes(voxels.points, tree, planar, threads, budget)
    kept = np.flatnonzero(planes.neighbours >= _LEAST_NEIGHBOURS)
    local, normals, surface = (part.take(kept, axis=0) for part in (voxels.points, *planes[:2]))
    budget.check("normals")
    if len(kept) < len(voxels.keys):
        tree = kernels.neighbours.Tree(local, voxels.keys[kept])
    depth_map, solid = None, planes.neighbours[kept] >= _solid_count(planes.neighbours[kept], planar)
    if len(kept) >= _LEAST_POINTS:
        sensor = ((0.0 if viewpoint is None else viewpoint) - voxels.origin) / size * [1, 1, not planar]
        sensor, located = (
            find_viewpoint(local, normals, sensor, voxels.mean) if viewpoint is None else (sensor, True)
        )
        normals, incidence = orient_normals(local, normals, sensor)
        budget.check("normals")
        # A 2D scanner gets few points from a pillar. In 3D, lone points are as often dust or rain.
        lone = voxels.points[planar & (planes.neighbours < _LEAST_NEIGHBOURS)]
        depth_map = build_depth_map(local, incidence, lone, sensor) if located else None
        if depth_map is not None:  # a LiDAR's ring, where it turns a corner, looks like a plane seen edge on
            solid &= incidence > _GRAZING_COSINE
    return PreparedCloud(
        voxel_size=size,
        planar=planar,
        origin=voxels.origin,
        local=local,
        surface=surface,
        normals=normals,
        solid=solid,
        rows=voxels.rows[kept],
        keys=voxels.keys[kept],
        tree=tree,
        depth_map=depth_map,
        counts=_count(points, voxels, planes.neighbours, len(kept), planar),
        dropped=len(points) - voxels.used,
        warnings=precision_warnings(points, size) + (_FLAT_WARNING,) * (not planar and is_flat(points)),
    )


def _solid_count(neighbours: Array, planar: bool) -> float:
    usual = np.quantile(neighbours[:: len(neighbours) // 500 + 1], 0.75) if len(neighbours) else 0.0
    return min(_SOLID_NEIGHBOURS_2D if planar else _SOLID_NEIGHBOURS, _SOLID_SHARE * usual)


def _count(points: Array, voxels: Voxels, neighbours: Array, kept: int, planar: bool) -> VoxelCounts:
    few = len(neighbours) < _FEW_VOXELS
    distinct = len(np.unique(usable_sample(points, 2000), axis=0)) if few else len(neighbours)
    supported = np.count_nonzero(neighbours >= (_LEAST_NEIGHBOURS if planar else _SUPPORTING_NEIGHBOURS))
    return VoxelCounts(voxels.used, distinct, len(neighbours), kept, int(supported))


def keep_only(cloud: PreparedCloud, kept: Array) -> PreparedCloud:
    """The part that `kept` marks. What is left out still hides from the sensor whatever is behind it."""
    parts = {
        name: getattr(cloud, name)[kept] for name in ("local", "surface", "normals", "solid", "rows", "keys")
    }
    count, tree = len(parts["keys"]), kernels.neighbours.Tree(parts["local"], parts["keys"])
    own = cloud.own_features
    if own is not None:
        nearest = np.full(len(own.points), -1)
        tree.nearest(own.points, np.eye(4), 1.0, nearest)
        own = Features(*(part[nearest >= 0] for part in own))
    counts = cloud.counts._replace(kept=count)
    return replace(
        cloud, **parts, tree=tree, counts=counts, own_features=own, derived={}, _described={}, _samples={}
    )


def with_keypoints(cloud: PreparedCloud, keypoints: Array, descriptors: Array) -> PreparedCloud:
    """Each of a caller's keypoints takes the normal of the nearest voxel. Those far from any are left out."""
    local = (keypoints - cloud.origin) / cloud.voxel_size * [1, 1, not cloud.planar]
    rows = np.flatnonzero((np.abs(local) < 4 * GRID_REACH).all(axis=1))
    local, nearest = local[rows].astype(np.float32, order="C"), np.full(len(rows), -1)
    cloud.tree.nearest(local, np.eye(4), 3.0, nearest)
    near = nearest >= 0
    table = descriptors[rows[near]].astype(np.float32, order="C")
    return replace(cloud, own_features=Features(local[near], cloud.normals[nearest[near]], table, rows[near]))
