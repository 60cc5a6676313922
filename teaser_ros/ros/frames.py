"""Reading TF, and writing to it without breaking the tree."""

from __future__ import annotations

import time

import numpy as np
import tf2_ros
from geometry_msgs.msg import TransformStamped
from rclpy.duration import Duration
from rclpy.time import Time

from ..arrays import Array
from ..errors import InputError
from ..io import pointcloud2
from . import geometry
from .health import Health
from .shared import Shared
from .tree import Tree

_HISTORY_S = 60  # a lossless queue looks transforms up long after they came
_DISCOVERY_S = 1.0  # how long a new listener is given to hear the tree


class _Buffer(tf2_ros.Buffer):
    """Tells a tree of each edge that the listener brings."""

    def __init__(self, tree: Tree, health: Health) -> None:
        super().__init__(cache_time=Duration(seconds=_HISTORY_S))
        self._tree, self._health = tree, health

    def set_transform(self, transform: TransformStamped, authority: str) -> None:
        super().set_transform(transform, authority)
        if self._tree.hear(*_ends(transform), pointcloud2.stamp_ns(transform.header) / 1e9):
            self._health.count("transforms_received")

    def set_transform_static(self, transform: TransformStamped, authority: str) -> None:
        super().set_transform_static(transform, authority)
        self._tree.hear_static(*_ends(transform))
        self._health.count("transforms_received")


def _ends(transform: TransformStamped) -> tuple[str, str]:
    return transform.header.frame_id.lstrip("/"), transform.child_frame_id.lstrip("/")


class Frames:
    def __init__(self, shared: Shared) -> None:
        self._shared = shared
        self._own_name = shared.node.get_fully_qualified_name().lstrip("/")
        self._broadcaster = tf2_ros.TransformBroadcaster(shared.node)
        self.tree = Tree()
        self._buffer = _Buffer(self.tree, shared.health)
        self._listener: tf2_ros.TransformListener | None = None
        self._tree_known_at = 0.0

    @property
    def child(self) -> str:
        return self._shared.options.child_frame or f"{self._own_name}_source"

    @property
    def fixed(self) -> str:
        return self._shared.options.fixed_frame or f"{self._own_name}_origin"

    def listen(self) -> None:
        if self._listener is None:
            self._tree_known_at = time.monotonic() + _DISCOVERY_S
            self._listener = tf2_ros.TransformListener(self._buffer, self._shared.node)

    def forget(self) -> None:
        self._buffer.clear()
        self.tree.forget()

    def wait_for_tree(self) -> None:
        """Give a new listener the time to hear the tree."""
        self._shared.cancel.wait(max(self._tree_known_at - time.monotonic(), 0))

    def find(self, target: str, source: str, stamp_ns: int, *, wait: bool = True) -> Array:
        """`T_target_source`, or an `InputError`. Waiting is not for callbacks."""
        if target == source:
            return np.eye(4)
        deadline = time.monotonic() + self._shared.options.tf_wait_s
        while True:
            try:
                found = self._buffer.lookup_transform(target, source, Time(nanoseconds=max(stamp_ns, 0)))
                return geometry.from_transform(found)
            except tf2_ros.TransformException as error:
                if not wait or time.monotonic() >= deadline or self._shared.cancel.wait(0.005):
                    raise InputError(str(error).strip()) from error

    def find_if_joined(self, target: str, source: str, stamp_ns: int) -> Array:
        """Waits for a transform that is late, but not for frames that TF has never joined."""
        try:
            return self.find(target, source, stamp_ns, wait=False)
        except InputError:
            self.find(target, source, 0, wait=False)  # raises if they were never joined
            return self.find(target, source, stamp_ns)

    def lookup(self, target: str, source: str, stamp_ns: int, wait: bool = True) -> Array | None:
        """As `find`, but a failure is diagnosed and gives None."""
        kind = f"lookup {target} {source}"
        try:
            found = self.find(target, source, stamp_ns, wait=wait)
        except InputError as error:
            self._shared.health.count("failed_lookups")
            self._shared.warn(kind, f"TF lookup of {source!r} in {target!r} failed: {error}")
            return None
        self._shared.health.mended(kind)
        return found

    def may_send(self, parent: str, child: str, stamp_ns: int) -> bool:
        """Whether the tree stays a tree with this edge in it. If not, that is diagnosed. It may wait."""
        self.wait_for_tree()
        objection = self.tree.claim(parent, child, stamp_ns / 1e9)
        if objection is None:
            self._shared.health.mended("tf")
            return True
        self._shared.warn("tf", f"not publishing {parent!r} -> {child!r} on TF: {objection}")
        return False

    def send(self, T_parent_child: Array, stamp_ns: int, parent: str, child: str) -> None:
        self._broadcaster.sendTransform(geometry.transform_stamped(T_parent_child, stamp_ns, parent, child))
