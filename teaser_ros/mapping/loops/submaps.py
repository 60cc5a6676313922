"""Submaps: a keyframe with its neighbours, as a scan to place and as a map to place others in.

Everything here is in sensor frames, which are the clouds' own frames moved to their viewpoints.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from ...arrays import Array
from ...geometry import angle_between, apply, inverse
from ...geometry.frames import levelling
from ...scan_matching.map import Map
from ...scan_matching.scan import Scan, one_per_voxel
from ...scan_matching.top_view import is_upright, layer_keys
from .keyframe import Keyframe
from .path import Path

MOST_MEMBERS = 7  # on each side of a submap's keyframe, with it
ENOUGH_POINTS = 30_000  # dense scans need fewer members
_LONGEST_M = 13.0  # of travel, from a submap's keyframe to its furthest member
_MOST_BEND_RAD = math.radians(4.5)  # a member whose turn is less sure than this would blur the submap
_MOST_SKIPPED = 100  # keyframes that are looked through for those members
_NEW_VIEW_M, _NEW_VIEW_RAD = 0.9, math.radians(25)  # a member has moved or turned this much
_LIFTS = (4.0, 8.0)  # voxels above a point, at which free space shows that the sensors saw over it


class Submap:
    """`parts` are scans with their poses. The first is the keyframe's own, at the identity."""

    def __init__(self, parts: Sequence[tuple[Array, Scan]], up: Array) -> None:
        self.parts, self.up = parts, up
        self.nbytes = 300 * sum(len(scan.dense) for _, scan in parts)

    @functools.cached_property
    def scan(self) -> Scan:
        return Scan.merged(self.parts) if len(self.parts) > 1 else self.parts[0][1]

    @functools.cached_property
    def map(self) -> Map:
        first = self.parts[0][1]
        return Map.of(self.parts, first.voxel_size, first.planar, self.up)

    @property
    def span_m(self) -> float:
        """The travel after which a submap shows other surfaces."""
        length = max(math.hypot(*pose[:3, 3]) for pose, _ in self.parts)
        return max(length, self.scan.reach * self.scan.voxel_size / 2)

    @functools.cached_property
    def contents(self) -> Array:
        """Which of the scan's points the sensors saw over: furniture, goods and cars, but not walls."""
        local = apply(self.map.to_local(np.eye(4)), self.scan.points)
        return np.logical_or.reduce([self.map.is_empty_at(local + lift * self.up) for lift in _LIFTS])

    def outline(self, up: Array, cell: float) -> Array:
        """The upright surfaces from above: (N, 2) level positions, one in each occupied cell."""
        points = self.scan.voxels @ levelling(-up).T * self.scan.voxel_size
        if not self.scan.planar:
            keys, order = np.unique(layer_keys(points, cell), return_inverse=True)
            points = points[is_upright(keys)[order]]
        return points[one_per_voxel(points * [1, 1, 0], cell), :2]


def scan_of(keyframe: Keyframe, position: Array, voxel_size: float) -> Scan:
    """In the frame of the cloud, moved to `position`."""
    sensor = (keyframe.sensor_position - position) * [1, 1, not keyframe.planar]
    points = (keyframe.points - position) * [1, 1, not keyframe.planar]
    return Scan.seen_from(sensor if sensor.any() else None, points, voxel_size, keyframe.planar, keyframe.up)


def choose_members(path: Path, index: int, first: int, last: int, stretch: float) -> list[int]:
    """The keyframes between `first` and `last` that make the submap of `index`, the nearest first.

    `stretch` multiplies its length, and the distance between its members.
    """
    poses, travel, segments = path.poses, path.travel, path.segments
    members = [index]
    for side in (np.arange(index - 1, first - 1, -1), np.arange(index + 1, last + 1)):
        side, chosen = side[:_MOST_SKIPPED], [index]
        side = side[
            (np.abs(travel[side] - travel[index]) <= stretch * _LONGEST_M)
            & (segments[side] == segments[index])
        ]
        bends = np.einsum("kii->ki", path.drift(index, side, np.zeros(3)))[:, 3:].max(axis=1, initial=0)
        for other in side[bends < _MOST_BEND_RAD**2].tolist():
            motion = inverse(poses[chosen[-1]]) @ poses[other]
            turned = angle_between(motion[:3, :3], np.eye(3)) > _NEW_VIEW_RAD
            if len(chosen) < MOST_MEMBERS and (turned or math.hypot(*motion[:3, 3]) > stretch * _NEW_VIEW_M):
                chosen.append(other)
        members += chosen[1:]
    return sorted(members, key=lambda member: abs(member - index))
