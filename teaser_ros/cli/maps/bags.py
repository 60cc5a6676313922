"""A bag as a drive: one topic's scans, each with the odometry that the bag's TF gives it."""

from __future__ import annotations

import argparse
import functools
import itertools
from collections.abc import Iterator
from pathlib import Path

from ...arrays import Array
from ...errors import InputError
from ...io import CloudFile
from ...io.bags import Bag
from ...io.drives import BagScan
from ...io.sweeps import TimedCloud
from ...io.tf_tree import TransformError
from ...mapping.building.scans import MapScan, Reader
from ...settings import Settings
from ..inputs import open_recording


class BagDrive:
    def __init__(self, bag: Bag, arguments: argparse.Namespace, settings: Settings) -> None:
        self._arguments, self._max_points = arguments, settings.max_points
        self._recording = recording = open_recording(bag, arguments, arguments.sensor_frame)
        self._notes = dict.fromkeys(recording.notes)
        self._failed_lookups: dict[int, str] = {}  # by the scan's index
        if arguments.odom_frame and arguments.odom_frame.lstrip("/") not in recording.tree.frames:
            frames = ", ".join(recording.tree.frames) or "none"
            raise InputError(f"{bag.path} has no frame {arguments.odom_frame!r}; its frames are: {frames}")
        self.name = Path(bag.path).resolve().name
        indices = range(0, bag.sweep_topics[recording.topic], arguments.every)[: arguments.limit]
        self.scan_names = [f"scan {index} of {recording.topic} in {bag.path}" for index in indices]

    def readers(self) -> Iterator[Reader]:
        found = (functools.partial(self._read, scan) for scan in self._recording.scans(self._arguments.every))
        return itertools.islice(itertools.chain(found, itertools.repeat(_missing)), len(self.scan_names))

    def notes(self) -> list[str]:
        notes = [*self._notes, *(f"warning: {text}" for text in self._recording.warnings)]
        if failed := list(self._failed_lookups.values()):
            notes.append(f"warning: {len(failed):,} scans have no odometry, the first since {failed[0]}")
        return [f"{self._recording.bag.path}: {text}" for text in notes]

    def _read(self, scan: BagScan, attributes: bool) -> MapScan:
        sweep = self._recording.in_sensor_frame(scan.read(self._max_points, attributes=attributes))
        odometry = None if self._arguments.no_odometry else self._odometry(sweep, scan.index)
        mount = self._recording.mount(sweep) if odometry is None else None
        cloud = CloudFile(sweep.points, attributes=sweep.attributes)
        return MapScan(cloud, odometry, sweep.stamp_ns, sweep.times, mount)

    def _odometry(self, sweep: TimedCloud, index: int) -> Array | None:
        fixed = self._arguments.odom_frame or self._recording.odometry_frame(sweep.frame)
        if not fixed:
            self._notes[f"it has no odometry of {sweep.frame!r}"] = None
            return None
        self._notes[f"the odometry of {sweep.frame!r} is its pose in {fixed!r}"] = None
        try:
            return self._recording.tree.lookup(fixed, sweep.frame, sweep.stamp_ns)
        except TransformError as error:
            self._failed_lookups[index] = str(error)
            return None


def _missing(attributes: bool) -> MapScan:
    raise InputError("the bag ends before this message")
