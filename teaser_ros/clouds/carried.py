"""Things that move with the sensor, such as a robot's body or a convoy. They say that it did not move."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..geometry import angle_between, apply, inverse
from ..kernels.types import MISSING, OFF, ON
from .compare import touch
from .icp import CLOSE, IcpPair
from .prepared import PreparedCloud, keep_only
from .symmetry import commonest_normal

_IN_PLACE, _IN_PLACE_RAD = 1.5, 0.06  # in voxels, and as an angle
_LEVEL_COSINE = 0.8  # between the normals of the ground and of a surface that counts as level
_NEAREST_SHARE = 0.5  # of the upright surfaces, which may all be carried
_BENEFIT = 0.5  # samples that are taken to agree, so that a direction which nothing faces says nothing
_STAYED = 1.0  # voxels
_GROUND_THICKNESS = 1.5  # voxels


def sensor_of(cloud: PreparedCloud) -> Array:
    """The viewpoint where one is known, and else the origin of the cloud's frame, in local coordinates."""
    return cloud.depth_map.viewpoint if cloud.depth_map else -cloud.origin / cloud.voxel_size


def stays_in_place(pair: IcpPair, pose: Array) -> bool:
    """Whether the pose says that the sensor has not moved.

    Where the clouds' frames are not fixed to the sensor, as in an odometry frame, its turn is unknown.
    """
    source, target = sensor_of(pair.source), sensor_of(pair.target)
    if np.linalg.norm(apply(pose, source) - target) > _IN_PLACE:
        return False
    offset = source - target + (pair.source.origin - pair.target.origin) / pair.source.voxel_size
    return bool(np.linalg.norm(offset) > _IN_PLACE or angle_between(pose[:3, :3], np.eye(3)) < _IN_PLACE_RAD)


def background_agreement(pair: IcpPair, pose: Array, signed: bool) -> float:
    """The share of the further upright surfaces that agree, in the direction in which fewest do.

    What is carried is nearer than the background, and the ground and the walls beside a road agree however
    far the sensor has driven. What either sensor could not see counts neither way.
    """
    agreeing, compared = _BENEFIT * np.eye(3), _BENEFIT * np.eye(3)
    ground = (
        np.array([0, 0, 1.0])
        if pair.target.planar
        else commonest_normal(pair.target.sample(CLOSE.samples)[1])
    )
    for cloud, other, move, turn in (
        (pair.source, pair.target, pose, pose[:3, :3]),
        (pair.target, pair.source, inverse(pose), np.eye(3)),
    ):
        points, normals, _ = cloud.sample(CLOSE.samples)
        normals, states = normals @ turn.T, touch(cloud, other, move, signed, CLOSE.samples, True)[1]
        states[_has_stayed(points, other, move)] = ON  # normals say little in a sparse scan
        upright = np.abs(normals @ ground) < _LEVEL_COSINE
        rows = np.flatnonzero(np.isin(states, (ON, OFF, MISSING)) & upright)
        ranges = np.linalg.norm(points[rows] - sensor_of(cloud), axis=1)
        rows = rows[np.argsort(ranges)[int(_NEAREST_SHARE * len(rows)) :]]
        on = rows[states[rows] == ON]
        agreeing += normals[on].T @ normals[on]
        compared += normals[rows].T @ normals[rows]
    across = np.linalg.svd(ground[None])[2][1:]
    shares = np.linalg.solve(across @ compared @ across.T, across @ agreeing @ across.T)
    return float(np.linalg.eigvals(shares).real.min())


def without_what_stayed(cloud: PreparedCloud, other: PreparedCloud, T_other_cloud: Array) -> PreparedCloud:
    """The cloud without the points that the other has at the same place. The ground is kept."""
    kept = ~_has_stayed(cloud.local, other, T_other_cloud) | _is_ground(cloud)
    return keep_only(cloud, kept)


def _has_stayed(points: Array, other: PreparedCloud, T_other_cloud: Array) -> Array:
    nearest = np.full(len(points), -1)
    other.tree.nearest(points, T_other_cloud, _STAYED, nearest)
    return nearest >= 0


def _is_ground(cloud: PreparedCloud) -> Array:
    """The points of the largest plane."""
    if cloud.planar:
        return np.zeros(len(cloud.local), bool)
    up = commonest_normal(cloud.sample(CLOSE.samples)[1])
    heights, level = cloud.local @ up, np.abs(cloud.normals @ up) > _LEVEL_COSINE
    layers, counts = np.unique(np.round(heights[level]), return_counts=True)
    return level & (np.abs(heights - layers[counts.argmax()]) < _GROUND_THICKNESS)
