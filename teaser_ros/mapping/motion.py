"""How the sensor moved since the last scan: by odometry where there is any, and else at constant velocity."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, as_finite, as_float64, as_numbers, as_points
from ..clouds.maps import stride_for
from ..clouds.returns import without_misses
from ..clouds.sweeps import as_times, crop, motion_of, move_by_twist, twist_of
from ..geometry import apply, as_pose, inverse, nearest_yaw, transform_from
from ..geometry.frames import levelling
from ..geometry.priors import Prior, compound_covariance
from ..settings import Settings

# The noise of odometry is not known, so these allow for a poor one. Lengths are in metres.
_SHIFT_VARIANCE_PER_M, _SHIFT_PER_RAD, _LEAST_SHIFT = 0.01, 0.15, 0.01
_TURN_VARIANCE_PER_M, _TURN_PER_RAD, _LEAST_TURN = 0.004, 0.15, 0.003
_WIDENING = 1.7
_SCALE_ERROR = 0.03  # of the distance; unlike noise, it adds up linearly
# Without odometry: how much a step may differ from the one before, and how long a first step may be.
_SHIFT_CHANGE, _TURN_CHANGE, _RELATIVE_CHANGE = 0.2, 0.15, 0.3
_FIRST_SHIFT, _FIRST_TURN = 2.5, 0.3
_MOST_EXTRAPOLATED = 5.0  # times the interval between the last two scans
_GIVEN_HEIGHT, _GIVEN_TILT = 1.0, 0.1
_LEAST_VARIANCE = 1e-12  # so that what planar motion holds fixed can be inverted
_PLANAR = np.array([1, 1, 0, 0, 0, 1])
_SLAB = 0.3  # to each side of the sensor's height, the part of a scan that meets a 2D map
_SLAB_BELOW = 0.05  # for a 3D sensor, which would see the floor


class Step(NamedTuple):
    """The new pose of the sensor in its last frame, and the covariance of that in the same frame."""

    motion: Array
    covariance: Array
    measured: bool  # by odometry or by scans, rather than extrapolated

    def widened(self) -> Step:
        """For a second try: wheels slip and clocks drift, so errors have far longer tails than a Gaussian."""
        return self._replace(covariance=_WIDENING**2 * self.covariance) if self.measured else self


class Sweep(NamedTuple):
    """A scan, cropped and corrected for motion. Under planar motion its frame is level and at z = 0."""

    points: Array
    up: Array | None  # in its frame, where odometry tells
    step: Step
    T_scan_sensor: Array


class MotionModel:
    """Give it each scan in order, and tell it how the sensor turned out to have moved."""

    def __init__(self, planar: bool, settings: Settings, most_points: int | None = None) -> None:
        """With `most_points`, a sweep is a copy of about that many. Otherwise it keeps every row."""
        self._planar, self._settings, self._most_points = planar, settings, most_points
        self._T_odom_scan: Array | None = None
        self._T_scan_sensor = np.eye(4)
        self._stamp_s: float | None = None
        self._interval_s: float | None = None
        self._twist: Array | None = None  # of the last step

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
        upright = mount if odometry is None else odometry
        if self._planar and upright is not None:
            self._T_scan_sensor = transform_from(levelling(-upright[2, :3]), [0, 0, upright[2, 3]])
        if self._planar and odometry is not None:
            odometry = odometry @ inverse(self._T_scan_sensor)
        interval_s = None if stamp_s is None or self._stamp_s is None else stamp_s - self._stamp_s
        interval_s = interval_s if interval_s and interval_s > 0 else None
        step = self._predict(odometry, interval_s)
        self._T_odom_scan, self._stamp_s, self._interval_s = odometry, stamp_s, interval_s

        if self._most_points:
            stride = stride_for(len(cloud), self._most_points)
            cloud, offsets = cloud[::stride].copy(), None if offsets is None else offsets[::stride]
        cloud = crop(without_misses(cloud, None), self._settings)
        if self._planar:
            cloud = _slice(cloud, self._T_scan_sensor[:3, :3])
        if offsets is not None and len(cloud) and np.ptp(offsets) > 0:
            # Without stamps, sweeps are taken to follow each other with no gap.
            amounts = offsets / (interval_s or np.ptp(offsets))
            cloud = np.where(cloud.any(axis=1, keepdims=True) & np.isfinite(cloud), cloud, np.nan)
            cloud = move_by_twist(cloud, twist_of(step.motion), amounts)
        return Sweep(cloud, None if odometry is None else odometry[2, :3], step, self._T_scan_sensor)

    def in_scan_frame(self, belief: Prior) -> Prior:
        """From a pose of the sensor to that of its scan, with some doubt in each free direction."""
        pose = belief.T_target_source @ inverse(self._T_scan_sensor)
        covariance = belief.covariance + self._covariance(_LEAST_SHIFT**2, _LEAST_TURN**2)
        if not self._planar:  # RViz gives no height, roll or pitch, and says that they are certain
            return Prior(
                pose, covariance + np.diag([0, 0, _GIVEN_HEIGHT**2, _GIVEN_TILT**2, _GIVEN_TILT**2, 0])
            )
        return Prior(flatten(pose), covariance * np.outer(_PLANAR, _PLANAR) + self._covariance(0, 0))

    def observe(self, motion: Array | None) -> None:
        """The last step as the scans show it, or None if the velocity is no longer known."""
        self._twist = None if motion is None else twist_of(motion)

    def _predict(self, odometry: Array | None, interval_s: float | None) -> Step:
        if odometry is not None and self._T_odom_scan is not None:
            motion = inverse(self._T_odom_scan) @ odometry
            self.observe(motion)
            distance, angle = _lengths(self._twist)
            shift = _SHIFT_VARIANCE_PER_M * distance + (_SHIFT_PER_RAD * angle) ** 2 + _LEAST_SHIFT**2
            turn = _TURN_VARIANCE_PER_M * distance + (_TURN_PER_RAD * angle) ** 2 + _LEAST_TURN**2
            return Step(motion, self._covariance(shift, turn), True)
        if self._twist is None:
            return Step(np.eye(4), self._covariance(_FIRST_SHIFT**2, _FIRST_TURN**2), False)
        ratio = (
            min(interval_s / self._interval_s, _MOST_EXTRAPOLATED) if interval_s and self._interval_s else 1.0
        )
        self._twist = ratio * self._twist
        distance, angle = _lengths(self._twist)
        shift = max(ratio, 1) * _SHIFT_CHANGE + _RELATIVE_CHANGE * distance
        turn = max(ratio, 1) * _TURN_CHANGE + _RELATIVE_CHANGE * angle
        return Step(motion_of(self._twist), self._covariance(shift**2, turn**2), False)

    def _covariance(self, shift: float, turn: float) -> Array:
        variances = [shift, shift, 0, 0, 0, turn] if self._planar else [shift] * 3 + [turn] * 3
        return np.diag([variance + _LEAST_VARIANCE for variance in variances])


def predict(belief: Prior, step: Step) -> Prior:
    """The pose after a step, with its covariance to first order."""
    pose, covariance = belief
    grown = compound_covariance(pose, covariance, step.motion[:3, 3], step.covariance)
    shift = pose[:3, :3] @ step.motion[:3, 3]
    if distance := math.sqrt(shift @ shift):
        along = shift / distance
        deviation = math.sqrt(max(along @ covariance[:3, :3] @ along, 0.0))
        added = _SCALE_ERROR * distance
        grown[:3, :3] += added * (2 * deviation + added) * np.outer(along, along)
    return Prior(pose @ step.motion, grown)


def as_scan(value: Any, name: str, settings: Settings) -> Array:
    """(N, 3) points, from those or from the (N, 2) of a 2D scanner."""
    array = as_numbers(value, name)
    if array.ndim == 2 and array.shape[1] == 2:
        array = np.column_stack([array, np.zeros(len(array))])
    return as_points(array, name, settings.max_points, "max_points")


def flatten(pose: Array) -> Array:
    return transform_from(nearest_yaw(pose[:3, :3]), pose[:3, 3] * [1, 1, 0])


def _slice(cloud: Array, level: Array) -> Array:
    """The points at about the sensor's height, laid flat. The others become NaN, to keep their rows."""
    with np.errstate(invalid="ignore", over="ignore"):
        flat = apply(transform_from(level, np.zeros(3)), as_float64(cloud))
        below = _SLAB_BELOW if (np.abs(cloud[:, 2]) > 0).any() else _SLAB
        return np.where((flat[:, 2:] < _SLAB) & (flat[:, 2:] > -below), flat * [1, 1, 0], np.nan)


def _lengths(twist: Any) -> tuple[float, float]:
    return math.hypot(*twist[:3]), math.hypot(*twist[3:])
