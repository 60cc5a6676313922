"""From edges to poses: start from the edges that close cycles, optimise with GTSAM, and reject the rest."""

from __future__ import annotations

import dataclasses
import itertools
import numbers
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from importlib.metadata import distributions
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array, as_finite
from ...errors import InputError, MissingExtraError, require
from ...geometry import as_pose, inverse
from ...geometry.frames import levelling
from ...verdict.covariance import covariance_for_gtsam
from .edges import ODOMETRY, STEPS, TRACKED, Edge, EdgeTable

# In standard deviations of an edge. Covariances leave out bias, so these are wider than a Gaussian needs.
_KERNEL_WIDTH, _REJECTED_BEYOND, _CYCLE_CLOSES = 3.0, 8.0, 12.0
# An edge that is turned this far from the first guess, in radians, only slows the first optimisation down.
_HOPELESS_TURN = 0.7
_MOST_TRIANGLES = 12  # that are tried for one edge
_MOST_ITERATIONS = 30
_MOST_TRIED = 30  # of the edges between two parts, as the one that joins them
# In radians, of the odometry's vertical. It errs alike over hundreds of keyframes, so each counts for little.
_TILT_SIGMA = 1.0
_UP = np.array([0.0, 0.0, 1.0])


class PoseGraph(NamedTuple):
    poses: Array  # (K, 4, 4), each in its group's frame
    groups: Array  # (K,) numbered by size, so that 0 is the largest
    edges: tuple[Edge, ...]


def require_gtsam() -> ModuleType:
    gtsam = require("gtsam", "graphs", "building a map")
    # That release does not say that it needs NumPy 1, and ends the process at the first array.
    versions = {each.version for each in distributions(name="gtsam")}
    if "4.2" in versions and not np.__version__.startswith("1."):
        raise MissingExtraError('GTSAM 4.2 crashes with NumPy 2: run pip install "numpy<2"')
    return gtsam


def optimize_graph(count: int, edges: Iterable[Edge]) -> PoseGraph:
    """The poses of `count` scans, each in the frame of its group's first, and the edges with their verdicts.

    Edges of the kind "tracked" are trusted. Any other is rejected if the rest of the graph contradicts it.
    """
    if not isinstance(count, numbers.Integral) or count < 0:
        raise InputError(f"count must be the number of scans, not {count!r}")
    return solve_graph(count, check_edges(edges, count))


def check_edges(edges: Iterable[Edge], count: int) -> list[Edge]:
    checked = []
    for place, edge in enumerate(edges):
        if not isinstance(edge, Edge):
            raise InputError(f"edge {place} must be a teaser_ros.Edge, not {type(edge).__name__}")
        ends = edge.source, edge.target
        if (
            not all(isinstance(end, numbers.Integral) and 0 <= end < count for end in ends)
            or len({*ends}) < 2
        ):
            raise InputError(f"edge {place} must join two different scans from 0 to {count - 1}, not {ends}")
        pose = as_pose(edge.T_target_source, f"T_target_source of edge {place}")
        covariance = as_finite(edge.covariance, f"the covariance of edge {place}", (6, 6))
        covariance = (covariance + covariance.T) / 2
        try:
            np.linalg.cholesky(covariance)
        except np.linalg.LinAlgError:
            raise InputError(f"the covariance of edge {place} must be positive definite") from None
        checked.append(dataclasses.replace(edge, T_target_source=pose, covariance=covariance, accepted=True))
    return checked


def solve_graph(count: int, edges: Sequence[Edge], ups: Mapping[int, Array] | None = None) -> PoseGraph:
    """`ups` holds the vertical in some scans' frames. A group that has any comes out level."""
    table, ups = EdgeTable.of(edges), ups or {}
    trusted = np.array([edge.kind == TRACKED for edge in edges], bool)
    poses, groups = chain_poses(count, edges)
    hopeful = table.angles(poses) < _HOPELESS_TURN
    poses = _optimize(poses, groups, list(itertools.compress(edges, hopeful | trusted)), ups)
    kept = trusted | (table.deviations(poses) < _REJECTED_BEYOND)
    kept[_contested(edges, kept)] = False
    if not (kept & hopeful).all():
        remaining = list(itertools.compress(edges, kept))
        groups = chain_poses(count, remaining)[1]
        poses = _optimize(poses, groups, remaining, ups)
    for members in members_of(groups):
        poses[members] = _group_frame(poses, members, ups) @ poses[members]
    judged = tuple(edge if keep else edge.rejected() for edge, keep in zip(edges, kept, strict=True))
    return PoseGraph(poses, groups, judged)


def members_of(groups: Array) -> list[Array]:
    """Each group's scans, in ascending order."""
    order = np.argsort(groups, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(groups[order])) + 1) if len(groups) else []


def chain_poses(count: int, edges: Sequence[Edge]) -> tuple[Array, Array]:
    """Poses along a spanning tree, and the groups. It needs no GTSAM.

    The steps of drives go first, and then the edges that close most triangles. Where several edges lie
    between two parts, the one that the others agree with best joins them.
    """
    table, poses = EdgeTable.of(edges), np.tile(np.eye(4), (count, 1, 1))
    part_of, members = np.arange(count), {scan: [scan] for scan in range(count)}
    incident: list[list[int]] = [[] for _ in range(count)]
    for row, edge in enumerate(edges):
        incident[edge.source].append(row)
        incident[edge.target].append(row)
    triangles, ranks = _count_triangles(edges, table), {TRACKED: 0, ODOMETRY: 1}
    for row in sorted(range(len(edges)), key=lambda row: (ranks.get(edges[row].kind, 2), -triangles[row])):
        edge = edges[row]
        moving, fixed = sorted(part_of[[edge.source, edge.target]], key=lambda part: len(members[part]))
        if moving == fixed:
            continue
        rows = [row]
        if edge.kind not in STEPS:
            near = np.array([other for scan in members[moving] for other in incident[scan]])
            near = near[(part_of[table.sources[near]] == fixed) | (part_of[table.targets[near]] == fixed)]
            rows = sorted(near.tolist(), key=lambda other: -triangles[other])
        between = table.select(rows)
        change = _best_join(between, part_of[between.sources] == moving, poses)
        poses[members[moving]] = change @ poses[members[moving]]
        part_of[members[moving]] = fixed
        members[fixed] += members.pop(moving)
    groups = np.zeros(count, np.int64)
    for number, scans in enumerate(sorted(members.values(), key=lambda scans: (-len(scans), min(scans)))):
        groups[scans] = number
        poses[scans] = inverse(poses[min(scans)]) @ poses[scans]
    return poses, groups


def _best_join(between: EdgeTable, source_moves: Array, poses: Array) -> Array:
    """`T_fixed_moving` by the edge under which all edges between the two parts cost least."""
    sources, targets = poses[between.sources], poses[between.targets]
    changes = targets @ between.poses @ np.linalg.inv(sources)
    changes[~source_moves] = np.linalg.inv(changes[~source_moves])

    def cost(change: Array) -> float:
        moves = np.where(source_moves[:, None, None], change, inverse(change))
        deviations = between.deviations_from(np.linalg.inv(targets) @ moves @ sources)
        return float(np.log1p((deviations / _KERNEL_WIDTH) ** 2).sum())

    return changes[0] if len(changes) < 3 else min(changes[:: len(changes) // _MOST_TRIED + 1], key=cost)


def _count_triangles(edges: Sequence[Edge], table: EdgeTable) -> Array:
    """For each edge, the cycles of three edges that close with it."""
    links: dict[int, dict[int, Array]] = {}  # T_first_second
    for edge in edges:
        links.setdefault(edge.target, {}).setdefault(edge.source, edge.T_target_source)
        links.setdefault(edge.source, {}).setdefault(edge.target, inverse(edge.T_target_source))
    rows, around = [], []
    for row, edge in enumerate(edges):
        shared = links[edge.source].keys() & links[edge.target].keys()
        for third in sorted(shared)[:_MOST_TRIANGLES]:
            rows.append(row)
            around.append(links[edge.target][third] @ links[third][edge.source])
    closed = table.select(rows).deviations_from(np.array(around)) < _CYCLE_CLOSES
    return np.bincount(np.array(rows, np.int64)[closed], minlength=len(edges))


def _contested(edges: Sequence[Edge], kept: Array) -> list[int]:
    """The kept edges that alone join two parts, while a rejected one joins them otherwise.

    Nothing tells which of the two is right, so the parts stay apart.
    """
    if kept.all():
        return []
    contested = _bridges(itertools.compress(edges, kept)) - _bridges(edges)
    return [
        row
        for row, edge in enumerate(edges)
        if edge.kind not in STEPS and frozenset((edge.source, edge.target)) in contested
    ]


def _bridges(edges: Iterable[Edge]) -> set[frozenset[int]]:
    import networkx

    links = Counter(frozenset((edge.source, edge.target)) for edge in edges)
    found = map(frozenset, networkx.bridges(networkx.Graph(map(tuple, links))))
    return {link for link in found if links[link] == 1}


def _optimize(poses: Array, groups: Array, edges: Sequence[Edge], ups: Mapping[int, Array]) -> Array:
    """Levenberg-Marquardt. A Cauchy kernel keeps an edge that is far off from pulling."""
    gtsam, poses = require_gtsam(), poses.copy()
    degrees = Counter(end for edge in edges for end in (edge.source, edge.target))
    # Most scans of a drive hang on one keyframe, so they only follow it.
    follows = [degrees[edge.source] == 1 < degrees[edge.target] and edge.source not in ups for edge in edges]
    core = [edge for edge, hangs in zip(edges, follows, strict=True) if not hangs]
    scans = sorted({end for edge in core for end in (edge.source, edge.target)})
    factors, guess, robust = gtsam.NonlinearFactorGraph(), gtsam.Values(), gtsam.noiseModel.Robust.Create
    kernels = gtsam.noiseModel.mEstimator
    for members in members_of(groups):
        poses[members] = _group_frame(poses, members, ups) @ poses[members]
    for edge in core:
        noise: Any = gtsam.noiseModel.Gaussian.Covariance(covariance_for_gtsam(edge), False)
        noise = noise if edge.kind == TRACKED else robust(kernels.Cauchy.Create(_KERNEL_WIDTH), noise)
        factors.add(
            gtsam.BetweenFactorPose3(edge.target, edge.source, gtsam.Pose3(edge.T_target_source), noise)
        )
    tilt = gtsam.noiseModel.Isotropic.Sigma(2, _TILT_SIGMA)
    attitude = getattr(gtsam, "AttitudeFactorPose3", None) or gtsam.Pose3AttitudeFactor  # renamed in 4.3
    anchored = set()
    for scan in scans:
        guess.insert(scan, gtsam.Pose3(poses[scan]))
        if scan in ups:
            factors.add(attitude(scan, gtsam.Unit3(_UP), tilt, gtsam.Unit3(ups[scan])))
        if groups[scan] not in anchored:  # loosely, since only the group's frame depends on it
            anchored.add(groups[scan])
            loose = gtsam.noiseModel.Isotropic.Sigma(6, 0.1)
            factors.add(gtsam.PriorFactorPose3(scan, gtsam.Pose3(poses[scan]), loose))
    if core:
        limits = gtsam.LevenbergMarquardtParams()
        limits.setMaxIterations(_MOST_ITERATIONS)
        solved = gtsam.LevenbergMarquardtOptimizer(factors, guess, limits).optimize()
        poses[scans] = [solved.atPose3(scan).matrix() for scan in scans]
    for edge in itertools.compress(edges, follows):
        poses[edge.source] = poses[edge.target] @ edge.T_target_source
    return poses


def _group_frame(poses: Array, members: Array, ups: Mapping[int, Array]) -> Array:
    """`T_group_old`: the frame of the group's first scan, levelled by the mean vertical if there is one."""
    change = inverse(poses[members[0]])
    verticals = [poses[scan, :3, :3] @ ups[scan] for scan in members.tolist() if scan in ups]
    if verticals:
        change[:3] = levelling(-change[:3, :3] @ np.sum(verticals, axis=0)) @ change[:3]
    return change
