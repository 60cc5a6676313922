"""What a worker does with one pair. It is the same in a local process and on a cluster."""

from __future__ import annotations

import dataclasses
import functools
import os
import socket
from dataclasses import dataclass
from typing import Any

from ... import __version__, information_for_g2o
from ...budget import Budget
from ...clouds.sweeps import crops, for_cloud
from ...io import CloudFile, read_cloud_file
from ...io.crs import CoordinateSystem, check_units
from ...mapping.cache import CloudCache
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


_cache = CloudCache()
# Each file's coordinate system and the reader's notes, so that a cloud in the cache need not be read again.
_headers: dict[tuple[object, ...], tuple[CoordinateSystem | None, tuple[str, ...]]] = {}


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


def _read(cloud: Cloud, max_points: int) -> CloudFile:
    return read_cloud_file(cloud.path, max_points=max_points, columns=cloud.columns or None, sample_mesh=True)


def _file_key(cloud: Cloud) -> tuple[object, ...]:
    return cloud.path, str(cloud.stamp()), cloud.columns


def _register(task: Task) -> Outcome:
    warm_up(wait=False)
    settings = task.settings
    read = functools.cache(functools.partial(_read, max_points=settings.max_points))
    pair = (task.source, task.target)
    for cloud in pair:
        if (key := _file_key(cloud)) not in _headers:
            _headers[key] = read(cloud).crs, read(cloud).notes
    check_units((cloud.name, _headers[_file_key(cloud)][0]) for cloud in pair)
    if settings.voxel_size is None:
        size = choose_voxel_size(read(task.source).points, read(task.target).points, settings=settings)
        settings = dataclasses.replace(settings, voxel_size=size)
    described = []

    def describe(cloud: Cloud, own: Settings) -> PreparedCloud:
        """Outside the pair's deadline, or its answer would depend on what the worker had seen before."""
        described.append(cloud)
        viewpoint = read(cloud).viewpoint if cloud.viewpoint is None else cloud.viewpoint
        return prepare_cloud(read(cloud).points, viewpoint=viewpoint, settings=own, budget=Budget())

    def cached(cloud: Cloud, other: Cloud) -> PreparedCloud:
        own = for_cloud(settings, read(cloud).points, read(other).points) if crops(settings) else settings
        key = *_file_key(cloud), cloud.viewpoint, own
        return _cache.get(key, own, functools.partial(describe, cloud, own), task.cache_bytes)

    source, target = cached(task.source, task.target), cached(task.target, task.source)
    result = register_clouds(source, target, settings=settings)
    outcome = brief(result)
    outcome["warnings"] += [
        f"{cloud.name}: {text}" for cloud in pair for text in _headers[_file_key(cloud)][1]
    ]
    del outcome["settings"]["threads"]  # it follows from --jobs, and changes no answer
    information = plain(information_for_g2o(result)) if result.accepted else None
    return {**outcome, "g2o_information": information, "described": len(described)}
