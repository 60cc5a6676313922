"""Clouds kept under ids for loop closure, within a memory limit."""

from __future__ import annotations

import threading
from collections import OrderedDict

from ..errors import InputError
from ..registration import PreparedCloud
from ..result import Reason
from ..settings import Settings
from ..verdict.preconditions import is_empty
from .cache import CloudCache
from .pairing import Scan
from .parameters import MEGABYTE, NodeSettings
from .refusals import EVICTED_KEYFRAME, UNKNOWN_KEYFRAME, Refusal
from .tracking import prepare_scan, with_size_for

_REMEMBERED_EVICTIONS = 100_000


class Keyframes:
    """The raw points stay, so that a new voxel size can describe them again. For one thread."""

    def __init__(self, cancel: threading.Event | None = None) -> None:
        self.nbytes = 0
        self.evictions = 0
        self.cache = CloudCache()
        self._cancel = cancel
        self._scans: OrderedDict[int, tuple[Scan, int]] = OrderedDict()  # the least recently used first
        self._evicted: OrderedDict[int, None] = OrderedDict()

    def __len__(self) -> int:
        return len(self._scans)

    def add(self, key: int, scan: Scan, settings: Settings, options: NodeSettings) -> list[int]:
        """Store and describe a scan; returns the ids that made room. If it fails, nothing has changed."""
        if is_empty(scan.points):
            raise Refusal(Reason.TOO_FEW_POINTS.value, f"Keyframe {key} has too few usable points to store.")
        cloud = self.described(scan, with_size_for(settings, scan), options)
        size = scan.points.nbytes + cloud.nbytes
        if size > options.max_keyframe_mb * MEGABYTE:
            raise InputError(
                f"the keyframe takes {size / MEGABYTE:.1f} MB, "
                f"more than max_keyframe_mb = {options.max_keyframe_mb:g}"
            )
        self._forget(key)
        self._scans[key] = scan, size
        self.nbytes += size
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

    def described(self, scan: Scan, settings: Settings, options: NodeSettings) -> PreparedCloud:
        """Descriptions at all voxel sizes share the memory that the raw points leave."""
        spare = options.max_keyframe_mb * MEGABYTE - sum(
            held.points.nbytes for held, _ in self._scans.values()
        )
        return self.cache.get(scan.name, settings, lambda: prepare_scan(scan, settings, self._cancel), spare)

    def remove(self, keys: list[int] | None) -> list[int]:
        """Remove these, or with None all; returns those that were stored."""
        if keys is None:
            keys = list(self._scans)
            self._evicted.clear()
        removed = [key for key in keys if self._forget(key)]
        self._drop_descriptions()
        return removed

    def _drop_descriptions(self) -> None:
        self.cache.keep_only({scan.name for scan, _ in self._scans.values()})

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
        self._drop_descriptions()
        return evicted
