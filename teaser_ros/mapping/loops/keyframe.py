"""One keyframe as it is stored: checked, thinned and packed."""

from __future__ import annotations

import numbers
import zlib
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array, as_finite, as_numbers, as_points, in_range
from ...clouds.sweeps import crop
from ...errors import InputError
from ...geometry import as_pose
from ...geometry.frames import levelling
from ...scan_matching.scan import is_2d, one_per_voxel
from ...settings import Settings

_MOST_POINTS = 60_000  # a keyframe with more is thinned to about this many
_POINTS_PER_VOXEL_EDGE = 2  # unless that would be too coarse for a voxel size that was set
_STEPS_PER_RADIUS = 4096  # coordinates are rounded to at most this share of the cloud's median radius
_LONGEST_RUN_NAME = 200


class Key(NamedTuple):
    run: str
    id: int

    def __str__(self) -> str:
        return f"{self.id} of run {self.run!r}" if self.run else str(self.id)


@dataclass(frozen=True, eq=False)
class Keyframe:
    """What the store keeps of a keyframe. Everything but the odometry is in the cloud's own frame."""

    id: int
    run: str
    points: Array  # (N, 3); z is constant in a 2D scan
    rows: Array  # (N,) the row that each point had in the cloud that was added
    T_odom_sensor: Array | None = None
    gravity: Array | None = None
    viewpoint: Array | None = None
    stamp_ns: int = 0
    frame: str = ""
    planar: bool = False
    dropped_rows: int = 0  # not finite, or a sensor's (0, 0, 0)

    @property
    def key(self) -> Key:
        return Key(self.run, self.id)

    @property
    def up(self) -> Array | None:
        """By gravity or the odometry. A 2D scanner is only ever upright or upside down."""
        if self.gravity is None and self.T_odom_sensor is None:
            return None
        up = self.T_odom_sensor[2, :3] if self.gravity is None else -self.gravity  # type: ignore[index]
        return np.copysign([0.0, 0.0, 1.0], up[2]) if self.planar else up

    @property
    def sensor_position(self) -> Array:
        position = np.zeros(3) if self.viewpoint is None else self.viewpoint.copy()
        if self.planar:
            position[2] = self.points[0, 2]
        return position


def as_key(id: Any, run: Any) -> Key:
    if not isinstance(id, numbers.Integral) or isinstance(id, bool) or not 0 <= int(id) < 2**64:
        raise InputError(f"a keyframe's id must be a whole number from 0 to 2^64 - 1, not {id!r}")
    return Key(as_run(run), int(id))


def as_run(run: Any) -> str:
    if not isinstance(run, str) or len(run) > _LONGEST_RUN_NAME or not run.isprintable():
        raise InputError(f"a run's name must be printable text of at most {_LONGEST_RUN_NAME} characters")
    return str(run)


def make_keyframe(
    key: Key,
    points: Any,
    T_odom_sensor: Any,
    gravity: Any,
    viewpoint: Any,
    stamp_ns: Any,
    frame: Any,
    settings: Settings,
) -> Keyframe:
    """Check a caller's keyframe and thin it. It may be left with no points."""
    if (
        not isinstance(stamp_ns, numbers.Integral)
        or abs(int(stamp_ns)) >= 2**63
        or not isinstance(frame, str)
    ):
        raise InputError("stamp_ns must be a whole number of 64 bits, and frame must be text")
    cloud = as_numbers(points, "points")
    if cloud.ndim == 2 and cloud.shape[1] == 2:
        cloud = np.column_stack([cloud, np.zeros(len(cloud))])
    cloud = np.array(as_points(cloud, "points", settings.max_points, "max_points"), np.float64, order="C")
    if gravity is not None:
        gravity = -levelling(gravity)[2]
    viewpoint = None if viewpoint is None else as_finite(viewpoint, "viewpoint", (3,))
    cloud = crop(cloud, settings, viewpoint)
    usable = np.flatnonzero(in_range(cloud) & cloud.any(axis=1))
    kept = usable[_thin(cloud[usable], settings.voxel_size)]
    return Keyframe(
        key.id,
        key.run,
        cloud[kept],
        kept,
        T_odom_sensor=None if T_odom_sensor is None else as_pose(T_odom_sensor, "T_odom_sensor"),
        gravity=gravity,
        viewpoint=viewpoint,
        planar=settings.motion == "planar" or is_2d(cloud[kept]),
        dropped_rows=len(cloud) - len(usable),
        stamp_ns=int(stamp_ns),
        frame=frame,
    )


def _thin(points: Array, voxel_size: float | None) -> Array:
    """The rows to keep: the grid grows until few enough are left, so that only dense parts lose points."""
    rows = np.arange(len(points))
    if len(points) <= _MOST_POINTS:
        return rows
    coarsest = np.inf if voxel_size is None else voxel_size / _POINTS_PER_VOXEL_EDGE
    size = _middle_and_radius(points)[1] / 200
    while len(rows) > _MOST_POINTS:
        rows = rows[one_per_voxel(points[rows], min(size, coarsest))]
        if size >= coarsest:
            break
        size *= max((len(rows) / _MOST_POINTS) ** 0.5, 1.2)
    return rows


def _middle_and_radius(points: Array) -> tuple[Array, float]:
    sample = points[:: len(points) // 1000 + 1]
    middle = np.sort(sample, axis=0)[len(sample) // 2]
    return middle, float(np.median(np.linalg.norm(sample - middle, axis=1))) or 1.0


def pack_points(points: Array, rows: Array) -> bytes:
    """Four float64 (an origin and a step), then zlib of the columns x, y, z and row.

    Coordinates are whole steps from the origin. Each column holds the differences between successive values
    as zigzag-coded int64, and is laid out byte by byte, lowest first. All numbers are little-endian.
    """
    origin, radius = _middle_and_radius(points)
    step = 2.0 ** np.floor(np.log2(radius / _STEPS_PER_RADIUS))
    steps = np.clip(np.round((points - origin) / step), -(2.0**60), 2.0**60).astype(np.int64)
    differences = np.diff(np.vstack([steps.T, rows]), axis=1, prepend=0)
    zigzag = np.ascontiguousarray((differences << 1) ^ (differences >> 63), "<i8")
    planes = zigzag.view(np.uint8).reshape(4, -1, 8).transpose(0, 2, 1)
    return np.array([*origin, step], "<f8").tobytes() + zlib.compress(planes.tobytes(), 1)


def unpack_points(packed: bytes) -> tuple[Array, Array]:
    head = np.frombuffer(packed[:32], "<f8")
    planes = np.frombuffer(zlib.decompress(packed[32:]), np.uint8).reshape(4, 8, -1)
    zigzag = np.ascontiguousarray(planes.transpose(0, 2, 1)).view("<i8")[..., 0]
    columns = np.cumsum((zigzag >> 1) ^ -(zigzag & 1), axis=1)
    return np.ascontiguousarray(head[:3] + head[3] * columns[:3].T), columns[3].copy()
