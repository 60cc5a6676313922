"""From two prepared clouds to descriptor matches, and from the graph of those to proposed poses."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .. import kernels
from ..arrays import Array
from ..budget import Budget
from ..clouds.axes import aligning_rotations, reflections_of, voted_poses
from ..clouds.compare import is_object, rough_conflicts
from ..clouds.fpfh import Features
from ..clouds.matching import match
from ..geometry.priors import PriorGate
from ..kernels.threads import spread
from ..settings import Settings
from ..solver.graph import oriented_graph, prune
from ..solver.hypotheses import by_degree, grow_hypotheses
from ..solver.matches import Matches, model_of, numbered
from ..verdict.preconditions import cloud_fault
from .preparation import CloudPair

_NOISE_BOUND = 2.0  # voxels by which a right match can be off
_COARSE_ERROR = 0.5  # voxels by which a pose is off after rough ICP
_INLIER_COSINE = 0.75  # between the normals of a right match
_ANGLE_SLACK = 0.25  # in the cosines that two matches must agree on
_HALVED_ABOVE = 2000  # matches
_FLIP, _NO_FLIP, _Z = np.array([-1.0, 1.0, 1.0, 1.0]), np.ones(4), np.array([0.0, 0.0, 1.0])
_LEADERS, _ROTATIONS, _SAME_TRACE = 30, 6, 2.99  # so many poses give so many rotations, 6° or more apart
_VOTES_PER_MATCH, _VOTE_POWER = 2.3, 1.7  # which turn a pose's votes into the matches that are as promising
_SMALL_CONFLICT = 0.02
_PLACES_PER_SUPPORTED = 3
_POSES_PER_MIRRORED, _MIRRORED = 12, 3  # hypotheses for each mirrored one, and how many of those are kept
_WITHIN_PRIOR = 3  # poses that are tried first because the prior admits them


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


class Proposals(NamedTuple):
    """Local poses, at least one in all."""

    first: list[Array]  # that the prior speaks for
    poses: Array  # (H, 4, 4)
    supports: Array  # of each, in matches
    # Poses that also reflect the source, from the matches that a winner leaves; many are grown, or a few.
    mirrored: Callable[[Array, bool], Array]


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
    first, second = spread(
        lambda cloud: cloud.features(signed, settings.threads, budget), pair[:2], settings.threads
    )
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


def propose_poses(
    pair: CloudPair, matched: MatchedClouds, most: int, settings: Settings, budget: Budget
) -> Proposals:
    """Poses from cliques of the graph. A mirror image keeps lengths and angles, so it forms cliques too."""
    graph = oriented_graph(
        matched.matches, matched.normals, _ANGLE_SLACK, matched.signed, settings.threads, budget
    )
    matches = pair.level(matched.matches)
    if settings.motion == "yaw":
        prune(graph, matches, 1.0, settings.threads, budget)
    degrees = kernels.graph.degrees(graph)
    budget.lap("graph")

    def grow(eligible: Array, used: Array, tries: int, flip: Array = _NO_FLIP) -> tuple[Array, Array]:
        seeds, flipped = (
            by_degree(degrees, eligible & (degrees >= 2)),
            matches._replace(source=matches.source * flip[:3]),
        )
        found = grow_hypotheses(flipped, graph, seeds, used, tries, model_of(settings), budget)
        poses = found.poses[found.supports >= 3] * flip
        if pair.upright.source_level is not None:
            poses = np.array([pair.upright.transform(pose) for pose in poses]).reshape(-1, 4, 4)
        return poses, found.supports[: len(poses)]

    used, anywhere = np.zeros(len(graph), bool), np.ones(len(graph), bool)
    found, first = [], []
    if gate := matched.gate:
        found.append(grow(gate.possible(*matched.matches[:3]), used, most + 1))
        first = list(itertools.islice(filter(gate.admits, found[0][0]), _WITHIN_PRIOR))
        if settings.motion == "free":
            first.append(gate.local_pose())
    found.append(grow(anywhere, used, most + 1))
    poses, supports = (np.concatenate(part) for part in zip(*found, strict=True))
    if not len(poses) and not first:
        first = [pair.upright.transform(np.eye(4))]
    budget.lap("hypotheses")

    def mirrored(winner: Array, thorough: bool) -> Array:
        explained = np.zeros(len(graph), bool)
        explained[matched.inliers(winner)] = True
        images = grow(anywhere, explained, most if thorough else most // _POSES_PER_MIRRORED, _FLIP)
        return _ranked(pair, *images)[:_MIRRORED]

    return Proposals(first, poses, supports, mirrored)


def with_voted_poses(pair: CloudPair, proposals: Proposals, signed: bool, settings: Settings) -> Proposals:
    """Add poses that need no matches. The leaders lend their rotations, which are often right."""
    small, large, turn = pair.icp.moving, pair.icp.fixed, -1 if pair.icp.swapped else 1
    ups = [
        _Z if level is None else level[2] for level in (pair.upright.source_level, pair.upright.target_level)
    ]
    rotations = list(
        aligning_rotations(
            small, large, None if settings.motion == "free" else (ups[::turn][0], ups[::turn][1])
        )
    )
    leaders: list[Array] = []
    for pose in [*proposals.first, *proposals.poses[:_LEADERS]]:
        rotation = pose[:3, :3].T if pair.icp.swapped else pose[:3, :3]
        if len(leaders) < _ROTATIONS and all(np.vdot(rotation, other) < _SAME_TRACE for other in leaders):
            leaders.append(rotation)
    poses, supports = _voted(pair, np.reshape(rotations + leaders, (-1, 3, 3)), signed)
    return proposals._replace(
        poses=np.concatenate([proposals.poses, poses]),
        supports=np.concatenate([proposals.supports, supports]),
    )


def voted_mirror_images(pair: CloudPair, winner: Array, signed: bool) -> list[Array]:
    """The likeliest reflection that needs no matches, since a mirror image changes the descriptors.

    If one cloud is flipped, the winner has matched something symmetric, mostly about a main axis.
    """
    reflections = reflections_of(pair.icp.fixed) @ pair.icp.directed(winner)[:3, :3]
    poses, supports = _voted(pair, reflections, signed)
    return list(poses[_merits(pair, poses, supports).argsort()[-1:]])


def _voted(pair: CloudPair, rotations: Array, signed: bool) -> tuple[Array, Array]:
    poses, votes = voted_poses(pair.icp.moving, pair.icp.fixed, rotations, signed)
    return np.linalg.inv(poses) if pair.icp.swapped else poses, (votes / _VOTES_PER_MATCH) ** _VOTE_POWER


def _merits(pair: CloudPair, poses: Array, supports: Array) -> Array:
    return supports / (rough_conflicts(pair.icp, poses) + _SMALL_CONFLICT) ** 2


def in_order(pair: CloudPair, proposals: Proposals) -> Array:
    """The order in which to try the poses."""
    return np.concatenate(
        [np.reshape(proposals.first, (-1, 4, 4)), _ranked(pair, proposals.poses, proposals.supports)]
    )


def _ranked(pair: CloudPair, poses: Array, supports: Array) -> Array:
    """The most promising first: well supported, and with little in either sensor's free space.

    Where much has moved, the right pose has conflicts too, so every few places keep the given order.
    """
    places = (-_merits(pair, poses, supports)).argsort(kind="stable").argsort()
    return poses[
        np.minimum(places + 0.5, _PLACES_PER_SUPPORTED * np.arange(len(poses))).argsort(kind="stable")
    ]
