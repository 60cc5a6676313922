"""Clouds kept under ids for loop closure, within a memory limit."""

from __future__ import annotations

import dataclasses
import threading
from collections import OrderedDict

from ..errors import InputError
from ..registration import PreparedCloud
from ..settings import Settings
from .pairing import Scan
from .parameters import MEGABYTE, NodeSettings
from .refusals import EVICTED_KEYFRAME, UNKNOWN_KEYFRAME, Refusal
from .tracking import Descriptions

# A cloud with fewer voxels says nothing about the scene, so it must not choose the size for all the others.
_TELLING_VOXELS = 200
_REMEMBERED_EVICTIONS = 100_000


class Keyframes:
    """The raw points stay, so that a new voxel size can describe them again. For one thread."""

    def __init__(self, cancel: threading.Event | None = None) -> None:
        self.nbytes = 0
        self.evictions = 0
        self.descriptions = Descriptions(cancel)
        self._scans: OrderedDict[int, tuple[Scan, int]] = OrderedDict()  # the least recently used first
        self._evicted: OrderedDict[int, None] = OrderedDict()
        self._voxel_size: float | None = None

    def __len__(self) -> int:
        return len(self._scans)

    def add(self, key: int, scan: Scan, settings: Settings, options: NodeSettings) -> list[int]:
        """Store and describe a scan; returns the ids that made room. If it fails, nothing has changed."""
        cloud = self.descriptions.of(scan, self._sized(settings))
        size = scan.points.nbytes + cloud.nbytes
        if size > options.max_keyframe_mb * MEGABYTE:
            raise InputError(
                f"the keyframe takes {size / MEGABYTE:.1f} MB, "
                f"more than max_keyframe_mb = {options.max_keyframe_mb:g}"
            )
        self._store(key, scan, cloud)
        return self._evict(options)

    def scan(self, key: int) -> Scan:
        if key in self._scans:
            self._scans.move_to_end(key)
            return self._scans[key][0]
        if key in self._evicted:
            raise Refusal(
                EVICTED_KEYFRAME, f"Keyframe {key} was evicted; add it again, or raise max_keyframe_mb."
            )
        raise Refusal(UNKNOWN_KEYFRAME, f"There is no keyframe {key}; add it first.")

    def described(self, key: int, settings: Settings, options: NodeSettings) -> PreparedCloud:
        scan = self.scan(key)
        cloud = self.descriptions.of(scan, self._sized(settings))
        self._store(key, scan, cloud)
        self._evict(options)
        return cloud

    def remove(self, keys: list[int] | None) -> list[int]:
        """Remove these, or with None all; returns those that were stored."""
        if keys is None:
            keys = list(self._scans)
            self._evicted.clear()
        removed = [key for key in keys if self._forget(key)]
        if not self._scans:
            self._voxel_size = None
        return removed

    def _sized(self, settings: Settings) -> Settings:
        """Keyframes can meet only at one voxel size, so where it is unset the first one chooses for all."""
        return dataclasses.replace(settings, voxel_size=settings.voxel_size or self._voxel_size)

    def _store(self, key: int, scan: Scan, cloud: PreparedCloud) -> None:
        self._forget(key)
        self._scans[key] = scan, scan.points.nbytes + cloud.nbytes
        self.nbytes += self._scans[key][1]
        if self._voxel_size is None and len(cloud.points) >= _TELLING_VOXELS:
            self._voxel_size = cloud.voxel_size

    def _forget(self, key: int) -> bool:
        self._evicted.pop(key, None)
        if key not in self._scans:
            return False
        self.nbytes -= self._scans.pop(key)[1]
        return True

    def _evict(self, options: NodeSettings) -> list[int]:
        evicted = []
        while len(self._scans) > 1 and self.nbytes > options.max_keyframe_mb * MEGABYTE:
            evicted.append(next(iter(self._scans)))
            self._forget(evicted[-1])
            self._evicted[evicted[-1]] = None
        while len(self._evicted) > _REMEMBERED_EVICTIONS:
            self._evicted.popitem(last=False)
        self.evictions += len(evicted)
        return evicted
