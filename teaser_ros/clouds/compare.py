"""How well two clouds agree under a pose."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .. import kernels
from ..arrays import Array
from ..geometry import apply, inverse
from .icp import ROUGH, IcpPair
from .prepared import PreparedCloud

_NEAR = 3.0
_ROUGH_SAMPLES = 150
_IN_PLANE = [0, 1, 5]  # of the six motions
_OBJECT_SHARE, _OBJECT_RADIUS = 0.15, 0.45  # of the other cloud's voxels, and of its radius
_LEAST_VISIBLE = 0.02  # of the samples: keeps a few visible points from giving a large conflict


class Sightings(NamedTuple):
    """Counts of one cloud's samples, as the other cloud's sensor would have seen them."""

    visible: int  # not well behind what it saw
    violations: int  # in its free space
    missing: int  # in its view and facing it, with nothing of its cloud near


class Contact(NamedTuple):
    """Counts of one cloud's samples against the other cloud's surfaces."""

    on: int
    off: int
    past_edge: int  # level with the surface, but beyond its end
    in_front: int  # clear of the surface, on the side that its normal points to
    behind: int
    tilted: int  # on it, with a somewhat different normal
    crossing: int  # touching it with quite another normal, as in clutter and foliage
    detail_on: int  # of the samples that are not flat
    detail_off: int
    convex: int  # on it, where both clouds have a ridge or a knob
    squared_heights: float  # of those on it
    # Over those that touch it: the co-moment of the two surfaces' thickness, and the most that it could be.
    shape_moment: float
    shape_spread: float
    sightings: Sightings | None  # if the other cloud has a depth map


class Agreement(NamedTuple):
    overlap: float  # the share of the smaller cloud that lies on the other
    fit: float  # the share of what comes near the other that also lies on it
    structure: float  # the part of the overlap whose normals hold its least constrained direction
    conflict: float | None  # the share of what a sensor could see that lies where it saw free space
    rmse: float  # of the overlap, along the normals
    constraint: float  # the same as `structure`, for the least constrained shift or turn
    # The entropy of the overlap's directions and that of its planes, and its share on small planes.
    variety: tuple[float, float, float]
    voxels: int  # of the smaller cloud
    contacts: tuple[Contact, Contact]  # of the smaller cloud's samples, and of the larger's
    size_ratio: float  # the larger cloud's voxels over the smaller's
    planar: bool
    baseline: float = 0.0  # between the two viewpoints, if both are known, in radii of the narrower cloud
    mutual_conflict: float = 0.0  # the lesser of the two sensors' conflicts, if both views are known


def compare(pair: IcpPair, pose: Array, signed: bool, samples: int) -> Agreement:
    """An object gets no sightings, since parts of it may be missing from the scene."""
    small, large, T_large_small = pair.moving, pair.fixed, pair.directed(pose)
    sighted = not is_object(small, large)
    forth, states = touch(small, large, T_large_small, signed, samples, sighted)
    back, _ = touch(large, small, inverse(T_large_small), signed, samples, sighted)
    stiffness = kernels.surfaces.stiffness(*small.sample(samples)[:2], states) / len(states)
    if small.planar:
        shifts, motions = stiffness[:2, :2], stiffness[_IN_PLANE][:, _IN_PLANE]
    else:
        shifts, motions = stiffness[:3, :3], stiffness
    views = [side.sightings for side in (forth, back) if side.sightings]
    conflicts = [view.violations / (view.visible + _LEAST_VISIBLE * samples) for view in views]
    return Agreement(
        forth.on / len(states),
        forth.on / max(forth.on + forth.off, 1),
        max(np.linalg.eigvalsh(shifts).item(0), 0.0),
        max(conflicts, default=None),
        (forth.squared_heights / forth.on) ** 0.5 if forth.on else np.inf,
        max(np.linalg.eigvalsh(motions).item(0), 0.0),
        kernels.surfaces.variety(*small.sample(samples)[:2], states),
        len(small.local),
        (forth, back),
        len(large.local) / len(small.local),
        small.planar,
        _baseline(small, large, T_large_small),
        min(conflicts) if len(conflicts) == 2 else 0.0,
    )


def _baseline(small: PreparedCloud, large: PreparedCloud, T_large_small: Array) -> float:
    if small.depth_map is None or large.depth_map is None:
        return 0.0
    between = apply(T_large_small, small.depth_map.viewpoint) - large.depth_map.viewpoint
    return math.hypot(*between.tolist()) / max(min(small.radius, large.radius), 1.0)


def touch(
    cloud: PreparedCloud,
    other: PreparedCloud,
    T_other_cloud: Array,
    signed: bool,
    samples: int,
    sighted: bool,
) -> tuple[Contact, Array]:
    """How a sample of `cloud` meets `other`, and each sample's state as in `kernels.types`."""
    points, normals, _ = cloud.sample(samples)
    nearest, states = np.full(len(points), -1), np.empty(len(points), np.int64)
    other.tree.nearest(points, T_other_cloud, _NEAR, nearest)
    ours, theirs = (
        (points, normals, cloud.sampled_shapes(samples)),
        (other.surface, other.normals, other.shapes),
    )
    counts, *sums = kernels.surfaces.contact(*ours, *theirs, nearest, T_other_cloud, signed, states)
    if not sighted or other.depth_map is None:
        return Contact._make([*counts, *sums, None]), states
    violations, visible = kernels.visibility.free_space_violations(*other.depth_map, points, T_other_cloud)
    missing = kernels.visibility.mark_missing(*other.depth_map, points, normals, T_other_cloud, states)
    return Contact._make([*counts, *sums, Sightings(visible, violations, missing)]), states


def share_nearby(pair: IcpPair, pose: Array) -> float:
    """The share of the smaller cloud that a pose brings near the other. It costs far less than ICP."""
    points = pair.moving.sample(ROUGH.samples)[0]
    nearest = np.full(len(points), -1)
    pair.fixed.tree.nearest(points, pair.directed(pose), ROUGH.radius, nearest)
    return np.count_nonzero(nearest >= 0) / len(nearest)


def rough_conflicts(pair: IcpPair, poses: Array) -> Array:
    """For each of many poses, about what share of each cloud stands in the other's free space."""
    counts = np.zeros((len(poses), 2))
    if len(poses) and has_free_space(pair):
        for cloud, other, moves in (
            (pair.source, pair.target, poses),
            (pair.target, pair.source, np.linalg.inv(poses)),
        ):
            if other.depth_map is not None:
                points = cloud.sample(_ROUGH_SAMPLES)[0]
                counts += kernels.visibility.violations_of_each(*other.depth_map, points, moves)
    return (counts[:, 0] + 1) / (counts[:, 1] + 10)


def has_free_space(pair: IcpPair) -> bool:
    """Whether either sensor's view can contradict a pose."""
    return (pair.source.depth_map or pair.target.depth_map) is not None and not is_object(
        pair.moving, pair.fixed
    )


def is_object(small: PreparedCloud, large: PreparedCloud) -> bool:
    """Whether one cloud is a small thing in the other's single view, rather than a second view of a scene."""
    if large.depth_map is None or len(small.local) >= _OBJECT_SHARE * len(large.local):
        return False
    return small.radius < _OBJECT_RADIUS * large.radius  # a sparse scan has few voxels too
