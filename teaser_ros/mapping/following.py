"""For a chain: each scan is also tracked in a local map, which holds where two scans alone are too sparse."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..budget import Budget
from ..geometry import angle_between, inverse, transform_from
from ..registration.results import refusal
from ..result import Evidence, Reason, Result
from ..settings import Settings
from ..verdict.drives import judge_followed
from .building.edges import Edge
from .drive_tracker import LOCAL_SCANS, is_flat_scan, scan_voxel_size, straight_on
from .motion import MotionModel, Sweep
from .odometry import ScanOdometry
from .pairing import Scan

# The two poses of a scan are the same within this many of the local map's voxels, and this many radians.
_SAME_SHIFT, _SAME_TURN = 2.0, 0.06
_PRECISE_TURN = 0.001  # radians; with a larger deviation, a chain of pairs drifts more than tracking does


class Followed(NamedTuple):
    sweep: Sweep
    T_scan_cloud: Array


class Follower:
    """It begins at a chain's anchor, and is told of each later scan's registration against the anchor."""

    def __init__(self, anchor: Scan, settings: Settings) -> None:
        planar = settings.motion == "planar" or is_flat_scan(anchor.points)
        self._motion = MotionModel(planar, settings)
        first = self._advance(anchor)
        size = scan_voxel_size(first.sweep, planar)
        self._track = ScanOdometry(size, planar, LOCAL_SCANS, for_map=True)
        self._track.add(first.sweep.points, np.eye(4), first.sweep.up)
        self._last_shift = np.zeros(3)
        self._T_local_anchor = first.T_scan_cloud

    def improve(self, scan: Scan, result: Result) -> Result:
        """The registration, with the tracked pose where that is the better known or the only one."""
        track, (sweep, T_scan_cloud) = self._track, self._advance(scan)
        before, keys, tracked = track.pose, list(track.keys), None
        step = track.track(sweep, straight_on(self._last_shift, track.planar))
        if step and track.estimate and track.estimate.placement:
            tracked = Edge(1, 0, step.motion, step.covariance).reframed(
                T_scan_cloud, inverse(before) @ self._T_local_anchor
            )
        if result.accepted and not (tracked and self._agree(tracked.T_target_source, result.T_target_source)):
            # Global registration has ruled out more than tracking has.
            track.keys.clear()
            track.keys.extend(keys)
            track.add(
                sweep.points, self._T_local_anchor @ result.T_target_source @ inverse(T_scan_cloud), sweep.up
            )
        elif tracked and result.accepted:
            result = self._more_precise(result, tracked)
        elif tracked and step and judge_followed(result.reason, step.measured) is Reason.OK:
            result = self._tracked_result(result, tracked)
        elif not step:
            track.coast(sweep.step)
        if step or result.accepted:
            motion = inverse(before) @ track.pose
            self._motion.observe(motion)
            self._last_shift = motion[:3, 3]
        if result.accepted:
            self._T_local_anchor = track.pose @ T_scan_cloud
            track.voxel_size = scan_voxel_size(sweep, track.planar, track.voxel_size)
        return result

    def _advance(self, scan: Scan) -> Followed:
        """The local map needs the sensor at the origin. A chain's scans are not de-skewed."""
        T_cloud_sensor = transform_from(np.eye(3), np.zeros(3) if scan.viewpoint is None else scan.viewpoint)
        points = scan.points
        if scan.viewpoint is not None:
            points = np.where(points.any(axis=1, keepdims=True), points - scan.viewpoint, np.nan)
        odometry = None if scan.T_odom_cloud is None else scan.T_odom_cloud @ T_cloud_sensor
        sweep = self._motion.advance(points, odometry, None, scan.stamp_ns / 1e9 or None)
        return Followed(sweep, sweep.T_scan_sensor @ inverse(T_cloud_sensor))

    def _agree(self, first: Array, second: Array) -> bool:
        near = np.linalg.norm(first[:3, 3] - second[:3, 3]) < _SAME_SHIFT * self._track.voxel_size
        return bool(near and angle_between(first[:3, :3], second[:3, :3]) < _SAME_TURN)

    def _more_precise(self, result: Result, tracked: Edge) -> Result:
        """Two dense scans hold each other well enough, and their own pose stays."""
        if np.trace(result.covariance[3:, 3:]) < _PRECISE_TURN**2:
            return result
        pose = tracked.T_target_source
        return dataclasses.replace(result, rotation=pose[:3, :3], translation=pose[:3, 3], pose_problem=None)

    def _tracked_result(self, refused: Result, tracked: Edge) -> Result:
        """It rests on surfaces and not on matches, so it has no inliers and no certificate."""
        estimate = self._track.estimate
        assert estimate is not None and estimate.placement is not None
        evidence = Evidence(
            support=round(estimate.placement.support),
            confidence=estimate.verdict.confidence,
            rmse=estimate.placement.rmse * self._track.voxel_size,
            overlap=estimate.placement.fit,
            free_directions=tuple(map(str, estimate.free_directions)),
            dropped_rows=refused.evidence.dropped_rows,
        )
        result = refusal(
            Reason.OK, tracked.T_target_source, evidence, refused.settings, Budget(), *refused.warnings
        )
        return dataclasses.replace(result, covariance=tracked.covariance, timings=refused.timings)
