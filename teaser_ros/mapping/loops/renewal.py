"""Ground that is driven again: a new keyframe gives its scan to the old one there, and leaves the store."""

from __future__ import annotations

import math

import numpy as np

from ...arrays import Array
from ...geometry import angle_between, inverse
from ...geometry.priors import Prior
from ...scan_matching.evidence import polish
from ...scan_matching.place import follow
from ..drive import keyframe_spacing
from .keyframe import Key
from .site import Site
from .submaps import MOST_MEMBERS

_EARLIER, _EARLIER_LOOPS = 4, 2  # of so many keyframes before it, so many must have loops
_PANORAMIC, _SAME_HEADING = 0.8, math.radians(40)  # a share of a full turn; for a sensor that sees less


def find_twin(site: Site, key: Key, poses: dict[Key, Array]) -> tuple[Key, Array] | None:
    """The older keyframe that this one may renew, and its pose in that one's frame.

    Only those between two that have loops may go, so that the graph keeps what ties its ends.
    """
    path, station = site.paths[key.run], site.station(key)
    index = path.index(key.id)
    earlier, later = (
        path.ids[max(index - _EARLIER, 0) : index],
        path.ids[index + 1 : index + 1 + MOST_MEMBERS],
    )
    looped = [
        sum(any(loop.accepted for loop in site.ledger.found_by(Key(key.run, id))) for id in ids)
        for ids in (earlier, later)
    ]
    if looped[0] < _EARLIER_LOOPS or not looped[1]:
        return None
    keys, scan, size = list(poses), site.scan(key, station.voxel_size), station.voxel_size
    distances = np.linalg.norm(np.array([pose[:3, 3] for pose in poses.values()]) - poses[key][:3, 3], axis=1)
    near = np.flatnonzero(distances < keyframe_spacing(size) * 1.5)
    for old in (keys[at] for at in near[np.argsort(distances[near])]):
        pose = inverse(poses[old]) @ poses[key]
        facing = scan.field_of_view > _PANORAMIC or angle_between(pose[:3, :3], np.eye(3)) < _SAME_HEADING
        is_older = old.run != key.run or old.id < earlier[0]
        if is_older and facing and site.station(old).renewable and site.station(old).planar == scan.planar:
            around = site.submap(old, size, range(len(site.paths[old.run]))).map
            placement = follow(scan, around, Prior(pose, scan.slack), 0.0)
            if placement.accepted and placement.measured:
                measured = (
                    placement.measured if scan.planar else polish(scan.dense, around, placement.measured)
                )
                return old, Prior(pose, scan.slack).fused(measured).T_target_source
    return None
