"""Groups of scans that share a frame, and how well two groups agree under a pose.

Everything here is in local coordinates: voxels from the middle of a scan or of a group.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from ... import kernels
from ...arrays import Array
from ...budget import Budget
from ...clouds.compare import compare
from ...clouds.downsample import downsample
from ...clouds.icp import CLOSE, ROUGH, IcpPair, allowed_motions, icp
from ...clouds.prepared import PreparedCloud, VoxelCounts
from ...geometry import apply, inverse
from ...verdict.joins import JoinEvidence, conflict_of

_SAMPLES = 3000
_LEAST_JOINS, _STEADY, _STEADIER = 8, 0.8, 0.1  # the last two are squared lengths of a mean direction
_UP = np.array([0.0, 0.0, 1.0])


class Group:
    """It never changes: a join or an optimisation makes a new one."""

    def __init__(self, scans: Sequence[int], poses: Array, clouds: Sequence[PreparedCloud]) -> None:
        """`poses` is `T_group_scan` for each of `scans`, and `clouds` holds all scans."""
        self.scans, self.poses, self._clouds = list(scans), poses, clouds
        self._parts = [(clouds[scan], pose) for scan, pose in zip(scans, poses, strict=True)]

    def __len__(self) -> int:
        return len(self.scans)

    @functools.cached_property
    def mean_rotation(self) -> Array:
        return self.poses[:, :3, :3].mean(axis=0)

    def joined(self, other: Group, T_self_other: Array) -> Group:
        poses = np.concatenate([self.poses, T_self_other @ other.poses])
        group = Group(self.scans + other.scans, poses, self._clouds)
        group._parts = [(self.cloud, np.eye(4)), (other.cloud, T_self_other)]  # far less to merge
        return group

    @functools.cached_property
    def cloud(self) -> PreparedCloud:
        """One point for each voxel, with the normal that its own scan turned to its sensor."""
        first, pose = self._parts[0]
        if len(self._parts) == 1 and np.array_equal(pose, np.eye(4)):
            return dataclasses.replace(first, origin=np.zeros(3))
        parts, self._parts = self._parts, []
        surface = np.vstack([apply(pose, cloud.surface) for cloud, pose in parts]).astype(np.float32)
        normals = np.vstack([cloud.normals @ pose[:3, :3].T for cloud, pose in parts]).astype(np.float32)
        voxels = downsample(surface, 1.0, first.planar, Budget())
        points, count = surface[voxels.rows], len(voxels.rows)
        return PreparedCloud(
            voxel_size=first.voxel_size,
            planar=first.planar,
            origin=np.zeros(3),
            local=points,
            surface=points,
            normals=normals[voxels.rows],
            shapes=np.concatenate([cloud.shapes for cloud, _ in parts])[voxels.rows],
            solid=np.concatenate([cloud.solid for cloud, _ in parts])[voxels.rows],
            rows=np.arange(count),
            keys=voxels.keys,
            tree=kernels.neighbours.Tree(points, voxels.keys),
            depth_map=None,
            counts=VoxelCounts(count, count, count, count, count),
            dropped=0,
            warnings=(),
        )

    def sightings(self, points: Array, T_group_points: Array) -> Array:
        """For each scan with a known viewpoint: the points in its free space, and those in its view."""
        views = [
            (self._clouds[scan].depth_map, pose) for scan, pose in zip(self.scans, self.poses, strict=True)
        ]
        counts = [
            kernels.visibility.free_space_violations(*view, points, inverse(pose) @ T_group_points)
            for view, pose in views
            if view is not None
        ]
        return np.reshape(counts, (-1, 2))


def upright_axis(groups: Sequence[Group]) -> Array | None:
    """The axis of the scans' own frames that points one way throughout each group, if there clearly is one.

    It is the vertical for a sensor on a tripod, a robot or in a hand.
    """
    joins = sum(len(group) - 1 for group in groups)
    if joins < _LEAST_JOINS:
        return None
    scatter = np.sum([(len(each) - 1) * each.mean_rotation.T @ each.mean_rotation for each in groups], axis=0)
    (_, second, first), axes = np.linalg.eigh(scatter / joins)
    return axes[:, 2] if first > _STEADY and second < first - _STEADIER else None


def _tilt(first: Array, second: Array) -> float:
    return float(np.arctan2(np.linalg.norm(np.cross(first, second)), first @ second))


def icp_pair(source: PreparedCloud, target: PreparedCloud, motion: str) -> IcpPair:
    return IcpPair(source, target, allowed_motions(motion, _UP))


def fit_groups(
    source: Group, target: Group, guess: Array, motion: str, axis: Array | None
) -> tuple[Array, JoinEvidence]:
    """The pose near `guess` at which the merged clouds fit best, and what speaks for and against it.

    `axis` is what `upright_axis` gave.
    """
    pair = icp_pair(source.cloud, target.cloud, motion)
    pose = icp(pair, icp(pair, guess, ROUGH._replace(samples=CLOSE.samples), Budget()), CLOSE, Budget())
    agreement = compare(pair, pose, True, _SAMPLES)
    counts = np.vstack(
        [
            target.sightings(source.cloud.sample(_SAMPLES)[0], pose),
            source.sightings(target.cloud.sample(_SAMPLES)[0], inverse(pose)),
        ]
    )
    violations, visible = counts.sum(axis=0)
    area = len(pair.moving.local)
    return pose, JoinEvidence(
        overlap=agreement.overlap,
        overlap_voxels=agreement.overlap * area,
        structure_voxels=agreement.structure * area,
        fit=agreement.fit,
        conflict=conflict_of(violations, visible) if len(counts) else None,
        rmse=agreement.rmse,
        variety=agreement.variety,
        scans=min(len(source), len(target)),
        tilt=None
        if axis is None
        else _tilt(pose[:3, :3] @ source.mean_rotation @ axis, target.mean_rotation @ axis),
    )
