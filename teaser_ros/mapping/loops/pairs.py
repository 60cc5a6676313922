"""Two keyframes that the caller names, made ready for `register_clouds`."""

from __future__ import annotations

import dataclasses
import functools
import threading
from typing import Any, NamedTuple

from ...result import Result
from ...settings import Settings
from ..cache import CloudCache
from ..pairing import StreamScan
from ..tracking import gravity_of, prepare_scan, with_size_for
from .keyframe import Keyframe

_CACHE_BYTES = 100e6


class KeyframePair(NamedTuple):
    query: Keyframe
    candidate: Keyframe
    settings: Settings  # with the voxel size that suits both
    arguments: dict[str, Any]  # for `register_clouds`: the prepared clouds and their gravity

    def in_given_rows(self, result: Result) -> Result:
        """The result, with its inliers as rows of the clouds that were added rather than the thinned ones."""
        dropped = result.evidence.dropped_rows + self.query.dropped_rows + self.candidate.dropped_rows
        return dataclasses.replace(
            result,
            inliers=self.query.rows[result.inliers],
            target_inliers=self.candidate.rows[result.target_inliers],
            evidence=dataclasses.replace(result.evidence, dropped_rows=dropped),
        )


def prepare_pair(
    keyframes: list[Keyframe],
    names: list[int],
    cache: CloudCache,
    settings: Settings,
    cancel: threading.Event | None,
) -> KeyframePair:
    scans = [StreamScan(each.points, viewpoint=each.viewpoint, gravity=each.gravity) for each in keyframes]
    sized = with_size_for(settings, *scans)
    source, target = (
        cache.get(name, sized, functools.partial(prepare_scan, scan, sized, cancel), _CACHE_BYTES)
        for name, scan in zip(names, scans, strict=True)
    )
    query, candidate = keyframes
    return KeyframePair(query, candidate, sized, {"source": source, "target": target, **gravity_of(*scans)})
