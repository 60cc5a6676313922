"""A bag's clouds, passed through the node's own pairing and tracking."""

from __future__ import annotations

import functools
import weakref
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..io.bags import Bag
from ..io.drives import bag_scans
from ..io.tf import read_transforms
from ..io.tf_tree import TransformTree
from ..mapping.pairing import Pairer, ScanPair, StreamScan
from ..mapping.parameters import NodeSettings
from ..mapping.tf_hints import consult_tf
from ..mapping.tracking import PairRegistrar, RegisteredPair
from ..registration import warm_up
from ..result import plain
from ..settings import Settings
from .console import FORMAT_VERSION, brief, failure


@dataclass(frozen=True, eq=False)
class ReplayedPair:
    """One source scan. The first of a chain has a pose but no record; a refused one has no pose."""

    time_ns: int
    record: dict[str, Any] | None = None
    pose: Array | None = None
    tracked: RegisteredPair | None = None
    follows_gap: bool = False  # a chain goes on from here, and the motion that led here is unknown


class Replay:
    """`target` is a topic, a map, or None to chain the scans."""

    def __init__(
        self,
        bag: Bag,
        source: str,
        target: str | StreamScan | None,
        settings: Settings,
        node: NodeSettings,
        every: int,
        tf_topic: str | None,
    ) -> None:
        self.source, self.target = source, target
        self._bag, self._settings, self._node, self._every = bag, settings, node, every
        self._pairer, self._tracker = Pairer(node), PairRegistrar()
        self._origins: weakref.WeakKeyDictionary[StreamScan, dict[str, Any]] = weakref.WeakKeyDictionary()
        self._has_begun = False
        self._recorded_ns = 0  # of the latest message, which stands in for a missing stamp
        needs_tf = node.sensor_frame or node.gravity_frame or target is None
        self._tree = (
            read_transforms(bag, scan_topic=source, tf_topic=tf_topic) if needs_tf else TransformTree()
        )
        self._odometry_frame = functools.cache(self._tree.odometry_frame)
        self._warnings = dict.fromkeys(self._tree.warnings)
        self._failed_lookups: Counter[tuple[str, str]] = Counter()

    def steps(self) -> Iterator[ReplayedPair]:
        warm_up(wait=False)  # or loading would spend the first pair's deadline
        if isinstance(self.target, StreamScan):
            self._pairer.add_target(self.target)
        topics = [self.source, self.target] if isinstance(self.target, str) else [self.source]
        for found in bag_scans(self._bag, topics, self._every):
            origin, is_source = found.origin, found.message.topic == self.source
            self._recorded_ns = found.message.recorded_ns
            try:
                sweep = found.read(self._settings.max_points, keep_zero_stamp=True)
                scan = StreamScan(sweep.points, sweep.stamp_ns, sweep.frame)
                self._origins[scan] = origin
                pairs = (self._pairer.add_source if is_source else self._pairer.add_target)(scan)
            except InputError as error:
                sides = {"source": origin if is_source else None, "target": None if is_source else origin}
                yield ReplayedPair(self._recorded_ns, self._record(sides, failure(error)))
                continue
            yield from self._registered(pairs)
        yield from self._registered(self._pairer.flush())

    def warnings(self) -> list[str]:
        counted = {
            "sources that found no target": self._pairer.unpaired + self._pairer.waiting,
            "times that the stamps went back, each starting the pairing afresh": self._pairer.epoch,
            "TF lookups that failed": self._failed_lookups.total(),
            "breaks in the chain, across which the trajectory lacks the motion": self._tracker.breaks,
        }
        return [*self._warnings, *(f"{what}: {count:,}" for what, count in counted.items() if count)]

    def _registered(self, pairs: Iterable[ScanPair]) -> Iterator[ReplayedPair]:
        for pair in pairs:
            time_ns = pair.source.stamp_ns or self._origins[pair.source]["recorded_ns"]
            consult_tf(pair, self._node, self._lookup)
            if pair.target is None and (odom := self._odometry_frame(pair.source.frame)):
                pair.source.T_odom_cloud = self._lookup(odom, pair.source.frame, pair.source.stamp_ns, False)
            try:
                tracked = self._tracker.register(pair, self._settings, self._node)
            except InputError as error:
                yield ReplayedPair(
                    time_ns, self._record(self._sides(pair.source, pair.target), failure(error), pair.epoch)
                )
                continue
            if tracked:
                yield self._step(time_ns, tracked, pair.epoch)
            else:
                yield ReplayedPair(time_ns, pose=np.eye(4), follows_gap=self._has_begun)
            self._has_begun = True

    def _lookup(self, target: str, source: str, stamp_ns: int, _wait: bool) -> Array | None:
        """As in the node, a registration goes on without a transform that cannot be found."""
        try:
            return self._tree.lookup(target, source, stamp_ns or self._recorded_ns)
        except InputError as error:
            if not self._failed_lookups[target, source]:
                self._warnings[f"TF lookup of {source!r} in {target!r} failed: {error}"] = None
            self._failed_lookups[target, source] += 1
            return None

    def _step(self, time_ns: int, tracked: RegisteredPair, epoch: int) -> ReplayedPair:
        self._warnings.update(dict.fromkeys(tracked.result.warnings))
        pose = tracked.T_parent_source if tracked.result.accepted else None
        record = self._record(self._sides(tracked.source, tracked.target), brief(tracked.result), epoch)
        return ReplayedPair(time_ns, {**record, "T_fixed_source": plain(pose)}, pose, tracked, tracked.broke)

    def _record(
        self, sides: dict[str, Any], outcome: dict[str, Any], epoch: int | None = None
    ) -> dict[str, Any]:
        stream = {
            "epoch": self._pairer.epoch if epoch is None else epoch,
            "chain_breaks": self._tracker.breaks,
        }
        return {"format_version": FORMAT_VERSION, **sides, **stream, **outcome, "T_fixed_source": None}

    def _sides(self, source: StreamScan, target: StreamScan | None) -> dict[str, Any]:
        return {"source": self._about(source), "target": None if target is None else self._about(target)}

    def _about(self, scan: StreamScan) -> dict[str, Any]:
        origin = self._origins.get(scan, dict.fromkeys(["topic", "index", "recorded_ns"]))
        return {**origin, "frame": scan.frame, "stamp_ns": scan.stamp_ns, "points": len(scan.points)}
