"""Registering the pairs of a stream, so that a cloud that serves many times is described once."""

from __future__ import annotations

import dataclasses
import threading
import weakref
from dataclasses import dataclass
from typing import Any

from ..arrays import Array
from ..budget import Budget
from ..registration import PreparedCloud, prepare_cloud, register_clouds
from ..result import Result
from ..settings import Settings
from .chain import Chain
from .pairing import Scan, ScanPair
from .parameters import NodeSettings


@dataclass(frozen=True, eq=False)
class Tracked:
    """`result` maps the source into the target. The pose is the same, except in a chain."""

    source: Scan
    target: Scan
    result: Result
    T_parent_source: Array  # in a chain, the parent is the first scan's frame
    covariance: Array
    chained: bool
    budget: Budget  # what is left for a certificate
    broke: bool = False  # the chain gave up on its anchor, and goes on from this scan


class Descriptions:
    """Each scan's last description, for as long as the scan lives."""

    def __init__(self, cancel: threading.Event | None = None) -> None:
        self.count = 0
        self._cancel = cancel
        self._known: weakref.WeakKeyDictionary[Scan, tuple[bool, bool, PreparedCloud]]
        self._known = weakref.WeakKeyDictionary()

    def of(self, scan: Scan, settings: Settings) -> PreparedCloud:
        """Only cancelling stops this: under a deadline, a large map would be begun again for every scan."""
        planar, automatic = settings.motion == "planar", settings.voxel_size is None
        if scan in self._known:
            was_planar, was_automatic, cloud = self._known[scan]
            if was_planar == planar and (
                was_automatic if automatic else cloud.voxel_size == settings.voxel_size
            ):
                return cloud
        cloud = prepare_cloud(
            scan.points, viewpoint=scan.viewpoint, settings=settings, budget=Budget(cancel=self._cancel)
        )
        self._known[scan] = planar, automatic, cloud
        self.count += 1
        return cloud


def gravity_of(source: Scan, target: Scan) -> dict[str, Any]:
    """The keywords of a registration. One cloud's gravity is no use without the other's."""
    if source.gravity is None or target.gravity is None:
        return {}
    return {"source_gravity": source.gravity, "target_gravity": target.gravity}


class Tracker:
    """Give it the pairs of a `Pairer` in order; any may be left out. For one thread."""

    def __init__(self, cancel: threading.Event | None = None) -> None:
        self.chain = Chain()
        self.descriptions = Descriptions(cancel)
        self._cancel = cancel
        self._epoch = 0

    def register(self, pair: ScanPair, settings: Settings, options: NodeSettings) -> Tracked | None:
        """None for the first scan of a chain, whose pose is the identity."""
        if pair.epoch != self._epoch:
            self._epoch, self.chain = pair.epoch, Chain()
        source, target = pair.source, pair.target or self.chain.anchor
        if target is None:
            self.chain.anchor = source
            return None
        chained = pair.target is None
        if chained and settings.voxel_size is None and self.chain.voxel_size is not None:
            settings = dataclasses.replace(settings, voxel_size=self.chain.voxel_size)
        described = self.descriptions.of(target, settings)
        budget = Budget(settings.timeout_s, cancel=self._cancel)
        settings = dataclasses.replace(settings, voxel_size=described.voxel_size)
        result = register_clouds(
            self.descriptions.of(source, settings) if chained else source.points,
            described,
            settings=settings,
            budget=budget,
            source_viewpoint=None if chained else source.viewpoint,
            **gravity_of(source, target),
        )
        pose = result.T_target_source, result.covariance
        if chained:
            pose = self.chain.extend(source, result, options.chain_patience)
        broke = chained and not result.accepted and self.chain.anchor is source
        return Tracked(source, target, result, *pose, chained, budget, broke)
