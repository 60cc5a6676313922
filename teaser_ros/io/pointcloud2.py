"""The bytes of a `sensor_msgs/PointCloud2`, from rclpy or from a bag reader: only attributes are read."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..settings import Settings

_DATATYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 8: "f8", 9: "i8", 10: "u8"}


def decode_xyz(message: Any, max_points: int = Settings.max_points) -> Array:
    """A new (height * width, 3) array: float32 where that loses nothing, else float64.

    Rows that are not finite stay, so that a row's index is the point's index in the message.
    """
    height, width = int(message.height), int(message.width)
    if height * width > max_points:
        raise InputError(f"the cloud has {height * width:,} points, more than max_points = {max_points:,}")
    if height * width == 0:
        return np.empty((0, 3), np.float32)
    columns = [_column(message, axis) for axis in "xyz"]
    buffer = _bytes(message.data)
    strides = (_row_step(message, len(buffer)), int(message.point_step))
    points = np.empty((height, width, 3), np.result_type(np.float32, *(kind for kind, _ in columns)))
    with np.errstate(invalid="ignore"):  # widening a signalling NaN
        for axis, (kind, offset) in enumerate(columns):
            points[..., axis] = np.ndarray((height, width), kind, buffer, offset, strides)
    return points.reshape(-1, 3)


def decode_fields(message: Any, names: Iterable[str]) -> dict[str, Array]:
    """Those of the named fields that the cloud has as one number for each point, in their own types."""
    shape, found = (int(message.height), int(message.width)), dict[str, Array]()
    for name in names if all(shape) else ():
        try:
            kind, offset = _column(message, name)
        except InputError:
            continue
        buffer = _bytes(message.data)
        strides = (_row_step(message, len(buffer)), int(message.point_step))
        found[name] = np.ndarray(shape, kind, buffer, offset, strides).reshape(-1)
    return found


def stamp_ns(header: Any) -> int:
    return int(header.stamp.sec) * 1_000_000_000 + int(header.stamp.nanosec)


def frame_name(frame_id: str) -> str:
    """A frame without ROS 1's leading slash, which tf2 refuses."""
    return frame_id.strip().lstrip("/")


def _column(message: Any, name: str) -> tuple[np.dtype[Any], int]:
    """The type and offset of one field. Other fields are never looked at, so they may be anything."""
    found = [field for field in message.fields if field.name == name]
    found = found or [field for field in message.fields if field.name == name.upper()]
    if not found:
        names = ", ".join(repr(field.name) for field in message.fields) or "none"
        raise InputError(f"the cloud has no field {name!r}; its fields are {names}")
    field = found[0]
    if field.datatype not in _DATATYPES:
        raise InputError(f"the cloud's field {name!r} has the unknown datatype {field.datatype}")
    if field.count > 1:
        raise InputError(f"the cloud's field {name!r} holds {field.count} numbers for each point, not one")
    kind = np.dtype((">" if message.is_bigendian else "<") + _DATATYPES[field.datatype])
    if field.offset + kind.itemsize > message.point_step:
        raise InputError(
            f"the cloud's field {name!r} ends at byte {field.offset + kind.itemsize}, "
            f"past its point_step of {message.point_step}"
        )
    return kind, int(field.offset)


def _bytes(data: Any) -> Array:
    return np.asarray(data, np.uint8) if isinstance(data, list | tuple) else np.frombuffer(data, np.uint8)


def _row_step(message: Any, size: int) -> int:
    height, packed = int(message.height), int(message.width) * int(message.point_step)
    step = int(message.row_step)
    # Drivers leave row_step at 0, or fill in the width or the whole size. A buffer with no room for padding
    # has only one reading.
    if step == 0 or height == 1 or size == height * packed:
        step = packed
    if step < packed:
        raise InputError(f"the cloud's row_step is {step:,}, less than width * point_step = {packed:,}")
    needed = (height - 1) * step + packed
    if size < needed:
        raise InputError(f"the cloud's data is {size:,} bytes long, but its header describes {needed:,}")
    return step
