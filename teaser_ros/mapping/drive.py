"""A drive's scans, each tracked on the ones before it. Where nothing ties two scans, a new segment begins."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..budget import Budget
from ..clouds.gravity import likely_ups
from ..clouds.prepared import prepare
from ..geometry import angle_between, inverse, transform_from
from ..geometry.frames import levelling
from ..geometry.priors import Prior, both_turned
from ..result import Reason
from ..scan_matching.deskewing import Deskewing
from ..scan_matching.motion import NO_STEP, MotionModel, Step, Sweep, as_scan, flatten, predict
from ..scan_matching.scan import Scan, is_2d, tracking_voxel_size
from ..scan_matching.tracker import Tracked, Tracker
from ..settings import Settings
from ..verdict.preconditions import is_empty
from .building.edges import ODOMETRY, TRACKED
from .building.upright import upright_frame
from .fix import sensor_fault
from .refusals import KeyframeError

START = "start"
LOCAL_SCANS = 30  # in the local map
_PATIENCE = 3  # scans for which the segment before a break is still tried
_KEYFRAME_VOXELS, _KEYFRAME_SHIFTS_M, _KEYFRAME_TURN = 8.0, (0.8, 1.8), math.radians(30)
_CABIN_M, _CABIN_VIEW, _CABIN_SCANS = 2.5, 0.45, 3  # so many scans that see no further may be of a lift


class Placed(NamedTuple):
    """All that tracking learns from one scan. Poses are of the scan's frame; see `Sweep`."""

    how: str  # START, TRACKED, or ODOMETRY where the scans could not tell
    run: str  # in the store, where each segment is one
    pose: Array  # as tracked, in a frame that starts as the odometry's
    keyframe: int  # the number of the segment's last keyframe before it
    step: Prior  # from that keyframe
    is_keyframe: bool
    in_local_map: bool
    voxel_size: float
    T_scan_sensor: Array
    deskew: str
    fit: float = math.nan  # the share of its upright surfaces that lie on the local map
    rmse: float = math.nan


@dataclass
class _Segment:
    run: str
    tracker: Tracker
    keyframe: int
    keyframe_pose: Array
    drift: Array = field(default_factory=lambda: np.zeros((6, 6)))  # since that keyframe, in its frame
    first: Sweep | None = None  # while that is still skewed, for want of a velocity


class Drive:
    """Give each scan to `advance`, and then its sweep to `place`. `new_run` names each new segment."""

    def __init__(self, settings: Settings, planar: bool, new_run: Callable[[], str]) -> None:
        self.planar, self.motion = planar, MotionModel(planar, settings)
        self._settings, self._new_run, self._deskewing = settings, new_run, Deskewing(settings.deskew)
        self._segments: list[_Segment] = []  # the latest, and after a recent break the one before it first
        self._misses = self._cabin_scans = 0
        self._step_m = 0.0  # the last that was tracked
        self.free_directions: tuple[str, ...] = ()  # of the last step
        self.blind = NO_STEP.motion  # the motion since the scans last fixed a whole step

    @property
    def runs(self) -> set[str]:
        """Those that may yet get more scans."""
        return {segment.run for segment in self._segments}

    def advance(self, points: Any, *more: Any) -> Sweep:
        """As `MotionModel.advance`. A scan of no use raises `KeyframeError`, and the drive goes on."""
        cloud = as_scan(points, "the scan", self._settings)
        if not self.planar and not is_empty(cloud) and is_2d(cloud):
            raise KeyframeError(Reason.DEGENERATE.value, "the scan is 2D, and the drive's are 3D")
        sweep = self.motion.advance(cloud, *more)
        if (fault := sensor_fault(sweep)) or is_empty(sweep.points):
            for segment in self._segments:
                segment.tracker.coast(sweep.step)
            if fault:
                raise KeyframeError(fault.reason.value, fault.message)
            left = (
                "usable points" if is_empty(cloud) else "points left within min_range, max_range and body_box"
            )
            raise KeyframeError(Reason.TOO_FEW_POINTS.value, f"the scan has too few {left}")
        return sweep

    def place(self, number: int, sweep: Sweep) -> tuple[Placed, Scan]:
        """One bad scan must not break the drive, so the segment before a break gets a few more tries."""
        for segment in list(self._segments):
            tracker, is_latest = segment.tracker, segment is self._segments[-1]
            if sweep.step.measured:
                self._deskew_first(segment, sweep.step)
            scan = self._deskewing.scan(sweep, tracker.map, tracker.pose @ sweep.step.motion[0])
            if is_latest and self._leaves_a_cabin(scan):
                break
            tracked = tracker.measure(scan, sweep.step)
            if tracked and (is_latest or tracked.placement):
                self._keep(segment)
                return self._step(number, segment, sweep, scan, tracked)
            tracker.coast(sweep.step)
        self.motion.observe(sweep, None if len(self._segments) != 1 else sweep.step.motion[0])
        return self._begin(number, sweep)

    def restore(self, number: int, sweep: Sweep, placed: Placed) -> None:
        """In place of `place`, for a scan whose pose is known from earlier work."""
        segment = next((each for each in self._segments if each.run == placed.run), None)
        scan = sweep.scan(placed.voxel_size, self.planar, placed.deskew)
        if segment:
            self.motion.observe(sweep, inverse(segment.tracker.pose) @ placed.pose)
            segment.tracker.resize(placed.voxel_size)
            segment.tracker.move(scan, placed.pose, placed.in_local_map)
        else:
            tracker = Tracker.starting_with(scan, LOCAL_SCANS, True, placed.pose)
            segment = _Segment(placed.run, tracker, placed.keyframe, placed.pose @ inverse(placed.step[0]))
        self._segments, segment.drift = [segment], placed.step.covariance.copy()
        if placed.is_keyframe:
            segment.keyframe, segment.keyframe_pose, segment.drift = number, placed.pose, np.zeros((6, 6))

    def guess_up(self, placed: Placed) -> Array:
        """The vertical in the frame of the scan just placed, as the floors and walls around it show it."""
        return placed.pose[:3, :3].T @ likely_ups(self._segments[-1].tracker.map.surfaces, 3)[0]

    def _begin(self, number: int, sweep: Sweep) -> tuple[Placed, Scan]:
        size = self._voxel_size(sweep, None)
        scan, pose = sweep.scan(size, self.planar, self._deskewing.direction), self.motion.T_odom_scan
        if self.planar:
            pose = np.eye(4) if pose is None else flatten(pose)
        elif pose is None:
            scan.up = _up_by_surfaces(scan) if scan.up is None else scan.up
            pose = transform_from(levelling(-scan.up), np.zeros(3))
        segment = _Segment(
            self._new_run(), Tracker.starting_with(scan, LOCAL_SCANS, True, pose), number, pose
        )
        segment.first = sweep if sweep.shares is not None and not self._segments else None
        self._keep(segment)
        self.free_directions, self.blind = (), NO_STEP.motion
        known = size, sweep.T_scan_sensor, self._deskewing.direction
        return Placed(START, segment.run, pose, number, NO_STEP.motion, True, True, *known), scan

    def _step(
        self, number: int, segment: _Segment, sweep: Sweep, scan: Scan, tracked: Tracked
    ) -> tuple[Placed, Scan]:
        tracker, (motion, covariance), size = segment.tracker, tracked.step.motion, scan.voxel_size
        self.motion.observe(sweep, motion, tracked.by_scans)
        self._step_m = math.hypot(*motion[:3, 3])
        self.free_directions = tuple(map(str, tracked.placement.free_directions)) if tracked.placement else ()
        self.blind = NO_STEP.motion if tracked.by_scans else predict(self.blind, tracked.step)
        if segment.first is not None:
            self._deskew_first(segment, tracked.step)
            scan = sweep._replace(step=tracked.step).scan(size, self.planar, self._deskewing.direction)
        before, added = inverse(segment.keyframe_pose) @ tracker.pose, tracker.map.added
        tracker.take(scan, tracked)
        turn = both_turned(before[:3, :3])
        step = Prior(before @ motion, segment.drift + turn @ covariance @ turn.T)
        # A robot that stands still gathers no drift.
        segment.drift += min(math.hypot(*motion[:3, 3]) / size, 1.0) * turn @ covariance @ turn.T
        how, found = (TRACKED, tracked.placement.found[0]) if tracked.placement else (ODOMETRY, None)
        is_new, is_keyframe = tracker.map.added > added, _needs_keyframe(step[0], how, size)
        placed = Placed(
            *(how, segment.run, tracker.pose, segment.keyframe, step, is_keyframe, is_new, size),
            *(sweep.T_scan_sensor, self._deskewing.direction),
            *((found.fit, found.rmse) if found else ()),
        )
        if is_keyframe:
            segment.keyframe, segment.keyframe_pose, segment.drift = number, tracker.pose, np.zeros((6, 6))
            tracker.resize(self._voxel_size(sweep, size))
        return placed, scan

    def _deskew_first(self, segment: _Segment, step: Step) -> None:
        if segment.first is not None:
            site, (pose, skewed) = segment.tracker.map, segment.tracker.map.scans[0]
            scan = segment.first._replace(step=step).scan(
                site.voxel_size, self.planar, self._deskewing.direction
            )
            scan.up, segment.first = skewed.up, None
            segment.tracker.map = Tracker.starting_with(scan, LOCAL_SCANS, True, pose).map

    def _keep(self, segment: _Segment) -> None:
        earlier = self._segments[0] if self._segments else segment
        self._misses = 0 if earlier is segment else self._misses + 1
        self._segments = [earlier, segment] if 0 < self._misses < _PATIENCE else [segment]
        self._misses *= len(self._segments) - 1

    def _leaves_a_cabin(self, scan: Scan) -> bool:
        """A lift moves with all that the sensor sees, so only a loop can tell where its door opens."""
        small = scan.reach * scan.voxel_size < _CABIN_M
        closed = small and np.abs(scan.points).max() * scan.voxel_size < _CABIN_M
        before = self._cabin_scans
        self._cabin_scans = before + (scan.field_of_view > _CABIN_VIEW) if closed else 0
        if before >= _CABIN_SCANS and not closed:
            self._segments = []
        return not self._segments

    def _voxel_size(self, sweep: Sweep, before: float | None) -> float:
        step_m = math.hypot(*sweep.step.motion[0][:3, 3]) or self._step_m
        return self._settings.voxel_size or tracking_voxel_size(sweep.points, self.planar, step_m, before)


def _up_by_surfaces(scan: Scan) -> Array:
    cloud = prepare(scan.dense, scan.voxel_size, scan.sensor, False, 1, Budget())
    return upright_frame([cloud], np.eye(4)[None])[2, :3] if len(cloud.local) else np.array([0.0, 0.0, 1.0])


def keyframe_spacing(voxel_size: float) -> float:
    return float(np.clip(_KEYFRAME_VOXELS * voxel_size, *_KEYFRAME_SHIFTS_M))


def _needs_keyframe(step: Array, how: str, voxel_size: float) -> bool:
    """A step by odometry alone gets an edge of its own, which loops may then overrule."""
    shift, turn = math.hypot(*step[:3, 3]), angle_between(step[:3, :3], np.eye(3))
    if how == ODOMETRY:
        return shift > voxel_size or turn > _KEYFRAME_TURN / 3
    return shift > keyframe_spacing(voxel_size) or turn > _KEYFRAME_TURN
