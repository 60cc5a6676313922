"""A drive's scans, each placed against the ones before it. Where that fails, a new segment begins."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..clouds.downsample import usable_sample
from ..clouds.gravity import likely_ups
from ..clouds.sweeps import as_times, move_by_twist, twist_of
from ..errors import InputError
from ..geometry import inverse, transform_from
from ..registration import register_clouds
from ..settings import Settings
from ..verdict.loops import LOOP_THRESHOLDS
from ..verdict.preconditions import is_empty
from .loops.keyframe import Keyframe
from .loops.submaps import voxel_size_for
from .motion import MotionModel, Step, Sweep, as_scan
from .odometry import ScanOdometry

START, TRACKED, ODOMETRY = "start", "tracked", "odometry"
LOCAL_SCANS = 30  # in the local map
_PATIENCE = 3  # scans for which the segment before a break is still tried
_FLAT = 1e-4  # in a 2D scan, the spread of z over that of x and y
_SIZE_SAMPLE = 3000
# A voxel size above _FAR_SIZE metres is multiplied by _FAR_SHARE, since coarser voxels make the path drift.
_FAR_SIZE, _FAR_SHARE = 0.6, 0.7
_COARSEST = 1.0
_GUESS_SHIFT, _GUESS_TURN = 0.2, 0.2  # deviations, in metres and radians
_UPS = 3  # axes of a scene, of which the one nearest to z is taken
# A long step raises the voxel size until it spans this many voxels, but only up to this size in metres.
_VOXELS_PER_STEP, _FINEST_APART = 3.5, 0.3


class Placed(NamedTuple):
    """Where a scan lies in its segment. Poses are of the scan's frame; see `Sweep`."""

    how: str  # START, TRACKED, or ODOMETRY where the scans could not tell
    segment: int
    pose: Array
    step_covariance: Array  # of the step from the scan before, in the segment's frame
    fit: float | None  # the share of its upright surfaces that lie on the local map
    voxel_size: float
    in_local_map: bool
    guessed: bool = False  # the scans left a direction of its step free, and there was no odometry


class _Skewed(NamedTuple):
    sweep: Sweep
    times: Array
    placed: Placed


def is_flat_scan(points: Array) -> bool:
    sample = usable_sample(points, _SIZE_SAMPLE)
    return bool(len(sample) and np.ptp(sample[:, 2]) <= _FLAT * min(np.ptp(sample, axis=0).max(), 100.0))


def scan_voxel_size(sweep: Sweep, planar: bool, before: float | None = None) -> float:
    """It follows the scale of the scene, as when a robot leaves a building.

    In 3D it stays coarse enough for scans that are far apart to fill each other's voxels.
    """
    sample = usable_sample(sweep.points, _SIZE_SAMPLE)
    if not len(sample):
        return before or 1.0
    unshrunk = before / _FAR_SHARE if before and before > _FAR_SIZE else before
    size = voxel_size_for(Keyframe(0, "", sample, np.arange(len(sample)), planar=planar), unshrunk)
    size = min(round(_FAR_SHARE * size, 2), _COARSEST) if size > _FAR_SIZE else size
    least = (
        0.0
        if planar
        else min(float(np.linalg.norm(sweep.step.motion[:3, 3])) / _VOXELS_PER_STEP, _FINEST_APART)
    )
    if size >= least:
        return size
    return before if before and least <= before < 2 * least else round(1.2 * least, 2)


def straight_on(last_shift: Array, planar: bool) -> Step:
    """The last shift with no turn. Constant velocity is a poor guess for scans that are unevenly timed."""
    sigmas = np.repeat([_GUESS_SHIFT + np.linalg.norm(last_shift) / 2, _GUESS_TURN], 3)
    sigmas[2:5] *= 1e-6 if planar else 1.0
    return Step(transform_from(np.eye(3), last_shift), np.diag(sigmas**2), False)


class DriveTracker:
    """Give each scan to `advance`, and then its sweep to `place`."""

    def __init__(self, settings: Settings, planar: bool) -> None:
        self.planar = planar
        self.segments = 0
        self._settings = settings
        self._motion = MotionModel(self.planar, settings)
        # By segment: the latest one, and after a recent break the one before it too.
        self._tracks: dict[int, ScanOdometry] = {}
        self._last_shift = np.zeros(3)
        self._skewed: _Skewed | None = None
        self._times: Array | None = None  # of the latest sweep, as are the next two
        self._stamp_s: float | None = None
        self._interval_s: float | None = None
        self._misses = 0  # scans in a row that did not fit the segment before the break

    def advance(
        self,
        points: Any,
        T_odom_sensor: Any = None,
        times: Any = None,
        stamp_s: float | None = None,
        T_base_sensor: Any = None,
    ) -> Sweep:
        """Crop and de-skew. A scan that is of no use raises `InputError`, and the drive goes on."""
        cloud = as_scan(points, "the scan", self._settings)
        if is_empty(cloud):
            raise InputError("the scan has too few usable points")
        if not self.planar and is_flat_scan(cloud):
            raise InputError("the scan is 2D, and the drive's are 3D")
        sweep = self._motion.advance(cloud, T_odom_sensor, times, stamp_s, T_base_sensor)
        if is_empty(sweep.points):
            for track in self._tracks.values():
                track.coast(sweep.step)
            raise InputError("the scan has too few points left within min_range, max_range and body_box")
        self._times = None if times is None else as_times(times, len(cloud))
        self._interval_s = None if stamp_s is None or self._stamp_s is None else stamp_s - self._stamp_s
        self._stamp_s = stamp_s
        return sweep

    def place(self, sweep: Sweep) -> Placed:
        """A first sweep is still skewed, for want of a velocity. The second tells how to correct it."""
        first, self._skewed = self._skewed, None
        if first and sweep.step.measured:
            self._deskew([first], sweep.step.motion)
        placed = self._place(sweep)
        if (
            self._times is not None
            and not sweep.step.measured
            and np.array_equal(sweep.step.motion, np.eye(4))
        ):
            if placed.how == START:
                self._skewed = _Skewed(sweep, self._times, placed)
            elif first and first.placed.segment == placed.segment:
                self._deskew([first, _Skewed(sweep, self._times, placed)], placed.pose)
        return placed

    def _deskew(self, sweeps: list[_Skewed], motion: Array) -> None:
        """Replace a new segment's local map."""
        track = self._tracks[sweeps[0].placed.segment]
        track.keys.clear()
        for sweep, times, placed in sweeps:
            duration_s = max(self._interval_s or 0.0, float(np.ptp(times))) or 1.0
            points = np.where(sweep.points.any(axis=1, keepdims=True), sweep.points, np.nan)
            track.add(move_by_twist(points, twist_of(motion), times / duration_s), placed.pose, sweep.up)

    def _place(self, sweep: Sweep) -> Placed:
        """Near the predicted pose, or else by global registration, or else by the odometry alone."""
        for segment, track in list(self._tracks.items()):
            before, keys = track.pose, track.keys_added
            how, step, fit = self._follow(track, sweep)
            if step is None:
                track.coast(sweep.step)
                continue
            self._motion.observe(step.motion)
            self._last_shift = step.motion[:3, 3]
            self._forget_others(segment)
            if track.keys_added > keys:
                track.voxel_size = self._voxel_size(sweep, track.voxel_size)
            turn = np.kron(np.eye(2), before[:3, :3])
            covariance = turn @ step.covariance @ turn.T
            return Placed(
                how,
                segment,
                track.pose,
                covariance,
                fit,
                track.voxel_size,
                track.keys_added > keys,
                not step.measured,
            )
        if len(self._tracks) > 1:  # twice in a row, so the velocity may be at fault
            self._motion.observe(None)
        placed = Placed(
            START, self.segments, np.eye(4), np.zeros((6, 6)), None, self._voxel_size(sweep), True
        )
        self._forget_others(placed.segment)
        self._add(sweep, placed)
        return placed

    def restore(self, sweep: Sweep, placed: Placed) -> None:
        """In place of `place`, for a scan whose pose is known from earlier work."""
        self._tracks = {
            segment: track for segment, track in self._tracks.items() if segment == placed.segment
        }
        if self._tracks:
            self._motion.observe(inverse(self._tracks[placed.segment].pose) @ placed.pose)
        self._add(sweep, placed)

    def guess_up(self, placed: Placed) -> Array:
        """The vertical in the frame of the scan just placed, as the local map's floors and walls show it."""
        cloud = self._tracks[placed.segment].local_map().cloud
        return placed.pose[:3, :3].T @ likely_ups(cloud, _UPS)[0] if len(cloud.local) else placed.pose[2, :3]

    def _add(self, sweep: Sweep, placed: Placed) -> None:
        track = self._tracks.setdefault(
            placed.segment, ScanOdometry(placed.voxel_size, self.planar, LOCAL_SCANS, for_map=True)
        )
        if placed.in_local_map or not track.keys:
            track.add(sweep.points, placed.pose, sweep.up)
        track.pose, track.voxel_size = placed.pose, placed.voxel_size
        self.segments = max(self.segments, placed.segment + 1)

    def _forget_others(self, segment: int) -> None:
        """One bad scan must not break the drive, so the segment before it gets a few more tries."""
        earlier = min(self._tracks, default=segment)
        self._misses = 0 if earlier == segment else self._misses + 1
        kept = {segment, earlier} if self._misses < _PATIENCE else {segment}
        self._tracks = {key: track for key, track in self._tracks.items() if key in kept}
        self._misses *= earlier in kept

    def _follow(self, track: ScanOdometry, sweep: Sweep) -> tuple[str, Step | None, float | None]:
        if step := track.track(sweep, straight_on(self._last_shift, self.planar)):
            placement = track.estimate and track.estimate.placement
            return (TRACKED, step, placement.fit) if placement else (ODOMETRY, step, None)
        # A longer step may be a jump of the odometry, as when it is restarted.
        distance = np.linalg.norm(sweep.step.motion[:3, 3])
        has_odometry = sweep.step.measured and distance < LOOP_THRESHOLDS.longest_blind_step_m
        how, fit = TRACKED, None
        if not (has_odometry and self.planar):  # offices look too much alike to overrule the wheels
            step, fit = self._register(track, sweep)
        if step is None and has_odometry:
            how, step = ODOMETRY, sweep.step
        if step:
            track.coast(step)
            track.add(sweep.points, track.pose, sweep.up)
        return how, step, fit

    def _register(self, track: ScanOdometry, sweep: Sweep) -> tuple[Step | None, float | None]:
        """With no guess, against the last scan in the local map."""
        key, motion = track.keys[-1], "planar" if self.planar else "free"
        settings = dataclasses.replace(
            self._settings, motion=motion, certifier="none", min_range=None, max_range=None, body_box=""
        )
        sensor = np.zeros(3)
        result = register_clouds(
            sweep.points, key.points, source_viewpoint=sensor, target_viewpoint=sensor, settings=settings
        )
        if not result.accepted:
            return None, None
        T_last_key = inverse(track.pose) @ key.pose
        turn = np.kron(np.eye(2), T_last_key[:3, :3])
        step = Step(T_last_key @ result.T_target_source, turn @ result.covariance @ turn.T, True)
        return step, result.evidence.overlap

    def _voxel_size(self, sweep: Sweep, before: float | None = None) -> float:
        return self._settings.voxel_size or scan_voxel_size(sweep, self.planar, before)
