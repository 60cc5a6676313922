"""From a raw scan to a sweep, with the step to it: by odometry, or else at constant velocity."""

from __future__ import annotations

import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, as_finite, as_float64, as_numbers, as_points
from ..clouds.returns import without_misses
from ..clouds.sweeps import as_times, crop, motion_of, move_by_twist, twist_of
from ..geometry import apply, as_pose, inverse, nearest_yaw, transform_from
from ..geometry.frames import levelling
from ..geometry.priors import Prior, both_turned
from ..settings import Settings
from .odometry_check import OdometryCheck
from .scan import Scan, stride_for

# The noise of odometry is not known, so these allow for a poor one. Lengths are in metres.
_SHIFT_VARIANCE_PER_M, _SHIFT_PER_RAD, _LEAST_SHIFT = 0.01, 0.15, 0.01
_TURN_VARIANCE_PER_M, _TURN_PER_RAD, _LEAST_TURN = 0.004, 0.15, 0.003
_WIDENING = 1.7
_SCALE_ERROR = 0.03  # of the distance; unlike noise, it adds up linearly
# A step of the odometry is a jump if it is this many times the longest of the last steps, and this long.
_JUMP_FACTOR, _JUMP_MEMORY, _LEAST_JUMP, _LONGEST_FIRST_STEP = 2.5, 50, 1.5, 15.0
# So is one that differs this much from a last step of at least this length, or shrinks to this share of it.
_SWERVE_FACTOR, _LEAST_STOP, _STOPPED_SHARE = 1.5, 0.5, 0.02
_MOST_DOUBTED = 10  # such steps in a row, after which the robot is taken to have really stopped or reversed
# Without odometry: how much a step may differ from the one before, and how long a first step may be.
_SHIFT_CHANGE, _TURN_CHANGE, _RELATIVE_CHANGE = 0.2, 0.15, 0.3
_FIRST_SHIFT, _FIRST_TURN = 2.5, 0.3
_MOST_EXTRAPOLATED = 5.0  # times the interval between the last two scans
_GIVEN_HEIGHT, _GIVEN_TILT = 1.0, 0.1
_STANDING = 0.05  # metres plus radians, that odometry may creep while a sensor sees exactly the same
_LEAST_VARIANCE = 1e-12  # so that what planar motion holds fixed can be inverted
_SLAB = 0.3  # to each side of the sensor's height, the part of a scan that meets a 2D map
_SLAB_BELOW = 0.05  # for a 3D sensor, which would see the floor
_ROLLED = np.diag([1.0, -1.0, -1.0])


class Step(NamedTuple):
    """The scan's pose in the frame of the one before."""

    motion: Prior
    measured: bool  # by odometry or by scans, rather than extrapolated
    jumped: bool = False  # the odometry's step is far longer than its last ones, or abruptly different

    @property
    def is_believed(self) -> bool:
        return self.measured and not self.jumped

    def widened(self) -> Step:
        """For a second try: wheels slip and clocks drift, so errors have far longer tails than a Gaussian."""
        pose, covariance = self.motion
        return self._replace(motion=Prior(pose, _WIDENING**2 * covariance)) if self.measured else self


NO_STEP = Step(Prior(np.eye(4), np.zeros((6, 6))), True)


class Sweep(NamedTuple):
    """A cropped scan in the robot's first sensor's frame. Under planar motion that is level, and at z = 0."""

    points: Array
    shares: Array | None  # each point's time, as a share of the step
    up: Array | None  # in its frame, where odometry or the mounting tells
    step: Step
    odometry: Array | None  # the step by odometry, also where that is not believed
    T_scan_sensor: Array
    sensor: Array | None  # the position of a further sensor
    repeated: bool  # it is the last scan again, bit for bit, though the odometry has moved

    def deskewed(self, direction: str = "forward") -> Array:
        """The points as at the stamp. `direction` is that of their times, as in the setting `deskew`."""
        if self.shares is None or direction == "off":
            return self.points
        shares = (
            self.shares.min() + self.shares.max() - self.shares if direction == "backward" else self.shares
        )
        return move_by_twist(_zeros_as_nan(self.points), twist_of(self.step.motion[0]), shares)

    def scan(self, voxel_size: float, planar: bool, direction: str = "forward") -> Scan:
        return Scan.seen_from(self.sensor, self.deskewed(direction), voxel_size, planar, self.up)


class MotionModel:
    """Give it each scan in order, and tell it how the sensor turned out to have moved."""

    def __init__(self, planar: bool, settings: Settings, most_points: int | None = None) -> None:
        """With `most_points`, a sweep is a copy of about that many. Otherwise it keeps every row."""
        self.planar, self._settings, self._most_points = planar, settings, most_points
        self.check = OdometryCheck()
        self.T_odom_scan: Array | None = None
        self._T_base_first: Array | None = None
        self._T_scan_sensor = np.eye(4)
        self._stamp_s: float | None = None
        self._interval_s: float | None = None
        self._twist: Array | None = None  # of the last step
        self._lengths: deque[float] = deque(maxlen=_JUMP_MEMORY)  # of the odometry's last steps
        self._shift, self._doubted = np.zeros(3), 0  # the last that was believed, and the steps since
        self._fingerprint, self._moved_since = b"", 0.0

    def advance(
        self,
        points: Any,
        T_odom_sensor: Any = None,
        times: Any = None,
        stamp_s: float | None = None,
        T_base_sensor: Any = None,
    ) -> Sweep:
        """Malformed input raises `InputError`, and changes nothing."""
        cloud = as_scan(points, "points", self._settings)
        offsets = None if times is None else as_times(times, len(cloud))
        odometry = None if T_odom_sensor is None else as_pose(T_odom_sensor, "T_odom_sensor")
        stamp_s = None if stamp_s is None else float(as_finite(stamp_s, "stamp_s", ()))
        mount = None if T_base_sensor is None else as_pose(T_base_sensor, "T_base_sensor")

        frame, further = self._frame(odometry, mount)
        odometry = None if odometry is None else odometry @ inverse(frame)
        interval_s = None if stamp_s is None or self._stamp_s is None else stamp_s - self._stamp_s
        interval_s = interval_s if interval_s and interval_s > 0 else None
        moved = None if odometry is None or self.T_odom_scan is None else inverse(self.T_odom_scan) @ odometry
        moved = flatten(moved) if self.planar and moved is not None else moved
        step = self._predict(moved, interval_s)
        self.T_odom_scan, self._stamp_s, self._interval_s = odometry, stamp_s, interval_s

        repeated = self._is_repeated(cloud, moved)
        if self._most_points:
            stride = stride_for(len(cloud), self._most_points)
            cloud, offsets = cloud[::stride], None if offsets is None else offsets[::stride]
        cloud = crop(without_misses(cloud.copy(), None), self._settings)
        cloud = _slice(cloud, frame[:3, :3]) if self.planar else cloud
        sensor = frame[:3, 3] * [1, 1, not self.planar] if further else None
        if sensor is not None:
            cloud = _zeros_as_nan(cloud) @ (np.eye(3) if self.planar else frame[:3, :3].T) + sensor
        shares = None
        if offsets is not None and len(cloud) and np.ptp(offsets) > 0:
            shares = offsets / (interval_s or np.ptp(offsets))  # without stamps, sweeps follow with no gap
        up = (
            odometry[2, :3]
            if odometry is not None
            else None
            if mount is None
            else frame[:3, :3] @ mount[2, :3]
        )
        return Sweep(cloud, shares, up, step, moved, frame, sensor, repeated)

    def in_scan_frame(self, belief: Prior) -> Prior:
        """From a pose of the sensor to that of its scan, with some doubt in each free direction."""
        pose = belief.T_target_source @ inverse(self._T_scan_sensor)
        covariance = belief.covariance + self.covariance(_LEAST_SHIFT**2, _LEAST_TURN**2)
        if not self.planar:  # RViz gives no height, roll or pitch, and says that they are certain
            height = 0.0 if belief.covariance[2, 2] else _GIVEN_HEIGHT  # a stated one may choose a floor
            return Prior(pose, covariance + np.diag([0, 0, height, _GIVEN_TILT, _GIVEN_TILT, 0]) ** 2)
        kept = np.array([1, 1, 0, 0, 0, 1])
        return Prior(flatten(pose), covariance * np.outer(kept, kept) + self.covariance(0, 0))

    def observe(self, sweep: Sweep, motion: Array | None, by_scans: bool = False) -> None:
        """The sweep's step as it turned out, or None if the velocity is no longer known.

        With `by_scans`, the scans fixed all of it, so it is a test of the odometry.
        """
        self.assume(motion)
        if by_scans and motion is not None:
            self._shift = motion[:3, 3]
        self.check.compare(sweep.odometry, motion if by_scans else None)

    def assume(self, motion: Array | None) -> None:
        """The next step, unless odometry gives it."""
        self._twist = None if motion is None else twist_of(motion)

    def covariance(self, shift: float, turn: float) -> Array:
        return even_covariance(shift, turn, self.planar)

    def _frame(self, odometry: Array | None, mount: Array | None) -> tuple[Array, bool]:
        """`T_scan_sensor`, and whether this is another sensor than the first."""
        if self._T_base_first is None:
            self._T_base_first = mount
        first = self._T_base_first
        further = mount is not None and first is not None and not np.array_equal(mount, first)
        T_first_sensor = inverse(first) @ mount if further and first is not None else np.eye(4)
        upright = mount if odometry is None else odometry
        if not self.planar:
            self._T_scan_sensor = T_first_sensor
        elif upright is not None:
            self._T_scan_sensor = level_frame(upright @ inverse(T_first_sensor)) @ T_first_sensor
        return self._T_scan_sensor, further

    def _predict(self, moved: Array | None, interval_s: float | None) -> Step:
        ratio = interval_s / self._interval_s if interval_s and self._interval_s else 1.0
        if moved is not None and not self.check.is_failing:
            distance = math.hypot(*moved[:3, 3])
            longest = (
                _JUMP_FACTOR * max(self._lengths) * max(ratio, 1) if self._lengths else _LONGEST_FIRST_STEP
            )
            jumped = distance > max(longest, _LEAST_JUMP)
            self._lengths.append(min(distance, max(longest, _LEAST_JUMP) / 2) if jumped else distance)
            return odometry_step(moved, self.planar)._replace(jumped=self._is_abrupt(moved, ratio) or jumped)
        if self._twist is None:
            return Step(Prior(np.eye(4), self.covariance(_FIRST_SHIFT**2, _FIRST_TURN**2)), False)
        ratio = min(ratio, _MOST_EXTRAPOLATED)
        self._twist = ratio * self._twist
        distance, angle = _lengths(self._twist)
        shift = max(ratio, 1) * _SHIFT_CHANGE + _RELATIVE_CHANGE * distance
        turn = max(ratio, 1) * _TURN_CHANGE + _RELATIVE_CHANGE * angle
        return Step(Prior(motion_of(self._twist), self.covariance(shift**2, turn**2)), False)

    def _is_abrupt(self, moved: Array, ratio: float) -> bool:
        """Whether the odometry stops dead, or reverses at full speed. It is doubted until it resumes."""
        shift, before = moved[:3, 3], ratio * self._shift
        speed = math.hypot(*before)
        stopped = speed > _LEAST_STOP and sum(_lengths(twist_of(moved))) < _STOPPED_SHARE * speed
        swerved = speed > _LEAST_STOP and math.dist(shift, before) > max(_SWERVE_FACTOR * speed, _LEAST_JUMP)
        self._doubted = self._doubted + 1 if stopped or swerved else 0
        if not 0 < self._doubted < _MOST_DOUBTED:
            self._shift = shift
        return bool(self._doubted)

    def _is_repeated(self, cloud: Array, moved: Array | None) -> bool:
        """A hung driver sends its last cloud again. So may a simulator, but only while the robot stands."""
        before, self._fingerprint = self._fingerprint, cloud[:: len(cloud) // 500 + 1].tobytes()
        same = moved is not None and before == self._fingerprint
        self._moved_since = self._moved_since + sum(_lengths(twist_of(moved))) if same else 0.0  # type: ignore[arg-type]
        return self._moved_since > _STANDING


def odometry_step(moved: Array, planar: bool) -> Step:
    distance, angle = _lengths(twist_of(moved))
    shift = _SHIFT_VARIANCE_PER_M * distance + (_SHIFT_PER_RAD * angle) ** 2 + _LEAST_SHIFT**2
    turn = _TURN_VARIANCE_PER_M * distance + (_TURN_PER_RAD * angle) ** 2 + _LEAST_TURN**2
    return Step(Prior(moved, even_covariance(shift, turn, planar)), True, distance > _LONGEST_FIRST_STEP)


def even_covariance(shift: float, turn: float, planar: bool) -> Array:
    """From one variance for every shift that the motion allows, and one for every turn."""
    variances = [shift, shift, 0, 0, 0, turn] if planar else [shift] * 3 + [turn] * 3
    return np.diag([variance + _LEAST_VARIANCE for variance in variances])


def predict(belief: Prior, step: Step) -> Prior:
    """The pose after a step, with its covariance to first order."""
    pose, grown = belief.then(step.motion)
    shift = pose[:3, 3] - belief.T_target_source[:3, 3]
    if distance := math.sqrt(shift @ shift):
        along = shift / distance
        deviation = math.sqrt(max(along @ belief.covariance[:3, :3] @ along, 0.0))
        added = (
            _SCALE_ERROR
            * distance
            * min(math.sqrt(step.motion.covariance[0, 0] / _SHIFT_VARIANCE_PER_M / distance), 1)
        )
        grown[:3, :3] += added * (2 * deviation + added) * np.outer(along, along)
    return Prior(pose, grown)


def step_between(before: Array, after: Prior) -> Prior:
    """From a pose that is taken as exact."""
    back = both_turned(before[:3, :3].T)
    return Prior(inverse(before) @ after.T_target_source, back @ after.covariance @ back.T)


def as_scan(value: Any, name: str, settings: Settings) -> Array:
    """(N, 3) points, from those or from the (N, 2) of a 2D scanner."""
    array = as_numbers(value, name)
    if array.ndim == 2 and array.shape[1] == 2:
        array = np.column_stack([array, np.zeros(len(array))])
    return as_points(array, name, settings.max_points, "max_points")


def flatten(pose: Array) -> Array:
    return transform_from(nearest_yaw(pose[:3, :3]), pose[:3, 3] * [1, 1, 0])


def level_frame(T_upright_sensor: Array) -> Array:
    """`T_scan_sensor` for planar motion. One that hangs upside down is rolled first, since the least turn
    that levels it would have an axis that swings with each small tilt."""
    up = T_upright_sensor[2, :3]
    roll = _ROLLED if up[2] < 0 else np.eye(3)
    return transform_from(levelling(-roll @ up) @ roll, [0, 0, T_upright_sensor[2, 3]])


def _slice(cloud: Array, level: Array) -> Array:
    """The points at about the sensor's height, laid flat. The others become NaN, to keep their rows."""
    with np.errstate(invalid="ignore", over="ignore"):
        flat = apply(transform_from(level, np.zeros(3)), as_float64(cloud))
        below = _SLAB_BELOW if (np.abs(cloud[:, 2]) > 0).any() else _SLAB
        return np.where((flat[:, 2:] < _SLAB) & (flat[:, 2:] > -below), flat * [1, 1, 0], np.nan)


def _zeros_as_nan(cloud: Array) -> Array:
    """A sensor's (0, 0, 0) would become a phantom point once it is moved."""
    return np.where(cloud.any(axis=1, keepdims=True) & np.isfinite(cloud), cloud, np.nan)


def _lengths(twist: Any) -> tuple[float, float]:
    return math.hypot(*twist[:3]), math.hypot(*twist[3:])
