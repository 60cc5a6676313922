"""A substitute for the parts of tf2_ros that the node calls; see the README two folders up."""

from __future__ import annotations

import bisect
import threading
from collections.abc import Callable
from functools import partial

import numpy as np
from geometry_msgs.msg import TransformStamped
from rclpy.duration import Duration
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.time import Time
from scipy.spatial.transform import Rotation
from tf2_msgs.msg import TFMessage


class TransformException(Exception):
    pass


class TransformBroadcaster:
    def __init__(self, node: Node) -> None:
        self._publisher = node.create_publisher(TFMessage, "/tf", 100)

    def sendTransform(self, transform: TransformStamped) -> None:
        self._publisher.publish(TFMessage(transforms=[transform]))


class TransformListener:
    def __init__(self, buffer: Buffer, node: Node) -> None:
        latched = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        node.create_subscription(TFMessage, "/tf", partial(_pass_on, buffer.set_transform), 100)
        node.create_subscription(
            TFMessage, "/tf_static", partial(_pass_on, buffer.set_transform_static), latched
        )


def _pass_on(store: Callable[[TransformStamped, str], None], message: TFMessage) -> None:
    for edge in message.transforms:
        store(edge, "unknown")


class Buffer:
    """For each child frame, its parent and a history of (stamp, 4×4). A static frame has one, at stamp 0."""

    def __init__(self, cache_time: Duration) -> None:
        self._cache_ns = cache_time.nanoseconds
        self._edges: dict[str, tuple[str, list[tuple[int, np.ndarray]], bool]] = {}
        self._lock = threading.Lock()

    def set_transform(self, transform: TransformStamped, authority: str) -> None:
        self._add(transform, static=False)

    def set_transform_static(self, transform: TransformStamped, authority: str) -> None:
        self._add(transform, static=True)

    def _add(self, edge: TransformStamped, *, static: bool) -> None:
        with self._lock:
            child, parent = edge.child_frame_id.lstrip("/"), edge.header.frame_id.lstrip("/")
            history = [] if static or child not in self._edges else self._edges[child][1]
            stamp = 0 if static else Time.from_msg(edge.header.stamp).nanoseconds
            bisect.insort(history, (stamp, _matrix(edge)), key=lambda entry: entry[0])
            while history[0][0] < history[-1][0] - self._cache_ns:
                del history[0]
            self._edges[child] = parent, history, static

    def clear(self) -> None:
        with self._lock:
            self._edges = {child: edge for child, edge in self._edges.items() if edge[2]}

    def lookup_transform(self, target_frame: str, source_frame: str, time: Time) -> TransformStamped:
        with self._lock:
            up, down = self._ancestors(source_frame), self._ancestors(target_frame)
            common = next((frame for frame in up if frame in down), None)
            if common is None:
                raise TransformException(f"{target_frame} and {source_frame} are not connected")
            source, target = (self._along(path[: path.index(common)], time) for path in (up, down))
        matrix, found = np.linalg.inv(target) @ source, TransformStamped(child_frame_id=source_frame)
        move, turn = found.transform.translation, found.transform.rotation
        move.x, move.y, move.z = matrix[:3, 3].tolist()
        turn.x, turn.y, turn.z, turn.w = Rotation.from_matrix(matrix[:3, :3]).as_quat().tolist()
        return found

    def _ancestors(self, frame: str) -> list[str]:
        path = [frame]
        while path[-1] in self._edges and self._edges[path[-1]][0] not in path:
            path.append(self._edges[path[-1]][0])
        return path

    def _along(self, children: list[str], time: Time) -> np.ndarray:
        matrix = np.eye(4)
        for child in children:
            _, history, static = self._edges[child]
            matrix = (history[-1][1] if static or not time.nanoseconds else _at(history, time)) @ matrix
        return matrix


def _matrix(edge: TransformStamped) -> np.ndarray:
    move, turn, matrix = edge.transform.translation, edge.transform.rotation, np.eye(4)
    matrix[:3, :3] = Rotation.from_quat([turn.x, turn.y, turn.z, turn.w]).as_matrix()
    matrix[:3, 3] = move.x, move.y, move.z
    return matrix


def _at(history: list[tuple[int, np.ndarray]], time: Time) -> np.ndarray:
    stamp = time.nanoseconds
    if not history[0][0] <= stamp <= history[-1][0]:
        raise TransformException("the lookup would require extrapolation")
    index = bisect.bisect_left(history, stamp, key=lambda entry: entry[0])
    if history[index][0] == stamp:
        return history[index][1]
    (start, before), (end, after) = history[index - 1 : index + 1]
    share = (stamp - start) / (end - start)
    matrix = before + share * (after - before)
    turn = Rotation.from_matrix(before[:3, :3].T @ after[:3, :3]).as_rotvec()
    matrix[:3, :3] = before[:3, :3] @ Rotation.from_rotvec(share * turn).as_matrix()
    return matrix
