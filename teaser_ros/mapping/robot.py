"""A localizer or mapper on a robot: odometry comes from TF, and out come the base's pose and map -> odom.

The nodes and `teaser localize` all work through this, each with its own source of transforms.
"""

from __future__ import annotations

import contextlib
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..geometry import apply, inverse, rotation_from_vector, skew, transform_from
from ..io.sweeps import TimedCloud
from ..result import CertificateStatus, PoseCertificate
from .localizer import Fix, Localizer
from .robot_settings import RobotSettings

if TYPE_CHECKING:
    from .mapper import Mapper

Engine: TypeAlias = "Localizer | Mapper"  # only a localizer takes an initial pose
# From (target, source, stamp_ns) to T_target_source, or an InputError that says why there is none.
Lookup = Callable[[str, str, int], Array]

_USUAL_BASES = ("base_link", "base_footprint")
# For the variances that an initial pose leaves at 0. RViz's arrow says nothing of height, roll and pitch;
# the rest are its own defaults.
_UNSTATED_SIGMAS = np.array([0.5, 0.5, 0.5, math.radians(10), math.radians(10), math.radians(15)])
_FLOOR_REACH, _FLOOR_CELL = 2.0, 0.3  # in metres: how far around an arrow floors are sought, and how finely
_FLOOR_SHARE = 0.7  # of the area of the widest layer there, which a floor must cover
_ANY_HEIGHT = 100.0
_MOST_SKIPPED = 10  # scans in a row, after which a mapper does without the transforms


class LateTransform(InputError):
    """TF joins the frames, but not at the scan's stamp. The scan was left out."""


@dataclass(frozen=True, eq=False)
class RobotFix:
    """The poses are None unless `fix` is accepted and TF has what they need."""

    fix: Fix
    points: Array  # the scan in the sensor's frame
    sensor_frame: str
    base_frame: str
    has_odometry: bool
    troubles: dict[str, str]  # the lookups that failed, by kind
    T_map_base: Array | None = None
    covariance: Array | None = None  # of T_map_base
    T_map_odom: Array | None = None

    @property
    def certificate(self) -> PoseCertificate:
        """The newest proof. It does not speak for a scan that was refused."""
        if self.fix.accepted and self.fix.certificate is not None:
            return self.fix.certificate
        why = "there is no proof yet" if self.fix.accepted else f"the scan was refused as {self.fix.reason}"
        return PoseCertificate(CertificateStatus.INCONCLUSIVE, detail=why)

    @property
    def certificate_age_s(self) -> float:
        age_s = self.fix.certificate_age_s
        return age_s if age_s is not None and self.certificate is self.fix.certificate else math.inf


@dataclass(frozen=True, eq=False)
class _Placement:
    T_map_base: Array
    covariance: Array
    T_odom_base: Array | None  # where the odometry stood at that time
    states_height: bool = True


@dataclass(eq=False)
class _Frames:
    """What TF says of one scan."""

    base: str = ""
    T_base_sensor: Array | None = None
    T_odom_sensor: Array | None = None
    troubles: dict[str, str] = field(default_factory=dict)


class Robot:
    """`update` is for one thread. Any may call `place` and `relocalize`, which act at the next scan."""

    def __init__(self, lookup: Lookup, *, builds_map: bool = False) -> None:
        """A scan that is placed wrongly stays in a map, so `builds_map` leaves one out if TF is late."""
        self._lookup, self._builds_map, self._skipped = lookup, builds_map, 0
        self._order: deque[_Placement | None] = deque(maxlen=1)  # None orders a search of the whole map
        self._last: _Placement | None = None
        self._found_base = self._engine_base = ""
        self._sensors: deque[str] = deque(maxlen=8)  # of the last scans
        self._first_sensor = ""

    @property
    def has_begun(self) -> bool:
        return bool(self._sensors)

    def relocalize(self) -> None:
        self._order.append(None)

    def place(self, T_map_base: Array, covariance: Array, T_odom_base: Array | None = None) -> None:
        """An initial pose. With `T_odom_base`, the motion until the next scan is allowed for."""
        variances = np.diag(covariance)
        if not (np.isfinite(T_map_base).all() and np.isfinite(covariance).all() and (variances >= 0).all()):
            raise InputError("the pose and its covariance must be finite, and no variance negative")
        covariance = (covariance + covariance.T) / 2 + np.diag(np.where(variances, 0, _UNSTATED_SIGMAS**2))
        if np.linalg.eigvalsh(covariance)[0] < 0:
            raise InputError("the covariance must be positive definite")
        self._order.append(_Placement(T_map_base, covariance, T_odom_base, bool(variances[2])))

    def suggest(self, T_map_base: Array, T_odom_base: Array | None = None) -> bool:
        """A pose from before, which is tried unless something else has been ordered."""
        if is_free := not self._order:
            self.place(T_map_base, np.diag(_UNSTATED_SIGMAS**2), T_odom_base)
        return is_free

    def resume(self) -> None:
        """After a change of map or a pause, the localizer is told to try the last pose first."""
        if last := self._last:
            self.suggest(last.T_map_base, last.T_odom_base)

    def possible_bases(self, options: RobotSettings) -> list[str]:
        """Just one, once a scan has shown which frame it is."""
        known = options.base_frame or self._found_base or self._first_sensor
        return [known] if known else list(_USUAL_BASES)

    def update(self, engine: Engine, sweep: TimedCloud, options: RobotSettings) -> RobotFix:
        sensor = options.sensor_frame or sweep.frame
        points = sweep.points if sensor == sweep.frame else self._seen_from(sensor, sweep)
        frames = self._consult_tf(sensor, sweep.stamp_ns, options)
        if self._builds_map:
            self._skip_if_late(frames, sensor, options)
        mounting = self._mounting(frames, sensor, sweep.stamp_ns)
        self._obey(engine, frames)
        fix = engine.update(
            points,
            T_odom_sensor=frames.T_odom_sensor,
            T_base_sensor=mounting,
            times=sweep.times,
            stamp_s=sweep.stamp_ns / 1e9 or None,
        )
        poses = _poses(fix, frames, engine.planar) if fix.accepted else (None, None, None)
        T_map_base, covariance, _ = poses
        if T_map_base is not None and covariance is not None:
            self._last = _Placement(T_map_base, covariance, _odometry_of_base(frames))
        elif fix.state != "tracking":
            self._last = None
        return RobotFix(
            fix, points, sensor, frames.base, frames.T_odom_sensor is not None, frames.troubles, *poses
        )

    def _skip_if_late(self, frames: _Frames, sensor: str, options: RobotSettings) -> None:
        parents = {"odometry": options.odom_frame, "base": frames.base}
        late = [parents[kind] for kind in frames.troubles if self._are_joined(parents[kind], sensor, 0)]
        self._skipped = self._skipped + 1 if late else 0
        if 0 < self._skipped <= _MOST_SKIPPED:
            raise LateTransform(f"a scan was left out, since TF lacks {late[0]!r} -> {sensor!r} at its stamp")

    def _mounting(self, frames: _Frames, sensor: str, stamp_ns: int) -> Array | None:
        """The engine would take a new base for another sensor. A localizer starts afresh; a map goes on."""
        if self._engine_base not in ("", frames.base):
            if self._builds_map and self._are_joined(self._engine_base, sensor, stamp_ns):
                return self._lookup(self._engine_base, sensor, stamp_ns)
            if not self._order:
                self.relocalize()
        self._engine_base = frames.base
        return frames.T_base_sensor

    def _seen_from(self, sensor: str, sweep: TimedCloud) -> Array:
        try:
            T_sensor_cloud = self._lookup(sensor, sweep.frame, sweep.stamp_ns)
        except InputError as error:
            raise InputError(f"the scan cannot be moved into sensor_frame: {error}") from error
        points = sweep.points.copy()
        points[~(np.isfinite(points).all(axis=1) & points.any(axis=1))] = np.nan  # missing returns stay so
        return apply(T_sensor_cloud, points)

    def _consult_tf(self, sensor: str, stamp_ns: int, options: RobotSettings) -> _Frames:
        frames = _Frames()
        if options.correct_odometry:
            try:
                frames.T_odom_sensor = self._lookup(options.odom_frame, sensor, stamp_ns)
            except InputError as error:
                frames.troubles["odometry"] = (
                    f"no odometry of {sensor!r} in {options.odom_frame!r}, so constant velocity is assumed "
                    f"and there is no correction: {error}"
                )
        self._sensors.append(sensor)
        first = self._first_sensor
        if first not in self._sensors and not (first and self._are_joined(first, sensor, stamp_ns)):
            self._first_sensor = sensor
        frames.base = options.base_frame or self._choose_base(sensor, stamp_ns)
        try:
            frames.T_base_sensor = self._lookup(frames.base, sensor, stamp_ns)
        except InputError as error:
            if frames.T_odom_sensor is None and sensor != self._first_sensor:
                raise InputError(
                    f"scans come in the frames {self._first_sensor!r} and {sensor!r}, and TF does not join "
                    f"{sensor!r} to {frames.base!r}"
                ) from error
            frames.troubles["base"] = (
                f"no pose of {frames.base!r}, since TF does not join it to {sensor!r}: {error}"
            )
        return frames

    def _choose_base(self, sensor: str, stamp_ns: int) -> str:
        """Without a usual base, the first sensor stands for the robot, and for its other sensors too."""
        self._found_base = self._found_base or next(
            (usual for usual in _USUAL_BASES if self._are_joined(usual, sensor, stamp_ns)), ""
        )
        return self._found_base or self._first_sensor

    def _are_joined(self, first: str, second: str, stamp_ns: int) -> bool:
        """At that stamp, or at the latest, which to tf2 is the stamp 0."""
        for time_ns in (0, stamp_ns):
            with contextlib.suppress(InputError):
                self._lookup(first, second, time_ns)
                return True
        return False

    def _obey(self, engine: Engine, frames: _Frames) -> None:
        """An initial pose waits until the sensor's place on the base is known."""
        if not self._order or (self._order[-1] is not None and frames.T_base_sensor is None):
            return
        given, self._last = self._order.pop(), None
        if given is None or frames.T_base_sensor is None:
            engine.reset()
            return
        localizer, T_base_sensor = cast(Localizer, engine), frames.T_base_sensor
        if given.T_odom_base is not None and frames.T_odom_sensor is not None:
            T_base_sensor = inverse(given.T_odom_base) @ frames.T_odom_sensor
        T_map_sensor = given.T_map_base @ T_base_sensor
        covariance = given.covariance.copy()
        if not (given.states_height or localizer.planar):
            covariance[2, 2] = max(
                covariance[2, 2], _height_over_floor(localizer.points, given.T_map_base) ** 2
            )
        localizer.reset(T_map_sensor, _covariance_at(T_map_sensor, given.T_map_base, covariance))


def _height_over_floor(points: Array, T_map_base: Array) -> float:
    """How far the pose lies from the nearest level surface there.

    An arrow that lies on a floor chooses that floor. Otherwise its doubt has to reach the ground.
    """
    near = points
    for axis in (0, 1):
        near = near[np.abs(near[:, axis] - T_map_base[axis, 3]) < _FLOOR_REACH]
    near = near[np.isfinite(near[:, 2])]
    if not len(near):
        return _ANY_HEIGHT
    cells = np.unique(np.round((near - T_map_base[:3, 3]) / _FLOOR_CELL), axis=0)
    layers, areas = np.unique(cells[:, 2], return_counts=True)
    return _FLOOR_CELL * float(np.abs(layers[areas >= _FLOOR_SHARE * areas.max()]).min())


def _poses(fix: Fix, frames: _Frames, planar: bool) -> tuple[Array | None, Array | None, Array | None]:
    """`T_map_base`, its covariance, and `T_map_odom`."""

    def place(T_frame_sensor: Array) -> Array:
        """In a flat map only x, y and yaw are measured, so the laser's height must not sink the robot."""
        if planar:
            return _flattened(fix.T_map_sensor) @ inverse(_flattened(T_frame_sensor))
        return fix.T_map_sensor @ inverse(T_frame_sensor)

    T_map_odom = None if frames.T_odom_sensor is None else place(frames.T_odom_sensor)
    if frames.T_base_sensor is None:
        return None, None, T_map_odom
    T_odom_base = _odometry_of_base(frames)
    if T_map_odom is None or T_odom_base is None:
        T_map_base = place(frames.T_base_sensor)
    else:
        T_map_base = T_map_odom @ T_odom_base
    return T_map_base, _covariance_at(T_map_base, fix.T_map_sensor, fix.covariance), T_map_odom


def _odometry_of_base(frames: _Frames) -> Array | None:
    if frames.T_odom_sensor is None or frames.T_base_sensor is None:
        return None
    return frames.T_odom_sensor @ inverse(frames.T_base_sensor)


def _flattened(pose: Array) -> Array:
    yaw = math.atan2(pose[1, 0], pose[0, 0])
    return transform_from(rotation_from_vector([0, 0, yaw]), [pose[0, 3], pose[1, 3], 0])


def _covariance_at(T_map_other: Array, T_map_known: Array, covariance: Array) -> Array:
    """The covariance of another frame on the same body: an error of rotation moves it by its lever arm."""
    jacobian = np.eye(6)
    jacobian[:3, 3:] = -skew(T_map_other[:3, 3] - T_map_known[:3, 3])
    return jacobian @ covariance @ jacobian.T
