"""What a worker does with one pair. It is the same in a local process and on a cluster."""

from __future__ import annotations

import dataclasses
import functools
import os
import socket
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

from ... import __version__, information_for_g2o
from ...budget import Budget
from ...io import CloudFile, read_cloud_file
from ...mapping.refusals import Refusal
from ...registration import PreparedCloud, choose_voxel_size, prepare_cloud, register_clouds, warm_up
from ...result import plain
from ...settings import Settings
from ..console import brief, failure
from .pairs import Cloud

Outcome = dict[str, Any]


@dataclass(frozen=True)
class Task:
    index: int
    source: Cloud
    target: Cloud
    settings: Settings
    cache_bytes: float


class Cache:
    """Described clouds, of which the least recently used go first. Threads wait for each other's work."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._clouds: OrderedDict[Hashable, PreparedCloud] = OrderedDict()
        self._making: dict[Hashable, threading.Lock] = {}

    def get(
        self, key: Hashable, make: Callable[[], PreparedCloud], limit: float
    ) -> tuple[PreparedCloud, bool]:
        """The cloud, and whether it had to be made."""
        with self._lock:
            making = self._making.setdefault(key, threading.Lock())
        with making:
            with self._lock:
                if key in self._clouds:
                    self._clouds.move_to_end(key)
                    return self._clouds[key], False
            cloud = make()
            with self._lock:
                self._clouds[key] = cloud
                held = sum(other.nbytes for other in self._clouds.values())  # afresh: descriptions can grow
                while held > limit and len(self._clouds) > 2:  # a pair's own two always stay
                    evicted, old = self._clouds.popitem(last=False)
                    held -= old.nbytes
                    self._making.pop(evicted, None)
            return cloud, True


_cache = Cache()
_warm_up_once = functools.cache(warm_up)


def version() -> str:
    return __version__


def died(how: str) -> Outcome:
    return failure(Refusal("worker_died", how))


def perform(task: Task) -> Outcome:
    """It never raises, since one pair must not stop thousands."""
    try:
        outcome = _register(task)
    except Exception as error:
        outcome = failure(error)
    return {**outcome, "worker": f"{socket.gethostname()}:{os.getpid()}"}


def _register(task: Task) -> Outcome:
    _warm_up_once()
    settings = task.settings
    read = functools.cache(lambda cloud: read_cloud_file(cloud.path, max_points=settings.max_points))
    if settings.voxel_size is None:
        size = choose_voxel_size(read(task.source).points, read(task.target).points, settings=settings)
        settings = dataclasses.replace(settings, voxel_size=size)
    (source, new_source), (target, new_target) = (
        _cache.get(
            (cloud.path, str(cloud.stamp()), cloud.viewpoint, settings),
            functools.partial(_describe, cloud, read, settings),
            task.cache_bytes,
        )
        for cloud in (task.source, task.target)
    )
    result = register_clouds(source, target, settings=settings)
    outcome = brief(result)
    del outcome["settings"]["threads"]  # it follows from --jobs, and changes no answer
    information = plain(information_for_g2o(result)) if result.accepted else None
    return {**outcome, "g2o_information": information, "described": new_source + new_target}


def _describe(cloud: Cloud, read: Callable[[Cloud], CloudFile], settings: Settings) -> PreparedCloud:
    """Outside the pair's deadline, or its answer would depend on what the worker had seen before."""
    file = read(cloud)
    viewpoint = file.viewpoint if cloud.viewpoint is None else cloud.viewpoint
    return prepare_cloud(file.points, viewpoint=viewpoint, settings=settings, budget=Budget())
