"""`register_clouds` for a scan and a much larger map, which descriptors do not match well."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from ..arrays import Array
from ..budget import Budget
from ..clouds.downsample import evenly
from ..clouds.gravity import up_of_map
from ..clouds.icp import allowed_motions
from ..clouds.prepared import PreparedCloud
from ..clouds.voxel_size import is_map_for
from ..geometry import apply, inverse, transform_from
from ..geometry.priors import PriorGate, both_turned
from ..result import MapProblem, PoseCertificate, Reason, Result
from ..scan_matching.evidence import Overlay
from ..scan_matching.map import Map
from ..scan_matching.place import Placement, fits_worse, place
from ..scan_matching.proof import prove
from ..scan_matching.scan import Scan
from ..scan_matching.search import Scope
from ..scan_matching.verdict import DEGENERATE, judge_scan, with_min_overlap
from ..settings import Settings
from ..solver.estimate import estimate_pose
from ..solver.matches import Matches, numbered
from ..verdict.covariance import Precision
from ..verdict.preconditions import cloud_fault
from .preparation import CloudPair
from .results import finish, pose_fields, rotation_problem

_MORE_VOXELS = 5  # times the scan's, that a map has
_INLIERS, _NOISE_BOUND = 300, 2.0


def register_in_map(pair: CloudPair, settings: Settings, budget: Budget) -> Result | None:
    """None if the pair is not a scan and a map, or if this search leaves the question to the descriptors."""
    cloud, whole, size = pair.icp.moving, pair.icp.fixed, pair.frames.unit
    if not settings.refine or not _is_scan_and_map(cloud, whole):
        return None
    scan_up, map_up = (None, None) if settings.motion == "free" else pair.ups()
    site = _as_map(whole, map_up, settings.motion)
    sensor = np.zeros(3) if cloud.depth_map is None else cloud.depth_map.viewpoint
    scan = Scan(size * (cloud.local - sensor), size, cloud.planar, scan_up)
    if judge_scan(scan):
        return None

    def local(T_map_scan: Array) -> Array:
        """As the pair's local `T_target_source`."""
        return pair.icp.directed(site.to_local(T_map_scan) @ transform_from(np.eye(3), -sensor))

    scope = Scope()
    if pair.prior is not None:
        gate = PriorGate(pair.prior, pair.frames, 1.0, scan.reach)
        guess = site.from_local(pair.icp.directed(gate.local_pose()) @ transform_from(np.eye(3), sensor))
        scope = Scope(None, [guess] * (settings.motion != "yaw"), lambda pose: gate.admits(local(pose)))
    placement = place(scan, site, scope, settings.strictness, settings.threads, budget)
    # A refusal stands only if the scan fits so well that its rivals, or its free directions, are surely real.
    if placement.observability is None or not placement.accepted and fits_worse(placement.found[0], 1.0):
        return None
    winner, ruling = placement.found[0], DEGENERATE if placement.free_directions else placement.ruling
    if ruling.reason not in (Reason.OK, Reason.AMBIGUOUS, Reason.DEGENERATE):
        return None
    placement = placement._replace(ruling=with_min_overlap(ruling, winner, settings.min_overlap))

    pose, (matches, rows) = local(winner.pose), _nearest_matches(pair, scan, winner)
    estimate = estimate_pose(pair.level(matches), np.arange(len(matches.bounds)), 1.0, settings, budget)
    placement, precision = _in_target(placement, site, pose if pair.icp.swapped else np.eye(4))
    points = pair.frames.in_source(matches.source), pair.frames.in_target(matches.target)
    T_cloud_scan = transform_from(np.eye(3), cloud.origin + size * sensor)
    frames = T_cloud_scan, transform_from(np.eye(3), whole.origin), pair.icp.swapped
    return finish(
        placement.ruling.reason,
        settings,
        budget,
        inliers=rows[0],
        target_inliers=rows[1],
        evidence=dataclasses.replace(
            placement.evidence, matches=len(rows[0]), dropped_rows=pair.dropped_rows
        ),
        alternatives=placement.alternatives(lambda rival: pair.frames.transform(local(rival))),
        warnings=pair.warnings,
        rotation_problem=rotation_problem(estimate, pair.upright, len(matches.bounds)),
        pose_problem=MapProblem(
            functools.partial(_prove, scan, site, [each.pose for each in placement.found], *frames)
        ),
        **pose_fields(pose, 1.0, points, size * matches.bounds, precision, pair.frames, settings, budget),
    )


def _is_scan_and_map(cloud: PreparedCloud, whole: PreparedCloud) -> bool:
    """A caller's own descriptors are there to be used, and an object in one sensor's view is no scan."""
    if len(whole.local) < _MORE_VOXELS * len(cloud.local) or whole.own_features or cloud_fault(whole):
        return False
    seen_from_inside = cloud.depth_map is not None and bool(
        np.linalg.norm(cloud.depth_map.viewpoint) < np.linalg.norm(cloud.sample(500)[0].std(axis=0))
    )
    return (whole.depth_map is None or seen_from_inside) and is_map_for(whole.local, cloud.local)


def _as_map(cloud: PreparedCloud, up: Array | None, motion: str) -> Map:
    """It stays with the cloud, so that a map which serves many scans is drawn from above only once."""
    known, site = cloud.derived.get("map", (None, None))
    if known != motion or (up is not None and not np.array_equal(up, site.up)):
        site = Map(cloud.voxel_size, cloud.planar, up_of_map(cloud) if up is None else up)
        site.set_surfaces(cloud.local, cloud.keys, np.zeros(3))
        site.motions = np.ascontiguousarray(allowed_motions(motion, site.up))
        cloud.derived["map"] = motion, site
    return site


def _in_target(placement: Placement, site: Map, to_target: Array) -> tuple[Placement, Precision]:
    """The precision is of the scan in the map. That of the map in the scan's frame is the same, turned."""
    observability, turn = placement.observability, both_turned(to_target[:3, :3])
    assert observability is not None
    covariance, pivot = observability.precision
    pivot = apply(to_target, pivot + site.to_local(placement.found[0].pose)[:3, 3])
    free = tuple(each._replace(axis=to_target[:3, :3] @ each.axis) for each in observability.free_directions)
    turned = placement._replace(observability=observability._replace(free_directions=free))
    return turned, Precision(turn @ covariance @ turn.T, pivot)


def _nearest_matches(pair: CloudPair, scan: Scan, winner: Overlay) -> tuple[Matches, list[Array]]:
    """Points of the scan with their nearest in the map, and the caller's rows for both, source first."""
    near = np.flatnonzero(winner.on_map)
    near = near[evenly(len(near), _INLIERS)]
    sides = [(pair.icp.moving, scan.rows[near]), (pair.icp.fixed, winner.nearest[near])]
    sides = sides[::-1] if pair.icp.swapped else sides
    source, target = (cloud.local[chosen].astype(np.float64) for cloud, chosen in sides)
    matches = Matches(source, target, np.full(len(near), _NOISE_BOUND), numbered(sides[0][1], sides[1][1]))
    return matches, [cloud.rows[chosen] for cloud, chosen in sides]


def _prove(
    scan: Scan,
    site: Map,
    poses: list[Array],
    T_cloud_scan: Array,
    T_whole_map: Array,
    swapped: bool,
    settings: Settings,
    budget: Budget,
) -> PoseCertificate:
    """In the caller's frames. The anchor is the sensor's position."""
    proof = prove(scan, site, poses[0], poses[1:], settings, budget)
    rival = None if proof.better_pose is None else T_whole_map @ proof.better_pose @ inverse(T_cloud_scan)
    return dataclasses.replace(
        proof,
        anchor=(T_whole_map @ poses[0] if swapped else T_cloud_scan)[:3, 3],
        better_pose=inverse(rival) if swapped and rival is not None else rival,
    )
