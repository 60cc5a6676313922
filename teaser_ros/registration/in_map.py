"""`register_clouds` for a scan and a much larger map, which descriptors do not match well."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..budget import Budget
from ..clouds.downsample import evenly
from ..clouds.gravity import up_of_map
from ..clouds.icp import allowed_motions
from ..clouds.maps import Placement, PreparedMap, ThinScan, thin_scan
from ..clouds.prepared import PreparedCloud
from ..clouds.voxel_size import is_map_for
from ..geometry import apply, transform_from
from ..geometry.priors import PriorGate
from ..result import Alternative, Evidence, Reason, Result
from ..settings import Settings
from ..solver.estimate import estimate_pose
from ..solver.matches import Matches, numbered
from ..verdict.covariance import Precision
from ..verdict.maps import judge_registered, judge_scan
from ..verdict.observability import observability_of
from ..verdict.preconditions import cloud_fault
from .locate import TRACKING, locate_anywhere
from .preparation import CloudPair
from .results import finish, pose_fields, rotation_problem

_MORE_VOXELS = 5  # times the scan's, that a map has
_INLIERS, _NOISE_BOUND = 300, 2.0
_ALTERNATIVES = 3


def register_in_map(pair: CloudPair, settings: Settings, budget: Budget) -> Result | None:
    """None if the pair is not a scan and a map, or if this search leaves the question to the descriptors."""
    cloud, whole, size = pair.icp.moving, pair.icp.fixed, pair.frames.unit
    if not settings.refine or not _is_scan_and_map(cloud, whole):
        return None
    scan_up, map_up = (None, None) if settings.motion == "free" else pair.ups()
    site = _prepared_map(whole, map_up)
    sensor = np.zeros(3) if cloud.depth_map is None else cloud.depth_map.viewpoint
    points = size * (cloud.local - sensor)
    scan, motions = thin_scan(points, size, cloud.planar), allowed_motions(settings.motion, site.up)
    if judge_scan(scan, cloud.planar):
        return None

    def pose_of(placement: Placement) -> Array:
        """As the pair's local `T_target_source`."""
        return pair.icp.directed(placement.pose @ transform_from(np.eye(3), -sensor))

    guesses, gate = [], None
    if pair.prior is not None:
        gate = PriorGate(pair.prior, pair.frames, 1.0, scan.reach)
        if settings.motion != "yaw":
            guesses = [pair.icp.directed(gate.local_pose()) @ transform_from(np.eye(3), sensor)]
    admits = None if gate is None else lambda placement: gate.admits(pose_of(placement))
    found = locate_anywhere(site, scan, points, scan_up, motions, settings, budget, guesses, admits)
    if not found:
        return None
    winner, pose = found[0], pose_of(found[0])
    observability = observability_of(site.equations(scan, winner.pose, TRACKING[-1]), motions)
    verdict = judge_registered(found, observability, cloud.planar, settings)
    if verdict is None or observability is None:
        return None

    matches, rows = _nearest_matches(pair, site, scan, winner)
    estimate = estimate_pose(pair.level(matches), np.arange(len(matches.bounds)), 1.0, settings, budget)
    # The covariance is of the scan in the map. That of the map in the scan's frame is the same, turned.
    to_target = pose if pair.icp.swapped else np.eye(4)
    turn, (covariance, pivot) = np.kron(np.eye(2), to_target[:3, :3]), observability.precision
    precision = Precision(turn @ covariance @ turn.T, apply(to_target, pivot + winner.pose[:3, 3]))
    free = [each._replace(axis=to_target[:3, :3] @ each.axis) for each in observability.free_directions]
    supports = [round(placement.support) for placement in found]
    evidence = Evidence(
        matches=len(matches.bounds),
        support=supports[0],
        rival_support=max(supports[1:], default=0),
        chance_support=float(np.median(supports[1:] or [0])),
        confidence=verdict.confidence,
        rmse=size * winner.rmse,
        overlap=winner.overlap,
        conditioning=observability.conditioning,
        free_directions=tuple(map(str, free)),
        dropped_rows=pair.dropped_rows,
        failed_test="" if verdict.reason is Reason.OK else verdict.message,
    )
    inlier_points = pair.frames.in_source(matches.source), pair.frames.in_target(matches.target)
    return finish(
        verdict.reason,
        settings,
        budget,
        inliers=rows[0],
        target_inliers=rows[1],
        evidence=evidence,
        alternatives=tuple(
            Alternative(pair.frames.transform(pose_of(rival)), round(rival.support), rival.overlap)
            for rival in found[1 : 1 + _ALTERNATIVES]
        ),
        warnings=pair.warnings,
        rotation_problem=rotation_problem(estimate, pair.upright, len(matches.bounds)),
        **pose_fields(
            pose, 1.0, inlier_points, size * matches.bounds, precision, pair.frames, settings, budget
        ),
    )


def _is_scan_and_map(cloud: PreparedCloud, whole: PreparedCloud) -> bool:
    """A caller's own descriptors are there to be used, and an object in one sensor's view is no scan."""
    if len(whole.local) < _MORE_VOXELS * len(cloud.local) or whole.own_features or cloud_fault(whole):
        return False
    seen_from_inside = cloud.depth_map is not None and bool(
        np.linalg.norm(cloud.depth_map.viewpoint) < np.linalg.norm(cloud.sample(500)[0].std(axis=0))
    )
    return (whole.depth_map is None or seen_from_inside) and is_map_for(whole.local, cloud.local)


def _prepared_map(cloud: PreparedCloud, up: Array | None) -> PreparedMap:
    """It stays with the cloud, so that a map which serves many scans is drawn from above only once."""
    site = cloud.derived.get("map")
    if site is None or (up is not None and not np.array_equal(up, site.up)):
        site = cloud.derived["map"] = PreparedMap(cloud, up_of_map(cloud) if up is None else up)
    return site


def _nearest_matches(
    pair: CloudPair, site: PreparedMap, scan: ThinScan, winner: Placement
) -> tuple[Matches, list[Array]]:
    """Points of the scan with their nearest in the map, and the caller's rows for both, source first."""
    nearest = site.nearest(scan, winner.pose)
    near = np.flatnonzero(nearest >= 0)
    near = near[evenly(len(near), _INLIERS)]
    sides = [(pair.icp.moving, scan.rows[near]), (pair.icp.fixed, nearest[near])][
        :: -1 if pair.icp.swapped else 1
    ]
    source, target = (cloud.local[chosen].astype(np.float64) for cloud, chosen in sides)
    matches = Matches(source, target, np.full(len(near), _NOISE_BOUND), numbered(sides[0][1], sides[1][1]))
    return matches, [cloud.rows[chosen] for cloud, chosen in sides]
