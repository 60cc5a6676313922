"""A bag as a drive: one topic's scans, each with the odometry that the bag's TF gives it."""

from __future__ import annotations

import argparse
import contextlib
import functools
import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...io import CloudFile
from ...io.bags import Bag, BagMessage
from ...io.sweeps import decode_sweep
from ...io.tf import TransformError, read_transforms
from ...mapping.building.scans import MapScan, Reader
from ...settings import Settings

_USUAL_BASES = ("base_link", "base_footprint")


class BagDrive:
    def __init__(self, bag: Bag, arguments: argparse.Namespace, settings: Settings) -> None:
        bag.check_has_clouds()
        self._bag, self._arguments, self._max_points = bag, arguments, settings.max_points
        self._topic = bag.topic(arguments.source or _only_topic(bag))
        self._tree = read_transforms(bag, arguments.odom_topic)
        self._odometry_frame = functools.cache(self._choose_odometry_frame)
        self._notes: dict[str, None] = {}
        self._failed_lookups: dict[int, str] = {}  # by the time of recording
        if arguments.odom_frame and arguments.odom_frame.lstrip("/") not in self._tree.frames:
            frames = ", ".join(self._tree.frames) or "none"
            raise InputError(f"{bag.path} has no frame {arguments.odom_frame!r}; its frames are: {frames}")
        self.name = Path(bag.path).resolve().name
        indices = range(0, bag.sweep_topics[self._topic], arguments.every)[: arguments.limit]
        self.scan_names = [f"scan {index} of {self._topic} in {bag.path}" for index in indices]

    def readers(self) -> Iterator[Reader]:
        messages = itertools.islice(self._bag.messages([self._topic]), 0, None, self._arguments.every)
        count = 0
        for message in itertools.islice(messages, len(self.scan_names)):
            count += 1
            yield functools.partial(self._read, message)
        yield from [_missing] * (len(self.scan_names) - count)

    def notes(self) -> list[str]:
        notes = [*self._notes, *(f"warning: {text}" for text in (*self._bag.warnings, *self._tree.warnings))]
        if failed := list(self._failed_lookups.values()):
            notes.append(f"warning: {len(failed):,} scans have no odometry, the first since {failed[0]}")
        return [f"{self._bag.path}: {text}" for text in notes]

    def _read(self, message: BagMessage, attributes: bool) -> MapScan:
        sweep = decode_sweep(message.decode(), self._max_points, attributes=attributes)
        stamp_ns, frame = sweep.stamp_ns or message.recorded_ns, self._arguments.sensor_frame or sweep.frame
        cloud, odometry, mount = CloudFile(sweep.points, attributes=sweep.attributes), None, None
        if frame != sweep.frame:
            returned = np.where(sweep.points.any(axis=1, keepdims=True), sweep.points, np.nan)
            with np.errstate(invalid="ignore"):
                cloud = CloudFile(returned, attributes=sweep.attributes).moved(
                    self._tree.lookup(frame, sweep.frame, stamp_ns)
                )
        if fixed := self._odometry_frame(frame):
            try:
                odometry = self._tree.lookup(fixed, frame, stamp_ns)
            except TransformError as error:
                self._failed_lookups[message.recorded_ns] = str(error)
        if odometry is None:
            mount = self._mount(frame, stamp_ns)
        return MapScan(cloud, odometry, stamp_ns, sweep.times, mount)

    def _mount(self, frame: str, stamp_ns: int) -> Array | None:
        for base in _USUAL_BASES:
            with contextlib.suppress(TransformError):
                return self._tree.lookup(base, frame, stamp_ns)
        return None

    def _choose_odometry_frame(self, sensor: str) -> str | None:
        if self._arguments.no_odometry:
            return None
        frame = self._arguments.odom_frame or self._tree.odometry_frame(sensor)
        found = (
            f"the odometry of {sensor!r} is its pose in {frame!r}"
            if frame
            else f"it has no odometry of {sensor!r}"
        )
        self._notes[found] = None
        return frame


def _missing(attributes: bool) -> MapScan:
    raise InputError("the bag ends before this message")


def _only_topic(bag: Bag) -> str:
    topics = [topic for topic, count in bag.cloud_topics.items() if count]
    if len(topics) > 1:
        raise InputError(f"name the scans of {bag.path} with --source: {', '.join(bag.sweep_topics)}")
    return topics[0]
