"""One sweep of a sensor, with a time for each point, from a PointCloud2, a LaserScan or Livox's CustomMsg.

Only attributes are read, so the messages may come from rclpy or from a bag reader.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..settings import Settings
from .attributes import attribute_field, gather_attributes
from .pointcloud2 import decode_fields, decode_xyz, frame_name, stamp_ns

# Ouster writes t, Velodyne time, Hesai, RoboSense and Livox timestamp, and Autoware's drivers time_stamp.
TIME_FIELDS = ("t", "time", "timestamp", "offset_time", "time_stamp", "time_offset")
_SECONDS_PER_UNIT: tuple[float, ...] = (1.0, 1e-3, 1e-6, 1e-9)
_LONGEST_SWEEP_S = 2.0


@dataclass(frozen=True, eq=False)
class TimedCloud:
    points: Array  # (N, 3), with the missing returns, so that row i is the message's point i
    times: (
        Array | None
    )  # (N,) finite seconds after the stamp, which may be negative; None if the message has none
    stamp_ns: int
    frame: str
    attributes: Mapping[str, Array] = field(default_factory=dict)  # as in `CloudFile`, if they were asked for


def decode_sweep(
    message: Any, max_points: int = Settings.max_points, *, attributes: bool = False
) -> TimedCloud:
    """A malformed message raises `InputError`."""
    decode = (
        _laser_scan
        if hasattr(message, "ranges")
        else _livox
        if hasattr(message, "timebase")
        else _point_cloud
    )
    points, times = decode(message, max_points)
    found = gather_attributes(_attribute_fields(message), ())[0] if attributes else {}
    return TimedCloud(points, times, stamp_ns(message.header), frame_name(message.header.frame_id), found)


def _attribute_fields(message: Any) -> dict[str, Array]:
    if hasattr(message, "ranges"):
        return (
            {"intensity": _first_echoes(message.intensities)}
            if len(message.intensities) == len(message.ranges)
            else {}
        )
    if hasattr(message, "timebase"):
        return {"intensity": np.array([point.reflectivity for point in message.points], np.uint8)}
    return decode_fields(message, [item.name for item in message.fields if attribute_field(item.name)])


def _point_cloud(message: Any, max_points: int) -> tuple[Array, Array | None]:
    points = decode_xyz(message, max_points)
    fields = decode_fields(message, TIME_FIELDS)
    if len(parts := decode_fields(message, ("time_sec", "time_nsec"))) == 2:  # as Luminar writes them
        fields["time_sec"] = parts["time_sec"] + parts["time_nsec"] * 1e-9
    for name, values in fields.items():
        x, y, z = points.T
        returned = np.isfinite(x) & ((x != 0) | (y != 0) | (z != 0))  # drivers leave other times unset
        if (times := _relative_times(name, values, returned, stamp_ns(message.header) / 1e9)) is not None:
            return points, times
    return points, None


def _relative_times(name: str, values: Array, returned: Array, stamp_s: float) -> Array | None:
    """The message says neither a field's unit nor its zero. Both follow from a sweep's being short."""
    with np.errstate(invalid="ignore"):
        times = values.astype(float)
    known = times[returned & np.isfinite(times)]
    if not len(known) or (first := known.min()) == (last := known.max()):
        return None
    units = _SECONDS_PER_UNIT
    if values.dtype.kind in "iu":
        units = (1e-9,) if name in ("t", "offset_time") else units[1:]
    units = tuple(unit for unit in units if (last - first) * unit <= _LONGEST_SWEEP_S)
    if not units:
        return None
    # The zero is the epoch or the stamp, whichever puts the sweep nearer to the stamp.
    zeros = (0.0, stamp_s) if values.itemsize == 8 else (0.0,)
    unit = next(
        (unit for unit in units if stamp_s and abs(first * unit - stamp_s) <= _LONGEST_SWEEP_S), units[0]
    )
    zero = min(zeros, key=lambda zero: abs(first * unit - zero))
    if (
        abs(first * unit - zero) > _LONGEST_SWEEP_S
    ):  # the sensor's own clock: take the stamp as the first point's
        zero = first * unit
    return np.clip(np.nan_to_num(times, nan=first), first, last) * unit - zero


def _check_count(count: int, max_points: int) -> None:
    if count > max_points:
        raise InputError(f"the scan has {count:,} points, more than max_points = {max_points:,}")


def _first_echoes(beams: Any) -> Array:
    """A MultiEchoLaserScan has a list for each beam. Its first echo is the nearest surface."""
    if len(beams) and hasattr(beams[0], "echoes"):
        beams = [beam.echoes[0] if len(beam.echoes) else np.nan for beam in beams]
    return np.asarray(beams, np.float32)


def _laser_scan(message: Any, max_points: int) -> tuple[Array, Array | None]:
    _check_count(len(message.ranges), max_points)
    if not math.isfinite(message.angle_min + message.angle_increment) or (
        message.angle_increment == 0 and len(message.ranges) > 1
    ):
        raise InputError(
            f"the scan's angle_min is {message.angle_min} and its angle_increment {message.angle_increment}"
        )
    # In float32 like the ranges, since many drivers report a miss as exactly range_max. Some leave it unset.
    nearest, farthest = (
        np.float32(message.range_min),
        np.float32(message.range_max if message.range_max > 0 else np.inf),
    )
    with np.errstate(invalid="ignore"):
        ranges = _first_echoes(message.ranges)
        ranges = np.where(
            (ranges > 0) & ~(ranges < nearest) & (ranges < farthest), ranges.astype(float), np.nan
        )
    beams = np.arange(len(ranges))
    angles = message.angle_min + beams * float(message.angle_increment)
    points = np.column_stack([ranges * np.cos(angles), ranges * np.sin(angles), ranges * 0])
    is_timed = 0 < abs(message.time_increment) * len(beams) <= _LONGEST_SWEEP_S
    return points, beams * float(message.time_increment) if is_timed else None


def _livox(message: Any, max_points: int) -> tuple[Array, Array | None]:
    _check_count(len(message.points), max_points)
    table = np.array([(point.x, point.y, point.z, point.offset_time) for point in message.points]).reshape(
        -1, 4
    )
    start_s = (int(message.timebase) - stamp_ns(message.header)) / 1e9
    times = table[:, 3] * 1e-9 + (start_s if abs(start_s) <= _LONGEST_SWEEP_S else 0.0)
    return table[:, :3].astype(np.float32), times if table[:, 3].any() else None
