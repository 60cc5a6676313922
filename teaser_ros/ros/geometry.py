"""Standard messages to arrays and back."""

from __future__ import annotations

from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Point, Pose, PoseWithCovariance, Quaternion, TransformStamped, Vector3
from std_msgs.msg import Header

from ..arrays import Array
from ..errors import InputError
from ..geometry import nearest_rotation, quaternion_from_rotation, rotation_from_quaternion, transform_from
from ..mapping.pairing import StreamScan


def header(stamp_ns: int, frame: str) -> Header:
    seconds, nanoseconds = divmod(stamp_ns, 1_000_000_000)
    return Header(stamp=Time(sec=seconds, nanosec=nanoseconds), frame_id=frame)


def header_of(scan: StreamScan) -> Header:
    return header(scan.stamp_ns, scan.frame)


def point(xyz: Array) -> Point:
    return Point(x=float(xyz[0]), y=float(xyz[1]), z=float(xyz[2]))


def quaternion(rotation: Array) -> Quaternion:
    x, y, z, w = quaternion_from_rotation(rotation).tolist()
    return Quaternion(x=x, y=y, z=z, w=w)


def pose(transform: Array) -> Pose:
    """Any scale is left out."""
    return Pose(position=point(transform[:3, 3]), orientation=quaternion(nearest_rotation(transform[:3, :3])))


def pose_with_covariance(transform: Array, covariance: Any) -> PoseWithCovariance:
    return PoseWithCovariance(pose=pose(transform), covariance=flat(covariance))


def flat(matrix: Any) -> Array:
    return np.array(matrix, dtype=np.float64).reshape(36)


def transform_stamped(rigid: Array, stamp_ns: int, parent: str, child: str) -> TransformStamped:
    message = TransformStamped(header=header(stamp_ns, parent), child_frame_id=child)
    x, y, z = rigid[:3, 3].tolist()
    message.transform.translation = Vector3(x=x, y=y, z=z)
    message.transform.rotation = quaternion(rigid[:3, :3])
    return message


def from_points(points: Any) -> Array:
    """(N, 3) from points or vectors."""
    return np.array([(item.x, item.y, item.z) for item in points], dtype=np.float64).reshape(-1, 3)


def from_pose(message: Pose) -> Array:
    return _rigid(message.position, message.orientation)


def from_transform(message: TransformStamped) -> Array:
    return _rigid(message.transform.translation, message.transform.rotation)


def _rigid(place: Any, turn: Quaternion) -> Array:
    xyzw = [turn.x, turn.y, turn.z, turn.w]
    if not (all(abs(part) < 1.01 for part in xyzw) and abs(np.linalg.norm(xyzw) - 1) < 0.01):
        raise InputError(f"an orientation must be a unit quaternion, not {xyzw}")
    return transform_from(rotation_from_quaternion(xyzw), from_points([place])[0])
