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
from ...io import read_cloud_file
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
    described = []

    def describe(cloud: Cloud) -> PreparedCloud:
        """Outside the pair's deadline, or its answer would depend on what the worker had seen before."""
        described.append(cloud)
        viewpoint = read(cloud).viewpoint if cloud.viewpoint is None else cloud.viewpoint
        return prepare_cloud(read(cloud).points, viewpoint=viewpoint, settings=settings, budget=Budget())

    source, target = (
        _cache.get(
            (cloud.path, str(cloud.stamp()), cloud.viewpoint, settings),
            settings,
            functools.partial(describe, cloud),
            task.cache_bytes,
        )
        for cloud in (task.source, task.target)
    )
    result = register_clouds(source, target, settings=settings)
    outcome = brief(result)
    del outcome["settings"]["threads"]  # it follows from --jobs, and changes no answer
    information = plain(information_for_g2o(result)) if result.accepted else None
    return {**outcome, "g2o_information": information, "described": len(described)}
