"""Registering the pairs of a stream, so that a cloud that serves many times is described once."""

from __future__ import annotations

import threading
from dataclasses import dataclass
from typing import Any

from ..arrays import Array
from ..budget import Budget
from ..clouds.sweeps import crop, crops, for_cloud, uncropped
from ..clouds.voxel_size import common_size, size_range
from ..registration import PreparedCloud, prepare_cloud, register_clouds
from ..result import Result
from ..settings import Settings, resolve
from ..verdict.preconditions import is_empty
from .cache import CloudCache
from .chain import Chain
from .following import Follower
from .pairing import ScanPair, StreamScan
from .parameters import NodeSettings


@dataclass(frozen=True, eq=False)
class RegisteredPair:
    """`result` maps the source into the target. The pose is the same, except in a chain."""

    source: StreamScan
    target: StreamScan
    result: Result
    T_parent_source: Array  # in a chain, the parent is the first scan's frame
    covariance: Array
    chained: bool
    budget: Budget  # what is left for a certificate
    broke: bool = False  # the chain gave up on its anchor, and goes on from this scan


def with_size_for(settings: Settings, *scans: StreamScan) -> Settings:
    """The settings with the voxel size that `register_clouds` would choose for these scans together."""
    if settings.voxel_size is not None:
        return settings
    planar = settings.motion == "planar"
    for scan in scans:
        if planar not in scan.size_ranges:
            scan.size_ranges[planar] = size_range(scan.points, planar, Budget())
    return resolve(settings, {"voxel_size": common_size([scan.size_ranges[planar] for scan in scans])})


def prepare_scan(scan: StreamScan, settings: Settings, cancel: threading.Event | None) -> PreparedCloud:
    """Only cancelling stops this: under a deadline, a large map would be begun again for every scan."""
    return prepare_cloud(
        scan.points, viewpoint=scan.viewpoint, settings=settings, budget=Budget(cancel=cancel)
    )


def gravity_of(source: StreamScan, target: StreamScan) -> dict[str, Any]:
    """The keywords of a registration. One cloud's gravity is no use without the other's."""
    if source.gravity is None or target.gravity is None:
        return {}
    return {"source_gravity": source.gravity, "target_gravity": target.gravity}


def _may_follow(settings: Settings, *scans: StreamScan) -> bool:
    """Tracking cannot honour refine=False, motion="yaw" or a raised strictness, so those turn it off."""
    usual = settings.refine and settings.motion != "yaw" and settings.strictness <= 1
    return usual and not any(is_empty(scan.points) for scan in scans)


class PairRegistrar:
    """Give it the pairs of a `Pairer` in order; any may be left out. For one thread."""

    def __init__(self, cancel: threading.Event | None = None) -> None:
        self.chain = Chain()
        self.cache = CloudCache()
        self._cancel = cancel
        self.breaks = 0  # of all chains so far
        self._epoch = 0
        self._follower: Follower | None = None

    def register(self, pair: ScanPair, settings: Settings, options: NodeSettings) -> RegisteredPair | None:
        """None for the first scan of a chain, whose pose is the identity."""
        if pair.epoch != self._epoch:
            self._epoch, self.chain, self._follower = pair.epoch, Chain(), None
        source, target = pair.source, pair.target or self.chain.anchor
        if crops(settings):  # here, so that the voxel size and the test for an empty scan see what is left
            if pair.target is not None:
                pair.target.points = crop(
                    pair.target.points,
                    for_cloud(settings, pair.target.points, source.points),
                    pair.target.viewpoint,
                )
            source.points, settings = crop(source.points, settings, source.viewpoint), uncropped(settings)
        if target is None and not is_empty(source.points):
            self.chain.anchor = source
            return None
        target = target or source  # an empty first scan is registered with itself, to get the usual refusal
        chained = pair.target is None
        settings = with_size_for(settings, source, target)
        self.cache.keep_only({target.name})
        prepared = self._prepare(target, settings)
        budget = Budget(settings.timeout_s, cancel=self._cancel)
        result = register_clouds(
            self._prepare(source, settings) if chained else source.points,
            prepared,
            settings=settings,
            budget=budget,
            source_viewpoint=None if chained else source.viewpoint,
            **gravity_of(source, target),
        )
        if chained and _may_follow(settings, source, target):
            self._follower = self._follower or Follower(target, settings)
            result = self._follower.improve(source, result)
        elif result.accepted:
            self._follower = None
        pose = result.T_target_source, result.covariance
        if chained:
            pose = self.chain.extend(source, result, options.chain_patience, not is_empty(source.points))
        broke = chained and not result.accepted and self.chain.anchor is source
        self.breaks += broke
        self._follower = None if broke else self._follower
        return RegisteredPair(source, target, result, *pose, chained, budget, broke)

    def _prepare(self, scan: StreamScan, settings: Settings) -> PreparedCloud:
        return self.cache.get(scan.name, settings, lambda: prepare_scan(scan, settings, self._cancel))
