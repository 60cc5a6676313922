"""Inputs with known answers, and messages read without the package's own conversions."""

import array
import functools
import itertools

import numpy as np
from geometry_msgs.msg import Point, Pose, Quaternion, TransformStamped, Vector3
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import PointCloud2, PointField
from std_msgs.msg import Header
from teaser_ros_interfaces.msg import Correspondences

from teaser_ros import simulation

PLACES = [simulation.pose(2.0 * step, 0.4 * step, 1.8, yaw_deg=35 * step) for step in range(4)]
_seconds = itertools.count(1000)


@functools.cache
def scan(place, street=0):
    scene = simulation.street(street)
    return simulation.scan(scene, PLACES[place], columns=600, reach=40, seed=place).astype(np.float32)


def between(target, source):
    return np.linalg.inv(PLACES[target]) @ PLACES[source]


def moved(transform, points):
    return points @ transform[:3, :3].T + transform[:3, 3]


def header(frame, seconds=None):
    """Unless a time is given, each is later than the last."""
    made = Header(frame_id=frame)
    nanoseconds = round(1e9 * (next(_seconds) if seconds is None else seconds))
    made.stamp.sec, made.stamp.nanosec = divmod(nanoseconds, 10**9)
    return made


def seconds(stamped):
    return stamped.header.stamp.sec + stamped.header.stamp.nanosec / 1e9


def cloud(points, frame="lidar", at=None, dtype="<f4"):
    rows, size = np.asarray(points, dtype), np.dtype(dtype).itemsize
    fields = [
        PointField(name=name, offset=axis * size, datatype=7 if size == 4 else 8, count=1)
        for axis, name in enumerate("xyz")
    ]
    message = PointCloud2(header=header(frame, at), height=1, width=len(rows), fields=fields)
    message.point_step, message.row_step = 3 * size, rows.nbytes
    message.data = array.array("B", rows.tobytes())
    return message


def point(xyz, kind=Point):
    return kind(x=float(xyz[0]), y=float(xyz[1]), z=float(xyz[2]))


def planted(seed=0, count=100, outliers=0.5, **keywords):
    return simulation.planted_matches(np.random.default_rng(seed), count, outliers, **keywords)


def matches(source, target, bounds=0.0554, *_, frame="world", at=None):
    return Correspondences(
        header=header(frame, at),
        source_frame_id="object",
        source=[point(row) for row in source],
        target=[point(row) for row in target],
        noise_bounds=np.atleast_1d(bounds).astype(float).tolist(),
    )


def pose(transform):
    x, y, z, w = Rotation.from_matrix(transform[:3, :3]).as_quat().tolist()
    return Pose(position=point(transform[:3, 3]), orientation=Quaternion(x=x, y=y, z=z, w=w))


def edge(parent, child, transform, at):
    made = TransformStamped(header=header(parent, at), child_frame_id=child)
    made.transform.translation = point(transform[:3, 3], Vector3)
    made.transform.rotation = pose(transform).orientation
    return made


def matrix(message):
    """Of a transform, or of a pose in any wrapping."""
    while hasattr(message, "pose"):
        message = message.pose
    if hasattr(message, "transform"):
        place, turn = message.transform.translation, message.transform.rotation
    else:
        place, turn = message.position, message.orientation
    assert abs(np.linalg.norm([turn.x, turn.y, turn.z, turn.w]) - 1) < 1e-9
    made = np.eye(4)
    made[:3, :3] = Rotation.from_quat([turn.x, turn.y, turn.z, turn.w]).as_matrix()
    made[:3, 3] = place.x, place.y, place.z
    return made


def assert_near(message, truth, degrees=1.0, distance=0.15):
    estimate = matrix(message)
    assert np.degrees(Rotation.from_matrix(estimate[:3, :3].T @ truth[:3, :3]).magnitude()) < degrees
    assert np.linalg.norm(estimate[:3, 3] - truth[:3, 3]) < distance
