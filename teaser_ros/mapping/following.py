"""For a chain: each scan is also tracked in a local map, which holds where two scans alone are too sparse."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..arrays import Array
from ..budget import Budget
from ..geometry import inverse, transform_from
from ..geometry.priors import Prior
from ..registration.results import refusal
from ..result import Reason, Result
from ..scan_matching.motion import MotionModel, Sweep
from ..scan_matching.scan import is_2d, tracking_voxel_size
from ..scan_matching.search import is_same_pose
from ..scan_matching.tracker import Tracker
from ..settings import Settings
from .drive import LOCAL_SCANS
from .pairing import StreamScan

_PRECISE_TURN = 0.001  # radians; with a larger deviation, a chain of pairs drifts more than tracking does
# Refusals that tracking may overrule. A deadline or a wrong setting is still the answer.
_OVERRULED = Reason.NO_CONSENSUS, Reason.AMBIGUOUS, Reason.LOW_OVERLAP, Reason.INCONSISTENT, Reason.DEGENERATE


class Follower:
    """It begins at a chain's anchor, and is told of each later scan's registration against the anchor."""

    def __init__(self, anchor: StreamScan, settings: Settings) -> None:
        planar = settings.motion == "planar" or is_2d(anchor.points)
        self._motion = MotionModel(planar, settings)
        sweep, self._T_local_anchor = self._advance(anchor)
        first = sweep.scan(tracking_voxel_size(sweep.points, planar, 0.0), planar)
        self._tracker = Tracker.starting_with(first, LOCAL_SCANS, precise=True)

    def improve(self, given: StreamScan, result: Result) -> Result:
        """The registration, with the tracked pose where that is the better known or the only one."""
        tracker, (sweep, T_scan_cloud) = self._tracker, self._advance(given)
        scan, before = sweep.scan(tracker.map.voxel_size, tracker.map.planar), tracker.pose
        tracked = tracker.measure(scan, sweep.step)
        placement = tracked.placement if tracked else None
        paired = self._T_local_anchor @ result.T_target_source @ inverse(T_scan_cloud)
        if result.accepted and not (placement and is_same_pose(scan, paired, placement.belief[0])):
            tracker.move(scan, paired, True)  # global registration has ruled out more than tracking has
        elif tracked:
            tracker.take(scan, tracked)
            pose = tracked.step.motion.reframed(T_scan_cloud, inverse(before) @ self._T_local_anchor)
            if placement and result.accepted:
                result = _more_precise(result, pose)
            elif placement and result.reason in _OVERRULED:
                evidence = dataclasses.replace(placement.evidence, dropped_rows=result.evidence.dropped_rows)
                found = refusal(Reason.OK, pose[0], evidence, result.settings, Budget(), *result.warnings)
                result = dataclasses.replace(found, covariance=pose.covariance, timings=result.timings)
        else:
            tracker.coast(sweep.step)
        if tracked or result.accepted:
            self._motion.observe(sweep, inverse(before) @ tracker.pose)
        if result.accepted:
            self._T_local_anchor = tracker.pose @ T_scan_cloud
            step_m = float(np.linalg.norm(sweep.step.motion[0][:3, 3]))
            tracker.resize(tracking_voxel_size(sweep.points, scan.planar, step_m, scan.voxel_size))
        return result

    def _advance(self, scan: StreamScan) -> tuple[Sweep, Array]:
        """With `T_scan_cloud`, since the local map needs the sensor at the origin. Nothing is de-skewed."""
        T_cloud_sensor = transform_from(np.eye(3), np.zeros(3) if scan.viewpoint is None else scan.viewpoint)
        points = scan.points
        if scan.viewpoint is not None:
            points = np.where(points.any(axis=1, keepdims=True), points - scan.viewpoint, np.nan)
        odometry = None if scan.T_odom_cloud is None else scan.T_odom_cloud @ T_cloud_sensor
        sweep = self._motion.advance(points, odometry, None, scan.stamp_ns / 1e9 or None)
        return sweep, sweep.T_scan_sensor @ inverse(T_cloud_sensor)


def _more_precise(result: Result, tracked: Prior) -> Result:
    """Two dense scans hold each other well enough, and their own pose stays."""
    if np.trace(result.covariance[3:, 3:]) < _PRECISE_TURN**2:
        return result
    pose = tracked.T_target_source
    return dataclasses.replace(result, rotation=pose[:3, :3], translation=pose[:3, 3], pose_problem=None)
