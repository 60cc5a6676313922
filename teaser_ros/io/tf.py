"""A bag's /tf, /tf_static and odometry, as a tree of frames that can be looked up at any time."""

from __future__ import annotations

import bisect
import itertools
import math
from array import array
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..geometry import (
    inverse,
    rotation_from_quaternion,
    rotation_from_vector,
    transform_from,
    vector_from_rotation,
)
from .bags import ODOMETRY, TRANSFORMS, Bag
from .pointcloud2 import frame_name, stamp_ns

_HOLD_NS = 50_000_000  # the first and last poses also serve this long before and after their stamps
_LONGEST_GAP_NS = 10_000_000_000  # the length of tf2's default buffer
_TIME_JUMP_NS = (
    5_000_000_000  # a stamp that is this much older than the one before means that the clock was reset
)


class TransformError(InputError):
    """The tree cannot give this transform at this time. The message says why."""


class _Edge:
    """The poses of a child frame in its parent."""

    def __init__(self, parent: str, child: str) -> None:
        self.parent, self.child = parent, child
        self.stamps_ns = array("q")  # rising
        self.poses = array("d")  # x y z qx qy qz qw for each stamp
        self.is_declared_static = False
        self.moves = False
        self.repeated: list[tuple[int, int]] = []  # spans of time that the bag goes through twice
        self._previous_ns = 0

    @property
    def is_static(self) -> bool:
        """ROS 1 sends fixed transforms again and again on /tf."""
        return self.is_declared_static or not self.moves and len(self.stamps_ns) > 1

    def add(self, stamp_ns: int, pose: list[float], static: bool) -> None:
        if static or self.is_declared_static:  # the last word holds for all time, as in tf2
            self.stamps_ns, self.poses, self.is_declared_static = array("q", [0]), array("d", pose), True
            return
        if 0 < stamp_ns < self._previous_ns - _TIME_JUMP_NS:
            self.repeated.append((stamp_ns, self._previous_ns))
        self._previous_ns = stamp_ns
        self.moves = self.moves or bool(self.poses) and self.poses[:7].tolist() != pose
        index = bisect.bisect_right(self.stamps_ns, stamp_ns)
        self.stamps_ns.insert(index, stamp_ns)
        self.poses[7 * index : 7 * index] = array("d", pose)

    def at(self, stamp_ns: int) -> Array:
        """T_parent_child. Positions are interpolated along a line, and rotations along the shortest arc."""
        if self.is_static:
            return self._pose(0)
        stamps, name = self.stamps_ns, f"the transform from {self.parent} to {self.child}"
        if not stamps[0] - _HOLD_NS <= stamp_ns <= stamps[-1] + _HOLD_NS:
            raise TransformError(
                f"{name} is known from {stamps[0] / 1e9:.3f} to {stamps[-1] / 1e9:.3f} s, not at "
                f"{stamp_ns / 1e9:.3f} s"
            )
        if any(start <= stamp_ns <= end for start, end in self.repeated):
            raise TransformError(
                f"{name} has two values at {stamp_ns / 1e9:.3f} s, since the bag's time goes back"
            )
        after = bisect.bisect_left(stamps, stamp_ns)
        if after in (0, len(stamps)) or stamps[after] == stamp_ns:
            return self._pose(min(after, len(stamps) - 1))
        gap_ns = stamps[after] - stamps[after - 1]
        if gap_ns > _LONGEST_GAP_NS:
            raise TransformError(f"{name} has a gap of {gap_ns / 1e9:.1f} s around {stamp_ns / 1e9:.3f} s")
        share = (stamp_ns - stamps[after - 1]) / gap_ns
        first, second = self._pose(after - 1), self._pose(after)
        turn = rotation_from_vector(share * vector_from_rotation(first[:3, :3].T @ second[:3, :3]))
        return transform_from(first[:3, :3] @ turn, first[:3, 3] + share * (second[:3, 3] - first[:3, 3]))

    def _pose(self, index: int) -> Array:
        pose = self.poses[7 * index : 7 * index + 7]
        return transform_from(rotation_from_quaternion(pose[3:]), pose[:3])


class TransformTree:
    """Like a tf2 buffer that holds a whole recording. Leading slashes in frame names are ignored."""

    def __init__(self) -> None:
        self.warnings: list[str] = []  # about transforms that were left out
        self._edges: dict[str, dict[str, _Edge]] = {}  # for each frame, its neighbours
        self._odometry_frames: list[str] = []

    @property
    def frames(self) -> list[str]:
        return sorted(self._edges)

    def add(self, parent: str, child: str, stamp_ns: int, pose: list[float], *, static: bool = False) -> None:
        """`pose` is the child's x y z qx qy qz qw in the parent."""
        parent, child = frame_name(parent), frame_name(child)
        if not parent or not child or parent == child:
            raise InputError(f"a transform must join two named frames, not {parent!r} and {child!r}")
        if not (all(map(math.isfinite, pose)) and 0.9 < math.hypot(*pose[3:]) < 1.1):
            raise InputError(f"a transform from {parent} to {child} is not finite, or has no unit quaternion")
        edge = self._edges.setdefault(parent, {}).get(child) or _Edge(parent, child)
        if edge.parent != parent:
            raise InputError(f"{parent} and {child} are each given as the other's parent")
        self._edges[parent][child] = self._edges.setdefault(child, {})[parent] = edge
        edge.add(stamp_ns, pose, static)

    def lookup(self, target: str, source: str, stamp_ns: int) -> Array:
        """T_target_source at that time. Raises `TransformError` if it is not known."""
        target, source = frame_name(target), frame_name(source)
        path = self._paths(target).get(source)
        if path is None:
            known = ", ".join(self.frames) or "none"
            raise TransformError(
                f"no transform joins {target!r} and {source!r}; the bag's frames are: {known}"
            )
        transform = np.eye(4)
        for near, far in itertools.pairwise(path):
            edge = self._edges[near][far]
            transform = transform @ (edge.at(stamp_ns) if edge.parent == near else inverse(edge.at(stamp_ns)))
        return transform

    def odometry_frame(self, sensor_frame: str) -> str | None:
        """The frame in which the robot's odometry gives this sensor's pose, or None if there is none.

        That is the frame of an Odometry topic, or else the nearest one named like `odom`, or else the top
        of the moving edges above the sensor. It is never `map`, since a localizer makes that frame jump.
        """
        paths = self._paths(frame_name(sensor_frame))
        steps = {frame: self._edges[path[-2]][frame] for frame, path in paths.items() if len(path) > 1}
        parents = [
            frame
            for frame, edge in steps.items()
            if edge.parent == frame and frame.rpartition("/")[2] != "map"
        ]
        named = [frame for frame in parents if "odom" in frame.rpartition("/")[2].lower()]
        stated = [frame for frame in self._odometry_frames if frame in parents]
        moving = [frame for frame in reversed(parents) if not steps[frame].is_static and "base" not in frame]
        return next(iter(stated + named + moving), None)

    def _paths(self, start: str) -> dict[str, list[str]]:
        """The shortest chain of frames from `start` to each frame that is joined to it, nearest first."""
        paths, queue = {start: [start]}, [start]
        for frame in queue:
            for neighbour in self._edges.get(frame, {}):
                if neighbour not in paths:
                    paths[neighbour] = [*paths[frame], neighbour]
                    queue.append(neighbour)
        return paths

    def _add_odometry(
        self, parent: str, child: str, poses: list[tuple[int, list[float]]], *, replace: bool
    ) -> None:
        """Odometry joins two frames that TF does not. With `replace`, it also replaces TF's edge."""
        if replace:
            for near, far in itertools.pairwise(self._paths(parent).get(child, [])):
                if not self._edges[near][far].is_declared_static:
                    del self._edges[near][far], self._edges[far][near]
                    break
        elif self.odometry_frame(child):
            return
        if child not in self._paths(parent):
            self._odometry_frames.append(parent)
            for stamp, pose in poses:
                try:
                    self.add(parent, child, stamp, pose)
                except InputError as error:
                    self._warn(error)

    def _warn(self, error: InputError) -> None:
        if (warning := f"some of the bag's transforms are left out: {error}") not in self.warnings:
            self.warnings.append(warning)


def read_transforms(bag: Bag, odometry_topic: str | None = None) -> TransformTree:
    """All of a bag's transforms. Odometry topics fill in where TF has none; a named one outranks TF."""
    odometry_topics = list(bag.topics_of(ODOMETRY))
    if odometry_topic is not None:
        known = ", ".join(odometry_topics) or "none"
        odometry_topics = [
            topic for topic in odometry_topics if frame_name(topic) == frame_name(odometry_topic)
        ]
        if not odometry_topics:
            raise InputError(
                f"{bag.path} has no odometry topic {odometry_topic}; its odometry topics are: {known}"
            )
    tree, odometry = TransformTree(), dict[tuple[str, str, str], list[tuple[int, list[float]]]]()
    tf_topics = [
        topic for topic in bag.topics_of(TRANSFORMS) if topic.rpartition("/")[2] in ("tf", "tf_static")
    ]
    for message in bag.messages([*tf_topics, *odometry_topics]):
        try:
            decoded = message.decode()
        except InputError as error:
            tree._warn(error)
            continue
        if message.type == ODOMETRY:
            key = (
                message.topic,
                frame_name(decoded.header.frame_id),
                frame_name(decoded.child_frame_id) or "base_link",
            )
            pose = _seven_numbers(decoded.pose.pose.position, decoded.pose.pose.orientation)
            odometry.setdefault(key, []).append((stamp_ns(decoded.header) or message.recorded_ns, pose))
        for item in decoded.transforms if message.type == TRANSFORMS else ():
            pose = _seven_numbers(item.transform.translation, item.transform.rotation)
            stamp = stamp_ns(item.header) or message.recorded_ns
            try:
                tree.add(
                    item.header.frame_id,
                    item.child_frame_id,
                    stamp,
                    pose,
                    static=message.topic.endswith("tf_static"),
                )
            except InputError as error:
                tree._warn(error)
    # A robot's own odometry usually has the shortest name: /odom, not /ground_truth/odom.
    for key in sorted(odometry, key=lambda key: ("odom" not in key[0], len(key[0]), key)):
        tree._add_odometry(key[1], key[2], odometry[key], replace=odometry_topic is not None)
    return tree


def _seven_numbers(position: Any, rotation: Any) -> list[float]:
    return [position.x, position.y, position.z, rotation.x, rotation.y, rotation.z, rotation.w]
