"""From two prepared clouds to descriptor matches."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import kernels
from ..arrays import Array
from ..budget import Budget
from ..clouds.compare import is_object
from ..clouds.fpfh import MANY_VOXELS, Features
from ..clouds.matching import match
from ..geometry.priors import PriorGate
from ..kernels.threads import spread
from ..settings import Settings
from ..solver.matches import Matches, numbered
from ..verdict.preconditions import cloud_fault
from .preparation import CloudPair

_NOISE_BOUND = 2.0  # voxels by which a right match can be off
_COARSE_ERROR = 0.5  # voxels by which a pose is off after rough ICP
_INLIER_COSINE = 0.75  # between the normals of a right match
_HALVED_ABOVE = 2000  # matches


class MatchedClouds(NamedTuple):
    matches: Matches  # in local coordinates
    normals: tuple[Array, Array]  # at each match's two points
    rows: tuple[Array, Array]  # of each match, in the caller's clouds
    signed: bool  # whether the normals' signs count
    gate: PriorGate | None

    def inliers(self, pose: Array) -> Array:
        """The matches that `pose` brings together, normals included."""
        rows = (kernels.fit.squared_residuals(pose, *self.matches[:3]) <= 1).nonzero()[0]
        first, second = (side.take(rows, axis=0) for side in self.normals)
        cosines = np.einsum("ij,ij->i", first @ pose[:3, :3].T, second)
        return rows[(cosines if self.signed else np.abs(cosines)) > _INLIER_COSINE]


def normal_conventions(pair: CloudPair) -> tuple[bool, ...]:
    """Whether normals' signs count. They help most, but a map or a model has no one viewpoint to fix them."""
    source, target = pair.source, pair.target
    if cloud_fault(source) or cloud_fault(target):
        return ()
    sure = source.depth_map is not None and target.depth_map is not None
    sure = sure and not is_object(source, target) and not is_object(target, source)
    if source.own_features is not None:
        return (sure,)
    return (True,) if sure else (True, False)


def match_clouds(pair: CloudPair, signed: bool, settings: Settings, budget: Budget) -> MatchedClouds | None:
    """None if either cloud has next to no keypoints."""
    at_once = 1 if min(len(cloud.local) for cloud in pair[:2]) > MANY_VOXELS else settings.threads
    first, second = spread(lambda cloud: cloud.features(signed, settings.threads, budget), pair[:2], at_once)
    budget.lap("features")
    gate = None if pair.prior is None else PriorGate(pair.prior, pair.frames, _COARSE_ERROR)
    if gate is not None and len(first.rows):
        second = _within_reach(first, second, gate)
    if min(len(first.rows), len(second.rows)) < 3:
        return None
    unit_length = pair.source.own_features is None
    i, j = match(first.descriptors, second.descriptors, unit_length, settings.threads, budget)
    bound = _NOISE_BOUND if settings.noise_bound is None else settings.noise_bound / pair.frames.unit
    points = first.points.take(i, 0).astype(np.float64), second.points.take(j, 0).astype(np.float64)
    matches = Matches(*points, np.full(len(i), min(max(bound, 1e-6), 1e9)), numbered(i, j))
    if gate is not None:
        gate = gate._replace(radius=float(np.linalg.norm(points[0].std(axis=0))))
    normals = first.normals.take(i, 0), second.normals.take(j, 0)
    budget.lap("matching")
    return MatchedClouds(matches, normals, (first.rows[i], second.rows[j]), signed, gate)


def _within_reach(source: Features, target: Features, gate: PriorGate) -> Features:
    """Only the part of the target that the source can reach is searched, which is little of a large map."""
    expected, reach = gate.reach(source.points)
    reach = reach[:, None] + _NOISE_BOUND
    low, high = (expected - reach).min(axis=0), (expected + reach).max(axis=0)
    kept = np.flatnonzero(((target.points > low) & (target.points < high)).all(axis=1))
    # Where that leaves little, the whole target must show what chance gives, and where the pose really is.
    return Features(*(part[kept] for part in target)) if 2 * len(kept) > len(source.rows) else target


def halved(matched: MatchedClouds) -> MatchedClouds | None:
    """Half of the matches make a graph of a quarter the size, which settles most pairs."""
    count = len(matched.matches.bounds)
    if matched.gate is not None or count <= _HALVED_ABOVE:
        return None
    normals = matched.normals[0][::2], matched.normals[1][::2]
    return matched._replace(matches=matched.matches.take(np.arange(0, count, 2)), normals=normals)
