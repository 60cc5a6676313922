"""A tree of frames that can be looked up at any time of a recording."""

from __future__ import annotations

import bisect
import itertools
import math
from array import array
from collections.abc import Callable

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
from .pointcloud2 import frame_name

_HOLD_NS = 50_000_000  # the first and last poses also serve this long before and after their stamps
_LONGEST_GAP_NS = 10_000_000_000  # the length of tf2's default buffer
_TIME_JUMP_NS = 5_000_000_000  # a stamp this much older than the one before means that the clock was reset
_PAUSE_NS = 1_000_000_000  # a transform that is silent for longer is not being published
# Two publishers show as single poses that lie off the path of their neighbours, each by the same offset.
_LEAST_OFFSET, _OFFSET_TOLERANCE, _FEWEST_OUTLIERS = 0.05, 0.3, 10


class TransformError(InputError):
    """The tree cannot give this transform at this time. The message says why."""


class Link:
    """The poses of a child frame in one parent."""

    def __init__(self, parent: str, child: str) -> None:
        self.parent, self.child = parent, child
        self.name = f"the transform from {parent} to {child}"
        self.stamps_ns = array("q")  # rising
        self.poses = array("d")  # x y z qx qy qz qw for each stamp
        self.static_pose: list[float] | None = None
        self.moves = False
        self.repeated: list[tuple[int, int]] = []  # spans of time that the bag goes through twice
        self._previous_ns = 0

    @property
    def is_declared_static(self) -> bool:
        """A stream on /tf outranks /tf_static, whose latched message can be recorded at any time."""
        return self.static_pose is not None and len(self.stamps_ns) < 2

    @property
    def is_static(self) -> bool:
        """ROS 1 sends fixed transforms again and again on /tf."""
        return self.is_declared_static or not self.moves and len(self.stamps_ns) > 1

    def add(self, stamp_ns: int, pose: list[float]) -> None:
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
        stamps = self.stamps_ns
        if not stamps[0] - _HOLD_NS <= stamp_ns <= stamps[-1] + _HOLD_NS:
            raise TransformError(
                f"{self.name} is known from {stamps[0] / 1e9:.3f} to {stamps[-1] / 1e9:.3f} s, not at "
                f"{stamp_ns / 1e9:.3f} s"
            )
        if any(start <= stamp_ns <= end for start, end in self.repeated):
            raise TransformError(
                f"{self.name} has two values at {stamp_ns / 1e9:.3f} s, since the bag's time goes back"
            )
        after = bisect.bisect_left(stamps, stamp_ns)
        if after in (0, len(stamps)) or stamps[after] == stamp_ns:
            return self._pose(min(after, len(stamps) - 1))
        gap_ns = stamps[after] - stamps[after - 1]
        if gap_ns > _LONGEST_GAP_NS:
            raise TransformError(
                f"{self.name} has a gap of {gap_ns / 1e9:.1f} s around {stamp_ns / 1e9:.3f} s"
            )
        share = (stamp_ns - stamps[after - 1]) / gap_ns
        first, second = self._pose(after - 1), self._pose(after)
        turn = rotation_from_vector(share * vector_from_rotation(first[:3, :3].T @ second[:3, :3]))
        return transform_from(first[:3, :3] @ turn, first[:3, 3] + share * (second[:3, 3] - first[:3, 3]))

    def age_ns(self, stamp_ns: int) -> float:
        """How long the link has been silent at that time: 0 amid its stream, and infinite before it."""
        stamps, after = self.stamps_ns, bisect.bisect_right(self.stamps_ns, stamp_ns)
        if after == 0 or self.is_declared_static:
            return math.inf
        is_streaming = after < len(stamps) and stamps[after] - stamps[after - 1] <= _PAUSE_NS
        return 0 if is_streaming else stamp_ns - stamps[after - 1]

    def extent(self) -> float:
        """The diagonal of the box in which the child travels."""
        return 0.0 if self.is_static else float(np.linalg.norm(np.ptp(self._table()[:, :3], axis=0)))

    def has_two_publishers(self) -> bool:
        """Noise also throws single poses off the path, but each in a direction of its own."""
        if self.is_static or self.repeated:
            return False
        table = self._table()
        signs = np.cumprod(np.r_[1, np.where((table[1:, 3:] * table[:-1, 3:]).sum(axis=1) < 0, -1, 1)])
        table[:, 3:] *= 2 * signs[:, None]  # so that a turn of one radian counts as one metre
        offsets = table[1:-1] - (table[2:] + table[:-2]) / 2
        sizes, steps = (np.linalg.norm(rows, axis=1) for rows in (offsets, table[2:] - table[:-2]))
        stamps = np.asarray(self.stamps_ns)
        off_path = (sizes > _LEAST_OFFSET) & (steps < sizes) & (stamps[2:] - stamps[:-2] < _PAUSE_NS)
        offsets, sizes = offsets[off_path], sizes[off_path]
        if len(offsets) < _FEWEST_OUTLIERS:
            return False
        changes = np.min([np.linalg.norm(offsets[1:] - sign * offsets[:-1], axis=1) for sign in (1, -1)], 0)
        return bool(np.quantile(changes / sizes[1:], 0.75) < _OFFSET_TOLERANCE)

    def _table(self) -> Array:
        return np.array(self.poses).reshape(-1, 7)

    def _pose(self, index: int) -> Array:
        pose = self.is_declared_static and self.static_pose or self.poses[7 * index : 7 * index + 7]
        return transform_from(rotation_from_quaternion(pose[3:]), pose[:3])


class TransformTree:
    """Like a tf2 buffer that holds a whole recording. Leading slashes in frame names are ignored."""

    def __init__(self) -> None:
        self.warnings: list[str] = []  # about transforms that were left out
        self.odometry_frames: list[str] = []  # those that an Odometry topic names
        self._links: dict[str, dict[str, Link]] = {}  # for each frame, by its neighbours

    @property
    def frames(self) -> list[str]:
        return sorted(self._links)

    @property
    def links(self) -> list[Link]:
        return [link for frame in self._links for link in self.children(frame)]

    def children(self, frame: str) -> list[Link]:
        return [link for link in self._links.get(frame, {}).values() if link.parent == frame]

    def parents(self, frame: str) -> list[Link]:
        return [link for link in self._links.get(frame, {}).values() if link.child == frame]

    def descendants(self, frame: str) -> list[Link]:
        found = self.children(frame)
        for link in found:
            found += [each for each in self.children(link.child) if each not in found]
        return found

    def add(self, parent: str, child: str, stamp_ns: int, pose: list[float], *, static: bool = False) -> None:
        """`pose` is the child's x y z qx qy qz qw in the parent."""
        parent, child = frame_name(parent), frame_name(child)
        if not parent or not child or parent == child:
            raise InputError(f"a transform must join two named frames, not {parent!r} and {child!r}")
        if not (all(map(math.isfinite, pose)) and 0.9 < math.hypot(*pose[3:]) < 1.1):
            raise InputError(f"a transform from {parent} to {child} is not finite, or has no unit quaternion")
        link = self._links.get(parent, {}).get(child) or Link(parent, child)
        if link.parent != parent:
            raise InputError(f"{parent} and {child} are each given as the other's parent")
        if static:  # the last word holds for all time, as in tf2
            for earlier in self.parents(child):
                if not earlier.stamps_ns:
                    self.remove(earlier)
            link.static_pose = pose
        else:
            link.add(stamp_ns, pose)
        self.attach(link)

    def attach(self, link: Link) -> None:
        self._links.setdefault(link.parent, {})[link.child] = link
        self._links.setdefault(link.child, {})[link.parent] = link

    def remove(self, link: Link) -> None:
        del self._links[link.parent][link.child], self._links[link.child][link.parent]

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def lookup(self, target: str, source: str, stamp_ns: int) -> Array:
        """T_target_source at that time. Raises `TransformError` if it is not known."""
        target, source = frame_name(target), frame_name(source)
        chain = self._chains(target, lambda link: self._holds(link, stamp_ns)).get(source)
        if chain is None:  # odometry often takes base_link from base_footprint, which still belongs to it
            chain = self._chains(
                target, lambda link: link.is_declared_static or self._holds(link, stamp_ns)
            ).get(source)
        if chain is None:
            when = "" if self.chain(target, source) is None else f" at {stamp_ns / 1e9:.3f} s"
            known = ", ".join(self.frames) or "none"
            raise TransformError(
                f"no transform joins {target!r} and {source!r}{when}; the bag's frames are: {known}"
            )
        transform, frame = np.eye(4), target
        for link in chain:
            is_down = link.parent == frame
            transform = transform @ (link.at(stamp_ns) if is_down else inverse(link.at(stamp_ns)))
            frame = link.child if is_down else link.parent
        return transform

    def chain(self, start: str, end: str) -> list[Link] | None:
        """The fewest links that join two frames at some time."""
        return self._chains(start).get(end)

    def is_frozen(self, start: str, end: str) -> bool:
        """Whether /tf_static alone joins two frames."""
        chain = self.chain(frame_name(start), frame_name(end))
        return bool(chain) and all(link.is_declared_static for link in chain or ())

    def odometry_frame(self, sensor_frame: str) -> str | None:
        """The frame in which the robot's odometry gives this sensor's pose, or None if there is none.

        That is the frame of an Odometry topic, or else the nearest one named like `odom`, or else the top
        of the moving links above the sensor. It is never `map`, since a localizer makes that frame jump.
        """
        parents = {
            frame: chain[-1]
            for frame, chain in self._chains(frame_name(sensor_frame)).items()
            if not all(link.is_declared_static for link in chain)
            if chain[-1].parent == frame and frame.rpartition("/")[2] != "map"
        }
        named = [frame for frame in parents if "odom" in frame.rpartition("/")[2].lower()]
        stated = [frame for frame in self.odometry_frames if frame in parents]
        moving = [
            frame for frame in reversed(parents) if not parents[frame].is_static and "base" not in frame
        ]
        return next(itertools.chain(stated, named, moving), None)

    def _holds(self, link: Link, stamp_ns: int) -> bool:
        """As in tf2, a frame hangs from the parent that it was given last."""
        rivals = self.parents(link.child)
        if len(rivals) == 1 or link.age_ns(stamp_ns) == 0:
            return True
        return link is min(rivals, key=lambda each: (each.age_ns(stamp_ns), each.stamps_ns[:1]))

    def _chains(
        self, start: str, usable: Callable[[Link], bool] = lambda link: True
    ) -> dict[str, list[Link]]:
        """The shortest chain from `start` to each frame that is joined to it, nearest first."""
        chains, queue = {start: list[Link]()}, [start]
        for frame in queue:
            for neighbour, link in self._links.get(frame, {}).items():
                if neighbour not in chains and usable(link):
                    chains[neighbour] = [*chains[frame], link]
                    queue.append(neighbour)
        return chains
