"""Prepared clouds that serve more than one registration."""

from __future__ import annotations

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Collection, Hashable
from typing import Any, Protocol, TypeVar

from ..settings import Settings

_Key = tuple[Hashable, float | None, bool]


class _Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


_Cloud = TypeVar("_Cloud", bound=_Sized)  # a `PreparedCloud`, or a submap that holds one


class CloudCache:
    """Each cloud at each voxel size is prepared once, by the first thread to ask."""

    def __init__(self) -> None:
        self.prepared = 0  # how many times it had to prepare one
        self._lock = threading.Lock()
        self._clouds: OrderedDict[_Key, Any] = OrderedDict()  # the least recently used first
        self._held = 0  # bytes
        self._preparing: dict[_Key, threading.Lock] = {}

    def get(
        self,
        name: Hashable,
        settings: Settings,
        prepare: Callable[[], _Cloud],
        max_bytes: float = math.inf,
    ) -> _Cloud:
        """The last two clouds stay whatever `max_bytes` is, since a registration needs both."""
        key = name, settings.voxel_size, settings.motion == "planar"
        with self._lock:
            preparing = self._preparing.setdefault(key, threading.Lock())
        with preparing:
            with self._lock:
                if key in self._clouds:
                    self._clouds.move_to_end(key)
                    return self._clouds[key]
            cloud = prepare()
            with self._lock:
                self._drop(key)
                self._clouds[key] = cloud
                self.prepared += 1
                self._held += cloud.nbytes
                while self._held > max_bytes and len(self._clouds) > 2:
                    evicted = next(iter(self._clouds))
                    self._drop(evicted)
                    self._preparing.pop(evicted, None)
            return cloud

    @property
    def nbytes(self) -> int:
        return self._held

    def keep_only(self, names: Collection[Hashable]) -> None:
        self.discard(lambda name: name not in names)

    def discard(self, is_unwanted: Callable[[Any], bool]) -> None:
        """Free the clouds whose names pass this test."""
        with self._lock:
            for key in [key for key in {*self._clouds, *self._preparing} if is_unwanted(key[0])]:
                self._drop(key)
                self._preparing.pop(key, None)

    def _drop(self, key: _Key) -> None:
        if key in self._clouds:
            self._held -= self._clouds.pop(key).nbytes
