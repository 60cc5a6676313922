"""The one way from a bag to its scans, and to the frames in which a robot recorded them."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..geometry import apply
from .bags import Bag, BagMessage
from .pointcloud2 import frame_name
from .sweeps import TimedCloud, decode_sweep
from .tf import read_transforms
from .tf_tree import TransformError

_USUAL_BASES = ("base_link", "base_footprint")
_FIXED_FRAMES = ("map", "world", "camera_init")  # and any that is named like odom
_LEAST_TRAVEL_M = 0.5  # more than a wheel or a lifting fork moves on its robot


@dataclasses.dataclass(frozen=True, eq=False)
class BagScan:
    """A scan that is decoded only when it is read, so that skipping it is free."""

    message: BagMessage
    index: int  # on its topic

    @property
    def origin(self) -> dict[str, Any]:
        return {"topic": self.message.topic, "index": self.index, "recorded_ns": self.message.recorded_ns}

    def read(self, max_points: int, *, attributes: bool = False, keep_zero_stamp: bool = False) -> TimedCloud:
        """The time of recording stands in for a missing stamp. A malformed message raises `InputError`."""
        sweep = decode_sweep(self.message.decode(), max_points, attributes=attributes)
        if sweep.stamp_ns or keep_zero_stamp:
            return sweep
        return dataclasses.replace(sweep, stamp_ns=self.message.recorded_ns)


def bag_scans(bag: Bag, topics: Sequence[str], every: int = 1) -> Iterator[BagScan]:
    """The scans of these topics in the order of recording, but of the first topic only every Nth."""
    seen: Counter[str] = Counter()
    for message in bag.messages(topics):
        if message.topic != topics[0] or seen[message.topic] % every == 0:
            yield BagScan(message, seen[message.topic])
        seen[message.topic] += 1


def only_topic(bag: Bag, *, prefer_laser: bool = False) -> str:
    """Where a bag has both clouds and laser scans, the clouds are taken unless the laser is preferred."""
    bag.check_has_clouds()
    clouds = [topic for topic, count in bag.cloud_topics.items() if count]
    lasers = [topic for topic, count in bag.sweep_topics.items() if count and topic not in clouds]
    suitable = lasers if prefer_laser and lasers else clouds
    if len(suitable) > 1:
        raise InputError(f"name the scans of {bag.path} with --source: {', '.join(bag.sweep_topics)}")
    return suitable[0]


class Recording:
    """One topic's scans with their robot's TF. Someone who is handed a bag seldom knows its frames' names."""

    def __init__(
        self,
        bag: Bag,
        topic: str,
        *,
        tf_topic: str | None = None,
        odometry_topic: str | None = None,
        sensor_frame: str | None = None,
    ) -> None:
        self.bag, self.topic = bag, bag.topic(topic)
        self.tree = read_transforms(bag, odometry_topic, scan_topic=self.topic, tf_topic=tf_topic)
        self.odometry_frame = functools.cache(self.tree.odometry_frame)
        self.notes: list[str] = []  # what was chosen for the user
        self.sensor_frame = sensor_frame or self._find_sensor_frame()  # "" if it is the scans' own

    @property
    def warnings(self) -> list[str]:
        return [*self.bag.warnings, *self.tree.warnings]

    def scans(self, every: int = 1) -> Iterator[BagScan]:
        return bag_scans(self.bag, [self.topic], every)

    def in_sensor_frame(self, sweep: TimedCloud) -> TimedCloud:
        if self.sensor_frame in ("", sweep.frame):
            return sweep
        T_sensor_cloud = self.tree.lookup(self.sensor_frame, sweep.frame, sweep.stamp_ns)
        attributes = dict(sweep.attributes)
        if "normals" in attributes:
            attributes["normals"] = (attributes["normals"] @ T_sensor_cloud[:3, :3].T).astype(np.float32)
        with np.errstate(invalid="ignore"):  # missing returns stay so
            points = apply(T_sensor_cloud, np.where(sweep.points.any(1, keepdims=True), sweep.points, np.nan))
        return dataclasses.replace(sweep, points=points, frame=self.sensor_frame, attributes=attributes)

    def mount(self, sweep: TimedCloud) -> Array | None:
        """T_base_sensor, if the base has one of its usual names."""
        for base in _USUAL_BASES:
            with contextlib.suppress(TransformError):
                return self.tree.lookup(base, sweep.frame, sweep.stamp_ns)
        return None

    def _find_sensor_frame(self) -> str:
        """A LiDAR odometry publishes clouds in its fixed frame, where the sensor would seem not to move."""
        frame = self._first_frame()
        name = frame.rpartition("/")[2].lower()
        if not (frame in self.tree.odometry_frames or name in _FIXED_FRAMES or "odom" in name):
            return ""
        below = self.tree.descendants(frame)
        if not any(link.extent() > _LEAST_TRAVEL_M for link in below):
            return ""
        leaves = sorted({link.child for link in below if not self.tree.children(link.child)})
        fact = f"the scans of {self.topic} are in the fixed frame {frame!r}"
        if len(leaves) != 1:
            names = ", ".join(sorted({link.child for link in below}))
            raise InputError(f"{self.bag.path}: {fact}; name the sensor's frame with --sensor-frame: {names}")
        self.notes.append(f"{fact}, so {leaves[0]!r} is taken for the sensor; --sensor-frame names another")
        return leaves[0]

    def _first_frame(self) -> str:
        for scan in self.scans():
            with contextlib.suppress(InputError):
                return frame_name(scan.message.decode().header.frame_id)
        return ""
