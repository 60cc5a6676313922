"""A cloud that has been described once, for any number of registrations."""

from __future__ import annotations

import functools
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
from .returns import is_airborne, is_flat, without_misses
from .visibility import DepthCubeMap, build_depth_map, cosines_to, find_viewpoint

_LEAST_POINTS = 30  # from which a viewpoint can be found
_VIEWPOINT_SAMPLE, _RADIUS_SAMPLE = 1500, 300
_LEAST_NEIGHBOURS = 2  # a point with fewer is dropped
_SUPPORTING_NEIGHBOURS = 7  # for a normal in 3D
_FEW_VOXELS = 100
_SOLID_NEIGHBOURS, _SOLID_NEIGHBOURS_2D = 22, 4  # of a filled patch
_SOLID_SHARE = 0.7  # of what is usual in the cloud, which will do where the cloud is sparse all over
_SMOOTH = 0.35  # the thickness of a surface, in voxels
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
    shapes: Array  # as in `normals.Planes`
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

    @functools.cached_property
    def radius(self) -> float:
        """The RMS distance of the points from their centroid, in voxels."""
        return float(np.sqrt(self.sample(_RADIUS_SAMPLE)[0].var(axis=0).sum()))

    @property
    def nbytes(self) -> int:
        """What it can come to hold, including the descriptors that it makes only when they are needed."""
        depth_map = self.depth_map.depths.nbytes if self.depth_map else 0
        own = sum(part.nbytes for part in self.own_features) if self.own_features else 240 * len(self.local)
        return 100 * len(self.local) + 60 * min(len(self.local), 5000) + depth_map + own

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

    def sampled_shapes(self, most: int) -> Array:
        """The shapes at the points of `sample`."""
        if (name := f"shapes {most}") not in self.derived:
            self.derived[name] = self.shapes.take(evenly(len(self.local), most), 0)
        return self.derived[name]

    def __repr__(self) -> str:
        return f"PreparedCloud({len(self.local):,} points, voxel_size={self.voxel_size:g})"


def prepare(
    points: Array, size: float, viewpoint: Array | None, planar: bool, threads: int, budget: Budget
) -> PreparedCloud:
    """Drop missed rays, downsample, fit normals, drop lone points and rain, and orient the normals."""
    voxels = downsample(without_misses(points, viewpoint), size, planar, budget)
    budget.check("normals")
    tree = kernels.neighbours.Tree(voxels.points, voxels.keys)
    planes = fit_planes(voxels.points, tree, planar, threads, budget)
    kept = np.flatnonzero(planes.neighbours >= _LEAST_NEIGHBOURS)
    solid = planes.neighbours >= _solid_count(planes.neighbours[kept], planar)
    normals, shapes, depth_map = planes.normals, planes.shapes, None
    if len(kept) >= _LEAST_POINTS:
        sensor, located = _sensor_of(voxels, normals, kept, viewpoint, size, planar)
        cosines = cosines_to(sensor, voxels.points, normals)
        signs, incidence = np.copysign(1, cosines, dtype=np.float32), np.abs(cosines)
        normals *= signs[:, None]
        shapes[:, 0] *= signs
        budget.check("normals")
        if located:
            smooth = solid & (shapes[:, 1] < _SMOOTH)
            dry = kept if planar else kept[~is_airborne(voxels, smooth, sensor)[kept]]
            # A 2D scanner gets few points from a pillar. In 3D, lone points are as often dust or rain.
            lone = voxels.points[planes.neighbours < _LEAST_NEIGHBOURS] if planar else voxels.points[:0]
            depth_map = build_depth_map(
                voxels.points.take(dry, axis=0), incidence[dry], smooth[dry], lone, sensor
            )
        if depth_map is not None:  # only then is it one sensor's view, in which rain can be told from trees
            kept = dry
            # A LiDAR's ring, where it turns a corner, looks like a plane seen edge on.
            solid &= incidence > _GRAZING_COSINE
    local, normals, surface, shapes, solid = (
        part.take(kept, axis=0) for part in (voxels.points, normals, planes.surface, shapes, solid)
    )
    budget.check("normals")
    if len(kept) < len(voxels.keys):
        tree = kernels.neighbours.Tree(local, voxels.keys[kept])
    return PreparedCloud(
        voxel_size=size,
        planar=planar,
        origin=voxels.origin,
        local=local,
        surface=surface,
        normals=normals,
        shapes=shapes,
        solid=solid,
        rows=voxels.rows[kept],
        keys=voxels.keys[kept],
        tree=tree,
        depth_map=depth_map,
        counts=_count(points, voxels, planes.neighbours, len(kept), planar),
        dropped=len(points) - voxels.used,
        warnings=precision_warnings(points, size) + (_FLAT_WARNING,) * (not planar and is_flat(points)),
    )


def _sensor_of(
    voxels: Voxels, normals: Array, kept: Array, viewpoint: Array | None, size: float, planar: bool
) -> tuple[Array, bool]:
    """A viewpoint in local coordinates, and whether the sensor really stood there."""
    sensor = ((0.0 if viewpoint is None else viewpoint) - voxels.origin) / size * [1, 1, not planar]
    if viewpoint is not None:
        return sensor, True
    rows = kept[:: len(kept) // _VIEWPOINT_SAMPLE + 1]
    return find_viewpoint(voxels.points.take(rows, axis=0), normals.take(rows, axis=0), sensor, voxels.mean)


def _solid_count(neighbours: Array, planar: bool) -> float:
    sample = np.sort(neighbours[:: len(neighbours) // 500 + 1])
    usual = float(sample[3 * len(sample) // 4]) if len(sample) else 0.0
    return min(_SOLID_NEIGHBOURS_2D if planar else _SOLID_NEIGHBOURS, _SOLID_SHARE * usual)


def _count(points: Array, voxels: Voxels, neighbours: Array, kept: int, planar: bool) -> VoxelCounts:
    few = len(neighbours) < _FEW_VOXELS
    distinct = len(np.unique(usable_sample(points, 2000), axis=0)) if few else len(neighbours)
    supported = np.count_nonzero(neighbours >= (_LEAST_NEIGHBOURS if planar else _SUPPORTING_NEIGHBOURS))
    return VoxelCounts(voxels.used, distinct, len(neighbours), kept, int(supported))


def keep_only(cloud: PreparedCloud, kept: Array) -> PreparedCloud:
    """The part that `kept` marks. What is left out still hides from the sensor whatever is behind it."""
    parts = {
        name: getattr(cloud, name)[kept]
        for name in ("local", "surface", "normals", "shapes", "solid", "rows", "keys")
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
